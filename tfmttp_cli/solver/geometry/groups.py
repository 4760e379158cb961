"""The transform groups, as 3×3 matrices on points (x, y, 1) with pixel centres on integers."""

from __future__ import annotations

import numpy as np

Size = tuple[int, int]
"""Width and height."""

# Each group's generators are the leading rows of this list, so the groups nest.
_GENERATORS = np.array(
    [
        [[0, 0, 1], [0, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 0, 0]],
        [[0, -1, 0], [1, 0, 0], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [0, 0, 0]],
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [0, 1, 0]],
    ],
    float,
)
PARAMETERS = {"none": 0, "translation": 2, "euclidean": 3, "similarity": 4, "affine": 6, "projective": 8}


def translation(x: float, y: float) -> np.ndarray:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1]], float)


def scaling(factor: float) -> np.ndarray:
    return np.array([[factor, 0, 0], [0, factor, 0], [0, 0, 1]], float)


def rescaled(matrix: np.ndarray, factor: float) -> np.ndarray:
    """The same motion, between grids that have `factor` times as many pixels a side."""
    return scaling(factor) @ matrix @ scaling(1 / factor)


def centre(size: Size) -> np.ndarray:
    return (np.array(size, float) - 1) / 2


def corners(size: Size) -> np.ndarray:
    return np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float) * (np.array(size) - 1)


def project(matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where a matrix, or each of a stack, sends (k, 2) points."""
    mapped = points @ np.swapaxes(matrices[..., :2], -1, -2) + matrices[..., None, :, 2]
    return mapped[..., :2] / mapped[..., 2:]


def distance(first: np.ndarray, second: np.ndarray, size: Size) -> np.ndarray:
    """How far apart two matrices, or stacks of them, put the worst corner of a frame."""
    points = corners(size)
    return np.linalg.norm(project(first, points) - project(second, points), axis=-1).max(axis=-1)


def foreshortening(matrices: np.ndarray, size: Size) -> np.ndarray:
    """How many times farther one corner of a frame is than another; infinite past the horizon."""
    depths = (corners(size) @ matrices[..., 2, :2, None])[..., 0] + matrices[..., 2, 2:]
    depths = depths * np.sign(depths[..., :1])
    return depths.max(axis=-1) / np.maximum(depths.min(axis=-1), 1e-30)


def describe(matrix: np.ndarray, size: Size) -> tuple[tuple[float, float], float, float]:
    """The shift, the angle in degrees (clockwise on screen) and the scale, at the frame's centre."""
    middle = centre(size)
    moved = project(matrix, middle[None])[0]
    local = (matrix[:2, :2] - np.outer(moved, matrix[2, :2])) / (matrix[2, :2] @ middle + matrix[2, 2])
    angle = np.degrees(np.arctan2(local[1, 0] - local[0, 1], local[0, 0] + local[1, 1]))
    shift = moved - middle
    return (float(shift[0]), float(shift[1])), float(angle), float(np.sqrt(abs(np.linalg.det(local))))


def generators(count: int, size: Size) -> np.ndarray:
    """The first `count` generators about a frame's centre. A unit of each moves its pixels by about one."""
    radius = np.hypot(*size) / np.sqrt(12)
    to_pixels = translation(*centre(size)) @ scaling(radius)
    return to_pixels @ _GENERATORS[:count] @ np.linalg.inv(to_pixels) / radius


def exponential(parameters: np.ndarray, size: Size) -> np.ndarray:
    """The group elements for (..., m) parameters: a Taylor series with scaling and squaring."""
    algebra = np.tensordot(parameters, generators(parameters.shape[-1], size), 1)
    halvings = 6
    term = result = np.broadcast_to(np.eye(3), algebra.shape)
    for order in range(1, 8):
        term = term @ algebra / (order * 2**halvings)
        result = result + term
    for _ in range(halvings):
        result = result @ result
    return result


def nearest(matrices: np.ndarray, count: int, size: Size) -> np.ndarray:
    """The members of the group with `count` parameters that move a frame most like (n, 3, 3) `matrices`."""
    if count == 8:
        return matrices / matrices[:, 2:, 2:]
    result = np.tile(np.eye(3), (len(matrices), 1, 1))
    if count == 0:
        return result
    middle = centre(size)
    offsets = (corners((max(size[0], 2), max(size[1], 2))) - centre((max(size[0], 2), max(size[1], 2)))) * 0.6
    moved = project(matrices, middle + offsets)
    target = moved.mean(axis=1)
    cross = np.swapaxes(moved - target[:, None], 1, 2) @ offsets
    if count == 6:
        result[:, :2, :2] = cross @ np.linalg.inv(offsets.T @ offsets)
    elif count > 2:
        turn = (cross[:, 0, 0] + cross[:, 1, 1] + 1j * (cross[:, 1, 0] - cross[:, 0, 1])) / (offsets**2).sum()
        turn = turn / np.abs(turn) if count == 3 else turn
        result[:, 0, 0] = result[:, 1, 1] = turn.real
        result[:, 1, 0], result[:, 0, 1] = turn.imag, -turn.imag
    result[:, :2, 2] = target - result[:, :2, :2] @ middle
    return result


def middle_of(values: np.ndarray) -> np.ndarray:
    """The median along the first axis, without the slow import that NumPy's own makes."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def middle_pose(matrices: np.ndarray, count: int, size: Size) -> np.ndarray:
    """The median of (n, 3, 3) transforms, entry by entry about the frame's centre, as a group member."""
    to_centre = translation(*centre(size))
    centred = np.linalg.inv(to_centre) @ matrices @ to_centre
    median = middle_of(centred / centred[:, 2:, 2:])
    if np.linalg.det(median) < 0.25 * middle_of(np.linalg.det(centred / centred[:, 2:, 2:])):
        median = centred[0]  # turns all round the circle have no middle
    return nearest((to_centre @ median @ np.linalg.inv(to_centre))[None], count, size)[0]
