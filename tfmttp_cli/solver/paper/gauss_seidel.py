"""Algorithm 2: proximal Gauss-Seidel for the linearised problem.

    F = ½‖D∘τ + JΔτ − X⋄Y − S‖² + λ‖S‖ᵖ + ½(ρ₁‖X‖² + ρ₂‖Y‖² + ρ₃‖Δτ‖²)

Where a pixel is not known S is free of charge, so it takes the whole residual and L fills the gap.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..running import Run
from .factors import Factors
from .problem import Problem
from .prox import lp_penalty, lp_prox
from .rank import cut_at_gap
from .tensor import adjoint, to_transformed


@dataclass(frozen=True)
class Constants:
    lambda_: float
    p: float
    rho: tuple[float, ...]
    """ρ₁, ρ₂ and ρ₃."""
    proximal: tuple[float, ...] = (1e-5,) * 4
    """α, β, γ and ξ."""
    tolerance: float = 1e-3
    iterations: int = 200
    cut_at_gap: bool = False


@dataclass(frozen=True)
class State:
    factors: Factors
    sparse: np.ndarray
    delta: np.ndarray
    objective: float = np.inf
    converged: bool = False


def gauss_seidel(
    problem: Problem,
    factors: Factors,
    constants: Constants,
    run: Run = map,
    watch: Callable[[State], object] | None = None,
) -> State:
    """Minimise F from X⁰ and Y⁰ in `factors`, with S⁰ and Δτ⁰ zero. `watch` sees every iterate."""
    state = State(factors, np.zeros_like(problem.frames), np.zeros(problem.jacobians.shape[:2]))
    normal = (problem.jacobians @ adjoint(problem.jacobians)).astype(float)
    moved = problem.frames
    for _ in range(constants.iterations):
        factors = _update_factors(state.factors, moved - state.sparse, constants, run)  # steps 1 and 2
        low_rank = factors.tensor()
        sparse = _update_sparse(problem, moved - low_rank, state.sparse, constants)  # step 3
        low_rank += sparse
        delta = _update_motion(problem, normal, low_rank, state.delta, constants)  # step 4
        moved = problem.moved(delta) if delta.size else moved
        state = _assess(problem, normal, State(factors, sparse, delta), state, moved - low_rank, constants)
        if watch:
            watch(state)
        if state.converged:
            break
        if constants.cut_at_gap:
            state = replace(state, factors=cut_at_gap(factors))
    return state


def _update_factors(factors: Factors, target: np.ndarray, constants: Constants, run: Run) -> Factors:
    (rho_x, rho_y, _), (alpha, beta, _, _) = constants.rho, constants.proximal

    def ridge_solve(
        fixed: np.ndarray, data: np.ndarray, old: np.ndarray, rho: float, pull: float
    ) -> np.ndarray:
        gram = adjoint(fixed) @ fixed
        inverse = np.linalg.inv(gram + (rho + pull) * np.eye(len(gram))).astype(gram.dtype)
        return inverse @ (adjoint(fixed) @ data + pull * old)

    def update(job: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        left, right, data = job
        left = adjoint(ridge_solve(adjoint(right), adjoint(data), adjoint(left), rho_x, alpha))
        return left, ridge_solve(left, data, right, rho_y, beta)

    jobs = zip(factors.left, factors.right, to_transformed(target, factors.rows), strict=True)
    return factors.with_pairs(list(run(update, jobs)))


def _update_sparse(
    problem: Problem, residual: np.ndarray, old: np.ndarray, constants: Constants
) -> np.ndarray:
    gamma = constants.proximal[2]
    residual += gamma * old
    residual /= 1 + gamma
    sparse = lp_prox(residual * problem.known, constants.lambda_ / (1 + gamma), constants.p)
    np.copyto(sparse, residual, where=~problem.known)
    return sparse


def _update_motion(
    problem: Problem, normal: np.ndarray, model: np.ndarray, old: np.ndarray, constants: Constants
) -> np.ndarray:
    if not old.size:
        return old
    xi = constants.proximal[3]
    pull = problem.jacobians @ (problem.frames - model).reshape(len(model), -1, 1)
    system = normal + (constants.rho[2] + xi) * np.eye(old.shape[1])
    return np.linalg.solve(system, xi * old[..., None] - pull)[..., 0]


def _assess(
    problem: Problem, normal: np.ndarray, new: State, old: State, residual: np.ndarray, constants: Constants
) -> State:
    """F, and the paper's stopping rule: ν, a bound on dist(0, ∂F), against the iterate's size."""
    (rho_x, rho_y, rho_delta), (_, _, gamma, xi) = constants.rho, constants.proximal
    factors, change = new.factors, new.delta - old.delta
    triples = list(zip(factors.left, factors.right, to_transformed(residual, factors.rows), strict=True))
    nu = (
        _norm(rho_x * x - r @ adjoint(y) for x, y, r in triples)
        + _norm(rho_y * y - adjoint(x) @ r for x, y, r in triples)
        + np.sqrt(max(np.einsum("na,nab,nb->", change, normal, change), 0))
        + gamma * _norm(now - before for now, before in zip(new.sparse, old.sparse, strict=True))
        + xi * _norm([change])
    )
    left, right = _norm(factors.left), _norm(factors.right)
    size = 1 + _norm(problem.frames) + left + right + _norm(new.sparse)
    quadratic = (
        _norm(residual) ** 2 + rho_x * left**2 + rho_y * right**2 + rho_delta * _norm([new.delta]) ** 2
    )
    objective = quadratic / 2 + lp_penalty(new.sparse * problem.known, constants.lambda_, constants.p)
    return replace(new, objective=objective, converged=bool(nu / size <= constants.tolerance))


def _norm(parts: Iterable[np.ndarray]) -> float:
    return float(np.sqrt(sum(float(np.linalg.norm(part)) ** 2 for part in parts)))
