"""How volumes are cut up, and what their stages need besides the flat ones."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

from ...solver.depth.guides import volume_shrink
from ...solver.geometry.groups import Size
from ..execution.memory import MB, Need
from ..execution.pieces import Pieces
from ..execution.plan import Plan, resampling_bytes, stored_bytes

_SLAB_PIXELS = 512**2
_TALLEST_SLAB = 16_000
_SAMPLE_BYTES = 500 * MB
_SAMPLE_COUNTS = 12, 40
_TASKS = 32


@dataclass(frozen=True)
class VolumePlan:
    flat: Plan

    @property
    def slices(self) -> int:
        return self.flat.frames[0].slices

    @property
    def shrink(self) -> int:
        return volume_shrink(self.flat.size, self.slices)

    @property
    def _guide_bytes(self) -> int:
        return 4 * self.slices * math.prod(math.ceil(side / self.shrink) for side in self.flat.size)

    @property
    def sample_count(self) -> int:
        """How many volumes are aligned jointly. Each is held as it came, and on the common grid."""
        least, most = _SAMPLE_COUNTS
        return min(max(_SAMPLE_BYTES // (2 * self._guide_bytes), least), most, len(self.flat.frames))

    @property
    def task_length(self) -> int:
        return math.ceil(len(self.flat.frames) / _TASKS)

    def reading(self) -> Need:
        slab = max(math.prod(self.flat.size), _SLAB_PIXELS)
        return Need(thread=3 * self._guide_bytes + (64 + 16 * self.flat.channels) * slab)

    def fitting(self) -> Need:
        return Need(task=2 * self.sample_count * self._guide_bytes, thread=16 * self._guide_bytes)

    def tracking(self) -> Need:
        return Need(shared=self.sample_count * self._guide_bytes, thread=18 * self._guide_bytes)

    def writing(self, size: Size, slab: Size, pieces: Pieces | None, together: int) -> Need:
        """Each of the volumes that go `together` keeps the slices that its next ones are made of."""
        flat = self.flat.writing(slab, (), pieces)
        return Need(flat.shared, flat.task + together * self.window(size), flat.thread)

    def window(self, size: Size) -> int:
        frame = self.flat.frames[0]
        return 2 * resampling_bytes([frame], size) + 3 * stored_bytes(frame)


def slabs_of(size: Size, slices: int) -> list[range]:
    """Runs of slices that are split as one tall frame, so that small slices share the work and the noise."""
    most = max(min(_SLAB_PIXELS // math.prod(size), _TALLEST_SLAB // size[1]), 1)
    count = math.ceil(slices / most)
    return [range(*ends) for ends in pairwise(math.ceil(at * slices / count) for at in range(count + 1))]


def slab_size(size: Size, slab: range) -> Size:
    return size[0], size[1] * len(slab)
