"""An exact path coupled to a leap path, in lanes: the top level of a hierarchy."""

from __future__ import annotations

import math
from functools import partial

from mlcdf import work
from mlcdf.lanes import LANES
from mlcdf.lanes.draws import advance, copy_stream, new_stream, peek, uniform, wait
from mlcdf.lanes.marks import Lanes, Rows, compiled, traced
from mlcdf.lanes.operations import anywhere, bitset, larger, rows, smaller, where
from mlcdf.lanes.record import Vectors
from mlcdf.lanes.values import REAL, each, stack
from mlcdf.program.arithmetic import evaluate
from mlcdf.program.program import Program
from mlcdf.simulators.direct import (
    apply,
    channels,
    copy_state,
    direct_work,
    in_lanes,
    new_rates,
    new_state,
)
from mlcdf.simulators.job import by_channel
from mlcdf.simulators.scheme import Simulator
from mlcdf.simulators.steward import RUNNING, SPRINT, ExactJob, attend, every_lane


class ExactPairJob(ExactJob):
    """The job of `exact_pair`."""

    tau: float  # the step of the leap path
    rate: Vectors = by_channel()  # these three serve a network too large for registers
    frozen: Vectors = by_channel()
    sums: Vectors = by_channel()


@compiled
def exact_pair(job: ExactPairJob) -> int:
    """Draw exact paths x, each coupled to a leap path z, after Anderson and Higham.

    The leap path's propensities b stay frozen between its grid times. With a the exact path's,
    a channel fires at rate max(a, b): in both paths at rate min(a, b), and otherwise in the one
    with the larger propensity.
    """
    x, z, stream = new_state(job, rows(job.x)), new_state(job, rows(job.z)), new_stream()
    a, b, sums = new_rates(job, job.rate), new_rates(job, job.frozen), new_rates(job, job.sums)
    status = attend(job, every_lane(job), 0)
    while status == RUNNING:
        copy_state(job, rows(job.x), x)
        copy_state(job, rows(job.z), z)
        copy_stream(rows(job.stream), stream)
        time, pause, busy = rows(job.clock)[0], rows(job.pause)[0], rows(job.path)[0] >= 0
        step, ticks = rows(job.step)[0], 0
        on_grid = step == 0.0
        while True:
            if anywhere(on_grid):
                _freeze(job, z, b, on_grid)
                step = where(on_grid, step + 1.0, step)
            bits = peek(stream)
            total = _running_maxima(job, x, a, b, sums)
            jump = time + wait(bits, total)
            on_grid = jump >= step * job.tau
            jump = where(on_grid, step * job.tau, jump)
            due = busy & ~(jump <= pause)
            if anywhere(due) or ticks == SPRINT:
                break
            target = where(on_grid, math.inf, uniform(bits) * total)
            _fire_pair(job, x, z, a, b, sums, target)
            advance(stream, 0, 1)
            time = jump
            ticks += 1
        copy_state(job, x, rows(job.x))
        copy_state(job, z, rows(job.z))
        copy_stream(stream, rows(job.stream))
        rows(job.clock)[0], rows(job.jump)[0], rows(job.total)[0] = time, jump, total
        rows(job.step)[0] = step
        status = attend(job, bitset(due), ticks)
    return status


_value = partial(evaluate, time=0.0)


@traced
def _running_maxima(job: ExactPairJob, x: Rows, a: Rows, b: Rows, sums: Rows) -> Lanes:
    total = stack(1, REAL, LANES)
    total[0] = -0.0
    for j, visit in channels(job, x.__getitem__):
        a[j] = visit(_value)
        total[0] += larger(b[j], a[j])  # a NaN in b comes as infinity, so that it is not lost here
        sums[j] = total[0]
    return total[0]


@traced
def _freeze(job: ExactPairJob, z: Rows, b: Rows, mask: Lanes) -> None:
    """Take the leap path's propensities for its next step, in some lanes."""
    least = stack(1, REAL, LANES)
    least[0] = 0.0
    for row in range(job.structure.rows) or each(job.rows):
        least[0] = smaller(z[row], least[0])
    rows(job.dipped)[0] = where(mask & (least[0] < 0.0), 1.0, rows(job.dipped)[0])
    for j, visit in channels(job, lambda i: larger(z[i], 0.0)):
        b[j] = where(mask, smaller(visit(_value), math.inf), b[j])


@traced
def _fire_pair(
    job: ExactPairJob, x: Rows, z: Rows, a: Rows, b: Rows, sums: Rows, target: Lanes
) -> None:
    """Fire a channel in each path whose own propensity covers the target's place in it."""
    start = stack(1, REAL, LANES)
    start[0] = 0.0
    for j, _ in channels(job, x.__getitem__):
        for state, rate in ((x, a[j]), (z, b[j])):
            apply(job, j, state, (target >= start[0]) & (target < start[0] + rate))
        start[0] = sums[j]


def _work(program: Program, time: float, paths: int, events: float, tau: float) -> float:
    return direct_work(program, time, paths, events, work.COUPLED_EVENT)


EXACT_PAIR = Simulator(exact_pair, ExactPairJob, in_lanes, _work, members=2, exact=True, plain=True)
