"""Between the slices of a stack."""

from __future__ import annotations

import math

import numpy as np

_TAPS = {"nearest": 1, "linear": 2}
_CUBIC_TAPS = 4


def nearest_slice(depth: float, slices: int) -> int | None:
    """None outside the stack, which reaches half a slice beyond its outer ones."""
    nearest = math.floor(depth + 0.5)
    return nearest if 0 <= nearest < slices else None


def taps(depth: float, slices: int, interpolation: str = "cubic") -> dict[int, float]:
    """The weight of each slice, by Lagrange's polynomial through the nearest few. The outer slices repeat."""
    depth = min(max(depth, 0), slices - 1)
    count = 1 if depth == round(depth) else min(_TAPS.get(interpolation, _CUBIC_TAPS), slices)
    first = min(max(math.floor(depth + 1 - count / 2), 0), slices - count)
    near = range(first, first + count)
    return {at: math.prod((depth - other) / (at - other) for other in near if other != at) for at in near}


def sampled(volume: np.ndarray, depth: float) -> np.ndarray:
    """The slice of a float32 volume at `depth`."""
    weights = taps(depth, len(volume))
    first, rows = min(weights), volume.reshape(len(volume), -1)
    return (np.array(list(weights.values()), np.float32) @ rows[first : first + len(weights)]).reshape(
        volume.shape[1:]
    )
