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
_SURE, _FAIR = 0.7, 0.5  # shares of the usual evidence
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


def regrow(
    frames: Sequence[Pyramid],
    poses: np.ndarray,
    starts: np.ndarray,
    suspects: Sequence[int],
    count: int,
    setting: Setting,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Poses and their evidence from a new mosaic; None if it moves none of the frames that it tries first."""
    seed = _seed(frames, poses, suspects, setting)
    poses = poses @ np.linalg.inv(poses[seed]) @ starts[seed]
    evidence, members = np.zeros(len(frames)), np.array([seed])

    def place(chosen: Sequence[int], enough: float) -> bool:
        """Whether a frame has moved."""
        model = _mosaic([frames[index] for index in members], poses[members], count, setting)

        def one(index: int) -> tuple[np.ndarray, float]:
            beside = members[np.abs(members - index).argmin()]
            hint = starts[index] @ np.linalg.inv(starts[beside]) @ poses[beside]
            return model.place(frames[index], poses[index], hint, enough)

        before = poses[chosen]
        for index, found in zip(chosen, list(setting.run(one, chosen)), strict=True):
            poses[index], evidence[index] = found
        return bool((distance(before, poses[chosen], setting.size) > 4 * frames[0][0].step).any())

    others = [index for index in range(len(frames)) if index != seed]
    probes = sorted({*evenly(others, _PROBES), *evenly(suspects, _PROBES)} - {seed})
    if not place(probes, 1):
        return None
    usual = float(np.sort(evidence[probes])[-1 - len(probes) // 4])
    for _ in range(_MOST_ROUNDS):
        waiting = [index for index in range(len(frames)) if index not in members]
        if not waiting:
            break
        place(waiting, _SURE * usual)
        joining = [index for index in waiting if evidence[index] >= _FAIR * usual]
        if not joining:
            break
        members = np.array([*members, *joining])
    # The mosaic is clearer now than the seed was, and its occluders have faded.
    place(range(len(frames)), -1)
    place(range(len(frames)), _SURE * median(evidence[members]))
    return poses, evidence


def _mosaic(frames: Sequence[Pyramid], poses: np.ndarray, count: int, setting: Setting) -> Scrutineer:
    levels = zip(*frames, strict=True)
    return Scrutineer([mean_subspace(each, poses, setting.run, seen_by=1) for each in levels], count, setting)


def _seed(frames: Sequence[Pyramid], poses: np.ndarray, suspects: Sequence[int], setting: Setting) -> int:
    """Of a few frames, the one that agrees best with the others as they stand."""
    some = evenly([index for index in range(len(frames)) if index not in suspects] or range(len(frames)), 5)

    def support(index: int) -> float:
        model = _mosaic([frames[index][:1]], poses[[index]], 0, setting)
        return sum(model.evidence(frames[other], poses[other]) for other in some if other != index)

    return max(some, key=support)
