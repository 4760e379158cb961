"""Aligning further frames to a fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..gauss_newton import Stop, gauss_newton
from ..groups import PARAMETERS, nearest
from ..guides import Guide
from .batch import COARSE_PIXELS, COARSE_STEPS, FINE_PIXELS, centred, pyramids
from .joint import JointStep, Setting
from .judging import qualities
from .model import MotionModel, Pose
from .search import Matcher
from .verdicts import BLANK, UNMATCHED, doubtful_score, least_score

if TYPE_CHECKING:
    from ...options import Options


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
    poses, scores = np.array([some[0] for some in tried]), np.ones(len(guides))
    if count:
        matcher = Matcher(
            model.subspaces.__getitem__, model.search_level, len(model.subspaces), count, setting
        )
        poses, scores = matcher.best_of(frames, matcher.by_shift(frames, poses) if options.search else tried)
        if (again := np.flatnonzero(scores < doubtful_score(model.usual_score))).size:
            found, found_scores = matcher.best_of(
                [frames[index] for index in again], [tried[index] for index in again]
            )
            better = found_scores > scores[again]
            poses[again[better]], scores[again[better]] = found[better], found_scores[better]
            if options.search:
                matcher.rescue(frames, poses, scores, doubtful_score(model.usual_score))
    result = []
    for guide, frame, pose, score in zip(guides, frames, poses[:, None], scores, strict=True):
        if count and options.verdicts and (not guide.contrast or score < least_score(model.usual_score)):
            result.append(
                Pose(np.linalg.inv(centred(guide.size, size)), 0.0, UNMATCHED if guide.contrast else BLANK)
            )
            continue
        for level in range(max(model.search_level - 1, 0), -1, -1):
            step = JointStep([frame[level]], pose, setting, model.subspaces[level])
            stop = Stop(
                min(options.outer_iterations, COARSE_STEPS if level else 30),
                COARSE_PIXELS if level else FINE_PIXELS,
            )
            pose = gauss_newton(step, pose, count, stop, hold_pose=False).poses
        quality = float(qualities(step.layers, pose, step.subspace, step.coefficients, map)[0])
        result.append(Pose(nearest(model.to_middle @ np.linalg.inv(pose), count or 8, size)[0], quality))
    return result
