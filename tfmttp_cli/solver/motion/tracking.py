"""Aligning further frames to a fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..geometry.groups import PARAMETERS, nearest
from ..guides import Guide
from ..paper.gauss_newton import gauss_newton
from .joint import JointStep, Setting
from .matching import Match
from .model import MotionModel, Pose
from .prepare import Pyramid, centred, prepare
from .refinement import stop_on
from .templates import Placer
from .uncertainty import uncertainty
from .verdicts import BLANK, faults, reason_for, unmoved

if TYPE_CHECKING:
    from ...options import Options


def track(
    model: MotionModel, guides: Sequence[Guide], hints: Sequence[Sequence[np.ndarray]], options: Options
) -> list[Pose]:
    """Align frames to a model that they had no part in. `hints` holds matrices worth trying for each."""
    size, dof, levels = model.size, PARAMETERS[model.transform], len(model.subspaces)
    setting, level = Setting(size, options), model.search_level
    frames = prepare([model.sensor.cleared(guide) for guide in guides], levels, level, setting)
    tried = [
        [np.linalg.inv(matrix) @ model.to_middle for matrix in some[:2]]
        or [centred(guide.size, size) @ model.to_middle]
        for guide, some in zip(guides, hints, strict=True)
    ]
    matches = [Match(some[0], 0, 0) for some in tried]
    if dof:
        placer = Placer(
            model.subspaces[level : level + 2],
            dof,
            model.standard.correlation_for(0.6),
            model.standard,
            setting,
        )
        matches = placer.place(frames, tried)

    def finished(guide: Guide, frame: Pyramid, match: Match) -> Pose:
        judged, pose = dof and options.verdicts, match.pose[None]
        if judged and not (guide.contrast and model.standard.admits(match)):
            return Pose.failed(guide.size, size, reason_for(match) if guide.contrast else BLANK)
        for each in range(max(level - 1, 0), -1, -1):
            layer = frame.layers[each]
            step = JointStep([layer], pose, setting, model.subspaces[each])
            # Against a fixed model a step leaves about a fifth of itself, so the last need not be tiny.
            stop = stop_on(each, setting)
            pose = gauss_newton(
                step,
                pose,
                dof,
                replace(stop, pixels=stop.pixels * (6 if each else 2), spreads=1.5),
                hold_pose=False,
            ).poses
        matrix = nearest(model.to_middle @ np.linalg.inv(pose), dof or 8, size)[0]
        doubt = uncertainty(step, pose, dof)
        own = float(doubt.own[0])
        if judged and (
            reason := faults(matrix[None], doubt, model.uncertainty or own, size, frame.detail.step)[0]
        ):
            return Pose.failed(guide.size, size, reason)
        as_it_came = np.linalg.inv(centred(guide.size, size))
        if model.still and unmoved(matrix[None], as_it_came[None], doubt, size):
            matrix = as_it_came
        return Pose(matrix, float(step.qualities[0]), float(np.hypot(own, model.uncertainty)))

    return list(map(finished, guides, frames, matches))
