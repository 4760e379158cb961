"""The picture that the frames agree on, from which the background sets out."""

from __future__ import annotations

import cv2
import numpy as np

from ..running import evenly
from .stacks import masked_quantile, pooled, some_pixels

_MOST_FRAMES = 25
_CELL = 3  # pixels a side, in which frames are compared
_AGREEING = 15  # times the squared distance between the frames that agree best


def consensus(frames: np.ndarray, trust: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain of each of (n, channels, height, width) frames, and their median once that is taken out."""
    values, seen = some_pixels(frames).mean(axis=1), some_pixels(trust) > 0.5
    typical = masked_quantile(values, seen, 0)
    bright = seen & (np.abs(typical) >= np.abs(typical).mean() / 2) & (typical != 0)
    gains = masked_quantile(values / np.where(typical == 0, 1, typical), bright, 1)
    gains = np.where(gains > 1e-3, gains, 1).astype(np.float32)
    chosen = evenly(range(len(frames)), _MOST_FRAMES)
    levelled = frames[chosen] / gains[chosen, None, None, None]
    agreeing = _agreeing(levelled.mean(axis=1), trust[chosen] > 0.5)
    scene = masked_quantile(levelled, agreeing[:, None], 0)
    if not (covered := agreeing.any(axis=0)).all():
        weights = trust + np.float32(1e-6)
        mean = np.einsum("nchw,nhw->chw", frames, weights) / np.tensordot(gains, weights, 1)
        scene = np.where(covered, scene, mean)
    return gains, scene


def _agreeing(frames: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """`seen`, less what is unlike the closest quarter of the frames there.

    A median fails where most frames are hidden. But occluders differ, and the rest still agree.
    """
    count, height, width = frames.shape
    if count < 3 or min(height, width) < 4 * _CELL:
        return seen
    size = width // _CELL, height // _CELL
    small = np.array([cv2.resize(frame, size, interpolation=cv2.INTER_AREA) for frame in frames])
    between = np.array([pooled(np.square(small - frame)) for frame in small])
    reach = np.sort(np.ascontiguousarray(np.moveaxis(between, 1, -1)))[..., max(count // 4, 1)]
    centre = np.take_along_axis(between, reach.argmin(axis=0)[None, None], 0)[0]
    closest = reach.min(axis=0)
    alike = centre <= _AGREEING * np.maximum(closest, np.median(closest))
    rows, columns = np.arange(height) * size[1] // height, np.arange(width) * size[0] // width
    kept = seen & alike[:, rows][:, :, columns]
    return kept | (seen & ~kept.any(axis=0))
