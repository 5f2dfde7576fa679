"""Arrivals at a rate from a table, in bursts or after a delay, and from a later start.

Arrivals are a Poisson process, and each molecule leaves by itself. So single arrivals give a
Poisson count, and the generating function of geometric bursts has a closed form.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from benchmarks.at_random import work
from benchmarks.at_random.laws import Law, independent_sums
from benchmarks.at_random.system import FEWEST, System, Wishes, log_uniform, one_of, rounded
from mlcdf import Reaction, Schedule

#: The chances of a table of rates, of a later start, and that bursts are too many to take singly.
_TABLE, _LATER, _COUNTLESS = 0.5, 0.4, 0.3

#: The ranges of a table's length, of a burst's mean size, and of the decay in one horizon.
_ROWS, _SIZES, _DECAYS = (2, 60), (0.3, 300), (0.1, 30)

#: The most arrivals where each is followed by itself, and otherwise.
_MOST_SINGLY, _MOST = 3000, 1e7

#: A CDF is read at no fewer points than this, from a transform that has faded to so little. The
#: straight lines between them, and what has faded, then add up to less than the last.
_POINTS, _FADED, _ERROR = 4096, 1e-8, 3e-5

#: The counted work of a burst that is taken singly, in firings.
_BURST = 10

#: From ages, the expected time that one arrival has been counted for by each.
_Exposure = Callable[[np.ndarray], np.ndarray]


def arrivals(rng: np.random.Generator, wishes: Wishes) -> System:
    """Draw such a network. It has no events and no passage."""
    horizon, kind = wishes.horizon, one_of(rng, ["single", "bursts", "bursts", "delay", "lifetime"])
    is_countless = kind == "single" or (kind == "bursts" and rng.random() < _COUNTLESS)
    number = log_uniform(rng, FEWEST, _MOST if is_countless else _MOST_SINGLY)
    rows = round(log_uniform(rng, *_ROWS)) if rng.random() < _TABLE else 1
    knots = np.r_[0, np.sort(rng.uniform(0, horizon, rows - 1))]
    rates = number / horizon * rng.exponential(size=rows) * (rng.random(rows) > 0.2 * (rows > 1))
    start = rounded(horizon * log_uniform(rng, 0.1, 10)) if rng.random() < _LATER else 0.0
    decay, size = rounded(log_uniform(rng, *_DECAYS) / horizon), log_uniform(rng, *_SIZES)
    lag, window = (rounded(horizon * rng.uniform(0.02, 0.6)) for _ in range(2))
    shape = log_uniform(rng, 0.3, 30)

    def decaying(ages: np.ndarray) -> np.ndarray:
        return -np.expm1(-decay * np.maximum(ages - lag * (kind == "delay"), 0)) / decay

    def living(ages: np.ndarray) -> np.ndarray:
        scaled = ages * shape / lag
        return ages * special.gammaincc(shape, scaled) + lag * special.gammainc(shape + 1, scaled)

    exposures: dict[str, _Exposure] = {"X": living if kind == "lifetime" else decaying}
    exposures["firings(arrival)"] = np.asarray
    if kind != "bursts" or not is_countless:
        exposures[f"firings(arrival, {window})"] = partial(np.minimum, window)

    def law(output: str, time: float) -> Law:
        ages = np.maximum(time - np.r_[knots, np.inf], 0)
        if output == "X" and kind == "bursts":
            return _bursty(rates / decay, size * np.exp(-decay * ages), size)
        mean = rates @ -np.diff(exposures[output](ages))
        return independent_sums(np.zeros((1, 0)), np.zeros((1, 0)), np.array([mean]))[0]

    def laws(outputs: Sequence[str], times: np.ndarray) -> list[Law]:
        return [law(output, time) for output in outputs for time in times]

    arrival = partial(Reaction, rate="inflow", name="arrival")
    reactions = {
        "single": [arrival("-> X")],
        "bursts": [arrival(f"-> geometric({size}) X")],
        "delay": [arrival("-> X", delay=lag)],
        "lifetime": [arrival("-> X", then="X ->", delay=f"gamma({shape}, {lag} / {shape})")],
    }[kind] + [Reaction("X ->", rate=decay)] * (kind != "lifetime")
    firings = 0 if is_countless else number * (_BURST if kind == "bursts" else 1)
    leapable = kind not in ("delay", "lifetime")
    load = work.Load(2, firings + _BURST * rows, decay * horizon, smooth=False, leapable=leapable)
    features = [kind] + ["schedule"] * (rows > 1) + ["later"] * (start > 0)
    rules = {"inflow": Schedule(start + knots, rates) if rows > 1 else rates[0]}
    return System(reactions, {}, list(exposures), laws, load, features, rules=rules, start=start)


def _bursty(counts: np.ndarray, sizes: np.ndarray, full: float) -> Law:
    """Return the law of what is left of geometric bursts.

    `counts` are the bursts in one lifetime, in each segment of time. `sizes` are the mean remains
    of a burst from each end of those, oldest first.
    """
    mean, variance = counts @ np.diff(sizes), counts @ np.diff(sizes + sizes**2)
    low = max(np.floor(mean - 8 * np.sqrt(variance)), 0)
    period = 2 ** int(np.ceil(np.log2(16 * np.sqrt(variance) + 30 * (1 + full))))

    def transform(waves: np.ndarray) -> np.ndarray:
        angles = -2 * np.pi * waves / period
        logs = special.log1p(-np.outer(np.expm1(1j * angles), sizes))
        return np.exp(-np.diff(logs, axis=1) @ counts - 1j * angles * low)

    waves = 64
    while 2 * waves < period and abs(transform(np.array([waves]))[0]) > _FADED:
        waves *= 2
    points = min(period, max(2 * waves, _POINTS))
    if points == period:
        cdf = np.fft.irfft(transform(np.arange(period // 2 + 1)), period).cumsum()
        return Law(low + np.arange(period), cdf, _ERROR)
    # The CDF, less a straight line, is periodic. It is 0 at the window's start.
    some = np.arange(1, waves + 1)
    summed = np.r_[0, transform(some) / -np.expm1(-2j * np.pi * some / period)]
    cdf = np.fft.irfft(summed, points) * points / period + np.arange(points) / points
    first = transform(some).real.sum() * 2 / period + 1 / period  # the mass there
    return Law(low + np.arange(points) * period / points, cdf - cdf[0] + first, _ERROR)
