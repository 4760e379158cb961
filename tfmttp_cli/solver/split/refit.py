"""The last fit of X and Y, without the shrinkage by which the ridges chose the rank."""

from __future__ import annotations

from collections.abc import Callable

import cv2
import numpy as np

from ..paper.factors import Factors, leading_svd
from ..paper.tensor import adjoint, to_transformed
from ..running import Run
from .wiener import wiener

Pair = tuple[np.ndarray, np.ndarray]


def refit(
    factors: Factors, tensor: np.ndarray, noise: float, edge: float, free_rank: bool, run: Run = map
) -> Factors:
    """Fit `tensor` again in the column spaces that were found. `edge` is the noise's largest singular value.

    With `free_rank`, each slice is then filtered locally, and takes the rank that this needs.
    """
    slices = to_transformed(tensor, factors.rows)
    if not len(slices):
        return factors

    def in_column_space(index: int) -> Pair:
        return _unshrunk(leading_svd(factors.left[index], 0)[0], slices[index], edge)

    def refitted(fit: Callable[[int], Pair]) -> Factors:
        pairs = run(fit, range(len(slices)))
        return Factors.of(factors.unitary, dict(zip(factors.live, pairs, strict=True)), factors.shape)

    if not free_rank:
        return refitted(in_column_space)

    def above_the_edge(matrix: np.ndarray) -> np.ndarray:
        return np.matmul(*_unshrunk(leading_svd(matrix, edge)[0], matrix, edge))

    # Not in the column space that was found: it lacks the stars that went to S.
    scene = above_the_edge(slices[0])

    def filtered(index: int) -> Pair:
        matrix = slices[index]
        if index == 0:
            estimate = scene
        elif (shading := _shading(matrix, scene, noise)) is not None:
            estimate = shading + above_the_edge(matrix - shading)
        else:
            estimate = np.matmul(*in_column_space(index))
        left, values, right = leading_svd(wiener(matrix, estimate, noise), edge / 20 if index else 0)
        return left, values[:, None] * right

    return refitted(filtered)


def _unshrunk(basis: np.ndarray, matrix: np.ndarray, edge: float) -> Pair:
    """Noise inflates a singular value near the edge, and Gavish and Donoho's rule takes just that off."""
    roots = np.sqrt(matrix.shape)
    inner_edge = edge * abs(roots[0] - roots[1]) / roots.sum()
    right = adjoint(basis) @ matrix
    energies = np.linalg.norm(right, axis=1).astype(float) ** 2 + 1e-30
    share = np.sqrt(np.maximum(1 - edge**2 / energies, 0) * np.maximum(1 - inner_edge**2 / energies, 0))
    return basis[:, share > 0], (share.astype(right.real.dtype)[:, None] * right)[share > 0]


def _shading(matrix: np.ndarray, scene: np.ndarray, noise: float) -> np.ndarray | None:
    """`scene` under a smooth gain and offset, if that explains `matrix` but for its noise."""

    def local(image: np.ndarray) -> np.ndarray:
        return cv2.blur(image, (15, 15))

    level, mean = local(scene), local(matrix)
    variance = np.maximum(local(scene * scene) - level * level, 0) + np.float32(4 * noise**2)
    gain = (local(scene * matrix) - level * mean) / variance
    shading = local(gain) * scene + local(mean - gain * level)
    before, after = (float(np.square(part).mean()) - noise**2 for part in (matrix, matrix - shading))
    return shading if after < 0.1 * before else None
