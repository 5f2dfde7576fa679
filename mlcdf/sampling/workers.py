"""Handing batches of paths to threads, processes or a cluster.

Batch sizes follow the clock, which is safe because no path depends on its batch. Results are
taken in the order of the paths, so an interrupted run keeps an unbroken series from the first:
quick paths never stand in for slow ones.
"""

from __future__ import annotations

import functools
import math
import pickle
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from mlcdf import checks, machine
from mlcdf.errors import warn
from mlcdf.lanes import LANES

#: Seconds between two looks at the clock, the checkpoint and the progress bar.
_POLL = 0.1

#: The seconds that a batch should take. Longer ones spare overhead, and delay an interrupt.
_REMOTE_SECONDS, _LOCAL_SECONDS = 1.0, 0.25

#: The most seconds that a batch is stretched to, to spread a fixed cost.
_LONGEST = 5.0

#: The batches in hand for each worker. Dask's `adapt` adds workers only past five seconds of those.
_QUEUED, _QUEUED_ON_DASK = 2, 12

#: The coarsest tick of a CPU clock, as on Windows.
_CLOCK_TICK = 0.016

#: Seconds after which a cluster that has no workers earns a warning.
_NO_WORKERS = 5


@dataclass
class Feed:
    """A series of paths to draw.

    Attributes
    ----------
    task
        Draws a range of paths, given a flag that asks it to stop. It must pickle.
    accept
        Takes each result, in order.
    done, stop
        The paths accepted so far, and the number wanted.
    least, most
        The smallest batch that is worth its fixed cost, and the largest that memory allows.
    pace
        Seconds a path, as last measured, or 0.
    """

    task: Callable[[range, np.ndarray], Any]
    accept: Callable[[Any], None]
    done: int = 0
    stop: int = 0
    least: int = 0
    most: int = 2**18
    pace: float = 0.0
    sent: int = 0
    early: dict[int, tuple[range, Any]] = field(default_factory=dict)


def _timed(task: Callable[[range, np.ndarray], Any], paths: range, halt: np.ndarray) -> Any:
    """Return a batch's result, its CPU time, and the most that this may really have been."""
    cpu, wall = time.thread_time(), time.perf_counter()
    result = task(paths, halt)
    cpu, wall = time.thread_time() - cpu, time.perf_counter() - wall
    return result, cpu, max(cpu, min(wall, cpu + _CLOCK_TICK))


class _Shipped:
    """A task for other processes. It is pickled once, and each of them unpickles it once."""

    def __init__(self, task: Callable[[range, np.ndarray], Any]) -> None:
        self._data = pickle.dumps(task)

    def __call__(self, paths: range, halt: np.ndarray) -> Any:
        return _unpickled(self._data)(paths, halt)


_unpickled = functools.lru_cache(maxsize=16)(pickle.loads)


class Workers:
    """The `workers` keyword, made ready for use. Threads of our own end with `close`."""

    def __init__(self, workers: Any) -> None:
        self.cpu_seconds = 0.0
        self._client = None
        self._owned = workers is None or isinstance(workers, Real)
        if self._owned:
            self._count = machine.cores() if workers is None else checks.whole("workers", workers)
            self._executor: Executor = ThreadPoolExecutor(self._count, "mlcdf")
        elif isinstance(workers, Executor):
            self._executor, self._count = workers, getattr(workers, "_max_workers", machine.cores())
            self._client = getattr(workers, "_client", None)
        elif hasattr(workers, "get_executor") and hasattr(workers, "nthreads"):
            self._executor, self._client = workers.get_executor(pure=False), workers
        else:
            raise TypeError(
                "workers must be a number of threads, a concurrent.futures.Executor or a Dask "
                f"Client, not {workers!r}."
            )
        self.local = isinstance(self._executor, ThreadPoolExecutor)
        self._counted, self._staffed = -math.inf, time.monotonic()

    @property
    def count(self) -> int:
        """How many batches can run at once. A cluster may grow or shrink."""
        if self._client is not None and time.monotonic() > self._counted + 1:
            threads = sum(self._client.nthreads().values())
            self._count, self._counted = max(threads, 1), time.monotonic()
            if threads:
                self._staffed = max(self._staffed, self._counted)
            elif self._counted > self._staffed + _NO_WORKERS:
                self._staffed = math.inf
                warn(
                    "The Dask cluster has no workers, so the run is waiting. Start some with "
                    "cluster.scale(n) or cluster.adapt(), or leave out workers= to run here."
                )
        return self._count

    def run(self, feeds: Sequence[Feed], go_on: Callable[[], bool]) -> None:
        """Advance the feeds in proportion, until they are done or `go_on` returns False."""
        halt = np.zeros(1, dtype=np.int64)
        running: dict[Future[Any], tuple[Feed, range]] = {}
        for feed in feeds:
            feed.sent, feed.early = feed.done, {}
            if not (self.local or isinstance(feed.task, _Shipped)):
                feed.task = _Shipped(feed.task)
        depth = _QUEUED if self._client is None else _QUEUED_ON_DASK
        try:
            while go_on() and any(feed.done < feed.stop for feed in feeds):
                while len(running) < depth * self.count and (
                    feed := self._neediest(feeds, running)
                ):
                    paths = range(feed.sent, feed.sent + self._batch_size(feed))
                    running[self._executor.submit(_timed, feed.task, paths, halt)] = feed, paths
                    feed.sent = paths.stop
                for future in wait(running, _POLL, FIRST_COMPLETED).done:
                    feed, paths = running.pop(future)
                    result, seconds, at_most = future.result()
                    self.cpu_seconds += seconds
                    feed.pace = max(at_most, 1e-5) / len(paths)
                    feed.early[paths.start] = paths, result
                    while feed.done in feed.early:
                        paths, result = feed.early.pop(feed.done)
                        feed.accept(result)
                        feed.done = paths.stop
        finally:
            halt[0] = 1
            for future in running:
                future.cancel()

    def _neediest(self, feeds: Sequence[Feed], running: dict[Any, Any]) -> Any:
        """Return the feed that is furthest behind, or None if none should be sent."""
        ready = [
            feed
            for feed in feeds
            if feed.sent < feed.stop
            and len(feed.early) < 64 * self.count  # results pile up behind a very slow batch
            and (feed.pace or sum(f is feed for f, _ in running.values()) < self.count)
        ]
        return min(ready, key=lambda feed: feed.sent / feed.stop, default=None)

    def _batch_size(self, feed: Feed) -> int:
        left = feed.stop - feed.sent
        size = float(LANES)
        if feed.pace:
            seconds = _LOCAL_SECONDS if self.local else _REMOTE_SECONDS
            # Lanes idle at the end of a batch, so slow paths get a longer one.
            size = max(seconds / feed.pace, min(32 * LANES, 3 / feed.pace))
            if self.count > 1:  # smaller toward the end, so that all finish together
                size = min(size, max(left / (2 * self.count), seconds / 20 / feed.pace))
            size = max(size, min(feed.least, _LONGEST / feed.pace))
        return min(math.ceil(size / LANES) * LANES, feed.most, left)

    def close(self) -> None:
        """End our own threads. Those of the caller are left as they are."""
        if self._owned:
            self._executor.shutdown(cancel_futures=True)
