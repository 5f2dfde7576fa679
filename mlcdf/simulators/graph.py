"""The direct method for large networks: one path at a time, with a dependency graph.

A firing recomputes only the propensities that it can change. Channels are summed in blocks of
about the square root of their number, so that two short searches find the next to fire.
"""

from __future__ import annotations

from mlcdf import work
from mlcdf.lanes.draws import advance, peek, uniform, wait
from mlcdf.lanes.marks import compiled
from mlcdf.lanes.operations import where
from mlcdf.lanes.record import Ints, Reals
from mlcdf.program.arithmetic import interrupted, propensity
from mlcdf.program.program import Program, Structure
from mlcdf.simulators.job import by_channel
from mlcdf.simulators.scheme import Simulator
from mlcdf.simulators.steward import RUNNING, SPRINT, ExactJob, attend

#: The sums are added afresh after so many events, or on falling to this share of their peak.
_REFRESH, _CANCELLATION = 1 << 14, 1e-4


class GraphJob(ExactJob):
    """The job of `graph`."""

    affected: Ints  # for each channel, those whose propensities its firing can change
    affected_start: Ints
    rate: Reals = by_channel()
    sums: Reals = by_channel()  # of the rates in each block


@compiled
def _search(weights: Reals, i: int, end: int, target: float) -> tuple[int, float]:
    """Return the first index from i whose running sum passes the target, and what is left of it.

    It takes four weights a step, and so needs zeros after the last.
    """
    while i < end:
        one = weights[i]
        two = one + weights[i + 1]
        three = two + weights[i + 2]
        four = three + weights[i + 3]
        if target < four:
            below = where(
                target < two, where(target < one, 0.0, one), where(target < three, two, three)
            )
            return i + (target >= one) + (target >= two) + (target >= three), target - below
        target -= four
        i += 4
    return end, 0.0


@compiled
def graph(job: GraphJob) -> int:
    """Draw exact paths."""
    x, rate, sums, stream, channels = job.x, job.rate, job.sums, job.stream, job.channels
    shift = 0
    while 1 << 2 * shift < channels:
        shift += 1
    last_block = (channels - 1) >> shift
    total, peak, age = 0.0, 0.0, 0
    status = attend(job, 1, 0)
    while status == RUNNING:
        time, ticks = job.clock[0], 0
        if job.stale[0]:
            for j in range(channels):
                rate[j] = propensity(job, j, x, time)
            job.stale[0], age = 0, _REFRESH
        while True:
            # The sums are kept up by differences. Add them afresh before rounding can matter.
            if age == _REFRESH or total < _CANCELLATION * peak:
                total, peak, age = 0.0, 0.0, 0
                for block in range(last_block + 1):
                    sums[block] = 0.0
                for j in range(channels):
                    sums[j >> shift] += rate[j]
                    total += rate[j]
            peak = total if total > peak else peak
            bits = peek(stream)
            jump = time + wait(bits, total)
            due = not jump <= job.pause[0] or interrupted(job, x, job.armed, time, jump)
            if due or ticks == SPRINT:
                break
            block, target = _search(sums, 0, last_block + 1, uniform(bits) * total)
            j, _ = _search(rate, block << shift, channels, target)
            if j < channels:  # else rounding has put the target past the end: nothing fires
                for k in range(job.change_row_start[j], job.change_row_start[j + 1]):
                    x[job.change_row[k]] += job.change[k]
                for k in range(job.affected_start[j], job.affected_start[j + 1]):
                    other = job.affected[k]
                    new = propensity(job, other, x, jump)
                    difference = new - rate[other]
                    rate[other] = new
                    sums[other >> shift] += difference
                    total += difference
            advance(stream, 0, 1)
            time = jump
            ticks += 1
            age += 1
        job.clock[0], job.jump[0], job.total[0] = time, jump, total
        status = attend(job, 1 if due else 0, ticks)
    return status


def _structure(program: Program) -> Structure:
    return program.structure(width=1, shapes=program.shapes)


def _work(program: Program, time: float, paths: int, events: float) -> float:
    channels = len(program.laws)
    updates = len(program.tables["affected"]) / channels
    event = work.GRAPH_EVENT + work.GRAPH_SEARCH * channels**0.5 + work.GRAPH_UPDATE * updates
    return paths * (work.GRAPH_PATH + work.GRAPH_CHANNEL * channels) + events * event


GRAPH = Simulator(graph, GraphJob, _structure, _work, exact=True)
