"""From the frames' residuals to their normal equations."""

from __future__ import annotations

import cv2
import numpy as np

from ..geometry.pyramid import tall
from ..motion.joint import JointStep
from ..motion.residuals import GRAIN
from ..running import blocks
from .basis import Basis
from .equations import Linearised
from .precision import slopes_of

# The noise is measured on finer waves than any bend's, where it is weaker by up to this much.
_NOISE_MARGIN = 1.2
_PATCH = 15  # grid pixels: as large as the holes that the weights leave in an occluder
_LEAST_AREA = 0.1  # to which a bend is taken to squeeze a pixel
_BLANK_ODDS = 2.0  # the logarithm of the odds at which a place counts as blank


class Lineariser:
    """For the frames that `step` has just swept. Only the first slice has slopes: the others come and go."""

    def __init__(self, step: JointStep, basis: Basis, precision: np.ndarray) -> None:
        self._step, self._basis = step, basis
        slopes = slopes_of(step.subspace.slices[0]) * step.subspace.seen
        self._slopes = slopes * precision
        self._tensor = self._slopes[[0, 0, 1]] * slopes[[0, 1, 1]]

    def __call__(self, group: slice, bends: np.ndarray, scales: np.ndarray) -> Linearised:
        """A frame's unknowns are in units of its scale."""
        parts = [
            self._sums(slice(group.start + block.start, group.start + block.stop))
            for block in blocks(group.stop - group.start, self._step.grid.area)
        ]
        tensor, pull, beyond, cover = map(np.concatenate, zip(*parts, strict=True))
        # Pixels do not err alone, nor alike. What counts is how much they pull where no bend can be.
        noise = _NOISE_MARGIN * beyond / (tensor[:, ::2].sum(axis=(1, 2, 3)) + 1e-12) + 1e-6
        unit = scales * self._step.coefficients[group, 0] / self._step.grid.step
        tensor *= (unit * unit / noise).astype(np.float32)[:, None, None, None]
        pull *= (-unit / noise).astype(np.float32)[:, None, None, None]
        return Linearised(*_unstretched(tensor, pull, *self._basis.gradients(bends)), cover)

    def _sums(self, block: slice) -> tuple[np.ndarray, ...]:
        step, weight = self._step, self._step.weight[block]
        coefficients, frames = step.coefficients[block], step.cleaned[block]
        first = coefficients[:, :1, None].astype(np.float32) * step.subspace.slices[0]
        shown = _shown(frames, first, weight, step.noise_variance[block])
        low_rank = first if coefficients.shape[1] == 1 else step.subspace.predict(coefficients)
        residual = np.subtract(frames, low_rank, out=low_rank)  # it is weighted already
        residual *= shown
        shown *= weight
        tensor = np.stack([self._basis.pooled(shown * each) for each in self._tensor], axis=1)
        pull, beyond = zip(
            *(self._basis.pooled_and_beyond(residual * each) for each in self._slopes), strict=True
        )
        return tensor, np.stack(pull, axis=1), beyond[0] + beyond[1], self._basis.thinned(shown)


def _unstretched(
    tensor: np.ndarray, pull: np.ndarray, across: np.ndarray, down: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The frame's own slopes are (I + ∇b)⁻ᵀ times the model's. Without that, a squeezed place overshoots."""
    inverse = np.array([[1 + down[:, 1], -down[:, 0]], [-across[:, 1], 1 + across[:, 0]]])
    inverse /= np.maximum(inverse[0, 0] * inverse[1, 1] - inverse[0, 1] * inverse[1, 0], _LEAST_AREA)
    (a, b), (c, d) = inverse
    (xx, xy, yy), (x, y) = np.swapaxes(tensor, 0, 1), np.swapaxes(pull, 0, 1)
    upper, lower = a * xx + c * xy, a * xy + c * yy
    tensor = np.stack(
        [upper * a + lower * c, upper * b + lower * d, b * (b * xx + 2 * d * xy) + d * d * yy], axis=1
    )
    return tensor, np.stack([a * x + c * y, b * x + d * y], axis=1)


def _shown(frames: np.ndarray, first: np.ndarray, weight: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """How surely the frames show the `first` slice at each place, from 0 to 1.

    The weights let through the plain inside of an occluder. A matrix shrugs that off, but a bend would wander
    there. So a place is distrusted if it lies among errors, or is more likely blank than like the slice.
    """

    def pooled(stack: np.ndarray) -> np.ndarray:
        return cv2.blur(tall(stack), (_PATCH, _PATCH)).reshape(stack.shape)

    log_odds = pooled((frames - (1 - weight / 2) * first) * first)
    log_odds *= (_PATCH**2 / GRAIN / _BLANK_ODDS / noise).astype(np.float32)[:, None, None]
    log_odds += 1
    shown = np.square(np.square(pooled(weight)))
    shown *= np.clip(log_odds, 0, 1, out=log_odds)
    return shown
