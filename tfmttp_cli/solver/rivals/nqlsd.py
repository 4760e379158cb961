"""NQLSD: the model of Chen and others (2016), with a solver of our own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...options import Options
from ..paper.problem import Problem, Solution
from .log_penalty import LogPenalty
from .motion import Motion
from .spectrum import by_frame, shrink_spectrum, soft_threshold, spectral_norm
from .weights import known_per_frame, noise_level, sparse_weight


@dataclass(frozen=True)
class Nqlsd:
    """Minimise Σg(σ(L)) + Σg(S) + ½‖N‖² with D∘τ + JΔτ = L + S + N and g concave.

    Each round replaces g by its tangents at the last answer, and solves that weighted problem by the
    augmented Lagrangian method. The first round takes the tangents at zero, so it is convex.
    """

    options: Options

    def solve(self, problem: Problem) -> Solution:
        frames, options = problem.frames, self.options
        growth = options.penalty_growth or 1.25
        enough = (options.inner_tolerance or 1e-3) * np.linalg.norm(frames)
        pixels = known_per_frame(problem)
        edge = options.noise_scale * noise_level(problem) * (pixels**0.5 + len(frames) ** 0.5)
        weight = sparse_weight(options, pixels**-0.5, problem.unit)
        on_spectrum = LogPenalty(edge, options.concavity)
        on_errors = LogPenalty(weight * edge, options.concavity)

        motion = Motion(problem)
        values = np.zeros(min(by_frame(frames).shape), frames.dtype)
        sparse, dual = np.zeros_like(frames), np.zeros_like(frames)  # the dual is kept divided by μ
        mu = min(1.25 * edge / spectral_norm(by_frame(frames)), 1.0)
        rest = sparse  # S + N
        for _ in range(1 + options.reweightings):
            value_weights = on_spectrum.slope(values)
            error_weights = on_errors.slope(sparse) * problem.known
            for _ in range(options.inner_iterations or 100):
                target = motion.moved + dual
                shrink = partial(soft_threshold, threshold=value_weights / mu)
                rows, values = shrink_spectrum(by_frame(target - rest), shrink)
                low_rank = rows.reshape(frames.shape)
                target -= low_rank
                # S and N in one step: with N eliminated, the quadratic on S has weight μ / (1 + μ).
                sparse = soft_threshold(target, error_weights * (1 + 1 / mu))
                unexplained = (target - sparse) / (1 + mu)
                rest = target - unexplained
                motion.cancel(unexplained)
                gap = motion.moved - low_rank - rest
                if converged := bool(np.linalg.norm(gap) <= enough):
                    break
                dual = (dual + gap) / growth
                mu *= growth

        noise = float(np.linalg.norm(rest - sparse))
        sparse *= problem.known
        # Dividing by the threshold keeps objectives comparable while the measured noise falls.
        objective = (on_spectrum.total(values) + on_errors.total(sparse) + noise**2 / 2) / edge
        ranks = (int(np.count_nonzero(values)),)
        return Solution(low_rank, sparse, motion.delta, objective, weight / problem.unit, ranks, converged)
