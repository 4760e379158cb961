"""How the solver shares out work. Blocks follow from the data alone, so threads never change a result."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Run = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""A `map` that keeps the order, such as a thread pool's."""

# A block's arrays stay in the processor's last cache. On fewer pixels, a NumPy call is over before another
# thread has woken to take the interpreter's lock.
_BLOCK_PIXELS = 400_000


def blocks(count: int, pixels: int) -> list[slice]:
    """`count` frames of `pixels` each, in nearly equal runs that are worth one task."""
    runs = math.ceil(count * pixels / _BLOCK_PIXELS)
    length = math.ceil(count / (runs + runs % 2 * (runs > 1))) if runs else 1
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def evenly(items: Sequence[T], most: int) -> list[T]:
    """At most `most` of the items, evenly from the first to the last."""
    if len(items) <= most:
        return list(items)
    return [items[index * (len(items) - 1) // max(most - 1, 1)] for index in range(most)]


def gram(rows: np.ndarray, run: Run) -> np.ndarray:
    """`rows` times its transpose, in float64."""
    parts = (rows[:, block] for block in blocks(rows.shape[1], max(len(rows) // 8, 1)))
    return reduce(np.add, run(lambda part: (part @ part.T).astype(float), parts))
