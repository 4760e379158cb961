"""The tensor algebra, the prox and the groups, against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, linalg, stats

from tfmttp_cli.solver.geometry import groups
from tfmttp_cli.solver.paper import tensor
from tfmttp_cli.solver.paper.prox import lp_prox
from tfmttp_cli.solver.paper.unitary import dct_matrix, dft_matrix

seeded = settings(derandomize=True, deadline=None, max_examples=30)
seeds, sides = st.integers(0, 10**6), st.integers(2, 5)
unitaries = st.sampled_from([dct_matrix, dft_matrix, lambda n: stats.unitary_group.rvs(n, random_state=1)])


def block_diagonal(values, unitary):
    return linalg.block_diag(*np.einsum("kn,nij->kij", unitary, values))


def test_the_named_transforms_are_scipys():
    assert np.allclose(dct_matrix(7), fft.dct(np.eye(7), axis=0, norm="ortho"))
    assert np.allclose(dft_matrix(7), fft.fft(np.eye(7), axis=0, norm="ortho"))


@seeded
@given(seeds, sides, sides, sides, st.integers(1, 4), unitaries)
def test_the_algebra_is_that_of_block_diagonal_matrices(seed, count, rows, columns, inner, make):
    random, unitary = np.random.default_rng(seed), make(count)
    left, right = random.normal(size=(count, rows, inner)), random.normal(size=(count, inner, columns))
    both = tensor.product(left, right, unitary)
    blocks = block_diagonal(both, unitary)
    assert np.allclose(blocks, block_diagonal(left, unitary) @ block_diagonal(right, unitary))
    assert np.allclose(block_diagonal(tensor.conjugate_transpose(both, unitary), unitary), blocks.conj().T)
    assert tensor.multi_rank(both, unitary) == (min(rows, inner, columns),) * count
    u, values, v = (block_diagonal(part, unitary) for part in tensor.transformed_svd(both, unitary))
    assert np.allclose(u @ values @ v.conj().T, blocks, atol=1e-6)
    assert np.allclose(u.conj().T @ u, np.eye(u.shape[1]), atol=1e-6)


def test_real_tensors_have_a_real_product_under_the_dft():
    left, right = np.random.default_rng(0).normal(size=(2, 6, 3, 3))
    assert tensor.product(left, right, dft_matrix(6)).dtype == np.float64


@pytest.mark.parametrize("p", [0.1, 0.5, 0.9, 1.0])
def test_the_prox_is_the_brute_force_minimum(p):
    values, tried = np.linspace(-3, 3, 61), np.arange(-30000, 30001) / 10000
    costs = (tried - values[:, None]) ** 2 / 2 + 0.73 * np.abs(tried) ** p
    assert np.allclose(lp_prox(values, 0.73, p), tried[costs.argmin(axis=1)], atol=1e-4)


@seeded
@given(seeds, st.sampled_from([2, 3, 4, 6, 8]))
def test_the_groups_are_closed_under_products_and_inverses(seed, count):
    size, parameters = (60, 40), np.random.default_rng(seed).uniform(-3, 3, (2, count))
    first, second = groups.exponential(parameters, size)
    assert np.allclose(first, linalg.expm(np.tensordot(parameters[0], groups.generators(count, size), 1)))
    mixed = (first @ np.linalg.inv(second))[None]
    assert groups.distance(groups.nearest(mixed, count, size), mixed, size) < 1e-8
