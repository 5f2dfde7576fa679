"""What follows a firing of an exact path: its bursts, its delays, and the peaks that it sets.

Every sprint calls these, in lanes or on one path. A model that has none of them adds no code. A
firing only raises a flag in the state, and a flag is left at NaN if its draw is bad or its queue is
full. The next jump is then NaN, which stops the run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from mlcdf.lanes.draws import next_bits, uniform
from mlcdf.lanes.marks import Lanes, Mask, Rows
from mlcdf.lanes.operations import anywhere, bitset, larger, lowest, put, scalars, smaller, where
from mlcdf.lanes.values import repeat, variable, when
from mlcdf.lanes.variates import Source
from mlcdf.network.expression import Expr
from mlcdf.program.arithmetic import Evaluator, evaluator, just_before, operate
from mlcdf.simulators.events import EventJob, with_burst
from mlcdf.simulators.queues import Queue


def follow_up(job: EventJob, x: Rows, time: Lanes, busy: Mask) -> None:
    """Turn the flags into bursts and waiting firings, and keep up the peaks."""
    structure = job.structure
    for number, (flag, length) in enumerate(structure.delays):
        raised = busy & (x[flag] > 0.0)
        with when(anywhere(raised)):
            delay = _drawn(job, x, time, length, raised)
            # It comes before an output of the same time, to within rounding.
            due = variable(larger(just_before(time + delay), time))
            outcome = variable(where(raised & ~(delay >= 0.0), math.nan, 0.0 * time))
            for lane in _lanes_of(raised & (delay >= 0.0)):
                with when(~_queue(job, lane, number).push([scalars(due)[lane]])):
                    scalars(outcome)[lane] = math.nan
            put(x, flag, raised, outcome[0])
    for flag, row, size in structure.bursts:
        raised = busy & (x[flag] > 0.0)
        with when(anywhere(raised)):
            count, valid = with_burst(x[row], _drawn(job, x, time, size, raised))
            put(x, row, raised & valid, count)
            put(x, flag, raised, where(valid, 0.0, math.nan))
    for row, tree in structure.peaks:
        x[row] = operate("max", x[row], evaluator(job, x, time)(tree))


def sooner(job: EventJob, x: Rows, jump: Lanes) -> Lanes:
    """Return the time of the next jump, or that of a delay's end if it comes first."""
    structure = job.structure
    for flag, *_ in (*structure.bursts, *structure.delays):
        jump = where(x[flag] == x[flag], jump, math.nan)
    for number in range(len(structure.delays)):
        jump = smaller(_in_lanes(job, job.soonest)[number], jump)
    return jump


def endings(job: EventJob, time: Lanes, busy: Mask) -> Iterator[tuple[int, Mask]]:
    """Take the firings that are due out of their queues, one in a lane at most.

    Yields the number of each delay, with the lanes where it ends.
    """
    free = busy
    for number in range(len(job.structure.delays)):
        ends = free & (_in_lanes(job, job.soonest)[number] <= time)
        free = free & ~ends
        for lane in _lanes_of(ends):
            _queue(job, lane, number).pop()
        yield number, ends


def _drawn(job: EventJob, x: Rows, time: Lanes, tree: Expr, lanes: Mask) -> Lanes:
    """Return a tree's value. Only some lanes use up random numbers for it."""
    source = Source(partial(_uniform, _in_lanes(job, job.chance)), lanes)
    return Evaluator(x.__getitem__, job.constants.__getitem__, time, source)(tree)


def _uniform(stream: Rows, lanes: Mask) -> Lanes:
    return uniform(next_bits(stream, lanes))


def _queue(job: EventJob, lane: Any, number: int) -> Queue:
    return Queue(job, lane, number, range(number, number + 1), job.structure.delays[number][1])


def _in_lanes(job: EventJob, array: Rows) -> Rows:
    return array.in_lanes(job.structure.width) if job.structure.width > 1 else array


def _lanes_of(mask: Mask) -> Iterator[Lanes]:
    """Make the body of a `for` statement a loop over the lanes where a mask holds."""
    left = variable(bitset(mask))
    with repeat() as leave_if:
        leave_if(left[0] == 0)
        lane = lowest(left[0])
        left[0] &= left[0] - 1
        yield lane
