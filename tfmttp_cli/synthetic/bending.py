"""Planted bends, and where they put each pixel. Like `sampling`, it shares nothing with the solver's warp."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..bend import Bend
from ..solver.geometry.groups import Size, translation
from .recipe import Recipe
from .sampling import positions

_INVERSION_STEPS = 25


class PlantedBend:
    """A Gaussian random field whose spectrum falls off at the recipe's wavelength."""

    def __init__(self, recipe: Recipe, size: Size, random: np.random.Generator) -> None:
        margin = max(size) // 4  # cosines are level at the ends of their box, and a real bend is not
        box = size[0] + 2 * margin, size[1] + 2 * margin
        across, down = (np.arange(int(4 * side / recipe.wavelength) + 2) for side in box)
        across = across[:1] if recipe.bend_kind == "rows" else across
        spectrum = np.exp(
            -np.square(np.hypot(down[:, None] / box[1], across / box[0]) * recipe.wavelength / 2)
        )
        spectrum[0, 0] = 0
        spectrum *= recipe.bend / np.sqrt(2 * np.square(spectrum).sum())
        coefficients = (spectrum * random.standard_normal((2, *spectrum.shape))).astype(np.float32)
        self.bend = Bend(coefficients, box, translation(margin, margin), translation(-margin, -margin))
        columns, rows = (
            np.cos(np.pi * np.outer(np.arange(side + 1) / side, orders)) * np.where(orders, np.sqrt(2), 1)
            for side, orders in zip(box, (across, down), strict=True)
        )
        self._values, self._margin, self._size = rows @ coefficients @ columns.T, margin, size

    def in_frame(self, matrix: np.ndarray) -> np.ndarray:
        """(2, height, width): the frame's x and y for each pixel of the unmoved picture."""
        points = np.array(np.broadcast_arrays(*positions(np.eye(3), self._size)))
        x, y = points + self._at(points)
        x, y, depth = (a * x + b * y + c for a, b, c in np.linalg.inv(matrix))
        return np.array([x / depth, y / depth])

    def in_picture(self, matrix: np.ndarray) -> np.ndarray:
        """(2, height, width): the unmoved picture's x and y for each pixel of the frame."""
        points = targets = np.array(positions(matrix, self._size))
        for _ in range(_INVERSION_STEPS):
            points, before = targets - self._at(points), points
            if np.abs(points - before).max() < 1e-3:
                break
        return points

    def _at(self, points: np.ndarray) -> np.ndarray:
        where = points[::-1] + self._margin
        return np.array(
            [ndimage.map_coordinates(part, where, order=1, mode="nearest") for part in self._values]
        )
