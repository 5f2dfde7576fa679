"""The loop of adaptive leaps, and all that happens to one lane at a time.

Lanes need not keep step. Each waits once its leap has ended, and the waiting lanes get their noise
together. What a lane does depends on nothing but its own path, so the schedule changes no result.
"""

import math

from mlcdf import work
from mlcdf.lanes import LANES
from mlcdf.lanes.draws import advance as use_up
from mlcdf.lanes.draws import peek, seed, wait
from mlcdf.lanes.marks import Lanes, compiled, traced
from mlcdf.lanes.operations import (
    anywhere,
    bitset,
    count,
    halted,
    larger,
    lowest,
    put,
    rows,
    scalars,
    spread,
)
from mlcdf.lanes.values import each
from mlcdf.program.arithmetic import just_before
from mlcdf.program.program import Program, Structure
from mlcdf.simulators.adaptive.drift import advance, take_stock
from mlcdf.simulators.adaptive.job import ABANDONED, INSTANT, ONWARD, AdaptiveJob
from mlcdf.simulators.adaptive.layout import UNLIMITED, Layout
from mlcdf.simulators.adaptive.noise import settle
from mlcdf.simulators.events import alarm_of, run_events, set_out
from mlcdf.simulators.job import (
    ARRIVED,
    BAD_RATE,
    DONE,
    EVENTS,
    FAULT_LANE,
    LOST,
    STARTED,
    STOPPED,
    TOO_MANY,
)
from mlcdf.simulators.scheme import Simulator

#: A path is stuck after so many failed substeps, or draws of the noise, in a row.
_MOST_FAILURES = 200.0

#: Lanes that count as waiting even if none does, so that a call to stop is soon noticed.
_IMPATIENCE = 0.01


@compiled
def adaptive(job: AdaptiveJob) -> int:
    """Draw paths by adaptive leaps."""
    # Waiting lanes are served once they have wasted as much as serving them would cost the others.
    patience = 0.5 * LANES * job.kick_work / job.substep_work
    waiting, spent = spread(0.0) < 0.0, 0.0
    while True:
        idle = rows(job.path)[0] < 0
        lanes = bitset(~waiting & (job.awaits[0] != ONWARD))
        if job.tally[STARTED] < job.paths:
            lanes |= bitset(idle)
        while lanes:
            lane = job.tally[FAULT_LANE] = lowest(lanes)
            lanes &= lanes - 1
            status = _serve(job, lane)
            if status != DONE:
                return status
        busy = rows(job.path)[0] >= 0
        if not anywhere(busy):
            return DONE
        if halted(job.halt) or spent > job.budget:
            return STOPPED

        waiting |= job.fresh[0] != 0.0
        take_stock(job, busy)
        put(job.first_total, 0, job.elapsed[0] + job.jumps[0] == 0.0, job.total[0])
        wasted = 0.0
        while wasted < patience and anywhere(busy & ~waiting):
            waiting |= advance(job, busy & ~waiting)
            wasted += count(waiting) + _IMPATIENCE
            spent += job.substep_work
        settled = waiting
        if anywhere(waiting):
            settled = settle(job, waiting)
            put(job.fresh, 0, settled, 0.0)
            waiting &= ~settled
            spent += job.kick_work

        status = _check(job, settled)
        if status != DONE:
            return status


@compiled
def _check(job: AdaptiveJob, lanes: Lanes) -> int:
    """Count the paths that have just been given up, and return the status of the batch."""
    huge = lanes & (job.awaits[0] == ABANDONED)
    job.tally[LOST] += count(huge)
    too_many, stuck = job.tally[LOST] > job.losable, job.failures[0] > _MOST_FAILURES
    if not (too_many or anywhere(stuck)):
        return DONE
    job.tally[FAULT_LANE] = lowest(bitset(huge if too_many else stuck))
    for row in range(job.rows):
        rows(job.x)[row] = job.y[row]
    return TOO_MANY if too_many else BAD_RATE


@compiled
def _serve(job: AdaptiveJob, lane: int) -> int:
    """Run a lane's events and record its outputs. Give it another path if that was the last."""
    awaits = scalars(job.awaits)
    while True:
        if job.path[lane] < 0:
            if job.tally[STARTED] == job.paths:
                return DONE
            status = _begin_path(job, lane)
            if status != DONE:
                return status
        if awaits[lane] == INSTANT:
            ran = run_events(job, lane)
            if ran == -ARRIVED:
                awaits[lane] = ABANDONED
            elif ran < 0:
                return -ran
            _begin_afresh(job, lane)
        abandoned, awaits[lane] = awaits[lane] == ABANDONED, ONWARD
        now, alarm = job.clock[lane], alarm_of(job, lane)
        while job.slot[lane] < job.slots:
            output = job.times[job.slot[lane]]
            # An output that is due with an alarm, to within rounding, comes after it.
            rings = output >= just_before(alarm)
            if (rings or output > now) and not abandoned:
                _look_ahead(job, lane, alarm if rings else output, alarm, rings)
                return DONE
            _record(job, lane)
        job.tally[EVENTS] += int(scalars(job.spent)[lane])
        job.firings[0] += scalars(job.fired)[lane]
        job.path[lane], scalars(job.fresh)[lane] = -1, 0.0


@traced
def _begin_path(job: AdaptiveJob, lane: int) -> int:
    job.path[lane], job.slot[lane], job.clock[lane] = job.tally[STARTED], 0, 0.0
    job.tally[STARTED] += 1
    for row in each(job.rows):
        job.x[row * LANES + lane] = job.initial[row]
    for j in each(job.channels):
        for array in (job.owed, job.behind, job.fast, job.rate):
            scalars(array)[j * LANES + lane] = 0.0
    seed(job.key, job.first + job.path[lane], job.stream, lane, LANES)
    words = [job.stream[word * LANES + lane] for word in range(4)]
    scalars(job.hazard)[lane] = wait(peek(words), 1.0)
    use_up(job.stream, lane, LANES)
    for array in (job.spent, job.fired, job.climb):
        scalars(array)[lane] = 0.0
    scalars(job.awaits)[lane], scalars(job.retry)[lane] = INSTANT, math.inf
    scalars(job.width)[lane] = job.times[job.slots - 1]
    return set_out(job, lane, job.path[lane])


@traced
def _begin_afresh(job: AdaptiveJob, lane: int) -> None:
    """Take up a state that events may have changed. A leap of no length then splits it."""
    for row in each(job.rows):
        scalars(job.y)[row * LANES + lane] = job.x[row * LANES + lane]
    scalars(job.fresh)[lane], scalars(job.since)[lane] = 1.0, job.clock[lane]
    scalars(job.window)[lane] = job.clock[lane]
    scalars(job.length)[lane] = scalars(job.trend)[lane] = UNLIMITED


@traced
def _look_ahead(job: AdaptiveJob, lane: int, horizon: float, alarm: float, rings: bool) -> None:
    scalars(job.horizon)[lane], scalars(job.alarm)[lane] = horizon, alarm
    scalars(job.rings)[lane] = rings
    scalars(job.latest)[lane] = larger(just_before(just_before(alarm)), job.clock[lane])
    scalars(job.span)[lane] = horizon - scalars(job.since)[lane]


@traced
def _record(job: AdaptiveJob, lane: int) -> None:
    at = (job.path[lane] * job.slots + job.slot[lane]) * job.columns
    for column in each(job.columns):
        job.out[at + column] = job.x[job.recorded[column] * LANES + lane]
    job.slot[lane] += 1


def _structure(program: Program) -> Structure:
    timed = [law for law in program.laws if law.timed and program.smooth]
    return program.structure(
        shapes=program.derived(Layout).shapes,
        smooth=tuple(dict.fromkeys([*timed, *program.smooth_triggers])),
        smooth_triggers=program.smooth_triggers,
    )


def _work(program: Program, time: float, paths: int, events: float, **settings: object) -> float:
    return paths * (work.ADAPTIVE_PATH + work.DIRECT_ROW * len(program.names)) + events


ADAPTIVE = Simulator(adaptive, AdaptiveJob, _structure, _work)
