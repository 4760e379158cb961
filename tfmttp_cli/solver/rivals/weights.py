"""The weights of the rivals' penalties: λ, and the noise level behind a singular-value threshold."""

from __future__ import annotations

import numpy as np

from ...options import Options
from ..paper.problem import Problem
from .spectrum import by_frame, singular_pairs

_MEDIAN_TO_SIGMA = 1.4826
_SAMPLED_PIXELS = 8000
_LEAST_NOISE = 1e-3
"""As a share of the frames' root mean square. Noiseless frames would otherwise get a threshold of zero."""


def sparse_weight(options: Options, rule: float, unit: float) -> float:
    """λ for this problem: the user's, carried over by `unit`, or else the method's own `rule`."""
    return options.lambda_scale * (options.lambda_ * unit if options.lambda_ else rule)


def known_per_frame(problem: Problem) -> float:
    return max(int(np.count_nonzero(problem.known)) / len(problem.known), 1.0)


def noise_level(problem: Problem) -> float:
    """A robust σ of what the leading quarter of the principal components leaves of the known pixels."""
    frames, known = by_frame(problem.frames), by_frame(problem.known)
    stride = -(-frames.shape[1] // _SAMPLED_PIXELS)
    sample, known = np.ascontiguousarray(frames[:, ::stride]), known[:, ::stride]
    rank = max(min(sample.shape) // 4, 1)
    leading = np.ascontiguousarray(singular_pairs(sample)[1][:, :rank])
    rest = np.abs(sample - leading @ (leading.T @ sample))[known]
    freedom = max(1 - rank / len(sample), 0.5)
    measured = _MEDIAN_TO_SIGMA * float(np.median(rest)) / freedom**0.5 if rest.size else 0.0
    return max(measured, _LEAST_NOISE / frames.shape[1] ** 0.5)
