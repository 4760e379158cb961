"""The start of a batch: match pairs of frames, and solve for all their poses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.groups import centre, distance, project
from ..running import evenly
from ..statistics import median
from .detail import Detail
from .graph import solve_poses
from .matching import LEAST_EVIDENCE, Match, Pair, widened

_PROBES = 7
_CLEAR = 0.85  # of the best correlation between neighbours
_LONG_LAG = 8
_FEW = 4  # with fewer frames, the best link may itself be a wrong one
_CLOSED = 1.5  # grid pixels within which a loop counts as closed, and from which refinement finds its way


@dataclass(frozen=True)
class Start:
    poses: np.ndarray
    held: np.ndarray
    """The largest set of frames that closed loops join. The other frames' poses mean nothing."""
    persistence: float = 1.0
    """The share of their likeness that frames of one place keep over a third of the batch."""
    evidence: float = 0.0
    """Of the usual match between neighbours."""
    runs: np.ndarray | None = None
    """A label for each frame, which stays the same for as long as neighbours match beyond doubt."""


def find_start(frames: Sequence[Detail], given: np.ndarray, dof: int) -> Start:
    count, size = len(frames), frames[0].size
    matches: dict[tuple[int, int], Match] = {}

    def pair(ends: tuple[int, int]) -> Pair:
        first, second = ends
        return Pair(frames[first], frames[second], given[second] @ np.linalg.inv(given[first]), dof)

    def match(wanted: list[tuple[int, int]]) -> None:
        new = sorted(set(wanted) - matches.keys())
        matches.update((ends, pair(ends).quick()) for ends in new)

    def solve() -> tuple[np.ndarray, np.ndarray]:
        # Where distant frames do match, a link that no loop confirms is more likely wrong than alone.
        distant = [each.holds for (i, j), each in matches.items() if j - i >= 4]
        alone = 2 * sum(distant) < len(distant)
        sure = {
            (i, i + 1)
            for i in range(count - 1)
            if (clear[i] or alone) and pair((i, i + 1)).is_sure(matches[i, i + 1])
        }
        return solve_poses(count, matches, sure, size, min(dof, 6), _CLOSED * frames[0].step)

    def apart(lags: Sequence[int]) -> list[tuple[int, int]]:
        return [(i, i + lag) for lag in lags for i in range(count - lag) if labels[i] != labels[i + lag]]

    match([(index, index + 1) for index in range(count - 1)])
    links = [matches[index, index + 1] for index in range(count - 1)]
    highest = sorted(link.correlation for link in links)[-1 - count // 8]
    clear = [
        pair((at, at + 1)).is_sure(link) and link.correlation > _CLEAR * highest
        for at, link in enumerate(links)
    ]
    # Short loops check the links that may be wrong, and long ones keep small errors from adding up.
    match([(i, j) for i, j in ladder(count) if j - i >= _LONG_LAG or not all(clear[i:j])])
    poses, labels = solve()
    if apart([1]):
        match(apart([2, 3]))
        poses, labels = solve()
    # Loops close for the wrong repeat of a pattern too, but such matches are weaker than the batch's best.
    strong = sorted(link.evidence for link in links)[-1 - count // 8]
    weak = [
        (i, j)
        for (i, j), each in matches.items()
        if j == i + 1 and (count < _FEW or (each.evidence < strong / 2 and not pair((i, j)).is_sure(each)))
    ]
    if loose := sorted({*apart([1, 2]), *weak * (dof > 2)}):
        match(loose)
        wider = widened([pair(ends) for ends in loose], [matches[ends] for ends in loose])
        matches.update(zip(loose, wider, strict=True))
        poses, labels = solve()
    held = labels == np.bincount(labels).argmax()
    if held.sum() < 3:  # no loop closes, so the best match must do
        (first, second), best = max(matches.items(), key=lambda item: item[1].evidence)
        held = np.isin(
            np.arange(count),
            [first, second] if best.evidence >= LEAST_EVIDENCE + np.log(len(matches)) else [],
        )
        poses[first], poses[second] = np.eye(3), best.pose

    persistence = _persistence([frames[index] for index in np.flatnonzero(held).tolist()], poses[held])
    for frame in frames:
        frame.release()
    evidence = median(np.array([matches[i, i + 1].evidence for i in range(count - 1)]))
    return Start(poses, held, persistence, evidence, np.cumsum([False, *np.logical_not(clear)]))


def _persistence(frames: Sequence[Detail], poses: np.ndarray) -> float:
    def likeness(lag: int) -> list[Match]:
        found = []
        for first in evenly(range(len(frames) - lag), _PROBES):
            pose, size = poses[first + lag] @ np.linalg.inv(poses[first]), frames[first].size
            if np.all(np.abs(project(pose, centre(size)[None]) - centre(size)) < centre(size)):
                pair = Pair(frames[first], frames[first + lag], pose, 2)
                match = pair.at(pose)
                found.append(match if match.holds else max(match, pair.quick(), key=lambda each: each.holds))
        return sorted(found, key=lambda each: each.correlation)

    near, lag = likeness(1), max(len(frames) // 3, 3)
    while len(far := likeness(lag)) < 3 and lag >= 6:  # in a pan, distant frames show other places
        lag //= 2
    if min(len(near), len(far)) < 3:
        return 1.0
    # All but the extreme pairs must show it, since frames in random lights may by chance.
    share = far[-2].correlation / (near[1].correlation + 1e-9)
    return 0.0 if share < 0.4 and far[-2].evidence < LEAST_EVIDENCE / 2 else share


def match_as_they_came(frames: Sequence[Detail], poses: np.ndarray, given: np.ndarray) -> bool:
    """Whether distant frames that `poses` would move apart match better at their `given` poses."""
    lag, gain = max(len(frames) // 3, 1), 0.0
    for at in evenly(range(len(frames) - lag), _PROBES):
        moved, unmoved = (each[at + lag] @ np.linalg.inv(each[at]) for each in (poses, given))
        if distance(moved, unmoved, frames[at].size) > _CLOSED * frames[at].step:
            pairs = (Pair(frames[at], frames[at + lag], pose, 2) for pose in (moved, unmoved))
            there, here = (max(pair.at(pair.hint).evidence, LEAST_EVIDENCE) for pair in pairs)
            gain += here - there
    return gain > 0


def misclosure(frames: Sequence[Detail], poses: np.ndarray) -> float:
    """How far the poses are from what distant frames say, in pixels; infinite if those cannot tell."""
    lag, found = len(frames) // 2, 0.0
    for first in evenly(range(len(frames) - lag), 3):
        pair = Pair(frames[first], frames[first + lag], poses[first + lag] @ np.linalg.inv(poses[first]), 2)
        if not pair.is_sure(match := pair.quick()):
            return np.inf
        found = max(found, float(distance(match.pose, pair.hint, pair.frame.size)))
    return found


def ladder(count: int) -> list[tuple[int, int]]:
    """Each frame with the next, every other with the next but one, and so on: 2n pairs, on triangles."""
    lags = [1 << power for power in range(count.bit_length())]
    pairs = {(first, first + lag) for lag in lags for first in range(0, count - lag, lag)}
    return sorted(pairs | {(count - 1 - lag, count - 1) for lag in lags if lag < count})
