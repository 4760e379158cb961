"""Bends: smooth displacements, as sums of cosines over a box, that act before a frame's matrix."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import cv2
import numpy as np

from ...bend import Bend
from .groups import Size
from .warp import Field

_STEEPEST = 0.8  # a bend folds where it squeezes by 1
_SAMPLES = 4  # to half a wave of the finest cosine, wherever a bend is taken on a lattice
_INVERSION_STEPS = 40  # enough for 0.8ⁿ of ten pixels to vanish
_INVERSION_PIXELS = 0.01


def cosines(places: np.ndarray, count: int) -> np.ndarray:
    """(places, count), each of unit mean square from 0 to 1, and level beyond."""
    waves = np.sqrt(2) * np.cos(np.pi * np.outer(np.clip(places, 0, 1), np.arange(count)))
    waves[:, 0] = 1
    return waves.astype(np.float32)


def cosine_slopes(places: np.ndarray, count: int, side: int) -> np.ndarray:
    """The derivatives of `cosines` that span a `side` of so many pixels."""
    orders = np.arange(count)
    slopes = -np.sqrt(2) * np.pi * orders / side * np.sin(np.pi * np.outer(np.clip(places, 0, 1), orders))
    return slopes.astype(np.float32)


def midpoints(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def pixel_grid(size: Size) -> np.ndarray:
    """(2, height, width): x and y."""
    return np.array(np.meshgrid(*(np.arange(side, dtype=np.float32) for side in size)))


def moved(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where a matrix sends (2, ...) points."""
    rows = (matrix / matrix[2, 2]).astype(np.float32)
    result = (rows[:2, :2] @ points.reshape(2, -1) + rows[:2, 2:]).reshape(points.shape)
    if rows[2, :2].any():
        result /= rows[2, 0] * points[0] + rows[2, 1] * points[1] + 1
    return result


def unfolded(coefficients: np.ndarray, box: Size) -> np.ndarray:
    """One frame's (2, down, across) coefficients, smoothed until the bend neither folds nor tears."""
    (rows, row_slopes), (columns, column_slopes) = map(_waves, coefficients.shape[1:], box[::-1])
    width = min(side / count for side, count in zip(box[::-1], coefficients.shape[1:], strict=True))
    while True:
        (xx, yx), (xy, yy) = rows @ coefficients @ column_slopes.T, row_slopes @ coefficients @ columns.T
        half_trace, determinant = np.abs(xx + yy) / 2, xx * yy - xy * yx
        # Jury's test that both eigenvalues of the gradient lie within the limit. A shear may be of any size.
        if not np.any(np.maximum(determinant, 2 * _STEEPEST * half_trace - determinant) >= _STEEPEST**2):
            return coefficients
        down, across = np.indices(coefficients.shape[1:], np.float32)
        coefficients = coefficients * np.exp(-(width**2) * ((down / box[1]) ** 2 + (across / box[0]) ** 2))
        width *= 1.3


@lru_cache(maxsize=8)
def _waves(count: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The cosines along a side, and their slopes."""
    return cosines(midpoints(3 * count), count), cosine_slopes(midpoints(3 * count), count, side)


def field_of(matrix: np.ndarray, bend: Bend | None, size: Size) -> Field:
    """Where each pixel of an output of `size` samples the input."""
    if bend is None:
        return Field(moved(np.linalg.inv(matrix), pixel_grid(size)))
    points = moved(bend.to_box, pixel_grid(size))
    if bend.to_box[[0, 1, 2, 2], [1, 0, 0, 1]].any():
        points += _at(_lattice(bend), bend.box, points)
    else:
        points += _on(bend, points[0, 0] / bend.box[0], points[1, :, 0] / bend.box[1])
    return Field(moved(np.linalg.solve(matrix, bend.from_box), points), bend.line_offset)


def inverse_field(matrix: np.ndarray, bend: Bend, size: Size) -> Field:
    """Where each pixel of an input of `size` samples the output."""
    points = pixel_grid(size)
    points[0, 1::2] -= bend.line_offset
    return Field(landings(matrix, bend, points))


def landings(matrix: np.ndarray, bend: Bend, points: np.ndarray) -> np.ndarray:
    """Where (2, rows, columns) float32 points of the input land in the output, line offset aside."""
    undone = _undone(bend, moved(np.linalg.solve(bend.from_box, matrix), points))
    return moved(np.linalg.inv(bend.to_box), undone)


def warp_of(matrix: np.ndarray, bend: Bend | None, size: Size) -> np.ndarray | Field:
    """What `resample` takes."""
    return matrix if bend is None else field_of(matrix, bend, size)


def unbent(bend: Bend | None, points: np.ndarray) -> np.ndarray:
    """Where the matrix alone would put what the output shows at a few (2, k) points."""
    if bend is None:
        return points
    inside = moved(bend.to_box, points)
    across, down = (
        cosines(*each) for each in zip(inside / np.c_[list(bend.box)], _counts(bend), strict=True)
    )
    return moved(bend.from_box, inside + ((down @ bend.coefficients) * across).sum(axis=2))


def spread_over(size: Size, count: int = 1024) -> np.ndarray:
    """(2, count) points that cover a frame evenly, no two of them in one row (a Fibonacci lattice)."""
    shares = np.array([np.arange(count) * (np.sqrt(5) - 1) / 2 % 1, midpoints(count)])
    return shares * (np.c_[list(size)] - 1)


def departures(matrix: np.ndarray, bend: Bend | None, points: np.ndarray) -> np.ndarray:
    """(2, k): how far the bend moves what the matrix takes from these points of the input."""
    landed = moved(matrix, points)
    return unbent(bend, landed) - landed


def bend_size(matrix: np.ndarray, bend: Bend | None, size: Size) -> float:
    """The RMS departure of a frame of `size` from its matrix."""
    return float(np.sqrt(2 * np.square(departures(matrix, bend, spread_over(size, 256))).mean()))


def placed(bend: Bend, anchor: np.ndarray) -> Bend:
    """The bend for an output whose pixels `anchor` has moved."""
    return replace(bend, to_box=bend.to_box @ np.linalg.inv(anchor), from_box=anchor @ bend.from_box)


def relative(bend: Bend, reference: Bend) -> Bend:
    """The same motion, seen on the grid on which `reference` is no bend at all."""
    # Composing two bends brings finer waves than either has.
    counts = [2 * count - 1 for count in _counts(bend)]
    across, down = (midpoints(2 * count) for count in counts)
    points = np.array(np.meshgrid(across * bend.box[0], down * bend.box[1]), np.float32)
    difference = replace(bend, coefficients=bend.coefficients - reference.coefficients)
    values = _at(_lattice(difference), bend.box, _undone(reference, points))
    coefficients = cosines(down, counts[1]).T @ values @ cosines(across, counts[0]) / values[0].size
    to_box = np.linalg.inv(reference.from_box)
    return replace(bend, coefficients=unfolded(coefficients, bend.box), to_box=to_box)


def _counts(bend: Bend) -> tuple[int, int]:
    return bend.coefficients.shape[2], bend.coefficients.shape[1]


def _on(bend: Bend, across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """(2, down, across): b at these shares of the box's sides."""
    return cosines(down, _counts(bend)[1]) @ bend.coefficients @ cosines(across, _counts(bend)[0]).T


def _lattice(bend: Bend) -> np.ndarray:
    # OpenCV 4 places a sample only to 1/32 of the spacing, so even a coarse bend needs a close lattice.
    sides = zip(_counts(bend), bend.box, strict=True)
    return _on(bend, *(midpoints(max(_SAMPLES * count, min(side, 1024))) for count, side in sides))


def _at(lattice: np.ndarray, box: Size, points: np.ndarray) -> np.ndarray:
    x, y = (
        each * np.float32(count / side) - np.float32(0.5)
        for each, count, side in zip(points, lattice.shape[:0:-1], box, strict=True)
    )
    return np.array([cv2.remap(part, x, y, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE) for part in lattice])


def _undone(bend: Bend, targets: np.ndarray) -> np.ndarray:
    """The p for which p + b(p) is each target. The iteration contracts, because bends are `unfolded`."""
    lattice, points = _lattice(bend), targets
    for _ in range(_INVERSION_STEPS):
        points, before = targets - _at(lattice, bend.box, points), points
        if np.abs(points - before).max() < _INVERSION_PIXELS:
            break
    return points
