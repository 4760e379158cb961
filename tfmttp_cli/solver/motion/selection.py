"""`--transform auto`: the simplest group that leaves no motion which the noise could not explain."""

from __future__ import annotations

import itertools

import numpy as np

from ..geometry.groups import PARAMETERS, Size, generators, nearest
from ..geometry.pyramid import gradients
from .joint import JointStep

_COUNTS = [count for count in PARAMETERS.values() if count]
_SQUARES = 8
_MARGIN = 3.0  # times what noise gives, and more for few frames
_MOSTLY = 0.5
_DRAWS = 4
_NEGLIGIBLE = 0.012  # grid pixels


def simplest_group(step: JointStep, poses: np.ndarray, count: int) -> int:
    """The parameter count for frames that `step` has just linearised at `poses`.

    A richer group must remove clearly more of the residual than it does of pure noise. The noise is
    drawn from the residual itself, by flipping its sign on squares of the frame, so it has the size
    and the grain of whatever the model fails to explain.
    """
    stiffness = (step.normal[:, 0, 0] + step.normal[:, 1, 1]) / 2
    normal = step.normal + (step.usual + 1e-6 * stiffness)[:, None, None] * np.eye(8)
    inverse = np.linalg.inv(normal)
    wanted = _beyond_translation(poses, step.size) / step.grid.step - (inverse @ step.pull[..., None])[..., 0]
    draws = inverse @ _noise_pulls(step)
    if len(poses) >= 4 * len(step.subspace.slices) > 4:
        # Motion that follows the light may be the light's doing, so it is no reason to keep a parameter.
        patterns = np.linalg.qr(step.coefficients)[0]
        wanted[:, :count] -= patterns @ (patterns.T @ wanted[:, :count])
    wanted[:, count:] += _absorbed_motion(step)[:, count:]
    signal = _unexplained((wanted - wanted.mean(axis=0))[..., None], inverse, step.usual)
    noise = _unexplained(draws - draws.mean(axis=0), inverse, step.usual)
    # Along a mosaic, errors add up from frame to frame, which the squares of one frame cannot show.
    drifted = step.grid.area * step.grid.step**2 > 2 * step.size[0] * step.size[1]
    floor = (_NEGLIGIBLE * (3 if drifted else 1)) ** 2 * (stiffness / step.usual).sum()
    chosen = _COUNTS[0]
    for simpler, richer in itertools.pairwise(_COUNTS):
        margin = _MARGIN + 10 / np.sqrt(max(len(poses) - 1, 1) * (richer - simpler))
        if signal[simpler] - signal[richer] > margin * (noise[simpler] - noise[richer]) + floor:
            chosen = richer
    return chosen


def _absorbed_motion(step: JointStep) -> np.ndarray:
    """Each frame's Δτ that the slices have learnt in its place, and that the residual no longer shows.

    Light also looks a little like motion, so only a mix of slices that is mostly motion counts.
    """
    subspace, coefficients = step.subspace, step.coefficients
    if len(subspace.slices) == 1:
        return np.zeros((len(coefficients), 8))
    stride = step.grid.slice_stride
    some = np.s_[..., ::stride, ::stride]
    share = (step.weight[some].mean(axis=0) * subspace.seen[some]).ravel()
    flows = (step.flows.jacobians(*gradients(subspace.slices[:1]), stride)[0] * share).astype(float)
    rest = subspace.slices[1:][some].reshape(-1, len(share)) * share.astype(float)
    basis, sizes, units = np.linalg.svd(rest, full_matrices=False)
    motions = np.linalg.lstsq(flows.T, units.T, rcond=None)[0]
    likeness, mixes = np.linalg.eigh(motions.T @ (flows @ units.T))
    mixes = mixes[:, likeness > _MOSTLY]
    gains = np.maximum(coefficients[:, :1], 0.1 * coefficients[:, 0].mean() + 1e-30)
    return -(coefficients[:, 1:] / gains) @ (basis * sizes) @ mixes @ (motions @ mixes).T


def _beyond_translation(poses: np.ndarray, size: Size) -> np.ndarray:
    """Parameters for each pose such that those beyond a group are zero if the pose is in that group."""
    basis = np.linalg.pinv(np.concatenate([generators(8, size), np.eye(3)[None]]).reshape(9, 9))
    result = np.zeros((len(poses), 8))
    for simpler, richer in itertools.pairwise(_COUNTS):
        rest = np.linalg.solve(nearest(poses, simpler, size), nearest(poses, richer, size))
        result[:, simpler:richer] = (rest.reshape(-1, 9) @ basis)[:, simpler:richer]
    return result


def _noise_pulls(step: JointStep) -> np.ndarray:
    height, width = step.grid.shape
    side = max(np.sqrt(height * width) / _SQUARES, 4)
    rows, columns = (np.arange(height) / side).astype(int), (np.arange(width) / side).astype(int)
    squares = np.random.default_rng(0).choice(
        np.array([-1, 1], np.float32), (_DRAWS, rows[-1] + 1, columns[-1] + 1)
    )
    signs = squares[:, rows][:, :, columns]

    def pulls(block: slice) -> np.ndarray:
        across, down, residual = step.linearise(block)
        return np.stack([step.flows.project(across, down, residual * sign) for sign in signs], axis=-1)

    return np.concatenate(list(step.setting.run(pulls, step.blocks)))


def _unexplained(parameters: np.ndarray, inverse: np.ndarray, usual: np.ndarray) -> dict[int, float]:
    """For each group, the residual energy that it costs to hold the other parameters at zero."""
    costs = {8: 0.0}
    for count in _COUNTS[:-1]:
        extra = parameters[:, count:]
        energies = (extra * np.linalg.solve(inverse[:, count:, count:], extra)).sum(axis=1).mean(axis=1)
        costs[count] = float((energies / usual).sum())
    return costs
