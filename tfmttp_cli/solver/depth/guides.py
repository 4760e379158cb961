"""What a volume's motion is measured on: its projection for the flat solver, and the detail of its slices."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

import cv2
import numpy as np

from ..geometry.groups import Size
from ..guides import FrameStats, make_guide

if TYPE_CHECKING:
    from ...options import Options

_MOST_VOXELS = 3_000_000
_SHORTEST_SIDE = 48
_LEAST_KNOWN = 0.4
_PIXELS_AT_ONCE = 300_000
# In pixels: the blurs between which detail lies. Finer is mostly noise, and coarser is mostly light.
_FINE, _COARSE = 0.7, 2.5


@dataclass(frozen=True)
class VolumeGuide:
    detail: np.ndarray
    """(slices, height, width) float32, reduced in the plane; zero where nothing is known."""
    seen: np.ndarray
    """(height, width): where most slices are known."""
    present: np.ndarray
    """(slices,): those that are not blank or missing."""


def volume_shrink(size: Size, slices: int) -> int:
    shrink = 1
    while math.prod(size) * slices > _MOST_VOXELS * shrink**2 and min(size) >= 2 * _SHORTEST_SIDE * shrink:
        shrink *= 2
    return shrink


def guide_volume(
    images: Iterable[np.ndarray], shrink: int, options: Options, used: np.ndarray | None
) -> tuple[VolumeGuide, np.ndarray, FrameStats]:
    """From the slices, each as `make_guide` takes it. Also gives the projection, NaN where it is unknown."""
    details, present, stats = [], [], []
    count = total = squares = np.zeros((), np.float32)
    for grey, known, found in _cleaned(iter(images), options, used):
        stats.append(found)
        present += (known.any(axis=(1, 2)) & (grey.min(axis=(1, 2)) < grey.max(axis=(1, 2)))).tolist()
        whole = np.array([_detail(plane, 1) for plane in grey])
        count, total = count + known.sum(axis=0, dtype=np.float32), total + whole.sum(axis=0)
        squares = squares + np.einsum("zyx,zyx->yx", whole, whole, dtype=float)
        details += list(whole) if shrink == 1 else [_detail(plane, shrink) for plane in grey]
    # Scattered pixels have been filled in well enough. Only whole regions are set aside.
    seen = cv2.blur(count, (5, 5)) > _LEAST_KNOWN * count.max()
    detail = np.array(details) * np.array(present, np.float32)[:, None, None]
    detail /= np.float32(detail.std() or 1)
    values = [value for each in stats for value in each.impulse_values]
    overall = FrameStats(
        math.hypot(*(each.norm for each in stats)) / len(detail) ** 0.5,
        min(values, default=None),
        max(values, default=None),
    )
    guide = VolumeGuide(detail, seen[::shrink, ::shrink], np.array(present))
    projection = _projection(total / len(detail), squares / len(detail), len(detail))
    return guide, np.where(seen, projection, np.float32(np.nan)), overall


def _projection(mean: np.ndarray, mean_square: np.ndarray, slices: int) -> np.ndarray:
    """The root mean square of the detail along depth, in which what all slices share counts only once.

    A plain mean would fade the specimen, and leave the sensor's own pattern at full strength.
    """
    return np.sqrt(np.maximum(mean_square - np.square(mean, dtype=float) * (1 - 1 / slices), 0)).astype(
        np.float32
    )


def _detail(plane: np.ndarray, shrink: int) -> np.ndarray:
    for _ in range(shrink.bit_length() - 1):
        plane = cv2.pyrDown(plane)
    return cv2.GaussianBlur(plane, (0, 0), _FINE) - cv2.GaussianBlur(plane, (15, 15), _COARSE)


def _cleaned(
    images: Iterator[np.ndarray], options: Options, used: np.ndarray | None
) -> Iterator[tuple[np.ndarray, np.ndarray, FrameStats]]:
    """Runs of slices in grey, repaired, and where they are known. Small ones go as one tall picture."""
    for first in images:
        run = [first, *islice(images, _PIXELS_AT_ONCE // first[..., 0].size)]
        guide = make_guide(
            np.concatenate(run), 1, options, None if used is None else np.tile(used, (len(run), 1))
        )
        grey = (guide.grey * np.float32(guide.contrast) + np.float32(guide.offset)).reshape(
            len(run), *first.shape[:2]
        )
        known = np.ones(grey.shape, bool) if guide.trust is None else guide.trust.reshape(grey.shape) > 0.5
        yield grey, known, guide.stats
