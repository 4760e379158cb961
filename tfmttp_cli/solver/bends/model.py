"""What the fit of a batch's bends leaves behind, so that further frames can join it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..geometry.pyramid import Grid
from ..motion.subspace import Subspace
from .basis import Box
from .prior import Prior


@dataclass(frozen=True)
class Template:
    """The straightened frames' model on one level, which is sharper than the matrices' own."""

    subspace: Subspace
    precision: np.ndarray
    """The weight of each of its pixels."""

    def within(self, box: Grid) -> Template:
        """The part in and around `box`."""
        part, whole = self.subspace.within(box, margin=8), self.subspace.grid
        (width, height), left, top = part.grid.size, part.grid.left - whole.left, part.grid.top - whole.top
        return Template(part, self.precision[top : top + height, left : left + width])


@dataclass(frozen=True)
class BendModel:
    box: Box
    prior: Prior
    templates: Mapping[int, Template]
    """By level."""
    dof: int | None
    """Of the matrices that were solved for beside the bends. None for all that the batch's matrices have."""

    def wavelength(self, pixels: float) -> float:
        """The length, in pixels, under which all waves together come to this RMS."""
        down, across = np.indices(self.prior.power.shape)
        frequencies = np.hypot(down / self.box.size[1], across / self.box.size[0]).ravel() / 2
        order = np.argsort(-frequencies)[:-1]
        finest = int(np.searchsorted(self.prior.power.ravel()[order].cumsum(), pixels**2))
        return float(1 / frequencies[order[min(finest, len(order) - 1)]])

    def to_arrays(self) -> dict[str, np.ndarray]:
        grids = {level: each.subspace.grid for level, each in self.templates.items()}
        arrays = {
            "box": np.array([self.box.left, self.box.top, *self.box.size], np.int64),
            "grids": np.array([(level, g.left, g.top, g.step) for level, g in grids.items()], np.int64),
            "dof": np.array([self.dof or 0]),
            "variances": self.prior.variances,
            "modes": self.prior.modes,
        }
        for level, each in self.templates.items():
            arrays |= each.subspace.to_arrays(level) | {f"precision_{level}": each.precision}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> BendModel:
        templates = {}
        for level, *place in arrays["grids"].tolist():
            subspace = Subspace.from_arrays(arrays, level, *place)
            # Older models weigh all pixels alike.
            precision = arrays.get(f"precision_{level}", subspace.seen).reshape(subspace.seen.shape)
            templates[level] = Template(subspace, precision)
        left, top, width, height = arrays["box"].tolist()
        prior, dof = Prior(arrays["variances"], arrays["modes"]), int(arrays.get("dof", [0])[0])
        return cls(Box(left, top, (width, height)), prior, templates, dof or None)
