"""The low-rank part of a stack of aligned frames, by whichever method was asked for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...fit import Fit
from ..paper.parameters import CUTOFF_IN_SIGMAS, noise_of_lambda, summarise
from ..paper.problem import Problem
from ..paper.rank import noise_edge
from ..paper.tensor import from_transformed, to_transformed
from ..paper.tfm_ttp import TfmTtp, white_noise
from ..paper.unitary import data_unitary
from ..running import Run
from .pilot import run_pilot
from .refit import refit

if TYPE_CHECKING:
    from ...options import Options


@dataclass(frozen=True)
class Decomposition:
    """L = `rows`ᵀ · `slices`, both real."""

    rows: np.ndarray
    slices: np.ndarray
    noise: float
    roughness: np.ndarray
    fit: Fit
    history: tuple[float, ...]


def decompose(
    stack: np.ndarray,
    trust: np.ndarray,
    unit: float,
    lambda_: float | None,
    unitary: np.ndarray | None,
    options: Options,
    run: Run,
) -> Decomposition:
    """Uses up `stack`, (n, channels, height, width). One of the user's units measures `unit` in it."""
    roughness = np.ones(trust.shape[1:], np.float32)
    if options.method != "tfm-ttp":
        return _by_rival(_still_problem(stack, trust > 0.5, unit), roughness, unitary, options)
    method, live = TfmTtp(options, unitary, lambda_, run), None
    free_rank = unitary is None and not (options.rank or options.rho) and options.rank_rule == "noise"
    if options.pooling:
        given = lambda_ and noise_of_lambda(lambda_, options.p) * unit
        pilot = run_pilot(stack, trust, options, given)
        problem, noise, roughness = (
            _still_problem(pilot.filled, pilot.known, unit),
            pilot.noise,
            pilot.roughness,
        )
        if unitary is None:
            method.unitary, live = pilot.unitary, list(range(pilot.slices))
    else:
        problem = _still_problem(stack, trust > 0.5, unit)
        noise = white_noise(problem)
    constants = method.constants(problem, noise)
    state = method.factorise(problem, constants, live)
    factors = state.factors
    if options.refit:
        edge = min(noise_edge(noise, factors.shape), (constants.rho[0] * constants.rho[1]) ** 0.5)
        # Algorithm 2 has one cut-off for all pixels, which is too low where the scene is restless.
        usual = np.tile(np.clip(roughness - 1, 0, None), (stack.shape[1], 1)) * np.float32(noise**2)
        wrong = problem.known & (np.square(state.sparse) > CUTOFF_IN_SIGMAS**2 * usual)
        if live is None:
            stand_in = factors.tensor()
        else:
            # A star costs less in S than in the rank of a slice. What the frames share keeps it.
            stand_in = from_transformed(to_transformed(problem.frames, factors.rows), factors.rows)
        clean = np.where(wrong, stand_in, problem.frames)
        del stand_in
        factors = refit(factors, clean, noise, edge, free_rank, run)
    rows, slices = factors.rows, factors.slices()
    if np.iscomplexobj(rows):
        rows, slices = np.concatenate([rows.real, rows.imag]), np.concatenate([slices.real, slices.imag])
    fit = summarise(constants, unit, factors.multi_rank, state.converged)
    return Decomposition(rows, slices, noise, roughness, fit, tuple(method.history))


def _by_rival(
    problem: Problem, roughness: np.ndarray, unitary: np.ndarray | None, options: Options
) -> Decomposition:
    from ..rivals import make_rival

    solution = make_rival(options, unitary).solve(problem)
    rows = data_unitary(solution.low_rank)
    slices = np.tensordot(rows.astype(np.float32), solution.low_rank, 1)
    sizes = np.linalg.norm(slices.reshape(len(rows), -1), axis=1)
    live = sizes >= 1e-4 * sizes.max()
    fit = solution.fit(options.p, solution.converged)
    return Decomposition(
        rows[live], slices[live], white_noise(problem), roughness, fit, (solution.objective,)
    )


def _still_problem(stack: np.ndarray, known: np.ndarray, unit: float) -> Problem:
    """Nothing moves, and a frame's channels lie one above the other in its slice."""
    count, channels, height, width = stack.shape
    frames = stack.reshape(count, channels * height, width)
    return Problem(
        frames, np.tile(known, (1, channels, 1)), np.zeros((count, 0, frames[0].size), np.float32), unit
    )
