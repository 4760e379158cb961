"""λ and ρ: from the noise level, or the user's, and their conversion between units."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...fit import Fit
from .gauss_seidel import Constants
from .prox import lp_cutoff, lp_weight
from .rank import noise_edge

if TYPE_CHECKING:
    from ...options import Options

CUTOFF_IN_SIGMAS = 4.0
"""A lone pixel is an error beyond this: Gaussian noise gets there once in 16,000 pixels."""


def given_lambda(options: Options, longer_side: int, count: int) -> float | None:
    if options.lambda_ is None and options.a is not None:
        return options.a / float(np.sqrt(longer_side * count))
    return options.lambda_


def noise_of_lambda(lambda_: float, p: float) -> float:
    """The noise level for which the automatic rule would choose this λ."""
    return lp_cutoff(lambda_, p) / CUTOFF_IN_SIGMAS


def choose_constants(
    options: Options, lambda_: float | None, noise: float, shape: tuple[int, ...], unit: float
) -> Constants:
    """Algorithm 2's constants for slices of `shape`, in which one of the user's units measures `unit`."""
    p, edge = options.p, noise_edge(noise, shape)
    rho = options.rho
    return Constants(
        lambda_=lp_weight(CUTOFF_IN_SIGMAS * noise, p) if lambda_ is None else lambda_ * unit ** (2 - p),
        p=p,
        rho=(edge, edge, noise**2) if rho is None else (rho[0] * unit, rho[1] * unit, rho[2] * unit**2),
        proximal=options.proximal_weights,
        tolerance=options.inner_tolerance or Constants.tolerance,
        iterations=options.inner_iterations or Constants.iterations,
        cut_at_gap=options.rank_rule == "paper",
    )


def summarise(constants: Constants, unit: float, multi_rank: tuple[int, ...], converged: bool) -> Fit:
    """Back in the user's units, and rounded so that a value that was given comes back as it was."""
    rho = (constants.rho[0] / unit, constants.rho[1] / unit, constants.rho[2] / unit**2)
    lambda_, *ridges = (
        float(f"{value:.10g}") for value in (constants.lambda_ / unit ** (2 - constants.p), *rho)
    )
    return Fit(lambda_, constants.p, tuple(ridges), multi_rank, converged)
