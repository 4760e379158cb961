"""The transformed tensor product and its algebra. A tensor is (n₃, n₁, n₂): frames come first."""

from __future__ import annotations

import numpy as np


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrices, -1, -2).conj()


def to_transformed(tensor: np.ndarray, unitary: np.ndarray) -> np.ndarray:
    """Â = U[A], which applies U to every tube. Some rows of U give just those slices."""
    single = tensor.dtype in (np.float32, np.complex64)
    if single:
        unitary = unitary.astype(np.complex64 if np.iscomplexobj(unitary) else np.float32)
    tubes = tensor.reshape(len(tensor), tensor.shape[1] * tensor.shape[2])
    return np.dot(unitary, tubes).reshape(len(unitary), *tensor.shape[1:])


def from_transformed(slices: np.ndarray, unitary: np.ndarray) -> np.ndarray:
    """A = Uᵀ[Â]. It is real when its imaginary part is only rounding, as under the DFT of real tensors."""
    tensor = to_transformed(slices, adjoint(unitary))
    if np.iscomplexobj(tensor) and tensor.size:
        rounding = np.sqrt(np.finfo(tensor.dtype).eps) * np.abs(tensor.real).max()
        if np.abs(tensor.imag).max() <= rounding:
            return np.ascontiguousarray(tensor.real)
    return tensor


def product(left: np.ndarray, right: np.ndarray, unitary: np.ndarray) -> np.ndarray:
    """A ⋄ B: the slices multiply as matrices in the transformed domain."""
    return from_transformed(to_transformed(left, unitary) @ to_transformed(right, unitary), unitary)


def conjugate_transpose(tensor: np.ndarray, unitary: np.ndarray) -> np.ndarray:
    return from_transformed(adjoint(to_transformed(tensor, unitary)), unitary)


def transformed_svd(tensor: np.ndarray, unitary: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin U, Σ and V of A = U ⋄ Σ ⋄ Vᵀ."""
    left, values, right = np.linalg.svd(to_transformed(tensor, unitary), full_matrices=False)
    diagonal = values[:, :, None] * np.eye(values.shape[1], dtype=values.dtype)
    return (
        from_transformed(left, unitary),
        from_transformed(diagonal, unitary),
        from_transformed(adjoint(right), unitary),
    )


def multi_rank(tensor: np.ndarray, unitary: np.ndarray, tolerance: float = 1e-6) -> tuple[int, ...]:
    """The rank of each transformed slice, counting singular values above `tolerance` times the largest."""
    values = np.linalg.svd(to_transformed(tensor, unitary), compute_uv=False)
    return tuple((values > tolerance * values.max()).sum(axis=1).tolist())
