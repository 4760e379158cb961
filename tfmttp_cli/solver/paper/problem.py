"""The linearised problem that Algorithm 1 hands to a method, and what it gets back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...fit import Fit


@dataclass(frozen=True)
class Problem:
    """Find L, S and Δτ with `frames + J Δτ ≈ L + S` wherever `known`. Frames run along the first axis."""

    frames: np.ndarray
    """D∘τ, (n, height, width) float32, each of unit norm. Pixels that are not known hold a rough guess."""
    known: np.ndarray
    """(n, height, width) bool: False outside the frame, under a mask, and on impulses."""
    jacobians: np.ndarray
    """(n, m, height × width) float32, zero where not known; Δτ is in pixels. m is 0 when only decomposing."""
    unit: float = 1.0
    """What one grey level of the user's λ and ρ (whole frames of unit norm) measures in `frames`."""

    def moved(self, delta: np.ndarray) -> np.ndarray:
        """D∘τ + JΔτ for `delta` of shape (n, m)."""
        change = delta.astype(self.frames.dtype)[:, None, :] @ self.jacobians
        return self.frames + change.reshape(self.frames.shape)


@dataclass(frozen=True)
class Solution:
    low_rank: np.ndarray
    sparse: np.ndarray
    delta: np.ndarray
    """Δτ, (n, m) float64."""
    objective: float
    lambda_: float
    """The λ that was used, in the user's units."""
    ranks: tuple[int, ...]
    """The multi-rank of a tensor method; a matrix method gives its one rank."""
    converged: bool
    rho: tuple[float, ...] = (0.0, 0.0, 0.0)

    def fit(self, p: float, converged: bool) -> Fit:
        ranks = np.trim_zeros(np.array(self.ranks), "b")
        return Fit(self.lambda_, p, self.rho, tuple(ranks.tolist()), converged)


class Method(Protocol):
    """An inner solver. One instance serves the outer steps on one pyramid level, so it may keep state."""

    def solve(self, problem: Problem) -> Solution: ...
