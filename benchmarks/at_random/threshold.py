"""A plentiful species X with linear laws, and one feature that its mean path may not show.

Most have a *wire*: a count, some standard deviations from that path, beyond which a law changes.
The wire of a zero-order removal is at 0. The others have an output that moves in steps of several.

The species Y is a multiple of X, or of a latch that the wire sets, plus a Poisson count.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal, special

from benchmarks.at_random import work
from benchmarks.at_random.birth_death import (
    BREADTH,
    SECONDS_PER_COUNT,
    BirthDeath,
    Masses,
    Rate,
    dosed,
)
from benchmarks.at_random.laws import Law
from benchmarks.at_random.system import System, Wishes, log_uniform, one_of, rounded
from mlcdf import Event, Reaction

#: The range of counts, and of horizons in lifetimes of a molecule.
_SIZES, _LIFETIMES = (100, 20_000), (1, 1000)

#: The least, the likeliest and the most standard deviations between a wire and the mean path.
_DISTANCES = (0, 1, 10)

#: The chance that a mean path which moves runs through the wire instead.
_CROSSED = 0.15

#: The ranges of the factor by which a wire changes the births, of the width of a Hill function's
#: rise in standard deviations, and of a latch's rate beyond the wire, per lifetime.
_FOLDS, _WIDTHS, _LATCH_RATES = (1.05, 3), (0.1, 1), (0.1, 100)

#: The range of what a latch adds to Y, and the largest dose of X, in standard deviations.
_PAYLOADS, _MOST_DOSE = (1, 30), 3

#: The ranges of a lattice's step, and of the standard deviation that blurs it, in such steps.
_STEPS, _BLURS = (2, 20), (0.02, 2)

#: The range of the inflow in one horizon, as a share of a stock that is removed at zero order.
_REFILLS = (0.01, 10)

#: An event is solved as a latch that is so many times faster than the births.
_AT_ONCE = 1e8

#: A Poisson count is tabulated to so many standard deviations, and counts, from its mean.
_SPAN = 7

#: For the forecast: the firings that a path takes one by one in each lifetime that it spends at a
#: wire, for each molecule.
_EXACT_FIRINGS = 2

#: The `effort` of the load, fitted to runs by "leap".
_EFFORT = 4


@dataclass(frozen=True)
class _Pool:
    """X without its wire: it is made at a constant rate, and each molecule decays."""

    size: float  # at the steady state
    decay: float
    start: int
    horizon: float

    @property
    def inflow(self) -> float:
        return self.size * self.decay

    def chain(self) -> BirthDeath:
        return BirthDeath([lambda x: self.inflow + 0 * x], lambda x: self.decay * x, self.start)

    def load(self, reactions: int, at_wire: float = 0, shift: float = 0) -> work.Load:
        """Return the load, given the share of time at a wire and how far that moves a count."""
        lifetimes = self.decay * self.horizon
        firings = _EXACT_FIRINGS * self.size * lifetimes * at_wire
        seconds = SECONDS_PER_COUNT * (BREADTH * math.sqrt(self.size) + shift)
        return work.Load(
            reactions, firings, lifetimes, False, truth_seconds=seconds, effort=_EFFORT
        )


def threshold(rng: np.random.Generator, wishes: Wishes) -> System:
    """Draw a species with a wire or a lattice. It grants an event where it can, and no passage."""
    kinds = ["feedback", "feedback", "latch", "latch", "zero_order", "lattice"]
    if wishes.event != "timed":
        kinds = ["tripped"] if wishes.event else [*kinds, "tripped"]
    kind, size = one_of(rng, kinds), log_uniform(rng, *_SIZES)
    if kind == "zero_order":
        return _zero_order(rng, wishes, round(size))
    start = round(size * one_of(rng, [1, rng.uniform(0, 2)]))
    decay = rounded(log_uniform(rng, *_LIFETIMES) / wishes.horizon)
    pool = _Pool(size, decay, start, wishes.horizon)
    return _lattice(rng, pool) if kind == "lattice" else _wired(rng, wishes, pool, kind)


def _wired(rng: np.random.Generator, wishes: Wishes, pool: _Pool, kind: str) -> System:
    """Draw a wire that changes the births while X is beyond it, or uses up the one copy of G."""
    end = pool.size + (pool.start - pool.size) * math.exp(-pool.decay * pool.horizon)
    spread, distance = math.sqrt(end), rng.triangular(*_DISTANCES)
    moves = abs(end - pool.start) > spread
    side = int(math.copysign(1, end - pool.start)) if moves else one_of(rng, [-1, 1])
    if moves and rng.random() < _CROSSED:
        distance = -abs(end - pool.start) * rng.random() / spread
    level = max(round(end + side * distance * spread), 1)
    shape = "piecewise" if kind == "tripped" else one_of(rng, ["piecewise", "hill"])
    condition = f"X {'>=' if side > 0 else '<='} {level}"
    n = side * rounded(level / (spread * log_uniform(rng, *_WIDTHS)))
    text = f"piecewise(1, {condition}, 0)"
    if shape == "hill":
        text = f"(1 - 1 / (1 + ((X + 1) / {level})^{n}))"

    def beyond(x: np.ndarray) -> np.ndarray:
        if shape == "hill":
            return special.expit(n * np.log((x + 1) / level))
        return 1.0 * (side * (x - level) >= 0)

    gain = rounded(log_uniform(rng, *_FOLDS) ** one_of(rng, [-1, 1]) - 1)
    if kind != "feedback":
        gain = one_of(rng, [0, gain])
    inflow, decay = pool.inflow, Reaction("X ->", rate=pool.decay)
    dose, events = dosed(rng, wishes, _MOST_DOSE * spread)
    chain = replace(pool.chain(), dose=dose)
    at_wire = math.exp(-(max(distance - 1, 0) ** 2) / 2)
    shift = abs(gain) * pool.size * (distance < _SPAN) + abs(end - pool.start) / 2
    if kind == "feedback":
        reactions = [Reaction("-> X", propensity=f"{inflow} * (1 + {gain} * {text})"), decay]
        chain = replace(chain, births=[lambda x: inflow * (1 + gain * beyond(x))])
        return _system(reactions, chain, pool.load(2, at_wire, shift), [kind, shape], events)

    made = log_uniform(rng, *_SIZES)
    payload = round(math.sqrt(made) * log_uniform(rng, *_PAYLOADS))
    report = _Report(0, payload, rounded(made / pool.horizon))
    births = Reaction("-> X", propensity=f"{inflow} * (1 + {gain} * (1 - G))")
    reactions = [births, decay, Reaction("-> Y", rate=report.rate)]
    if kind == "tripped":
        rate = _AT_ONCE * inflow
        events.append(Event(condition, {"G": 0, "Y": f"Y + {payload} * G"}))
    else:
        rate = rounded(pool.decay * log_uniform(rng, *_LATCH_RATES))
        reactions.append(Reaction(f"G -> {payload} Y", propensity=f"{rate} * G * {text}"))
    phases: list[Rate] = [*chain.births, lambda x: inflow * (1 + gain) + 0 * x]
    chain = replace(chain, births=phases, latch=lambda x: rate * beyond(x))
    load = pool.load(len(reactions), at_wire, 2 * shift)
    return _system(reactions, chain, load, [kind, shape], events, report)


def _zero_order(rng: np.random.Generator, wishes: Wishes, stock: int) -> System:
    """Draw a stock whose mean path ends some standard deviations above 0, or a little below."""
    refill, distance = stock * log_uniform(rng, *_REFILLS), rng.triangular(*_DISTANCES) - 1
    # The mean is stock + refill - removed, and the variance is refill + removed.
    spread = math.sqrt(distance**2 / 4 + stock + 2 * refill) - distance / 2
    inflow, outflow = refill / wishes.horizon, max(spread**2 - refill, 1) / wishes.horizon
    dose, events = dosed(rng, wishes, _MOST_DOSE * spread)
    chain = BirthDeath([lambda x: inflow + 0 * x], lambda x: outflow + 0 * x, stock, dose=dose)
    reactions = [Reaction("-> X", rate=inflow), Reaction("X ->", propensity=outflow)]
    times = work.watched_times(wishes.horizon)
    lowest = stock + (inflow - outflow) * times - np.sqrt((inflow + outflow) * times)
    flows = np.tile([inflow, outflow], (len(times), 1))
    firings, turnovers = work.along(times, lowest[:, None], flows, np.array([[1], [-1]]))
    seconds = SECONDS_PER_COUNT * (BREADTH * spread + stock / 2)
    load = work.Load(2, firings, turnovers, False, truth_seconds=seconds, effort=_EFFORT)
    return _system(reactions, chain, load, ["zero_order"], events)


def _lattice(rng: np.random.Generator, pool: _Pool) -> System:
    """Draw an output that moves by several molecules with each X, and perhaps by single ones."""
    step = round(log_uniform(rng, *_STEPS))
    singles = one_of(rng, [0, 1, 1]) * (step * log_uniform(rng, *_BLURS)) ** 2
    report = _Report(step, 0, rounded(singles / pool.horizon))
    reactions = [
        Reaction(f"-> X + {step} Y", rate=pool.inflow),
        Reaction(f"X + {step} Y ->", propensity=f"{pool.decay} * X"),
        *[Reaction("-> Y", rate=report.rate)] * bool(singles),
    ]
    load = pool.load(len(reactions), shift=abs(pool.size - pool.start) / 2)
    features = ["near_lattice" if singles else "lattice"]
    return _system(reactions, pool.chain(), load, features, [], report)


@dataclass(frozen=True)
class _Report:
    """Y is `step` times X, or `payload` once G is used up, plus what is made at a fixed `rate`."""

    step: int
    payload: int
    rate: float

    def law(self, masses: Masses, time: float) -> Law:
        values = self.step * masses.counts + self.payload * np.arange(len(masses.phases))[:, None]
        own = np.bincount((values - values.min()).ravel(), masses.phases.ravel())
        mean = self.rate * time
        reach = _SPAN * (math.sqrt(mean) + 1)
        made = np.arange(max(int(mean - reach), 0), int(mean + reach))
        cdf = signal.fftconvolve(own, np.diff(special.pdtr(made, mean), prepend=0)).cumsum()
        return Law(values.min() + made[0] + np.arange(len(cdf)), cdf, masses.error)


def _system(
    reactions: list[Reaction],
    chain: BirthDeath,
    load: work.Load,
    features: list[str],
    events: list[Event],
    report: _Report | None = None,
) -> System:
    """Return a network whose outputs are X, and Y if it has a report."""

    def laws(outputs: Sequence[str], times: np.ndarray) -> list[Law]:
        solved = list(zip(chain.solve(times), times, strict=True))
        return [
            report.law(masses, time) if report and output == "Y" else masses.law()
            for output in outputs
            for masses, time in solved
        ]

    initial: dict[str, int | str] = {"X": chain.start}
    if report:
        initial |= {"Y": report.step * chain.start} | ({"G": 1} if report.payload else {})
    outputs = ["X", "Y"] if report else ["X"]
    return System(reactions, initial, outputs, laws, load, features, {}, events)
