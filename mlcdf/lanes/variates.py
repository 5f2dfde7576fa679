"""Exact draws of one number at a time. Each is NaN if its arguments make no distribution."""

import math
from collections.abc import Callable

from mlcdf.lanes.marks import Lanes
from mlcdf.lanes.operations import floor, smaller, sqrt, where
from mlcdf.lanes.values import REAL, libm, lift, repeat, stack, when

#: Emits the code of a fresh uniform number each time that it is called.
Source = Callable[[], Lanes]


def _finite(x: Lanes) -> Lanes:
    return abs(x) < math.inf


def uniform(source: Source, low: Lanes, high: Lanes) -> Lanes:
    """Draw between two limits."""
    return where(low <= high, low + (high - low) * source(), math.nan)


def exponential(source: Source, rate: Lanes) -> Lanes:
    """Draw a waiting time."""
    return where(rate > 0.0, -libm("log", source()) / rate, math.nan)


def normal(source: Source, mean: Lanes, deviation: Lanes) -> Lanes:
    """Draw by Box and Muller's transform."""
    standard = sqrt(-2.0 * libm("log", source())) * libm("cos", 2 * math.pi * source())
    return where(deviation >= 0.0, mean + deviation * standard, math.nan)


def lognormal(source: Source, mu: Lanes, sigma: Lanes) -> Lanes:
    """Draw a number whose logarithm is normal."""
    return libm("exp", normal(source, mu, sigma))


def _large_gamma(source: Source, shape: Lanes) -> Lanes:
    """Draw by Marsaglia and Tsang's rejection method, for a finite shape of 1 or more."""
    result, d = stack(1, REAL, 0), shape - 1 / 3
    with repeat() as leave_if:
        z = normal(source, lift(0.0), lift(1.0))
        w = z / sqrt(9.0 * d)
        excess = w * (3.0 + w * (3.0 + w))  # (1 + w)³ - 1, which must not be rounded through 1
        result[0] = d + d * excess
        leave_if(libm("log", source()) < 0.5 * z * z + d * (libm("log1p", excess) - excess))
    return result[0]


def gamma(source: Source, shape: Lanes, scale: Lanes) -> Lanes:
    """Draw a number whose mean is shape times scale."""
    valid = (shape > 0.0) & (scale >= 0.0) & _finite(shape)
    shape = where(valid, shape, 1.0)
    small = shape < 1.0
    shrink = where(small, libm("pow", source(), 1.0 / shape), 1.0)
    drawn = _large_gamma(source, where(small, shape + 1.0, shape))
    return where(valid, scale * shrink * drawn, math.nan)


def binomial(source: Source, trials: Lanes, chance: Lanes) -> Lanes:
    """Count the uniform numbers below `chance`, by drawing the one that should lie nearest it.

    That leaves the same problem on one side, with about the root of the expected count.
    """
    valid = (trials >= 0.0) & (trials == floor(trials)) & _finite(trials)
    valid &= (chance >= 0.0) & (chance <= 1.0)
    count, left, share = (stack(1, REAL, 0) for _ in range(3))
    count[0], left[0], share[0] = 0.0, trials, chance
    with when(valid & (trials > 0.0)), repeat() as leave_if:
        n, p = left[0], share[0]
        rank = smaller(floor(n * p) + 1.0, n)
        below = _large_gamma(source, rank)
        place = below / (below + _large_gamma(source, n + 1.0 - rank))
        inside = place <= p
        count[0] += where(inside, rank, 0.0)
        left[0] = where(inside, n - rank, rank - 1.0)
        share[0] = where(inside, (p - place) / (1.0 - place), p / place)
        leave_if(~((left[0] > 0.0) & (share[0] > 0.0)))
    return where(valid, count[0], math.nan)


def poisson(source: Source, mean: Lanes) -> Lanes:
    """Count the arrivals up to `mean`, by drawing the time of one that should come just after."""
    valid = (mean >= 0.0) & _finite(mean)
    count, left = stack(1, REAL, 0), stack(1, REAL, 0)
    count[0], left[0] = 0.0, where(valid, mean, 0.0)
    with repeat() as leave_if:
        span = left[0]
        rank = floor(span) + 1.0
        arrival = _large_gamma(source, rank)
        inside = arrival < span
        count[0] += where(inside, rank, 0.0)
        left[0] = span - arrival
        leave_if(~inside)
    return where(valid, count[0] + binomial(source, rank - 1.0, span / arrival), math.nan)
