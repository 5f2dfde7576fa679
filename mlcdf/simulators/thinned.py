"""Exact paths, in lanes, where rates or triggers vary smoothly in time.

Over a window of time, interval arithmetic bounds the total propensity. Candidates come at that
rate, and each fires a channel with the share of the bound that its propensity then is: the thinning
of Lewis and Shedler. A window is halved until few candidates are wasted and no trigger can change
in it, so the windows close in on the instant at which one does.
"""

from __future__ import annotations

import math
from functools import partial

from mlcdf import work
from mlcdf.lanes import LANES
from mlcdf.lanes.draws import advance, copy_stream, new_stream, peek, uniform, wait
from mlcdf.lanes.marks import Lanes, Rows, compiled, inlined, traced
from mlcdf.lanes.operations import anywhere, bitset, larger, put, rows, spread, where
from mlcdf.lanes.record import Vectors
from mlcdf.lanes.values import REAL, lift, stack
from mlcdf.network.expression import Expr
from mlcdf.program.arithmetic import Reader, evaluate, interrupted, just_after
from mlcdf.program.intervals import INSTANT, Interval, Window
from mlcdf.program.pool import rows_read
from mlcdf.program.program import Program, Structure
from mlcdf.simulators.direct import (
    apply,
    channels,
    copy_state,
    direct_work,
    in_lanes,
    new_rates,
    new_state,
)
from mlcdf.simulators.job import by_channel, scratch
from mlcdf.simulators.scheme import Simulator
from mlcdf.simulators.steward import RUNNING, SPRINT, ExactJob, attend, every_lane

#: A window may waste so many candidates, and this share of those that fire. The other lanes wait
#: while one opens a window, so that costs about as much as so many of its own candidates.
_WASTED, _WASTED_SHARE = 48.0, 0.1


class ThinnedJob(ExactJob):
    """The job of `thinned`."""

    end: Vectors = scratch()  # of the window
    width: Vectors = scratch()
    patience: Vectors = scratch()  # candidates that may still be wasted in it
    inputs: Vectors = scratch(lambda program: 2 * len(program.derived(_inputs)))  # their bounds
    unit: Vectors = scratch()  # the next wait, at a rate of 1
    sums: Vectors = by_channel()


@compiled
def thinned(job: ThinnedJob) -> int:
    """Draw exact paths."""
    x, sums, stream = new_state(job, rows(job.x)), new_rates(job, job.sums), new_stream()
    status = attend(job, every_lane(job), 0)
    while status == RUNNING:
        copy_state(job, rows(job.x), x)
        copy_stream(rows(job.stream), stream)
        time, pause, busy = rows(job.clock)[0], rows(job.pause)[0], rows(job.path)[0] >= 0
        changed, ticks = rows(job.stale)[0] != 0, 0
        rows(job.stale)[0] = rows(job.stale)[0] * 0
        put(job.end, 0, changed, time)
        put(job.width, 0, changed & (time == 0.0), 1.0)
        end, patience = job.end[0], job.patience[0]
        bits = peek(stream)
        job.unit[0] = wait(bits, spread(1.0))
        while True:
            renew = busy & ((time >= end) | (patience < 0.0) | _undecided(job, x, time, end))
            if anywhere(renew):
                copy_state(job, x, rows(job.x))
                _open_window(job, renew, time)
                end, patience = job.end[0], where(renew, 2 * _WASTED, patience)
            bound = _total(job, x, time, end, 1)
            jump = (time + bound * 0.0) + job.unit[0] / abs(bound)  # NaN at a bad rate
            target = where(jump >= end, math.inf, uniform(bits) * bound)
            jump = where(jump >= end, end, jump)
            due = busy & (~(jump <= pause) | interrupted(job, x, rows(job.armed), time, jump))
            if anywhere(due) or ticks == SPRINT:
                break
            # The next draw's logarithm comes early, so that it overlaps the functions of time.
            advance(stream, 0, 1)
            bits = peek(stream)
            job.unit[0] = wait(bits, spread(1.0))
            fired = _fire(job, x, sums, target, jump)
            if anywhere(busy & (fired != fired)):
                due, time, jump = busy & (fired != fired), jump, jump + fired * 0.0
                break
            patience += where(fired > 0.0, 2 * _WASTED_SHARE, -1.0)
            time = jump
            ticks += 1
        copy_state(job, x, rows(job.x))
        copy_stream(stream, rows(job.stream))
        rows(job.clock)[0], rows(job.jump)[0], rows(job.total)[0] = time, jump, bound
        job.patience[0] = patience
        status = attend(job, bitset(due), ticks)
    return status


@inlined
def _open_window(job: ThinnedJob, lanes: Lanes, time: Lanes) -> None:
    """Find the next window of some lanes, from twice the last one down."""
    x, instant = rows(job.x), INSTANT * time + 1e-300
    width = larger(2.0 * job.width[0], instant)
    while anywhere(lanes):
        end = time + width
        put(job.width, 0, lanes, width)
        put(job.end, 0, lanes, end)
        _bound_inputs(job, lanes, x, time, end)
        least, most = _total(job, x, time, end, 0), _total(job, x, time, end, 1)
        tight = (most - least) * width <= _WASTED + _WASTED_SHARE * least * width
        lanes &= ~(tight & ~_undecided(job, x, time, end)) & (width > instant)
        width = larger(0.5 * width, instant)


def _window(job: ThinnedJob, time: Lanes, end: Lanes) -> Window:
    """Return a window that knows the bounds on the inputs."""
    inputs = enumerate(job.structure.smooth)
    known = {tree: Interval(job.inputs[2 * k], job.inputs[2 * k + 1]) for k, tree in inputs}
    return Window(just_after(time), just_after(end), known)


@traced
def _bound_inputs(job: ThinnedJob, lanes: Lanes, x: Rows, time: Lanes, end: Lanes) -> None:
    window = Window(just_after(time), just_after(end))
    for k, tree in enumerate(job.structure.smooth):
        for side, bound in enumerate(
            window.enclose(tree, x.__getitem__, job.constants.__getitem__)
        ):
            put(job.inputs, 2 * k + side, lanes, bound)


@traced
def _total(job: ThinnedJob, x: Rows, time: Lanes, end: Lanes, upper: int) -> Lanes:
    """Return the lower or the upper bound on the total propensity."""
    total = stack(1, REAL, LANES)

    def bound(law: Expr, row: Reader, constant: Reader) -> Lanes:
        low, high = _window(job, time, end).enclose(law, row, constant)
        return where(lift(upper) != 0, high, low)

    total[0] = 0.0
    for _, visit in channels(job, x.__getitem__):
        total[0] += visit(bound)
    return total[0]


@traced
def _undecided(job: ThinnedJob, x: Rows, time: Lanes, end: Lanes) -> Lanes:
    """Say where a trigger might change within the window, unless that is only an instant."""
    window, result = _window(job, time, end), spread(0.0) < 0.0
    for trigger in job.structure.smooth_triggers:
        surely, maybe = window.enclose(trigger, x.__getitem__, job.constants.__getitem__).truth
        result |= surely ^ maybe
    return result & (end - time > 2 * INSTANT * time + 2e-300)


@traced
def _fire(job: ThinnedJob, x: Rows, sums: Rows, target: Lanes, time: Lanes) -> Lanes:
    """Fire the channel whose propensity covers the target. Return 1 or 0, or NaN for a bad one."""
    total, below = stack(1, REAL, LANES), stack(1, REAL, LANES)
    total[0] = below[0] = -0.0
    for j, visit in channels(job, x.__getitem__):
        sums[j] = total[0] = total[0] + visit(partial(evaluate, time=just_after(time)))
    for j, _ in channels(job, x.__getitem__):
        apply(job, j, x, (target >= below[0]) & (target < sums[j]))
        below[0] = sums[j]
    return where(target < math.inf, where(target < total[0], 1.0, 0.0) + total[0] * 0.0, 0.0)


def _inputs(program: Program) -> tuple[Expr, ...]:
    """Return the largest parts of the laws and triggers that depend on time but on no reaction."""
    changing = {row for effect in program.effects for row, _ in effect}
    waiting, found = [*program.smooth_triggers, *([] if program.large else program.laws)], []
    while waiting:
        tree = waiting.pop()
        if tree.timed and tree.args and changing.isdisjoint(rows_read(tree)):
            found.append(tree)
        elif tree.timed:
            waiting += tree.args
    return tuple(dict.fromkeys(found))


def _structure(program: Program) -> Structure:
    return in_lanes(
        program, smooth=program.derived(_inputs), smooth_triggers=program.smooth_triggers
    )


def _work(program: Program, time: float, paths: int, events: float) -> float:
    return direct_work(program, time, paths, events, work.THINNED_EVENT)


THINNED = Simulator(thinned, ThinnedJob, _structure, _work, exact=True)
