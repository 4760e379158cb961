"""What a fit tells about itself."""

from __future__ import annotations

from dataclasses import dataclass

from .problem import Solution


@dataclass(frozen=True)
class FitSummary:
    """λ and ρ are in the paper's units: each whole frame has unit Frobenius norm."""

    lambda_: float
    p: float
    rho: tuple[float, ...]
    multi_rank: tuple[int, ...]
    converged: bool


def summary_of(solution: Solution, p: float, converged: bool) -> FitSummary:
    ranks = list(solution.ranks)
    while ranks and not ranks[-1]:
        ranks.pop()
    return FitSummary(solution.lambda_, p, solution.rho, tuple(ranks), converged)
