"""RASL (Peng, Ganesh, Wright, Xu and Ma, 2012)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...options import Options
from ..paper.problem import Problem, Solution
from .motion import Motion
from .spectrum import by_frame, shrink_spectrum, soft_threshold, spectral_norm
from .weights import known_per_frame, sparse_weight


@dataclass(frozen=True)
class Rasl:
    """Minimise ‖L‖∗ + λ‖S‖₁ with D∘τ + JΔτ = L + S, by the inexact augmented Lagrangian method."""

    options: Options

    def solve(self, problem: Problem) -> Solution:
        frames = problem.frames
        growth = self.options.penalty_growth or 1.25
        enough = (self.options.inner_tolerance or 1e-4) * np.linalg.norm(frames)
        weight = sparse_weight(self.options, known_per_frame(problem) ** -0.5, problem.unit)
        weights = problem.known * np.float32(weight)  # S is free where nothing is known

        motion = Motion(problem)
        mu = 1.25 / spectral_norm(by_frame(frames))
        sparse, dual = np.zeros_like(frames), np.zeros_like(frames)  # the dual is kept divided by μ
        for _ in range(self.options.inner_iterations or 200):
            target = motion.moved + dual
            rows, values = shrink_spectrum(
                by_frame(target - sparse), partial(soft_threshold, threshold=1 / mu)
            )
            low_rank = rows.reshape(frames.shape)
            target -= low_rank
            sparse = soft_threshold(target, weights / mu)
            motion.cancel(target - sparse)
            gap = motion.moved - low_rank - sparse
            if converged := bool(np.linalg.norm(gap) <= enough):
                break
            dual = (dual + gap) / growth
            mu *= growth

        sparse *= problem.known
        objective = float(values.sum() + weight * np.abs(sparse).sum(dtype=np.float64))
        ranks = (int(np.count_nonzero(values)),)
        return Solution(low_rank, sparse, motion.delta, objective, weight / problem.unit, ranks, converged)
