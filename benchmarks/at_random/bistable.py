"""One plentiful species that may end far from where its rate equation leads.

It may escape from a stable state over a barrier, or fall to the wrong side of the unstable point.
A colony that grows from a few molecules may die out, or ignite late. The chance of each of these
runs from nil, where the distribution is close to a Gaussian, to most of the mass.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from benchmarks.at_random import work
from benchmarks.at_random.birth_death import (
    BREADTH,
    SECONDS_PER_COUNT,
    TAIL,
    BirthDeath,
    Rate,
    dosed,
)
from benchmarks.at_random.laws import Law
from benchmarks.at_random.system import System, Wishes, log_uniform, one_of
from mlcdf import Reaction

#: The range of the counts at stable states, and of the ratio of two such counts.
_SIZES, _RATIOS = (100, 20_000), (2, 10)

#: The range of horizons in relaxation times, for a start in a well and for any other.
_STAYS, _JOURNEYS = (3, 5000), (5, 300)

#: A path escapes with a chance of about exp(-rarity). These are two ranges of the rarity, equally
#: likely: one around the tolerances, and one in which an escape is out of the question.
_RARITIES = (2, 9), (9, 200)

#: The unstable point lies between these shares of the way from one stable state to the other.
_NEAREST, _FURTHEST = 0.005, 0.9

#: The most standard deviations between the unstable point and a start beside it, and the largest
#: dose in those of the stable state.
_MOST_HEAD_START, _MOST_DOSE = 8, 3

#: The ranges of a Hill coefficient, of a colony's founders, of its deaths per birth, and of the
#: number of sparks in a horizon.
_STEEPNESS, _FOUNDERS, _MORTALITY, _SPARKS = (2, 8), (1, 300), (0.02, 0.7), (1, 3000)

#: The firings that take a colony through its scarce counts, if nothing dies.
_SCARCE_FIRINGS = 100

#: The `effort` of the load, fitted to runs by "leap".
_EFFORT = 2.5


@dataclass(frozen=True)
class _Kinetics:
    """The reactions of X, both as the package reads them and as the master equation does."""

    reactions: list[Reaction]
    births: Rate
    deaths: Rate

    def pace(self, x: float) -> float:
        """Return the rate at which the rate equation nears or leaves a steady state."""
        ends = np.array([x - 0.5, x + 0.5])
        return float(abs(np.diff(self.births(ends) - self.deaths(ends))[0]))

    def traffic(self, x: float) -> float:
        """Return the total propensity."""
        return float(self.births(np.array(x)) + self.deaths(np.array(x)))

    def spread(self, x: float) -> float:
        """Return the standard deviation at a stable state, or its like at an unstable one."""
        return math.sqrt(self.traffic(x) / (2 * self.pace(x)))


def bistable(rng: np.random.Generator, wishes: Wishes) -> System:
    """Draw a switch or a colony. It grants a timed event, but no trigger and no passage."""
    kind = one_of(rng, ["schlogl", "schlogl", "hill", "hill", "allee", "growth", "ignition"])
    draw = _colony if kind in ("growth", "ignition") else _switch
    kinetics, start, home, load, features = draw(rng, kind, wishes.horizon)
    dose, events = dosed(rng, wishes, _MOST_DOSE * kinetics.spread(home))
    chain = BirthDeath([kinetics.births], kinetics.deaths, start, dose=dose)

    def laws(outputs: Sequence[str], times: np.ndarray) -> list[Law]:
        return [masses.law() for masses in chain.solve(times)] * len(outputs)

    turnovers = wishes.horizon * kinetics.traffic(home) / (2 * home)
    load = replace(load, turnovers=load.turnovers + turnovers, effort=_EFFORT)
    return System(kinetics.reactions, {"X": start}, ["X"], laws, load, features, {}, events)


#: Kinetics with three given steady states, and a factor on all their rates.
_Shape = Callable[[np.ndarray, float], _Kinetics]

#: The kinetics, the start, the stable state ahead, the load of all but the stay there, features.
_Drawn = tuple[_Kinetics, int, float, work.Load, list[str]]


def _switch(rng: np.random.Generator, kind: str, horizon: float) -> _Drawn:
    """Draw two stable states, and place the unstable one so that the barrier has a drawn height."""
    poised = one_of(rng, [False, False, True])
    relaxations = log_uniform(rng, *(_JOURNEYS if poised else _STAYS))
    rarity = log_uniform(rng, *_RARITIES[1 if poised else rng.integers(2)])
    # By Kramers' formula, escapes come at about exp(-barrier) / 2π in each relaxation time.
    barrier, ridge = rarity + math.log(1 + relaxations / (2 * math.pi)), None
    while ridge is None:
        ratio, n = log_uniform(rng, *_RATIOS), log_uniform(rng, *_STEEPNESS)
        high = log_uniform(rng, _SIZES[0] * ratio, _SIZES[1])
        home, away = (high, 0) if kind == "allee" else rng.permutation([high, high / ratio])
        shape: _Shape = partial(_hill, n) if kind == "hill" else _cubic
        ridge = _ridge(shape, home, away, barrier)
    roots = np.array([home, ridge, away])
    kinetics = shape(roots, relaxations / horizon / shape(roots, 1).pace(home))
    start, strays = home, math.exp(-rarity)
    if poised:
        lead = rng.uniform(0, _MOST_HEAD_START)
        start = ridge + math.copysign(lead * kinetics.spread(ridge), home - ridge)
        strays += math.exp(-(lead**2) / 2) / 2

    turnovers = strays * horizon * kinetics.traffic(away) / (2 * max(away, 1))
    span = abs(home - away) if strays > TAIL else BREADTH * kinetics.spread(home)
    seconds = SECONDS_PER_COUNT * span
    load = work.Load(len(kinetics.reactions), 0, turnovers, False, truth_seconds=seconds)
    return kinetics, max(round(start), 1), home, load, [kind, "poised" if poised else "settled"]


def _ridge(shape: _Shape, home: float, away: float, barrier: float) -> float | None:
    """Return any unstable point that makes a barrier, the integral of log(deaths / births)."""

    def excess(ridge: float) -> float:
        kinetics, x = shape(np.array([home, ridge, away]), 1), np.linspace(home, ridge)
        return float(np.trapezoid(np.log(kinetics.deaths(x) / kinetics.births(x)), x)) - barrier

    near, far = (home + share * (away - home) for share in (_NEAREST, _FURTHEST))
    return optimize.brentq(excess, near, far) if excess(near) < 0 < excess(far) else None


def _mass_action(inflow: float, split: float, pair: float, loss: float, crowd: float) -> _Kinetics:
    """Return a chain whose deaths are of the first order, and of one more than its births."""
    crowding = "3 X -> 2 X" if pair else "2 X -> X"
    rates = {"-> X": inflow, "X -> 2 X": split, "2 X -> 3 X": pair, "X ->": loss, crowding: crowd}
    return _Kinetics(
        [Reaction(equation, rate=rate) for equation, rate in rates.items() if rate],
        lambda x: inflow + split * x + pair * x * (x - 1),
        lambda x: loss * x + crowd * x * (x - 1) * (x - 2 if pair else 1),
    )


def _cubic(roots: np.ndarray, speed: float) -> _Kinetics:
    """Return Schlögl's model with three steady states. If one is 0, it has an Allee effect."""
    _, total, pairs, product = np.poly(-roots).tolist()
    rates = [product, 0, total - 3, pairs - total + 1, 1]  # for x (x - 1) in place of x², and so on
    return _mass_action(*(speed * rate for rate in rates))


def _hill(n: float, roots: np.ndarray, speed: float) -> _Kinetics:
    """Return a self-activating gene with three steady states.

    At each, x (Kⁿ + xⁿ) = low Kⁿ + high xⁿ. That is linear in Kⁿ, low Kⁿ and high, and Descartes'
    rule of signs makes all three positive.
    """
    unit = float(roots.max())
    x = roots / unit
    power, product, top = np.linalg.solve(np.c_[-x, np.ones(3), x**n], x ** (n + 1)).tolist()
    half, low, high = unit * power ** (1 / n), speed * unit * product / power, speed * unit * top
    text = f"({low} + {high} * (X / {half})^{n}) / (1 + (X / {half})^{n})"
    return _Kinetics(
        [Reaction("-> X", propensity=text), Reaction("X ->", rate=speed)],
        lambda x: high + (low - high) / (1 + (x / half) ** n),
        lambda x: speed * x,
    )


def _colony(rng: np.random.Generator, kind: str, horizon: float) -> _Drawn:
    """Draw logistic growth from some founders, or from none and a rare spark."""
    size, mortality = log_uniform(rng, *_SIZES), log_uniform(rng, *_MORTALITY)
    growth = log_uniform(rng, *_JOURNEYS) / horizon
    split = growth / (1 - mortality)
    sparks = log_uniform(rng, *_SPARKS) / horizon if kind == "ignition" else 0
    start = 0 if sparks else round(log_uniform(rng, *_FOUNDERS))
    kinetics = _mass_action(sparks, split, 0, mortality * split, growth / size)
    firings = _SCARCE_FIRINGS * (1 + mortality) / (1 - mortality)
    seconds = SECONDS_PER_COUNT * size
    load = work.Load(len(kinetics.reactions), firings, 0, False, truth_seconds=seconds)
    return kinetics, start, size, load, [kind]
