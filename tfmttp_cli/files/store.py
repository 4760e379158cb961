"""Where the tasks of a run leave their results: for later tasks, for other machines and for --resume."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .disk import replacing

Arrays = dict[str, np.ndarray]


def pack(facts: object) -> np.ndarray:
    """Plain data as an array, so that no file needs pickle."""
    return np.frombuffer(json.dumps(facts).encode(), np.uint8)


def unpack(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


class Store(Protocol):
    """An entry is there whole or not at all."""

    def __contains__(self, key: str) -> bool: ...

    def put(self, key: str, arrays: Arrays) -> None: ...

    def get(self, key: str) -> Arrays: ...

    def get_rows(self, key: str, name: str, rows: slice) -> np.ndarray:
        """Part of one array, without loading the rest."""

    def drop(self, key: str) -> None: ...


@dataclass
class MemoryStore:
    entries: dict[str, Arrays] = field(default_factory=dict)

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def put(self, key: str, arrays: Arrays) -> None:
        self.entries[key] = {name: np.asarray(array, order="C") for name, array in arrays.items()}

    def get(self, key: str) -> Arrays:
        return dict(self.entries[key])

    def get_rows(self, key: str, name: str, rows: slice) -> np.ndarray:
        return self.entries[key][name][rows]

    def drop(self, key: str) -> None:
        self.entries.pop(key, None)


@dataclass(frozen=True)
class FolderStore:
    """A file for each entry: the arrays' names, and then the arrays, each in the .npy format."""

    folder: Path

    def __contains__(self, key: str) -> bool:
        return (self.folder / key).exists()

    def put(self, key: str, arrays: Arrays) -> None:
        with replacing(self.folder / key) as partial, partial.open("wb") as file:
            for array in (pack(list(arrays)), *arrays.values()):
                np.save(file, np.asarray(array, order="C"), allow_pickle=False)

    def get(self, key: str) -> Arrays:
        with (self.folder / key).open("rb") as file:
            return {name: np.load(file) for name in unpack(np.load(file))}

    def get_rows(self, key: str, name: str, rows: slice) -> np.ndarray:
        with (self.folder / key).open("rb") as file:
            for stored in unpack(np.load(file)):
                np.lib.format.read_magic(file)
                (count, *shape), _, dtype = np.lib.format.read_array_header_1_0(file)
                row_bytes = int(np.prod(shape)) * dtype.itemsize
                if stored == name:
                    start, stop, _ = rows.indices(count)
                    file.seek(start * row_bytes, 1)
                    return np.frombuffer(file.read((stop - start) * row_bytes), dtype).reshape(-1, *shape)
                file.seek(count * row_bytes, 1)
        raise KeyError(name)

    def drop(self, key: str) -> None:
        (self.folder / key).unlink(missing_ok=True)
