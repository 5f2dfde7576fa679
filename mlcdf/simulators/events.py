"""Events of one path: watching the triggers, and making the assignments and the draws."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from mlcdf.lanes.draws import advance, peek, seed, uniform
from mlcdf.lanes.marks import Lanes, Mask, Rows
from mlcdf.lanes.operations import floor, part, smaller, where
from mlcdf.lanes.record import Address, FixedReals, Ints, Reals, Record, Vectors
from mlcdf.lanes.routines import routine
from mlcdf.lanes.values import INT, each, lift, repeat, stack, when
from mlcdf.lanes.variates import Source
from mlcdf.network.expression import Expr, number
from mlcdf.network.model import MAX_COUNT
from mlcdf.program.arithmetic import Evaluator, evaluator, just_after, just_before, operate
from mlcdf.program.program import Program
from mlcdf.program.structure import Structure
from mlcdf.simulators.job import (
    ARRIVED,
    BAD_COUNT,
    BAD_RATE,
    BAD_START,
    CASCADE,
    DONE,
    FAULT_ITEM,
    MAX_CASCADE,
    scratch,
)
from mlcdf.simulators.queues import Queue, QueueJob
from mlcdf.simulators.scheme import Routines

#: An event can be set off again while it waits to run. The values of so many firings are held.
_QUEUE = 32


class Triggers(Record):
    """What a kernel needs to tell whether events are due."""

    constants: FixedReals
    armed: Vectors
    watched: int  # how many triggers, goals and alarms there are
    flipped: Address
    alarm_in: Address


class EventJob(QueueJob):
    """The job of a simulator that honours events and random values."""

    set_out: Address
    run_events: Address
    alarm_of: Address
    armed: Reals = scratch(lambda program: len(program.switches))  # each trigger, as last seen
    due: Ints = scratch(lambda program: len(program.switches))  # the firings that wait to run
    held: Reals = scratch(  # the values that those will assign
        lambda program: _QUEUE * sum(len(switch.assignments) for switch in program.switches)
    )
    chance: Ints = scratch(4)  # a second stream of random numbers, for values that are drawn


def _evaluator(job: EventJob, lane: int, time: Lanes = None) -> Evaluator:
    """Return the evaluator of a lane's state as it is now, by default at its own time."""
    width = job.structure.width

    def draw(lanes: Mask) -> Lanes:
        bits = peek([job.chance[word * width + lane] for word in range(4)])
        advance(job.chance, lane, width)
        return uniform(bits)

    time = job.clock[lane] if time is None else time
    constant, source = job.constants.__getitem__, Source(draw, lift(True))
    return Evaluator(lambda row: job.x[row * width + lane], constant, time, source, job.data)


def _value(job: EventJob, lane: int, expr: Expr) -> Lanes:
    return _evaluator(job, lane)(expr)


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


def _queues(job: EventJob, lane: int) -> dict[int, Queue]:
    """Return the queue of each event that has a delay, by the event's place."""
    found: dict[int, Queue] = {}
    column = first = len(job.structure.delays)
    for i, switch in enumerate(job.structure.switches):
        if switch.delay:
            columns = range(column, column + 1 + switch.kept)
            found[i] = Queue(job, lane, first + len(found), columns, switch.delay)
            column = columns.stop
    return found


def with_burst(count: Lanes, size: Lanes) -> tuple[Lanes, Mask]:
    """Return a count with a burst added, and whether that is a count."""
    return count + size, (size >= 0.0) & (size == floor(size)) & (count + size <= MAX_COUNT)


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


def _next_alarm(structure: Structure, value: Evaluator) -> Lanes:
    soonest: Lanes = lift(math.inf)
    for alarm in structure.alarms:
        at = value(alarm)
        soonest = where(at >= just_after(value.time), smaller(at, soonest), soonest)
    return soonest


def _flipped(structure: Structure, value: Evaluator, armed: Rows) -> Mask:
    result = value(structure.goal or number(0)) != 0.0
    for i, switch in enumerate(structure.switches):
        result = result | ((value(switch.trigger) != 0.0) ^ (armed[i] != 0.0))
        if switch.due is not None:
            result = result | (value(Expr("row", value=switch.due)) <= just_after(value.time))
    for flag, *_ in structure.bursts:
        result = result | (value(Expr("row", value=flag)) > 0.0)
    return result


def interrupted(job: EventJob, x: Rows, armed: Rows, time: Lanes, jump: Lanes) -> Mask:
    """Say where a trigger has changed, or an alarm rings before the next jump."""
    value = evaluator(job, x, time)
    result = _flipped(job.structure, value, armed)
    if job.structure.alarms:
        result = result | (jump >= _next_alarm(job.structure, value))
    return result


@routine
def flipped(triggers: Triggers, x: Rows, time: Lanes) -> Mask:
    """Say where a trigger has changed since it was last seen, or the goal is reached."""
    return _flipped(triggers.structure, evaluator(triggers, x, time), triggers.armed)


@routine
def alarm_in(triggers: Triggers, x: Rows, time: Lanes, alarm: Rows) -> None:
    """Put in `alarm` when time alone may next change a rate or a trigger, in every lane."""
    alarm[0] = _next_alarm(triggers.structure, evaluator(triggers, x, time))


@routine
def alarm_of(job: EventJob, lane: int) -> float:
    """Return the same for one lane."""
    return _next_alarm(job.structure, _evaluator(job, lane))


@routine
def set_out(job: EventJob, lane: int, path: int) -> int:
    """Draw a new path's random values, and set its triggers as before time 0. Return a status."""
    structure, status = job.structure, DONE
    values = [value for switch in structure.switches for _, value in switch.assignments]
    values += [switch.delay for switch in structure.switches if switch.delay]
    values += [each[-1] for each in (*structure.bursts, *structure.delays)]
    if structure.starts or any(value.random for value in values):
        seed(job.key, -1 - (job.first + path), job.chance, lane, structure.width)
    for row, tree in structure.starts:
        valid = _assign(job, lane, row, _value(job, lane, tree))
        with when(~valid & (lift(status) == DONE)):
            job.tally[FAULT_ITEM] = row
        status = where(valid, status, BAD_START)
    for _, switch, at, _ in _switches(job, lane):
        job.armed[at] = float(not switch.at_start)
        job.due[at] = 0
    for queue in _queues(job, lane).values():
        queue.clear()
    for place, (_, length) in enumerate(structure.delays):
        Queue(job, lane, place, range(0), length).clear()
    return status


@routine
def run_events(job: EventJob, lane: int) -> int:
    """Run the events of this instant, one at a time, since each may set off or cancel others.

    Returns how many ran, or minus the status if the path is at its end.
    """
    if not (job.structure.switches or job.structure.goal or job.structure.bursts):
        return 0
    ran, status, first = (stack(1, INT, 0) for _ in range(3))
    ran[0], status[0], delayed = 0, _add_bursts(job, lane), _queues(job, lane)
    with repeat() as leave_if:
        leave_if(status[0] != DONE)
        first[0] = -1
        for i, switch, at, queues in _switches(job, lane):
            if i in delayed:
                failure = _watch_delayed(job, lane, switch, at, delayed[i])
            else:
                failure = where(_watch(job, lane, switch, at, queues), CASCADE, DONE)
            status[0] = where(failure == DONE, status[0], failure)
            first[0] = where((first[0] < 0) & (job.due[at] > 0), i, first[0])
        if job.structure.goal:
            with when(_has_arrived(job, lane, first[0] >= 0)):
                job.x[(job.rows - 1) * job.structure.width + lane] = job.clock[lane]
                first[0], status[0] = -1, ARRIVED
        for i, switch, at, queues in _switches(job, lane):
            with when((first[0] == i) & (status[0] != BAD_RATE)):
                job.tally[FAULT_ITEM], ran[0] = i, ran[0] + 1
                kept = delayed[i].pop() if i in delayed else _oldest(job, switch, at, queues)
                status[0] = where(_run(job, lane, switch, kept), status[0], BAD_COUNT)
        for row, tree in job.structure.peaks:  # what the events of time 0 undo has never been
            with when(first[0] >= 0):
                at, value = row * job.structure.width + lane, _value(job, lane, tree)
                job.x[at] = where(job.clock[lane] == 0.0, value, operate("max", job.x[at], value))
        status[0] = where(ran[0] > MAX_CASCADE, CASCADE, status[0])
        leave_if(first[0] < 0)
    return where(status[0] == DONE, ran[0], -status[0])


def _add_bursts(job: EventJob, lane: int) -> Lanes:
    """Add the bursts that a leap has left as flags, before a trigger is read. Return a status."""
    width, valid = job.structure.width, stack(1, INT, 0)
    valid[0] = 1
    for flag, row, size in job.structure.bursts:
        with when(job.x[flag * width + lane] > 0.0):
            count, is_count = with_burst(job.x[row * width + lane], _value(job, lane, size))
            job.x[row * width + lane] = where(is_count, count, job.x[row * width + lane])
            job.x[flag * width + lane] = where(is_count, 0.0, math.nan)
            valid[0] = where(is_count, valid[0], 0)
    return where(valid[0] == 1, DONE, BAD_RATE)


def _has_arrived(job: EventJob, lane: int, events_wait: Lanes) -> Lanes:
    """Say whether a path is at its goal.

    A state that events are about to change counts only if the path itself has just entered it. So
    the state before the events of time 0 does not, nor one that time alone turns into a goal.
    """
    now = job.clock[lane]
    time = where(events_wait, just_before(just_before(now)), now)
    return (_evaluator(job, lane, time)(job.structure.goal) != 0.0) & ~(events_wait & (now == 0.0))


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


def _watch_delayed(job: EventJob, lane: int, switch: Any, at: Lanes, queue: Queue) -> Lanes:
    """Do the same for an event with a delay. Return a status, and leave NaN in its row if bad."""
    true, now = _value(job, lane, switch.trigger) != 0.0, job.clock[lane]
    row = switch.due * job.structure.width + lane
    job.x[row] = 0.0
    with when(true & (job.armed[at] == 0.0)):
        delay = _value(job, lane, switch.delay)
        kept = [_value(job, lane, value) for _, value in switch.assignments[: switch.kept]]
        job.x[row] = math.nan
        with when(delay >= 0.0):
            job.x[row] = where(queue.push([now + delay, *kept]), 0.0, math.nan)
    if not switch.persistent:
        with when(~true):
            queue.clear()
    job.x[row] += queue.soonest
    job.armed[at], job.due[at] = true, job.x[row] <= just_after(now)
    return where(job.x[row] == job.x[row], DONE, BAD_RATE)


def _oldest(job: EventJob, switch: Any, at: Lanes, queues: list[Lanes]) -> list[Lanes]:
    """Take out an event's oldest firing of this instant, and return any values that it kept."""
    job.due[at] -= 1
    if not switch.values_at_trigger:
        return []
    values = [queue[0] for queue in queues]
    for place in each(smaller(job.due[at], _QUEUE - 1)):
        for queue in queues:
            queue[place] = queue[place + 1]
    return values


def _run(job: EventJob, lane: int, switch: Any, kept: list[Lanes]) -> Lanes:
    """Make an event's assignments. Say whether all were valid."""
    values = kept or [_value(job, lane, value) for _, value in switch.assignments]
    valid = lift(True)
    for (row, _), value in zip(switch.assignments, values, strict=True):
        valid &= _assign(job, lane, row, value)
    return valid


def event_routines(program: Program, width: int) -> Routines:
    """Return the routines that serve one lane's events."""
    species = sum(text in program.model.initial for text in program.names)
    structure = Structure(
        width,
        species=species if program.switches or program.starts else 0,
        switches=program.switches,
        alarms=program.alarms,
        starts=program.starts,
        goal=program.goals[0] if program.goals else None,
        **program.sequels,
    )
    return Routines((set_out, run_events, alarm_of), EventJob, structure)


def trigger_routines(program: Program) -> Routines:
    """Return the routines of `Triggers`."""
    return Routines((flipped, alarm_in), Triggers, program.watching())
