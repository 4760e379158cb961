"""Aligning a batch: find a start, descend the pyramid, and judge each frame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...fit import Fit
from ..geometry.groups import PARAMETERS, foreshortening, nearest
from ..guides import Guide
from ..impulses import median
from ..paper.gauss_newton import MethodStep, gauss_newton
from ..paper.parameters import choose_constants, given_lambda, summarise
from ..paper.problem import Method
from ..paper.tfm_ttp import TfmTtp
from ..paper.unitary import fixed_unitary, without_frames
from ..running import Run
from .batch import Batch, centred, pyramids
from .joint import JointStep
from .judging import qualities
from .lost import judge
from .model import MotionModel, Pose, group_name
from .refinement import refine
from .review import review_start
from .start import find_start
from .verdicts import MOST_FORESHORTENING

if TYPE_CHECKING:
    from ...options import Options


@dataclass(frozen=True)
class MotionFit:
    model: MotionModel
    poses: list[Pose]
    history: list[float]
    fit: Fit


def fit_motion(
    guides: Sequence[Guide],
    options: Options,
    starts: Sequence[np.ndarray | None] | None = None,
    unitary: np.ndarray | None = None,
    run: Run = map,
    progress: Callable[[int, int], None] | None = None,
) -> MotionFit:
    """Align the frames to each other. `starts` holds a matrix, or None, for each."""
    width, height = np.sort([guide.size for guide in guides], axis=0)[(len(guides) - 1) // 2].tolist()
    size = width, height
    given = np.array(
        [
            centred(guide.size, size) if start is None else np.linalg.inv(start)
            for guide, start in zip(guides, starts or [None] * len(guides), strict=True)
        ]
    )
    if options.transform != "none":
        given = nearest(given, PARAMETERS.get(options.transform, 8), size)
    batch = Batch(guides, given, size, options, run)
    total = batch.level + 3

    def report(done: int) -> None:
        if progress:
            progress(done, total)

    origins = given.copy()
    origins[batch.good] = find_start(batch)
    report(1)
    judge(batch)
    review_start(batch)
    report(2)
    if options.method == "tfm-ttp" and options.joint_step:
        step, converged = refine(batch, lambda level: report(total - level))
        good = batch.good
        fit = _joint_summary(step, [guides[index] for index in good], options, converged)
    else:
        if options.transform == "auto":
            refine(batch, lambda level: report(total - level))  # only the joint step can choose the group
        good = batch.good
        batch.poses[good], batch.history, fit = _run_method(batch, guides, origins, unitary)
        batch.subspaces.clear()
        step = batch.descend(batch.poses[good], batch.finest_level(), count=0)[0]
    scores = dict(
        zip(
            good,
            qualities(step.layers, batch.poses[good], step.subspace, step.coefficients, run).tolist(),
            strict=True,
        )
    )
    del step
    to_middle = np.linalg.inv(batch.middle(batch.poses[good])) if batch.count else np.eye(3)
    model = MotionModel(
        size,
        guides[0].shrink,
        group_name(batch.count),
        batch.complete_model(),
        batch.level,
        to_middle,
        batch.usual_score,
        batch.usual_evidence,
    )
    matrices = to_middle @ np.linalg.inv(batch.poses)
    matrices = nearest(matrices, batch.count or 8, size)
    batch.drop([index for index in good if foreshortening(matrices[index], size) > MOST_FORESHORTENING])
    poses = [
        Pose(np.linalg.inv(centred(guide.size, size)), 0.0, batch.reasons[index])
        if index in batch.reasons
        else Pose(matrices[index], scores[index])
        for index, guide in enumerate(guides)
    ]
    return MotionFit(model, poses, batch.history, fit)


def _joint_summary(step: JointStep, guides: Sequence[Guide], options: Options, converged: bool) -> Fit:
    size = step.size
    noise = median(
        np.array([guide.noise * guide.contrast * guide.shrink / (guide.stats.norm or 1) for guide in guides])
    )
    constants = choose_constants(
        options, given_lambda(options, max(size), len(guides)), max(noise, 1e-9), size, 1.0
    )
    rank = min(*size, options.rank or size[0])
    return summarise(constants, 1.0, (rank,) * len(step.subspace.slices), converged)


def _run_method(
    batch: Batch, guides: Sequence[Guide], origins: np.ndarray, unitary: np.ndarray | None
) -> tuple[np.ndarray, list[float], Fit]:
    options, size, good = batch.options, batch.setting.size, batch.good
    kept = [guides[index] for index in good]
    unitary = fixed_unitary(
        options.unitary, None if unitary is None else without_frames(unitary, good), len(good)
    )
    frames = pyramids(
        kept, min(batch.level + 2, len(batch.frames[0])), options, batch.setting.run, detail=False
    )
    norms = np.array([guide.stats.norm for guide in kept])
    poses = nearest(origins[good], batch.count or 8, size)
    for level in reversed(range(len(frames[0]))):
        method: Method
        if options.method == "tfm-ttp":
            method = TfmTtp(options, unitary, given_lambda(options, max(size), len(good)), batch.setting.run)
        else:
            from ..rivals import make_rival

            method = make_rival(options, unitary)
        step = MethodStep([frame[level] for frame in frames], norms, size, method)
        stop = replace(batch.stop(level, options.outer_iterations), pixels=0.02 if level else 0.01)
        descent = gauss_newton(step, poses, batch.count, stop)
        poses = descent.poses
    return poses, descent.history, step.solution.fit(options.p, descent.converged)
