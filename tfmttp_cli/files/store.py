"""Where the tasks of a run leave their results: for later tasks, for other machines and for --resume."""

from __future__ import annotations

import io
import json
import math
import shutil
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, Protocol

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

    def within(self, name: str) -> Store:
        """A store of its own inside this one, whose keys meet no others."""

    def drop_within(self, name: str) -> None: ...


@dataclass
class MemoryStore:
    entries: dict[str, Arrays] = field(default_factory=dict)
    inner: dict[str, MemoryStore] = field(default_factory=dict)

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

    def within(self, name: str) -> MemoryStore:
        return self.inner.setdefault(name, MemoryStore())

    def drop_within(self, name: str) -> None:
        self.inner.pop(name, None)


def _header(file: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of the .npy array that comes next."""
    length = file.read(np.lib.format.MAGIC_LEN + 2)[-2:]
    return _parsed(length + file.read(int.from_bytes(length, "little")))


@lru_cache(maxsize=256)
def _parsed(header: bytes) -> tuple[tuple[int, ...], np.dtype]:
    """NumPy takes longer to parse a header than to read a block, and a run has few different ones."""
    shape, _, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(header))
    return shape, dtype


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
            (length,), _ = _header(file)
            for stored in json.loads(file.read(length)):
                (count, *shape), dtype = _header(file)
                row_bytes = math.prod(shape) * dtype.itemsize
                if stored == name:
                    start, stop, _ = rows.indices(count)
                    file.seek(start * row_bytes, 1)
                    return np.frombuffer(file.read((stop - start) * row_bytes), dtype).reshape(-1, *shape)
                file.seek(count * row_bytes, 1)
        raise KeyError(name)

    def drop(self, key: str) -> None:
        (self.folder / key).unlink(missing_ok=True)

    def within(self, name: str) -> FolderStore:
        (self.folder / name).mkdir(exist_ok=True)
        return FolderStore(self.folder / name)

    def drop_within(self, name: str) -> None:
        shutil.rmtree(self.folder / name, ignore_errors=True)
