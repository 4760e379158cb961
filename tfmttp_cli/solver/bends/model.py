"""What the fit of a batch's bends leaves behind, so that further frames can join it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..motion.subspace import Subspace
from .basis import Box
from .prior import Prior


@dataclass(frozen=True)
class BendModel:
    box: Box
    prior: Prior
    subspaces: Mapping[int, Subspace]
    """By level. They are of the straightened frames, and so sharper than the matrices' own."""

    @property
    def kind(self) -> str:
        """rows, if what differs along a row is under a fifth of a bend; else smooth."""
        power = self.prior.power
        return "rows" if power[:, 1:].sum() < power.sum() / 5**2 else "smooth"

    def wavelength(self, pixels: float) -> float:
        """The length, in pixels, under which all waves together come to this RMS."""
        down, across = np.indices(self.prior.power.shape)
        frequencies = np.hypot(down / self.box.size[1], across / self.box.size[0]).ravel() / 2
        order = np.argsort(-frequencies)[:-1]
        finest = int(np.searchsorted(self.prior.power.ravel()[order].cumsum(), pixels**2))
        return float(1 / frequencies[order[min(finest, len(order) - 1)]])

    def to_arrays(self) -> dict[str, np.ndarray]:
        grids = [
            (level, each.grid.left, each.grid.top, each.grid.step) for level, each in self.subspaces.items()
        ]
        arrays = {
            "box": np.array([self.box.left, self.box.top, *self.box.size], np.int64),
            "grids": np.array(grids, np.int64),
            "variances": self.prior.variances,
            "modes": self.prior.modes,
        }
        for level, each in self.subspaces.items():
            arrays |= each.to_arrays(level)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> BendModel:
        subspaces = {
            level: Subspace.from_arrays(arrays, level, *place) for level, *place in arrays["grids"].tolist()
        }
        left, top, width, height = arrays["box"].tolist()
        return cls(Box(left, top, (width, height)), Prior(arrays["variances"], arrays["modes"]), subspaces)
