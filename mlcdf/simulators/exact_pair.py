"""An exact path coupled to a leap path, in lanes: the top level of a hierarchy."""

from __future__ import annotations

import math
from functools import partial

from mlcdf import work
from mlcdf.lanes.draws import advance, copy_stream, new_stream, peek, uniform, wait
from mlcdf.lanes.marks import Lanes, Mask, Rows
from mlcdf.lanes.operations import anywhere, larger, put, rows, smaller, spread, where
from mlcdf.lanes.record import Vectors
from mlcdf.lanes.values import each, repeat, variable, when
from mlcdf.program.arithmetic import Evaluator, each_law
from mlcdf.program.program import Program
from mlcdf.simulators.direct import (
    DirectJob,
    apply,
    copy_state,
    direct_work,
    each_channel,
    end_sprint,
    in_lanes,
    new_rates,
    take_state,
)
from mlcdf.simulators.job import by_channel
from mlcdf.simulators.steward import SPRINT, exact_simulator


class ExactPairJob(DirectJob):
    """The job of the pair."""

    tau: float  # the step of the leap path
    rate: Vectors = by_channel()  # these two serve if the rates are not in registers
    frozen: Vectors = by_channel()


def sprint(job: ExactPairJob) -> Mask:
    """Advance exact paths x, each coupled to a leap path z, after Anderson and Higham.

    The leap path's propensities b stay frozen between its grid times. With a the exact path's,
    a channel fires at rate max(a, b): in both paths at rate min(a, b), and otherwise in the one
    with the larger propensity.
    """
    x, z, stream = take_state(job, rows(job.x)), take_state(job, rows(job.z)), new_stream()
    a, b, sums = new_rates(job, job.rate), new_rates(job, job.frozen), new_rates(job, job.sums)
    for j in range(len(job.structure.laws)):
        b[j] = job.frozen[j]
    copy_stream(rows(job.stream), stream)
    pause, busy = rows(job.pause)[0], rows(job.path)[0] >= 0
    time, step, ticks = variable(rows(job.clock)[0]), variable(rows(job.step)[0]), variable(0)
    on_grid = variable(step[0] == 0.0)
    with repeat() as leave_if:
        with when(anywhere(on_grid[0])):
            _freeze(job, z, b, on_grid[0])
            put(step, 0, on_grid[0], step[0] + 1.0)
        bits = peek(stream)
        total = _running_maxima(job, x, a, b, sums)
        jump, grid_time = time[0] + wait(bits, total), step[0] * job.tau
        on_grid[0] = jump >= grid_time
        jump = where(on_grid[0], grid_time, jump)
        due = busy & ~(jump <= pause)
        leave_if(anywhere(due) | (ticks[0] == SPRINT))
        _fire_pair(job, x, z, a, b, sums, where(on_grid[0], math.inf, uniform(bits) * total))
        advance(stream, 0, 1)
        time[0] = jump
        ticks[0] += 1
    copy_state(job, x, rows(job.x))
    copy_state(job, z, rows(job.z))
    for j in range(len(job.structure.laws)):
        job.frozen[j] = b[j]
    rows(job.step)[0] = step[0]
    end_sprint(job, stream, time[0], jump, total, ticks[0])
    return due


def _running_maxima(job: ExactPairJob, x: Rows, a: Rows, b: Rows, sums: Rows) -> Lanes:
    total = variable(spread(-0.0))
    for j, rate in each_law(job, x.__getitem__, partial(Evaluator, time=spread(0.0))):
        a[j] = rate
        total[0] += larger(b[j], rate)  # a NaN in b comes as infinity, so that it is not lost here
        sums[j] = total[0]
    return total[0]


def _freeze(job: ExactPairJob, z: Rows, b: Rows, mask: Mask) -> None:
    """Take the leap path's propensities for its next step, in some lanes."""
    least = variable(spread(0.0))
    for row in range(job.structure.rows) or each(job.rows):
        least[0] = smaller(z[row], least[0])
    put(rows(job.dipped), 0, mask & (least[0] < 0.0), 1.0)
    reading = partial(Evaluator, time=spread(0.0))
    for j, rate in each_law(job, lambda i: larger(z[i], 0.0), reading):
        put(b, j, mask, smaller(rate, math.inf))


def _fire_pair(
    job: ExactPairJob, x: Rows, z: Rows, a: Rows, b: Rows, sums: Rows, target: Lanes
) -> None:
    """Fire a channel in each path whose own propensity covers the target's place in it."""
    start = variable(spread(0.0))
    for j in each_channel(job):
        for state, rate in ((x, a[j]), (z, b[j])):
            apply(job, j, state, (target >= start[0]) & (target < start[0] + rate))
        start[0] = sums[j]


def _work(program: Program, time: float, paths: int, events: float, tau: float) -> float:
    return direct_work(program, time, paths, events, work.COUPLED_EVENT)


EXACT_PAIR = exact_simulator(sprint, ExactPairJob, in_lanes, _work, copies=2, members=2, handles=())
