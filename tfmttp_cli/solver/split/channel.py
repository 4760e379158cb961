"""One channel of one block, from its frames and their errors to L."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .blocks import Block
from .low_rank import denoise
from .noise import Noise

FULL_TRUST = 255
"""How much of a pixel a frame really saw is kept in a byte."""
_BATCH_VALUES = 100_000
_DETAIL_STEPS = 2
_FEW = 0.05  # detail that only this share of the frames see may be an object's, and is half believed


@dataclass(frozen=True)
class Backdrop:
    """The background of a block: `coefficients` @ `terms`, plus detail that follows the `patterns`."""

    terms: np.ndarray
    """(k, pixels), enlarged from the reduced frames on which the background was found."""
    coefficients: np.ndarray
    """(frames, k)."""
    patterns: np.ndarray
    """(frames, m): a constant, and the ways in which the light changes."""
    detail: np.ndarray | None = None
    """(m, pixels), if a saved model has it. Otherwise it comes from the frames."""

    def detail_of(self, low_rank: np.ndarray) -> np.ndarray:
        """What a model needs to give later frames the same background."""
        fit = np.linalg.pinv(self.patterns, rcond=1e-3)
        return fit @ low_rank - fit @ self.coefficients @ self.terms


def split_channel(
    block: Block, values: np.ndarray, trust: np.ndarray, backdrop: Backdrop, noise: Noise, related: bool
) -> tuple[np.ndarray, np.ndarray]:
    """L and its ranks. `values` is (frames, pixels) and is used up; `trust` is 0 where they are in error.

    Frames that are not `related`, because they could not be aligned, share no rows of U.
    """
    light, prior = _orthonormal(backdrop.patterns), None
    if backdrop.detail is None:
        _fill(values, trust, backdrop, light if related else light[:0])
    else:
        prior = backdrop.coefficients @ backdrop.terms + backdrop.patterns @ backdrop.detail
        values += (1 - trust / np.float32(FULL_TRUST)) * (prior - values)
        # The prior is the mean, so a few frames need not bring their own.
        light, prior = light[:0], prior.reshape(-1, *block.shape) if related else None
    cube = values.reshape(-1, *block.shape)
    low_rank, ranks = denoise(cube, light if related else light[:0], noise, block.repeats(), prior)
    return low_rank.reshape(values.shape), ranks


def _orthonormal(patterns: np.ndarray) -> np.ndarray:
    """Rows that span the columns of `patterns`, the constant first."""
    count = len(patterns)
    _, sizes, rows = np.linalg.svd((patterns - patterns.mean(axis=0)).T.astype(float), full_matrices=False)
    rows = rows[sizes > 1e-2 * np.sqrt(count)][: count // 2]
    return np.vstack([np.full(count, count**-0.5), rows]).astype(np.float32)


def _fill(values: np.ndarray, trust: np.ndarray, backdrop: Backdrop, light: np.ndarray) -> None:
    """Put the background in place of errors and gaps, with its detail from the frames that see each pixel."""
    gaps = np.flatnonzero(trust.min(axis=0) < FULL_TRUST)
    length = max(_BATCH_VALUES // len(values), 1)
    for start in range(0, len(gaps), length):
        pixels = gaps[start : start + length]
        seen, weight = values.take(pixels, axis=1), trust.take(pixels, axis=1) / np.float32(FULL_TRUST)
        missed = seen - backdrop.coefficients @ backdrop.terms.take(pixels, axis=1)
        if len(light):
            missed -= np.einsum("np,np->p", weight, missed) / (weight.sum(axis=0) + _FEW * len(weight))
            # Each step is longer where fewer frames count, by half of what one row alone would need.
            step = 1 / np.sqrt(np.square(light) @ weight + _FEW)
            for _ in range(_DETAIL_STEPS if len(light) > 1 else 0):
                missed -= light.T @ (step * (light @ (weight * missed)))
        values[:, pixels] = seen - (1 - weight) * missed
