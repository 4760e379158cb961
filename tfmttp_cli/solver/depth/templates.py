"""Volumes on a common grid, and the template of each: the others, weighted by how much they resemble it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from ..geometry.warp import sample
from ..running import Run
from .guides import VolumeGuide
from .interpolation import sampled

_RIM = np.ones((3, 3), np.uint8)  # the finer blur reaches this far in from an edge
_MOST_ALIKE = 0.99
_LEAST_WEIGHT = 0.01  # of the greatest


@dataclass(frozen=True)
class Placed:
    """A volume on the common grid."""

    first: int
    """The slice of the grid that it starts at."""
    values: np.ndarray
    """(slices, height, width); zero where it is not known."""
    seen: np.ndarray
    """(height, width) float32, 0 or 1."""
    present: np.ndarray
    """(slices,) float32, 0 or 1."""

    @cached_property
    def energies(self) -> np.ndarray:
        """The sum of squares of each slice."""
        return np.einsum("zyx,zyx->z", self.values, self.values)

    @cached_property
    def _spread(self) -> np.ndarray:
        """Each column's share of the energy."""
        return np.einsum("zyx,zyx->yx", self.values, self.values) / (self.energies.sum() + np.float32(1e-30))

    def energies_within(self, other: Placed) -> np.ndarray:
        """Of each slice, in the part of the plane that the other has too."""
        return self.energies * np.vdot(self._spread, other.seen)

    def lowered(self, slices: int) -> Placed:
        """The same volume, further down the grid."""
        twin = copy(self)  # it keeps the sums that were taken
        object.__setattr__(twin, "first", self.first + slices)
        return twin

    def shared_with(self, other: Placed) -> tuple[slice, slice]:
        """The slices that both have: as its own, and as the other's."""
        start = max(self.first, other.first)
        stop = max(min(self.first + len(self.values), other.first + len(other.values)), start)
        return slice(start - self.first, stop - self.first), slice(start - other.first, stop - other.first)


def place(guide: VolumeGuide, pose: np.ndarray, shift: float) -> Placed:
    """`pose` maps the grid's pixels to the guide's, and `shift` is added to the guide's depths."""
    slices, height, width = guide.detail.shape
    first = math.ceil(shift)
    depths = np.arange(first, math.floor(shift) + slices) - shift
    inner = cv2.erode(guide.seen.view(np.uint8), _RIM, borderValue=0)
    seen = sample(inner, pose, (width, height), "nearest").astype(np.float32)
    present = guide.present[np.floor(depths).astype(int)] & guide.present[np.ceil(depths).astype(int)]
    values = np.empty((len(depths), height, width), np.float32)
    for depth, out in zip(depths.tolist(), values, strict=True):
        sample(sampled(guide.detail, depth), pose, (width, height), out=out)
    values *= seen
    values[~present] = 0
    return Placed(first, values, seen, present.astype(np.float32))


def correlation(one: Placed, other: Placed) -> float:
    """Over what both have."""
    mine, theirs = one.shared_with(other)
    energy = float(one.energies_within(other)[mine] @ other.present[theirs])
    energy *= float(other.energies_within(one)[theirs] @ one.present[mine])
    return float(np.vdot(one.values[mine], other.values[theirs])) / math.sqrt(energy) if energy else 0.0


def correlations_of(volumes: Sequence[Placed], run: Run) -> np.ndarray:
    """Of each with each other. The diagonal is zero."""
    rows = run(lambda at: [correlation(volumes[at], other) for other in volumes[:at]], range(len(volumes)))
    lower = np.array([row + [0.0] * (len(volumes) - len(row)) for row in rows])
    return lower + lower.T


def overlap(one: Placed, other: Placed) -> float:
    """The share of its detail that lies in the slices of the other, for the one of the two that has less."""
    mine, theirs = one.shared_with(other)
    shares = (
        each.energies[own].sum() / (each.energies.sum() or 1) for each, own in ((one, mine), (other, theirs))
    )
    return float(min(shares))


def weights_for(correlations: np.ndarray, ceiling: float) -> np.ndarray:
    """Equal while only noise sets volumes apart; in a scene that evolves, the nearest count most.

    Correlations above the `ceiling` count no more, or twins would hold only each other.
    """
    squares = np.clip(correlations, 0, min(ceiling, _MOST_ALIKE)) ** 2
    weights = (squares / (1 - squares)) ** 2
    weights /= weights.max(axis=-1, keepdims=True)
    return np.where(weights < _LEAST_WEIGHT, 0, weights)


def template_for(volume: Placed, others: Sequence[Placed], weights: np.ndarray) -> tuple[Placed, np.ndarray]:
    """Their weighted mean on the volume's slices and one more at each end, and where it is known."""
    slices, height, width = volume.values.shape
    total = np.zeros((slices + 2, height, width), np.float32)
    shares = np.zeros((len(others), slices + 2), np.float32)
    mean = Placed(volume.first - 1, total, np.ones((height, width), np.float32), np.ones(slices + 2))
    for index in np.flatnonzero(weights).tolist():
        other, weight = others[index], float(weights[index])
        mine, theirs = mean.shared_with(other)
        if mine.stop > mine.start:
            rows = total[mine].reshape(-1, width)
            cv2.scaleAdd(other.values[theirs].reshape(-1, width), weight, rows, rows)
            shares[index, mine] = weight * other.present[theirs]
    count = (shares.T @ np.array([other.seen.ravel() for other in others])).reshape(total.shape)
    total /= count + np.float32(1e-9)
    return mean, count > 0
