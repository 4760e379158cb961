"""ℓp-ADMM: the model of Zhang and others (2021), with a solver of our own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...options import Options
from ..paper.problem import Problem, Solution
from ..paper.prox import lp_penalty, lp_prox, lp_weight
from .motion import Motion
from .spectrum import by_frame, shrink_spectrum, spectral_norm
from .weights import known_per_frame, sparse_weight


@dataclass(frozen=True)
class LpAdmm:
    """Minimise Σ αₖ Σσ(L₍ₖ₎)^p + λΣ|S|^p with D∘τ + JΔτ = L + S, over the three unfoldings L₍ₖ₎.

    ADMM keeps one copy of L for each unfolding, and each copy has to meet the constraint.
    """

    options: Options

    def solve(self, problem: Problem) -> Solution:
        frames, options = problem.frames, self.options
        p = options.p or 0.5
        growth = options.penalty_growth or 1.6
        enough = (options.inner_tolerance or 5e-3) * np.linalg.norm(frames)
        shares = np.array([1 - options.spatial_weight, *[options.spatial_weight / 2] * 2], frames.dtype)
        unit = problem.unit ** (2 - p)
        # The cut-offs on entries and on singular values then stand in RASL's ratio, whatever p is.
        weight = sparse_weight(options, known_per_frame(problem) ** (p / 2 - 1), unit)

        motion = Motion(problem)
        mu = 1 / lp_weight(0.5 * spectral_norm(by_frame(frames)), p)
        sparse = np.zeros_like(frames)
        copies = np.zeros((3, *frames.shape), frames.dtype)
        duals = np.zeros_like(copies)  # kept divided by each copy's penalty
        for _ in range(options.inner_iterations or 200):
            clean = motion.moved - sparse
            spectra = []
            for axis in range(3):
                copies[axis], values = _shrink_unfolding(clean + duals[axis], axis, 1 / mu, p)
                spectra.append(values)
            low_rank = np.tensordot(shares, copies, 1)
            target = motion.moved - low_rank + np.tensordot(shares, duals, 1)
            sparse = np.where(problem.known, lp_prox(target, weight / mu, p), target)
            motion.cancel(target - sparse)
            gaps = motion.moved - sparse - copies
            if converged := bool(max(map(np.linalg.norm, gaps)) <= enough):
                break
            duals += gaps
            duals /= growth
            mu *= growth

        sparse *= problem.known
        objective = lp_penalty(sparse, weight, p) + sum(
            map(partial(lp_penalty, p=p), spectra, shares.tolist())
        )
        ranks = tuple(int(np.count_nonzero(values)) for values in spectra)
        return Solution(low_rank, sparse, motion.delta, objective, weight / unit, ranks, converged)


def _shrink_unfolding(
    tensor: np.ndarray, axis: int, weight: float, p: float
) -> tuple[np.ndarray, np.ndarray]:
    turned = np.moveaxis(tensor, axis, 0)
    rows, values = shrink_spectrum(by_frame(turned), partial(lp_prox, weight=weight, p=p))
    return np.moveaxis(rows.reshape(turned.shape), 0, axis), values
