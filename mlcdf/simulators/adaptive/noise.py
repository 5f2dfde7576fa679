"""The end of a leap: Poisson numbers of firings, their carry, and the split for the next leap.

All of it is worked out aside, and kept only if no count has gone below zero and every propensity
is sound. Otherwise the noise is drawn again, which `few` makes very rare.
"""

import math

from mlcdf.lanes.draws import (
    copy_stream,
    near_poisson_quantile,
    new_stream,
    next_bits,
    next_uniform,
    uniform,
)
from mlcdf.lanes.marks import Lanes, compiled
from mlcdf.lanes.operations import (
    anywhere,
    floor,
    larger,
    put,
    rough_inverse,
    rows,
    smaller,
    spread,
    where,
)
from mlcdf.network.model import MAX_COUNT
from mlcdf.simulators.adaptive import explicit, implicit
from mlcdf.simulators.adaptive.drift import LEAST_LEAPS
from mlcdf.simulators.adaptive.job import (
    ABANDONED,
    INSTANT,
    NEGLIGIBLE,
    OUTPUT,
    AdaptiveJob,
    displace,
    evaluate,
)
from mlcdf.simulators.adaptive.layout import ROSENBROCK
from mlcdf.simulators.adaptive.split import split

#: An implicit leap is at most this many times as long as the last.
_GROWTH = 3.0

#: A slow channel's rate is changed by at most this share. What is left over waits for later leaps.
_MOST_HASTE = 0.75


@compiled
def settle(job: AdaptiveJob, lanes: Lanes) -> Lanes:
    """End the leaps of some lanes, and begin their next. Return the lanes where that succeeded."""
    x, clock, stream = rows(job.x), rows(job.clock)[0], new_stream()
    copy_stream(rows(job.stream), stream)
    job.spent[0] += where(lanes, job.kick_work, 0.0)

    # `whole` takes the firings, `gain` what is then owed, and `stage` the noise.
    drawn = spread(0.0)
    for j in range(job.channels):
        mean = where(lanes, larger(job.owed[j], 0.0), 0.0)
        firings = near_poisson_quantile(mean, next_uniform(stream))
        job.flow[j], job.gain[j], job.stage[j] = firings, job.owed[j] - mean, firings - mean
        drawn += firings
    for word in range(4):
        put(rows(job.stream), word, lanes, stream[word])
    displace(job, x, job.flow, job.whole)
    if job.integrator == ROSENBROCK:
        implicit.carry(job)
    else:
        displace(job, job.y, job.stage, job.trial)
        explicit.carry(job)
    for j in range(job.channels):
        job.gain[j] += job.fast[j] * job.carried[j]

    displace(job, job.whole, job.gain, job.trial)
    evaluate(job, job.trial, clock, job.final)
    split(job, lanes)
    if _round_off(job, lanes):
        displace(job, job.whole, job.gain, job.trial)
        evaluate(job, job.trial, clock, job.final)

    sound, shown, largest = lanes, job.awaits[0] == OUTPUT, spread(0.0)
    for j in range(job.channels):
        sound &= job.final[j] < math.inf
    for row in range(job.rows):
        if job.changer_start[row] < job.changer_start[row + 1]:
            sound &= (job.trial[row] >= 0.0) & ~(shown & (job.whole[row] < 0.0))
            largest = larger(job.trial[row], largest)
    put(job.awaits, 0, sound & (largest > MAX_COUNT), ABANDONED)
    put(job.failures, 0, lanes, where(sound, 0.0, job.failures[0] + 1.0))

    if job.integrator == ROSENBROCK:
        _update_trend(job, sound)
    _change_over(job, sound)
    for j in range(job.channels):
        put(job.owed, j, sound, job.gain[j])
        put(job.rate, j, sound, job.final[j])
    for row in range(job.rows):
        put(x, row, sound, job.whole[row])
        put(job.y, row, sound, job.trial[row])
        put(job.start, row, sound, job.trial[row])
    put(job.fired, 0, sound, job.fired[0] + drawn + job.jumps[0])
    put(job.jumps, 0, sound, 0.0)
    put(job.used, 0, sound, 0.0)
    put(job.elapsed, 0, sound, 0.0)
    return sound


@compiled
def _round_off(job: AdaptiveJob, lanes: Lanes) -> bool:
    """Make whole what slow channels owe, and before events what all do. Say if there was any.

    So is a carry below zero on a channel that has since been switched off, and cannot work it off.
    Each is rounded up or down at random, which keeps its mean.
    """
    found, instant = False, job.awaits[0] == INSTANT
    for j in range(job.channels):
        unpayable = job.gain[j] + job.final[j] * job.elapsed[0] < 0.0
        due = lanes & (job.gain[j] != 0.0) & (instant | unpayable | (job.next_fast[j] == 0.0))
        job.flow[j] = spread(0.0)
        if anywhere(due):
            found, u = True, uniform(next_bits(rows(job.stream), due))
            job.flow[j] = where(due, floor(job.gain[j] + u), 0.0)
            put(job.gain, j, due, 0.0)
    if found:
        displace(job, job.whole, job.flow, job.whole)
    return found


@compiled
def _change_over(job: AdaptiveJob, lanes: Lanes) -> None:
    """Take on the new split. A slow channel gets its carry by running a little faster or slower."""
    pace = smaller(job.pace[0], job.trend[0]) * (1.0 / job.turnover)
    left = job.horizon[0] - rows(job.clock)[0]
    pace = where(left > 0.0, larger(pace, rough_inverse(left + 1e-300)), pace)
    lasting = job.awaits[0] != INSTANT
    for j in range(job.channels):
        if not anywhere(lanes & (job.fast[j] * job.next_fast[j] == 0.0)):
            continue
        behind = job.behind[j] - (job.slow[j] - 1.0) * job.elapsed[0]
        behind += job.carried[j] * rough_inverse(job.final[j] + NEGLIGIBLE)
        behind = where(lasting & (job.fast[j] + job.next_fast[j] == 0.0), behind, 0.0)
        haste = smaller(larger(behind * pace, -_MOST_HASTE), _MOST_HASTE)
        put(job.fast, j, lanes, job.next_fast[j])
        put(job.behind, j, lanes, behind)
        put(job.slow, j, lanes, (1.0 - job.next_fast[j]) * (1.0 + haste))


@compiled
def _update_trend(job: AdaptiveJob, lanes: Lanes) -> None:
    """Set the pace of the next implicit leap by how far this one and its noise really went."""
    went = spread(0.0)
    for row in range(job.rows):
        drifted = abs(job.y[row] - job.start[row]) * job.per_fall[row]
        kicked = (job.trial[row] - job.y[row]) * job.per_fall[row]
        went = larger(went, larger(drifted, 0.5 * job.few * kicked * kicked))
    pace = went * rough_inverse(job.elapsed[0] + 1e-300)
    least = larger(LEAST_LEAPS * rough_inverse(job.span[0] + 1e-300), job.least_pace)
    before = smaller(job.trend[0], job.pace[0])
    trend = larger(larger(pace, before * (1 / _GROWTH)), least)
    put(job.trend, 0, lanes & (job.elapsed[0] > 0.0), trend)
