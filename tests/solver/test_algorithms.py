"""The two algorithms, against answers found another way."""

import numpy as np
import pytest

from tfmttp_cli.solver.geometry.groups import exponential
from tfmttp_cli.solver.geometry.pyramid import Layer
from tfmttp_cli.solver.paper.factors import Factors
from tfmttp_cli.solver.paper.gauss_newton import MethodStep
from tfmttp_cli.solver.paper.gauss_seidel import Constants, gauss_seidel
from tfmttp_cli.solver.paper.problem import Problem
from tfmttp_cli.solver.paper.rank import cut_at_gap
from tfmttp_cli.solver.paper.unitary import dct_matrix, dft_matrix


def random_problem(parameters):
    random = np.random.default_rng(0)
    frames = random.normal(size=(5, 8, 7))
    return Problem(frames, np.ones(frames.shape, bool), random.normal(size=(5, parameters, 56)))


@pytest.mark.parametrize("unitary", [dct_matrix(5), dft_matrix(5)])
def test_the_ridges_threshold_the_singular_values(unitary):
    problem = random_problem(0)
    start = Factors.start(problem.frames, unitary, list(range(5)), None, 0.0)
    state = gauss_seidel(
        problem, start, Constants(1e6, 0.5, (1.0, 4.0, 1.0), tolerance=1e-6, iterations=3000)
    )
    left, values, right = np.linalg.svd(np.tensordot(unitary, problem.frames, 1), full_matrices=False)
    expected = np.tensordot(unitary.conj().T, left * np.maximum(values - 2, 0)[:, None] @ right, 1)
    assert state.converged
    assert np.allclose(state.factors.tensor(), expected, atol=5e-3)


@pytest.mark.parametrize("p", [0.3, 1.0])
def test_the_objective_never_rises(p):
    problem, seen = random_problem(3), []
    start = Factors.start(problem.frames, dct_matrix(5), list(range(5)), 2, 0.0)
    constants = Constants(0.3, p, (0.1, 0.2, 0.3), tolerance=0, iterations=40)
    gauss_seidel(problem, start, constants, watch=lambda state: seen.append(state.objective))
    assert np.all(np.diff(seen) < 1e-9)
    assert seen[-1] < 0.98 * seen[0]


def test_the_papers_rule_cuts_at_a_gap():
    frames = np.array([np.diag([3, 2, 1e-4, 1e-4]), np.diag([2, 1e-4, 1e-4, 1e-4])])
    assert cut_at_gap(Factors.start(frames, np.eye(2), [0, 1], None, 0.0)).multi_rank == (2, 1)


def test_the_jacobians_match_finite_differences():
    y, x = np.mgrid[:50, :60]
    image = (0.2 + np.exp(-((x - 27) ** 2 / 120 + (y - 23) ** 2 / 70))).astype(np.float32)
    step = MethodStep(
        [Layer(image, np.ones_like(image), 1, (60, 50), 1.0, False)], np.ones(1), (60, 50), None
    )
    problem = step.linearise(np.eye(3)[None], 8)
    for jacobian, change in zip(problem.jacobians[0], 0.05 * np.eye(8), strict=True):
        ahead, behind = (step.linearise(exponential(d[None], (60, 50)), 8).frames for d in (change, -change))
        expected = ((ahead - behind) * problem.known).ravel() / 0.1
        assert np.linalg.norm(jacobian - expected) < 0.02 * np.linalg.norm(expected)
