"""`--transform auto`: a richer group only where the frame's cells, each on its own pixels, agree on it."""

from __future__ import annotations

import itertools

import numpy as np

from ..geometry.groups import PARAMETERS, Size, distance, generators, nearest
from .joint import JointStep

_GROUPS = [dof for dof in PARAMETERS.values() if dof]
_MARGIN = 3.0  # times what the cells' disagreement gives, and more for few frames
_NEGLIGIBLE = 0.012  # grid pixels


def group_within(poses: np.ndarray, size: Size, pixels: float) -> int:
    """The parameter count of the simplest group that comes within `pixels` of every pose."""
    matrices = np.linalg.inv(poses)
    return next(
        dof
        for dof in _GROUPS
        if dof == 8 or distance(nearest(matrices, dof, size), matrices, size).max() < pixels
    )


def simplest_group(step: JointStep, poses: np.ndarray) -> int:
    """The parameter count for frames that `step` has just linearised at `poses`.

    Each cell of the frames votes for a change of the poses. The square of the votes' sum is the residual that
    a parameter removes, and the sum of their squares is what it would remove if the cells were independent.
    The difference is how well each cell is predicted by the others.
    """
    count, beyond = len(poses), _beyond_translation(poses, step.size) / step.grid.step
    whitened = (_between_neighbours if step.setting.evolving else _against_the_model)(step, beyond)
    variance = step.noise_variance[-whitened.shape[1] :]
    gains = np.square(whitened) / variance[:, None]
    scatter = gains[..., 1:].sum(axis=2)
    floor = (
        _NEGLIGIBLE**2 * (2 / np.einsum("naa->n", step.coupling().own_inverse(2)) / step.noise_variance).sum()
    )
    margin = 2 if step.setting.evolving else 1  # a scene's own flow lasts for frames, and spans cells
    chosen = _GROUPS[0]
    for simpler, richer in itertools.pairwise(_GROUPS):
        free = max(count - 1, 1) * (richer - simpler)
        noise = max(scatter[simpler:richer].sum(), free * step.grain / 2)
        if gains[simpler:richer, :, 0].sum() > margin * (_MARGIN + 10 / np.sqrt(free)) * noise + floor:
            chosen = richer
    return chosen


def _against_the_model(step: JointStep, beyond: np.ndarray) -> np.ndarray:
    """(8, frames, 1 + cells): the poses that all cells ask for, and each cell's dissent.

    Times the Hessian's Cholesky factor, a group's square is its gain over the simpler ones.
    """
    count, coupling, pulls = len(beyond), step.coupling(), step.cell_pulls()
    hessian, factor = coupling.hessian(8)
    pulls = np.concatenate([pulls.sum(axis=1, keepdims=True), coupling.dissent(pulls)], axis=1)
    votes = -np.linalg.solve(hessian, pulls.transpose(2, 0, 1).reshape(8 * count, -1)).reshape(8, count, -1)
    votes[..., 0] += beyond.T
    votes -= votes.mean(axis=1, keepdims=True)
    return (factor.T @ votes.reshape(8 * count, -1)).reshape(votes.shape)


def _between_neighbours(step: JointStep, beyond: np.ndarray) -> np.ndarray:
    """The same for the changes from each frame to the next."""
    normals, pulls = step.neighbour_equations()
    votes = -np.linalg.solve(normals, np.swapaxes(pulls, 1, 2))
    wanted = votes.sum(axis=2, keepdims=True) + np.diff(beyond, axis=0)[..., None]
    votes = np.concatenate([wanted, votes - votes.mean(axis=2, keepdims=True)], axis=2)
    return np.swapaxes(np.swapaxes(np.linalg.cholesky(normals), 1, 2) @ votes, 0, 1)


def _beyond_translation(poses: np.ndarray, size: Size) -> np.ndarray:
    """Parameters for each pose such that those beyond a group are zero if the pose is in that group."""
    basis = np.linalg.pinv(np.concatenate([generators(8, size), np.eye(3)[None]]).reshape(9, 9))
    result = np.zeros((len(poses), 8))
    for simpler, richer in itertools.pairwise(_GROUPS):
        rest = np.linalg.solve(nearest(poses, simpler, size), nearest(poses, richer, size))
        result[:, simpler:richer] = (rest.reshape(-1, 9) @ basis)[:, simpler:richer]
    return result
