"""How much of the motion is left to the matrices while the bends are fitted.

The matrices of a batch that bends have taken up what they could of its bends. Their parameters have no prior,
so they would follow the noise, and tilt a frame wherever it is hidden.
"""

from __future__ import annotations

import numpy as np

from ..geometry.bends import cosines, midpoints, moved, spread_over
from ..geometry.groups import PARAMETERS, Size, nearest, project
from .basis import Box

_TAKEN_UP = 2.0  # times what it leaves: how much of a bend in long waves a matrix can hold


def simplest_dof(poses: np.ndarray, dof: int, size: Size, bend: float) -> int:
    """The fewest parameters that hold all of the `poses` but what a bend of this RMS accounts for."""
    points = spread_over(size, 64).T

    def rest(fewer: int) -> float:
        gaps = project(nearest(poses, fewer, size), points) - project(poses, points)
        return float(np.sqrt(2 * np.square(gaps).mean()))

    return min([dof, *(each for each in PARAMETERS.values() if each > 1 and rest(each) < _TAKEN_UP * bend)])


def regrouped(
    poses: np.ndarray, bends: np.ndarray, dof: int, size: Size, box: Box
) -> tuple[np.ndarray, np.ndarray]:
    """The same motion, as poses with `dof` parameters and bends that hold the rest."""
    simpler, (down, across) = nearest(poses, dof, size), bends.shape[2:]
    x, y = midpoints(2 * across), midpoints(2 * down)
    columns, rows = cosines(x, across), cosines(y, down)
    points = np.array(np.meshgrid(box.left + x * box.size[0], box.top + y * box.size[1]), np.float32)
    fields = [
        moved(rest, points + rows @ bend @ columns.T) - points
        for rest, bend in zip(np.linalg.solve(simpler, poses), bends, strict=True)
    ]
    return simpler, rows.T @ np.array(fields) @ columns / np.float32(points[0].size)
