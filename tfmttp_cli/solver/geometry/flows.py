"""How each motion parameter moves the pixels of a grid, and sums over the Jacobian that never form it."""

from __future__ import annotations

import numpy as np

from .groups import Size, centre, generators, scaling, translation
from .pyramid import Grid


class Flows:
    """The flow of parameter a at (x, y) is a polynomial: Σ table[a, axis, j, i] yʲ xⁱ grid pixels.

    A unit of a parameter moves a frame of `size` by about one grid pixel.
    """

    def __init__(self, grid: Grid, size: Size, count: int) -> None:
        radius = np.hypot(*size) / np.sqrt(12)
        to_model = translation(*centre(size)) @ scaling(radius)
        algebra = np.linalg.inv(to_model) @ generators(count, size) @ to_model * radius
        self.count, self._row_stride = count, grid.row_stride
        self.table = np.zeros((count, 2, 3, 3))
        for axis in (0, 1):
            for (j, i), column in (((0, 1), 0), ((1, 0), 1), ((0, 0), 2)):
                self.table[:, axis, j, i] += algebra[:, axis, column]
                self.table[:, axis, j + axis, i + 1 - axis] -= algebra[:, 2, column]
        x = ((grid.left + np.arange(grid.size[0])) * grid.step - centre(size)[0]) / radius
        y = ((grid.top + np.arange(grid.size[1])) * grid.step - centre(size)[1]) / radius
        self._x, self._y = (np.vander(v, 5, increasing=True).astype(np.float32) for v in (x, y))
        products = np.zeros((count, count, 2, 2, 5, 5))
        for j in range(3):
            for i in range(3):
                products[..., j : j + 3, i : i + 3] += (
                    self.table[:, None, :, None, j, i, None, None] * self.table[None, :, None]
                )
        pairs = [products[:, :, 0, 0], products[:, :, 0, 1] + products[:, :, 1, 0], products[:, :, 1, 1]]
        self._products = np.stack(pairs, axis=2).reshape(count * count, 75)

    def _moments(self, stack: np.ndarray, stride: int = 1) -> np.ndarray:
        rows = (stack.reshape(-1, stack.shape[-1]) @ self._x).reshape(*stack.shape[:-1], 5)
        return stride * self._y[::stride].T @ rows

    def project(self, across: np.ndarray, down: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Jᵀr for each frame, (n, m), from its gradients."""
        moments = np.stack([self._moments(across * residual), self._moments(down * residual)], axis=1)
        return moments[..., :3, :3].reshape(-1, 18) @ self.table.reshape(-1, 18).T

    def normal(self, across: np.ndarray, down: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """JᵀWJ for each frame, (n, m, m). On a large grid, from only some of the rows."""
        stride = self._row_stride
        across, down, weight = (part[:, ::stride] for part in (across, down, weight))
        weighted = across * weight
        terms = [weighted * across, weighted * down, down * weight * down]
        moments = np.stack([self._moments(term, stride) for term in terms], axis=1)
        return (moments.reshape(-1, 75) @ self._products.T).reshape(len(weight), self.count, self.count)

    def jacobians(self, across: np.ndarray, down: np.ndarray, stride: int = 1) -> np.ndarray:
        """J itself, (n, m, pixels), on every `stride`-th row and column."""
        flow = self._y[::stride, :3] @ self.table.astype(np.float32) @ self._x[::stride, :3].T
        taken = np.s_[:, None, ::stride, ::stride]
        result = across[taken] * flow[:, 0] + down[taken] * flow[:, 1]
        return result.reshape(len(across), self.count, flow.shape[-2] * flow.shape[-1])
