"""How the solver shares out work. Blocks follow from the data alone, so threads never change a result."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Run = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""A `map` that keeps the order, such as a thread pool's."""

_BLOCK_PIXELS = 100_000  # a block's working arrays stay in the processor's cache


def blocks(count: int, pixels: int) -> list[slice]:
    """`count` frames of `pixels` each, in runs that are worth one task."""
    length = max(1, round(_BLOCK_PIXELS / pixels))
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
