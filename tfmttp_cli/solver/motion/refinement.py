"""The joint descent from the search's level to the finest, on which `auto` settles its group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..bends.left_over import bending_left
from ..geometry.groups import middle_pose, nearest
from ..geometry.pyramid import SEARCH_AREA, Grid
from ..guides import LARGEST_CANVAS
from ..paper.gauss_newton import Descent, Stop, gauss_newton
from ..statistics import median
from .joint import Context, JointStep, fitted_step
from .neighbours import Links
from .prepare import Pyramid, centred
from .search import misclosure
from .selection import choose_between_neighbours, choose_group
from .subspace import Subspace
from .uncertainty import Uncertainty, chain_uncertainty, uncertainty

_COARSE_STEPS, _CHAIN_STEPS = 10, 4
_FINE_PIXELS, _COARSE_PIXELS = 0.006, 0.05
_UNSURE = 0.1  # grid pixels


@dataclass(frozen=True)
class Refined:
    poses: np.ndarray
    dof: int
    subspaces: dict[int, Subspace]
    """By level, for those that the descent went through."""
    uncertainty: Uncertainty
    qualities: np.ndarray
    descent: Descent
    bending_left: float = 0.0


def stop_on(level: int, context: Context) -> Stop:
    most = context.options.outer_iterations
    if level:
        return Stop(min(most, _COARSE_STEPS), _COARSE_PIXELS, context.options.outer_tolerance)
    # An evolving scene leaves its poses far more open, and they would creep for ever.
    return Stop(most, _FINE_PIXELS * (4 if context.evolving else 1), context.options.outer_tolerance)


def descend(
    frames: Sequence[Pyramid], poses: np.ndarray, level: int, dof: int, context: Context, rough: bool = False
) -> tuple[JointStep, Descent]:
    """A `rough` descent stops as early as it would on a coarse level."""
    step = JointStep([frame.layers[level] for frame in frames], poses, context)
    if level >= frames[0].search_level:
        step.sweep(poses)  # the mean alone would pull them after their shading
    return step, gauss_newton(step, poses, dof, stop_on(level or rough, context))


def descend_in_group(
    frames: Sequence[Pyramid],
    poses: np.ndarray,
    level: int,
    dof: int,
    context: Context,
    rough: bool = False,
    step: JointStep | None = None,
) -> tuple[JointStep, Descent, list[int]]:
    """With `auto`, it tries groups until the frames prove the last. It may go on from a `step`."""
    if step:
        descent = gauss_newton(step, poses, dof, stop_on(level, context))
    else:
        step, descent = descend(frames, poses, level, dof, context, rough)
    tried = [dof]
    while context.options.transform == "auto":
        choice = choose_group(step, descent.poses)
        wanted = choice.likely if choice.likely > max(tried) else choice.proven
        if wanted == dof or tried.count(wanted) > 1:
            break
        del step
        start, dof = regrouped(frames, descent.poses, dof, wanted, context), wanted
        step, descent = descend(frames, start, level, dof, context, rough)
        tried.append(dof)
    return step, descent, tried


def refine(
    frames: Sequence[Pyramid],
    poses: np.ndarray,
    dof: int,
    context: Context,
    report: Callable[[int], None] = lambda level: None,
    fitted: JointStep | None = None,
) -> Refined:
    """From poses that were fitted on the search's level, by the step `fitted` if that is at hand."""
    if context.decorrelated:
        return _refine_chain(frames, poses, dof, context)
    subspaces = {frames[0].search_level: fitted.subspace} if fitted else {}
    last = finest_level(frames, poses, context)
    for each in range(frames[0].search_level - 1, last, -1):
        step, descent = descend(frames, poses, each, dof, context)
        subspaces[each], poses = step.subspace, descent.poses
        del step
        report(each)
    begun = fitted if last == frames[0].search_level else None
    step, descent, tried = descend_in_group(frames, poses, last, dof, context, step=begun)
    if len(tried) > 1:
        subspaces, poses, dof = {}, descent.poses, tried[-1]
    subspaces[last], doubt, qualities = step.subspace, uncertainty(step, descent.poses, dof), step.qualities
    left = bending_left(step) if dof else 0.0
    del step
    report(last)
    poses, doubt = _with_coarser(frames, poses, descent.poses, doubt, last, dof, context)
    if context.evolving and dof and len(frames) > 1:
        # The slices may have taken a drift for change: as much as neighbours allow, and distant frames.
        layers = [frame.layers[last] for frame in frames]
        drift = chain_uncertainty(Links.of(layers, poses, context), layers, poses, dof, context.size).whole
        drift = np.minimum(drift, misclosure([frame.detail for frame in frames], poses))
        doubt = replace(doubt, whole=np.maximum(doubt.whole, drift))
    return Refined(poses, dof, subspaces, doubt, qualities, descent, left)


def _refine_chain(frames: Sequence[Pyramid], poses: np.ndarray, dof: int, context: Context) -> Refined:
    """Where no few slices hold the batch, neighbours hold each other, on the level that tells most."""
    best, size = None, context.size
    for level in range(min(frames[0].search_level + 1, len(frames[0].layers) - 1), -1, -1):
        layers, history = [frame.layers[level] for frame in frames], []
        for taken in range(min(_CHAIN_STEPS, context.options.outer_iterations)):
            links = Links.of(layers, poses, context)
            history.append(float(links.noise_variance.mean()))
            before, poses = poses, links.followed(poses, dof, context)
            if context.options.transform == "auto" and taken == 1:
                simplest = choose_between_neighbours(links, before, size)
                dof, poses = simplest, regrouped(frames, poses, dof, simplest, context)
        doubt = chain_uncertainty(links, layers, poses, dof, size)
        if best and median(doubt.own) > median(best[0].own):
            break
        votes = links.votes(dof)
        settled = np.square(votes.sum(axis=2)).sum() <= max(
            np.square(votes).sum(), _FINE_PIXELS**2 * len(votes)
        )
        best = doubt, level, Descent(poses, history, bool(settled)), dof
    assert best is not None
    doubt, level, descent, dof = best
    level = max(level, finest_level(frames, descent.poses, context))
    step = fitted_step([frame.layers[level] for frame in frames], descent.poses, context)
    return Refined(descent.poses, dof, {level: step.subspace}, doubt, step.qualities, descent)


def _with_coarser(
    frames: Sequence[Pyramid],
    start: np.ndarray,
    poses: np.ndarray,
    doubt: Uncertainty,
    level: int,
    dof: int,
    context: Context,
) -> tuple[np.ndarray, Uncertainty]:
    """Where noise or blur has taken a level's detail, its poses are averaged with the coarser level's.

    That begins at the `start` which this level had, since noise may have led the frames far off.
    """
    layers = frames[0].layers[level:]
    # On fewer pixels than the search's coarser band, a level's errors are no longer only noise.
    exhausted = len(layers) == 1 or layers[1].image.size < SEARCH_AREA / 4
    if exhausted or not dof or doubt.own.max() < _UNSURE * layers[0].step:
        return poses, doubt
    step, descent = descend(frames, start, level + 1, dof, context)
    other = uncertainty(step, descent.poses, dof)
    del step
    coarser, other = _with_coarser(frames, descent.poses, descent.poses, other, level + 1, dof, context)
    # One frame's uncertainty is itself unsure, so it is pooled with the usual one.
    fine, coarse = (each.own**2 + median(each.own) ** 2 for each in (doubt, other))
    share = fine / (fine + coarse)
    # The two levels share most of their errors, so the blend is only as sure as the surer.
    surer = Uncertainty(np.minimum(doubt.own, other.own), np.minimum(doubt.whole, other.whole))
    return nearest(poses + share[:, None, None] * (coarser - poses), dof, context.size), surer


def regrouped(
    frames: Sequence[Pyramid], poses: np.ndarray, dof: int, new_dof: int, context: Context
) -> np.ndarray:
    return nearest(poses @ middle(frames, poses, dof, context), new_dof, context.size)


def middle(frames: Sequence[Pyramid], poses: np.ndarray, dof: int, context: Context) -> np.ndarray:
    """The batch's middle pose, reckoned between the frames' centres."""
    shifts = np.array([centred(frame.layers[0].size, context.size) for frame in frames])
    return middle_pose(np.linalg.inv(poses) @ shifts, dof, context.size)


def finest_level(frames: Sequence[Pyramid], poses: np.ndarray, context: Context) -> int:
    """0, unless the batch has drifted so far that its canvas would not fit the memory set aside."""
    size, layers = context.size, [frame.layers[0] for frame in frames]
    allowed = max(LARGEST_CANVAS * size[0] * size[1] / layers[0].step ** 2, 4e6 / len(layers))
    return min(
        int(np.ceil(np.log(max(Grid.around(layers, poses).area / allowed, 1)) / np.log(4))),
        frames[0].search_level,
    )
