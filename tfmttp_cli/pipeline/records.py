"""The entries of transforms.json: making them, and finding the one that belongs to a frame."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..files.transforms import FrameRecord
from ..solver.groups import Size, describe


def frame_record(name: str, size: Size, matrix: np.ndarray, **others: Any) -> FrameRecord:
    shift, degrees, scale = describe(matrix, size)
    return FrameRecord(
        name=name, size=size, matrix=matrix, shift=shift, degrees=degrees, scale=scale, **others
    )
