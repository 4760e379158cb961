"""The factors X and Y of L = X ⋄ Y, held in the transformed domain and only where the rank is above zero."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..running import Run
from .tensor import adjoint, to_transformed


@dataclass(frozen=True)
class Factors:
    unitary: np.ndarray
    live: tuple[int, ...]
    """The rows of U whose slices are kept."""
    left: tuple[np.ndarray, ...]
    """X̂, one (n₁, r) matrix a live slice."""
    right: tuple[np.ndarray, ...]
    """Ŷ, one (r, n₂) matrix a live slice."""
    shape: tuple[int, ...]
    """n₁ and n₂."""

    @classmethod
    def of(
        cls, unitary: np.ndarray, pairs: dict[int, tuple[np.ndarray, np.ndarray]], shape: tuple[int, ...]
    ) -> Factors:
        live = tuple(sorted(row for row, (left, _) in pairs.items() if left.shape[1]))
        return cls(
            unitary, live, tuple(pairs[row][0] for row in live), tuple(pairs[row][1] for row in live), shape
        )

    @classmethod
    def start(
        cls,
        tensor: np.ndarray,
        unitary: np.ndarray,
        rows: list[int],
        rank: int | None,
        threshold: float,
        run: Run = map,
    ) -> Factors:
        """An even split of each slice's SVD, less `threshold`: the best X and Y if the ridges equal it."""

        def split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            left, values, right = leading_svd(matrix, threshold)
            root = np.sqrt(values[:rank] - values.dtype.type(threshold))
            return left[:, :rank] * root, root[:, None] * right[:rank]

        pairs = run(split, to_transformed(tensor, unitary[rows]))
        return cls.of(unitary, dict(zip(rows, pairs, strict=True)), tensor.shape[1:])

    @property
    def rows(self) -> np.ndarray:
        return self.unitary[list(self.live)]

    @property
    def multi_rank(self) -> tuple[int, ...]:
        """Without its trailing zeros."""
        ranks = {row: left.shape[1] for row, left in zip(self.live, self.left, strict=True)}
        return tuple(ranks.get(row, 0) for row in range(max(self.live, default=-1) + 1))

    def slices(self) -> np.ndarray:
        if not self.live:
            return np.zeros((0, *self.shape), np.float32)
        return np.array([left @ right for left, right in zip(self.left, self.right, strict=True)])

    def tensor(self) -> np.ndarray:
        """L, which is real: under the DFT, conjugate slices are always treated alike."""
        return to_transformed(self.slices(), adjoint(self.rows)).real

    def with_pairs(self, pairs: list[tuple[np.ndarray, np.ndarray]]) -> Factors:
        return replace(self, left=tuple(pair[0] for pair in pairs), right=tuple(pair[1] for pair in pairs))

    def cut(self, ranks: list[int]) -> Factors:
        """The best approximation with these ranks, through QR of both factors, split evenly again."""
        pairs = {}
        for row, left, right, rank in zip(self.live, self.left, self.right, ranks, strict=True):
            if rank < left.shape[1]:
                (basis, upper), (cobasis, lower) = np.linalg.qr(left), np.linalg.qr(adjoint(right))
                turn, values, coturn = np.linalg.svd(upper @ adjoint(lower))
                root = np.sqrt(values[:rank])
                left, right = basis @ turn[:, :rank] * root, root[:, None] * coturn[:rank] @ adjoint(cobasis)
            pairs[row] = left, right
        return self.of(self.unitary, pairs, self.shape)


def leading_svd(matrix: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, Σ and Vᵀ for the singular values above `threshold`, from the Gram matrix of the shorter side."""
    if matrix.shape[0] > matrix.shape[1]:
        left, values, right = leading_svd(adjoint(matrix), threshold)
        return adjoint(right), values, adjoint(left)
    wide = matrix.astype(np.result_type(matrix, np.float64))
    energies, vectors = np.linalg.eigh(wide @ adjoint(wide))
    kept = np.flatnonzero(energies > max(threshold**2 * (1 + 1e-6), 1e-12 * energies[-1], 0))[::-1]
    left, values = vectors[:, kept].astype(matrix.dtype), np.sqrt(energies[kept]).astype(matrix.real.dtype)
    return left, values, adjoint(left) @ matrix / values[:, None]
