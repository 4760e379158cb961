"""Singular values through the Gram matrix of the shorter side, which is far cheaper than an SVD."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..paper.tensor import adjoint

_SMALLEST = 1e-12


def by_frame(tensor: np.ndarray) -> np.ndarray:
    """The matrix with one frame in each row."""
    return tensor.reshape(len(tensor), -1)


def singular_pairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values, largest first, and left singular vectors of a matrix or a stack of them."""
    squares, vectors = np.linalg.eigh(matrix @ adjoint(matrix))
    return np.sqrt(np.maximum(squares[..., ::-1], _SMALLEST**2)), vectors[..., ::-1]


def spectral_norm(matrix: np.ndarray) -> float:
    return float(singular_pairs(_wide(matrix))[0][0])


def shrink_spectrum(
    matrix: np.ndarray, shrink: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix or stack with `shrink` applied to its singular values, and the shrunk values."""
    wide = _wide(matrix)
    values, vectors = singular_pairs(wide)
    shrunk = shrink(values).astype(values.dtype)
    rank = int(np.count_nonzero(shrunk, axis=-1).max(initial=0))
    kept = np.ascontiguousarray(vectors[..., :rank])
    scaled = kept * (shrunk / values)[..., None, :rank]
    thin = 2 * rank < wide.shape[-2]  # decides which order of the products is cheaper
    result = scaled @ (adjoint(kept) @ wide) if thin else (scaled @ adjoint(kept)) @ wide
    return (result if wide is matrix else result.swapaxes(-1, -2)), shrunk


def soft_threshold(values: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """The proximal map of the ℓ1 norm."""
    return values - np.minimum(np.maximum(values, -threshold), threshold)


def _wide(matrix: np.ndarray) -> np.ndarray:
    return matrix if matrix.shape[-2] <= matrix.shape[-1] else matrix.swapaxes(-1, -2)
