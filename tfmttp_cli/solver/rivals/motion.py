"""The least-squares step in Δτ that every rival takes."""

from __future__ import annotations

import numpy as np

from ..paper.problem import Problem


def inverse_curvature(jacobians: np.ndarray, ridge: float | np.ndarray = 0.0) -> np.ndarray:
    """(JᵀJ + ridge·I)⁺ for each frame: a pseudo-inverse, as stripes or a blank hide some directions."""
    curvature = (jacobians @ jacobians.swapaxes(1, 2)).astype(float)
    curvature += np.reshape(ridge, (-1, 1, 1)) * np.eye(jacobians.shape[1])
    return np.linalg.pinv(curvature, rcond=1e-6, hermitian=True)


class Motion:
    """Δτ, and the frames `moved` by it: M = D∘τ + JΔτ. `ridge` is relative to the mean diagonal of JᵀJ."""

    def __init__(self, problem: Problem, ridge: float = 0.0) -> None:
        self._problem = problem
        self.delta = np.zeros(problem.jacobians.shape[:2])
        self.moved = problem.frames
        self._ridge = ridge and ridge * float(np.linalg.norm(problem.jacobians)) ** 2 / max(
            self.delta.size, 1
        )
        self._inverse = inverse_curvature(problem.jacobians, self._ridge)

    def cancel(self, residual: np.ndarray) -> None:
        """Move the frames so as to leave the least of `residual`, which is M less a target."""
        if self.delta.size:
            slope = (self._problem.jacobians @ residual.reshape(len(residual), -1, 1))[..., 0]
            self.delta = self.delta - np.einsum("nij,nj->ni", self._inverse, slope + self._ridge * self.delta)
            self.moved = self._problem.moved(self.delta)
