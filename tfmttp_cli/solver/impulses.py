"""Noise on the sensor's grid. A warp smears an impulse over its neighbours, so they are found first."""

from __future__ import annotations

import cv2
import numpy as np

from .geometry.warp import fill_holes, replaced
from .running import blocks

_SAMPLES = 20_000
_BAND, _BAND_PIXELS = 32, 30_000
_SECOND_DIFFERENCE = np.array([1, -2, 1], np.float32) / np.float32(np.sqrt(6))


def thinned(values: np.ndarray) -> np.ndarray:
    """Evenly spread entries, enough for a median."""
    return values.ravel()[:: (values.size // _SAMPLES) | 1]


def median(values: np.ndarray) -> float:
    """The upper median, or 0 of nothing. NumPy's own costs a slow import on its first call."""
    flat = values.ravel()
    return float(np.partition(flat, flat.size // 2)[flat.size // 2]) if flat.size else 0.0


def some_rows(plane: np.ndarray) -> np.ndarray:
    """Evenly spread bands of rows, as one image: enough for a statistic of neighbouring pixels."""
    count = max(_BAND_PIXELS // (_BAND * plane.shape[1]), 3)
    if 2 * count * _BAND > len(plane):
        return plane
    tops = ((2 * at + 1) * len(plane) // (2 * count) - _BAND // 2 for at in range(count))
    return np.concatenate([plane[top : top + _BAND] for top in tops])


def second_differences(plane: np.ndarray) -> np.ndarray:
    """Scaled so that white noise keeps its deviation."""
    return cv2.sepFilter2D(plane, -1, _SECOND_DIFFERENCE, _SECOND_DIFFERENCE)


def noise_level(plane: np.ndarray, known: np.ndarray) -> float:
    """The deviation of white noise, from second differences, which smooth content does not reach."""
    if (some := some_rows(known)).any():
        plane, known = fill_holes(some_rows(plane), some) if some is not known else plane, some
    sizes = np.abs(thinned(second_differences(plane)))
    return median(sizes[thinned(known)]) / 0.6745


def impulse_values(plane: np.ndarray, known: np.ndarray) -> tuple[float, ...]:
    """The extreme values that are salt or pepper: frequent, and unlike their surroundings."""
    values = plane if known.all() else plane[known]
    if not values.size:
        return ()
    low, high = float(values.min()), float(values.max())
    plane, known = some_rows(plane), some_rows(known)
    least = 4 + 0.001 * np.count_nonzero(known)
    extremes = [(value, (plane == value) & known) for value in (low, high)]
    frequent = [(value, hit) for value, hit in extremes if np.count_nonzero(hit) > least]
    ordinary = known & ~extremes[0][1] & ~extremes[1][1]
    if not frequent or not ordinary.any():
        return ()
    deviation = cv2.absdiff(plane, cv2.medianBlur(cv2.medianBlur(plane, 3), 3))
    usual = median(thinned(deviation)[thinned(ordinary)])
    standing_out = deviation > max(3 * usual, 0.02 * (high - low))
    straying, mostly = [], False
    for value, hit in frequent:
        lone = hit & (_count_around(hit, 3) <= 2)
        if (stray := np.count_nonzero(lone & standing_out)) > least:
            straying.append(value)
            mostly |= bool(stray > 0.5 * np.count_nonzero(lone))
    # On a dark ground little of the pepper stands out, but the salt gives both away.
    return tuple(straying) if mostly else ()


def salt_and_pepper(plane: np.ndarray, values: tuple[float, ...]) -> np.ndarray:
    """The pixels at one of `values`, unless they lie in a region that really has that value."""
    found = np.zeros(plane.shape, bool)
    for value in values:
        hit = plane == value
        found |= hit & (_count_around(hit, 5) < 15)
    return found


def without_impulses(
    plane: np.ndarray, known: np.ndarray, values: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The plane with its impulses and unknown pixels filled in, and which pixels are its own."""
    if not values:
        return fill_holes(plane, known), known
    sound = known & ~salt_and_pepper(plane, values)
    filled = fill_holes(plane, sound)
    # Near black and white, noise is clipped to the same values. Dropping those would grey both.
    sound |= known & (np.abs(plane - cv2.blur(filled, (3, 3))) < 2.5 * noise_level(filled, sound))
    return replaced(filled, sound, plane), sound


def lone_extremes(plane: np.ndarray, above: float, below: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the pixels that are this far above, or below, all eight neighbours."""
    (height, width), flat, margin = plane.shape, plane.ravel(), np.float32(min(above, below))
    if min(height, width) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    # Few pixels stand out from both sides, so the other neighbours are looked up for those alone.
    turns = np.empty(plane.shape, bool)
    for part in blocks(flat.size - 2, 1):
        rises = np.diff(flat[part.start : part.stop + 2])
        up, down = rises > margin, rises < -margin
        turns.ravel()[1:][part] = (up[:-1] & down[1:]) | (down[:-1] & up[1:])
    turns[:, 0] = turns[:, -1] = True
    rows, columns = np.divmod(np.flatnonzero(turns), width)
    for step in (-1, 1):
        apart = np.abs(plane[rows, columns] - plane[_mirrored(rows + step, height), columns]) > margin
        rows, columns = rows[apart], columns[apart]
    around, own = np.sort(surroundings(plane, rows, columns, 1)), plane[rows, columns]
    lone = (own - around[:, 7] > above) | (around[:, 1] - own > below)
    return rows[lone], columns[lone]


def spikes(plane: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Hot, dead and struck pixels: their rows and columns, and the median around each.

    Whatever came through a lens also lifts the pixels beside it.
    """
    margin = 4 * noise
    rows, columns = lone_extremes(plane, margin, margin)
    around = np.sort(surroundings(plane, rows, columns, 1))
    height, dip = around[:, 8] - around[:, 7], around[:, 1] - around[:, 0]
    hot = plane[rows, columns] > (middle := around[:, 4])
    struck = np.where(hot, height - 4 * (around[:, 7] - middle), dip - 4 * (middle - around[:, 1])) > margin
    return rows[struck], columns[struck], middle[struck]


def surroundings(plane: np.ndarray, rows: np.ndarray, columns: np.ndarray, reach: int) -> np.ndarray:
    """The square around each of these pixels, as a row. The plane is mirrored at its edges."""
    down, across = (
        _mirrored(places[:, None] + np.arange(-reach, reach + 1), side)
        for places, side in zip((rows, columns), plane.shape, strict=True)
    )
    return plane[down[:, :, None], across[:, None]].reshape(len(rows), (2 * reach + 1) ** 2)


def _mirrored(indices: np.ndarray, length: int) -> np.ndarray:
    return length - 1 - np.abs(length - 1 - np.abs(indices))


def _count_around(hit: np.ndarray, side: int) -> np.ndarray:
    return cv2.boxFilter(hit.view(np.uint8), -1, (side, side), normalize=False)
