"""Frames that the others do not predict: search for them again, and fail those that stay lost."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..geometry.groups import distance
from ..impulses import median
from ..running import evenly
from .batch import Batch
from .joint import JointStep, learnt_subspace
from .judging import against_model, against_the_rest
from .search import Matcher
from .subspace import Subspace
from .verdicts import CERTAIN_SCORE, SURE_SHARE, UNMATCHED, confirming_score, doubtful_score, least_score

_MOST_WITNESSES = 64


def judge(batch: Batch) -> None:
    """Search again for the frames that the others do not predict, and drop those that stay lost."""
    if not batch.count or len(batch.good) < 2:
        return
    step, doubtful = settle(batch)
    clique, plain = _clique(batch, step)
    doubtful = np.array(sorted({*doubtful.tolist(), *_strangers(batch, clique)}), int)
    scores = _search_again(batch, doubtful, batch.level, batch.usual_score)
    batch.unsure = doubtful[scores < SURE_SHARE * batch.usual_score].tolist() + (clique if plain else [])
    batch.drop(doubtful[scores < least_score(batch.usual_score)].tolist())


def settle(batch: Batch) -> tuple[JointStep, np.ndarray]:
    """Fit the batch on its search level and note its usual score. The frames returned are doubtful."""
    step, descent = batch.descend(batch.poses[batch.good], batch.level, 5)
    batch.adopt(step, descent, batch.level)
    batch.usual_score, doubtful = _doubtful(batch, step)
    return step, doubtful


def reconsider(batch: Batch, step: JointStep, level: int) -> bool:
    """Search again for doubtful and failed frames, and say whether the fit must be made again.

    On the coarse level a half-hidden frame can pass in a wrong pose, or fail to find the right one.
    """
    if not batch.count or len(batch.good) < 3:
        return False
    usual, doubtful = _doubtful(batch, step)
    dropped = [index for index, reason in batch.reasons.items() if reason == UNMATCHED]
    lost = np.array([*doubtful, *dropped], int)
    scores = _search_again(batch, lost, level, usual)
    for index in lost[scores >= confirming_score(usual)].tolist():
        batch.reasons.pop(index, None)
    if usual >= CERTAIN_SCORE:
        batch.drop(lost[scores < confirming_score(usual) / 2].tolist())
    return bool(doubtful.size or np.isin(lost, batch.good).any())


def _doubtful(batch: Batch, step: JointStep) -> tuple[float, np.ndarray]:
    """The usual score on `step`'s level, and the frames that fall clearly short of it."""
    good = np.array(batch.good)
    scores = against_the_rest(step.layers, batch.poses[good], step.coefficients, batch.setting.run)
    usual = median(scores) if len(good) > 3 else float(scores.max())
    scatter = median(np.abs(scores - usual))
    doubtful = scores < max(doubtful_score(usual), usual - max(5 * scatter, 0.04))
    if doubtful.all():
        doubtful[scores.argmax()] = False
    return usual, good[doubtful]


def _clique(batch: Batch, step: JointStep) -> tuple[list[int], bool]:
    """Frames that are unlike the mean, and so may only predict each other; and whether most are like it.

    If most are, the light is no reason for the difference, and a wrong pose may be.
    """
    if len(step.subspace.slices) == 1:
        return [], True
    good = np.array(batch.good)
    scores = against_the_rest(step.layers, batch.poses[good], step.coefficients[:, :1], batch.setting.run)
    usual = median(scores)
    return good[scores < SURE_SHARE * usual].tolist(), usual > SURE_SHARE * batch.usual_score


def _strangers(batch: Batch, clique: list[int]) -> list[int]:
    """Those of a clique that a model of the other frames does not predict either, such as two title cards."""
    if not clique:
        return []
    others = [index for index in batch.good if index not in clique]
    model = _learnt(batch, others, batch.level)
    layers = [batch.frames[index][batch.level] for index in clique]
    scores = against_model(layers, batch.poses[clique], model, batch.setting.run)
    return np.array(clique)[scores < least_score(batch.usual_score)].tolist()


def _learnt(batch: Batch, members: list[int], level: int) -> Subspace:
    some = evenly(members, _MOST_WITNESSES)
    return learnt_subspace([batch.frames[index][level] for index in some], batch.poses[some], batch.setting)


def _search_again(batch: Batch, lost: np.ndarray, level: int, usual: float) -> np.ndarray:
    """Move the `lost` frames to their best match with the others, and return its scores."""
    if not lost.size:
        return np.zeros(0)
    learnt = partial(_learnt, batch, [index for index in batch.good if index not in lost] or batch.good)
    matcher = Matcher(learnt, level, len(batch.frames[0]), batch.count, batch.setting)
    frames = [batch.frames[index] for index in lost]
    home = batch.starts[lost] @ np.linalg.inv(batch.middle(batch.starts[batch.good]))
    proposals = [[pose] for pose in batch.poses[lost]]
    if batch.options.search:
        for tried, start, shifted in zip(proposals, home, matcher.by_shift(frames, home), strict=True):
            tried += [start, *shifted]
    poses, scores = matcher.best_of(frames, proposals)
    if batch.options.search:
        matcher.rescue(frames, poses, scores, doubtful_score(usual))
    moved = distance(poses, batch.poses[lost], batch.setting.size).max() > frames[0][level].step
    if moved:
        batch.forget()
    batch.poses[lost] = poses
    return scores
