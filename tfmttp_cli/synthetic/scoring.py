"""How far a run is from the truth, whatever common pose it chose."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..bend import Bend
from ..solver.geometry.bends import field_of, landings, moved, spread_over, unbent
from ..solver.geometry.groups import PARAMETERS, Size, middle_pose, project
from ..solver.running import evenly
from .sampling import Surface, inside, within

_GRID = 8
_COMMON_FRAMES = 15
_MARGIN = 2  # the reach of cubic interpolation


class Scorer:
    """Compares (n, 3, 3) `found` matrices with the `true` ones, for frames and a truth of `size`."""

    def __init__(self, found: np.ndarray, true: np.ndarray, size: Size) -> None:
        self._true, self._size = true, size
        self._landings = np.asarray(found) @ np.linalg.inv(true)
        # The second pass works near the identity, where a median of entries is a median of poses.
        self._to_truth = np.eye(3)
        for _ in range(2):
            pose = middle_pose(self._to_truth @ self._landings, PARAMETERS["projective"], size)
            self._to_truth = np.linalg.inv(pose) @ self._to_truth

    def pixel_errors(self) -> np.ndarray:
        """Each frame's root-mean-square misplacement over the whole frame, in the truth's pixels."""
        steps = (np.arange(_GRID) + 0.5) / _GRID
        points = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) * self._size - 0.5
        misses = project(self._to_truth @ self._landings, points) - points
        return np.sqrt((misses**2).sum(axis=2).mean(axis=1))

    def reconstruction_error(self, denoised: Iterable[np.ndarray], clean: Iterable[np.ndarray]) -> float:
        """The paper's ‖L − L₀‖ / ‖L₀‖ over the output pixels that each frame saw; NaN if there are none.

        It is the truth that is moved to the run's pose: resampling the run would smooth its noise away.
        """
        wrong = total = 0.0
        for found, right, matrix in zip(denoised, clean, self._true, strict=True):
            size = found.shape[1], found.shape[0]
            seen = inside(self._to_truth, size, self._size, _MARGIN)
            seen &= inside(np.linalg.inv(matrix) @ self._to_truth, size, self._size, _MARGIN)
            expected = Surface(np.atleast_3d(right)).seen_through(self._to_truth, size)[seen].astype(float)
            wrong += np.square(np.atleast_3d(found)[seen] - expected).sum()
            total += np.square(expected).sum()
        return float(np.sqrt(wrong / total)) if total else float("nan")


Motion = tuple[np.ndarray, Bend | None]


class BendScorer:
    """The same for frames that bend, on either side. The bend that all frames share is removed too."""

    def __init__(
        self, found: Sequence[Motion], true: Sequence[Motion], size: Size, output_size: Size
    ) -> None:
        self._found, self._true, self._size, self._output_size = found, true, size, output_size

    def pixel_errors(self) -> np.ndarray:
        points = spread_over(self._output_size)
        shown = np.array(
            [
                _in_truth(moved(np.linalg.inv(matrix), unbent(bend, points))[:, None], true)
                for (matrix, bend), true in zip(self._found, self._true, strict=True)
            ]
        )
        return spread_about_median(shown, self._size)

    def reconstruction_error(self, denoised: Iterable[np.ndarray], clean: Iterable[np.ndarray]) -> float:
        pairs = evenly(list(zip(self._found, self._true, strict=True)), _COMMON_FRAMES)
        common = np.median(
            [_in_truth(field_of(*found, self._output_size).points, true) for found, true in pairs], 0
        )
        wrong = total = 0.0
        for image, right, found in zip(denoised, clean, self._found, strict=True):
            seen = within(common, self._size, _MARGIN)
            seen &= within(field_of(*found, self._output_size).points, self._size, _MARGIN)
            expected = Surface(np.atleast_3d(right)).at(common)[seen].astype(float)
            wrong += np.square(np.atleast_3d(image)[seen] - expected).sum()
            total += np.square(expected).sum()
        return float(np.sqrt(wrong / total)) if total else float("nan")


def spread_about_median(shown: np.ndarray, size: Size) -> np.ndarray:
    """Each frame's RMS error, from the (n, 2, ...) points of a truth of `size` that output pixels show."""
    common = np.median(shown, axis=0)
    counted = within(common, size)
    counted |= not counted.any()
    return np.sqrt(np.square(shown - common).sum(axis=1)[:, counted].mean(axis=1))


def _in_truth(points: np.ndarray, true: Motion) -> np.ndarray:
    matrix, bend = true
    return landings(matrix, bend, points.astype(np.float32)) if bend else moved(matrix, points)
