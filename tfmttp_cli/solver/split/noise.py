"""The noise of a batch, measured on its aligned frames: how it grows with brightness, and its grain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..impulses import median
from ..running import evenly
from .cosines import BAND_MEANS, BAND_SIZES, BANDS, FREQUENCY, SIDE, cosines_of, pixels_of

_MOST_FRAMES = 32
_SEEN = 0.8  # a place measures the noise of a frame that saw this much of it
_MOST_PLACES = 64
_MEDIAN_SQUARE = 0.455  # of Gaussian noise, over its variance
_WHITE_RISE = 2.5  # noise that is blurred over a pixel or so rises this much, and a picture by about 6
_PHOTON_GROWTH = 0.25  # from the darkest places to the brightest; even noise stays below half of this
_MOST_PHOTONS = 200  # a pixel, between the two; a photograph has thousands
_QUIETEST, _SLACK = 0.1, 1.5  # this share of the frames measure this many times too low, or more, by chance
_EVEN = 0.25  # of a square's pixels: noise of half a grey level leaves a fifth of them even
_RESAMPLED = 6  # the coarsest cosine over the finest: cubic resampling takes white noise to about 4
_MOST_LEVELS = 8
_TILES_A_LEVEL = 8
_FINE = FREQUENCY >= SIDE / 4
"""The cosines that measure a tile's noise. Real change gathers in the coarser ones."""
ROUNDING = 1e-6
"""Of the picture's values. Below it, float32 rounding would pass for signal."""
_HALVES = [np.flatnonzero(np.indices((SIDE, SIDE)).sum(axis=0).ravel() % 2 == parity) for parity in (0, 1)]


@dataclass(frozen=True)
class Noise:
    """One channel's."""

    levels: np.ndarray
    variances: np.ndarray
    """A pixel's, at each of the rising `levels` of brightness."""
    spectrum: np.ndarray
    """(SIDE²,): each cosine's variance over a pixel's. It is 1 throughout if the noise is white."""

    def variance(self, level: np.ndarray) -> np.ndarray:
        """Above the brightest level that was measured it goes on rising, as photon noise does."""
        apart = self.levels - self.levels.mean()
        slope = max(apart @ self.variances, 0) / (apart @ apart or 1)
        return np.interp(level, self.levels, self.variances) + slope * np.maximum(level - self.levels[-1], 0)

    def variance_of_mean(self, level: np.ndarray, side: int) -> np.ndarray:
        """That of the mean of a square of pixels."""
        return self.variance(level) * min(float(self.spectrum[0]) / side**2, 1)

    @property
    def counts_photons(self) -> bool:
        """Whether it grows with brightness as a dim recording's does, before any tone curve."""
        levels, variances = self.levels[-1] - self.levels[0], self.variances[-1] - self.variances[0]
        grows = variances > _PHOTON_GROWTH * self.variances[0]
        return bool(grows and levels**2 < _MOST_PHOTONS * variances)

    @classmethod
    def white(cls, variance: float) -> Noise:
        return cls(np.zeros(1), np.full(1, variance), np.ones(SIDE**2, np.float32))


def noise_places(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """An index that takes (places, SIDE, SIDE) squares, spread evenly, out of a frame."""
    across = round(np.clip(np.sqrt(_MOST_PLACES * width / height), 1, _MOST_PLACES))

    def along(length: int, most: int) -> np.ndarray:
        room = max(length - SIDE, 0)
        starts = np.linspace(0, room, min(most, room // (SIDE // 2) + 1)).astype(int)
        return np.pad(np.arange(length), (0, SIDE), "symmetric")[starts[:, None] + np.arange(SIDE)]

    rows, columns = along(height, _MOST_PLACES // across), along(width, across)
    return np.repeat(rows, len(columns), axis=0)[:, :, None], np.tile(columns, (len(rows), 1))[:, None]


def measure_noise(frames: np.ndarray, trust: np.ndarray) -> Noise:
    """From the (n, places, SIDE, SIDE) squares of some frames, and the share of each pixel that was seen."""
    chosen = evenly(range(len(frames)), _MOST_FRAMES)
    frames, seen = frames[chosen], trust[chosen].mean(axis=(2, 3)) > _SEEN
    floor = (ROUNDING * max(float(frames.max()), -float(frames.min()))) ** 2
    levels, rests, quietest = [], [], []
    for count in np.unique(counts := seen.sum(axis=0)):
        if count > 1:  # places that equally many frames see are measured at once
            squares = frames.swapaxes(0, 1)[(seen & (counts == count)).T].reshape(-1, count, SIDE, SIDE)
            means = squares.mean(axis=(1, 2, 3), dtype=float)
            levels += means.tolist()
            cosines = cosines_of(squares - means[:, None, None, None])
            rests += list(_unexplained(cosines))
            quietest += np.sort(np.square(cosines) @ (_FINE / _FINE.sum()))[
                :, int(_QUIETEST * count)
            ].tolist()
    unexplained = np.array([median(_fine_variance(rest)) for rest in rests])
    # If the frames have little in common, their textures pass for noise. The barest frames set a limit.
    variances = np.minimum(unexplained, _SLACK * np.array(quietest))
    noisy = np.flatnonzero(variances > floor)  # a clipped or padded place says nothing of the others
    if not noisy.size:
        return Noise.white(0)
    spectrum = _spectrum(np.vstack([np.square(rests[place]) / unexplained[place] for place in noisy]))
    if _is_drawn(frames[seen], spectrum):
        return Noise.white(0)
    curve = _curve(np.array(levels)[noisy], variances[noisy] * spectrum.mean())
    return Noise(*curve, (spectrum / spectrum.mean()).astype(np.float32))


def _is_drawn(squares: np.ndarray, spectrum: np.ndarray) -> bool:
    """Whether what varies is strokes on an exactly even ground. Scarce photons differ: they are white."""
    inner = squares[:, 1:, 1:]
    even = (inner == squares[:, :-1, 1:]) & (inner == squares[:, 1:, :-1]) & (inner == squares[:, :-1, :-1])
    return bool(np.median(even.mean(axis=(1, 2))) > _EVEN and spectrum[0] > _RESAMPLED * spectrum[-1])


def _fine_variance(cosines: np.ndarray) -> np.ndarray:
    """Of each square. Real change lies along edges, so a median over the pixels passes it by."""
    squares = np.sort(np.square(pixels_of(cosines * _FINE)))
    return squares[..., SIDE**2 // 2] / (_MEDIAN_SQUARE * _FINE.mean())


def _unexplained(places: np.ndarray) -> np.ndarray:
    """The cosines of each place, along the weaker half of its patterns across frames.

    The patterns are chosen on the other half of the cosines, so that the choice does not favour low noise.
    """
    rests = np.empty((len(places), places.shape[1] // 2, SIDE**2))
    halves = [places.take(half, axis=2) for half in _HALVES]
    for chosen_on, measured in ((0, 1), (1, 0)):
        patterns = np.linalg.eigh(halves[chosen_on] @ halves[chosen_on].swapaxes(1, 2))[1][
            ..., : rests.shape[1]
        ]
        rests[..., _HALVES[measured]] = patterns.swapaxes(1, 2) @ halves[measured]
    return rests


def _spectrum(energies: np.ndarray) -> np.ndarray:
    """Resampling, demosaicing and compression weaken the finest noise, but leave the coarse noise white.

    So what rises further towards the coarsest cosines is real change, and is cut off. The steeper that rise,
    the more of the finer cosines is change too, until only the very finest are believed.
    """
    bands = np.median(energies @ BAND_MEANS, axis=0) / (1 - 2 / (9 * BAND_SIZES)) ** 3  # the median of χ²
    spectrum = bands @ BANDS
    plateau = spectrum[(FREQUENCY >= 4) & (FREQUENCY < 7)].mean()
    rise = np.median(spectrum[FREQUENCY < 4]) / plateau
    most = max(plateau / max(rise / _WHITE_RISE, 1) ** 2, min(spectrum[-1], plateau))
    return np.clip(np.where(FREQUENCY >= 4, spectrum, most), 1e-2 * most, most)


def _curve(levels: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower quartile of the variance among places of like brightness: real change only adds to it."""
    groups = np.array_split(np.argsort(levels), np.clip(len(levels) // _TILES_A_LEVEL, 1, _MOST_LEVELS))
    knots = np.array([[np.median(levels[group]), np.quantile(variances[group], 0.25)] for group in groups])
    knots = knots[np.unique(knots[:, 0], return_index=True)[1]]
    levels, variances = knots.T
    if len(knots) > 2:  # noise grows along a line, and so what rises above Theil and Sen's is change
        first, second = np.triu_indices(len(knots), 1)
        slope = np.median((variances[second] - variances[first]) / (levels[second] - levels[first]))
        line = slope * levels + np.median(variances - slope * levels)
        variances = np.clip(line, variances.min(), variances)
    return levels, variances
