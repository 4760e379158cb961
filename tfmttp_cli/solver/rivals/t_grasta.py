"""t-GRASTA (He, Zhang, Balzano and Tao, 2014)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...options import Options
from ..paper.problem import Problem, Solution
from .motion import inverse_curvature
from .spectrum import by_frame, singular_pairs, soft_threshold

_MOST_RANK = 10
_LEAST_SHARE = 0.12
"""Of the first singular value. Weaker components are mostly motion, which U would then hide from Δτ."""
_PASSES = 2
_PATIENCE = 8
"""By how many the opposing gradients must outnumber the agreeing ones before the step halves."""


@dataclass(frozen=True)
class _FrameFit:
    coefficients: np.ndarray
    delta: np.ndarray
    errors: np.ndarray
    dual: np.ndarray
    converged: bool


@dataclass(frozen=True)
class TGrasta:
    """Minimise Σ‖eᵢ‖₁ with dᵢ∘τ + JᵢΔτᵢ = Uwᵢ + eᵢ and U orthonormal, one frame at a time."""

    options: Options

    def solve(self, problem: Problem) -> Solution:
        frames, known = by_frame(problem.frames), by_frame(problem.known)
        count = len(frames)
        subspace = _Subspace(_principal_basis(frames, self.options.subspace_rank), self.options.geodesic_step)
        steppers = inverse_curvature(problem.jacobians).astype(frames.dtype) @ problem.jacobians

        low_rank, sparse = np.empty_like(frames), np.empty_like(frames)
        delta, converged = np.empty(problem.jacobians.shape[:2]), np.empty(count, bool)
        # Neighbouring frames are alike, and a stochastic gradient needs them mixed. The seed is fixed.
        shuffle = np.random.default_rng(0).permutation
        for i in np.concatenate([shuffle(count) for _ in range(_PASSES)]):
            fit = self._fit_frame(subspace.basis, frames[i], known[i], problem.jacobians[i], steppers[i])
            low_rank[i], sparse[i] = fit.coefficients @ subspace.basis, fit.errors * known[i]
            delta[i], converged[i] = fit.delta, fit.converged
            subspace.turn(fit.coefficients, fit.dual, sparse[i][known[i]])

        objective = float(np.abs(sparse).sum(dtype=np.float64))
        layers = low_rank.reshape(problem.frames.shape), sparse.reshape(problem.frames.shape)
        return Solution(*layers, delta, objective, 1.0, (len(subspace.basis),), bool(converged.all()))

    def _fit_frame(
        self,
        basis: np.ndarray,
        frame: np.ndarray,
        known: np.ndarray,
        jacobian: np.ndarray,
        stepper: np.ndarray,
    ) -> _FrameFit:
        """ADMM over w, e and Δτ for a fixed subspace. `stepper` is the pseudo-inverse of the Jacobian."""
        growth = self.options.penalty_growth or 2.0
        enough = (self.options.inner_tolerance or 1e-3) ** 2
        threshold = known * np.float32(len(frame) ** -0.5)  # 1/μ; e is free where nothing is known
        moved, delta = frame, np.zeros(len(jacobian), frame.dtype)
        errors, dual = np.zeros_like(frame), np.zeros_like(frame)  # the dual is kept divided by μ
        for _ in range(self.options.inner_iterations or 50):
            target = moved + dual
            coefficients = basis @ (target - errors)
            target -= coefficients @ basis
            errors = soft_threshold(target, threshold)
            target -= errors
            step = stepper @ target
            change = step @ jacobian
            delta, moved = delta - step, moved - change
            gap = target - change - dual
            dual = (dual + gap) / growth
            threshold /= growth
            if converged := bool(gap @ gap <= enough):
                break
        return _FrameFit(coefficients, delta, errors, dual, converged)


def _principal_basis(frames: np.ndarray, rank: int | None) -> np.ndarray:
    values, vectors = singular_pairs(frames)
    strong = int(np.count_nonzero(values > _LEAST_SHARE * values[0]))
    rank = min(rank, len(frames) - 1) if rank else min(strong, _MOST_RANK, len(frames) // 4)
    leading = frames.T @ vectors[:, : max(rank, 1)]
    return np.ascontiguousarray(np.linalg.qr(leading)[0].T)


class _Subspace:
    """A point on the Grassmannian: the span of the orthonormal rows of `basis`."""

    def __init__(self, basis: np.ndarray, step: float) -> None:
        self.basis = basis
        self._step = step
        self._opposition = 0
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def turn(self, coefficients: np.ndarray, dual: np.ndarray, errors: np.ndarray) -> None:
        """One geodesic step against a frame's gradient −Γwᵀ; Γ is the dual's part outside the subspace."""
        outward = dual - (self.basis @ dual) @ self.basis
        length, size = float(np.linalg.norm(outward)), float(np.linalg.norm(coefficients))
        if length <= 1e-3 * np.linalg.norm(dual) or not size or not errors.size:
            return
        outward, direction = outward / length, coefficients / size
        if self._last is not None:
            opposed = (outward @ self._last[0]) * (direction @ self._last[1]) < 0
            self._opposition = max(self._opposition + (1 if opposed else -1), 0)
            if self._opposition == _PATIENCE:
                self._step, self._opposition = self._step / 2, 0
        self._last = outward, direction
        angle = self._step * float(np.arctan(np.median(np.abs(errors)) * len(dual) ** 0.5 / size))
        cosine, sine = np.float32(np.cos(angle)), np.float32(np.sin(angle))
        self.basis += np.outer(direction, (cosine - 1) * (direction @ self.basis) + sine * outward)
