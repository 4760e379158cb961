"""Cubic-spline resampling. It shares nothing with the solver's warp, so it can serve as its judge."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..solver.geometry.groups import Size


def positions(matrix: np.ndarray, size: Size) -> tuple[np.ndarray, np.ndarray]:
    """The x and y to which `matrix` sends every pixel of an image of `size`."""
    columns, rows = np.arange(size[0]), np.arange(size[1])[:, None]
    x, y, depth = (a * columns + b * rows + c for a, b, c in matrix)
    return x / depth, y / depth


def inside(matrix: np.ndarray, size: Size, target: Size, margin: float = 0) -> np.ndarray:
    """Which pixels of an image of `size` land in one of size `target`, `margin` pixels clear of its edge."""
    return within(np.array(positions(matrix, size)), target, margin)


def within(points: np.ndarray, target: Size, margin: float = 0) -> np.ndarray:
    x, y = points
    edge = margin - 0.5
    return (x >= edge) & (y >= edge) & (x <= target[0] - 1 - edge) & (y <= target[1] - 1 - edge)


class Surface:
    """A (height, width, channels) image as a smooth function, mirrored beyond its edges."""

    def __init__(self, image: np.ndarray) -> None:
        self._splines = [
            ndimage.spline_filter(plane.astype(np.float32), output=np.float32, mode="mirror")
            for plane in np.moveaxis(image, 2, 0)
        ]

    def seen_through(self, matrix: np.ndarray, size: Size) -> np.ndarray:
        """The image of `size` whose pixels `matrix` maps onto this one."""
        return self.at(np.array(positions(matrix, size)))

    def at(self, points: np.ndarray) -> np.ndarray:
        """The image whose pixels lie at these (2, height, width) x and y."""
        where = points[::-1]
        planes = [
            ndimage.map_coordinates(each, where, mode="mirror", prefilter=False) for each in self._splines
        ]
        return np.stack(planes, axis=2)
