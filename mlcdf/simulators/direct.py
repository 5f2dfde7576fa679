"""Gillespie's direct method, in lanes."""

from __future__ import annotations

from functools import partial
from typing import Any

from mlcdf import work
from mlcdf.lanes import LANES
from mlcdf.lanes.draws import advance, copy_stream, new_stream, peek, uniform, wait
from mlcdf.lanes.marks import Lanes, Mask, Rows
from mlcdf.lanes.operations import anywhere, rows, spread, where
from mlcdf.lanes.record import Vectors
from mlcdf.lanes.values import REAL, each, lift, repeat, stack, variable
from mlcdf.program.arithmetic import Evaluator, each_law
from mlcdf.program.program import Program
from mlcdf.program.structure import Structure
from mlcdf.simulators.events import interrupted
from mlcdf.simulators.job import TICKS, by_channel
from mlcdf.simulators.sequels import endings, follow_up, sooner
from mlcdf.simulators.steward import SPRINT, ExactJob, exact_simulator


class DirectJob(ExactJob):
    """The job of the direct method."""

    sums: Vectors = by_channel()  # the running sums of the rates, if they are not in registers


def sprint(job: DirectJob) -> Mask:
    """Jump until some lanes are held up, and return those."""
    x, sums, stream = take_state(job, rows(job.x)), new_rates(job, job.sums), new_stream()
    copy_stream(rows(job.stream), stream)
    pause, busy = rows(job.pause)[0], rows(job.path)[0] >= 0
    time, ticks = variable(rows(job.clock)[0]), variable(0)
    with repeat() as leave_if:
        follow_up(job, x, time[0], busy)
        bits, total = peek(stream), variable(spread(-0.0))
        for j, rate in each_law(job, x.__getitem__, partial(Evaluator, time=time[0])):
            sums[j] = total[0] = total[0] + rate
        jump = sooner(job, x, time[0] + wait(bits, total[0]))
        due = busy & (~(jump <= pause) | interrupted(job, x, rows(job.armed), time[0], jump))
        leave_if(anywhere(due) | (ticks[0] == SPRINT))
        _fire(job, x, sums, uniform(bits) * total[0], end_delays(job, x, jump, busy))
        advance(stream, 0, 1)
        time[0] = jump
        ticks[0] += 1
    copy_state(job, x, rows(job.x))
    end_sprint(job, stream, time[0], jump, total[0], ticks[0])
    return due


def end_delays(job: ExactJob, x: Rows, time: Lanes, busy: Mask) -> Mask:
    """Make the changes of the delays that end at a time. Return the lanes where one did."""
    ended, first = (
        spread(0.0) < 0.0,
        len(job.structure.laws) if job.structure.rows else job.channels,
    )
    for number, lanes in endings(job, time, busy):
        apply(job, first + number, x, lanes)
        ended = ended | lanes
    return ended


def _fire(job: ExactJob, x: Rows, sums: Rows, target: Lanes, spared: Mask) -> None:
    """Fire the first channel whose running sum passes the target, which is below the last."""
    earlier, last = variable(spared), len(job.structure.laws) - 1
    for j in each_channel(job):
        is_last = isinstance(j, int) and j == last
        passed = lift(True) if is_last else target < sums[j]
        apply(job, j, x, passed & ~earlier[0])
        earlier[0] = passed | spared


def each_channel(job: ExactJob) -> Any:
    """Return the channels to loop over: one by one if they are written out, or at run time."""
    return range(len(job.structure.laws)) if job.structure.rows else each(job.channels)


def take_state(job: ExactJob, array: Rows) -> Rows:
    """Return a copy of a state that can stay in registers, or if tables are read the array."""
    if not job.structure.rows:
        return array
    registers = stack(job.structure.rows, REAL, LANES)
    copy_state(job, array, registers)
    return registers


def new_rates(job: ExactJob, array: Rows) -> Rows:
    """Return room for a number in each channel: registers, or if tables are read the array."""
    return stack(len(job.structure.laws), REAL, LANES) if job.structure.rows else array


def copy_state(job: ExactJob, source: Rows, target: Rows) -> None:
    """Copy a state to or from registers."""
    for row in range(job.structure.rows):
        target[row] = source[row]


def end_sprint(
    job: ExactJob, stream: Rows, time: Lanes, jump: Lanes, total: Lanes, ticks: Any
) -> None:
    """Leave in the job what the steward needs to know."""
    copy_stream(stream, rows(job.stream))
    rows(job.clock)[0], rows(job.jump)[0], rows(job.total)[0] = time, jump, total
    job.tally[TICKS] += ticks


def apply(job: ExactJob, j: Any, x: Rows, fires: Lanes) -> None:
    """Fire channel j once, in some lanes."""
    if job.structure.rows:
        for row, change in job.structure.effects[j]:
            x[row] = where(fires, x[row] + float(change), x[row])
    else:
        first = job.change_row_start[j]
        for k in each(job.change_row_start[j + 1] - first):
            x[job.change_row[first + k]] += where(fires, job.change[first + k], 0.0)


def in_lanes(program: Program, **parts: Any) -> Structure:
    """Return a structure with each channel's law and effect as code, unless tables are shorter."""
    rows = len(program.names)
    written = program.watching(rows=rows, laws=program.laws, effects=program.effects, **parts)
    if not program.large:
        return written
    tabulated = program.watching(shapes=program.shapes, **parts)
    return min(written, tabulated, key=lambda structure: structure.compile_work)


def sequel_work(program: Program) -> float:
    """Return what bursts and delays add to the counted work of a jump, in one lane."""
    draws = sum(each[-1].random for part in ("bursts", "delays") for each in program.sequels[part])
    return work.QUEUE * bool(program.delays) + work.SEQUEL_DRAW * draws


def direct_work(
    program: Program, time: float, paths: int, events: float, coupling: float = 1.0
) -> float:
    """Return the counted work of some paths. Every event pays for every channel."""
    event = work.DIRECT_EVENT + program.arithmetic + work.DIRECT_CHANNEL * len(program.laws)
    event += sequel_work(program)
    path = work.DIRECT_PATH + work.DIRECT_ROW * len(program.names)
    return paths * path + events * (event * coupling)


DIRECT = exact_simulator(sprint, DirectJob, in_lanes, direct_work)
