"""Errors of single pixels. Resampling would smear them, so they are found on the sensor's grid."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..geometry.warp import fill_holes
from ..impulses import lone_extremes, surroundings, without_impulses

_DISTANCE = np.abs(np.mgrid[-2:3, -2:3]).max(axis=0).ravel()
_RING = np.arange(9).reshape(3, 3) != 4
_SAMPLE_SIDE = 64

_RANGES = 2  # times the lower quartile of the range of eight neighbours, which is 2.3 σ
_TAILS = 4  # times the 99th percentile: an exponential tail gets there once in 10⁸ pixels
_SPREADS = 6  # times the median deviation of the pixels around, which is 0.67 σ
_SPILL = 0.1  # what came through a lens lifts its neighbours by more than this share of its height


def repaired(
    plane: np.ndarray, known: np.ndarray, values: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """A float32 plane with its salt, pepper and spikes filled in, and where they were.

    `values` are those of the salt and the pepper, if the frame has any.
    """
    if values:
        filled, sound = without_impulses(plane, known, values)
        impulses = known & ~sound
    else:
        filled, impulses = fill_holes(plane, known), np.zeros(plane.shape, bool)
    rows, columns, levels = _spikes(filled)
    if levels.size:
        filled = filled.copy()
        filled[rows, columns], impulses[rows, columns] = levels, True
    return filled, impulses


def _spikes(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Hot, dead and struck pixels: their rows and columns, and the level of their neighbours."""
    height, width = plane.shape
    if min(height, width) < 5:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, np.float32)
    inner = np.s_[1 : -1 : max(height // _SAMPLE_SIDE, 1), 1 : -1 : max(width // _SAMPLE_SIDE, 1)]
    ring = sliding_window_view(plane, (3, 3))[:: inner[0].step, :: inner[1].step].transpose(2, 3, 0, 1)[_RING]
    highest, lowest = ring.max(axis=0), ring.min(axis=0)
    ranges, hot, cold = (
        np.sort(part, axis=None) for part in (highest - lowest, plane[inner] - highest, lowest - plane[inner])
    )
    # Single photons are spikes too, but they are many, and only bright.
    skew = max(hot[-1 - hot.size // 100] - max(cold[-1 - cold.size // 100], 0), 0)
    margin = _RANGES * ranges[ranges.size // 4]
    if margin + skew == 0:
        margin = np.float32(np.inf)  # on a flat ground, lone pixels are the picture
    rows, columns = lone_extremes(plane, margin + _TAILS * skew, margin)
    around = surroundings(plane, rows, columns, 2)
    near, far = (np.sort(around[:, distance == _DISTANCE]) for distance in (1, 2))
    level, ground = near[:, 2:6].mean(axis=1), far[:, 7:9].mean(axis=1)
    spread = np.sort(np.abs(far - ground[:, None]))[:, 8]
    rise = plane[rows, columns] - ground
    lone = (np.abs(rise) > _SPREADS * spread) & ((level - ground) * np.sign(rise) < _SPILL * np.abs(rise))
    nearest = np.where(rise > 0, near[:, -1] - ground, ground - near[:, 0])
    lone &= nearest < 2 * _SPILL * np.abs(rise) + _SPREADS * spread / 2
    return rows[lone], columns[lone], level[lone]
