"""One channel of a block and its L, which small overlapping tiles make up."""

from __future__ import annotations

import cv2
import numpy as np

from ..running import blocks
from .caps import capped
from .cosines import SIDE, STRIDE
from .dials import Dials
from .low_rank import first_fit, refined_light
from .noise import ROUNDING, Noise
from .observed import FULL_TRUST
from .wiener import second_fit

_SQUARE = (17, 17)  # over twice this, L is held to the mean of the frames
_GUESS = 8  # a blur keeps part of the pixel itself, and resampling has taken over half of the finest detail
_MOST_RATIO = 100  # between variances. Clipping leaves no noise, and L is unstable in units so far apart.


class TileFit:
    """It holds D − S and L, both less a `prior` and in deviations of each pixel's usual noise.

    A pixel is named by its flat index in the (frames, height, width) cube.
    """

    def __init__(
        self,
        cube: np.ndarray,
        light: np.ndarray,
        noise: Noise,
        mirrored: np.ndarray,
        dials: Dials,
        prior: np.ndarray | None = None,
        levels: np.ndarray | None = None,
        guessed: np.ndarray | None = None,
    ) -> None:
        """Makes the first fit, and uses up the `cube`.

        `light` holds the rows of U that all tiles share. Frames with neither it nor a `prior` are unrelated.
        With no `prior`, each frame may be known to be brighter by its one of the `levels`.
        `guessed` tells how much of each pixel was filled in from its neighbours, up to FULL_TRUST.
        """
        noise = noise.scaled(1, float(noise.variances.max()) / _MOST_RATIO)
        self._noise, self._dials, self._levels = noise, dials, _tile_means(cube)
        noise = noise.scaled(dials.ridge**2, dials.least_variance)
        floor = (ROUNDING * float(np.abs(self._levels).max() or np.abs(cube).max())) ** 2 or 1.0
        usual = noise.variance(cv2.GaussianBlur(_mean(cube), (0, 0), 1)) + floor
        self._unit = np.sqrt(usual).astype(np.float32)
        flat = np.reshape(noise.levels[0] + (0 if levels is None else levels), (-1, 1, 1)).astype(np.float32)
        self._prior = np.broadcast_to(flat if prior is None else prior, cube.shape)
        # A bright frame has more noise, and a mirror image holds the same noise twice.
        variance = noise.variance(self._levels) + floor
        if guessed is not None:
            variance = np.maximum(variance, _guess_variance(cube, guessed) * dials.ridge**2)
        self._variance, most = (
            np.moveaxis(each * mirrored / _tile_means(usual[None]), 0, -1).astype(np.float32, order="C")
            for each in (variance, noise.most_energy(variance))
        )
        self._data = self._scaled(cube)
        light = refined_light(light, cube)
        self._light = light if prior is None else np.full((1, len(cube)), len(cube) ** -0.5, np.float32)
        self._fit, self.ranks = first_fit(
            cube, light, self._variance, most if noise.burst else None, noise.spectrum
        )
        self._cap()

    def refit(self) -> None:
        second_fit(self._data, self._fit, self._variance, self._noise.spectrum, self._light)
        if len(self._light):  # shrinking is not quite even-handed where photons are few
            lost = (_mean(self._data) - _mean(self._fit)) * self._unit
            self._fit += cv2.blur(cv2.blur(lost, _SQUARE), _SQUARE) / self._unit
        self._cap()

    @property
    def least_deviation(self) -> float:
        return float(self._noise.lone_variance(self._noise.levels).min()) ** 0.5

    def beyond(self, size: float) -> np.ndarray:
        """The pixels at which D − S and L are more than `size` apart."""
        bar, pixels, found = size / self._unit, self._unit.size, []
        for frames in blocks(len(self._data), 8 * pixels):
            apart = np.subtract(self._data[frames], self._fit[frames])
            found.append(frames.start * pixels + np.flatnonzero(np.abs(apart, out=apart) > bar))
        return np.concatenate(found)

    def data_at(self, pixels: np.ndarray) -> np.ndarray:
        """D − S, in the frames' units."""
        return self._data.take(pixels) * self._unit_at(pixels) + self._prior_at(pixels)

    def low_rank_at(self, pixels: np.ndarray) -> np.ndarray:
        return self._fit.take(pixels) * self._unit_at(pixels) + self._prior_at(pixels)

    def level_at(self, pixels: np.ndarray) -> np.ndarray:
        """The mean of their tiles."""
        frames, rows, columns = np.unravel_index(pixels, self._data.shape)
        down, across = self._levels.shape[1:]
        return self._levels[
            frames, np.minimum(rows // STRIDE, down - 1), np.minimum(columns // STRIDE, across - 1)
        ]

    def lone_variance(self, levels: np.ndarray, around: np.ndarray) -> np.ndarray:
        """That against which residuals are judged. L may miss a quiet pixel by the noise `around` it."""
        return np.maximum(self._noise.lone_variance(levels), self._noise.lone_variance(around))

    def put(self, pixels: np.ndarray, values: np.ndarray) -> None:
        """Changes D − S, for the next `refit`."""
        self._data.put(pixels, (values - self._prior_at(pixels)) / self._unit_at(pixels))

    def finish(self) -> np.ndarray:
        """L, in the frames' units. Nothing else can be done afterwards."""
        for frames in blocks(len(self._fit), 4 * self._fit[0].size):
            self._fit[frames] *= self._unit
            self._fit[frames] += self._prior[frames]
        return self._fit

    def _cap(self) -> None:
        components, rank = self._dials.components, self._dials.rank
        if len(self.ranks) > (components or np.inf) or self.ranks.max(initial=0) > (rank or SIDE):
            self._fit = self._scaled(capped(self.finish(), components, rank))

    def _unit_at(self, pixels: np.ndarray) -> np.ndarray:
        return self._unit.take(pixels % self._unit.size)

    def _prior_at(self, pixels: np.ndarray) -> np.ndarray:
        return self._prior.flat[pixels]

    def _scaled(self, cube: np.ndarray) -> np.ndarray:
        for frames in blocks(len(cube), 4 * cube[0].size):
            cube[frames] -= self._prior[frames]
            cube[frames] /= self._unit
        return cube


def _guess_variance(cube: np.ndarray, guessed: np.ndarray) -> np.ndarray:
    """In each tile of each frame. The mean of its neighbours misses a pixel by the scene's finest detail."""
    scene = _mean(cube)
    misses = np.square(scene - cv2.GaussianBlur(scene, (3, 3), 0.6))
    return _tile_means(guessed * (misses * np.float32(_GUESS / FULL_TRUST)))


def _mean(cube: np.ndarray) -> np.ndarray:
    return np.tensordot(np.full(len(cube), 1 / len(cube), np.float32), cube, 1)


def _tile_means(cube: np.ndarray) -> np.ndarray:
    def means(length: int) -> np.ndarray:
        within = np.arange(length) - STRIDE * np.c_[: length // STRIDE]
        return ((within >= 0) & (within < SIDE)) / np.float32(SIDE)

    return means(cube.shape[1]) @ cube @ means(cube.shape[2]).T
