"""Gillespie's direct method in lanes: alone, and coupled to a leap path."""

import math

from mlcdf.simulators.job import Job
from mlcdf.simulators.kernels.arithmetic import Reader, interrupted, value_of
from mlcdf.simulators.kernels.bridge import Lanes, Rows, compiled, traced
from mlcdf.simulators.kernels.draws import advance, copy_stream, new_stream, peek, uniform, wait
from mlcdf.simulators.kernels.lanes import anywhere, bitset, larger, rows, smaller, spread, where
from mlcdf.simulators.kernels.steward import RUNNING, SPRINT, attend, every_lane
from mlcdf.simulators.kernels.values import REAL, lift, stack
from mlcdf.simulators.program import LANES


@compiled
def direct(job: Job) -> int:
    """Draw exact paths."""
    x, sums, stream = _new_state(job), _new_rates(job), new_stream()
    status = attend(job, every_lane(job), 0)
    while status == RUNNING:
        _copy_state(job, rows(job.x), x)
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
        _copy_state(job, x, rows(job.x))
        copy_stream(stream, rows(job.stream))
        rows(job.clock)[0], rows(job.jump)[0], rows(job.total)[0] = time, jump, total
        status = attend(job, bitset(due), ticks)
    return status


@compiled
def exact_pair(job: Job) -> int:
    """Draw exact paths x, each coupled to a leap path z, after Anderson and Higham.

    The leap path's propensities b stay frozen between its grid times. With a the exact path's,
    a channel fires at rate max(a, b): in both paths at rate min(a, b), and otherwise in the one
    with the larger propensity.
    """
    x, z, stream = _new_state(job), _new_state(job), new_stream()
    a, b, sums = _new_rates(job), _new_rates(job), _new_rates(job)
    status = attend(job, every_lane(job), 0)
    while status == RUNNING:
        _copy_state(job, rows(job.x), x)
        _copy_state(job, rows(job.z), z)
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
        _copy_state(job, x, rows(job.x))
        _copy_state(job, z, rows(job.z))
        copy_stream(stream, rows(job.stream))
        rows(job.clock)[0], rows(job.jump)[0], rows(job.total)[0] = time, jump, total
        rows(job.step)[0] = step
        status = attend(job, bitset(due), ticks)
    return status


@traced
def _new_state(job: Job) -> Rows:
    return stack(job.structure.rows, REAL, LANES)


@traced
def _new_rates(job: Job) -> Rows:
    rates = stack(len(job.structure.laws), REAL, LANES)
    for j in range(len(job.structure.laws)):
        rates[j] = 0.0
    return rates


@traced
def _copy_state(job: Job, source: Rows, target: Rows) -> None:
    for row in range(job.structure.rows):
        target[row] = source[row]


def _propensities(job: Job, row: Reader, time: Lanes) -> list[Lanes]:
    return [value_of(job, law, row, time) for law in job.structure.laws]


@traced
def _running_sums(job: Job, x: Rows, time: Lanes, sums: Rows) -> Lanes:
    total = spread(0.0)
    for j, law in enumerate(job.structure.laws):
        rate = value_of(job, law, x.__getitem__, time)
        total = sums[j] = total + rate if j else rate
    return total


@traced
def _running_maxima(job: Job, x: Rows, a: Rows, b: Rows, sums: Rows) -> Lanes:
    total = spread(0.0)
    for j, law in enumerate(job.structure.laws):
        a[j] = value_of(job, law, x.__getitem__, spread(0.0))
        rate = larger(b[j], a[j])  # a NaN in b comes as infinity, so that it is not lost here
        total = sums[j] = total + rate if j else rate
    return total


@traced
def _freeze(job: Job, z: Rows, b: Rows, mask: Lanes) -> None:
    """Take the leap path's propensities for its next step, in some lanes."""
    below: Lanes = lift(False)
    for row in range(job.structure.rows):
        below = below | (z[row] < 0.0)
    rows(job.dipped)[0] = where(mask & below, 1.0, rows(job.dipped)[0])
    for j, rate in enumerate(_propensities(job, lambda i: larger(z[i], 0.0), spread(0.0))):
        b[j] = where(mask, smaller(rate, math.inf), b[j])


def _apply(job: Job, j: int, x: Rows, fires: Lanes) -> None:
    for row, change in job.structure.effects[j]:
        x[row] = where(fires, x[row] + float(change), x[row])


@traced
def _fire(job: Job, x: Rows, sums: Rows, target: Lanes) -> None:
    """Fire the first channel whose running sum passes the target, which is below the last."""
    earlier: Lanes = lift(False)
    for j in range(len(job.structure.laws)):
        passed = target < sums[j] if j + 1 < len(job.structure.laws) else lift(True)
        _apply(job, j, x, passed & ~earlier)
        earlier = passed


@traced
def _fire_pair(job: Job, x: Rows, z: Rows, a: Rows, b: Rows, sums: Rows, target: Lanes) -> None:
    """Fire a channel in each path whose own propensity covers the target's place in it."""
    for j in range(len(job.structure.laws)):
        start = sums[j - 1] if j else lift(0.0)
        for state, rate in ((x, a[j]), (z, b[j])):
            _apply(job, j, state, (target >= start) & (target < start + rate))
