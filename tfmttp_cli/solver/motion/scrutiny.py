"""A slower search on finer levels, for a frame whose quick start is in doubt.

On a coarse level a bold occluder outweighs a faint scene, and the repeats of a pattern look the same.
Here contrast is levelled, and a pose is worth the area on which it matches.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from ..geometry.groups import Size, centre, foreshortening, nearest, project
from ..geometry.pyramid import Grid, Layer, pooled, root_mean_square, warp_all
from ..impulses import median, thinned
from ..paper.gauss_newton import Stop, gauss_newton
from .joint import JointStep, Setting
from .proposals import Features, voted_pose
from .search import Pyramid
from .subspace import Subspace
from .verdicts import LUCKY_EVIDENCE

_FINE_AREA = 12_000
_LEAP = 0.25  # of the diagonal
_STEEPEST = 1.8  # on a faint scene, a steeper tilt is a match with an occluder
_GAIN = 1.1  # by which another pose must be better
_CLEAR_GAIN = 1.4
_TURNS = (-15, 15, -30, 30)  # degrees


class Placing(NamedTuple):
    pose: np.ndarray
    evidence: float
    mended: bool
    """It is clearly better than where the frame was, and not just another fit of a changing shape."""


def leapt(poses: np.ndarray, others: np.ndarray, size: Size) -> np.ndarray:
    """Whether frames lie so far from `others` that they may have met a repeat or an occluder."""
    here, there = (project(np.linalg.inv(each), centre(size)[None])[:, 0] for each in (poses, others))
    return np.linalg.norm(here - there, axis=1) > _LEAP * np.hypot(*size)


def fine_level(frame: Pyramid) -> int:
    return max((level for level, layer in enumerate(frame) if layer.image.size >= _FINE_AREA), default=0)


def levelled(image: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Detail whose contrast nowhere exceeds what is usual in it."""
    energy = cv2.GaussianBlur(image * image, (0, 0), 1.5)
    usual = max(median(thinned(energy[trust > 0])), 1e-4 * float(energy.mean()), 1e-12)
    image = image / np.sqrt(np.maximum(energy, np.float32(usual)))
    return image / np.float32(root_mean_square(image, trust))


def levelled_pair(frame: Pyramid, level: int) -> list[Layer]:
    """The layer on `level` and the next coarser one, if there is one."""
    return [
        replace(layer, image=levelled(layer.image, layer.trust), precise=False, sharp=False)
        for layer in frame[level : level + 2]
    ]


class Scrutineer:
    """Places levelled pairs of layers on a model that is a pair of mean frames."""

    def __init__(self, subspaces: Sequence[Subspace], count: int, setting: Setting) -> None:
        self.subspaces, self.count, self.setting = subspaces, count, setting

    @classmethod
    def of_model(cls, subspaces: Sequence[Subspace], count: int, setting: Setting) -> Scrutineer:
        """From a pair of levels that were not levelled."""
        means = [
            replace(each, slices=levelled(each.slices[0] * each.seen, each.seen)[None], kept=np.ones(1))
            for each in subspaces
        ]
        return cls(means, count, setting)

    @cached_property
    def _features(self) -> Features:
        fine = self.subspaces[0]
        return Features.of(fine.slices[0], fine.seen, fine.grid.to_model)

    def evidence(self, frame: Pyramid, pose: np.ndarray) -> float:
        """About the share of the frame that matches the model closely."""
        fine = self._near(frame, 0, pose, 0)
        view, trust = warp_all(frame[:1], pose[None], fine.grid)
        # A pose that enlarges the frame must not gain area by it.
        area = frame[0].image.size * max(float(trust.sum() / (frame[0].trust.sum() + 1)), 1)
        trust *= fine.seen
        model = fine.slices[:1] * trust
        view *= trust
        cross, one, other = (pooled(product, 9) for product in (view * model, view * view, model * model))
        local = cross / np.sqrt(np.abs(one * other) + np.float32(1e-6))
        return float(np.vdot(local * local * local, trust)) / area

    def _near(self, frame: Pyramid, level: int, pose: np.ndarray, reach: float) -> Subspace:
        """The model under the frame and for `reach` frames around it: a mosaic may be far larger."""
        layer = frame[level]
        return self.subspaces[level].within(
            Grid.around([layer], pose[None]), int(reach * max(layer.image.shape))
        )

    def _voted(self, frame: Pyramid, level: int, hint: np.ndarray, turns: Sequence[int]) -> list[np.ndarray]:
        near = self._near(frame, level, hint, 0.5)
        return [pose for turn in turns for pose in voted_pose(near, frame[level], hint, turn)]

    def _refined(self, frame: Pyramid, pose: np.ndarray) -> np.ndarray:
        poses = nearest(pose[None], self.count, self.setting.size)
        for level in reversed(range(len(frame))):
            step = JointStep([frame[level]], poses, self.setting, self._near(frame, level, poses[0], 0.05))
            count = min(self.count, 4) if level else self.count
            poses = gauss_newton(step, poses, count, Stop(5, 0.15), hold_pose=False).poses
        return poses[0]

    def place(self, frame: Pyramid, pose: np.ndarray, hint: np.ndarray, enough: float) -> Placing:
        """`pose` or a better one. The search widens until it has `enough`."""
        searches: list[Callable[[], list[np.ndarray]]] = [
            lambda: [pose, *self._voted(frame, 0, hint, [0])],
            lambda: [hint, *self._features.pose_of(frame[0], self.count)],
        ]
        if self.count > 2:
            searches.append(lambda: self._voted(frame, -1, hint, _TURNS))
        best = pose
        most = first = self.evidence(frame, pose)
        for search in searches:
            if most >= enough:
                break
            for proposal in search():
                found = self._refined(frame, proposal)
                if foreshortening(found, self.setting.size) > _STEEPEST:
                    continue
                if (evidence := self.evidence(frame, found)) > max(_GAIN * most, LUCKY_EVIDENCE):
                    best, most = found, evidence
        return Placing(best, most, most > _CLEAR_GAIN * first)
