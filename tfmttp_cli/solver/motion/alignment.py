"""Aligning a batch, from its guides to a pose and a verdict for each frame."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...fit import MANY_FAILED, Fit
from ..geometry.groups import PARAMETERS, nearest
from ..geometry.pyramid import Layer, level_count, search_level
from ..guides import Guide
from ..paper.unitary import without_frames
from ..running import Run
from ..statistics import median, thinned
from .blanks import least_structure, structure
from .collection import congeal
from .joint import Context, fitted_step, mean_subspace
from .membership import Membership, find_members
from .methods import joint_fit, run_method
from .model import MotionModel, Pose, group_name
from .path import steadied
from .prepare import Pyramid, centred, prepare
from .probes import GRADUAL, changes_gradually
from .refinement import Refined, middle, refine
from .sensor import Sensor
from .steering import Steering, learn_steering
from .subspace import Subspace
from .tears import moving_part, tears, wrong_repeats
from .uncertainty import near_threshold, unsettled
from .verdicts import BLANK, UNMATCHED, UsualMatch, faults, unmoved

if TYPE_CHECKING:
    from ...options import Options

Progress = Callable[[int, int], None]

_ONE_THING = 0.8  # a correlation. Photographs of one person's face reach 0.7.
_EXPLAINED = 0.9  # digits reach 0.95. Faces stay under 0.8, and their slices would learn any pose instead.
_UNSURE_SHARE = 0.005  # of a side. Several people's faces, taken for one surface, state 0.007 and more.
_OUTLINED = 0.6  # the correlation of edges: press photographs stay under it, and studio portraits reach 0.65
_PART_SHARE = 0.02  # of a side. In the portraits of one sitting, a part is left 0.025 to 0.06 off.
_RIGID_SHARE = 0.0008  # of a side. Those state 0.0009 and more, and a rigid scene behind occluders 0.0005.
_SURELY_GRADUAL = 0.9  # portraits that are sorted by expression reach 0.85
_STEPS = 3  # that progress is told in, besides the levels
# What specimens do not share is shape, so their parts disagree on their pose by about a grid pixel times that
# share. Noise and occluders on one surface give about half as much.
_LEAST_DISAGREEMENT, _SHAPE = 0.1, 0.7


@dataclass(frozen=True)
class MotionFit:
    model: MotionModel
    poses: list[Pose]
    history: list[float]
    fit: Fit
    decorrelated: bool
    """Distant frames have nothing in common, so no one model can hold a long batch."""
    bending_left: float
    """In pixels; 0 unless the frames clearly bend."""
    evolving: bool = False
    """Near neighbours are clearly the most alike."""

    @property
    def stated(self) -> np.ndarray:
        """The uncertainties of the frames that are ok."""
        return np.array([pose.uncertainty for pose in self.poses if not pose.reason])


def fit_motion(
    guides: Sequence[Guide],
    options: Options,
    starts: Sequence[np.ndarray | None] | None = None,
    unitary: np.ndarray | None = None,
    run: Run = map,
    progress: Progress = lambda done, total: None,
) -> MotionFit:
    """Align the frames to each other. `starts` holds a matrix, or None, for each."""
    width, height = np.sort([guide.size for guide in guides], axis=0)[(len(guides) - 1) // 2].tolist()
    context, moves = Context((width, height), options, run), options.transform != "none"
    originals, least = _originals(guides, options), -np.inf
    tried = sorted(set(originals))
    if moves and options.verdicts:
        structures = {at: structure(guides[at]) for at in tried if guides[at].contrast}
        least = least_structure(list(structures.values()) or [0])
        tried = [at for at, found in structures.items() if found > least] or [0]
    some, given = [guides[at] for at in tried], [starts[at] if starts else None for at in tried]
    if unitary is not None:
        unitary = without_frames(unitary, tried)

    steering, steered, one_surface = learn_steering(some, context)
    may_congeal = moves and _is_joint(options)
    as_collection = partial(_fit_collection, some, given, steering.sensor, context)
    fit = as_collection() if may_congeal and not one_surface else None
    if fit is None:
        fit = _fit_surface(steered, given, unitary, steering, context, progress)
        # Specimens that are much alike, or already near their places, pass the probes too.
        if may_congeal and one_surface and _is_poor(fit) and not _is_series(fit, steered, context):
            fit = as_collection() or fit
    if may_congeal and _may_hold_outline(fit, steered, context):
        fit = as_collection(outlined=fit) or fit

    found = dict(zip(tried, fit.poses, strict=True))
    blank = (Pose.failed(guide.size, context.size, BLANK) for guide in guides)
    model = replace(fit.model, least_structure=least)
    return replace(fit, model=model, poses=list(map(found.get, originals, blank)))


def _is_joint(options: Options) -> bool:
    return options.method == "tfm-ttp" and options.joint_step


def _is_poor(fit: MotionFit) -> bool:
    """Whether many frames failed or the usual one is unsure, and that is no near copy of the others."""
    unsure = median(fit.stated) > _UNSURE_SHARE * math.prod(fit.model.size) ** 0.5
    failing = len(fit.stated) < (1 - MANY_FAILED) * len(fit.poses)
    return (unsure or failing) and fit.model.usual_match.correlation <= _ONE_THING


def _may_hold_outline(fit: MotionFit, guides: Sequence[Guide], context: Context) -> bool:
    """On a plain ground, the outline of a head outvotes its face.

    Digits and leaves are flat, and are all outline. Slices explain them, or they prove to stretch.
    """
    if collection := fit.model.collection:
        qualities = [pose.quality for pose in fit.poses if not pose.reason]
        flat = np.mean(qualities) > _EXPLAINED or (collection.dof > 4 and context.options.transform == "auto")
        return collection.correlation > _OUTLINED and not flat
    side = math.prod(context.size) ** 0.5
    in_parts = fit.bending_left > _PART_SHARE * side and median(fit.stated) > _RIGID_SHARE * side
    turns = PARAMETERS[fit.model.transform] > 2
    return in_parts and turns and not (fit.evolving or _is_series(fit, guides, context, _SURELY_GRADUAL))


def _is_series(fit: MotionFit, guides: Sequence[Guide], context: Context, share: float = GRADUAL) -> bool:
    """Whether the frames change step by step, as an embryo does."""
    good = [at for at, pose in enumerate(fit.poses) if not pose.reason]
    return changes_gradually(
        [guides[at] for at in good], np.array([fit.poses[at].matrix for at in good]), context, share
    )


def _originals(guides: Sequence[Guide], options: Options) -> list[int]:
    """The first frame that each is a copy of. A copy adds nothing, but would seem to confirm its original."""
    firsts: dict[tuple[float, float, bytes], int] = {}
    keys = ((guide.stats.norm, guide.contrast, thinned(guide.grey).tobytes()) for guide in guides)
    found = [firsts.setdefault(key, index) for index, key in enumerate(keys)]
    return found if len(firsts) > 1 and _is_joint(options) else list(range(len(guides)))


def _fit_surface(
    guides: Sequence[Guide],
    starts: Sequence[np.ndarray | None],
    unitary: np.ndarray | None,
    steering: Steering,
    context: Context,
    progress: Progress,
) -> MotionFit:
    """Of views of one surface: match pairs, refine jointly, and judge."""
    size, shrink, options = context.size, guides[0].shrink, context.options
    given, moves = _given_poses(guides, starts, context), options.transform != "none"
    levels = level_count(size, shrink) if options.pyramid else 1
    frames = prepare(guides, levels, search_level(size, shrink, levels), context)
    progress(1, levels + _STEPS)

    # If every frame fails, the first stands in to give a model.
    found = find_members(frames, given, context)
    good, context = np.flatnonzero(found.members).tolist() or [0], found.context
    frames, poses = [replace(frames[at], search_level=found.search_level) for at in good], found.poses[good]
    progress(_STEPS, levels + _STEPS)

    if _is_joint(options):
        steps = levels + _STEPS
        refined = refine(
            frames, poses, found.dof, context, lambda at: progress(steps - at, steps), found.fitted
        )
        fit = joint_fit(refined, [guides[at] for at in good], context)
    else:
        poses = poses if options.search else given[good]
        refined, fit = run_method(frames, guides, good, poses, found.dof, unitary, context)

    to_middle = np.linalg.inv(middle(frames, refined.poses, refined.dof, context)) if moves else np.eye(3)
    subspaces, quality = _subspaces(frames, refined, context), median(refined.qualities)
    if moves and options.bend == "none" and not context.decorrelated:  # a bend may yet mend a tear
        layers = [frame.layers[found.search_level] for frame in frames]
        searched = subspaces[found.search_level]
        if not context.evolving:
            refined = _with_tears(refined, layers, searched)
        left = max(refined.bending_left, moving_part(layers, refined.poses, searched))
        refined = replace(refined, bending_left=left)
    poses_found, still = _judged(guides, found, good, refined, to_middle)
    model = MotionModel(
        size=size,
        shrink=shrink,
        transform=group_name(refined.dof),
        subspaces=subspaces,
        search_level=found.search_level,
        to_middle=to_middle,
        usual_match=found.usual_match,
        steering=steering,
        uncertainty=median(refined.uncertainty.whole),
        still=still,
        quality=0.0 if context.evolving else quality,
    )
    history = refined.descent.history
    return MotionFit(
        model, poses_found, history, fit, context.decorrelated, refined.bending_left, context.evolving
    )


def _with_tears(refined: Refined, layers: Sequence[Layer], model: Subspace) -> Refined:
    poses, doubt, qualities = refined.poses, refined.uncertainty, refined.qualities
    doubt = doubt.with_error(wrong_repeats(layers, poses, doubt.loose, model))
    doubt = doubt.with_error(tears(layers, poses, qualities / (median(qualities) or 1), model))
    return replace(refined, uncertainty=doubt)


def _judged(
    guides: Sequence[Guide], found: Membership, good: list[int], refined: Refined, to_middle: np.ndarray
) -> tuple[list[Pose], bool]:
    """Each frame's pose or reason, and whether the `good` ones are left as they came."""
    size, options, doubt = found.context.size, found.context.options, refined.uncertainty
    judged, reach = options.transform != "none" and options.verdicts, guides[0].shrink << found.search_level
    matrices = nearest(to_middle @ np.linalg.inv(refined.poses), refined.dof or 8, size)
    results = [Pose.failed(each.size, size, found.reasons.get(at, BLANK)) for at, each in enumerate(guides)]
    as_they_came = np.array([results[index].matrix for index in good])
    still = judged and unmoved(matrices, as_they_came, doubt, size)
    if judged:
        matrices = steadied(matrices, doubt.own, size)
    stated = doubt.whole
    if found.evidence is not None:
        stated = near_threshold(stated, found.evidence[good], refined.dof, reach)
    reasons = faults(matrices, replace(doubt, whole=stated), median(stated), size, reach, median(doubt.own))
    if _is_joint(options):  # it is no fault of a frame that an earlier fit had misplaced it
        stated = np.hypot(stated, unsettled(found.poses[good], refined.poses, size, reach))
    if found.disputed is not None:
        stated = np.hypot(stated, found.disputed[good])
    for at, (index, reason) in enumerate(zip(good, reasons, strict=True)):
        if judged and reason:
            results[index] = replace(results[index], reason=reason)
        elif not judged or (found.members.any() and guides[index].contrast):
            matrix = as_they_came[at] if still else matrices[at]
            results[index] = Pose(matrix, float(refined.qualities[at]), float(stated[at]))
    return results, still


def _fit_collection(
    guides: Sequence[Guide],
    starts: Sequence[np.ndarray | None],
    sensor: Sensor,
    context: Context,
    outlined: MotionFit | None = None,
) -> MotionFit | None:
    """Of pictures of one kind of thing: congeal, and refine jointly.

    None if they are no such batch. After a fit that may have held their outline, only corners steer, and it
    is None unless those then agree clearly better.
    """
    size, options = context.size, context.options
    steering = Steering(sensor=sensor.outer())
    guides = list(map(steering.applied, guides))
    given = [None if start is None else np.linalg.inv(start) for start in starts]
    if (congealed := congeal(guides, given, context, corners=outlined is not None)) is None:
        return None
    collection, placed = congealed
    if outlined and not collection.outdoes(guides, np.linalg.inv([pose.matrix for pose in outlined.poses])):
        return None
    good = np.flatnonzero(placed.members | (not options.verdicts)).tolist()
    placed = placed.only(good)
    views = [collection.rectified(guides[at], pose) for at, pose in zip(good, placed.poses, strict=True)]
    context = replace(context, options=replace(options, transform=group_name(collection.dof)))
    frames = prepare(views, 1, 0, context)
    refined = refine(frames, np.tile(np.eye(3), (len(good), 1, 1)), collection.dof, context)
    least = max(_LEAST_DISAGREEMENT, _SHAPE * (1 - collection.correlation))
    if not outlined and median(refined.uncertainty.own) < least * views[0].shrink:
        return None
    if collection.steers_everywhere and refined.qualities.mean() > _EXPLAINED:
        # Slices can hold an odd frame that one mean misplaces, but only from where it came.
        again = refine(frames, np.linalg.solve(placed.poses, placed.starts), collection.dof, context)
        refined = max(refined, again, key=lambda each: each.qualities.mean())

    results = [Pose.failed(guide.size, size, UNMATCHED) for guide in guides]
    matrices = collection.finished(placed.poses, refined.poses)
    stated = collection.stated(placed, refined.uncertainty.whole, refined.poses)
    # Each frame also agrees with its own part of the mean, wherever it lies.
    stated *= 1 + 1 / (len(good) * collection.correlation**2)
    for at, index in enumerate(good):
        results[index] = Pose(matrices[at], float(refined.qualities[at]), float(stated[at]))
    model = MotionModel(
        size=size,
        shrink=guides[0].shrink,
        transform=group_name(collection.dof),
        subspaces=(refined.subspaces[0],),
        search_level=0,
        to_middle=np.eye(3),
        usual_match=UsualMatch(0, 0),
        steering=steering,
        uncertainty=median(stated),
        still=False,
        collection=collection,
    )
    fit = joint_fit(refined, views, context)
    return MotionFit(model, results, refined.descent.history, fit, decorrelated=False, bending_left=0)


def _given_poses(
    guides: Sequence[Guide], starts: Sequence[np.ndarray | None], context: Context
) -> np.ndarray:
    pairs = zip(guides, starts, strict=True)
    given = np.array(
        [
            centred(guide.size, context.size) if start is None else np.linalg.inv(start)
            for guide, start in pairs
        ]
    )
    dof = PARAMETERS.get(context.options.transform, 8)
    return nearest(given, dof, context.size) if dof else given


def _subspaces(frames: Sequence[Pyramid], refined: Refined, context: Context) -> tuple[Subspace, ...]:
    """The model on every level that placing a further frame goes through."""

    def on(each: int) -> Subspace:
        layers = [frame.layers[each] for frame in frames]
        if each < min(refined.subspaces):
            return mean_subspace(layers, refined.poses, context.run)
        return refined.subspaces.get(each) or fitted_step(layers, refined.poses, context).subspace

    return tuple(map(on, range(min(frames[0].search_level + 2, len(frames[0].layers)))))
