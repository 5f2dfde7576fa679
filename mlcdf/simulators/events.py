"""Events of one path: watching the triggers, and making the assignments and the draws."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mlcdf.lanes.draws import advance, peek, seed, uniform
from mlcdf.lanes.marks import Lanes, traced
from mlcdf.lanes.operations import floor, part, smaller, where
from mlcdf.lanes.record import Ints, Reals
from mlcdf.lanes.values import INT, each, lift, repeat, stack, when
from mlcdf.network.expression import Expr
from mlcdf.network.model import MAX_COUNT
from mlcdf.program.arithmetic import Reader, next_alarm, value_of
from mlcdf.simulators.job import (
    ARRIVED,
    BAD_COUNT,
    BAD_START,
    CASCADE,
    DONE,
    FAULT_ITEM,
    MAX_CASCADE,
    Job,
    scratch,
)

#: An event can be set off again while it waits to run. The values of so many firings are held.
_QUEUE = 32


class EventJob(Job):
    """The job of a simulator that honours events and random values."""

    armed: Reals = scratch(lambda program: len(program.switches))  # each trigger, as last seen
    due: Ints = scratch(lambda program: len(program.switches))  # the firings that wait to run
    held: Reals = scratch(  # the values that those will assign
        lambda program: _QUEUE * sum(len(switch.assignments) for switch in program.switches)
    )
    chance: Ints = scratch(4)  # a second stream of random numbers, for values that are drawn


def _reader(job: EventJob, lane: int) -> Reader:
    return lambda row: job.x[row * job.structure.width + lane]


def _value(job: EventJob, lane: int, expr: Expr) -> Lanes:
    width = job.structure.width

    def source() -> Lanes:
        bits = peek([job.chance[word * width + lane] for word in range(4)])
        advance(job.chance, lane, width)
        return uniform(bits)

    return value_of(job, expr, _reader(job, lane), job.clock[lane], source)


def _switches(job: EventJob, lane: int) -> Iterator[tuple[int, Any, Lanes, list[Lanes]]]:
    """Yield each event with its place in `armed` and `due`, and each assignment's queue."""
    width, held = job.structure.width, 0
    for i, switch in enumerate(job.structure.switches):
        starts = range(held, held + len(switch.assignments))
        yield (
            i,
            switch,
            i * width + lane,
            [part(job.held, (k * width + lane) * _QUEUE) for k in starts],
        )
        held = starts.stop


def _assign(job: EventJob, lane: int, row: int, value: Lanes) -> Lanes:
    """Set a row, and say whether the value suits it."""
    valid = value == value
    if row < job.structure.species:
        whole = floor(value + 0.5)
        near = abs(value - whole) <= 1e-9 + 1e-14 * whole
        valid = near & (whole >= 0.0) & (whole <= MAX_COUNT)
        value = where(valid, whole, value)
    job.x[row * job.structure.width + lane] = value
    return valid


@traced
def alarm_of(job: EventJob, lane: int) -> Lanes:
    """Return when time alone may next change a rate or a trigger of a lane."""
    return next_alarm(job, _reader(job, lane), job.clock[lane])


@traced
def set_out(job: EventJob, lane: int, path: int) -> Lanes:
    """Draw a new path's random values, and set its triggers as before time 0. Return a status."""
    structure, status = job.structure, lift(DONE)
    values = [value for switch in structure.switches for _, value in switch.assignments]
    if structure.starts or any(value.random for value in values):
        seed(job.key, -1 - (job.first + path), job.chance, lane, structure.width)
    for row, tree in structure.starts:
        valid = _assign(job, lane, row, _value(job, lane, tree))
        with when(~valid & (status == DONE)):
            job.tally[FAULT_ITEM] = row
        status = where(valid, status, BAD_START)
    for _, switch, at, _ in _switches(job, lane):
        job.armed[at] = float(not switch.at_start)
        job.due[at] = 0
    return status


@traced
def run_events(job: EventJob, lane: int) -> Lanes:
    """Run the events of this instant, one at a time, since each may set off or cancel others.

    Returns how many ran, or minus the status if the path is at its end.
    """
    if not (job.structure.switches or job.structure.goal):
        return lift(0)
    ran, status, first = (stack(1, INT, 0) for _ in range(3))
    ran[0], status[0] = 0, DONE
    with repeat() as again:
        first[0] = -1
        for i, switch, at, queues in _switches(job, lane):
            overflows = _watch(job, lane, switch, at, queues)
            status[0] = where(overflows, CASCADE, status[0])
            first[0] = where((first[0] < 0) & (job.due[at] > 0), i, first[0])
        if job.structure.goal:
            with when(_value(job, lane, job.structure.goal) != 0.0):
                job.x[(job.rows - 1) * job.structure.width + lane] = job.clock[lane]
                first[0], status[0] = -1, ARRIVED
        for i, switch, at, queues in _switches(job, lane):
            with when(first[0] == i):
                job.tally[FAULT_ITEM], ran[0] = i, ran[0] + 1
                status[0] = where(_run(job, lane, switch, at, queues), status[0], BAD_COUNT)
        status[0] = where(ran[0] > MAX_CASCADE, CASCADE, status[0])
        again((first[0] >= 0) & (status[0] == DONE))
    return where(status[0] == DONE, ran[0], -status[0])


def _watch(job: EventJob, lane: int, switch: Any, at: Lanes, queues: list[Lanes]) -> Lanes:
    """Queue an event whose trigger has turned true. Say whether its queue overflows."""
    true = _value(job, lane, switch.trigger) != 0.0
    with when(true & (job.armed[at] == 0.0)):
        if switch.values_at_trigger:
            for queue, (_, value) in zip(queues, switch.assignments, strict=True):
                queue[smaller(job.due[at], _QUEUE - 1)] = _value(job, lane, value)
        job.due[at] += 1
    if not switch.persistent:
        job.due[at] = where(true, job.due[at], 0)
    job.armed[at] = true
    return job.due[at] > (_QUEUE if switch.values_at_trigger else MAX_CASCADE)


def _run(job: EventJob, lane: int, switch: Any, at: Lanes, queues: list[Lanes]) -> Lanes:
    """Make the assignments of an event's oldest firing. Say whether all were valid."""
    job.due[at] -= 1
    if switch.values_at_trigger:
        values = [queue[0] for queue in queues]
        for place in each(smaller(job.due[at], _QUEUE - 1)):
            for queue in queues:
                queue[place] = queue[place + 1]
    else:
        values = [_value(job, lane, value) for _, value in switch.assignments]
    valid = lift(True)
    for (row, _), value in zip(switch.assignments, values, strict=True):
        valid &= _assign(job, lane, row, value)
    return valid
