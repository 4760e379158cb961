"""Aligning further frames to a fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..geometry.groups import PARAMETERS, foreshortening, nearest
from ..guides import Guide
from ..paper.gauss_newton import Stop, gauss_newton
from .batch import COARSE_PIXELS, COARSE_STEPS, FINE_PIXELS, centred, pyramids
from .joint import JointStep, Setting
from .judging import qualities
from .model import MotionModel, Pose
from .scrutiny import Scrutineer, fine_level, leapt, levelled_pair
from .search import Matcher, Pyramid
from .verdicts import (
    BLANK,
    MOST_FORESHORTENING,
    SURE_SHARE,
    UNMATCHED,
    doubtful_score,
    least_evidence,
    least_score,
)

if TYPE_CHECKING:
    from ...options import Options

_GOOD_EVIDENCE = 0.15


def track(
    model: MotionModel, guides: Sequence[Guide], hints: Sequence[Sequence[np.ndarray]], options: Options
) -> list[Pose]:
    """Align frames to a model that they had no part in. `hints` holds matrices worth trying for each."""
    size, count = model.size, PARAMETERS[model.transform]
    setting = Setting(size, p=options.p)
    frames = pyramids(guides, len(model.subspaces), options, map)
    tried = [
        [np.linalg.inv(matrix) @ model.to_middle for matrix in some[:2]]
        or [centred(guide.size, size) @ model.to_middle]
        for guide, some in zip(guides, hints, strict=True)
    ]
    poses, matched = np.array([some[0] for some in tried]), np.ones(len(guides), bool)
    if count:
        poses, matched = _start(model, frames, tried, setting, options.search)

    def finished(guide: Guide, frame: Pyramid, pose: np.ndarray, found: bool) -> Pose:
        judged = count and options.verdicts
        failed = Pose(np.linalg.inv(centred(guide.size, size)), 0.0, UNMATCHED if guide.contrast else BLANK)
        if judged and not (guide.contrast and found):
            return failed
        for level in range(max(model.search_level - 1, 0), -1, -1):
            step = JointStep([frame[level]], pose, setting, model.subspaces[level])
            stop = Stop(
                min(options.outer_iterations, COARSE_STEPS if level else 30),
                COARSE_PIXELS if level else FINE_PIXELS,
            )
            pose = gauss_newton(step, pose, count, stop, hold_pose=False).poses
        matrix = nearest(model.to_middle @ np.linalg.inv(pose), count or 8, size)[0]
        if judged and foreshortening(matrix, size) > MOST_FORESHORTENING:
            return failed
        return Pose(matrix, float(qualities(step.layers, pose, step.subspace, step.coefficients, map)[0]))

    return list(map(finished, guides, frames, poses[:, None], matched))


def _start(
    model: MotionModel,
    frames: Sequence[Pyramid],
    tried: list[list[np.ndarray]],
    setting: Setting,
    search: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The frames' poses on the search level, and whether each matches the model."""
    count, hints = PARAMETERS[model.transform], np.array([some[0] for some in tried])
    if search and model.usual_evidence:
        enough = np.full(len(frames), SURE_SHARE * model.usual_evidence)
        poses, evidence = _scrutinised(model, model.search_level, frames, hints, hints, enough, setting)
        return poses, evidence >= least_evidence(model.usual_evidence)
    matcher = Matcher(model.subspaces.__getitem__, model.search_level, len(model.subspaces), count, setting)
    poses, scores = matcher.best_of(frames, matcher.by_shift(frames, hints) if search else tried)
    if (again := np.flatnonzero(scores < doubtful_score(model.usual_score))).size:
        found, found_scores = matcher.best_of(
            [frames[index] for index in again.tolist()], [tried[index] for index in again.tolist()]
        )
        better = found_scores > scores[again]
        poses[again[better]], scores[again[better]] = found[better], found_scores[better]
        if search:
            matcher.rescue(frames, poses, scores, doubtful_score(model.usual_score))
    doubted = (scores < doubtful_score(model.usual_score)) | leapt(poses, hints, model.size)
    if search and (again := np.flatnonzero(doubted | (scores < SURE_SHARE * model.usual_score))).size:
        some, enough = (
            [frames[index] for index in again.tolist()],
            np.where(doubted, 1, _GOOD_EVIDENCE)[again],
        )
        level = min(fine_level(frames[0]), model.search_level)
        poses[again] = _scrutinised(model, level, some, poses[again], hints[again], enough, setting)[0]
        scores[again] = matcher.scores(some, poses[again])
    return poses, scores >= least_score(model.usual_score)


def _scrutinised(
    model: MotionModel,
    level: int,
    frames: Sequence[Pyramid],
    poses: np.ndarray,
    hints: np.ndarray,
    enough: np.ndarray,
    setting: Setting,
) -> tuple[np.ndarray, np.ndarray]:
    scrutineer = Scrutineer.of_model(model.subspaces[level : level + 2], PARAMETERS[model.transform], setting)
    found = [
        scrutineer.place(levelled_pair(frame, level), pose, hint, each)
        for frame, pose, hint, each in zip(frames, poses, hints, enough, strict=True)
    ]
    return np.array([each.pose for each in found]), np.array([each.evidence for each in found])
