"""A finished run, read back."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..files import formats, parameters
from ..files.frames import Frame
from ..files.names import locate
from ..files.reading import probe_file, read_frame
from ..files.survey import Survey
from ..files.transforms import FrameRecord, read_transforms
from .records import output_slots


class FinishedRun:
    """`path` is a run's folder or its transforms.json."""

    def __init__(self, path: Path) -> None:
        self.transforms = read_transforms(path)
        self.folder = path if path.is_dir() else path.parent
        self.records = {(record.name, record.page): record for record in self.transforms.images}
        self._slots = dict(zip(self.records, output_slots(self.transforms.images), strict=True))
        self._pages = lru_cache(maxsize=8)(
            self._find
        )  # a long stack's directory is read once, not once a page

    def has(self, layer: str) -> bool:
        return (self.folder / layer).is_dir()

    def image(self, layer: str, record: FrameRecord, z: int = 0) -> np.ndarray | None:
        """The pixels of a frame or of one of its slices in a layer, if they are there."""
        if record.output is None:
            return None
        slot = self._slots[record.name, record.page] or 0
        return self._read(locate(self.folder / layer, record.output), slot, z)

    def summary(self, name: str, z: int = 0) -> np.ndarray | None:
        """The mean or the median, if it is there."""
        return self._read(self.folder / f"{name}.png", 0, z)

    def _read(self, path: Path, slot: int, z: int) -> np.ndarray | None:
        # Signed errors, and the summaries of TIFF input, are TIFFs.
        pages = self._pages(path) or self._pages(path.with_suffix(".tif"))
        if pages and pages[0].slices == 1:  # a lone volume reads as a stack of flat frames
            slot, z = slot + z, 0
        return read_frame(pages[slot].at(z)).pixels if slot < len(pages) else None

    def _find(self, path: Path) -> Sequence[Frame]:
        if not path.exists():
            return ()
        # An array that is written in its input's place has its input's axes, and may not say so.
        in_place = formats.by_suffix(path) in formats.WRITTEN_IN_PLACE
        config = self.folder / parameters.NAME
        keys = parameters.read_parameters(config) if in_place and config.is_file() else {}
        axes = keys.get("axes") if keys.get("format") == "same" else None
        frames = probe_file(path, Survey([path], axes=axes))
        if len(frames) == 1 and frames[0].channels > 1 and self._is_stack(path):
            return formats.reader(frames[0].format).channels_as_frames(frames[0])
        return frames

    def _is_stack(self, path: Path) -> bool:
        """A file that reads as one frame of several channels may have been aligned channel by channel."""
        return any(
            slot and locate(Path(), record.output or "").stem == path.stem
            for record, slot in zip(self.records.values(), self._slots.values(), strict=True)
        )
