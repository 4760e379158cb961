"""Which frames belong to the batch, and roughly where: the start, grown and checked against its own model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.groups import PARAMETERS, distance, nearest
from ..running import evenly
from ..statistics import median
from .joint import Context, JointStep
from .matching import Match, better
from .neighbours import Links
from .prepare import Pyramid
from .refinement import descend, descend_in_group, middle, regrouped
from .search import Start, find_start, match_as_they_came
from .selection import choose_between_neighbours, group_within
from .templates import Placer, left_out_matches
from .uncertainty import uncertainty, unsettled
from .verdicts import AMBIGUOUS, UNMATCHED, UsualMatch, reason_for

_MOST_SEARCHED = 300_000  # pixels
_MOST_ROUNDS = 8
_MOST_REFERENCES = 64
_MOST = 0.75  # of the frames
_SETTLED = 0.85  # of the usual information in a pixel
_MOVED = 2  # pixels of the search's grid: farther than refinement reaches


@dataclass(frozen=True)
class Membership:
    poses: np.ndarray
    members: np.ndarray
    """Whether each frame is one."""
    dof: int
    search_level: int
    context: Context
    """With what the search has learnt of the scene."""
    usual_match: UsualMatch
    reasons: dict[int, str]
    """Why frames are not members."""
    fitted: JointStep | None = None
    """The step that fitted just these members on the search's level, from which refinement may go on."""
    evidence: np.ndarray | None = None
    """Of each frame's match with the model, if there is a model."""
    disputed: np.ndarray | None = None
    """How far away another start would put each frame, in pixels."""

    @property
    def is_conclusive(self) -> bool:
        """Whether no other start need be tried: it holds all frames, or most of them beyond doubt."""
        # In a pattern that repeats, another start would only put more frames on the wrong repeat.
        repeats = list(self.reasons.values()).count(AMBIGUOUS) > 1
        most = self.usual_match.is_decisive and (repeats or self.members.mean() >= _MOST)
        return bool(self.members.all() or self.context.decorrelated or most)

    @property
    def mean_evidence(self) -> float:
        if self.evidence is None or not self.members.any():
            return self.usual_match.evidence
        return float(self.evidence[self.members].mean())


def find_members(frames: Sequence[Pyramid], given: np.ndarray, context: Context) -> Membership:
    """From the start that explains most."""
    if context.options.transform == "none" or len(frames) < 2:
        dof = PARAMETERS.get(context.options.transform, 2)
        return Membership(
            given, np.ones(len(frames), bool), dof, frames[0].search_level, context, UsualMatch(0, 0), {}
        )
    found = []
    for searched, start in _starts(frames, given, context):
        if not start.held.any():
            continue
        found.append(last := _gather(searched, start, given, replace(context, persistence=start.persistence)))
        if last.is_conclusive:
            # Neighbours may have followed a thing that passes, and left the ground behind.
            if match_as_they_came([frame.detail for frame in searched], last.poses, given):
                found.append(_gather(searched, Start(given, last.members), given, context))
            break

    def worth(each: Membership) -> float:
        """A start that takes in a stranger or a wrong pose has more members, and they all match worse."""
        alike = (other.mean_evidence for other in found if other.search_level == each.search_level)
        return each.members.sum() * max(each.mean_evidence, 1) / max(*alike, 1)

    best = max(found, key=worth)
    others, step = [each for each in found if each is not best], frames[0].layers[best.search_level].step
    return replace(best, disputed=_disputed(best, others, step))


def _disputed(best: Membership, others: Sequence[Membership], step: int) -> np.ndarray:
    """How far off the other starts leave each frame, if it matches there half as well or better."""
    errors = np.zeros(len(best.poses))
    for other in others:
        if other.evidence is None or best.evidence is None or other.search_level != best.search_level:
            continue
        if (both := best.members & other.members).sum() > 1:
            apart = unsettled(other.poses[both], best.poses[both], best.context.size, step)
            errors[both] = np.maximum(errors[both], apart * (2 * other.evidence > best.evidence)[both])
    return errors


def _starts(
    frames: Sequence[Pyramid], given: np.ndarray, context: Context
) -> Iterator[tuple[Sequence[Pyramid], Start]]:
    """The search's, that of a finer search, and the frames as they came."""
    level, layers, dof = frames[0].search_level, frames[0].layers, context.search_dof

    def search(each: int) -> tuple[Sequence[Pyramid], Start]:
        searched = [replace(frame, search_level=each) for frame in frames]
        return searched, find_start([frame.detail for frame in searched], given, dof)

    if context.options.search:
        first = search(level)
        finest = sum(layer.image.size > _MOST_SEARCHED for layer in layers)
        if finest < level and replace(context, persistence=first[1].persistence).evolving:
            # On a coarse level, things that crawl still look the same, and are followed.
            yield max(first, search(finest), key=lambda found: found[1].evidence)
        else:
            yield first
            if level:
                yield search(level - 1)
    poses = given
    for each in range(min(level + 3, len(layers) - 1), level, -1):
        poses = descend(frames, poses, each, min(dof, 4), context)[1].poses
    yield frames, Start(poses, np.ones(len(frames), bool))


def _gather(frames: Sequence[Pyramid], start: Start, given: np.ndarray, context: Context) -> Membership:
    """Fit the members on the search's level, and place the others on their model, until no frame moves."""
    held, size, level = start.held, context.size, frames[0].search_level
    poses = start.poses @ middle(_chosen(frames, held), start.poses[held], context.search_dof, context)
    if context.decorrelated and (context.options.verdicts or held.all()):
        # No model resembles these frames as their neighbours do, so the search stands.
        dof = PARAMETERS.get(context.options.transform) or group_within(
            poses[held], size, frames[0].detail.step
        )
        reasons = dict.fromkeys(range(len(frames)), UNMATCHED)
        return Membership(
            nearest(poses, dof, size), held, dof, level, context, UsualMatch(start.evidence, 0), reasons
        )

    runs = np.arange(len(frames)) if start.runs is None else start.runs
    review = _Review(poses, held, held, {}, {}, UsualMatch(0, 0), moved=[], is_last=False)
    for _ in range(_MOST_ROUNDS):
        fit = None  # its memory is needed for the next
        fit = _fitted(frames, review.poses, review.modelled, context)
        review = _reviewed(frames, fit, review, given, runs, context)
        if review.is_last:
            break
    assert fit is not None
    # Frames that do not match each other are no model, though a search can fit some newcomers to them.
    members = review.members & (fit.members | review.usual_match.is_real)
    fitted = fit.step if np.array_equal(members, fit.members) else None
    if review.moved and members.sum() > 1:
        del fitted
        fit = _fitted(frames, review.poses, members, context)
        fitted = fit.step
    matches = [review.matches[index] for index in range(len(frames))]
    return Membership(
        fit.poses if members.sum() > 1 else review.poses,
        members & (members.sum() > 1),
        fit.dof,
        level,
        context,
        review.usual_match,
        dict(enumerate(map(reason_for, matches))),
        fitted,
        np.array([match.evidence for match in matches]),
    )


@dataclass(frozen=True)
class _Fitted:
    poses: np.ndarray
    members: np.ndarray
    dof: int
    step: JointStep


def _fitted(frames: Sequence[Pyramid], poses: np.ndarray, members: np.ndarray, context: Context) -> _Fitted:
    """The joint descent of the `members` on the search's level, in the group that they prove to need."""
    some, size, level = _chosen(frames, members), context.size, frames[0].search_level
    told, poses = PARAMETERS.get(context.options.transform), poses.copy()
    dof = told or group_within(poses[members], size, frames[0].detail.step)
    if context.evolving and not told and dof > 3:
        # Neighbours can rule out a zoom or a shear with no joint fit. A turn shows only once it is tried.
        links = Links.of([frame.layers[level] for frame in some], poses[members], context)
        simplest = min(max(choose_between_neighbours(links, poses[members], size), 3), dof)
        dof, poses[members] = simplest, regrouped(some, poses[members], dof, simplest, context)
    start = nearest(poses[members], dof, size)
    step, descent, tried = descend_in_group(some, start, level, dof, context, rough=True)
    poses[members] = descent.poses
    return _Fitted(poses, members, tried[-1], step)


@dataclass(frozen=True)
class _Review:
    poses: np.ndarray
    members: np.ndarray
    modelled: np.ndarray
    """The members of which the next model is made."""
    matches: dict[int, Match]
    confirmed: dict[int, Match]
    """Of the suspects for which a search found no better pose. They need no other."""
    usual_match: UsualMatch
    moved: list[int]
    """The members that have joined, or have been put elsewhere."""
    is_last: bool


def _reviewed(
    frames: Sequence[Pyramid],
    fit: _Fitted,
    last: _Review,
    given: np.ndarray,
    runs: np.ndarray,
    context: Context,
) -> _Review:
    """Match each member with the others, and search again for the suspects and for the frames outside."""
    inside, poses, confirmed = np.flatnonzero(fit.members), fit.poses.copy(), dict(last.confirmed)
    hints, some = _hints(poses, given, inside), _chosen(frames, fit.members)
    left_out = left_out_matches(some, poses[inside], hints[inside], fit.step.coefficients, fit.dof)
    usual_match, matches = (
        UsualMatch.of(left_out),
        dict(zip(inside.tolist(), left_out, strict=True)) | confirmed,
    )
    trusted, loose = fit.members.copy(), np.zeros_like(fit.members)
    loose[inside] = _loose(fit)
    trusted[inside] = ~(_suspect(left_out, fit, usual_match) | loose[inside])
    trusted = trusted if trusted.any() else fit.members
    searched = {
        index: [poses[index], hints[index]] if last.members[index] else [hints[index]]
        for index in np.flatnonzero(~trusted).tolist()
        if loose[index] or index not in confirmed
    }
    # A frame that a run of clear matches ties to a trusted one is on no wrong repeat.
    tied, reach, moved = context.evolving | np.isin(runs, runs[trusted]), _MOVED * frames[0].detail.step, []
    unheld = loose & ~tied  # its evidence came from its own group, so only the new match counts
    for index, match in _placed(frames, searched, poses, trusted, fit.dof, usual_match, context).items():
        anew = unheld[index] or not fit.members[index]
        if fit.members[index] and not (
            match.holds and distance(match.pose, poses[index], context.size) > reach
        ):
            ambiguous = match.ambiguous and not tied[index]
            best = match if anew else better(matches[index], match)
            matches[index] = confirmed[index] = replace(best, ambiguous=ambiguous)
        elif anew or match.evidence > matches[index].evidence / 2:
            matches[index], poses[index] = match, match.pose
            moved += [index] if usual_match.admits(match) else []

    members = np.array(
        [usual_match.admits(matches[at]) or not context.options.verdicts for at in range(len(frames))]
    )
    # Weak newcomers stay out of the next model, in which strangers would match each other.
    weak = [index for index in moved if usual_match.is_decisive and usual_match.is_weak(matches[index])]
    weak = (
        weak if 2 * len(weak) < members.sum() else []
    )  # so many are no strangers: the model lacks their light
    modelled = members & ~np.isin(np.arange(len(frames)), weak)
    is_last = len(moved) - len(weak) <= len(searched) // 10 or modelled.sum() < 2
    # A model that held frames in a wrong pose has confirmed nothing.
    confirmed = {} if np.isin(moved, inside).any() else confirmed
    return _Review(poses, members, modelled, matches, confirmed, usual_match, moved, is_last)


def _placed(
    frames: Sequence[Pyramid],
    hints: dict[int, list[np.ndarray]],
    poses: np.ndarray,
    trusted: np.ndarray,
    dof: int,
    usual_match: UsualMatch,
    context: Context,
) -> dict[int, Match]:
    """The matches of the frames that have `hints` with a model of the `trusted` ones."""
    if not hints:
        return {}
    references = evenly(np.flatnonzero(trusted).tolist(), _MOST_REFERENCES)
    placer = Placer.of(
        [frames[index] for index in references],
        poses[references],
        usual_match.correlation_for(_SETTLED),
        usual_match,
        context,
    )
    placer = replace(placer, dof=max(placer.dof, dof))  # the batch may have proved to tilt
    return dict(
        zip(
            hints,
            placer.place([frames[index] for index in hints], list(hints.values())),
            strict=True,
        )
    )


def _loose(fit: _Fitted) -> np.ndarray:
    """The members that hold only each other, through slices of their own: a few, or a large group."""
    step, poses = fit.step, fit.poses[fit.members]
    if len(step.subspace.slices) == 1 or step.context.evolving:
        return np.zeros(len(poses), bool)
    return uncertainty(step, poses, fit.dof).loose | step.coupling().loose_group()


def _suspect(matches: Sequence[Match], fit: _Fitted, usual_match: UsualMatch) -> np.ndarray:
    """The members that may be held by an occluder or by the wrong repeat of a pattern.

    They fall clearly short of the others, or a tenth of them lies in slices that only a few frames share.
    """
    fitted, correlation = fit.step, np.array([match.correlation for match in matches])
    scatter = median(np.abs(correlation - usual_match.correlation))
    short = correlation < usual_match.correlation - max(4 * scatter, 0.05)
    squares = fitted.coefficients**2
    leverage, energies = (
        (squares / fitted.subspace.kept).sum(axis=1),
        squares * np.square(fitted.subspace.rows).sum(axis=1),
    )
    apart = (leverage > 1.8 * median(leverage)) & (energies[:, 0] < 0.9 * energies.sum(axis=1))
    return short | apart | [not usual_match.admits(match) for match in matches]


def _hints(poses: np.ndarray, given: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Where each frame would be if it had moved as the nearest other member has."""
    gaps = np.abs(np.arange(len(poses))[:, None] - inside)
    beside = inside[np.where(gaps, gaps, len(poses)).argmin(axis=1)]
    return given @ np.linalg.inv(given[beside]) @ poses[beside]


def _chosen(frames: Sequence[Pyramid], which: np.ndarray) -> list[Pyramid]:
    return [frame for frame, chosen in zip(frames, which, strict=True) if chosen]
