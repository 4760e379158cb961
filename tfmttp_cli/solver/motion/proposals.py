"""Poses worth trying for a frame that may be far from its template: by shifts, by turns and by features."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import TypeVar

import cv2
import numpy as np

from ..geometry.groups import Size, centre, project, scaling, translation
from ..geometry.warp import sample
from .detail import Band, Detail, padded, spectrum

T = TypeVar("T", float, np.ndarray)

_LEAST_OVERLAP = 0.15
_RIVAL_PEAK = 0.7  # a repeating pattern has several peaks of nearly one height
_MOST_PEAKS = 8
_CHANCE_PEAK = 4.5  # deviations of the surface


def plausibility(leap: T) -> T:
    """The worth of a match `leap` diagonals from the hint: far off, repeats and occluders abound."""
    return 1 / (1 + 6 * leap * leap)


def by_shift(template: Detail, frame: Detail, hint: np.ndarray, *others: Detail) -> list[np.ndarray]:
    """The peaks of each band's correlation with the frame, turned as in `hint`.

    With `others` on the template's grid, it is the correlation with the best mix of them all.
    """
    return [
        pose
        for moving, *fixed in zip(*(each.bands for each in (frame, template, *others)), strict=True)
        for _, pose in _peaks(fixed, moving, hint, _MOST_PEAKS)
    ]


def by_turn(template: Detail, frame: Detail, hint: np.ndarray) -> list[np.ndarray]:
    """The best peaks of the frame turned: by any angle on the coarser band, a little on the finer."""
    found = _sweep(template.bands[-1], frame.bands[-1], hint, range(9, 360, 9))
    return found + _sweep(template.bands[0], frame.bands[0], hint, (-20, -15, -10, -5, 5, 10, 15, 20))


def by_features(template: Detail, frame: Detail, hint: np.ndarray) -> list[np.ndarray]:
    """The pose on which most SIFT features agree, for zooms that correlation cannot follow."""
    (points, descriptors), (other_points, other_descriptors) = template.features, frame.features
    if descriptors is None or other_descriptors is None or len(points) < 2:
        return []
    pairs = cv2.BFMatcher().knnMatch(other_descriptors, descriptors, 2)
    clear = [best for best, second in pairs if best.distance < 0.85 * second.distance]
    if len(clear) < 3:
        return []
    source, target = (
        points[[each.trainIdx for each in clear]],
        other_points[[each.queryIdx for each in clear]],
    )
    # OpenCV seeds RANSAC afresh on every call, so this repeats.
    matrix, agreed = cv2.estimateAffinePartial2D(source, target, ransacReprojThreshold=3.0 * frame.step)
    if matrix is None or agreed.sum() < 3 or not 1 / 9 < np.linalg.det(matrix[:, :2]) < 9:
        return []
    return [np.vstack([matrix, [0, 0, 1]])]


def _sweep(fixed: Band, moving: Band, hint: np.ndarray, degrees: Sequence[int]) -> list[np.ndarray]:
    middle = centre(moving.size).tolist()
    turns = (np.vstack([cv2.getRotationMatrix2D(middle, angle, 1), [0, 0, 1]]) for angle in degrees)
    peaks = [peak for turn in turns for peak in _peaks([fixed], moving, turn @ hint, 2)]
    return [pose for _, pose in sorted(peaks, key=lambda peak: -peak[0])[:6]]


def _peaks(
    bands: Sequence[Band], moving: Band, pose: np.ndarray, most: int
) -> list[tuple[float, np.ndarray]]:
    """The heights and poses of the best matches among those that differ from `pose` by a shift."""
    fixed = bands[0]
    shape, step = padded(fixed.image.shape, moving.image.shape), fixed.step
    if np.abs(pose[:, :2] - np.eye(3, 2)).max() < 0.005:
        expected, pose, other = -pose[:2, 2] / step, np.eye(3), moving.spectrum(shape)
    else:
        middle = project(np.linalg.inv(pose), centre(moving.size)[None])[0]
        expected = (middle - centre(moving.size)) / step
        pose = pose @ translation(*expected * step)
        other = spectrum(sample(moving.image, scaling(1 / step) @ pose @ scaling(step), moving.shape), shape)
    products = (cv2.mulSpectrums(each.spectrum(shape), other, 0, conjB=True) for each in bands)
    surface = np.abs(reduce(cv2.magnitude, (cv2.idft(each, flags=cv2.DFT_REAL_OUTPUT) for each in products)))
    surface *= _prior(shape, moving.shape, round(expected[0]), round(expected[1]))
    found, least = [], 0.0
    for _ in range(most):
        _, height, _, place = cv2.minMaxLoc(surface)
        if height <= least:
            break
        least = least or max(_RIVAL_PEAK * height, _CHANCE_PEAK * cv2.norm(surface) / np.sqrt(surface.size))
        rows, columns = ((at + np.arange(-2, 3)) % side for at, side in zip(place[::-1], shape, strict=True))
        lines = surface[place[1], columns[1:4]], surface[rows[1:4], place[0]]
        surface[rows[:, None], columns] = 0
        # The correlation wraps around, so a peak stands for each shift that leaves some overlap.
        choices = [
            [
                (shift + _vertex(*line.tolist()), (min(own, shift + side) - max(shift, 0)) / min(own, side))
                for shift in (at, at - whole)
            ]
            for at, line, whole, own, side in zip(
                place, lines, shape[::-1], fixed.shape, moving.shape, strict=True
            )
        ]
        for (x, across), (y, down) in itertools.product(*choices):
            if across > 0 and across * down >= _LEAST_OVERLAP:
                found.append((height, pose @ translation(-x * step, -y * step)))
    return found


@lru_cache(maxsize=8)
def _prior(shape: tuple[int, int], frame: Size, x: int, y: int) -> np.ndarray:
    """The plausibility of every shift on a surface that wraps around, if (x, y) is expected."""
    down, across = (
        (np.arange(side, dtype=np.float32) - at + side // 2) % side - side // 2
        for side, at in zip(shape, (y, x), strict=True)
    )
    return plausibility(np.hypot(down[:, None], across) / np.float32(np.hypot(*frame)))


def _vertex(before: float, peak: float, after: float) -> float:
    """Where the parabola through three heights has its top."""
    return (after - before) / (4 * peak - 2 * (before + after) + 1e-20)
