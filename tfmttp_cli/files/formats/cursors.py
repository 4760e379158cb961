"""Random access to files that can only be decoded forwards."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from ..disk import file_version

# Each holds a decoder and its reference frames.
_MOST_IDLE = 4


class Cursor(Protocol):
    position: int
    """The page that it would decode next."""

    def close(self) -> None: ...


C = TypeVar("C", bound=Cursor)


class Cursors(Generic[C]):
    """Keeps decoders where they stopped, so that threads which read onwards never start again."""

    def __init__(self, start: Callable[[Path], C]) -> None:
        self._start = start
        self._idle: list[tuple[object, C]] = []
        self._lock = threading.Lock()

    @contextmanager
    def before(self, path: Path, page: int) -> Iterator[C]:
        """A cursor at `page` or as little before it as can be, for this thread alone."""
        key = (file_version(path), os.getpid())  # a forked child would share its parent's file position
        with self._lock:
            usable = [entry for entry in self._idle if entry[0] == key and entry[1].position <= page]
            nearest = max(usable, key=lambda entry: entry[1].position, default=None)
            if nearest:
                self._idle.remove(nearest)
        cursor = nearest[1] if nearest else self._start(path)
        try:
            yield cursor
        except BaseException:
            cursor.close()
            raise
        with self._lock:
            self._idle.append((key, cursor))
            if len(self._idle) > _MOST_IDLE:
                self._idle.pop(0)[1].close()
