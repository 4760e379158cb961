"""How a run tells of its progress without printing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], object]
"""Takes the amount of work that was just done."""


class Progress:
    """Hears everything and says nothing. The command line has a subclass that does."""

    def detail(self, line: str) -> None:
        pass

    def warn(self, line: str) -> None:
        pass

    @contextmanager
    def stage(self, title: str, total: int, frames: int = 0) -> Iterator[Advance]:
        """`frames` is how many the whole stage passes through, if it goes frame by frame."""
        yield lambda amount: None
