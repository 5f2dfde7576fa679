"""What this process may use of its machine."""

import math
import os
from pathlib import Path


def _limit(name: str) -> list[float]:
    """Return the numbers in a limit that a container sets, or none if it sets none."""
    try:
        return [float(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):
        return []


def cores() -> int:
    """Return the number of cores."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _limit("cpu.max")
    return min(count or 1, math.ceil(quota[0] / quota[1])) if quota else count or 1


def memory() -> float:
    """Return the bytes of memory."""
    import psutil

    return min([psutil.virtual_memory().total, *_limit("memory.max")])
