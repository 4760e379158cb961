"""A batch on its way down the pyramid: its start, its lost frames and its group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..gauss_newton import Descent, Stop, gauss_newton
from ..groups import PARAMETERS, Size, centre, distance, middle_pose, nearest, translation
from ..guides import LARGEST_CANVAS, Guide
from ..impulses import median
from ..pyramid import SEARCH_AREA, Grid, Layer, build_layers, level_count
from ..running import Run, blocks, evenly
from .joint import MOST_SLICES, JointStep, Setting, learnt_subspace, mean_subspace
from .judging import against_the_rest, disorder
from .precision import Estimate
from .search import Matcher, Pyramid, grow
from .selection import simplest_group
from .subspace import Subspace
from .verdicts import BLANK, LUCKY_SCORE, SURE_SHARE, UNMATCHED, confirming_score, doubtful_score, least_score

if TYPE_CHECKING:
    from ...options import Options

_SLIGHT_BEND = 2.0  # pixels
_PROBE_FRAMES = 12
_MOST_WITNESSES = 64
COARSE_STEPS = 10
CERTAIN = 0.45  # if most frames match a mosaic this well, shading has not misled it
FINE_PIXELS, COARSE_PIXELS = 0.006, 0.05


def centred(frame: Size, size: Size) -> np.ndarray:
    """The pose that puts the centre of a model of `size` on that of a frame."""
    return translation(*(centre(frame) - centre(size)))


def pyramids(
    guides: Sequence[Guide], levels: int, options: Options, run: Run, detail: bool = True
) -> list[list[Layer]]:
    def some(block: slice) -> list[list[Layer]]:
        return [build_layers(guide, levels, options.smoothing, detail) for guide in guides[block]]

    return [frame for part in run(some, blocks(len(guides), guides[0].grey.size)) for frame in part]


class Batch:
    """The frames that are still in the fit, and where they stand."""

    def __init__(
        self, guides: Sequence[Guide], starts: np.ndarray, size: Size, options: Options, run: Run
    ) -> None:
        self.options, self.starts, self.poses = options, starts, starts.copy()
        self.setting = Setting(
            size, run, min(options.components or MOST_SLICES, MOST_SLICES), options.p, options.rank
        )
        self.frames = pyramids(
            guides, level_count(size, guides[0].shrink) if options.pyramid else 1, options, run
        )
        self.reasons = {
            index: BLANK
            for index, guide in enumerate(guides)
            if not guide.contrast and options.verdicts and options.transform != "none"
        }
        self.count = PARAMETERS.get(options.transform, PARAMETERS["similarity"])
        self.level = _search_level([self.frames[index] for index in self.good])
        self.subspaces: dict[int, Subspace] = {}
        self.history: list[float] = []
        self.usual_score = 1.0
        self.unsure: list[int] = []
        self.usual_evidence = 0.0
        self.estimate: Estimate | None = None

    @property
    def good(self) -> list[int]:
        """If every frame has failed, the first stands in, so that there is still a model."""
        return [index for index in range(len(self.frames)) if index not in self.reasons] or [0]

    def layers(self, level: int) -> list[Layer]:
        return [self.frames[index][level] for index in self.good]

    def recentred(self, poses: np.ndarray) -> np.ndarray:
        return poses @ self.middle(poses)

    def middle(self, poses: np.ndarray) -> np.ndarray:
        """The batch's middle pose, reckoned between the frames' centres."""
        size = self.setting.size
        shifts = np.array([centred(layer.size, size) for layer in self.layers(0)])
        return middle_pose(np.linalg.inv(poses) @ shifts, self.count, size)

    def descend(
        self, poses: np.ndarray, level: int, iterations: int | None = None, count: int | None = None
    ) -> tuple[JointStep, Descent]:
        step = JointStep(self.layers(level), poses, self.setting)
        if level >= self.level:
            step.sweep(poses)  # while frames may be far off, the light must be learnt before they move
        return step, gauss_newton(
            step, poses, self.count if count is None else count, self.stop(level, iterations)
        )

    def stop(self, level: int, iterations: int | None = None) -> Stop:
        most = self.options.outer_iterations
        most = min(most, iterations or (COARSE_STEPS if level else most))
        return Stop(most, COARSE_PIXELS if level else FINE_PIXELS, self.options.outer_tolerance)

    def from_the_top(self, poses: np.ndarray) -> np.ndarray:
        for level in range(min(self.level + 2, len(self.frames[0]) - 1), self.level, -1):
            poses = self.descend(poses, level, count=min(self.count, 4))[1].poses
        return poses

    def start(self) -> np.ndarray:
        """Move to the better of two starts, and return the poses from which that one set out.

        A mosaic of matching frames follows any motion, but also follows shading. Staying put and letting
        the slices learn the light follows no shading, but also no large motion.
        """
        good, given = self.good, self.poses[self.good]
        if not self.count or len(good) < 2:
            return given
        frames, layers = [self.frames[index] for index in good], self.layers(self.level)

        def polished(poses: np.ndarray) -> np.ndarray:
            return self.descend(poses, self.level, 2)[1].poses

        stayed = None
        if not self.options.search or len(good) > 3 * _PROBE_FRAMES:
            self.poses[good] = stayed = polished(self.from_the_top(given))
            if not self.options.search:
                return given
            some = evenly(range(len(good)), _PROBE_FRAMES)
            probed = grow(
                [frames[index] for index in some], given[some], self.level, self.count, self.setting
            )[0]
            few = [layers[index] for index in some]
            if disorder(few, stayed[some]) < disorder(few, probed) + 0.01:
                return given
        grown, scores = grow(frames, given, self.level, self.count, self.setting)
        self.poses[good] = grown = self.recentred(grown)
        if stayed is None and np.sort(scores)[len(scores) // 4] >= CERTAIN:
            return grown
        stayed = polished(self.from_the_top(given)) if stayed is None else stayed
        moved = polished(grown)
        if median(scores) < LUCKY_SCORE or disorder(layers, stayed) < disorder(layers, moved):
            self.poses[good] = stayed
            return given
        self.poses[good] = moved
        return grown

    def judge(self) -> None:
        """Search again for the frames that the others do not predict, and drop those that stay lost."""
        if not self.count or len(self.good) < 2:
            return
        good = self.good
        step, descent = self.descend(self.poses[good], self.level, 5)
        self._adopt(step, descent, self.level)
        self.usual_score, doubtful = self._doubtful(step)
        clique = self._clique(step)
        scores = self._search_again(doubtful, self.level, self.usual_score)
        self.unsure = doubtful[scores < SURE_SHARE * self.usual_score].tolist() + clique
        self.drop(doubtful[scores < least_score(self.usual_score)].tolist())

    def drop(self, lost: Sequence[int]) -> None:
        if lost and self.options.verdicts:
            self.reasons |= dict.fromkeys(lost, UNMATCHED)
            self.subspaces.clear()
            self.estimate = None

    def restart(self, level: int, usual_evidence: float) -> None:
        """Go on from poses that were found on `level`, since no coarser one can be trusted."""
        self.poses = self.poses @ self.middle(self.poses[self.good])
        self.level, self.usual_evidence, self.estimate = level, usual_evidence, None
        self.subspaces.clear()
        step, descent = self.descend(self.poses[self.good], level, 5)
        self._adopt(step, descent, level)
        self.usual_score = self._doubtful(step)[0]

    def _adopt(self, step: JointStep, descent: Descent, level: int) -> None:
        coarser, self.estimate = self.estimate, Estimate.of(step, descent.poses, self.count)
        self.poses[self.good] = self.estimate.steadied_by(coarser, self.setting.size)
        self.subspaces[level], self.history = step.subspace, descent.history

    def _reconsider(self, step: JointStep, level: int) -> None:
        """On the coarse level a half-hidden frame can pass in a wrong pose, or fail to find the right one."""
        if not self.count or len(self.good) < 3:
            return
        usual, doubtful = self._doubtful(step)
        dropped = [index for index, reason in self.reasons.items() if reason == UNMATCHED]
        lost = np.array([*doubtful, *dropped], int)
        before = self.poses[lost]
        scores = self._search_again(lost, level, usual)
        # Two levels do not agree on a pose by chance, so a faint frame that stays put needs less.
        stayed = distance(before, self.poses[lost], self.setting.size) < 2 * step.grid.step
        for index in lost[
            scores >= np.where(stayed, confirming_score(usual), doubtful_score(usual))
        ].tolist():
            self.reasons.pop(index, None)

    def _doubtful(self, step: JointStep) -> tuple[float, np.ndarray]:
        """The usual score on `step`'s level, and the frames that fall clearly short of it."""
        good = np.array(self.good)
        scores = against_the_rest(step.layers, self.poses[good], step.coefficients, self.setting.run)
        usual = median(scores) if len(good) > 3 else float(scores.max())
        scatter = median(np.abs(scores - usual))
        doubtful = scores < max(doubtful_score(usual), usual - max(5 * scatter, 0.04))
        if doubtful.all():
            doubtful[scores.argmax()] = False
        return usual, good[doubtful]

    def _clique(self, step: JointStep) -> list[int]:
        """Frames that only each other predict, where most need no such help: they may share a wrong pose."""
        if len(step.subspace.slices) == 1:
            return []
        good = np.array(self.good)
        scores = against_the_rest(step.layers, self.poses[good], step.coefficients[:, :1], self.setting.run)
        usual = median(scores)
        return good[scores < SURE_SHARE * usual].tolist() if usual > SURE_SHARE * self.usual_score else []

    def _search_again(self, lost: np.ndarray, level: int, usual: float) -> np.ndarray:
        """Move the `lost` frames to their best match with the others, and return its scores."""
        if not lost.size:
            return np.zeros(0)
        sure = evenly([index for index in self.good if index not in lost], _MOST_WITNESSES)

        def learnt(each: int) -> Subspace:
            layers = [self.frames[index][each] for index in sure]
            return learnt_subspace(layers, self.poses[sure], self.setting)

        matcher = Matcher(learnt, level, len(self.frames[0]), self.count, self.setting)
        frames = [self.frames[index] for index in lost]
        home = self.starts[lost] @ np.linalg.inv(self.middle(self.starts[self.good]))
        proposals = [[pose] for pose in self.poses[lost]]
        if self.options.search:
            for tried, start, shifted in zip(proposals, home, matcher.by_shift(frames, home), strict=True):
                tried += [start, *shifted]
        poses, scores = matcher.best_of(frames, proposals)
        if self.options.search:
            matcher.rescue(frames, poses, scores, doubtful_score(usual))
        moved = distance(poses, self.poses[lost], self.setting.size).max() > frames[0][level].step
        if moved:
            self.subspaces.clear()
            self.estimate = None
        self.poses[lost] = poses
        return scores

    def finest_level(self) -> int:
        """0, unless the batch has drifted so far that its canvas would not fit the memory set aside."""
        size, layers = self.setting.size, self.layers(0)
        allowed = max(LARGEST_CANVAS * size[0] * size[1] / layers[0].step ** 2, 4e6 / len(layers))
        area = Grid.around(layers, self.poses[self.good]).area
        return min(int(np.ceil(np.log(max(area / allowed, 1)) / np.log(4))), self.level)

    def _straighten(self) -> None:
        """A long mosaic bends a little as it grows. Take that out: a turn that is real will show again."""
        good, size = self.good, self.setting.size
        poses = self.recentred(self.poses[good])
        shifts = nearest(np.linalg.inv(poses), PARAMETERS["translation"], size)
        drifted = np.any(np.ptp(shifts[:, :2, 2], axis=0) > np.array(size) / 2)
        if drifted and distance(shifts, np.linalg.inv(poses), size).max() < _SLIGHT_BEND:
            self.count, self.poses[good] = PARAMETERS["translation"], np.linalg.inv(shifts)
            self.subspaces.clear()

    def refine(self, report: Callable[[int], None]) -> tuple[JointStep, bool]:
        if self.options.transform == "auto":
            self._straighten()
        last = self.finest_level()
        for level in range(max(self.level - 1, last), last - 1, -1):
            good = self.good
            step, descent = self.descend(self.poses[good], level)
            for _ in range(2 if self.options.transform == "auto" else 0):
                if (count := simplest_group(step, descent.poses, self.count)) == self.count:
                    break
                self.count = count
                self.subspaces.clear()
                del step
                step, descent = self.descend(
                    nearest(self.recentred(descent.poses), count, self.setting.size), level
                )
            self._adopt(step, descent, level)
            if level == self.level - 1 and level > last and not self.usual_evidence:
                self._reconsider(step, level)
            report(level)
            if level > last:
                del step
        return step, descent.converged

    def complete_model(self) -> tuple[Subspace, ...]:
        poses = self.poses[self.good]
        for level in range(min(self.level + 2, len(self.frames[0]))):
            if level in self.subspaces:
                continue
            if level < self.finest_level():
                self.subspaces[level] = mean_subspace(self.layers(level), poses, self.setting.run)
            else:
                self.subspaces[level] = learnt_subspace(self.layers(level), poses, self.setting)
        return tuple(self.subspaces[level] for level in sorted(self.subspaces))


def _search_level(frames: Sequence[Pyramid]) -> int:
    """The coarsest level with enough pixels to tell a match from chance, and on which detail survives."""
    levels = range(len(frames[0]))
    strength = [
        median(np.array([frame[level].step / frame[level].unit for frame in frames])) for level in levels
    ]
    if frames[0][0].sharp:
        strength[0] /= 2  # its blur is still to come, when it is resampled
    usable = [
        level
        for level in levels
        if frames[0][level].image.size >= SEARCH_AREA and strength[level] >= 0.5 * max(strength[: level + 1])
    ]
    return max(usable, default=0)
