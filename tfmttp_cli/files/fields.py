"""The `field` output: a .npy file for each input, with the place in it that each output pixel shows."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .disk import replacing
from .frames import Frame
from .metadata import Metadata

_DTYPE = np.dtype("<f4")


@dataclass(frozen=True)
class FieldLayer:
    """Any thread or process may write any frame, also twice."""

    folder: Path
    starts: dict[str, int]
    """Where the values start in each stack."""

    def write(
        self,
        frame: Frame,
        values: np.ndarray,
        metadata: Metadata | None = None,
        real: np.ndarray | None = None,
        fill: float = 0,
    ) -> None:
        name, values = _name(frame), np.ascontiguousarray(values, _DTYPE)
        if frame.page is None:
            with replacing(self.folder / name) as partial, partial.open("wb") as file:
                np.save(file, values)
            return
        with (self.folder / name).open("r+b") as file:
            file.seek(self.starts[name] + frame.page * values.nbytes)
            file.write(values.data)


def make_field_layer(
    folder: Path, frames: Sequence[Frame], size: tuple[int, int], skipped: Sequence[Frame]
) -> FieldLayer:
    """Makes the empty stacks, with NaN for `skipped` pages. What an interrupted run wrote there is kept."""
    names, layer = field_files(frames), FieldLayer(folder, {})
    for parent in {folder} | {(folder / name).parent for name in names}:
        parent.mkdir(parents=True, exist_ok=True)
    pages = Counter(_name(frame) for frame in frames if frame.page is not None)
    for name in pages.keys() & names:
        shape = (pages[name], *size[::-1], 2)
        (folder / name).touch()
        with (folder / name).open("r+b") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": _DTYPE.str, "fortran_order": False, "shape": shape}
            )
            layer.starts[name] = file.tell()
            file.truncate(file.tell() + math.prod(shape) * _DTYPE.itemsize)
    for frame in skipped:
        if _name(frame) in layer.starts:
            layer.write(frame, np.full((*size[::-1], 2), np.nan, _DTYPE))
    return layer


def field_files(frames: Sequence[Frame]) -> list[str]:
    return list(dict.fromkeys(_name(frame) for frame in frames if not frame.problem))


def _name(frame: Frame) -> str:
    return f"{frame.stem}.npy"
