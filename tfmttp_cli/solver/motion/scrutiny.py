"""A slower search on finer levels, for batches whose quick start is in doubt.

On a coarse level a bold occluder outweighs a faint scene, and the repeats of a pattern look the same.
Here contrast is levelled, and a pose is worth the area on which it matches.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import cv2
import numpy as np

from ..gauss_newton import Stop, gauss_newton
from ..groups import distance, nearest
from ..impulses import median, thinned
from ..pyramid import Layer, pooled, root_mean_square, warp_all
from ..running import evenly
from .joint import JointStep, Setting, mean_subspace
from .proposals import Features, voted_pose
from .search import Pyramid
from .subspace import Subspace

LUCKY_EVIDENCE = 0.015
_FINE_AREA = 12_000
_PROBES = 6
_FOLDS = 4
_SURE, _FAIR = 0.8, 0.5  # shares of the usual evidence
_GAIN = 1.1  # by which another pose must be better
_TURNS = (-15, 15, -30, 30)  # degrees
_MOST_ROUNDS = 8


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

    @cached_property
    def _features(self) -> Features:
        fine = self.subspaces[0]
        return Features.of(fine.slices[0], fine.seen, fine.grid.to_model)

    def evidence(self, frame: Pyramid, pose: np.ndarray) -> float:
        """About the share of the frame that matches the model closely."""
        fine = self.subspaces[0]
        view, trust = warp_all(frame[:1], pose[None], fine.grid)
        trust *= fine.seen
        model = fine.slices[:1] * trust
        view *= trust
        cross, one, other = (pooled(product, 9) for product in (view * model, view * view, model * model))
        local = cross / np.sqrt(np.abs(one * other) + np.float32(1e-6))
        return float(np.vdot(local * local * local, trust)) / frame[0].image.size

    def _refined(self, frame: Pyramid, pose: np.ndarray) -> np.ndarray:
        poses = nearest(pose[None], self.count, self.setting.size)
        for level in reversed(range(len(frame))):
            step = JointStep([frame[level]], poses, self.setting, self.subspaces[level])
            count = min(self.count, 4) if level else self.count
            poses = gauss_newton(step, poses, count, Stop(5, 0.15), hold_pose=False).poses
        return poses[0]

    def place(
        self, frame: Pyramid, pose: np.ndarray, hint: np.ndarray, enough: float
    ) -> tuple[np.ndarray, float]:
        """`pose` or a clearly better one, and its evidence. The search widens until it has `enough`."""
        searches: list[Callable[[], list[np.ndarray]]] = [
            lambda: [pose, *voted_pose(self.subspaces[0], frame[0], hint, 0)],
            lambda: [hint, *self._features.pose_of(frame[0], self.count)],
        ]
        if self.count > 2:
            searches.append(
                lambda: [
                    found
                    for turn in _TURNS
                    for found in voted_pose(self.subspaces[-1], frame[-1], hint, turn)
                ]
            )
        best, most = pose, self.evidence(frame, pose)
        for search in searches:
            if most >= enough:
                break
            for proposal in search():
                found = self._refined(frame, proposal)
                if (evidence := self.evidence(frame, found)) > max(_GAIN * most, LUCKY_EVIDENCE):
                    best, most = found, evidence
        return best, most


class Review:
    """A batch's poses under scrutiny. `frames` are levelled pairs."""

    def __init__(
        self, frames: Sequence[Pyramid], poses: np.ndarray, starts: np.ndarray, count: int, setting: Setting
    ) -> None:
        self.frames, self.poses, self.starts = frames, poses.copy(), starts
        self.count, self.setting = count, setting
        self.evidence = np.zeros(len(frames))
        self.moved = False

    def run(self, suspects: Sequence[int]) -> None:
        """Grow the batch anew if a few frames fit one of them better than they do now, and check each."""
        everyone = list(range(len(self.frames)))
        trusted = [index for index in everyone if index not in suspects] or everyone
        seed = self._seed(evenly(trusted, 5))
        self.poses = self.poses @ np.linalg.inv(self.poses[seed]) @ self.starts[seed]
        probes = evenly([index for index in everyone if index != seed], _PROBES)
        if self._place(probes, [seed], 1):
            trusted = self._grow(seed, float(np.sort(self.evidence[probes])[-1 - len(probes) // 4]))
        for _ in range(2):
            if not self._check(trusted):
                break
            trusted = np.flatnonzero(self.evidence >= _FAIR * median(self.evidence)).tolist()

    def _mosaic(self, members: Sequence[int]) -> Scrutineer:
        levels = zip(*(self.frames[index] for index in members), strict=True)
        means = [mean_subspace(each, self.poses[members], self.setting.run, seen_by=1) for each in levels]
        return Scrutineer(means, self.count, self.setting)

    def _seed(self, some: Sequence[int]) -> int:
        def support(index: int) -> float:
            model = self._mosaic([index])
            return sum(model.evidence(self.frames[each], self.poses[each]) for each in some if each != index)

        return max(some, key=support)

    def _place(self, chosen: Sequence[int], members: Sequence[int], enough: float) -> bool:
        """Match frames to the mosaic of `members`, and say whether one has moved."""
        model, before = self._mosaic(members), self.poses.copy()

        def one(index: int) -> tuple[np.ndarray, float]:
            beside = min(members, key=lambda member: abs(member - index))
            hint = self.starts[index] @ np.linalg.inv(self.starts[beside]) @ before[beside]
            return model.place(self.frames[index], before[index], hint, enough)

        for index, found in zip(chosen, self.setting.run(one, chosen), strict=True):
            self.poses[index], self.evidence[index] = found
        moved = distance(before, self.poses, self.setting.size).max() > 4 * self.frames[0][0].step
        self.moved |= bool(moved)
        return bool(moved)

    def _grow(self, seed: int, usual: float) -> list[int]:
        members = [seed]
        for _ in range(_MOST_ROUNDS):
            waiting = [index for index in range(len(self.frames)) if index not in members]
            self._place(waiting, members, _SURE * usual)
            members += (joining := [index for index in waiting if self.evidence[index] >= _FAIR * usual])
            if len(joining) in (0, len(waiting)):
                break
        return members

    def _check(self, members: Sequence[int]) -> bool:
        """Search again for the frames with the least evidence, and say whether one has moved."""
        # A frame must be no part of its own model, or it would match wherever it lay.
        folds = [range(len(self.frames))[first::_FOLDS] for first in range(min(_FOLDS, len(self.frames)))]
        models = [[index for index in members if index not in fold] or list(members) for fold in folds]
        for fold, witnesses in zip(folds, models, strict=True):
            self._place(fold, witnesses, -1)
        enough, moved = _SURE * median(self.evidence), False
        for fold, witnesses in zip(folds, models, strict=True):
            weak = sorted((each for each in fold if self.evidence[each] < enough), key=self.evidence.item)
            while weak and self._place(weak[:2], witnesses, enough):
                weak, moved = weak[2:], True
        return moved
