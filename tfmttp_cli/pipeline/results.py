"""What the stages of a run hand on to each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

    from ..bend import BendFacts
    from ..files.frames import Kind
    from ..files.store import Arrays
    from ..files.transforms import FrameRecord
    from ..fit import Fit, SplitFacts
    from .execution.job import Finding
    from .execution.partition import Chunk
    from .stages.canvas import Canvas
    from .stages.motion import Motion
    from .stages.parts import Sink
    from .stages.slabs import Slab
    from .stages.tallies import Trace
    from .stages.tiles import Tile

OpenLayer = Callable[[str, "Kind"], "Sink"]
"""Takes a layer's name and kind."""


@dataclass(frozen=True)
class Poses:
    """Where each frame lies."""

    motion: Motion
    findings: Sequence[Finding]
    bends: BendFacts | None = None
    settled: bool = True
    """Whether the bends converged."""
    depth_held: str | None = None

    @property
    def good(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.status == "ok"]


@dataclass(frozen=True)
class Arrangement:
    """The frames on the output grid, and how they are cut up."""

    canvas: Canvas
    records: Sequence[FrameRecord]
    previewed: Sequence[int]
    sample: Sequence[Finding]
    """The frames that the background, or a fit to whole frames, is learnt from."""
    chunks: Sequence[Chunk]
    slabs: Sequence[Slab]
    tiles: Sequence[Tile]
    """Of a fit to whole frames."""


@dataclass(frozen=True)
class Written:
    """What is known once the layers are written."""

    averages: Arrays
    """Each is (slices, height, width, channels), until a flat run drops the first axis."""
    fit: Fit | None = None
    facts: SplitFacts | None = None
    energies: np.ndarray | None = None
    traces: Sequence[Trace] = ()
