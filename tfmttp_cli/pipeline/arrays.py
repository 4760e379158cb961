"""Arrays in place of files, at both ends of a run."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import TfmttpError
from ..files.frames import Frame, Picture
from ..files.limits import MAX_CHANNELS, check_size
from ..files.metadata import Metadata
from ..files.writing import Kind, cast
from ..solver.geometry.groups import Size


def pictures_of(arrays: Iterable[ArrayLike]) -> tuple[dict[Frame, Picture], bool]:
    """The frames, named by their index, and whether they came without an axis of channels."""
    if isinstance(arrays, str | os.PathLike) or not isinstance(arrays, Iterable):
        raise TfmttpError("The frames must be a stack or a list of arrays. For files, use the command.")
    pictures: dict[Frame, Picture] = {}
    first = None
    for index, given in enumerate(arrays):
        array = np.asanyarray(given)
        channels = array.shape[2] if array.ndim == 3 else 1
        if (
            array.dtype.kind not in "buif"
            or array.ndim not in (2, 3)
            or not array.size
            or channels > MAX_CHANNELS
        ):
            raise TfmttpError(
                f"Frame {index} is {array.dtype} of shape {array.shape}. Give real numbers, as "
                f"(height, width) or (height, width, channels) with up to {MAX_CHANNELS} channels."
            )
        kind = array.dtype.name, array.shape[2:]
        if kind != (first := first or kind):
            raise TfmttpError(
                f"Frame {index} differs from frame 0 in type or channels. Convert them to match."
            )
        dtype = "uint8" if array.dtype == bool else array.dtype.name
        pixels = np.ascontiguousarray(np.atleast_3d(np.asarray(array)), dtype)
        size = pixels.shape[1], pixels.shape[0]
        check_size(size, f"Frame {index}", "Reduce it.")
        missing = (np.atleast_3d(getattr(array, "mask", False)) | ~np.isfinite(pixels)).any(axis=2)
        frame = Frame(
            Path(str(index)), size=size, channels=channels, dtype=dtype, name=str(index), stem=str(index)
        )
        pictures[frame] = Picture(pixels, missing if missing.any() else None)
    if first is None:
        raise TfmttpError("There are no frames. Give at least two.")
    return pictures, not first[1]


class ArraySink:
    def __init__(self, frames: Sequence[Frame], size: Size, kind: Kind, channels: int | None = None) -> None:
        dtype = {"image": frames[0].dtype, "signed": "float32", "mask": "bool"}[kind]
        channels = channels or (1 if kind == "mask" else frames[0].channels)
        self.array = np.empty((len(frames), *size[::-1], channels), dtype)

    def write(
        self,
        frame: Frame,
        values: np.ndarray,
        metadata: Metadata | None = None,
        real: np.ndarray | None = None,
        fill: float = 0,
    ) -> None:
        image = self.array[int(frame.name)]
        image[...] = cast(np.atleast_3d(values), image.dtype.name)
        if real is not None:
            image[~real] = cast(np.array([fill], float), image.dtype.name)
