"""The background under each frame's light, as a weighted sum of a few images that all frames share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .stacks import masked_quantile, pooled, some_pixels

_KNEES = (0.2, 0.5, 0.75, 0.92)  # the quantiles of the scene at which a tone curve may bend
_BLURS = (3, 7)  # the sides of the squares over which a frame may be blurred
PLAIN_TERMS = 6
"""A gain and an offset, each of which may slope across and down the frame."""
TONED_TERMS = PLAIN_TERMS + len(_KNEES)
FIXED_TERMS = TONED_TERMS + len(_BLURS)

_INDEPENDENT_PARTS = 30  # what the terms miss comes in patches, so a frame is worth this many samples
_CAUCHY = 9  # a residual of three times the frame's median has a quarter of the weight


@dataclass(frozen=True)
class Light:
    """A frame's background is its (channels, k) coefficients times the `terms`."""

    terms: np.ndarray
    """(channels, k, height, width): those of `fixed_terms`, and then slices that were learnt."""
    typical: np.ndarray
    """(channels, k): the median of the batch's coefficients."""
    variance: np.ndarray
    """(channels, k): how far they stray from it."""

    def render(self, coefficients: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """(n, channels, height, width) from (n, channels, k), using only `part` of the terms."""
        channels, _, height, width = self.terms.shape
        terms = self.terms[:, part].reshape(channels, -1, height * width)
        images = np.empty((len(coefficients), channels, height * width), np.float32)
        np.matmul(coefficients[..., part].swapaxes(0, 1), terms, out=images.swapaxes(0, 1))
        return images.reshape(-1, channels, height, width)

    def regress(self, frames: np.ndarray, trust: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
        """The frames' coefficients, by reweighted least squares. A prior stops them mimicking objects."""
        terms, values, seen = some_pixels(self.terms), some_pixels(frames).swapaxes(0, 1), some_pixels(trust)
        channels, k, _ = terms.shape
        pairs = (terms[:, :, None] * terms[:, None]).reshape(channels, k * k, -1).swapaxes(1, 2)
        coefficients = start.swapaxes(0, 1).copy()
        for _ in range(steps):
            residual = values - coefficients @ terms
            squares = np.square(residual).mean(axis=0)
            scale = _CAUCHY * masked_quantile(squares, seen > 0.5, 1)[:, None] + np.float32(1e-12)
            weights = seen * np.square(scale / (scale + squares))
            normal = (weights @ pairs).reshape(channels, -1, k, k).astype(float)
            diagonal = np.einsum("cnkk->cnk", normal)
            usual = (weights * squares).sum(axis=1, keepdims=True) / (
                weights.sum(axis=1, keepdims=True) + 1e-9
            )
            misfit = usual * weights.shape[1] / _INDEPENDENT_PARTS + 1e-12
            ridge = misfit / self.variance[:, None]
            diagonal += ridge + 1e-5 * diagonal  # float32 sums may be singular by their rounding
            pull = (weights * residual) @ terms.swapaxes(1, 2) + ridge * (
                self.typical[:, None] - coefficients
            )
            coefficients += np.linalg.solve(normal, pull[..., None])[..., 0]
        return coefficients.swapaxes(0, 1)


def fixed_terms(scene: np.ndarray) -> np.ndarray:
    """The light that needs no learning, even from two frames: exposure, slopes, a tone curve and focus."""
    _, height, width = scene.shape
    down, across = np.mgrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j].astype(np.float32)
    detail, flat = scene - scene.mean(axis=(1, 2), keepdims=True), np.ones_like(scene)
    knees = np.quantile(some_pixels(scene), _KNEES, axis=1).astype(np.float32)
    bends = [np.abs(scene - knee[:, None, None]) / 2 for knee in knees]
    bends += [pooled(scene, side) - scene for side in _BLURS]
    return np.stack(
        [detail, flat, detail * across, detail * down, flat * across, flat * down, *bends], axis=1
    )
