"""The rivals' building blocks against independent answers."""

from functools import partial

import numpy as np
import pytest

from tfmttp_cli.solver.paper.problem import Problem
from tfmttp_cli.solver.rivals.log_penalty import LogPenalty
from tfmttp_cli.solver.rivals.spectrum import shrink_spectrum, soft_threshold
from tfmttp_cli.solver.rivals.weights import noise_level


@pytest.mark.parametrize("shape", [(6, 15), (15, 6), (3, 9, 7)])
@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("threshold", [0.5, 4, 100])
def test_shrinking_through_the_gram_matrix_matches_an_svd(shape, imaginary, threshold):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape) + imaginary * rng.normal(size=shape)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    values = np.maximum(values - threshold, 0)
    found, spectrum = shrink_spectrum(matrix, partial(soft_threshold, threshold=threshold))
    np.testing.assert_allclose(found, left * values[..., None, :] @ right, atol=1e-9)
    np.testing.assert_allclose(spectrum, values, atol=1e-9)


@pytest.mark.parametrize("concavity", [0, 0.3, 1])
def test_the_log_prox_is_the_brute_force_minimum(concavity):
    values, grid = np.linspace(-3, 3, 41), np.linspace(-3, 3, 6001)
    penalty = 0.49 / concavity * np.log1p(concavity * abs(grid) / 0.7) if concavity else 0.7 * abs(grid)
    best = grid[np.argmin((grid - values[:, None]) ** 2 / 2 + penalty, axis=1)]
    np.testing.assert_allclose(LogPenalty(0.7, concavity).prox(values), best, atol=1e-3)


def test_the_slope_is_the_derivative_of_the_penalty():
    penalty, at = LogPenalty(0.7, 0.5), np.array([1.3])
    assert penalty.slope(at)[0] == pytest.approx((penalty.total(at + 1e-6) - penalty.total(at - 1e-6)) / 2e-6)


@pytest.mark.parametrize("count", [2, 5, 40])
def test_the_noise_level_is_that_of_the_planted_noise(count):
    rng = np.random.default_rng(0)
    frames = (rng.random((60, 50)) + rng.normal(0, 0.02, (count, 60, 50))).astype(np.float32)
    problem = Problem(frames, np.ones(frames.shape, bool), np.zeros((count, 0, 3000), np.float32))
    assert noise_level(problem) == pytest.approx(0.02, rel=0.1)
