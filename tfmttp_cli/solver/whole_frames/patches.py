"""Errors as patches, in a frame whose L is known."""

from __future__ import annotations

import cv2
import numpy as np

POOLING = 5  # pixels a side
_PATCH_ENERGY = 4.0  # times the usual energy


def find_patches(energy: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    """Where the pooled energy stands out, and the fainter parts and the gaps beside that."""
    clear = (energy > _PATCH_ENERGY * usual).view(np.uint8)
    beside = cv2.dilate(clear, np.ones((7, 7), np.uint8))
    found = clear | (beside.view(bool) & (energy > _PATCH_ENERGY / 2 * usual))
    return cv2.morphologyEx(found, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8)).view(bool)
