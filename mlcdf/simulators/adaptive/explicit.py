"""Explicit Runge-Kutta substeps of the rate equations, and the carry that goes with them.

A substep finds each channel's firings (`job.gain`), the state that the fast ones lead to
(`job.trial`) and the propensities there (`job.final`). It returns its error.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate

from mlcdf.lanes import LANES
from mlcdf.lanes.marks import Lanes, compiled, traced
from mlcdf.lanes.operations import part, rough_inverse, rows, smaller, weighted_sum, where
from mlcdf.lanes.values import REAL, choose, each, stack
from mlcdf.simulators.adaptive.job import (
    NEGLIGIBLE,
    AdaptiveJob,
    displace,
    evaluate,
    misfit,
)

#: A table's rows give the stages. The last stage is the result, and the last row is its error.
_MIDPOINT: list[list[float]] = [[1 / 2], [0, 1], [1 / 3, -2 / 3, 1 / 3]]

#: The classical method of order 4. The slope at its result gives an error of order 3.
_CLASSICAL: list[list[float]] = [
    [1 / 2],
    [0, 1 / 2],
    [0, 0, 1],
    [1 / 6, 1 / 3, 1 / 3, 1 / 6],
    [0, 0, 0, 1 / 6, -1 / 6],
]

#: Dormand and Prince's pair of orders 5 and 4.
_DORMAND_PRINCE: list[list[float]] = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
]

#: The tables in the order of their numbers, and where the rows of each start.
_TABLES = [_MIDPOINT, _CLASSICAL, _DORMAND_PRINCE]
_STARTS = (0, *accumulate(map(len, _TABLES)))

#: With z the leap times a rate of relaxation, the carry turns noise into 1 + z/2 + b z² times
#: itself. This b makes the variance of growth and of oscillation right to third order.
_SECOND_ORDER = 1 / 8


@compiled
def substep(job: AdaptiveJob, h: Lanes) -> Lanes:
    """Follow the rate equations for a time h."""
    first, end = _STARTS[job.integrator], _STARTS[job.integrator + 1]
    for row in range(first, end):
        found = _apply_row(job, row, h)
        if row == end - 1:
            break
        displace(job, job.y, job.flow, job.trial)
        rates = job.final if row == end - 2 else part(job.stage, (row - first) * job.channels)
        evaluate(job, job.trial, rows(job.clock)[0] + found, rates)
    return found


@traced
def _apply_row(job: AdaptiveJob, row: int, h: Lanes) -> Lanes:
    """Find the firings up to a stage and return its time, or with a last row return the error."""

    def firings(weights: Sequence[float], j: Lanes, last: bool = False) -> Lanes:
        rates = [job.rate[j], *(job.stage[s * job.channels + j] for s in range(len(weights) - 1))]
        if last:
            rates[-1] = job.final[j]
        return h * weighted_sum(weights, rates)

    def stage(weights: Sequence[float]) -> Lanes:
        for j in each(job.channels):
            job.gain[j] = gain = firings(weights, j)
            job.flow[j] = gain * job.fast[j]
        return h * sum(weights)

    def error(weights: Sequence[float]) -> Lanes:
        total = stack(1, REAL, LANES)
        total[0] = 0.0
        for j in each(job.channels):
            total[0] += misfit(firings(weights, j, last=True), job.gain[j])
        return total[0]

    cases = []
    for table in _TABLES:
        cases += [*(partial(stage, weights) for weights in table[:-1]), partial(error, table[-1])]
    return choose(row, cases, LANES)


@compiled
def carry(job: AdaptiveJob) -> None:
    """Put in `job.carried` what the noise, had it come throughout the leap, would have made fire.

    `job.trial` is the state just after the noise.
    """
    half, mean_delay = 0.5 * job.elapsed[0], job.stage
    for j in range(job.channels):
        # A channel that was switched on late has not felt the noise for long.
        active = abs(job.owed[j]) * rough_inverse(job.rate[j] + NEGLIGIBLE)
        mean_delay[j] = where(job.fast[j] > 0.0, smaller(half, active), half)
    evaluate(job, job.trial, rows(job.clock)[0], job.final)
    for j in range(job.channels):
        job.flow[j] = 4 * _SECOND_ORDER * job.fast[j] * mean_delay[j] * (job.final[j] - job.rate[j])
    displace(job, job.trial, job.flow, job.trial)
    evaluate(job, job.trial, rows(job.clock)[0], job.final)
    for j in range(job.channels):
        job.carried[j] = mean_delay[j] * (job.final[j] - job.rate[j])
