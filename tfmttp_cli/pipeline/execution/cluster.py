"""Running a stage's tasks on the workers of a Dask cluster, which share a file system with us."""

from __future__ import annotations

import logging
import queue
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
from threadpoolctl import threadpool_limits

from ...errors import TfmttpError
from ...version import __version__
from .memory import Need
from .progress import Progress
from .threads import Crew, SetbackError, Task

try:
    import distributed
except ImportError:
    raise TfmttpError("--scheduler needs Dask. Install it with: pip install 'tfmttp[cluster]'") from None

CONNECT_SECONDS = 4
WORKER_SECONDS = 30
_POLL_SECONDS = 1


@dataclass(frozen=True)
class Cluster:
    client: Any
    progress: Progress
    shared: Path
    """A folder that workers must see."""

    def run(self, title: str, tasks: Sequence[Task], need: Need, frames: int = 0) -> None:
        if not tasks:
            return
        futures = []
        try:
            with self.progress.stage(title, len(tasks), frames) as advance:
                for task in tasks:
                    order = _Order(task, len(tasks) == 1, self.shared, __version__)
                    futures.append(self.client.submit(order, key=f"{title.lower()}-{uuid.uuid4().hex}"))
                for future in self._as_completed(futures):
                    # The work is on disk. Fetching a result would wait for ever if its worker had just died.
                    if future.status in ("error", "cancelled"):
                        future.result()
                    future.release()
                    advance(1)
        except distributed.KilledWorker:
            raise SetbackError(
                "Several workers died on one task. Give each thread more memory, and add --resume."
            ) from None
        except (CancelledError, distributed.comm.CommClosedError):
            raise SetbackError(
                "The connection to the scheduler was lost. Start it, and add --resume."
            ) from None

    def _as_completed(self, futures: Sequence[Any]) -> Iterator[Any]:
        """Dask's own waits for ever once the last worker is gone."""
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        remaining, deserted_at = len(futures), None
        while remaining:
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                deserted_at = None if self._has_workers() else self._wait_longer(deserted_at)
            else:
                remaining, deserted_at = remaining - 1, None
                yield future

    def _has_workers(self) -> bool:
        if self.client.status != "running":
            raise CancelledError
        return bool(self.client.nthreads())

    def _wait_longer(self, deserted_at: float | None) -> float:
        if deserted_at is None:
            self.progress.warn(f"The cluster has no workers left. Waiting {WORKER_SECONDS} seconds for one.")
            return time.monotonic()
        if time.monotonic() - deserted_at > WORKER_SECONDS:
            raise SetbackError("The cluster has no workers left. Start some, and add --resume.")
        return deserted_at


@dataclass(frozen=True)
class _Order:
    task: Task
    alone: bool
    shared: Path
    version: str

    def __call__(self) -> None:
        if self.version != __version__:
            raise TfmttpError(f"A worker has tfmttp {__version__}. Install {self.version} on all of them.")
        if not self.shared.is_dir():
            raise TfmttpError(
                f"A worker cannot see {self.shared}. Put the input and --out on a shared file system, "
                "at the same paths on every machine."
            )
        # For good, since other tasks in this process may be midway.
        cv2.setNumThreads(1)
        threadpool_limits(1)
        Crew(distributed.get_worker().state.nthreads if self.alone else 1).perform([self.task])


@contextmanager
def connect(address: str, progress: Progress, shared: Path) -> Iterator[Cluster]:
    for name in ("distributed", "distributed.client"):  # each failure gets our one message
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise TfmttpError(
            f"Cannot reach a Dask scheduler at {address} ({error}). "
            "Start one with `dask scheduler`, and give its address as tcp://HOST:PORT."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise TfmttpError(
                f"The scheduler at {address} has no workers. Start some with `dask worker {address}`."
            ) from None
        yield Cluster(client, progress, shared)
