"""Aligning a batch: find a start, descend the pyramid, and judge each frame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .gauss_newton import Descent, MethodStep, Stop, gauss_newton
from .groups import PARAMETERS, Size, centre, middle_pose, nearest, translation
from .guides import LARGEST_CANVAS, Guide
from .impulses import median
from .joint import JointStep, Setting, mean_subspace
from .judging import against_the_rest, disorder, qualities
from .knobs import K
from .model import MotionModel, Pose, group_name
from .parameters import choose_constants, given_lambda, summarise
from .problem import Method
from .pyramid import Grid, Layer, build_layers, level_count
from .running import Run, blocks
from .search import Matcher, Pyramid, grow
from .selection import simplest_group
from .subspace import Subspace
from .summary import FitSummary
from .tfm_ttp import TfmTtp
from .unitary import fixed_unitary, without_frames

if TYPE_CHECKING:
    from ..options import Options

BLANK = "it is blank"
UNMATCHED = "it does not match the other frames"
_SEARCH_AREA = K("SAREA", 1800)
_FINE_PIXELS, _COARSE_PIXELS = K("FINE", 0.003), K("COARSE", 0.05)


@dataclass(frozen=True)
class MotionFit:
    model: MotionModel
    poses: list[Pose]
    converged: bool
    history: list[float]
    fit: FitSummary

    @property
    def transform(self) -> str:
        return self.model.transform


def centred(guide: Guide, size: Size) -> np.ndarray:
    return translation(*(centre(guide.size) - centre(size)))


def least_score(usual: float) -> float:
    return max(K("FAIL", 0.35) * usual, 0.02)


def doubtful_score(usual: float) -> float:
    return max(K("DOUBT", 0.65) * usual, 0.1)


def pyramids(guides: Sequence[Guide], levels: int, options: Options, run: Run, detail: bool = True) -> list[list[Layer]]:
    def some(block: slice) -> list[list[Layer]]:
        return [build_layers(guide, levels, options.smoothing, detail) for guide in guides[block]]

    return [frame for part in run(some, blocks(len(guides), guides[0].grey.size)) for frame in part]


class _Batch:
    """The frames that are still in the fit, and where they stand."""

    def __init__(self, guides: Sequence[Guide], starts: np.ndarray, size: Size, options: Options, run: Run) -> None:
        self.options, self.poses = options, starts.copy()
        self.setting = Setting(size, run, min(options.components or 99, K("COMP", 8)), options.p, options.rank)
        self.frames = pyramids(guides, level_count(size, guides[0].shrink) if options.pyramid else 1, options, run)
        self.reasons = {index: BLANK for index, guide in enumerate(guides) if not guide.contrast and options.verdicts and options.transform != "none"}
        self.count = PARAMETERS.get(options.transform, PARAMETERS["similarity"])
        self.level = _search_level([self.frames[index] for index in self.good])
        self.subspaces: dict[int, Subspace] = {}
        self.history: list[float] = []
        self.usual_score = 1.0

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
        shifts = np.array([translation(*(centre(layer.size) - centre(size))) for layer in self.layers(0)])
        return middle_pose(np.linalg.inv(poses) @ shifts, self.count, size)

    def descend(self, poses: np.ndarray, level: int, iterations: int | None = None, count: int | None = None) -> tuple[JointStep, Descent]:
        step = JointStep(self.layers(level), poses, self.setting)
        return step, gauss_newton(step, poses, self.count if count is None else count, self.stop(level, iterations))

    def stop(self, level: int, iterations: int | None = None) -> Stop:
        most = self.options.outer_iterations
        most = min(most, iterations or (K("CIT", 10) if level else most))
        return Stop(most, _COARSE_PIXELS if level else _FINE_PIXELS, self.options.outer_tolerance)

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
        candidates = []
        if self.options.search:
            grown, scores = grow([self.frames[index] for index in good], given, self.level, self.count, self.setting)
            grown = self.recentred(grown)
            candidates.append((grown, grown))
        if not candidates or np.sort(scores)[len(scores) // 4] < K("CERTAIN", 0.6):
            candidates.append((given, self.from_the_top(given)))
        if len(candidates) > 1:
            candidates = [(origin, self.descend(poses, self.level, K("HIT", 3))[1].poses) for origin, poses in candidates]
            if K("V", 0): print("disorder", [disorder(self.layers(self.level), c[1]) for c in candidates])
            candidates.sort(key=lambda pair: disorder(self.layers(self.level), pair[1]))
        origin, self.poses[good] = candidates[0]
        return origin

    def judge(self, starts: np.ndarray) -> None:
        """Search again for the frames that the others do not predict, and drop those that stay lost."""
        if not self.count or len(self.good) < 2:
            return
        good, run = np.array(self.good), self.setting.run
        step, descent = self.descend(self.poses[good], self.level, K("JIT", 4))
        poses = self.poses[good] = descent.poses
        scores = against_the_rest(step.layers, poses, step.coefficients, run)
        self.usual_score = median(scores) if len(good) > 3 else float(scores.max())
        doubtful = scores < doubtful_score(self.usual_score)
        if K("V", 0): print("judge", np.sort(scores)[:8], self.usual_score)
        if doubtful.all():
            doubtful[scores.argmax()] = False
        if not doubtful.any():
            return
        sure, lost = good[~doubtful], good[doubtful]

        def learnt(level: int) -> Subspace:
            fitted = JointStep([self.frames[index][level] for index in sure], self.poses[sure], self.setting)
            for _ in range(3):
                fitted.sweep(self.poses[sure])
            return fitted.subspace

        matcher = Matcher(learnt, self.level, len(self.frames[0]), self.count, self.setting)
        frames = [self.frames[index] for index in lost]
        home = starts[lost] @ np.linalg.inv(self.middle(starts[good])) 
        poses, scores = matcher.best_of(frames, [list(pair) for pair in zip(self.poses[lost], home, strict=True)])
        if self.options.search:
            matcher.rescue(frames, poses, scores, doubtful_score(self.usual_score))
        self.poses[lost] = poses
        if K("V", 0): print("rescued", lost, scores)
        if self.options.verdicts:
            self.reasons |= dict.fromkeys(lost[scores < least_score(self.usual_score)].tolist(), UNMATCHED)

    def finest_level(self) -> int:
        """0, unless the batch has drifted so far that its canvas would not fit the memory set aside."""
        size, layers = self.setting.size, self.layers(0)
        allowed = max(LARGEST_CANVAS * size[0] * size[1] / layers[0].step ** 2, 4e6 / len(layers))
        area = Grid.around(layers, self.poses[self.good]).area
        return min(int(np.ceil(np.log(max(area / allowed, 1)) / np.log(4))), self.level)

    def refine(self, report: Callable[[int], None]) -> tuple[JointStep, bool]:
        good, last = self.good, self.finest_level()
        for level in range(max(self.level - 1, last), last - 1, -1):
            step, descent = self.descend(self.poses[good], level)
            self.history += descent.history
            for _ in range(2 if self.options.transform == "auto" else 0):
                if (count := simplest_group(step, descent.poses)) == self.count:
                    break
                richer, self.count = count > self.count, count
                descent = replace(descent, poses=nearest(self.recentred(descent.poses), count, self.setting.size))
                if level == last or richer:
                    del step
                    step, descent = self.descend(descent.poses, level)
                    self.history += descent.history
                if not richer:
                    break
            self.poses[good], self.subspaces[level] = descent.poses, step.subspace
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
                continue
            step = JointStep(self.layers(level), poses, self.setting)
            for _ in range(2):
                step.sweep(poses)
            self.subspaces[level] = step.subspace
        return tuple(self.subspaces[level] for level in sorted(self.subspaces))


def _search_level(frames: Sequence[Pyramid]) -> int:
    """The coarsest level with enough pixels to tell a match from chance, and on which detail survives."""
    levels = range(len(frames[0]))
    strength = [median(np.array([frame[level].step / frame[level].unit for frame in frames])) for level in levels]
    usable = [
        level
        for level in levels
        if frames[0][level].image.size >= _SEARCH_AREA and strength[level] >= 0.5 * max(strength[: level + 1])
    ]
    return max(usable, default=0)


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
            centred(guide, size) if start is None else np.linalg.inv(start)
            for guide, start in zip(guides, starts or [None] * len(guides), strict=True)
        ]
    )
    if options.transform != "none":
        given = nearest(given, PARAMETERS.get(options.transform, 8), size)
    batch = _Batch(guides, given, size, options, run)
    total = batch.level + 3

    def report(done: int) -> None:
        if progress:
            progress(done, total)

    origins = given.copy()
    origins[batch.good] = batch.start()
    report(1)
    batch.judge(given)
    report(2)
    step, converged = batch.refine(lambda level: report(total - level))
    good = batch.good
    fit = _joint_summary(step, [guides[index] for index in good], options, converged)
    if options.method != "tfm-ttp" or not options.joint_step:
        batch.poses[good], batch.history, fit = _run_method(batch, guides, origins, unitary)
        batch.subspaces.clear()
        step = batch.descend(batch.poses[good], batch.finest_level(), count=0)[0]
    scores = dict(zip(good, qualities(step.layers, batch.poses[good], step.subspace, step.coefficients, run).tolist(), strict=True))
    del step
    to_middle = np.linalg.inv(batch.middle(batch.poses[good])) if batch.count else np.eye(3)
    model = MotionModel(size, guides[0].shrink, group_name(batch.count), batch.complete_model(), batch.level, to_middle, batch.usual_score)
    matrices = to_middle @ np.linalg.inv(batch.poses)
    matrices = nearest(matrices, batch.count or 8, size)
    poses = [
        Pose(np.linalg.inv(centred(guide, size)), 0.0, batch.reasons[index]) if index in batch.reasons else Pose(matrices[index], scores[index])
        for index, guide in enumerate(guides)
    ]
    return MotionFit(model, poses, fit.converged, batch.history, fit)


def _joint_summary(step: JointStep, guides: Sequence[Guide], options: Options, converged: bool) -> FitSummary:
    size = step.size
    noise = median(np.array([guide.noise * guide.contrast * guide.shrink / (guide.stats.norm or 1) for guide in guides]))
    constants = choose_constants(options, given_lambda(options, max(size), len(guides)), max(noise, 1e-9), size, 1.0)
    rank = min(*size, options.rank or size[0])
    return summarise(constants, 1.0, (rank,) * len(step.subspace.slices), converged)


def _run_method(batch: _Batch, guides: Sequence[Guide], origins: np.ndarray, unitary: np.ndarray | None) -> tuple[np.ndarray, list[float], FitSummary]:
    options, size, good = batch.options, batch.setting.size, batch.good
    kept = [guides[index] for index in good]
    unitary = fixed_unitary(options.unitary, None if unitary is None else without_frames(unitary, good), len(good))
    frames = pyramids(kept, min(batch.level + 2, len(batch.frames[0])), options, batch.setting.run, detail=False)
    norms = np.array([guide.stats.norm for guide in kept])
    poses, history = nearest(origins[good], batch.count or 8, size), []
    for level in reversed(range(len(frames[0]))):
        method: Method
        if options.method == "tfm-ttp":
            method = TfmTtp(options, unitary, given_lambda(options, max(size), len(good)), batch.setting.run)
        else:
            from .rivals import make_rival

            method = make_rival(options, unitary)
        step = MethodStep([frame[level] for frame in frames], norms, size, method)
        stop = replace(batch.stop(level, options.outer_iterations), pixels=0.02 if level else 0.01)
        descent = gauss_newton(step, poses, batch.count, stop)
        poses = descent.poses
        history += descent.history
    solution = step.solution
    ranks = tuple(np.trim_zeros(solution.ranks, "b"))
    return poses, history, FitSummary(solution.lambda_, options.p, solution.rho, ranks, descent.converged)


def track(model: MotionModel, guides: Sequence[Guide], hints: Sequence[Sequence[np.ndarray]], options: Options) -> list[Pose]:
    """Align frames to a model that they had no part in. `hints` holds matrices worth trying for each."""
    size, count = model.size, PARAMETERS[model.transform]
    setting = Setting(size, p=options.p)
    frames = pyramids(guides, len(model.subspaces), options, map)
    tried = [
        [np.linalg.inv(matrix) @ model.to_middle for matrix in some[:2]] or [centred(guide, size) @ model.to_middle]
        for guide, some in zip(guides, hints, strict=True)
    ]
    poses, scores = np.array([some[0] for some in tried]), np.ones(len(guides))
    if count:
        matcher = Matcher(model.subspaces.__getitem__, model.search_level, len(model.subspaces), count, setting)
        poses, scores = matcher.best_of(frames, matcher.by_shift(frames, poses) if options.search else tried)
        if (again := np.flatnonzero(scores < doubtful_score(model.usual_score))).size:
            found, found_scores = matcher.best_of([frames[index] for index in again], [tried[index] for index in again])
            better = found_scores > scores[again]
            poses[again[better]], scores[again[better]] = found[better], found_scores[better]
            if options.search:
                matcher.rescue(frames, poses, scores, doubtful_score(model.usual_score), shift=False)
    result = []
    for guide, frame, pose, score in zip(guides, frames, poses[:, None], scores, strict=True):
        if count and options.verdicts and (not guide.contrast or score < least_score(model.usual_score)):
            result.append(Pose(np.linalg.inv(centred(guide, size)), 0.0, UNMATCHED if guide.contrast else BLANK))
            continue
        for level in range(max(model.search_level - 1, 0), -1, -1):
            step = JointStep([frame[level]], pose, setting, model.subspaces[level])
            stop = Stop(min(options.outer_iterations, 10 if level else 30), _COARSE_PIXELS if level else _FINE_PIXELS)
            pose = gauss_newton(step, pose, count, stop, hold_pose=False).poses
        quality = float(qualities(step.layers, pose, step.subspace, step.coefficients, map)[0])
        result.append(Pose(nearest(model.to_middle @ np.linalg.inv(pose), count or 8, size)[0], quality))
    return result
