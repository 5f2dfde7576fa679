"""Linearly implicit substeps for stiff networks, and the carry that goes with them.

With A the slopes of the propensities and N the fast channels' stoichiometry, both need the
*response* u to some extra firings r: u = r + h A N u. It is found among the species, by sparse LU
factors of I - h N A. All changes of state are N times some firings, so totals are conserved.

The carry damps noise that would have relaxed within the leap. What that noise would have done to
a nonlinear propensity is lost. `stiffness` weighs that beforehand, and a twin exaggerates it.
"""

import math
from collections.abc import Sequence
from functools import partial

from mlcdf.lanes import LANES
from mlcdf.lanes.marks import Lanes, Rows, compiled, traced
from mlcdf.lanes.operations import (
    anywhere,
    larger,
    part,
    rough_inverse,
    rows,
    smaller,
    sparse_dot,
    spread,
    sqrt,
    weighted_sum,
    where,
)
from mlcdf.lanes.values import choose, each
from mlcdf.program.arithmetic import propensity
from mlcdf.simulators.adaptive.job import (
    AdaptiveJob,
    change_of,
    displace,
    evaluate,
    misfit,
    moment,
)
from mlcdf.simulators.adaptive.windows import varies_smoothly

# Hairer and Wanner's RODAS: L-stable, of order 4, and its last stage is its error. For each stage
# after the first, the weights of the earlier ones in its state, and in its right-hand side.
_GAMMA, _STAGES = 0.25, 6
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_IN_STATE = [
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH,
    [*_FIFTH, 1],
    [*_FIFTH, 1, 1],
]
_IN_SOURCE = [
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054],
]  # fmt: skip

#: Each stage's weight of the slope in time, and the time that it leads to.
_IN_TIME = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_TIMES = (0.386, 0.21, 0.63, 1.0, 1.0, 1.0)

#: With M the response over this share s of a leap, s M + (1 - s) M² is nearly the effect of noise
#: that is spread over the leap: right to third order in decay, and also in the stiff limit.
_SHARE = 1 - math.sqrt(0.5)

#: The most growth in the carry, as a share of that at which its response is infinite.
_MOST_GROWTH = 0.35

#: The relative change of a count by which a slope is found.
_NUDGE = 1e-7

#: The same for time: a share of the substep, but no less than a share of the time itself.
_TIME_NUDGE, _LEAST_NUDGE = 1e-6, 1e-14


@compiled
def substep(job: AdaptiveJob, h: Lanes) -> Lanes:
    """Follow the rate equations for a time h. See `explicit` for the results."""
    growth = _factorise(job, _GAMMA * h) * rough_inverse(_GAMMA * h + 1e-300)
    job.trend[0] = larger(growth, job.trend[0])  # an idle lane has h = 0, and so no growth
    clock, drift = rows(job.clock)[0], job.drift_in_time
    if varies_smoothly(job):
        later = clock + larger(_TIME_NUDGE * h, _LEAST_NUDGE * clock + 1e-300)
        evaluate(job, job.y, later, drift)
        for j in range(job.channels):
            drift[j] = (drift[j] - job.rate[j]) * (h / (later - clock))
    for s in range(_STAGES):
        stage = part(job.stage, s * job.channels)
        _source(job, s, h, job.final if s else job.rate)
        if varies_smoothly(job):
            for j in range(job.channels):
                stage[j] += _GAMMA * _IN_TIME[s] * h * drift[j]
        _respond(job, _GAMMA * h, stage)
        _reach(job, s)
        displace(job, job.y, job.flow, job.trial)
        evaluate(job, job.trial, clock + _TIMES[s] * h, job.final)
    error = spread(0.0)
    for j in range(job.channels):
        error += misfit(stage[j], job.gain[j])
    return error


def _earlier(job: AdaptiveJob, count: int, j: Lanes) -> list[Lanes]:
    return [job.stage[s * job.channels + j] for s in range(count)]


@traced
def _source(job: AdaptiveJob, s: int, h: Lanes, rates: Rows) -> None:
    """Put the right-hand side of stage s in its place."""

    def case(weights: Sequence[float]) -> float:
        scaled = [_GAMMA * weight for weight in (1, *weights)]
        for j in each(job.channels):
            terms = [h * rates[j], *_earlier(job, len(weights), j)]
            job.stage[len(weights) * job.channels + j] = weighted_sum(scaled, terms)
        return 0.0

    choose(s, [partial(case, weights) for weights in _IN_SOURCE], LANES)


@traced
def _reach(job: AdaptiveJob, s: int) -> None:
    """Find the firings that follow from the stages up to s."""

    def case(weights: Sequence[float]) -> float:
        for j in each(job.channels):
            job.gain[j] = gain = weighted_sum(weights, _earlier(job, len(weights), j))
            job.flow[j] = gain * job.fast[j]
        return 0.0

    choose(s, [partial(case, weights) for weights in _IN_STATE], LANES)


@compiled
def carry(job: AdaptiveJob) -> None:
    """Put in `job.carried` what the noise, had it come throughout the leap, would have made fire.

    The noise is each channel's firings less their mean, in the first rows of `job.stage`.
    """
    n, h = job.channels, _SHARE * job.elapsed[0]
    noise, once, twice = job.stage, part(job.stage, n), part(job.stage, 2 * n)
    while True:  # growth that has only just set in must not be applied to the whole leap
        sudden = (_factorise(job, h) > _MOST_GROWTH) & (h > 0.0)
        if not anywhere(sudden):
            break
        h = where(sudden, 0.5 * h, h)
    for j in range(n):
        once[j] = noise[j]
    _respond(job, h, once)
    for j in range(n):
        twice[j] = once[j]
    _respond(job, h, twice)
    for j in range(n):
        spread_out = _SHARE * once[j] + (1 - _SHARE) * twice[j]
        job.flow[j], job.carried[j] = job.fast[j] * spread_out, spread_out - noise[j]
    if job.exaggeration:
        _probe(job, noise, once, twice)
    # What is left of the noise also shifts the mean of a nonlinear propensity.
    for row in range(job.rows):
        job.solution[row] = change_of(job, row, job.flow)
        job.trial[row] = job.y[row] + job.solution[row]
    evaluate(job, job.trial, rows(job.clock)[0], job.final)
    for j in range(n):
        once[j] = 0.5 * job.elapsed[0] * (job.final[j] - job.rate[j] - _linear_part(job, j))
        if job.exaggeration:
            once[j] += job.elapsed[0] * twice[j]
    _respond(job, h, once)
    for j in range(n):
        job.carried[j] += once[j]


@compiled
def _probe(job: AdaptiveJob, noise: Rows, once: Rows, twice: Rows) -> None:
    """Put in `twice` what the damped fluctuations would add to each propensity, exaggerated.

    The noise that is damped is as much larger than such a fluctuation as what is left is smaller,
    so their geometric mean has its size. The laws are read that far away on both sides.
    """
    for j in range(job.channels):
        twice[j] = job.fast[j] * (once[j] - twice[j])
        once[j] = job.fast[j] * (noise[j] - once[j])
    for row in range(job.rows):
        damped, left = change_of(job, row, once), change_of(job, row, twice)
        size = sqrt(abs(damped * left) * (0.5 * _SHARE * job.exaggeration))
        job.solution[row] = where(left < 0.0, -size, size)
    for j in range(job.channels):
        twice[j] = -job.rate[j]
    for side in range(-1, 2, 2):
        for row in range(job.rows):
            job.trial[row] = job.y[row] + float(side) * job.solution[row]
        evaluate(job, job.trial, rows(job.clock)[0], job.final)
        for j in range(job.channels):
            twice[j] += 0.5 * where(job.final[j] == job.final[j], job.final[j], 0.0)


@compiled
def _factorise(job: AdaptiveJob, h: Lanes) -> Lanes:
    """Find the slopes at y, and the LU factors of I - h N A. Pivots are kept as their inverses.

    Returns how far the least pivot is below 1, which is about h times the rate of any growth.
    """
    y, matrix, when = job.y, job.matrix, moment(job, rows(job.clock)[0])
    for j in range(job.channels):
        for k in range(job.slope_row_start[j], job.slope_row_start[j + 1]):
            count = y[job.slope_row[k]]
            nudge = _NUDGE * larger(count, 1.0)
            y[job.slope_row[k]] = count + nudge
            slope = (propensity(job, j, y, when) - job.rate[j]) / nudge
            job.slope[k] = where(slope == slope, slope, 0.0)  # a law may end at a whole count
            y[job.slope_row[k]] = count
    for entry in range(job.entries):
        matrix[entry] = spread(1.0 if entry < job.rows else 0.0)
    term = 0
    for k in range(job.changer_start[job.rows]):
        j = job.changer[k]
        weight = job.changed_by[k] * h * job.fast[j]
        for place in range(job.slope_row_start[j], job.slope_row_start[j + 1]):
            matrix[job.assembled[term]] -= weight * job.slope[place]
            term += 1
    term, least = 0, spread(1.0)
    for p in range(job.rows):
        least = smaller(matrix[job.pivot[p]], least)
        inverse = matrix[job.pivot[p]] = 1.0 / matrix[job.pivot[p]]
        for k in range(job.lower_row_start[p], job.lower_row_start[p + 1]):
            factor = matrix[job.lower[k]] = matrix[job.lower[k]] * inverse
            for place in range(job.upper_row_start[p], job.upper_row_start[p + 1]):
                matrix[job.updated[term]] -= factor * matrix[job.upper[place]]
                term += 1
    return 1.0 - least


@compiled
def _respond(job: AdaptiveJob, h: Lanes, firings: Rows) -> None:
    """Replace some extra firings by the response to them."""
    solution, matrix = job.solution, job.matrix
    for j in range(job.channels):
        job.flow[j] = job.fast[j] * firings[j]
    for row in range(job.rows):
        solution[row] = change_of(job, row, job.flow)
    for p in range(job.rows):
        known = solution[job.pivot[p]]
        for k in range(job.lower_row_start[p], job.lower_row_start[p + 1]):
            solution[job.lower_row[k]] -= matrix[job.lower[k]] * known
    for p in range(job.rows - 1, -1, -1):
        rest = solution[job.pivot[p]]
        for k in range(job.upper_row_start[p], job.upper_row_start[p + 1]):
            rest -= matrix[job.upper[k]] * solution[job.upper_row[k]]
        solution[job.pivot[p]] = rest * matrix[job.pivot[p]]
    for j in range(job.channels):
        firings[j] += h * _linear_part(job, j)


@traced
def _linear_part(job: AdaptiveJob, j: int) -> Lanes:
    """Return what the change of state in `job.solution` adds to a propensity, by its slopes."""
    return sparse_dot(job.slope, job.slope_row, job.slope_row_start, j, job.solution)
