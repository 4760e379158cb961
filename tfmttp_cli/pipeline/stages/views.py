"""What the split keeps of each resampled frame, so that no later stage needs to resample it again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...files.frames import Picture
from ...files.store import Store
from ...files.units import Units
from ...files.writing import cast
from ...solver.geometry.warp import Field, fill_holes, resample
from ...solver.impulses import repaired
from ...solver.padding import margins
from ...solver.split.audit import excerpt
from ...solver.split.noise import noise_places
from ...solver.split.observed import FULL_TRUST
from ...solver.split.repeats import grain_of
from ...solver.statistics import noise_level
from ..execution.job import Finding, Job
from ..execution.partition import Blocking, Chunk
from .blocks import keep_blocks

_FEW_IMPULSES = 5e-4  # of the pixels: for so few, their neighbours fill in as well as L would
_NOISE_ROWS = 64
_RIM = np.ones((5, 5), np.uint8)  # a cubic reaches two pixels


@dataclass(frozen=True)
class View:
    aligned: np.ndarray
    """(channels, height, width), in the batch's units and as it was written."""
    real: np.ndarray
    inside: np.ndarray
    """Within the frame's outline: what is real, and its gaps."""
    values: np.ndarray
    """`aligned` as float32 that was never rounded, with its impulses filled in."""
    trust: np.ndarray
    """(height, width), up to FULL_TRUST: how much of each of the `values` shows the scene."""
    impulses: np.ndarray | None
    """What they had added to the `values`, where that is more than the noise."""

    @classmethod
    def stacked(cls, views: Sequence[View]) -> View:
        """One above the other, as one tall frame."""
        names, impulses = ("aligned", "real", "inside", "values", "trust"), None
        aligned, real, inside, values, trust = (
            np.concatenate([getattr(v, name) for v in views], -2) for name in names
        )
        if any(view.impulses is not None for view in views):
            impulses = np.concatenate([0 * v.values if v.impulses is None else v.impulses for v in views], -2)
        return cls(aligned, real, inside, values, trust, impulses)


def stored_type(units: Units) -> str:
    return units.dtype if units.dtype in ("uint8", "int8", "uint16", "int16") else "float32"


def view_of(
    job: Job,
    picture: Picture,
    values: np.ndarray,
    real: np.ndarray,
    finding: Finding,
    warp: np.ndarray | Field,
    sharp: bool,
) -> View:
    """`values` are the `picture`'s planes on the output grid. Impulses and `sharp` resample it again."""
    assert finding.stats is not None
    options, colour = job.options, picture.colour

    def on_grid(plane: np.ndarray, interpolation: str) -> np.ndarray:
        return resample(plane[..., None], warp, real.shape[::-1], interpolation)[0][..., 0]

    aligned, trust, added = cast(values, stored_type(job.units)), real * np.uint8(FULL_TRUST), None
    aligned = aligned.copy() if aligned is values else aligned
    known = np.ones(colour.shape[:2], bool) if picture.missing is None else ~picture.missing
    if colour.dtype.kind == "f":
        known &= np.isfinite(colour).all(axis=2)
    inside = real if known.all() else on_grid(np.ones(known.shape, np.uint8), "nearest") > 0
    if options.missing == "auto" and (padded := margins(colour, known)) is not None:
        known &= ~padded
        trust[on_grid(cv2.dilate(padded.view(np.uint8), _RIM), "nearest") > 0] = 0
    for channel in range(len(values)):
        plane = _plane(job.units, colour, channel, finding.frame.dtype, np.empty(known.shape, np.float32))
        if options.impulse_filter:
            filled, impulses = repaired(plane, known, finding.stats.impulse_values, options.missing == "auto")
        else:
            filled, impulses = fill_holes(plane, known), np.zeros(1, bool)
        if count := np.count_nonzero(impulses):
            mended = on_grid(filled, options.interpolation)
            middle = np.s_[max(len(known) // 2 - _NOISE_ROWS, 0) : len(known) // 2 + _NOISE_ROWS]
            change = values[channel] - mended
            change *= np.abs(change) > max(noise_level(filled[middle], known[middle]), 1e-3 * np.ptp(mended))
            added = np.zeros_like(values) if added is None else added
            values[channel], added[channel] = mended, change * (trust > 0)
        if sharp and options.interpolation == "cubic":
            values[channel] = on_grid(filled, "lanczos")
        if count > _FEW_IMPULSES * plane.size:
            # What was filled in from its neighbours is still a fair guess, hence the cube root.
            share = np.cbrt(on_grid((~impulses).astype(np.float32), "linear"))
            np.minimum(
                trust, cv2.convertScaleAbs(share, None, FULL_TRUST - 1, 1).reshape(real.shape), out=trust
            )
    return View(aligned, real, inside, values, trust, added)


def planes_of(units: Units, colour: np.ndarray, dtype: str) -> np.ndarray:
    """(channels, height, width) finite float32 in the batch's units, from a frame of `dtype`."""
    planes = np.empty((units.channels, *colour.shape[:2]), np.float32)
    for channel, plane in enumerate(planes):
        _plane(units, colour, channel, dtype, plane)
    return planes


def _plane(units: Units, colour: np.ndarray, channel: int, dtype: str, out: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        out[...] = colour[..., channel % colour.shape[2]]  # grey may have joined colour
    if (gain := units.gain(dtype)) != 1:
        out *= gain
    if np.dtype(dtype).kind == "f" and not np.isfinite(out).all():
        np.nan_to_num(out, copy=False, posinf=0, neginf=0)
    return out


def unpacked(flags: np.ndarray, width: int) -> np.ndarray:
    """Which pixels of some frames are real; which are not padding either; and which lie inside the frames."""
    return np.unpackbits(flags, axis=-1, count=width).view(bool).swapaxes(0, 1)


def keep_views(job: Job, blocking: Blocking, chunk: Chunk, views: Sequence[View]) -> None:
    """Stores a chunk in the forms that later stages read: whole, cut into blocks, reduced, and sampled."""
    flags = np.array([np.packbits([view.real, view.trust > 0, view.inside], axis=-1) for view in views])
    aligned = views[0].aligned[None] if len(views) == 1 else np.stack([view.aligned for view in views])
    job.store.put(chunk.key("aligned"), {"aligned": aligned, "flags": flags})
    del aligned
    parts = ([getattr(view, name) for view in views] for name in ("values", "trust", "impulses"))
    keep_blocks(job.store, blocking, chunk, stored_type(job.units) != "float32", *parts)

    guides = np.array([[_reduced(plane, blocking.shrink) for plane in view.values] for view in views])
    shares = np.array([_reduced(view.trust, blocking.shrink) for view in views]) / np.float32(FULL_TRUST)
    grains = np.array([grain_of(view.values) for view in views])
    job.store.put(chunk.key("guides"), {"guides": guides, "trust": shares, "grains": grains})
    for place, (finding, view) in enumerate(zip(chunk.findings, views, strict=True)):
        if finding.frame in chunk.sampled:
            windows = noise_places(*view.trust.shape)
            squares = np.moveaxis(view.values[:, windows[0], windows[1]], 0, 1)
            seen = view.trust[windows] / np.float32(FULL_TRUST)
            arrays = {"guide": guides[place], "trust": shares[place], "squares": squares, "seen": seen}
            job.store.put(sample_key(chunk.sampled[finding.frame]), arrays)
        if chunk.start + place in chunk.audited:
            raw = excerpt(view.values) + (0 if view.impulses is None else excerpt(view.impulses))
            job.store.put(excerpt_key(chunk.start + place, "aligned"), {"aligned": raw})


def sample_key(index: int) -> str:
    return f"surveyed-{index}"


def excerpt_key(position: int, what: str) -> str:
    return f"excerpt-{what}-{position}"


def keep_excerpts(
    store: Store, position: int, denoised: np.ndarray, errors: np.ndarray, seen: np.ndarray
) -> None:
    layers = {"denoised": denoised, "errors": errors, "seen": seen}
    store.put(excerpt_key(position, "parts"), {name: excerpt(layer) for name, layer in layers.items()})


def _reduced(plane: np.ndarray, shrink: int) -> np.ndarray:
    height, width = (side // shrink for side in plane.shape)
    whole = plane[: height * shrink, : width * shrink]
    return cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA).astype(np.float32, copy=False)
