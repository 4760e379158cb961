"""How well a level fixes the poses. On a smooth, noisy picture a coarser level can know them better."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.groups import Size, nearest
from ..geometry.pyramid import gradients
from ..impulses import median
from ..running import evenly
from .joint import JointStep

_DROWNED = 0.25


@dataclass(frozen=True)
class Estimate:
    poses: np.ndarray
    count: int
    variance: float
    """Of the usual frame's pose, up to a factor that all levels share."""
    noise_share: float
    """How much of the energy in the model's gradients is the frames' own noise."""

    @classmethod
    def of(cls, step: JointStep, poses: np.ndarray, count: int) -> Estimate:
        share = median(np.array([_noise_share(step, index) for index in evenly(range(len(poses)), 3)]))
        variance = (median(step.spread) * step.grid.step / (1 - share)) ** 2
        return cls(poses, count, variance + 1e-30, share)

    def steadied_by(self, coarser: Estimate | None, size: Size) -> np.ndarray:
        """The poses, averaged with the coarser level's if noise has drowned the detail on this one."""
        if coarser is None or self.noise_share < _DROWNED:
            return self.poses
        if (coarser.count, len(coarser.poses)) != (self.count, len(self.poses)):
            return self.poses
        trust = self.variance / (self.variance + coarser.variance)
        return nearest(self.poses + trust * (coarser.poses - self.poses), self.count or 8, size)


def _noise_share(step: JointStep, index: int) -> float:
    across, down, residual = step.linearise(slice(index, index + 1))
    noise = np.square(gradients(residual)).sum() / max(len(step.layers) - 1, 1)
    energy = np.vdot(across * across + down * down, np.square(step.weight[index]))
    return min(float(noise / (energy + 1e-30)), 0.95)
