"""Layers in formats that only one writer can fill. Frames wait in a raw file until all are there."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .axes import Axes, Index

SLAB_BYTES = 1 << 24


def spool_path(output: Path) -> Path:
    """Named so that it is never published."""
    return output.with_name(f".{hashlib.sha256(os.fsencode(output.name)).hexdigest()[:16]}.partial")


def fill_slot(path: Path, slot: int, pixels: np.ndarray) -> None:
    with path.open("r+b") as file:
        file.seek(slot * pixels.nbytes)
        file.write(np.ascontiguousarray(pixels).data)


@dataclass(frozen=True)
class Spooled:
    """An array to be written, in pieces that fit in memory."""

    axes: Axes
    dtype: np.dtype
    mapped: Callable[[], np.ndarray]
    """(planes, height, width, channels). Asked anew for each piece, so that no pages stay resident."""

    @classmethod
    def of_file(cls, path: Path, axes: Axes, dtype: np.dtype) -> Spooled:
        shape = (axes.planes, *axes.size[::-1], axes.channels)
        os.truncate(path, math.prod(shape) * dtype.itemsize)  # the last frames may have been skipped
        return cls(axes, dtype, lambda: np.memmap(path, dtype, "r", shape=shape))

    def frame(self, slot: int) -> np.ndarray:
        return np.array(self.mapped()[slot])

    @property
    def chunk(self) -> tuple[int, ...]:
        """For a format that stores chunks: a frame's plane, or a tile of a large one."""
        most = {"X": 2048, "Y": 2048, "S": 4}
        return tuple(min(n, most.get(a, 1)) for a, n in zip(self.axes.letters, self.axes.shape, strict=True))

    def frames(self) -> Iterator[tuple[Index, np.ndarray]]:
        """Each frame's place in the array, and its values as they are stored."""
        for slot in range(self.axes.planes):
            yield self.axes.index(slot, slot + 1), self.axes.to_stored(self.frame(slot)[None])

    def slabs(self) -> Iterator[np.ndarray]:
        """The stored array from its first value to its last."""
        shape = self.axes.shape
        row_bytes = [math.prod(shape[at + 1 :]) * self.dtype.itemsize for at in range(len(shape))]
        axis = next(at for at, size in enumerate(row_bytes) if size <= SLAB_BYTES)
        rows = SLAB_BYTES // row_bytes[axis]
        for outer in np.ndindex(shape[:axis]):
            for start in range(0, shape[axis], rows):
                yield np.array(self.axes.to_stored(self.mapped())[outer][start : start + rows], order="C")
