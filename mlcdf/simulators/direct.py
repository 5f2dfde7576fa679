"""Gillespie's direct method, in lanes."""

from mlcdf import work
from mlcdf.lanes import LANES
from mlcdf.lanes.draws import advance, copy_stream, new_stream, peek, uniform, wait
from mlcdf.lanes.marks import Lanes, Rows, compiled, traced
from mlcdf.lanes.operations import anywhere, bitset, rows, spread, where
from mlcdf.lanes.values import REAL, lift, stack
from mlcdf.simulators.arithmetic import interrupted, value_of
from mlcdf.simulators.program import Program, Structure
from mlcdf.simulators.scheme import Simulator
from mlcdf.simulators.steward import RUNNING, SPRINT, ExactJob, attend, every_lane


@compiled
def direct(job: ExactJob) -> int:
    """Draw exact paths."""
    x, sums, stream = new_state(job), new_rates(job), new_stream()
    status = attend(job, every_lane(job), 0)
    while status == RUNNING:
        copy_state(job, rows(job.x), x)
        copy_stream(rows(job.stream), stream)
        time, pause, busy = rows(job.clock)[0], rows(job.pause)[0], rows(job.path)[0] >= 0
        ticks = 0
        while True:
            bits = peek(stream)
            total = _running_sums(job, x, time, sums)
            jump = time + wait(bits, total)
            due = busy & (~(jump <= pause) | interrupted(job, x, rows(job.armed), time, jump))
            if anywhere(due) or ticks == SPRINT:
                break
            _fire(job, x, sums, uniform(bits) * total)
            advance(stream, 0, 1)
            time = jump
            ticks += 1
        copy_state(job, x, rows(job.x))
        copy_stream(stream, rows(job.stream))
        rows(job.clock)[0], rows(job.jump)[0], rows(job.total)[0] = time, jump, total
        status = attend(job, bitset(due), ticks)
    return status


@traced
def new_state(job: ExactJob) -> Rows:
    """Return room for a state, which can stay in registers."""
    return stack(job.structure.rows, REAL, LANES)


@traced
def new_rates(job: ExactJob) -> Rows:
    """Return a zero for each channel."""
    rates = stack(len(job.structure.laws), REAL, LANES)
    for j in range(len(job.structure.laws)):
        rates[j] = 0.0
    return rates


@traced
def copy_state(job: ExactJob, source: Rows, target: Rows) -> None:
    """Copy every row of a state."""
    for row in range(job.structure.rows):
        target[row] = source[row]


@traced
def _running_sums(job: ExactJob, x: Rows, time: Lanes, sums: Rows) -> Lanes:
    total = spread(0.0)
    for j, law in enumerate(job.structure.laws):
        rate = value_of(job, law, x.__getitem__, time)
        total = sums[j] = total + rate if j else rate
    return total


def apply(job: ExactJob, j: int, x: Rows, fires: Lanes) -> None:
    """Fire channel j once, in some lanes."""
    for row, change in job.structure.effects[j]:
        x[row] = where(fires, x[row] + float(change), x[row])


@traced
def _fire(job: ExactJob, x: Rows, sums: Rows, target: Lanes) -> None:
    """Fire the first channel whose running sum passes the target, which is below the last."""
    earlier: Lanes = lift(False)
    for j in range(len(job.structure.laws)):
        passed = target < sums[j] if j + 1 < len(job.structure.laws) else lift(True)
        apply(job, j, x, passed & ~earlier)
        earlier = passed


def written_out(program: Program) -> Structure:
    """Return the structure of a kernel that holds each channel's law and effect as code."""
    return program.structure(rows=len(program.names), laws=program.laws, effects=program.effects)


def direct_work(
    program: Program, time: float, paths: int, events: float, coupling: float = 1.0
) -> float:
    """Return the counted work of some paths. Every event pays for every channel."""
    event = work.DIRECT_EVENT + program.arithmetic + work.DIRECT_CHANNEL * len(program.laws)
    path = work.DIRECT_PATH + work.DIRECT_ROW * len(program.names)
    return paths * path + events * (event * coupling)


DIRECT = Simulator(direct, ExactJob, written_out, direct_work, exact=True)
