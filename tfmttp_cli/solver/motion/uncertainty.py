"""How far a pose may be off: from how much the cells of a frame disagree about it (a sandwich estimate)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.groups import Size, centre, corners, distance, generators, middle_of, project
from ..geometry.pyramid import Layer
from ..statistics import median
from .following import Followed
from .joint import JointStep
from .neighbours import Links, chained
from .residuals import GRAIN

_GIVE = 2.5  # the slices and the weights give way too, so shared motion is this much softer than predicted
_LINK_GIVE = 1.5  # between two frames, only the weights do
_THRESHOLD, _MOST_EXCESS = 20.0, 7.0  # nats for each parameter; and a factor
_LOOSE = 3
_SIDELOBE = 1.5  # grid pixels
_RESOLVED = 0.1  # grid pixels: nine in ten frames of a rigid scene end this near to their first fit
# In grid pixels, what interpolation leaves on frames without noise. A turn or a zoom averages most of it out.
_RESAMPLING, _SHIFT_RESAMPLING = 0.001, 0.006


@dataclass(frozen=True)
class Uncertainty:
    """Root mean squares over each frame, in pixels."""

    own: np.ndarray
    """Against the model."""
    whole: np.ndarray
    """Against the batch as a whole. Along a chain of frames, errors add up."""

    @property
    def loose(self) -> np.ndarray:
        """The frames that the batch holds far less firmly than the usual one."""
        return self.whole > _LOOSE * median(self.whole)

    def with_error(self, error: np.ndarray) -> Uncertainty:
        return Uncertainty(np.hypot(self.own, error), np.hypot(self.whole, error))


def uncertainty(step: JointStep, poses: np.ndarray, dof: int) -> Uncertainty:
    """For frames that `step` has just linearised at `poses`."""
    metric, normal, coupling = _metric(step.layers, poses, step.size), step.normals(), step.coupling()
    dissent = np.swapaxes(coupling.dissent(step.cell_pulls()[..., :dof]), 1, 2)
    inverse, held = step.inverses(dof)
    alone, own = (_scatter(metric, normal, each, dissent, step.noise_variance) for each in (inverse, held))
    # A frame that has settled on its own noise seems better held than the usual one, and is not.
    own = np.maximum(own, alone * max(median(own / (alone + 1e-30)), 1))
    whole = own + _GIVE**2 * np.maximum(_mean_square(metric, coupling.votes(dissent)) - alone, 0)
    left = _left_over(metric, normal, step.cell_pulls(), dof)
    own, whole = (np.sqrt(each + left) * step.grid.step for each in (own, whole))
    if step.context.evolving:  # what the weights set aside as change pulls on the frame all the same
        own, whole = _GIVE * own, np.maximum(whole, _GIVE * own)
    return Uncertainty(own, whole)


def followed_uncertainty(found: Followed, layers: Sequence[Layer], dof: int, size: Size) -> Uncertainty:
    """For frames that were aligned to a fixed model."""
    metric, dissent = _metric(layers, found.poses, size), np.swapaxes(found.pulls[..., :dof], 1, 2)
    inverse = np.linalg.inv(found.normals[:, :dof, :dof])
    square = _scatter(metric, found.normals, inverse, dissent, found.noise_variance)
    own = np.sqrt(square + _left_over(metric, found.normals, found.pulls, dof)) * layers[0].step
    return Uncertainty(own, own)


def near_threshold(linear: np.ndarray, evidence: np.ndarray, dof: int, step: int) -> np.ndarray:
    """The error to expect of matches with this `evidence`, on a search grid of this `step`.

    The `linear` error holds near the right peak. A weak match may sit on a sidelobe (the threshold effect).
    """
    excess = np.minimum(np.square(_THRESHOLD * dof / np.maximum(evidence, 1)), _MOST_EXCESS)
    return linear + np.minimum(excess * linear, _SIDELOBE * step)


def unsettled(first: np.ndarray, second: np.ndarray, size: Size, step: int) -> np.ndarray:
    """How far apart two fits put each frame, beyond what a grid of `step` resolves.

    Two fits of one rigid scene agree. Where they do not, as on a face that nods, the weights have chosen
    among its parts, and the cells that are left agree with that choice. One frame's two fits may be close by
    luck, so the usual frame's distance counts too.
    """
    changes = np.linalg.solve(first, second)
    changes /= changes[:, 2:, 2:]
    apart = np.maximum(distance(changes, middle_of(changes), size) - _RESOLVED * step, 0)
    return np.hypot(apart, median(apart))


def _scatter(
    metric: np.ndarray, normal: np.ndarray, inverse: np.ndarray, dissent: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    own = np.s_[:, : dissent.shape[1], : dissent.shape[1]]
    # A frame whose detail lies in one cell cannot disagree with itself, but it still has noise.
    noise = GRAIN / 2 * variance * np.einsum("nab,nab->n", metric[own], inverse @ normal[own] @ inverse)
    return np.maximum(_mean_square(metric, inverse @ dissent), noise)


def _left_over(metric: np.ndarray, normal: np.ndarray, pulls: np.ndarray, dof: int) -> np.ndarray:
    """Motion that the cells agree on and the pose has not followed: too simple a group, or too few steps."""
    votes = np.linalg.solve(normal, np.swapaxes(pulls, 1, 2))
    agreed = _mean_square(metric, votes.sum(axis=2, keepdims=True)) - 3 * _mean_square(metric, votes)
    return np.maximum(agreed, 0) + (_RESAMPLING if dof > 2 else _SHIFT_RESAMPLING) ** 2


def chain_uncertainty(
    links: Links, layers: Sequence[Layer], poses: np.ndarray, dof: int, size: Size
) -> Uncertainty:
    """For frames that are held by their neighbours."""
    metric, votes = _metric(layers, poses, size), _LINK_GIVE * links.votes(dof) * links.step
    between = np.pad(_mean_square(metric[1:], votes), 1, "edge") + _SHIFT_RESAMPLING**2
    own = np.minimum(between[1:], between[:-1]) / 2
    return Uncertainty(np.sqrt(own), np.sqrt(np.maximum(_mean_square(metric, chained(votes)), own)))


def _mean_square(metric: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """The sum over the cells of the mean square motions of (frames, parameters, cells) changes."""
    return (votes * (metric[:, : votes.shape[1], : votes.shape[1]] @ votes)).sum(axis=(1, 2))


def _metric(layers: Sequence[Layer], poses: np.ndarray, size: Size) -> np.ndarray:
    """(frames, 8, 8): the mean over each frame of the products of two parameters' flows."""
    middles = project(np.linalg.inv(poses), np.array([centre(layer.size) for layer in layers])[:, None])
    points = middles + (corners(size) - centre(size)) / np.sqrt(3)
    moved = np.einsum("aij,npj->napi", generators(8, size), np.dstack([points, np.ones((len(poses), 4))]))
    flows = (moved[..., :2] - points[:, None] * moved[..., 2:]).reshape(len(poses), 8, -1)
    return flows @ np.swapaxes(flows, 1, 2) / 4
