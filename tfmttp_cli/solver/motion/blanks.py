"""Frames that show only the sensor, as with the shutter closed. Its pattern would match them to the rest."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from ..guides import Guide

_PIXELS = 1500  # to which a frame is reduced. On so many, the structure of noise is 0 ± 0.1.
_LEAST_BLOCK, _LEAST_SIDE = 3, 16
_CLEAR, _SHARE = 3.0, 0.1


def structure(guide: Guide) -> float:
    """How much more coarse detail a frame has than its noise would give it, rows and columns aside."""
    block = max(int(np.sqrt(guide.grey.size / _PIXELS)), _LEAST_BLOCK)
    rows, columns = (side // block for side in guide.grey.shape)
    if min(rows, columns) < _LEAST_SIDE:
        return np.inf
    small = cv2.resize(
        guide.grey[: rows * block, : columns * block], (columns, rows), None, 0, 0, cv2.INTER_AREA
    )
    small -= small.mean(axis=0)
    small -= small.mean(axis=1, keepdims=True)
    detail = small - cv2.blur(small, (7, 7))  # the sensor may have a smooth glow
    return float(np.square(detail).mean() / ((guide.noise / block) ** 2 + 1e-20)) - 1


def least_structure(structures: Sequence[float]) -> float:
    """Below which a frame is blank. In a batch whose frames are all faint, none is."""
    usual = sorted(structures)[-1 - len(structures) // 4]
    return min(_SHARE * usual, 1.0) if usual > _CLEAR else -np.inf
