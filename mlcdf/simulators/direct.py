"""Gillespie's direct method, in lanes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from mlcdf import work
from mlcdf.lanes import LANES
from mlcdf.lanes.draws import advance, copy_stream, new_stream, peek, uniform, wait
from mlcdf.lanes.marks import Lanes, Rows, compiled, traced
from mlcdf.lanes.operations import anywhere, bitset, rows, spread, where
from mlcdf.lanes.values import REAL, each, lift, stack
from mlcdf.network.expression import Expr
from mlcdf.program.arithmetic import Reader, Visit, interrupted, tabulated, value_of
from mlcdf.program.program import Program, Structure
from mlcdf.simulators.scheme import Simulator
from mlcdf.simulators.steward import RUNNING, SPRINT, ExactJob, attend, every_lane


@compiled
def direct(job: ExactJob) -> int:
    """Draw exact paths."""
    x, sums, stream = _registers(job), _rate_registers(job), new_stream()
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
def _registers(job: ExactJob) -> Rows:
    return stack(job.structure.rows, REAL, LANES)


@traced
def _rate_registers(job: ExactJob) -> Rows:
    return stack(len(job.structure.laws), REAL, LANES)


@traced
def new_state(job: ExactJob, array: Rows) -> Rows:
    """Return room for a state that can stay in registers, or for a large network the array."""
    return _registers(job) if job.structure.rows else array


@traced
def new_rates(job: ExactJob, array: Rows) -> Rows:
    """Return the same for a number in each channel."""
    return _rate_registers(job) if job.structure.rows else array


def channels(job: ExactJob, row: Reader) -> Iterator[tuple[Any, Callable[[Visit], Lanes]]]:
    """Yield each channel, with a way to visit its law. A large network is read from tables."""

    def written_out(law: Expr, visit: Visit) -> Lanes:
        return visit(law, row, job.constants.__getitem__)

    if job.structure.rows:
        for j, law in enumerate(job.structure.laws):
            yield j, partial(written_out, law)
    else:
        for index in each(job.channels):
            yield index, partial(tabulated, job, index, row, LANES)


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


def apply(job: ExactJob, j: Any, x: Rows, fires: Lanes) -> None:
    """Fire channel j once, in some lanes."""
    if job.structure.rows:
        for row, change in job.structure.effects[j]:
            x[row] = where(fires, x[row] + float(change), x[row])
    else:
        first = job.change_row_start[j]
        for k in each(job.change_row_start[j + 1] - first):
            x[job.change_row[first + k]] += where(fires, job.change[first + k], 0.0)


@traced
def _fire(job: ExactJob, x: Rows, sums: Rows, target: Lanes) -> None:
    """Fire the first channel whose running sum passes the target, which is below the last."""
    earlier: Lanes = lift(False)
    for j in range(len(job.structure.laws)):
        passed = target < sums[j] if j + 1 < len(job.structure.laws) else lift(True)
        apply(job, j, x, passed & ~earlier)
        earlier = passed


def in_lanes(program: Program, **parts: Any) -> Structure:
    """Return a structure that holds each channel's law and effect as code, if it can."""
    if program.large:
        return program.structure(shapes=program.shapes, **parts)
    rows = len(program.names)
    return program.structure(rows=rows, laws=program.laws, effects=program.effects, **parts)


def direct_work(
    program: Program, time: float, paths: int, events: float, coupling: float = 1.0
) -> float:
    """Return the counted work of some paths. Every event pays for every channel."""
    event = work.DIRECT_EVENT + program.arithmetic + work.DIRECT_CHANNEL * len(program.laws)
    path = work.DIRECT_PATH + work.DIRECT_ROW * len(program.names)
    return paths * path + events * (event * coupling)


DIRECT = Simulator(direct, ExactJob, in_lanes, direct_work, exact=True)
