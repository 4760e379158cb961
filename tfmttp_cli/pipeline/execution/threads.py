"""Running a stage's tasks on this machine's threads. cluster.py runs the same tasks elsewhere."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import cv2
from threadpoolctl import threadpool_limits

from ...errors import TfmttpError
from .memory import Budget, Need, release_freed_memory
from .progress import Advance, Progress


class Crew:
    """The threads that a task may use, and its way to tell of progress."""

    def __init__(self, threads: int, advance: Advance = lambda amount: None) -> None:
        self._in_pool = threading.local()
        self._pool = ThreadPoolExecutor(threads, initializer=self._enlist) if threads > 1 else None
        self._stopped = False
        self._advance = advance
        self._reported = 0.0

    def _enlist(self) -> None:
        self._in_pool.member = True

    def map(self, function: Callable[..., Any], *iterables: Iterable[Any]) -> Iterator[Any]:
        """Like the built-in, and the point at which a stopped run ends its tasks."""

        def guarded(*arguments: Any) -> Any:
            if self._stopped:
                raise CancelledError
            return function(*arguments)

        # A pool's thread that waited for its own pool could wait for ever.
        if self._pool is None or hasattr(self._in_pool, "member"):
            return map(guarded, *iterables)
        return self._pool.map(guarded, *iterables)

    def report(self, done: float, total: float) -> None:
        """How far a stage's only task has come."""
        share = max(self._reported, min(done / max(total, 1), 1))
        self._advance(share - self._reported)
        self._reported = share

    def perform(self, tasks: Sequence[Task]) -> None:
        """A lone task gets all the threads; several get one each."""
        try:
            if self._pool is None or len(tasks) == 1:
                for task in tasks:
                    task(self)
                    if len(tasks) > 1:
                        self._advance(1)
            else:
                for future in as_completed([self._pool.submit(task, self) for task in tasks]):
                    future.result()
                    self._advance(1)
        except BaseException as error:
            self._dismiss(wait=not isinstance(error, KeyboardInterrupt))
            raise
        self._dismiss(wait=True)

    def _dismiss(self, wait: bool) -> None:
        self._stopped = True
        if self._pool:
            self._pool.shutdown(wait, cancel_futures=True)


Task = Callable[[Crew], None]
"""Picklable, and harmless to repeat. It leaves its result in the store or in a layer."""


class SetbackError(TfmttpError):
    """Lost workers or a full disk. The input is not at fault, so what was done is kept for --resume."""


class Workers(Protocol):
    def run(self, title: str, tasks: Sequence[Task], need: Need, frames: int = 0) -> None: ...


@dataclass(frozen=True)
class Threads:
    budget: Budget
    progress: Progress

    def run(self, title: str, tasks: Sequence[Task], need: Need, frames: int = 0) -> None:
        if not tasks:
            return
        with self.progress.stage(title, len(tasks), frames) as advance:
            Crew(self.budget.threads(need, len(tasks)), advance).perform(tasks)
        if self.budget.is_tight(need):
            release_freed_memory()


class _ThreadLimit:
    """The limit is the whole process's: the first of overlapping runs sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0
        self._undo = ExitStack()

    def acquire(self) -> None:
        with self._lock:
            if not self._runs:
                self._undo.callback(cv2.setNumThreads, cv2.getNumThreads())
                cv2.setNumThreads(1)
                self._undo.enter_context(threadpool_limits(1))
            self._runs += 1

    def release(self) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                self._undo.close()


_LIMIT = _ThreadLimit()


@contextmanager
def single_threaded_libraries() -> Iterator[None]:
    """Their threads would fight ours, and would make sums depend on the number of cores."""
    _LIMIT.acquire()
    try:
        yield
    finally:
        _LIMIT.release()
