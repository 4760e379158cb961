"""What the split keeps of each resampled frame, so that no later stage needs to resample it again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...files.frames import Picture
from ...files.units import Units
from ...files.writing import cast
from ...solver.geometry.warp import Field, fill_holes, resample
from ...solver.impulses import noise_level
from ...solver.split.blocks import mirrored
from ...solver.split.channel import FULL_TRUST
from ...solver.split.noise import noise_places
from ...solver.split.spikes import repaired
from ..execution.job import Finding, Job
from ..execution.pieces import Chunk, Pieces

_FEW_IMPULSES = 5e-4  # of the pixels: for so few, their neighbours fill in as well as other frames would
_NOISE_ROWS = 64


@dataclass(frozen=True)
class View:
    aligned: np.ndarray
    """(channels, height, width), in the batch's units."""
    flags: np.ndarray
    """Bits, for `unpacked`."""
    values: np.ndarray
    """`aligned` with its impulses filled in."""
    trust: np.ndarray
    """(height, width), up to FULL_TRUST: how much of each of the `values` the frame really saw."""


def stored_type(units: Units) -> str:
    return units.dtype if units.dtype in ("uint8", "int8", "uint16", "int16") else "float32"


def view_of(
    job: Job, picture: Picture, aligned: Picture, finding: Finding, warp: np.ndarray | Field, sharp: bool
) -> View:
    """`aligned` is the `picture` on the output grid. Only impulses and `sharp` need it resampled again."""
    assert aligned.missing is not None and finding.stats is not None
    dtype, size = stored_type(job.units), aligned.missing.shape[::-1]

    def on_grid(plane: np.ndarray, interpolation: str) -> np.ndarray:
        return resample(plane[..., None], warp, size, interpolation)[0][..., 0]

    planes, real = _planes(job.units, aligned)
    values, struck, trust = planes.copy(), np.zeros_like(real), real * np.uint8(FULL_TRUST)
    originals, known = _planes(job.units, picture)
    for channel, original in enumerate(originals):
        plane = original.astype(np.float32)
        if job.options.impulse_filter:
            filled, impulses = repaired(plane, known, finding.stats.impulse_values)
        else:
            filled, impulses = fill_holes(plane, known), np.zeros(1, bool)
        if count := np.count_nonzero(impulses):
            values[channel] = cast(on_grid(filled, job.options.interpolation), dtype)
            change = cv2.absdiff(values[channel], planes[channel]).reshape(real.shape)
            middle = np.s_[max(len(known) // 2 - _NOISE_ROWS, 0) : len(known) // 2 + _NOISE_ROWS]
            struck |= change > np.array(noise_level(filled[middle], known[middle])).astype(dtype)
        elif sharp and job.options.interpolation == "cubic":
            values[channel] = cast(on_grid(filled, "lanczos"), dtype)
        if count > _FEW_IMPULSES * plane.size:
            # What was filled in from its neighbours is still a fair guess, hence the cube root.
            share = np.cbrt(on_grid((~impulses).astype(np.float32), "linear"))
            np.minimum(trust, cv2.convertScaleAbs(share, alpha=FULL_TRUST).reshape(real.shape), out=trust)
    return View(planes, np.packbits([real, struck & real], axis=-1), values, trust)


def unpacked(flags: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Which pixels of some frames are real, and which were struck by an impulse."""
    both = np.unpackbits(flags, axis=-1, count=width).view(bool)
    return both[:, 0], both[:, 1]


def _planes(units: Units, picture: Picture) -> tuple[np.ndarray, np.ndarray]:
    """(channels, height, width) finite values in the batch's units, and which pixels are known."""
    colour, dtype = picture.colour, stored_type(units)
    known = np.ones(colour.shape[:2], bool) if picture.missing is None else ~picture.missing
    if dtype == "float32" or (colour.dtype, colour.shape[2]) != (dtype, units.channels):
        colour = units.to_image(Picture(colour))
        known &= np.isfinite(colour).all(axis=2)
        colour = cast(np.nan_to_num(colour, copy=False, posinf=0, neginf=0), dtype)
    return (colour[None, ..., 0] if units.channels == 1 else np.array(cv2.split(colour))), known


def keep_views(job: Job, pieces: Pieces, chunk: Chunk, views: Sequence[View]) -> None:
    """Stores a chunk in the three forms that later stages read: whole, cut into blocks, and reduced."""
    job.store.put(
        chunk.key("aligned"),
        {
            "aligned": _stacked([view.aligned for view in views]),
            "flags": _stacked([view.flags for view in views]),
        },
    )
    values, trust = _stacked([view.values for view in views]), _stacked([view.trust for view in views])
    job.store.put(
        chunk.key("blocks"), {"values": _in_blocks(values, pieces), "trust": _in_blocks(trust, pieces)}
    )

    guides = np.array([[_reduced(plane, pieces.shrink) for plane in frame] for frame in values])
    shares = np.array([_reduced(plane, pieces.shrink) for plane in trust]) / np.float32(FULL_TRUST)
    job.store.put(chunk.key("guides"), {"guides": guides, "trust": shares})
    for place, finding in enumerate(chunk.findings):
        if finding.frame in chunk.sampled:
            windows = noise_places(*trust.shape[1:])
            squares = np.moveaxis(values[place][:, windows[0], windows[1]], 0, 1)
            seen = trust[place][windows] / np.float32(FULL_TRUST)
            arrays = {"guide": guides[place], "trust": shares[place], "squares": squares, "seen": seen}
            job.store.put(sample_key(chunk.sampled[finding.frame]), arrays)


def sample_key(index: int) -> str:
    return f"surveyed-{index}"


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


def _in_blocks(images: np.ndarray, pieces: Pieces) -> np.ndarray:
    """(n, ..., height, width) images as one row of values, in which each block is one stretch."""
    padded = mirrored(images)
    depth = images.size // (images.shape[-2] * images.shape[-1])
    flat = np.empty(depth * pieces.stretches[-1].stop, images.dtype)
    for block, stretch in zip(pieces.blocks, pieces.stretches, strict=True):
        part = block.cut(padded)
        flat[depth * stretch.start : depth * stretch.stop].reshape(part.shape)[...] = part
    return flat


def _reduced(plane: np.ndarray, shrink: int) -> np.ndarray:
    height, width = (side // shrink for side in plane.shape)
    whole = plane[: height * shrink, : width * shrink].astype(np.float32)
    return cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)
