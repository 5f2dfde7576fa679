"""Events of one path: watching the triggers, and making the assignments."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mlcdf.lanes.marks import Lanes, traced
from mlcdf.lanes.operations import floor, where
from mlcdf.lanes.record import Reals
from mlcdf.lanes.values import INT, lift, repeat, stack, when
from mlcdf.network.expression import Expr
from mlcdf.network.model import MAX_COUNT
from mlcdf.simulators.arithmetic import Reader, next_alarm, value_of
from mlcdf.simulators.job import BAD_COUNT, CASCADE, DONE, FAULT_ITEM, MAX_CASCADE, Job, scratch


class EventJob(Job):
    """The job of a simulator that honours events."""

    armed: Reals = scratch(lambda program: len(program.switches))  # each trigger, as last seen
    due: Reals = scratch(lambda program: len(program.switches))  # 1 if the event waits to run
    held: Reals = scratch(  # the values that those will assign
        lambda program: sum(len(switch.assignments) for switch in program.switches)
    )


def _reader(job: EventJob, lane: int) -> Reader:
    return lambda row: job.x[row * job.structure.width + lane]


def _value(job: EventJob, lane: int, expr: Expr) -> Lanes:
    return value_of(job, expr, _reader(job, lane), job.clock[lane])


def _switches(job: EventJob, lane: int) -> Iterator[tuple[int, Any, Lanes, int]]:
    """Yield each event with its place in `armed` and `due`, and its first place in `held`."""
    held = 0
    for i, switch in enumerate(job.structure.switches):
        yield i, switch, i * job.structure.width + lane, held
        held += len(switch.assignments)


def _hold(job: EventJob, lane: int, switch: Any, held: int) -> None:
    for k, (_, value) in enumerate(switch.assignments):
        job.held[(held + k) * job.structure.width + lane] = _value(job, lane, value)


@traced
def alarm_of(job: EventJob, lane: int) -> Lanes:
    """Return when time alone may next change a rate or a trigger of a lane."""
    return next_alarm(job, _reader(job, lane), job.clock[lane])


@traced
def arm(job: EventJob, lane: int) -> None:
    """Set the triggers to their values before time 0."""
    for _, switch, at, _ in _switches(job, lane):
        job.armed[at] = float(not switch.at_start)
        job.due[at] = 0.0


@traced
def run_events(job: EventJob, lane: int) -> Lanes:
    """Run the events of this instant, one at a time, since each may set off or cancel others.

    Returns how many ran, or minus the status if the path cannot go on.
    """
    if not job.structure.switches:
        return lift(0)
    ran, status, first = (stack(1, INT, 0) for _ in range(3))
    ran[0], status[0] = 0, DONE
    with repeat() as again:
        first[0] = -1
        for i, switch, at, held in _switches(job, lane):
            true = _value(job, lane, switch.trigger) != 0.0
            with when(true & (job.armed[at] == 0.0)):
                job.due[at] = 1.0
                _hold(job, lane, switch, held)
            if not switch.persistent:
                job.due[at] = where(true, job.due[at], 0.0)
            job.armed[at] = true
            first[0] = where((first[0] < 0) & (job.due[at] != 0.0), i, first[0])
        for i, switch, at, held in _switches(job, lane):
            with when(first[0] == i):
                job.due[at], job.tally[FAULT_ITEM], ran[0] = 0.0, i, ran[0] + 1
                if not switch.values_at_trigger:
                    _hold(job, lane, switch, held)
                for k, (row, _) in enumerate(switch.assignments):
                    value = job.held[(held + k) * job.structure.width + lane]
                    valid = value == value
                    if row < job.structure.species:
                        whole = floor(value + 0.5)
                        near = abs(value - whole) <= 1e-9 + 1e-14 * whole
                        valid = near & (whole >= 0.0) & (whole <= MAX_COUNT)
                        value = where(valid, whole, value)
                    job.x[row * job.structure.width + lane] = value
                    status[0] = where(valid, status[0], BAD_COUNT)
        status[0] = where(ran[0] > MAX_CASCADE, CASCADE, status[0])
        again((first[0] >= 0) & (status[0] == DONE))
    return where(status[0] == DONE, ran[0], -status[0])
