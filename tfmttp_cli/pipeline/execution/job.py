"""What every task is handed, and what tasks find out about a frame."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import numpy as np

from ...bend import Bend
from ...files.frames import Frame, Picture
from ...files.reading import read_frame
from ...files.store import Arrays, Store
from ...files.transforms import Status
from ...files.units import Units
from ...options import Options
from ...solver.guides import FrameStats

T = TypeVar("T")

_LOADING = threading.Lock()


@dataclass(frozen=True)
class Job:
    """Small when pickled: whatever is large or long stays in the store, or goes with the task."""

    options: Options
    units: Units
    store: Store
    pictures: dict[Frame, Picture] | None = None
    """Decoded frames, when there is room to keep all of them."""
    _loaded: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def missing(self) -> float | None:
        """The stored value that --missing names."""
        return None if isinstance(self.options.missing, str) else self.options.missing

    def read(self, frame: Frame) -> Picture:
        if self.pictures is None:
            return read_frame(frame).without(self.missing)
        if frame not in self.pictures:
            self.pictures[frame] = read_frame(frame)
        return self.pictures[frame].without(self.missing)

    def shared(self, key: str, build: Callable[[Arrays], T]) -> T:
        """What `build` makes of an entry of the store, made once for all threads."""
        with _LOADING:
            if key not in self._loaded:
                self._loaded[key] = build(self.store.get(key))
            return self._loaded[key]

    def release(self) -> None:
        self._loaded.clear()

    def array(self, key: str) -> np.ndarray | None:
        """A lone array, such as the mask, if the run has it."""
        return self.shared(key, lambda arrays: arrays[key]) if key in self.store else None


@dataclass(frozen=True, slots=True, eq=False)
class Finding:
    frame: Frame
    matrix: np.ndarray
    status: Status
    reason: str | None = None
    quality: float = 0.0
    sha256: str | None = None
    stats: FrameStats | None = None
    uncertainty: float | None = None
    bend: Bend | None = None
    """The stage that finds it keeps it apart, so it is not in `plain`. Nor are those of a volume."""
    depth_shift: float | None = None
    depth_uncertainty: float | None = None

    def plain(self) -> list[Any]:
        stats = self.stats and asdict(self.stats)
        return [
            self.matrix.tolist(),
            self.status,
            self.reason,
            self.quality,
            self.sha256,
            stats,
            self.uncertainty,
        ]

    @classmethod
    def from_plain(cls, frame: Frame, plain: list[Any]) -> Finding:
        matrix, status, reason, quality, sha256, stats, uncertainty = plain
        return cls(
            frame,
            np.array(matrix),
            status,
            reason,
            quality,
            sha256,
            stats and FrameStats(**stats),
            uncertainty,
        )
