"""The cosines that bends are made of, and how many of them each level of the pyramid can tell apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.bends import cosine_slopes, cosines, midpoints
from ..geometry.groups import Size
from ..geometry.pyramid import Grid

_CELL = 4  # grid pixels that share one structure tensor; a shorter wave than two cells has too few to go on
_MOST_CELLS = 256  # along a side, which bounds the time and the memory of a frame
_MARGIN = 0.2  # of a side. Cosines are level at the ends of their box, and a bend is not.
_BEYOND = 8  # further cosines, too fine for any bend, on which the noise is measured


@dataclass(frozen=True)
class Box:
    """The rectangle of the model that the cosines span."""

    left: int
    top: int
    size: Size

    @classmethod
    def around(cls, grid: Grid) -> Box:
        margin = np.ceil(_MARGIN * np.array(grid.size)).astype(int)
        left, top = ((np.array([grid.left, grid.top]) - margin) * grid.step).tolist()
        width, height = ((grid.size + 2 * margin) * grid.step).tolist()
        return cls(left, top, (width, height))

    def counts(self, step: int, kind: str) -> tuple[int, int]:
        """How many cosines down and across a level can hold. Whole rows can hold twice as many."""
        across, down = (min(max(side // (step * _CELL), 4), _MOST_CELLS) for side in self.size)
        return down // 2 if kind == "smooth" else down, 1 if kind == "rows" else across // 2


class Basis:
    """The cosines of a box on the pixels of a grid, and on its cells."""

    def __init__(self, box: Box, grid: Grid, counts: tuple[int, int]) -> None:
        self.counts = counts
        down, across = counts
        x = ((grid.left + np.arange(grid.size[0])) * grid.step - box.left) / box.size[0]
        y = ((grid.top + np.arange(grid.size[1])) * grid.step - box.top) / box.size[1]
        self._rows, columns = cosines(y, down), cosines(x, across)
        first_beyond = box.counts(grid.step, "smooth")[1]
        beyond = cosines(x, first_beyond + _BEYOND)[:, first_beyond:]
        # About two cells to half a wave keep the cosines nearly as orthogonal as on the pixels.
        self.cells = (
            min(max(across + across // 2, 8), grid.size[0]),
            min(max(down + down // 4, 8), grid.size[1]),
        )
        self.centres = [
            midpoints(count) * side - 0.5 for count, side in zip(self.cells, grid.size, strict=True)
        ]
        """The cells' x and y, in grid pixels."""
        middles = [
            np.interp(c, np.arange(len(each)), each) for c, each in zip(self.centres, (x, y), strict=True)
        ]
        self.cell_columns, self.cell_rows = map(cosines, middles, (across, down))
        self._cell_slopes = list(map(cosine_slopes, middles, (across, down), box.size))
        self._middles = [np.rint(centres).astype(int) for centres in self.centres]
        self._shares = [_shares(side, count) for side, count in zip(grid.size, self.cells, strict=True)]
        self._shares_and_beyond = np.hstack([self._shares[0], beyond])
        # With 1 and the model's coordinate after the cosines, one product gives a whole field.
        self._affine_columns, self._affine_rows = (
            np.column_stack([waves, np.ones_like(places), places * side + start]).astype(np.float32)
            for waves, places, side, start in zip(
                (columns, self._rows), (x, y), box.size, (box.left, box.top), strict=True
            )
        )

    def points(self, poses: np.ndarray, bends: np.ndarray) -> np.ndarray:
        """(n, 2, height, width): where each frame's bend and then its pose send the grid's pixels."""
        terms = np.zeros((len(bends), 3, self.counts[0] + 2, self.counts[1] + 2), np.float32)
        terms[:, :2, :-2, :-2] = bends
        terms[:, 0, -2, -1] = terms[:, 1, -1, -2] = terms[:, 2, -2, -2] = 1
        tilted = poses[:, 2, :2].any()
        rows = (poses / poses[:, 2:, 2:])[:, : 3 if tilted else 2].astype(np.float32)
        terms = np.einsum("nab,nbjk->najk", rows, terms)
        points = _times(self._affine_rows @ terms, self._affine_columns.T)
        return points[:, :2] / points[:, 2:] if tilted else points

    def pooled(self, stack: np.ndarray) -> np.ndarray:
        """The sum over each cell."""
        return _times(self._shares[1].T @ stack, self._shares[0])

    def pooled_and_beyond(self, stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also each image's mean square product with cosines that are too fine for any bend."""
        sums = _times(stack, self._shares_and_beyond)
        beyond = np.square(self._rows.T @ sums[..., -_BEYOND:]).mean(axis=(1, 2))
        return self._shares[1].T @ sums[..., :-_BEYOND], beyond

    def thinned(self, stack: np.ndarray) -> np.ndarray:
        """The middle pixel of each cell."""
        x, y = self._middles
        return stack[:, y].take(x, axis=2)

    def on_cells(self, coefficients: np.ndarray) -> np.ndarray:
        return self.cell_rows @ _times(coefficients, self.cell_columns.T)

    def gradients(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `on_cells`, across and down."""
        across, down = self._cell_slopes
        return self.cell_rows @ _times(coefficients, across.T), down @ _times(
            coefficients, self.cell_columns.T
        )

    def from_cells(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `on_cells`."""
        return self.cell_rows.T @ _times(values, self.cell_columns)

    def normals(self, weights: np.ndarray, down: int, across: int) -> np.ndarray:
        """For each plane of `weights`, the weighted products of all pairs among the first cosines."""
        rows, columns = (
            (waves[:, :, None] * waves[:, None]).reshape(len(waves), -1)
            for waves in (self.cell_rows[:, :down], self.cell_columns[:, :across])
        )
        products = (rows.T @ (weights @ columns)).reshape(-1, down, down, across, across)
        return products.transpose(0, 1, 3, 2, 4).reshape(-1, down * across, down * across)


def _shares(side: int, count: int) -> np.ndarray:
    """(side, count): how much of each pixel lies in each cell."""
    before = np.clip(np.linspace(0, side, count + 1) - np.arange(side)[:, None], 0, 1)
    return np.diff(before).astype(np.float32)


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.dot(stack.reshape(-1, len(matrix)), matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def resized(coefficients: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    """With the finer cosines cut off, or added as zeros."""
    result = np.zeros((*coefficients.shape[:-2], *counts), coefficients.dtype)
    down, across = np.minimum(coefficients.shape[-2:], counts)
    result[..., :down, :across] = coefficients[..., :down, :across]
    return result
