"""How far a run is from the truth, whatever common pose it chose."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..solver.geometry.groups import PARAMETERS, Size, middle_pose, project
from .sampling import Surface, inside

_GRID = 8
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
