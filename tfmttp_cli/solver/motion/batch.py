"""A batch on its way down the pyramid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..geometry.groups import PARAMETERS, Size, centre, middle_pose, translation
from ..geometry.pyramid import SEARCH_AREA, Grid, Layer, build_layers, level_count
from ..guides import LARGEST_CANVAS, Guide
from ..impulses import median
from ..paper.gauss_newton import Descent, Stop, gauss_newton
from ..running import Run, blocks
from .joint import MOST_SLICES, JointStep, Setting, learnt_subspace, mean_subspace
from .precision import Estimate
from .search import Pyramid
from .subspace import Subspace
from .verdicts import BLANK, UNMATCHED

if TYPE_CHECKING:
    from ...options import Options

COARSE_STEPS = 10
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

    def drop(self, lost: Sequence[int]) -> None:
        if lost and self.options.verdicts:
            self.reasons |= dict.fromkeys(lost, UNMATCHED)
            self.forget()

    def forget(self) -> None:
        """What was learnt no longer holds once frames have left or moved."""
        self.subspaces.clear()
        self.estimate = None

    def adopt(self, step: JointStep, descent: Descent, level: int) -> None:
        coarser, self.estimate = self.estimate, Estimate.of(step, descent.poses, self.count)
        self.poses[self.good] = self.estimate.steadied_by(coarser, self.setting.size)
        self.subspaces[level], self.history = step.subspace, descent.history

    def finest_level(self) -> int:
        """0, unless the batch has drifted so far that its canvas would not fit the memory set aside."""
        size, layers = self.setting.size, self.layers(0)
        allowed = max(LARGEST_CANVAS * size[0] * size[1] / layers[0].step ** 2, 4e6 / len(layers))
        area = Grid.around(layers, self.poses[self.good]).area
        return min(int(np.ceil(np.log(max(area / allowed, 1)) / np.log(4))), self.level)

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
