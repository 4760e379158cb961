"""The entries of transforms.json: making them, and finding the one that belongs to a frame."""

from __future__ import annotations

import posixpath
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..files.frames import Frame
from ..files.names import composed
from ..files.transforms import FrameRecord
from ..solver.geometry.groups import Size, describe

Key = tuple[str, int | None]


def frame_record(name: str, size: Size, matrix: np.ndarray, **others: Any) -> FrameRecord:
    shift, degrees, scale = describe(matrix, size)
    return FrameRecord(
        name=name, size=size, matrix=matrix, shift=shift, degrees=degrees, scale=scale, **others
    )


def matching_records(frames: Sequence[Frame], records: Sequence[FrameRecord]) -> list[FrameRecord | None]:
    """Each frame's record: by name, else by stem (a.png for a.jpg), else by the name of its output.

    A part of a batch may have a deeper common folder than the whole, so a name also matches by its end.
    """
    by_name: dict[Key, list[FrameRecord]] = defaultdict(list)
    by_stem: dict[Key, list[FrameRecord]] = defaultdict(list)
    by_output: dict[Key, list[FrameRecord]] = defaultdict(list)
    for record in records:
        parts = composed(record.name).split("/")
        for ending in ("/".join(parts[start:]) for start in range(len(parts))):
            by_name[ending, record.page].append(record)
            by_stem[_stem(ending), record.page].append(record)
        if record.output:
            # A video's frames each have an output; a stack's share one.
            by_output[_stem(record.output), record.page if record.output.endswith(".tif") else None].append(
                record
            )

    def match(frame: Frame) -> FrameRecord | None:
        name, stem = (composed(frame.name), frame.page), (_stem(frame.name), frame.page)
        exact = [record for record in by_name.get(name, ()) if record.name == frame.name]
        candidates = (exact, by_name.get(name, ()), by_stem.get(stem, ()), by_output.get(stem, ()))
        return next((found[0] for found in candidates if len(found) == 1), None)

    return [match(frame) for frame in frames]


def _stem(name: str) -> str:
    return posixpath.splitext(composed(name))[0]
