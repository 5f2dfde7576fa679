"""What this process may use of its machine."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups, and of all that hold those."""
    yield _GROUPS
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            group = Path(place.lstrip("/"))
            if not controllers:  # version 2 has one tree for all
                mounts = [_GROUPS]
            elif controller in controllers.split(","):  # a mount may list them in another order
                mounts = [each for each in _GROUPS.iterdir() if controller in each.name.split(",")]
            else:
                continue
            yield from (mount / part for mount in mounts for part in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[float]:
    """Return the numbers in some files of a group, or none if it sets no such limit."""
    try:
        found = [float(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return found if min(found, default=0) > 0 else []


def cores() -> int:
    """Return the number of cores."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [count or 1]
    for group in _groups("cpu"):
        quota = _numbers(group, "cpu.max") or _numbers(
            group, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def memory() -> float:
    """Return the bytes of memory."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for group in _groups("memory"):
        limits += _numbers(group, "memory.max") + _numbers(group, "memory.limit_in_bytes")
    with contextlib.suppress(ImportError):
        import resource

        limits += [size for size in resource.getrlimit(resource.RLIMIT_AS)[:1] if size > 0]
    return min(limits)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneBlasThread:
    """A context in which BLAS has one thread. The last call to leave it restores the user's."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    def __enter__(self) -> None:
        pools = _thread_pools()
        with self._lock:
            if not self._inside:
                self._limit = pools.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.reset)
