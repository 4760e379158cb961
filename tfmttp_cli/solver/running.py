"""How the solver shares out work. Blocks follow from the data alone, so threads never change a result."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

Run = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""A `map` that keeps the order, such as a thread pool's."""

_BLOCK_PIXELS = 100_000  # a block's working arrays stay in the processor's cache


def blocks(count: int, pixels: int) -> list[slice]:
    """`count` frames of `pixels` each, in runs that are worth one task."""
    length = max(1, round(_BLOCK_PIXELS / pixels))
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]
