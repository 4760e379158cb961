"""Noise on the sensor's grid. A warp smears an impulse over its neighbours, so they are found first."""

from __future__ import annotations

import cv2
import numpy as np

from .geometry.warp import fill_holes, replaced

_SAMPLES = 20_000
_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8)
_SECOND_DIFFERENCE = np.array([1, -2, 1], np.float32) / np.float32(np.sqrt(6))


def thinned(values: np.ndarray) -> np.ndarray:
    """Evenly spread entries, enough for a median."""
    return values.ravel()[:: (values.size // _SAMPLES) | 1]


def median(values: np.ndarray) -> float:
    """The upper median, or 0 of nothing. NumPy's own costs a slow import on its first call."""
    flat = values.ravel()
    return float(np.partition(flat, flat.size // 2)[flat.size // 2]) if flat.size else 0.0


def noise_level(plane: np.ndarray, known: np.ndarray) -> float:
    """The deviation of white noise, from second differences, which smooth content does not reach."""
    sizes = thinned(np.abs(cv2.sepFilter2D(plane, -1, _SECOND_DIFFERENCE, _SECOND_DIFFERENCE)))
    return median(sizes[thinned(known)]) / 0.6745


def impulse_values(plane: np.ndarray, known: np.ndarray) -> tuple[float, ...]:
    """The extreme values that are salt or pepper: frequent, and unlike their surroundings."""
    values = plane if known.all() else plane[known]
    if not values.size:
        return ()
    low, high = float(values.min()), float(values.max())
    extremes = [(value, (plane == value) & known) for value in (low, high)]
    frequent = [(value, hit) for value, hit in extremes if np.count_nonzero(hit) > 4 + 0.001 * values.size]
    ordinary = known & ~extremes[0][1] & ~extremes[1][1]
    if not frequent or not ordinary.any():
        return ()
    deviation = np.abs(plane - cv2.medianBlur(cv2.medianBlur(plane, 3), 3))
    usual = median(thinned(deviation)[thinned(ordinary)])
    straying, mostly = [], False
    for value, hit in frequent:
        lone = hit & (_count_around(hit, 3) <= 2)
        stray = np.count_nonzero(deviation[lone] > max(3 * usual, 0.02 * (high - low)))
        if stray > 4 + 0.001 * values.size:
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


def spikes(plane: np.ndarray, noise: float) -> np.ndarray:
    """Hot, dead and struck pixels. Whatever came through a lens also lifts the pixels beside it."""
    if plane.size == 1:
        return np.zeros(plane.shape, bool)  # it has no neighbours
    middle = cv2.medianBlur(plane, 3)
    highest, lowest = cv2.dilate(plane, _RING), cv2.erode(plane, _RING)
    margin = np.float32(4 * noise)
    hot = plane - highest > margin + 4 * (highest - middle)
    return hot | (lowest - plane > margin + 4 * (middle - lowest))


def _count_around(hit: np.ndarray, side: int) -> np.ndarray:
    return cv2.boxFilter(hit.view(np.uint8), -1, (side, side), normalize=False)
