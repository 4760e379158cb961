"""Stored samples turned into grey or RGB."""

from __future__ import annotations

import numpy as np


def is_grey(colours: np.ndarray) -> bool:
    """Whether red, green and blue, on the last axis, are equal throughout."""
    return bool((colours[..., :2] == colours[..., 1:3]).all())


def stretched(values: np.ndarray, white: int) -> np.ndarray:
    """Samples of fewer than 8 bits, from 0 to `white`, as 0 to 255."""
    return np.rint(np.arange(white + 1) * (255 / white)).astype(np.uint8)[values.astype(np.uint8, copy=False)]


def cmyk_to_rgb(inks: np.ndarray) -> np.ndarray:
    full = np.iinfo(inks.dtype).max
    paper = (full - inks[..., 3:4]) / np.float32(full)
    return np.rint((full - inks[..., :3]) * paper).astype(inks.dtype)
