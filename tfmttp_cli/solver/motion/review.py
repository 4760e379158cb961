"""A second opinion on a batch's start, by the slower search of `scrutiny`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.groups import PARAMETERS, distance
from ..impulses import median
from ..running import evenly
from .batch import Batch
from .joint import Setting, mean_subspace
from .judging import disorder
from .lost import settle
from .scrutiny import Placing, Scrutineer, fine_level, leapt, levelled_pair
from .search import Pyramid
from .verdicts import BLANK, CERTAIN_SCORE, LUCKY_EVIDENCE, SURE_SHARE, least_evidence

_PROBES = 6
_FOLDS = 4
_FAIR_SHARE, _LOW_SHARE, _AMPLE_SHARE = 0.5, 0.7, 0.9  # of the usual evidence
_PROOF = 0.4  # more evidence than a wrong repeat gets from one frame
_MOST_ROUNDS = 8
_FEW_CERTAIN = 0.65  # a few frames hold less proof, and are soon reviewed
_MOVED = 2.5  # grid pixels
_WEAK_SCORE = 0.3


def review_start(batch: Batch) -> None:
    """Search again on a finer level if the frames agree poorly, or if some are unsure or have leapt."""
    tried = np.array([index for index in range(len(batch.frames)) if batch.reasons.get(index) != BLANK])
    if not (batch.count and batch.options.search and len(tried) > 1):
        return
    leaping, weak = _leaping(batch, tried), batch.usual_score < _WEAK_SCORE
    suspects = np.flatnonzero(leaping | np.isin(tried, batch.unsure)).tolist()
    certain = CERTAIN_SCORE if len(tried) > _PROBES else _FEW_CERTAIN
    wholly = bool(leaping.any()) or batch.usual_score < certain
    if not (suspects or wholly):
        return
    level = min(max(fine_level(batch.frames[0]), batch.finest_level()), batch.level)
    if level == batch.level and not wholly:
        return  # they have been searched for on this level already
    frames = list(batch.setting.run(lambda index: levelled_pair(batch.frames[index], level), tried))
    # On this level a descent reaches only a pixel or two, so `auto` must not leave a tilt for later.
    count = PARAMETERS["projective"] if wholly and batch.options.transform == "auto" else batch.count
    review = _Review(frames, batch.poses[tried], batch.starts[tried], count, batch.setting)
    review.run(suspects, wholly)
    evidence, usual = review.evidence, median(review.evidence)
    fair = evidence >= max(_FAIR_SHARE * usual, 2 * LUCKY_EVIDENCE)
    if improved := usual >= 2 * LUCKY_EVIDENCE and review.improves():
        batch.poses[tried], batch.count = review.poses, count
        for index in tried[fair].tolist():
            batch.reasons.pop(index, None)
        batch.drop(tried[evidence < least_evidence(usual)].tolist())
    if weak:
        batch.drop(tried[_leaping(batch, tried) & ~fair].tolist())
    if improved:
        _restart(batch, level, usual)


def _restart(batch: Batch, level: int, usual_evidence: float) -> None:
    """Go on from poses that were found on `level`, since no coarser one can be trusted."""
    batch.poses = batch.poses @ batch.middle(batch.poses[batch.good])
    batch.level, batch.usual_evidence = level, usual_evidence
    batch.forget()
    settle(batch)


def _leaping(batch: Batch, tried: np.ndarray) -> np.ndarray:
    """Which frames lie far from the one before or the one after."""
    moves = np.linalg.inv(batch.starts[tried]) @ batch.poses[tried]
    leaps = leapt(moves[1:], moves[:-1], batch.setting.size)
    return np.append(leaps, False) | np.append(False, leaps)


def _upper_quartile(evidence: np.ndarray) -> float:
    """What a well-placed frame has, even if most are not."""
    return float(np.sort(evidence)[-1 - len(evidence) // 4])


def _outside(some: Sequence[int], among: Sequence[int]) -> list[int]:
    return [index for index in among if index not in some]


class _Review:
    """A batch's poses under scrutiny. `frames` are levelled pairs."""

    def __init__(
        self, frames: Sequence[Pyramid], poses: np.ndarray, starts: np.ndarray, count: int, setting: Setting
    ) -> None:
        self.frames, self.poses, self.starts = frames, poses.copy(), starts
        self.count, self.setting = count, setting
        self.evidence = np.zeros(len(frames))
        self.before = poses
        self.mended: list[int] = []

    def run(self, suspects: Sequence[int], wholly: bool) -> None:
        """Check each frame against the others. A batch that is `wholly` in doubt may first grow anew."""
        everyone = range(len(self.frames))
        trusted = _outside(suspects, everyone) or list(everyone)
        if wholly:
            trusted = self._regrow(self._seed(evenly(trusted, 5))) or trusted
        for _ in range(2):
            if not self._check(trusted):
                break
            trusted = np.flatnonzero(self.evidence >= _FAIR_SHARE * _upper_quartile(self.evidence)).tolist()

    def improves(self) -> bool:
        some = {*evenly(self.mended, _PROBES), *evenly(range(len(self.frames)), 2 * _PROBES)}
        return bool(self.mended) and self._lowers_disorder(sorted(some))

    def _lowers_disorder(self, some: list[int]) -> bool:
        """Evidence alone would also follow shading."""
        layers = [self.frames[index][0] for index in some]
        return disorder(layers, self.poses[some]) < disorder(layers, self.before[some])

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
        """Match frames to the mosaic of `members`, and say whether one was mended."""
        model, before = self._mosaic(members), self.poses.copy()

        def one(index: int) -> Placing:
            beside = min(members, key=lambda member: abs(member - index))
            hint = self.starts[index] @ np.linalg.inv(self.starts[beside]) @ before[beside]
            return model.place(self.frames[index], before[index], hint, enough)

        mended = []
        for index, found in zip(chosen, self.setting.run(one, chosen), strict=True):
            self.poses[index], self.evidence[index] = found.pose, found.evidence
            apart = distance(before[index], found.pose, self.setting.size)
            if found.mended and apart > _MOVED * self.frames[0][0].step:
                mended.append(index)
        self.mended += mended
        return bool(mended)

    def _regrow(self, seed: int) -> list[int]:
        """The frames that join a new mosaic; none if the first few that are tried gain nothing by it."""
        self.before = self.poses @ np.linalg.inv(self.poses[seed]) @ self.starts[seed]
        self.poses, members = self.before.copy(), [seed]
        probes = evenly(_outside(members, range(len(self.frames))), _PROBES)
        if not (self._place(probes, members, _PROOF) and self._lowers_disorder([seed, *probes])):
            self.poses, self.mended = self.before.copy(), []
            return []
        usual = _upper_quartile(self.evidence[probes])
        for _ in range(_MOST_ROUNDS):
            waiting = _outside(members, range(len(self.frames)))
            self._place(waiting, members, SURE_SHARE * usual)
            joining = [index for index in waiting if self.evidence[index] >= _FAIR_SHARE * usual]
            members += joining
            if len(joining) in (0, len(waiting)):
                break
        return members

    def _check(self, members: Sequence[int]) -> bool:
        """Search again for the frames with the least evidence, and say whether one was mended."""
        # A frame must be no part of its own model, or it would match wherever it lay.
        everyone = range(len(self.frames))
        folds = [everyone[first::_FOLDS] for first in everyone[:_FOLDS]]
        models = [_outside(fold, members) or _outside(fold, everyone) for fold in folds]
        for fold, witnesses in zip(folds, models, strict=True):
            self._place(fold, witnesses, -1)
        # Where frames had to be mended, a slightly low one is more likely half right than half hidden.
        share = _AMPLE_SHARE if self.mended else _LOW_SHARE
        enough, moved = share * _upper_quartile(self.evidence), False
        for fold, witnesses in zip(folds, models, strict=True):
            weak = sorted((each for each in fold if self.evidence[each] < enough), key=self.evidence.item)
            while weak and self._place(weak[:2], witnesses, enough):
                weak, moved = weak[2:], True
        return moved
