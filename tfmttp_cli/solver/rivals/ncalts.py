"""NCALTS: the model of Qiu and others (2021), with a solver of our own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...options import Options
from ..paper.problem import Problem, Solution
from ..paper.tensor import adjoint, from_transformed, to_transformed
from ..paper.unitary import data_unitary
from .log_penalty import LogPenalty
from .motion import Motion
from .spectrum import shrink_spectrum
from .weights import noise_level, sparse_weight

_FIRST_THRESHOLD = 0.1
"""As a share of the batch's norm. Thresholds fall from here, so errors reach S before L can absorb them."""
_DECAY = 0.7
_NOISE_MARGIN = 1.5
_CUTOFF_SIGMAS = 0.6
"""Low, because a slice has the rank to take in an occluder that S does not claim first."""


@dataclass(frozen=True)
class Ncalts:
    """Minimise ½‖D∘τ + JΔτ − L − S‖² + Σg(σ(L̂ᵢ)) + Σg(S) + a ridge on Δτ, with g concave.

    L̂ᵢ are the slices of L after the transform U across frames. The three blocks are minimised in turn.
    """

    options: Options
    unitary: np.ndarray | None
    """None takes U from the current estimate of L."""

    def solve(self, problem: Problem) -> Solution:
        frames, options = problem.frames, self.options
        norm = float(np.linalg.norm(frames))
        enough = (options.inner_tolerance or 5e-3) * norm
        sides = frames.shape[1] ** 0.5 + frames.shape[2] ** 0.5
        edge = _NOISE_MARGIN * options.noise_scale * noise_level(problem) * sides
        weight = sparse_weight(options, _CUTOFF_SIGMAS / sides, problem.unit)

        motion = Motion(problem, options.step_ridge)
        low_rank, sparse, unitary = frames, np.zeros_like(frames), self.unitary
        for iteration in range(options.inner_iterations or 100):
            threshold = max(edge, _FIRST_THRESHOLD * norm * _DECAY**iteration)
            on_spectrum = LogPenalty(threshold, options.concavity)
            on_errors = LogPenalty(weight * threshold, options.concavity)
            previous, clean = low_rank, motion.moved - sparse
            # U follows the estimate while the thresholds fall, and is then held so that the sweeps settle.
            if unitary is None or (self.unitary is None and threshold > edge):
                unitary = data_unitary(clean)
            low_rank, spectra = _shrink_slices(clean, unitary, on_spectrum)
            target = motion.moved - low_rank
            sparse = np.where(problem.known, on_errors.prox(target), target)
            motion.cancel(target - sparse)
            if converged := bool(threshold == edge and np.linalg.norm(low_rank - previous) <= enough):
                break

        noise = float(np.linalg.norm(motion.moved - low_rank - sparse))
        sparse *= problem.known
        # Dividing by the threshold keeps objectives comparable while the measured noise falls.
        objective = (on_spectrum.total(spectra) + on_errors.total(sparse) + noise**2 / 2) / threshold
        ranks = tuple(map(int, np.count_nonzero(spectra, axis=1)))
        return Solution(low_rank, sparse, motion.delta, objective, weight / problem.unit, ranks, converged)


def _shrink_slices(
    tensor: np.ndarray, unitary: np.ndarray, penalty: LogPenalty
) -> tuple[np.ndarray, np.ndarray]:
    """The proximal map of the penalty on L, and each slice's singular values after it."""
    slices = to_transformed(tensor, unitary)
    live = _may_exceed(slices, penalty.threshold)
    shrunk = np.zeros_like(slices)
    spectra = np.zeros((len(slices), min(slices.shape[1:])))
    shrunk[live], spectra[live] = shrink_spectrum(slices[live], penalty.prox)
    return from_transformed(shrunk, unitary).real, spectra


def _may_exceed(slices: np.ndarray, threshold: float) -> np.ndarray:
    """Which slices can have a singular value above `threshold`, by the bound σ₁⁸ ≤ Σσ⁸.

    Most slices hold only noise, and two products cost far less than their eigenvalues.
    """
    gram = slices @ adjoint(slices) if slices.shape[1] <= slices.shape[2] else adjoint(slices) @ slices
    gram /= threshold**2
    return np.linalg.norm(gram @ gram, axis=(1, 2)) > 1
