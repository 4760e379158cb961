"""Pixels that may be errors of the sensor: salt and pepper, hot pixels, and stray no-data values.

A warp smears such a pixel over its neighbours, so they are sought on the sensor's grid.
"""

from __future__ import annotations

from functools import reduce

import cv2
import numpy as np

from .geometry.warp import fill_holes, replaced
from .running import blocks
from .statistics import median, noise_level, some_rows, thinned

_DISTANCE = np.abs(np.mgrid[-2:3, -2:3]).max(axis=0).ravel()
_SIDES = np.abs(np.mgrid[-2:3, -2:3]).sum(axis=0).ravel() == 1
_SQUARE = [(1, 1), (0, 0), (0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1), (2, 2)]  # its centre first
_SAMPLE_SIDE = 64

_LEAST_RATE = 0.001  # rarer salt and pepper is found as spikes
_EXCESS = 3  # times what the noise's other tail holds
_CHANCE_SIGMAS = 5  # of the number of impulses that fall beside one by chance
_CLIPPED_SIGMAS = 2.5
_GAP = 3  # times the range of all other values: nothing that came through a lens stands so far apart
_RANGES = 2  # times the lower quartile of the range of eight neighbours, which is 2.3 σ
_TAILS = 4  # times the 99th percentile: an exponential tail gets there once in 10⁸ pixels
_SPREADS = 2.5  # times the range of the pixels around, less its ends, which is 2.6 σ
_SPILL = 0.1  # what came through a lens lifts its neighbours by more than this share of its height


def repaired(
    plane: np.ndarray, known: np.ndarray, values: tuple[float, ...], no_data: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A float32 plane with its impulses and unknown pixels filled in from around, and where impulses were.

    `values` are those of the salt and the pepper, if the frame has any. With `no_data`, `wild_pixels` count.
    """
    filled, sound = without_impulses(plane, known & ~wild_pixels(plane, known) if no_data else known, values)
    impulses = known & ~sound
    rows, columns, levels = spikes(filled)
    if levels.size:
        filled = filled.copy()
        filled[rows, columns], impulses[rows, columns] = levels, known[rows, columns]
    return filled, impulses


def wild_pixels(plane: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Where the plane holds one value far outside all its others, such as an untagged −9999."""
    wild, usual = np.zeros(plane.shape, bool), _sorted_sample(plane, known)
    if not usual.size:
        return wild
    for side, value in enumerate(cv2.minMaxLoc(plane, None if known.all() else known.view(np.uint8))[:2]):
        alike = np.count_nonzero(usual == value)  # they lie at one end
        others = usual[: usual.size - alike] if side else usual[alike:]
        ends = (float(others[0]), float(others[-1])) if others.size else (value, value)
        # Counts and masks have few values, and so a gap by nature.
        if abs(value - ends[side]) > _GAP * (ends[1] - ends[0]) > 0 and np.count_nonzero(np.diff(others)) > 8:
            hit = plane == value
            ends = cv2.minMaxLoc(plane, (known & ~hit).view(np.uint8))[:2]
            if abs(value - ends[side]) > _GAP * (ends[1] - ends[0]):
                wild |= hit
    return wild & known


def impulse_values(plane: np.ndarray, known: np.ndarray) -> tuple[float, ...]:
    """The extreme values that are salt or pepper.

    Noise also ends at an extreme value, as counts do at 0 and paper does at white. But noise has another
    tail, which reaches as far the other way about as often. And impulses fall alone, not in shapes.
    """
    if not known.any():
        return ()
    low, high = cv2.minMaxLoc(plane, None if known.all() else known.view(np.uint8))[:2]
    plane, known = some_rows(plane), some_rows(known)
    least = 4 + _LEAST_RATE * np.count_nonzero(known)
    extremes = [(value, (plane == value) & known) for value in (low, high)]
    frequent = [(value, hit) for value, hit in extremes if np.count_nonzero(hit) > least]
    ordinary = known & ~extremes[0][1] & ~extremes[1][1]
    if not frequent or not ordinary.any():
        return ()
    level, found = _level(plane).astype(np.float32), False
    ordered = _sorted_sample(plane, known)
    steps = np.diff(np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]).astype(float))
    quantum = steps.min(initial=high - low)
    for value, hit in frequent:
        apart = np.abs(level - np.float32(value))
        clear = (apart >= median(thinned(apart))) & (apart > max(0.02 * (high - low), 2 * quantum))
        mirrored = np.count_nonzero(ordinary & clear & (np.abs(plane - np.float32(value)) / 1.5 > apart))
        strays, places = hit & clear, int(np.count_nonzero(clear)) or 1
        count = np.count_nonzero(strays)
        if count > least / 2 + _EXCESS * mirrored:
            beside = cv2.mean(_count_around(hit, 3), strays.view(np.uint8))[0] - 1
            found |= bool(beside < 16 * count / places + 0.5)
    # On a dark ground little of the pepper stands out, but the salt gives both away.
    return tuple(value for value, _ in frequent) if found else ()


def salt_and_pepper(plane: np.ndarray, values: tuple[float, ...]) -> np.ndarray:
    """The pixels at one of `values`, unless more of that value lie around them than chance would put."""
    found, some = np.zeros(plane.shape, bool), some_rows(plane)
    level = _level(some)
    for value in values:
        rate = np.count_nonzero((some == value) & (level != value)) / (np.count_nonzero(level != value) or 1)
        most = 1 + 24 * rate + _CHANCE_SIGMAS * np.sqrt(24 * rate * (1 - rate))
        hit = plane == value
        found |= hit & (_count_around(hit, 5) <= min(most, 14))
    return found


def without_impulses(
    plane: np.ndarray, known: np.ndarray, values: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The plane with its salt, pepper and unknown pixels filled in, and which pixels are its own."""
    if not values:
        return fill_holes(plane, known), known
    sound = known & ~salt_and_pepper(plane, values)
    filled = fill_holes(plane, sound)
    # Near black and white, noise is clipped to the same values. Dropping those would grey both.
    sound |= known & (np.abs(plane - cv2.blur(filled, (3, 3))) < _CLIPPED_SIGMAS * noise_level(filled, sound))
    return replaced(filled, sound, plane), sound


def spikes(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Hot, dead and struck pixels: their rows and columns, and the level of their neighbours."""
    height, width = plane.shape
    if min(height, width) < 5:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0, np.float32)
    down, across = (max(side // _SAMPLE_SIDE, 1) for side in plane.shape)
    own, *ring = (plane[y : height - 2 + y : down, x : width - 2 + x : across].copy() for y, x in _SQUARE)
    highest, lowest = reduce(np.maximum, ring), reduce(np.minimum, ring)
    ranges, hot, cold = (np.sort(part, axis=None) for part in (highest - lowest, own - highest, lowest - own))
    # Single photons are spikes too, but they are many, and only bright.
    skew = max(hot[-1 - hot.size // 100] - max(cold[-1 - cold.size // 100], 0), 0)
    margin = _RANGES * ranges[ranges.size // 4]
    if margin + skew == 0:
        margin = np.float32(np.inf)  # on a flat ground, lone pixels are the picture
    rows, columns = lone_extremes(plane, margin + _TAILS * skew, margin or _TAILS * skew)
    if not rows.size:
        return rows, columns, np.zeros(0, plane.dtype)
    around = _surroundings(plane, rows, columns, 2)
    near, far = (np.sort(around[:, distance == _DISTANCE]) for distance in (1, 2))
    level, ground = near[:, 2:6].mean(axis=1), far[:, 7:9].mean(axis=1)
    rise, spread = plane[rows, columns] - ground, far[:, -2] - far[:, 1]
    lone = (np.abs(rise) > _SPREADS * spread) & ((level - ground) * np.sign(rise) < _SPILL * np.abs(rise))
    # A sharp lens spills only into the four sides. Their median is noisier, and gets some slack.
    sides = np.sort(around[:, _SIDES])[:, 1:3].mean(axis=1)
    lone &= (sides - ground) * np.sign(rise) < _SPILL * np.abs(rise) + spread / 2
    nearest = np.where(rise > 0, near[:, -1] - ground, ground - near[:, 0])
    lone &= nearest < 2 * _SPILL * np.abs(rise) + spread
    return rows[lone], columns[lone], level[lone]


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
    places = np.flatnonzero(turns)
    for step in (-width, width):
        beside = places + step
        beside[(beside < 0) | (beside >= flat.size)] -= 2 * step
        places = places[np.abs(flat[places] - flat[beside]) > margin]
    rows, columns = np.divmod(places, width)
    around, own = np.sort(_surroundings(plane, rows, columns, 1)), plane[rows, columns]
    lone = (own - around[:, 7] > above) | (around[:, 1] - own > below)
    return rows[lone], columns[lone]


def _sorted_sample(plane: np.ndarray, known: np.ndarray) -> np.ndarray:
    sample = thinned(plane) if known.all() else thinned(plane)[thinned(known)]
    return np.sort(sample.astype(np.float32))  # on most processors, narrow integers sort eight times slower


def _surroundings(plane: np.ndarray, rows: np.ndarray, columns: np.ndarray, reach: int) -> np.ndarray:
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


def _level(plane: np.ndarray) -> np.ndarray:
    return cv2.medianBlur(cv2.medianBlur(plane, 3), 3)
