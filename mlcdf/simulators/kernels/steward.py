"""All that happens to exact paths between sprints, one lane at a time.

A kernel sprints from jump to jump until some lane needs more: an output, an event, or a new
path. It leaves that lane's next draw unused, so the output times never change a path.
"""

from mlcdf.simulators.job import (
    BAD_RATE,
    DONE,
    EVENTS,
    FAULT_LANE,
    MAX_EVENTS,
    NEGATIVE,
    RUNAWAY,
    STARTED,
    STOPPED,
    TICKS,
    VISITS,
    Job,
)
from mlcdf.simulators.kernels.bridge import compiled, traced
from mlcdf.simulators.kernels.draws import advance, seed
from mlcdf.simulators.kernels.events import alarm_of, arm, run_events
from mlcdf.simulators.kernels.lanes import halted, lowest

#: The most jumps in one sprint, so that a kernel soon notices a call to stop.
SPRINT = 4096

#: The status of a batch that has paths left.
RUNNING = -1

#: A path explodes only if, after so many events, its rate still climbs by this factor.
_LONG_PATH, _CLIMB = 2**21, 16.0

_VISIT = 20


@traced
def _width(job: Job) -> int:
    return job.structure.width


@traced
def every_lane(job: Job) -> int:
    """Return a bit for each lane."""
    return (1 << job.structure.width) - 1


@traced
def _charge(job: Job, lane: int) -> None:
    """Count the work of an event or an alarm as that of so many jumps."""
    job.born[lane] -= _VISIT
    job.tally[VISITS] += 1


@compiled
def attend(job: Job, lanes: int, ticks: int) -> int:
    """Serve the lanes whose bits are set, after a sprint of `ticks` jumps. Return the status."""
    width, tally, end = _width(job), job.tally, job.times[job.slots - 1]
    tally[TICKS] += ticks
    while lanes:
        lane = lowest(lanes)
        lanes &= lanes - 1
        tally[FAULT_LANE] = lane
        job.stale[lane] = 1
        if job.path[lane] >= 0:
            ran = run_events(job, lane)
            if ran < 0:
                return -ran
            if ran > 0:
                _charge(job, lane)
                continue  # the same draw serves the new state: nothing has depended on it
            if job.jump[lane] != job.jump[lane]:
                return BAD_RATE
            alarm = alarm_of(job, lane)
            rings = alarm <= job.jump[lane]
            # An output that is due with an alarm, to within rounding, comes after it.
            until = alarm * (1 - 1e-13) if rings else job.jump[lane]
            slot = job.slot[lane]
            while slot < job.slots and job.times[slot] < until:
                at = (job.path[lane] * job.slots + slot) * job.members * job.columns
                for column in range(job.columns):
                    row = job.recorded[column] * width + lane
                    job.out[at + column] = job.x[row]
                    if job.members == 2:
                        job.out[at + job.columns + column] = job.z[row]
                slot += 1
            if slot < job.slots:
                job.slot[lane], job.pause[lane] = slot, job.times[slot]
                if rings:  # waiting has no memory, so start again from there
                    job.clock[lane] = alarm
                    _charge(job, lane)
                    advance(job.stream, lane, width)
                else:
                    job.stale[lane] = 0
                continue
            tally[EVENTS] += tally[TICKS] - job.born[lane]
            tally[NEGATIVE] += job.dipped[lane] != 0.0
            job.path[lane] = -1
        if tally[STARTED] < job.paths:
            job.path[lane], job.born[lane], job.slot[lane] = tally[STARTED], tally[TICKS], 0
            job.clock[lane], job.step[lane], job.dipped[lane] = 0.0, 0.0, 0.0
            job.pause[lane], job.early_rate[lane] = job.times[0], 0.0
            for row in range(job.rows):
                job.x[row * width + lane] = job.z[row * width + lane] = job.initial[row]
            seed(job, job.stream, lane, width, tally[STARTED])
            arm(job, lane)
            tally[STARTED] += 1
    if halted(job) or tally[TICKS] + tally[VISITS] * _VISIT // _width(job) > job.budget:
        return STOPPED
    if ticks < SPRINT and tally[STARTED] < job.paths:
        return RUNNING
    status = DONE
    for lane in range(width):
        if job.path[lane] >= 0:
            status = RUNNING
            events, rate, now = tally[TICKS] - job.born[lane], job.total[lane], job.clock[lane]
            if events < _LONG_PATH or job.early_rate[lane] == 0.0:
                job.early_rate[lane] = rate
            elif rate > _CLIMB * job.early_rate[lane] and rate * (end - now) > MAX_EVENTS:
                tally[FAULT_LANE] = lane
                return RUNAWAY
    return status
