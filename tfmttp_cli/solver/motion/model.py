"""What the alignment of a batch leaves behind, so that further frames can join it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry.groups import PARAMETERS, Size
from ..geometry.pyramid import Grid
from .subspace import Subspace


@dataclass(frozen=True)
class Pose:
    matrix: np.ndarray
    """From the frame's pixels to the batch's middle pose."""
    quality: float
    reason: str | None = None
    """Why the frame could not be aligned."""


@dataclass(frozen=True)
class MotionModel:
    size: Size
    shrink: int
    transform: str
    subspaces: tuple[Subspace, ...]
    """One for each level, finest first."""
    search_level: int
    to_middle: np.ndarray
    """From the subspaces' coordinates to the batch's middle pose."""
    usual_score: float
    """How well the fitted frames agreed with each other."""
    usual_evidence: float = 0.0
    """The same by the slower search's measure, if the batch needed that search."""

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "layout": np.array(
                [*self.size, self.shrink, PARAMETERS[self.transform], self.search_level], np.int64
            ),
            "to_middle": self.to_middle,
            "usual_score": np.array([self.usual_score]),
            "usual_evidence": np.array([self.usual_evidence]),
            "grids": np.array(
                [(each.grid.left, each.grid.top, each.grid.step) for each in self.subspaces], np.int64
            ),
        }
        for level, each in enumerate(self.subspaces):
            arrays |= {
                f"slices_{level}": each.slices,
                f"kept_{level}": each.kept,
                f"seen_{level}": each.seen > 0,
            }
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> MotionModel:
        width, height, shrink, count, search_level = arrays["layout"].tolist()
        subspaces = []
        for level, (left, top, step) in enumerate(arrays["grids"].tolist()):
            seen = arrays[f"seen_{level}"].astype(np.float32)
            grid = Grid(left, top, (seen.shape[1], seen.shape[0]), step)
            subspaces.append(Subspace(grid, arrays[f"slices_{level}"], arrays[f"kept_{level}"], seen))
        usual_score = float(arrays["usual_score"][0])
        return cls(
            (width, height),
            shrink,
            group_name(count),
            tuple(subspaces),
            search_level,
            arrays["to_middle"],
            usual_score,
            float(arrays.get("usual_evidence", [0.0])[0]),
        )


def group_name(count: int) -> str:
    return {parameters: name for name, parameters in PARAMETERS.items()}[count]
