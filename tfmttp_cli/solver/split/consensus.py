"""The picture that the frames agree on, from which the pilot sets out."""

from __future__ import annotations

import cv2
import numpy as np

from ..geometry.pyramid import pooled
from ..impulses import median
from ..running import Run, evenly

_CELL = 4
_AGREEING = 15  # times the distance between frames that surely agree


def median_model(frames: np.ndarray, trust: np.ndarray, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's gain, and the median frame once the gains are taken out."""
    count = len(frames)
    stride = (trust[0].size // 4000) | 1
    values = frames.reshape(count, frames.shape[1], -1)[..., ::stride].mean(axis=1)
    seen = trust.reshape(count, -1)[:, ::stride] > 0.3
    typical = masked_median(values, seen, 0)
    bright = seen & (np.abs(typical) >= np.abs(typical).mean() / 2) & (typical != 0)
    gains = masked_median(values / np.where(typical == 0, 1, typical), bright, 1)
    gains = np.where(bright.any(axis=1) & (gains > 1e-3), gains, 1).astype(np.float32)
    chosen = evenly(range(count), 25)
    levelled = frames[chosen] / gains[chosen, None, None, None]
    seen = np.broadcast_to(
        _agreeing(levelled.mean(axis=1), trust[chosen] > 0.3, run)[:, None], levelled.shape
    )
    middle = masked_median(levelled, seen, 0)
    if not (covered := seen.any(axis=0)).all():
        mean = np.einsum("nchw,nhw->chw", frames, trust) / (np.tensordot(gains, trust, 1) + 1e-6)
        middle = np.where(covered, middle, np.where(trust.any(axis=0), mean, frames.mean(axis=0)))
    return gains[:, None], middle.reshape(1, -1).astype(np.float32)


def ramped_model(frames: np.ndarray, trust: np.ndarray, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The median frame under a gain and an offset that each slope across the frame: (n, 6) and (6, pixels).

    With a plain gain, the bright things in a sloping light would stand out as much as an occluder.
    """
    gains, middle = median_model(frames, trust, run)
    count, channels, height, width = frames.shape
    down, across = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    ramps = np.empty((3, channels, height, width), np.float32)
    ramps[0], ramps[1], ramps[2] = 1, across, down
    terms = np.concatenate([ramps.reshape(3, -1) * each for each in (middle, np.abs(middle).mean())])
    places = np.arange(0, middle.size, (middle.size // 3000) | 1)
    some, values = terms[:, places], frames.reshape(count, -1)[:, places]
    seen = trust.reshape(count, -1)[:, places % (height * width)] > 0.3
    pairs, coefficients = (some[:, None] * some).reshape(36, -1), gains * np.eye(1, 6, dtype=np.float32)
    for _ in range(5):
        residual = values - coefficients @ some
        squares = residual * residual
        scale = 9 * masked_median(squares, seen, 1)[:, None] + np.float32(1e-20)
        weight = seen * np.square(scale / (scale + squares))
        normal = (weight @ pairs.T).reshape(count, 6, 6).astype(float)
        normal += (1e-5 * np.einsum("nkk->n", normal) + 1e-30)[:, None, None] * np.eye(6)
        coefficients += np.linalg.solve(normal, ((weight * residual) @ some.T)[..., None])[..., 0]
    return coefficients, terms


def masked_median(values: np.ndarray, seen: np.ndarray, axis: int) -> np.ndarray:
    """The median of what is seen, or 0."""
    ordered = np.sort(np.where(seen, values, np.float32(np.inf)), axis=axis)
    count = seen.sum(axis=axis, keepdims=True)
    low, high = (
        np.take_along_axis(ordered, index, axis) for index in (np.maximum(count - 1, 0) // 2, count // 2)
    )
    return np.where(count > 0, (low + high) / 2, 0).squeeze(axis)


def _agreeing(frames: np.ndarray, seen: np.ndarray, run: Run) -> np.ndarray:
    """`seen`, less what is unlike the closest quarter of the frames there.

    A median fails where most frames are hidden. But occluders differ, and the rest still agree.
    """
    count, height, width = frames.shape
    if count < 3 or min(height, width) < 4 * _CELL:
        return seen
    size = width // _CELL, height // _CELL
    small = np.array([cv2.resize(frame, size, interpolation=cv2.INTER_AREA) for frame in frames])

    def distances(frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = pooled(np.square(small - frame), 3)
        return found, np.sort(found, axis=0)[max(count // 4, 1)].copy()

    between, reach = map(np.array, zip(*run(distances, small), strict=True))
    centre = np.take_along_axis(between, reach.argmin(axis=0)[None, None], 0)[0]
    closest = reach.min(axis=0)
    alike = centre <= _AGREEING * np.maximum(closest, median(closest))
    rows, columns = np.arange(height) * size[1] // height, np.arange(width) * size[0] // width
    kept = seen & alike[:, rows][:, :, columns]
    return kept | (seen & ~kept.any(axis=0))
