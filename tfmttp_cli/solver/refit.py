"""The last fit of X and Y, without the shrinkage by which the ridges chose the rank."""

from __future__ import annotations

import cv2
import numpy as np

from .factors import Factors, leading_svd
from .running import Run
from .tensor import adjoint, to_transformed

Pair = tuple[np.ndarray, np.ndarray]


def refit(
    factors: Factors, tensor: np.ndarray, noise: float, edge: float, free_rank: bool, run: Run = map
) -> Factors:
    """Fit `tensor` again in the column spaces that were found. `edge` is the noise's largest singular value.

    With `free_rank`, a slice that only shades the first one may take the rank that this needs.
    """
    slices = to_transformed(tensor, factors.rows)
    if not len(slices):
        return factors
    if free_rank and factors.left[0].shape[1] > 0.6 * min(factors.shape):
        # The picture's own spectrum runs on into the noise, so a cut would lose more detail than noise.
        first = _whole(slices[0], 0)
    else:
        first = _unshrunk(leading_svd(factors.left[0], 0)[0], slices[0], edge)
    scene = first[0] @ first[1]

    def again(index: int) -> Pair:
        matrix = slices[index]
        if free_rank and (shading := _shading(matrix, scene, noise)) is not None:
            rest = matrix - shading
            left, right = _unshrunk(leading_svd(rest, edge)[0], rest, edge)
            return _whole(shading + left @ right, edge / 20)
        return _unshrunk(leading_svd(factors.left[index], 0)[0], matrix, edge)

    pairs = [first, *run(again, range(1, len(slices)))]
    return Factors.of(factors.unitary, dict(zip(factors.live, pairs, strict=True)), factors.shape)


def _whole(matrix: np.ndarray, threshold: float) -> Pair:
    left, values, right = leading_svd(matrix, threshold)
    return left, values[:, None] * right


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
