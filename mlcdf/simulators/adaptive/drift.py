"""The body of a leap: substeps of the rate equations, each ending at a slow firing or before."""

import math

from mlcdf.lanes.draws import next_bits, uniform, wait
from mlcdf.lanes.marks import Lanes, compiled, traced
from mlcdf.lanes.operations import (
    anywhere,
    floor,
    larger,
    put,
    rough_inverse,
    rough_inverse_root,
    rows,
    smaller,
    spread,
    where,
)
from mlcdf.program.arithmetic import alarm_in, flipped
from mlcdf.simulators.adaptive import explicit, implicit
from mlcdf.simulators.adaptive.job import (
    INSTANT,
    OUTPUT,
    STALE,
    AdaptiveJob,
    change_of,
    evaluate,
    moment,
)
from mlcdf.simulators.adaptive.layout import MIDPOINT, ROSENBROCK
from mlcdf.simulators.adaptive.windows import has_smooth_triggers, look_ahead, varies_smoothly

#: The last leap before an output has no carry, so it is only this share of a whole one. Its error
#: in the variance then offsets that of the others.
_LAST_LEAP = 0.2

#: The time from the last event to the horizon holds at least this many leaps, over the turnover.
LEAST_LEAPS = 2.0

#: No substep may take a species further than this share of its room.
_TOO_FAR = 0.95

#: A leap is short against the changes of a rate in time, but only up to so many times shorter.
_MOST_HURRY = 4.0

#: A leap ends after so many slow firings, or if their rate has grown so many times: some
#: slow channel may by then deserve to be fast.
_MOST_JUMPS, _SURGE = 48.0, 16.0

#: A substep shorter than this share of the time does not show that a path has come unstuck.
_LEAST_PROGRESS = 1e-15

#: A slow firing may miss its time by this share of the substep, times the turnover. The next wait
#: makes up for it.
_MISS = 0.02

#: A substep aims at this share of what its error allows, within these factors of the last.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.2, 4.0


@compiled
def advance(job: AdaptiveJob, lanes: Lanes) -> Lanes:
    """Try one substep in some lanes. Return those whose leap has ended."""
    clock, hazard, total = rows(job.clock)[0], job.hazard[0], job.total[0]
    left = larger(job.horizon[0] - clock, 0.0)

    # What is left of the leap, and how much of that to take.
    pace, stiff = job.pace[0], job.integrator == ROSENBROCK
    if stiff:  # near an output, fast fluctuations must be resolved again
        pace = smaller(pace, larger(job.trend[0], rough_inverse(left + 1e-300)))
    longest = job.retry[0]
    if varies_smoothly(job):
        look_ahead(job, lanes)
        longest = smaller(longest, job.window[0] - clock)
        pace = larger(pace, smaller(rough_inverse(job.width[0]), _MOST_HURRY * pace))
    per_pace, last = rough_inverse(pace), _LAST_LEAP * job.turnover
    arrives = job.used[0] + left * pace <= 1.5 * last
    rest = smaller((job.turnover - job.used[0]) * per_pace, left - last * per_pace)
    rest = where(arrives, left, larger(rest, 0.0))
    pieces = floor(rest * rough_inverse(job.length[0])) + 1.0
    h = smaller(where(pieces > 1.0, rest * rough_inverse(pieces), rest), longest)
    aim = hazard / total
    aim *= 1.0 - smaller(larger(0.5 * aim * job.climb[0], -0.5), 0.5)
    h = where(lanes, smaller(aim, h), 0.0)

    error = implicit.substep(job, h) if stiff else explicit.substep(job, h)
    error *= 1.0 / (job.tolerance * job.tolerance)
    _adapt_length(job, lanes & (h > 0.0), h, error)

    # It fails if it is inaccurate, goes too far, or passes a slow firing.
    gathered, final_total, moved = spread(0.0), spread(0.0), spread(0.0)
    for j in range(job.channels):
        gathered += job.slow[j] * job.gain[j]
        final_total += job.slow[j] * job.final[j]
    for row in range(job.rows):
        moved = larger(moved, _moved(job, row, job.trial[row]))
    slack = _MISS * job.turnover * gathered
    accurate, late, far = error <= 1.0, gathered > hazard + slack, moved > _TOO_FAR
    taken = lanes & accurate & ~late & ~far
    job.spent[0] += where(lanes, job.substep_work, 0.0)
    if anywhere(lanes & ~taken):
        share = where(far, 0.5, where(late, larger(hazard / gathered, _LEAST_FACTOR), 1.0))
        put(job.retry, 0, lanes, where(accurate, share * h, math.inf))
        put(job.failures, 0, lanes & ~taken, job.failures[0] + 1.0)
    put(job.retry, 0, taken, math.inf)
    put(job.failures, 0, taken & (h > _LEAST_PROGRESS * clock), 0.0)

    ends = taken & (h == rest)
    rows(job.clock)[0] = where(ends & arrives, job.horizon[0], where(taken, clock + h, clock))
    put(job.awaits, 0, ends & arrives, where(job.rings[0] != 0.0, INSTANT, OUTPUT))
    put(job.used, 0, taken, job.used[0] + h * pace)
    put(job.elapsed, 0, taken, job.elapsed[0] + h)
    climb = (final_total - total) * rough_inverse(h * total + 1e-300)
    put(job.climb, 0, taken, where(total > 0.0, climb, 0.0))
    put(job.hazard, 0, taken, hazard - gathered)
    for j in range(job.channels):
        put(job.owed, j, taken, job.owed[j] + job.flow[j])
        put(job.rate, j, taken, job.final[j])
    for row in range(job.rows):
        put(job.y, row, taken, job.trial[row])

    ends |= taken & (moved > STALE)
    fires = taken & (hazard <= gathered + slack) & (final_total > 0.0)
    renewed = fires | (taken & ~ends)
    if anywhere(fires):
        ends |= _fire(job, fires, renewed, final_total)
    elif anywhere(renewed):
        take_stock(job, renewed)
    if has_smooth_triggers(job):
        upset = taken & flipped(job, job.y, rows(job.armed), moment(job, rows(job.clock)[0]))
        put(job.awaits, 0, upset, INSTANT)
        put(job.window, 0, fires, 0.0)  # it held for the state before
        ends |= upset
    return ends


@traced
def _moved(job: AdaptiveJob, row: int, count: Lanes) -> Lanes:
    """Return the share of its room that a species has used in this leap."""
    rise = count - job.start[row]
    return larger(rise * job.per_rise[row], -rise * job.per_fall[row])


@compiled
def _adapt_length(job: AdaptiveJob, lanes: Lanes, h: Lanes, error: Lanes) -> None:
    """Set the length of the next substep, from this one's squared error over what is allowed."""
    halvings = 2 if job.integrator == MIDPOINT else 3  # the error goes as h**5, or h**7 or more
    factor = _SAFETY * rough_inverse_root(smaller(error, 1e30), halvings)
    proposed = h * smaller(larger(factor, _LEAST_FACTOR), _MOST_FACTOR)
    # A substep that was cut short, and was very accurate, says nothing against a longer one.
    put(job.length, 0, lanes, where(factor > 2.0, larger(proposed, job.length[0]), proposed))


@compiled
def _fire(job: AdaptiveJob, lanes: Lanes, renewed: Lanes, total: Lanes) -> Lanes:
    """Fire one slow channel in some lanes, and draw the next wait. Return where a leap must end.

    It takes stock in `renewed`, which includes those lanes.
    """
    lag = job.hazard[0] * rough_inverse(total + 1e-300)
    bits = next_bits(rows(job.stream), lanes)
    target, below = where(lanes, uniform(bits) * total, -1.0), spread(0.0)
    for j in range(job.channels):
        above = below + job.slow[j] * job.final[j]
        job.flow[j] = where((below <= target) & (target < above), 1.0, 0.0)
        below = above
    for row in range(job.rows):
        change = change_of(job, row, job.flow)
        job.y[row] += change
        rows(job.x)[row] += change
    job.jumps[0] += where(lanes, 1.0, 0.0)
    evaluate(job, job.y, rows(job.clock)[0], job.final)
    for j in range(job.channels):
        put(job.rate, j, lanes, job.final[j])
    stale = take_stock(job, renewed)
    put(job.hazard, 0, lanes, larger(wait(bits, spread(1.0)) + lag * job.total[0], 0.0))

    when = moment(job, rows(job.clock)[0])
    upset = flipped(job, job.y, rows(job.armed), when)
    upset = lanes & (upset | (alarm_in(job, job.y, when) != job.alarm[0]))
    put(job.awaits, 0, upset, INSTANT)
    surge = ~(job.total[0] <= _SURGE * (job.first_total[0] + job.pace[0]))
    return upset | (lanes & (stale | surge | (job.jumps[0] >= _MOST_JUMPS)))


@compiled
def take_stock(job: AdaptiveJob, lanes: Lanes) -> Lanes:
    """Find the slow channels' total rate and the pace. Return where a species has moved far.

    Other lanes keep theirs, or a path would depend on what its neighbours happen to do.
    """
    total, moved = spread(0.0), spread(0.0)
    pace = LEAST_LEAPS * rough_inverse(job.span[0] + 1e-300)
    for j in range(job.channels):
        job.flow[j] = job.fast[j] * job.rate[j]
        total += job.slow[j] * job.rate[j]
    for row in range(job.rows):
        flux, net = spread(0.0), spread(0.0)
        for k in range(job.changer_start[row], job.changer_start[row + 1]):
            term = job.changed_by[k] * job.flow[job.changer[k]]
            flux += abs(term)
            net += term
        pace = larger(flux * job.per_flux[row] + abs(net) * job.per_net[row], pace)
        moved = larger(moved, _moved(job, row, job.y[row]))
    put(job.total, 0, lanes, total)
    put(job.pace, 0, lanes, pace)
    return moved > STALE
