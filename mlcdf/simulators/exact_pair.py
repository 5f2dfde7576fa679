"""An exact path coupled to a leap path, in lanes: the top level of a hierarchy."""

from __future__ import annotations

import math

from mlcdf import work
from mlcdf.lanes.draws import advance, copy_stream, new_stream, peek, uniform, wait
from mlcdf.lanes.marks import Lanes, Rows, compiled, traced
from mlcdf.lanes.operations import anywhere, bitset, larger, rows, smaller, spread, where
from mlcdf.lanes.values import lift
from mlcdf.simulators.arithmetic import value_of
from mlcdf.simulators.direct import (
    apply,
    copy_state,
    direct_work,
    new_rates,
    new_state,
    written_out,
)
from mlcdf.simulators.program import Program
from mlcdf.simulators.scheme import Simulator
from mlcdf.simulators.steward import RUNNING, SPRINT, ExactJob, attend, every_lane


class ExactPairJob(ExactJob):
    """The job of `exact_pair`."""

    tau: float  # the step of the leap path


@compiled
def exact_pair(job: ExactPairJob) -> int:
    """Draw exact paths x, each coupled to a leap path z, after Anderson and Higham.

    The leap path's propensities b stay frozen between its grid times. With a the exact path's,
    a channel fires at rate max(a, b): in both paths at rate min(a, b), and otherwise in the one
    with the larger propensity.
    """
    x, z, stream = new_state(job), new_state(job), new_stream()
    a, b, sums = new_rates(job), new_rates(job), new_rates(job)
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


@traced
def _running_maxima(job: ExactPairJob, x: Rows, a: Rows, b: Rows, sums: Rows) -> Lanes:
    total = spread(0.0)
    for j, law in enumerate(job.structure.laws):
        a[j] = value_of(job, law, x.__getitem__, spread(0.0))
        rate = larger(b[j], a[j])  # a NaN in b comes as infinity, so that it is not lost here
        total = sums[j] = total + rate if j else rate
    return total


@traced
def _freeze(job: ExactPairJob, z: Rows, b: Rows, mask: Lanes) -> None:
    """Take the leap path's propensities for its next step, in some lanes."""
    below: Lanes = lift(False)
    for row in range(job.structure.rows):
        below = below | (z[row] < 0.0)
    rows(job.dipped)[0] = where(mask & below, 1.0, rows(job.dipped)[0])
    for j, law in enumerate(job.structure.laws):
        rate = value_of(job, law, lambda i: larger(z[i], 0.0), spread(0.0))
        b[j] = where(mask, smaller(rate, math.inf), b[j])


@traced
def _fire_pair(
    job: ExactPairJob, x: Rows, z: Rows, a: Rows, b: Rows, sums: Rows, target: Lanes
) -> None:
    """Fire a channel in each path whose own propensity covers the target's place in it."""
    for j in range(len(job.structure.laws)):
        start = sums[j - 1] if j else lift(0.0)
        for state, rate in ((x, a[j]), (z, b[j])):
            apply(job, j, state, (target >= start) & (target < start + rate))


def _work(program: Program, time: float, paths: int, events: float, tau: float) -> float:
    return direct_work(program, time, paths, events, work.COUPLED_EVENT)


EXACT_PAIR = Simulator(
    exact_pair, ExactPairJob, written_out, _work, members=2, exact=True, plain=True
)
