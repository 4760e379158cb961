"""What the fit of some volumes gives, and what it leaves behind so that the others can join them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .templates import Placed

_PLACED = "values", "seen", "present"


@dataclass(frozen=True)
class VolumePose:
    pose: np.ndarray
    """From the common grid's pixels to the guide's."""
    shift: float = 0.0
    """Slices added to the volume's depths."""
    uncertainty: float = 0.0
    """In the guide's pixels."""
    depth_uncertainty: float = 0.0
    reason: str | None = None
    """Why it could not be aligned."""


@dataclass(frozen=True)
class VolumeModel:
    volumes: Sequence[Placed]
    errors: np.ndarray
    """(volumes, 2): the uncertainty of each, in the plane and in depth."""
    usual: np.ndarray
    """(2,): that of the usual volume against its template."""
    dof: int
    held: str | None
    """Why no shift in depth can be told."""
    likeness: float
    """The usual correlation of a volume with the most similar one."""
    ceiling: float
    """That with the third most similar."""

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {
            "errors": self.errors,
            "usual": self.usual,
            "held": np.array(self.held or ""),
            "figures": np.array([self.dof, self.likeness, self.ceiling]),
            "firsts": np.array([volume.first for volume in self.volumes], int),
        }
        for at, volume in enumerate(self.volumes):
            arrays |= {f"{name}-{at}": getattr(volume, name) for name in _PLACED}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> VolumeModel:
        dof, likeness, ceiling = arrays["figures"].tolist()
        volumes = [
            Placed(first, *(arrays[f"{name}-{at}"] for name in _PLACED))
            for at, first in enumerate(arrays["firsts"].tolist())
        ]
        held = arrays["held"].item() or None
        return cls(volumes, arrays["errors"], arrays["usual"], int(dof), held, likeness, ceiling)
