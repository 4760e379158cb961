"""What a fit tells about itself, from the solver to transforms.json."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fit:
    """The parameters that the solver used, and how it ended.

    λ and ρ are in the paper's units: each whole frame has unit Frobenius norm.
    """

    lambda_: float
    p: float
    rho: tuple[float, ...]
    multi_rank: tuple[int, ...]
    converged: bool
