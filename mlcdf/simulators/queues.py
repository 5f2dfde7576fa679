"""The firings that wait out a delay in one lane, in the order in which they are due."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mlcdf.lanes.marks import Lanes
from mlcdf.lanes.operations import part, where
from mlcdf.lanes.record import Ints, Reals
from mlcdf.lanes.values import repeat, variable, when
from mlcdf.network.expression import Expr
from mlcdf.program.program import Program
from mlcdf.simulators.job import MAX_WAITING, Job, scratch


def columns(program: Program) -> list[int]:
    """Return the numbers in an entry of each queue. Those of reactions come first."""
    kept = [switch.kept for switch in program.switches if switch.delay]
    return [1] * len(program.delays) + [1 + count for count in kept]


class QueueJob(Job):
    """The job of a simulator that keeps a queue for each delay."""

    waiting: Reals  # by column of a queue, lane and entry
    capacity: int  # the entries of a queue
    queued: Ints = scratch(lambda program: len(columns(program)))  # how many it has
    front: Ints = scratch(lambda program: len(columns(program)))  # where a ring's first is
    soonest: Reals = scratch(lambda program: len(columns(program)))  # when that is due

    @classmethod
    def set_up(cls, program: Program, values: dict[str, Any]) -> None:
        super().set_up(program, values)
        count = sum(columns(program))
        values["capacity"] = MAX_WAITING // max(count, 1)
        values["waiting"] = np.empty(count * values["width"] * values["capacity"])


class Queue:
    """One queue of one lane. An entry is a time, and then any values.

    With a constant delay the entries come in order, and lie in a ring. Otherwise they form a heap.
    """

    def __init__(self, job: QueueJob, lane: Any, number: int, places: range, delay: Expr) -> None:
        width = job.structure.width
        self._job, self._at, self._is_ring = job, number * width + lane, delay.op == "constant"
        self._columns = [part(job.waiting, (c * width + lane) * job.capacity) for c in places]

    @property
    def soonest(self) -> Lanes:
        """When the first entry is due."""
        return self._job.soonest[self._at]

    def clear(self) -> None:
        """Drop all entries."""
        job, at = self._job, self._at
        job.queued[at], job.front[at], job.soonest[at] = 0, 0, math.inf

    def push(self, entry: list[Lanes]) -> Lanes:
        """Add an entry. Say whether there was room."""
        job, at = self._job, self._at
        size = job.queued[at]
        fits = size < job.capacity
        with when(fits):
            place = (
                self._wrapped(job.front[at] + size) if self._is_ring else self._rise(size, entry)
            )
            self._write(place, entry)
            job.queued[at] = size + 1
            job.soonest[at] = where(entry[0] < self.soonest, entry[0], self.soonest)
        return fits

    def pop(self) -> list[Lanes]:
        """Take out the first entry, which must exist, and return its values."""
        job, at = self._job, self._at
        size, values = job.queued[at] - 1, self._read(job.front[at])[1:]
        if self._is_ring:
            job.front[at] = self._wrapped(job.front[at] + 1)
        else:
            last = self._read(size)
            self._write(self._sink(size, last), last)
        job.queued[at] = size
        job.soonest[at] = where(size > 0, self._columns[0][job.front[at]], math.inf)
        return values

    def _wrapped(self, place: Lanes) -> Lanes:
        return where(place < self._job.capacity, place, place - self._job.capacity)

    def _rise(self, size: Lanes, entry: list[Lanes]) -> Lanes:
        """Move down the later entries above a heap's end, and return the place that is left."""
        hole = variable(size)
        with repeat() as leave_if:
            leave_if(hole[0] == 0)
            parent = (hole[0] - 1) >> 1
            leave_if(self._columns[0][parent] <= entry[0])
            self._write(hole[0], self._read(parent))
            hole[0] = parent
        return hole[0]

    def _sink(self, size: Lanes, entry: list[Lanes]) -> Lanes:
        """Move up the earlier entries below a heap's top. The entry itself is still at `size`."""
        hole, times = variable(0), self._columns[0]
        with repeat() as leave_if:
            left = 2 * hole[0] + 1
            leave_if(left >= size)
            child = left + (times[left + 1] < times[left])
            leave_if(times[child] >= entry[0])
            self._write(hole[0], self._read(child))
            hole[0] = child
        return hole[0]

    def _read(self, place: Lanes) -> list[Lanes]:
        return [column[place] for column in self._columns]

    def _write(self, place: Lanes, entry: list[Lanes]) -> None:
        for column, value in zip(self._columns, entry, strict=True):
            column[place] = value
