"""The noise of a batch, measured on its aligned frames: its growth with brightness, its grain and tails."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..running import evenly
from ..statistics import median
from .cosines import BAND_GRID, BAND_MEANS, BAND_SIZES, BANDS, FREQUENCY, MIDDLE, SIDE, cosines_of, pixels_of
from .stacks import masked_quantile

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
_DIM = 0.5  # of the contrast of the best frames
_FLAT_RISE = (
    1.5,
    2.2,
)  # of the spectrum along its flatter axis: tails are believed up to one, not from the other
_CHANCE = 1.5  # times the spread of white noise, which resampling raises
_BURST_SIGMAS, _BURSTS = 5, 10  # a gamma distribution's quantile, for one tile in a million
_SAME_NOISE = 1.25  # times the lower quartile: about as far as chance takes the measure of one place
_UNEVEN = 1.28  # the noise of real cameras and scanners reaches 1.16, and tissue or speckle 1.33 and more
_KNOT_ERROR = 0.05  # of the variance at one level. On an even scene, that alone would make a steep slope.
_MOTTLE_FRAMES, _FAINT = 4, 0.15  # fewer cannot show that it is new in each; of the contrast
_MOTTLE_RISE = 1.3, 1.7  # photo bursts have 1.05 to 1.4, and tissue that beats or glows 1.9 and more
_MOTTLE_BANDS = np.indices(BAND_GRID).max(axis=0).ravel() == 1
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
    burst: float = 0.0
    """The energy that one photon adds to each pixel of a tile, if the noise comes as single photons do.

    Where its variance is v, the energy of a tile strays by √(v · `burst`) more than a Gaussian's would.
    """
    is_even: bool = True
    """Places of like brightness have like noise. If not, part of it may be texture that changes."""

    def variance(self, level: np.ndarray) -> np.ndarray:
        """Above the brightest level that was measured it goes on rising, as photon noise does."""
        apart = self.levels - self.levels.mean()
        chance = _KNOT_ERROR * self.variances.mean() * np.linalg.norm(apart)
        slope = max(apart @ self.variances - chance, 0) / (apart @ apart or 1)
        return np.interp(level, self.levels, self.variances) + slope * np.maximum(level - self.levels[-1], 0)

    def lone_variance(self, level: np.ndarray) -> np.ndarray:
        """That of a Gaussian whose tails cover the noise's."""
        return self.variance(level) + SIDE**2 * self.burst

    def most_energy(self, variance: np.ndarray) -> np.ndarray:
        """The mean square that noise of this `variance` can reach in one tile of one frame."""
        return variance + _BURST_SIGMAS * np.sqrt(variance * self.burst) + _BURSTS * self.burst

    @property
    def typical(self) -> float:
        """The variance at a middle brightness."""
        return float(np.median(self.variances))

    def scaled(self, factor: float, floor: float) -> Noise:
        """With at least the variance `floor`, and then `factor` times as much."""
        return replace(self, variances=factor * np.maximum(self.variances, floor), burst=factor * self.burst)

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


def measure_noise(frames: np.ndarray, trust: np.ndarray, contrast: float = 0.0) -> Noise:
    """From the (n, places, SIDE, SIDE) squares of some frames, and the share of each pixel that was seen.

    `contrast` is the deviation of the frames' boldest channel. Without it, no mottle counts as noise.
    """
    chosen = evenly(_lit(frames, trust), _MOST_FRAMES)
    frames, seen = frames[chosen], trust[chosen].mean(axis=(2, 3)) > _SEEN
    floor = (ROUNDING * max(float(frames.max()), -float(frames.min()))) ** 2
    places = [place for place in _places(frames, seen) if place.variance > floor]  # not clipped, nor padded
    if not places:
        return Noise.white(0)
    energies = np.vstack([np.square(place.rest) @ BAND_MEANS / place.unexplained for place in places])
    bands = (np.median(energies, axis=0) / (1 - 2 / (9 * BAND_SIZES)) ** 3).reshape(
        BAND_GRID
    )  # the median of χ²
    if _is_drawn(frames[seen], bands):
        return Noise.white(0)
    spectrum = _spectrum(bands + 1e-12)
    levels, variances = np.array([(place.level, place.variance * spectrum.mean()) for place in places]).T
    noise = Noise(*_curve(levels, variances), (spectrum / spectrum.mean()).astype(np.float32))
    low, middle = np.quantile(variances / noise.variance(levels), [0.16, 0.5])  # real change lies above these
    noise = replace(noise, burst=_excess_spread(places) ** 2 * noise.typical, is_even=middle < _UNEVEN * low)
    return _with_mottle(noise, places, contrast)


def _with_mottle(noise: Noise, places: Sequence[_Place], contrast: float) -> Noise:
    """A camera smooths its noise into a mottle, whose spectrum is that of a picture.

    But it is faint beside the frames' `contrast`. And in the quiet places it is new in every
    frame: their strongest patterns across frames hold no more of it than the weakest.
    """
    if median(counts := np.array([len(place.frames) for place in places])) < _MOTTLE_FRAMES:
        return noise
    variances = noise.variance(np.array([[place.level] for place in places]))
    weakest = np.array([np.square(place.rest).mean(axis=0) @ BAND_MEANS for place in places]) / variances
    every = np.array([place.changes.mean(axis=0) for place in places]) / (
        variances * (1 - 1 / counts[:, None])
    )
    rise = np.quantile(every @ _MOTTLE_BANDS, 0.25) / np.quantile(weakest @ _MOTTLE_BANDS, 0.25)
    bands = np.quantile(weakest, 0.25, axis=0)
    bands[0] = bands[_MOTTLE_BANDS].mean()  # the coarsest holds the light too
    added = np.maximum(bands @ BANDS - noise.spectrum, 0) * np.interp(rise, _MOTTLE_RISE, (1, 0))
    added *= np.clip(((_FAINT * contrast) ** 2 / noise.typical - 1) / (added.mean() + 1e-12), 0, 1)
    gain, spectrum = 1 + float(added.mean()), noise.spectrum + added
    return replace(noise, variances=gain * noise.variances, spectrum=(spectrum / gain).astype(np.float32))


def _lit(frames: np.ndarray, trust: np.ndarray) -> list[int]:
    """The frames that show most. One that was taken with the shutter closed has none of the light's noise."""
    values, weights = frames.reshape(len(frames), -1)[:, ::5], trust.reshape(len(frames), -1)[:, ::5] + 1e-9
    means = np.average(values, 1, weights, keepdims=True)
    contrasts = np.average(np.abs(values - means), 1, weights)
    best = np.sort(contrasts)[::-1][min(max(len(frames) // 10, 3), len(frames) - 1)]
    return np.flatnonzero(contrasts >= _DIM * best).tolist()


@dataclass(frozen=True)
class _Place:
    """One square, through the frames that see it."""

    level: float
    rest: np.ndarray
    """(patterns, SIDE²): the cosines of what the frames do not have in common."""
    unexplained: float
    """The variance of that."""
    variance: float
    changes: np.ndarray
    """(frames, bands): the energy by which each frame differs from the mean."""
    frames: np.ndarray


def _places(frames: np.ndarray, seen: np.ndarray) -> Iterator[_Place]:
    counts = seen.sum(axis=0)
    for count in np.unique(counts[counts > 1]):  # places that equally many frames see are measured at once
        which = (seen & (counts == count)).T
        squares = frames.swapaxes(0, 1)[which].reshape(-1, count, SIDE, SIDE)
        means = squares.mean(axis=(1, 2, 3), dtype=float)
        cosines = cosines_of(squares - means[:, None, None, None])
        rests = _unexplained(cosines)
        # If the frames have little in common, their textures pass for noise. The barest frames set a limit.
        quietest = np.sort(np.square(cosines) @ (_FINE / _FINE.sum()))[:, int(_QUIETEST * count)]
        changes = np.square(cosines - cosines.mean(axis=1, keepdims=True)) @ BAND_MEANS
        for at, indices in enumerate(np.nonzero(which)[1].reshape(-1, count)):
            unexplained = median(_fine_variance(rests[at]))
            variance = min(unexplained, _SLACK * quietest[at])
            yield _Place(means[at], rests[at], unexplained, variance, changes[at], indices)


def _excess_spread(places: Sequence[_Place]) -> float:
    """How much more than a Gaussian's the energy of a square varies from frame to frame, as a share.

    Real change varies too, but it is blurred both ways. Photons are blurred along a scan line at most.
    """
    bands = np.median([place.changes.mean(axis=0) / place.unexplained for place in places], axis=0)
    grid = bands.reshape(BAND_GRID) + 1e-12
    rise = min(grid[1, :2].sum() / grid[3, :2].sum(), grid[:2, 1].sum() / grid[:2, 3].sum())
    weights = BAND_SIZES * (BAND_MEANS.T @ MIDDLE > 0.5)
    weights = weights / (bands + 1e-12) / weights.sum()
    # Resampling leaves each frame its own share of the noise.
    energies = np.full((len(places), max(place.frames[-1] for place in places) + 1), np.nan)
    for row, place in zip(energies, places, strict=True):
        own = place.changes @ weights
        row[place.frames] = own / (own.mean() or 1)
    known = np.isfinite(energies)
    energies /= masked_quantile(energies, known, 0) + 1e-12
    low, middle, high = np.quantile(energies[known], [0.16, 0.5, 0.84])
    gaussian = 2 / BAND_SIZES[weights > 0].sum()
    excess = np.sqrt(max(((high - low) / (2 * middle + 1e-12)) ** 2 - _CHANCE * gaussian, 0))
    return float(min(excess, 1) * np.interp(rise, _FLAT_RISE, (1, 0)))


def _is_drawn(squares: np.ndarray, bands: np.ndarray) -> bool:
    """Whether what varies is strokes on an exactly even ground. Scarce photons differ: they are white."""
    inner = squares[:, 1:, 1:]
    even = (inner == squares[:, :-1, 1:]) & (inner == squares[:, 1:, :-1]) & (inner == squares[:, :-1, :-1])
    return bool(
        np.median(even.mean(axis=(1, 2))) > _EVEN and bands[2, :2].mean() > _RESAMPLED * bands[-1, -1]
    )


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


def _spectrum(grid: np.ndarray) -> np.ndarray:
    """A scanner, resampling or compression blurs noise along each axis, which leaves a separable spectrum.

    So the cosines that are fine one way tell how much noise the coarse ones hold, and what rises above that
    is real change. The steeper that rise, the more of the finer cosines is change too, until only the very
    finest are believed.
    """
    down, across, fine = grid[:, 3:].mean(axis=1), grid[3:].mean(axis=0), grid[3:, 3:].mean()
    for axis in (down, across):
        axis[:2] = axis[:3].mean() if axis[:2].mean() < axis[2] else axis[:2].mean()
    noise = np.minimum(np.outer(down, across) / fine, grid)
    plateau = max(noise[2, :2].mean(), noise[:2, 2].mean())
    rise = grid[1, 1] / plateau
    most = max(plateau / max(rise / _WHITE_RISE, 1) ** 2, min(grid[-1, -1], plateau))
    noise[:2, :2] = most
    return np.clip(noise, 1e-2 * most, most).ravel() @ BANDS


def _curve(levels: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance of the quiet ones among places of like brightness: real change only adds to it."""
    groups = np.array_split(np.argsort(levels), np.clip(len(levels) // _TILES_A_LEVEL, 1, _MOST_LEVELS))
    knots = np.array([[np.median(levels[group]), _quiet_mean(variances[group])] for group in groups])
    knots = knots[np.unique(knots[:, 0], return_index=True)[1]]
    levels, variances = knots.T
    if len(knots) > 2:  # noise grows along a line, and so what rises above Theil and Sen's is change
        first, second = np.triu_indices(len(knots), 1)
        slope = np.median((variances[second] - variances[first]) / (levels[second] - levels[first]))
        line = slope * levels + np.median(variances - slope * levels)
        variances = np.clip(line, variances.min(), variances)
    return levels, variances


def _quiet_mean(variances: np.ndarray) -> float:
    return float(variances[variances <= _SAME_NOISE * np.quantile(variances, 0.25)].mean())
