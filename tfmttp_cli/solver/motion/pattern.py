"""Fixed-pattern noise: an offset of each pixel's own, which would hold every frame where it came."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from ..guides import Guide
from ..running import evenly
from ..statistics import median, second_differences, some_rows, thinned
from .interference import levelled

_FRAMES = 24
_SQUARE = np.ones((3, 3), np.uint8)
_BANDS = 0.7, 1.2, 2.4, 4.8  # blurs, each on top of the last
_LEAST_SHARE = 0.1  # of the variance of all noise
_WHITE = 1.5  # what came through a lens is 2.5 times as strong an octave lower, and mostly far more
_LINE_CHANCE = (
    2.5  # how far chance raises the power of a few lines' offsets, which would pass for the scene's
)
_MEDIAN_SQUARE = 0.455  # of a unit normal


class Pattern(NamedTuple):
    offsets: np.ndarray
    """In the frames' units."""
    is_bare: bool
    """The quiet places hold nothing else: they are as strong in the finest octave as in the next."""


def fixed_pattern(guides: Sequence[Guide]) -> Pattern | None:
    """The white part of the unaligned frames' mean. A sharp, still scene has one too."""
    some = evenly(guides, _FRAMES)
    if min(some[0].grey.shape) < 2:
        return None
    finest = np.array([_finest(each)[:, ::3] for each in some])
    # The correlation of two frames, from their signs: a moving scene's bold edges then count for nothing.
    signs = np.sign(finest)
    own = np.square(signs).sum(dtype=float)
    alike = (np.square(signs.sum(axis=0)).sum(dtype=float) - own) / (len(some) - 1) / (own + 1)
    if (share := np.sin(np.pi / 2 * alike)) <= _LEAST_SHARE:
        return None
    white = share * median(np.square(finest[finest != 0])) / _MEDIAN_SQUARE + 1e-30
    total, cover = np.zeros((2, *some[0].grey.shape), np.float32)
    for each in some:  # what was filled in has no pattern
        weight = np.float32(1) if each.trust is None else each.trust + np.float32(1e-3)
        total += each.grey * (weight * np.float32(each.contrast))
        cover += weight
    mean = total / cover
    # Nor has what is clipped.
    seen = ((cover > cover.max() / 4) & (cv2.dilate(mean, _SQUARE) > cv2.erode(mean, _SQUARE))).astype(
        np.float32
    )
    without_rows = levelled(mean, seen)
    rest = np.ascontiguousarray(levelled(without_rows.T, seen.T).T)
    pattern = _white_part(rest, white)
    for offsets in ((mean - without_rows)[:, :1].copy(), (without_rows - rest)[:1]):
        if offsets.size > 2:
            variance = median(np.square(np.diff(offsets.ravel(), 2))) / (6 * _MEDIAN_SQUARE)
            pattern += _white_part(offsets, _LINE_CHANCE * variance + 1e-30)
    return Pattern(
        pattern, _quiet_energy(2 * _halved(mean), _halved(seen)) < _WHITE * _quiet_energy(mean, seen)
    )


def _finest(guide: Guide) -> np.ndarray:
    """Second differences of some rows, in the frame's units, and 0 where it was filled in."""
    differences = second_differences(some_rows(guide.grey)) * np.float32(guide.contrast)
    return differences if guide.trust is None else differences * (some_rows(guide.trust) > 0.5)


def _halved(image: np.ndarray) -> np.ndarray:
    return cv2.resize(
        image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2], None, None, 0.5, 0.5, cv2.INTER_AREA
    )


def _quiet_energy(image: np.ndarray, seen: np.ndarray) -> float:
    energies, cover = (
        thinned(cv2.blur(each, (7, 7))) for each in (np.square(second_differences(image)), seen)
    )
    energies = energies[cover >= 0.9 * cover.max()]
    return float(np.sort(energies)[len(energies) // 4])


def _white_part(image: np.ndarray, variance: float) -> np.ndarray:
    """Band by band and place by place, since the pattern matters most where the scene is faint.

    Where it has power N and the image has P, two frames less 1 − √(1 − N/P) of the image have nothing in
    common at a shift of zero.
    """
    impulse = np.pad(np.ones((1, 1), np.float32), [(40 * (side > 1),) * 2 for side in image.shape])
    part = np.zeros_like(image)
    for sigma in _BANDS:
        (band, image), (response, impulse) = _split(image, sigma), _split(impulse, sigma)
        floor, side = np.float32(variance * np.square(response).sum()), 2 * int(3 + 3 * sigma) + 1
        part += band * (1 - np.sqrt(1 - floor / np.maximum(cv2.blur(band * band, (side, side)), floor)))
    return part


def _split(image: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    smooth = cv2.GaussianBlur(image, (0, 0), sigma)
    return image - smooth, smooth
