"""Every rival on problems whose L, S and Δτ are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from tfmttp_cli.options import DECLARED, Options
from tfmttp_cli.options.model import METHODS
from tfmttp_cli.options.rivals import RivalOptions
from tfmttp_cli.solver.paper.problem import Problem
from tfmttp_cli.solver.rivals import make_rival

RIVALS = [method for method in METHODS if method != "tfm-ttp"]
each_rival = pytest.mark.parametrize("method", RIVALS)


def planted(count=24, shape=(24, 20), parameters=2, missing=0.0, noise=0.0, mix=None):
    """Mixes of two pictures of rank 2, with errors on 4% of the pixels. Returns the problem, L, S and Δτ."""
    rng = np.random.default_rng(0)
    pictures = rng.normal(size=(2, shape[0], 2)) @ rng.normal(size=(2, 2, shape[1]))
    pictures[0] = 0.3 * pictures[0] + 1
    mix = rng.uniform(-0.5, 0.5, count) if mix is None else mix
    clean = pictures[0] + mix[:, None, None] * pictures[1]
    clean /= np.linalg.norm(clean, axis=(1, 2), keepdims=True)
    level = clean[0].size ** -0.5
    known = rng.random(clean.shape) >= missing
    errors = level * rng.choice([-1.0, 0, 1], clean.shape, p=[0.02, 0.96, 0.02]) * known
    jacobians = (
        0.1 * level * rng.normal(size=(count, parameters, clean[0].size)) * known.reshape(count, 1, -1)
    )
    delta = rng.uniform(-1, 1, (count, parameters))
    frames = clean + errors - (delta[:, None] @ jacobians).reshape(clean.shape)
    frames += level * (noise + 0.3 * ~known) * rng.normal(size=clean.shape)
    return Problem(frames.astype(np.float32), known, jacobians.astype(np.float32)), clean, errors, delta


def solve(method, problem, unitary=None, **keys):
    return make_rival(Options(method=method, **keys), unitary).solve(problem)


def miss(found, right):
    return np.linalg.norm(found - right) / np.linalg.norm(right)


@each_rival
def test_recovers_the_layers_and_the_motion(method):
    problem, clean, errors, delta = planted()
    solution = solve(method, problem)
    assert solution.converged
    assert miss(solution.low_rank, clean) < 0.04
    assert miss(solution.sparse, errors) < 0.2
    assert np.abs(solution.delta - delta).max() < 0.1
    assert solution.low_rank.dtype == solution.sparse.dtype == np.float32


@each_rival
def test_fills_unknown_pixels_and_reports_no_error_there(method):
    problem, clean, _, _ = planted(parameters=0, missing=0.2)
    solution = solve(method, problem)
    unknown = ~problem.known
    assert (
        miss(solution.low_rank[unknown], clean[unknown]) < miss(problem.frames[unknown], clean[unknown]) / 4
    )
    assert not solution.sparse[unknown].any()
    assert solution.delta.shape == (24, 0)


@each_rival
def test_repeats_itself_and_leaves_the_problem_alone(method):
    problem = planted(missing=0.1, noise=0.02)[0]
    before = problem.frames.copy()
    first, second = solve(method, problem), solve(method, problem)
    assert np.array_equal(first.low_rank, second.low_rank)
    assert np.array_equal(first.delta, second.delta)
    assert np.array_equal(problem.frames, before)


@each_rival
@pytest.mark.parametrize(
    "kind", ["two frames", "more frames than pixels", "identical", "black", "none known"]
)
@pytest.mark.filterwarnings("error")
def test_stays_finite_on_degenerate_batches(method, kind):
    sizes = {"two frames": {"count": 2}, "more frames than pixels": {"shape": (3, 2)}}
    problem = planted(**sizes.get(kind, {"count": 6}))[0]
    if kind in ("identical", "black"):
        frames = np.zeros_like(problem.frames) + problem.frames[0] * (kind == "identical")
        problem = replace(problem, frames=frames)
    if kind in ("black", "none known"):
        problem = replace(problem, known=problem.known & (kind == "black"), jacobians=0 * problem.jacobians)
    solution = solve(method, problem)
    for part in (solution.low_rank, solution.sparse, solution.delta, solution.objective):
        assert np.isfinite(part).all()


@each_rival
def test_says_when_it_ran_out_of_iterations(method):
    assert not solve(method, planted()[0], inner_iterations=1).converged


OTHER_VALUES = {
    "lambda_scale": 2,
    "penalty_growth": 1.1,
    "subspace_rank": 5,
    "geodesic_step": 0.1,
    "noise_scale": 2,
    "concavity": 0,
    "reweightings": 0,
    "spatial_weight": 0.6,
    "step_ridge": 1,
}
OWN_KEYS = [
    (method, name, OTHER_VALUES[name])
    for name, declared in DECLARED.items()
    if declared.group is RivalOptions
    for method in declared.key.methods
]


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        *OWN_KEYS,
        ("lp-admm", "p", 0.8),
        *((method, "inner_tolerance", 0.1 if method != "ncalts" else 1e-5) for method in RIVALS),
    ],
)
def test_each_key_reaches_the_methods_that_accept_it(method, name, value):
    problem = planted(noise=0.05)[0]
    assert miss(solve(method, problem, **{name: value}).low_rank, solve(method, problem).low_rank) > 1e-4


@pytest.mark.parametrize("method", DECLARED["lambda_scale"].key.methods)
def test_the_reported_lambda_repeats_the_run_and_a_larger_one_flags_less(method):
    problem = replace(planted(noise=0.05)[0], unit=2.0)
    automatic = solve(method, problem)
    assert miss(solve(method, problem, lambda_=automatic.lambda_).low_rank, automatic.low_rank) < 1e-4
    assert (
        np.abs(solve(method, problem, lambda_=5 * automatic.lambda_).sparse).sum()
        < np.abs(automatic.sparse).sum()
    )


def test_rasl_reaches_the_convex_optimum():
    problem, clean, errors, _ = planted()
    optimum = np.linalg.norm(clean.reshape(24, -1), "nuc") + np.abs(errors).sum() / np.sqrt(24 * 20)
    assert solve("rasl", problem).objective == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize(
    "unitary", [fft.dct(np.eye(24), axis=0, norm="ortho"), fft.fft(np.eye(24), norm="ortho")]
)
def test_ncalts_recovers_a_batch_of_low_rank_under_a_given_unitary(unitary):
    problem, clean, _, _ = planted(mix=unitary[2].real)
    solution = solve("ncalts", problem, unitary)
    assert solution.low_rank.dtype == np.float32
    assert miss(solution.low_rank, clean) < 0.04
    assert solution.ranks[1] == 0 < solution.ranks[2]
