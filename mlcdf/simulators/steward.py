"""All that happens to exact paths between sprints, one lane at a time.

A kernel sprints from jump to jump until some lane needs more: an output, an event, or a new
path. It leaves that lane's next draw unused, so the output times never change a path.
"""

from __future__ import annotations

from typing import Any

from mlcdf.lanes.draws import advance, seed
from mlcdf.lanes.marks import compiled, traced
from mlcdf.lanes.operations import halted, lowest
from mlcdf.lanes.record import Ints, Reals
from mlcdf.lanes.values import each, when
from mlcdf.program.arithmetic import just_before
from mlcdf.program.program import Program
from mlcdf.simulators.events import EventJob, alarm_of, run_events, set_out
from mlcdf.simulators.job import (
    ARRIVED,
    BAD_RATE,
    DONE,
    EVENTS,
    FAULT_LANE,
    FOREVER,
    MAX_EVENTS,
    NEGATIVE,
    RUNAWAY,
    STARTED,
    STOPPED,
    TICKS,
    VISITS,
    scratch,
    state,
)

#: The most jumps in one sprint, so that a kernel soon notices a call to stop.
SPRINT = 4096

#: The status of a batch that has paths left.
RUNNING = -1

#: A path explodes only if, after so many events, its rate still climbs by this factor.
_LONG_PATH, _CLIMB = 2**21, 16.0

#: The work of serving an event or an alarm, in jumps.
_VISIT = 20


class ExactJob(EventJob):
    """The job of exact paths, each of which may have a leap path beside it."""

    stream: Ints = scratch(4)  # the words of the random number generator
    path: Ints = scratch()  # counted from `first`, or -1 in an idle lane
    slot: Ints = scratch()  # the next output time to record
    pause: Reals = scratch()  # that time
    jump: Reals = scratch()  # the time of the next jump, or NaN if a propensity is bad
    total: Reals = scratch()  # the rate of all channels together
    early_rate: Reals = scratch()  # what it was before the path grew long
    born: Ints = scratch()  # `tally[TICKS]` when the path began
    stale: Ints = scratch()  # 1 if the state has changed behind the back of a dependency graph
    z: Reals = state()  # the state of the leap path
    step: Reals = scratch()  # the leaps that it has begun
    dipped: Reals = scratch()  # 1 if it has been below zero

    @classmethod
    def set_up(cls, program: Program, values: dict[str, Any]) -> None:
        super().set_up(program, values)
        values["path"][:], values["z"][-1] = -1, 1

    @classmethod
    def unfinished(cls, values: dict[str, Any]) -> float:
        busy = values["path"][0] >= 0
        jumps = values["tally"][TICKS] - values["born"][0, busy]
        left = values["times"][-1] - values["clock"][0, busy]
        return (jumps + values["total"][0, busy] * left).sum()


@traced
def _width(job: ExactJob) -> int:
    return job.structure.width


@traced
def every_lane(job: ExactJob) -> int:
    """Return a bit for each lane."""
    return (1 << job.structure.width) - 1


@traced
def _charge(job: ExactJob, lane: int) -> None:
    """Count the work of an event or an alarm as that of so many jumps."""
    job.born[lane] -= _VISIT
    job.tally[VISITS] += 1


@compiled
def attend(job: ExactJob, lanes: int, ticks: int) -> int:
    """Serve the lanes whose bits are set, after a sprint of `ticks` jumps. Return the status."""
    tally = job.tally
    tally[TICKS] += ticks
    while lanes:
        lane = lowest(lanes)
        lanes &= lanes - 1
        tally[FAULT_LANE] = lane
        job.stale[lane] = 1
        status = _serve(job, lane) if job.path[lane] >= 0 else DONE
        if status == DONE and tally[STARTED] < job.paths:
            status = _begin_path(job, lane)
        if status != DONE and status != RUNNING:
            return status
    if halted(job.halt) or tally[TICKS] + tally[VISITS] * _VISIT // _width(job) > job.budget:
        return STOPPED
    if ticks < SPRINT and tally[STARTED] < job.paths:
        return RUNNING
    return _survey(job)


@compiled
def _serve(job: ExactJob, lane: int) -> int:
    """Take a path past what held it up: an event, an output or an alarm. Return its status."""
    ran = run_events(job, lane)
    arrived = ran == -ARRIVED
    if ran < 0 and not arrived:
        return -ran
    if ran > 0:
        _charge(job, lane)
        return RUNNING  # the same draw serves the new state: nothing has depended on it
    if job.jump[lane] != job.jump[lane] and not arrived:
        return BAD_RATE
    alarm = alarm_of(job, lane)
    rings = alarm <= job.jump[lane]
    # An output that is due with an alarm, to within rounding, comes after it.
    until = just_before(alarm) if rings else job.jump[lane]
    while job.slot[lane] < job.slots and (arrived or job.times[job.slot[lane]] < until):
        _record(job, lane)
    if job.slot[lane] == job.slots:
        job.tally[EVENTS] += job.tally[TICKS] - job.born[lane]
        job.tally[NEGATIVE] += job.dipped[lane] != 0.0
        job.path[lane] = -1
        return DONE
    job.pause[lane] = job.times[job.slot[lane]]
    if rings:  # waiting has no memory, so start again from there
        job.clock[lane] = alarm
        _charge(job, lane)
        advance(job.stream, lane, _width(job))
    else:
        job.stale[lane] = 0
    return RUNNING


@traced
def _record(job: ExactJob, lane: int) -> None:
    """Write a lane's next output."""
    at = (job.path[lane] * job.slots + job.slot[lane]) * job.members * job.columns
    for column in each(job.columns):
        row = job.recorded[column] * _width(job) + lane
        job.out[at + column] = job.x[row]
        with when(job.members == 2):
            job.out[at + job.columns + column] = job.z[row]
    job.slot[lane] += 1


@traced
def _begin_path(job: ExactJob, lane: int) -> int:
    """Give an idle lane the next path of the batch. Return a status."""
    width, tally = _width(job), job.tally
    job.path[lane], job.born[lane], job.slot[lane] = tally[STARTED], tally[TICKS], 0
    job.clock[lane], job.step[lane], job.dipped[lane] = 0.0, 0.0, 0.0
    job.pause[lane], job.early_rate[lane] = job.times[0], 0.0
    for row in each(job.rows):
        job.x[row * width + lane] = job.z[row * width + lane] = job.initial[row]
    seed(job.key, job.first + tally[STARTED], job.stream, lane, width)
    tally[STARTED] += 1
    return set_out(job, lane, job.path[lane])


@compiled
def _survey(job: ExactJob) -> int:
    """Return the status of the batch: done, still running, or with a path that explodes."""
    status, end = DONE, job.times[job.slots - 1]
    for lane in range(_width(job)):
        if job.path[lane] >= 0:
            status = RUNNING
            events, rate, now = job.tally[TICKS] - job.born[lane], job.total[lane], job.clock[lane]
            if events < _LONG_PATH or job.early_rate[lane] == 0.0:
                job.early_rate[lane] = rate
            elif end == FOREVER:
                continue  # a budget of events stops such a path
            elif rate > _CLIMB * job.early_rate[lane] and rate * (end - now) > MAX_EVENTS:
                job.tally[FAULT_LANE] = lane
                return RUNAWAY
    return status
