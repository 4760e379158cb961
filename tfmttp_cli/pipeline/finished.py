"""A finished run, read back."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..files.discovery import find_frames
from ..files.frames import Frame
from ..files.names import locate
from ..files.reading import read_frame
from ..files.transforms import FrameRecord, read_transforms


class FinishedRun:
    """`path` is a run's folder or its transforms.json."""

    def __init__(self, path: Path) -> None:
        self.transforms = read_transforms(path)
        self.folder = path if path.is_dir() else path.parent
        self.records = {(record.name, record.page): record for record in self.transforms.images}
        self._pages = lru_cache(maxsize=8)(_pages)  # a long stack's directory is read once, not once a page

    def has(self, layer: str) -> bool:
        return (self.folder / layer).is_dir()

    def image(self, layer: str, record: FrameRecord) -> np.ndarray | None:
        """A frame's pixels in a layer, if they are there."""
        if record.output is None:
            return None
        return self._read(locate(self.folder / layer, record.output), record.page or 0)

    def summary(self, name: str) -> np.ndarray | None:
        """The mean or the median, if it is there."""
        return self._read(self.folder / f"{name}.png", 0)

    def _read(self, path: Path, page: int) -> np.ndarray | None:
        # Signed errors, and the summaries of TIFF input, are TIFFs.
        pages = self._pages(path) or self._pages(path.with_suffix(".tif"))
        page = page if len(pages) > 1 else 0  # each page of a video is a file of its own
        return read_frame(pages[page]).pixels if page < len(pages) else None


def _pages(path: Path) -> Sequence[Frame]:
    return find_frames([path]).frames if path.is_file() else ()
