"""Find where two runs disagree."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from ..errors import TfmttpError
from ..files.transforms import FrameRecord
from ..solver.geometry.bends import moved, spread_over, unbent
from ..solver.geometry.groups import corners, distance
from .finished import FinishedRun

_LAYERS = ("aligned", "denoised", "sparse", "residual", "mask")
_SUMMARIES = ("mean", "median")


@dataclass(frozen=True)
class Difference:
    subject: str
    """A frame, or an output of the whole run."""
    what: str


@dataclass
class Comparison:
    frames: int
    differences: list[Difference] = field(default_factory=list)
    largest_pixels: float = 0
    """The farthest apart that the runs put a corner, or any point of a frame that bends."""
    largest_slices: float | None = None
    """The largest difference of a shift in depth, if the frames are volumes."""
    largest_levels: float | None = None
    """The largest difference of a pixel value, if images were compared."""
    changed_inputs: int = 0
    """Frames whose input pixels differ. That alone is no failure: JPEG decoders vary between machines."""


def compare_runs(first: Path, second: Path, tolerance: float, levels: float | None) -> Comparison:
    runs = FinishedRun(first), FinishedRun(second)
    frames = runs[0].records | runs[1].records
    result = Comparison(len(frames))
    ends = [(*run.transforms.output_size, run.transforms.output_slices) for run in runs]
    sizes = ["x".join(str(side) for side in sides if side) for sides in ends]
    if sizes[0] != sizes[1]:
        result.differences.append(Difference("output size", " against ".join(sizes)))
    shared = []
    for key, record in frames.items():
        one, other = (run.records.get(key) for run in runs)
        if one and other:
            shared.append((one, other))
            _compare_records(one, other, tolerance, result)
        else:
            result.differences.append(Difference(record.label, f"only in {first if one else second}"))
    if levels is None:
        return result
    layers = [layer for layer in _LAYERS if all(run.has(layer) for run in runs)]
    result.differences += [
        Difference(f"{layer}/", f"only in {run.folder}")
        for layer in _LAYERS
        for run in runs
        if run.has(layer) and layer not in layers
    ]
    for subject, images in _image_pairs(runs, layers, shared):
        _compare_images(subject, images, runs, levels, result)
    if result.largest_levels is None and not result.differences:
        raise TfmttpError(f"{first} and {second} hold no images to compare. Leave out --levels.")
    return result


def _compare_records(one: FrameRecord, other: FrameRecord, tolerance: float, result: Comparison) -> None:
    apart = 0.0
    if not np.array_equal(one.matrix, other.matrix):
        with np.errstate(all="ignore"):  # a homography can send a corner to infinity
            apart = _finite(distance(one.matrix, other.matrix, one.size))
    where = "a corner"
    if one.bend or other.bend:
        apart, where = _bent_apart(one, other), "a point"
    result.largest_pixels = max(result.largest_pixels, apart)
    deeper = abs((one.depth_shift or 0) - (other.depth_shift or 0))
    if one.depth_shift is not None:
        result.largest_slices = max(result.largest_slices or 0, deeper)
    result.changed_inputs += bool(one.sha256 and other.sha256 and one.sha256 != other.sha256)
    if one.status != other.status:
        what = f"{one.status} against {other.status}"
    elif one.size != other.size:
        what = "{}x{} against {}x{} pixels".format(*one.size, *other.size)
    elif apart > tolerance:
        what = f"{where} is {apart:.4g} px apart"
    elif deeper > tolerance:
        what = f"the depths are {deeper:.4g} slices apart"
    else:
        return
    result.differences.append(Difference(one.label, what))


def _bent_apart(one: FrameRecord, other: FrameRecord) -> float:
    """How far apart in the input lie what the two runs show at one place, at worst."""
    points = moved(one.matrix, np.hstack([spread_over(one.size), corners(one.size).T]))
    first, second = (moved(np.linalg.inv(each.matrix), unbent(each.bend, points)) for each in (one, other))
    offsets = [each.bend.line_offset if each.bend else 0 for each in (one, other)]
    return _finite(np.linalg.norm(first - second, axis=0).max() + abs(offsets[0] - offsets[1]))


def _image_pairs(
    runs: tuple[FinishedRun, FinishedRun], layers: list[str], shared: list[tuple[FrameRecord, FrameRecord]]
) -> Iterator[tuple[str, list[np.ndarray | None]]]:
    counts = [run.transforms.output_slices for run in runs]
    slices = {z: f", slice {z}" * any(counts) for z in range(min(count or 1 for count in counts))}
    for layer, (one, other), z in product(layers, shared, slices):
        if "skipped" not in (one.status, other.status):
            images = [runs[0].image(layer, one, z), runs[1].image(layer, other, z)]
            yield f"{layer}/{one.label}{slices[z]}", images
    for name, z in product(_SUMMARIES, slices):
        images = [run.summary(name, z) for run in runs]
        if any(image is not None for image in images):
            yield name + slices[z], images


def _compare_images(
    subject: str,
    images: list[np.ndarray | None],
    runs: tuple[FinishedRun, FinishedRun],
    levels: float,
    result: Comparison,
) -> None:
    one, other = images
    if one is None or other is None:
        what = f"missing from {runs[one is not None].folder}"
    elif one.shape != other.shape:
        what = "the images differ in size or channels"
    else:
        unequal = (one != other) & ~(np.isnan(one) & np.isnan(other))
        apart = _finite(np.abs(one[unequal].astype(float) - other[unequal]).max(initial=0))
        result.largest_levels = max(result.largest_levels or 0, apart)
        if apart <= levels:
            return
        what = f"a pixel is {apart:.4g} levels apart"
    result.differences.append(Difference(subject, what))


def _finite(gap: float | np.ndarray) -> float:
    """NaN would pass every tolerance, and JSON holds no infinity: both become the largest float."""
    return float(gap) if np.isfinite(gap) else float(np.finfo(float).max)
