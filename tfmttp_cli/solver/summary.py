"""What a fit tells about itself."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FitSummary:
    """λ and ρ are in the paper's units: each whole frame has unit Frobenius norm."""

    lambda_: float
    p: float
    rho: tuple[float, ...]
    multi_rank: tuple[int, ...]
    converged: bool
