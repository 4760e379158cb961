"""A volume on the output grid, a slice at a time: the one resampling behind both `align` and `apply`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...files.frames import Frame, Picture
from ...files.writing import cast
from ...solver.depth.interpolation import nearest_slice, taps
from ...solver.geometry.groups import Size
from ...solver.geometry.warp import Field, resample
from ..stages.parts import Sink


@dataclass(frozen=True)
class Plane:
    """An input slice, moved in the plane."""

    source: Picture
    values: np.ndarray
    real: np.ndarray


@dataclass(frozen=True)
class Slice:
    """An output slice."""

    picture: Picture
    real: np.ndarray
    weights: Mapping[int, float]
    """Of the input slices that it is made of. There are none outside the stack."""
    planes: Mapping[int, Plane]


def moved_slices(
    frame: Frame,
    read: Callable[[Frame], Picture],
    warp: np.ndarray | Field,
    shift: float,
    size: Size,
    slices: int,
    interpolation: str,
) -> Iterator[Slice]:
    """Each input slice is read once. As in the plane, a voxel is real if its nearest input voxel is."""
    planes: dict[int, Plane] = {}

    def plane(z: int) -> Plane:
        if z not in planes:
            source = read(frame.at(z))
            planes[z] = Plane(source, *resample(source.pixels, warp, size, interpolation, source.missing))
        return planes[z]

    for z in range(slices):
        weights = taps(z - shift, frame.slices, interpolation)
        planes = {at: plane(at) for at in weights}
        if (nearest := nearest_slice(z - shift, frame.slices)) is None:
            (own,) = planes.values()
            pixels, real, weights = np.zeros(own.values.shape, frame.dtype), np.zeros_like(own.real), {}
        else:
            own = planes[nearest]
            pixels, real = (
                cast(blended({at: each.values for at, each in planes.items()}, planes, weights), frame.dtype),
                own.real,
            )
        yield Slice(Picture(pixels, ~real, frame.alpha, own.source.metadata), real, weights, dict(planes))


def write_slice(sinks: Mapping[str, Sink], frame: Frame, z: int, moved: Slice, fill: float) -> None:
    picture = moved.picture
    if "aligned" in sinks:
        sinks["aligned"].write(frame.at(z), picture.pixels, picture.metadata, moved.real, fill)
    if "mask" in sinks:
        sinks["mask"].write(frame.at(z), moved.real, picture.metadata)


def blended(
    values: Mapping[int, np.ndarray], planes: Mapping[int, Plane], weights: Mapping[int, float]
) -> np.ndarray:
    """Of (height, width, channels) `values` for each plane. The nearest stands in for what others lack."""
    nearest = max(weights, key=weights.__getitem__)
    if len(weights) == 1:
        return values[nearest]
    total = np.zeros(values[nearest].shape, np.result_type(values[nearest], np.float32))
    for z, weight in weights.items():
        whole = planes[z].source.missing is None
        own = values[z] if whole else np.where(planes[z].real[..., None], values[z], values[nearest])
        total += total.dtype.type(weight) * own
    return total
