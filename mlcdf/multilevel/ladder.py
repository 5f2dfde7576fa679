"""Choosing levels: a pilot on ever finer steps, then the cheapest run of its rungs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from mlcdf.multilevel.levels import Levels
from mlcdf.sampling.counts import Counts
from mlcdf.sampling.sampler import Sampler
from mlcdf.sampling.streams import Stream
from mlcdf.simulators.batch import LeapError, Scheme, require_plain

FACTOR = 3

#: The pilot's streams, apart from those whose samples make an estimate.
SERIES = 1000

_PAIRS = 256

#: A pair costs this many exact paths, and an exact path differs from a leap path by this many
#: times the variance of a path with a third of its step.
_EXACT_COST, _EXACT_VARIANCE = 1.8, 1.5

#: Gives the variance of a statistic on a pair's coarse path, and of its correction.
Measure = Callable[[Counts], tuple[float, float]]


@dataclass(frozen=True)
class Rung:
    """A pilot of leap pairs, with the coarser step `tau`."""

    tau: float
    pairs: Counts
    alone: float
    correction: float


class Ladder:
    """Pilots at the steps time / 3**k: from the first stable one, while finer ones might pay.

    A step is stable if no pair blows up, and if the coarse paths are not much more spread out
    than the finer ones.
    """

    def __init__(self, sampler: Sampler, measure: Measure, allowance: float = math.inf) -> None:
        """Run the pilots, with at most an `allowance` of counted work for any one of them."""
        require_plain(sampler.program, "Multi-level sampling")
        self.sampler = sampler
        self.path_cost = sampler.scout().work
        self.rungs: list[Rung] = []
        error = None
        for power in range(1, 26):
            scheme = Scheme(sampler.time / FACTOR**power, FACTOR)
            cost = self._cost(scheme)
            if self.rungs and (cost > self.path_cost or self._settled()):
                return
            if cost * _PAIRS > allowance or sampler.timed_out:
                return
            try:
                (pairs,) = sampler.draw({Stream(scheme, SERIES): _PAIRS})
            except LeapError as failure:
                self.rungs, error = [], failure
                if cost > 1000 * self.path_cost:
                    break
            else:
                if pairs.n:
                    self.rungs.append(Rung(scheme.tau, pairs, *measure(pairs)))
        if error and not self.rungs and allowance == math.inf:
            raise error

    def _cost(self, scheme: Scheme) -> float:
        return scheme.work(self.sampler.program, self.sampler.time, 1, 0)

    def _settled(self) -> bool:
        """Say whether the coupling works, and the last two rungs have brought nothing."""
        levels, cost = self.best()
        finest = levels.tau0 / FACTOR**levels.count
        return cost < 0.3 * self.path_cost * self._spread() and finest > 2 * self.rungs[-1].tau

    def _spread(self) -> float:
        return self.rungs[-1].alone

    def best(self) -> tuple[Levels, float]:
        """Return the cheapest levels, and their work times the variance that it buys."""
        rungs, choices = self.rungs, []
        for base, first in enumerate(rungs):
            # A coarse step can hide all the variance, which its correction must then bring.
            total = math.sqrt(max(first.alone, self._spread()) * self._cost(Scheme(first.tau)))
            for count, rung in enumerate(rungs[base:]):
                exact = math.sqrt(_EXACT_VARIANCE * rung.correction * _EXACT_COST * self.path_cost)
                choices.append(((total + exact) ** 2, count, first.tau))
                total += math.sqrt(rung.correction * self._cost(Scheme(rung.tau, FACTOR)))
        cost, count, tau = min(choices, default=(math.inf, 0, self.sampler.time))
        return Levels(tau, FACTOR, count), cost
