"""The start for large motion: try poses against a model, refine each, and keep the one that agrees best."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..geometry.groups import nearest
from ..geometry.pyramid import Layer
from ..paper.gauss_newton import Stop, gauss_newton
from ..running import blocks, evenly
from .joint import JointStep, Setting, mean_subspace
from .judging import against_model
from .proposals import Correlator, Features
from .subspace import Subspace
from .verdicts import LUCKY_SCORE

Pyramid = Sequence[Layer]
"""One frame's layers, finest first."""

_PROBES = 4  # a costly search is tried on this many frames, and goes on only if it places one
_SURE, _FAIR = 0.8, 0.55  # shares of the best score
_POOR, _LEAST = 0.35, 0.15
_FEATURE_AREA, _FEATURE_SIDE = 25_000, 80


class Matcher:
    """Places frames on a model, which `subspace_on` gives for any level. Matches are judged on `level`."""

    def __init__(
        self, subspace_on: Callable[[int], Subspace], level: int, levels: int, count: int, setting: Setting
    ) -> None:
        self.subspace_on, self.level, self.count, self.setting = subspace_on, level, count, setting
        self.subspaces = {
            each: subspace_on(each) for each in range(min(level + 1, levels - 1), level - 1, -1)
        }

    def _correlator(self, level: int, square: bool) -> Correlator:
        subspace = self.subspaces[level]
        width, height = (-(-side // subspace.grid.step) for side in self.setting.size)
        return Correlator(subspace, (max(width, height),) * 2 if square else (width, height))

    @cached_property
    def _features(self) -> tuple[int, Features]:
        area = self.setting.size[0] * self.setting.size[1] / self.subspaces[self.level].grid.step ** 2
        level = max(0, self.level - int(np.ceil(np.log(_FEATURE_AREA / area) / np.log(4))))
        subspace = self.subspace_on(level)
        return level, Features.of(subspace.slices[0], subspace.seen, subspace.grid.to_model)

    def by_shift(self, frames: Sequence[Pyramid], poses: np.ndarray) -> list[list[np.ndarray]]:
        correlator = self._correlator(self.level, square=False)

        def some(block: slice) -> list[list[np.ndarray]]:
            pairs = zip(frames[block], poses[block], strict=True)
            return [
                [found for _, found in correlator.shifts(frame[self.level], pose)] for frame, pose in pairs
            ]

        parts = self.setting.run(some, blocks(len(frames), 4 * self.subspaces[self.level].grid.area))
        return [found for part in parts for found in part]

    def by_turn(self, frames: Sequence[Pyramid], poses: np.ndarray) -> list[list[np.ndarray]]:
        level = max(self.subspaces)
        correlator = self._correlator(level, square=True)
        return list(
            self.setting.run(lambda at: correlator.turns(frames[at][level], poses[at]), range(len(frames)))
        )

    def by_features(self, frames: Sequence[Pyramid], poses: np.ndarray) -> list[list[np.ndarray]]:
        level, features = self._features
        return list(self.setting.run(lambda frame: features.pose_of(frame[level], self.count), frames))

    @property
    def wider_searches(self) -> list[Callable[[Sequence[Pyramid], np.ndarray], list[list[np.ndarray]]]]:
        if self.count <= 2:
            return []
        return [self.by_turn] + [self.by_features] * (min(self.setting.size) >= _FEATURE_SIDE)

    def scores(self, frames: Sequence[Pyramid], poses: np.ndarray) -> np.ndarray:
        layers = [frame[self.level] for frame in frames]
        return against_model(layers, poses, self.subspaces[self.level], self.setting.run)

    def best_of(
        self, frames: Sequence[Pyramid], proposals: list[list[np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's best pose once refined, and its score: −1 if nothing was proposed.

        The first proposal stands unless another does better than luck.
        """
        best, best_scores = np.tile(np.eye(3), (len(frames), 1, 1)), np.full(len(frames), -1.0)
        owners = [index for index, found in enumerate(proposals) for _ in found]
        everything = [pose for found in proposals for pose in found]
        for block in blocks(len(owners), self.subspaces[self.level].grid.area // 40 + 1):
            tried = [frames[owner] for owner in owners[block]]
            poses = nearest(np.array(everything[block]), self.count, self.setting.size)
            for level, subspace in self.subspaces.items():
                step = JointStep([frame[level] for frame in tried], poses, self.setting, subspace)
                count = min(self.count, 6 if level == self.level else 4)  # few pixels cannot tell a shear
                poses = gauss_newton(step, poses, count, Stop(5, 0.15), hold_pose=False).poses
            for owner, pose, score in zip(owners[block], poses, self.scores(tried, poses), strict=True):
                if score > best_scores[owner] and (score > LUCKY_SCORE or best_scores[owner] == -1):
                    best[owner], best_scores[owner] = pose, score
        return best, best_scores

    def rescue(self, frames: Sequence[Pyramid], poses: np.ndarray, scores: np.ndarray, enough: float) -> None:
        """Search ever more widely for the frames that score under `enough`, changing `poses` and `scores`."""
        for propose in self.wider_searches:
            waiting = np.flatnonzero(scores < enough)
            probes = np.zeros(len(waiting), bool)
            probes[evenly(range(len(waiting)), _PROBES)] = True
            for chosen in (waiting[probes], waiting[~probes]):
                if not chosen.size:
                    break
                some = [frames[index] for index in chosen]
                found, found_scores = self.best_of(some, propose(some, poses[chosen]))
                better = found_scores > np.maximum(scores[chosen] + 0.05, max(0.6 * enough, LUCKY_SCORE))
                poses[chosen[better]], scores[chosen[better]] = found[better], found_scores[better]
                if not (found_scores[better] >= enough).any():
                    break


def grow(
    frames: Sequence[Pyramid], starts: np.ndarray, level: int, count: int, setting: Setting
) -> tuple[np.ndarray, np.ndarray]:
    """Poses and scores from a mosaic that starts as one frame and grows by those that match it."""

    def matcher(members: np.ndarray) -> Matcher:
        fixed = poses[members]

        def mosaic(each: int) -> Subspace:
            return mean_subspace([frames[index][each] for index in members], fixed, setting.run, seen_by=1)

        return Matcher(mosaic, level, len(frames[0]), count, setting)

    poses, scores = starts.copy(), np.full(len(frames), -1.0)
    seed = _seed(frames, starts, level, setting)
    placed = np.arange(len(frames)) == seed
    while not placed.all():
        members, waiting = np.flatnonzero(placed), np.flatnonzero(~placed)
        model, some = matcher(members), [frames[index] for index in waiting.tolist()]
        # A drifting frame has turned and zoomed much as its nearest placed neighbour has.
        beside = members[np.abs(waiting[:, None] - members).argmin(axis=1)]
        hints = starts[waiting] @ np.linalg.inv(starts[beside]) @ poses[beside]
        found, found_scores = model.best_of(some, model.by_shift(some, hints))
        if len(members) > 1:
            former = model.scores(some, poses[waiting])
            stay = former >= found_scores
            found[stay], found_scores[stay] = poses[waiting[stay]], former[stay]
        best = max(scores[placed].max(), found_scores.max())
        if best < _POOR or found_scores.max() < _SURE * best:
            model.rescue(some, found, found_scores, max(best / 2, _POOR))
            best = max(best, found_scores.max())
        poses[waiting], scores[waiting] = found, found_scores
        # The first round admits only close matches, since a repeating pattern gives fair ones too.
        joining = found_scores >= max((_SURE if len(members) == 1 else _FAIR) * best, _LEAST)
        if not joining.any():
            break
        placed[waiting] = joining
    scores[seed] = scores.max()
    return poses, scores


def _seed(frames: Sequence[Pyramid], starts: np.ndarray, level: int, setting: Setting) -> int:
    """Of a few frames from the middle of the batch, the one that is most like the others."""
    spread = sorted(
        {round(share * (len(frames) - 1)) for share in (0.3, 0.4, 0.5, 0.6, 0.7)}
        if len(frames) > 5
        else range(len(frames))
    )
    likeness = np.zeros((len(spread), len(spread)))
    for row, index in enumerate(spread[:-1]):
        subspace = mean_subspace([frames[index][level]], starts[[index]], map)
        correlator = Correlator(subspace, subspace.grid.size)
        for column, other in list(enumerate(spread))[row + 1 :]:
            likeness[row, column] = likeness[column, row] = correlator.shifts(
                frames[other][level], starts[other], 1
            )[0][0]
    return spread[int(likeness.sum(axis=1).argmax())]
