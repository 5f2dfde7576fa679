"""The distributions of a first-order network, at any size (Jahnke and Huisinga 2007).

Its molecules move independently from species to species, as a Markov chain. So those that start
in one species give a binomial count of any set of species, and those that flow in give a Poisson
count. A last state, `GONE`, holds the molecules that have left the network.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.at_random import work
from benchmarks.at_random.laws import Law, independent_sums
from mlcdf import Reaction

GONE = ""

#: A Taylor series starts from a step in which the quickest molecule moves with this chance. The
#: terms that it then needs for full precision.
_FIRST_STEP, _TERMS = 0.02, 10


@dataclass(frozen=True)
class Change:
    """What an event does at a fixed time. The arrays run over the species, and then `GONE`."""

    time: float
    moved: np.ndarray  # the chance that a molecule of each row goes to each column
    added: np.ndarray
    rates: dict[tuple[str, str], float]  # from then on


@dataclass(frozen=True)
class Linear:
    """A first-order network. `rates` is by source and product, and one from `GONE` is an inflow."""

    species: list[str]
    rates: dict[tuple[str, str], float]
    start: dict[str, int]
    poisson_start: bool = False  # whether `start` holds the means of Poisson draws
    change: Change | None = None

    def reactions(self) -> list[Reaction]:
        """Return the reactions, in the order of `rates`."""
        return [Reaction(f"{a} -> {b}", rate=rate) for (a, b), rate in self.rates.items()]

    def laws(self, outputs: Sequence[str], times: np.ndarray) -> list[Law]:
        """Return the law of each output at each time. An output is a species or a sum of them."""
        trials, chances, poisson = self._cohorts(times)
        found = []
        for output in outputs:
            counted = np.isin([*self.species, GONE], output.split(" + "))
            found += independent_sums(trials, chances @ counted, poisson @ counted)
        return found

    def means(self, times: np.ndarray) -> np.ndarray:
        """Return the mean counts, as a (times, species) array."""
        trials, chances, poisson = self._cohorts(times)
        return (np.einsum("tc,tcs->ts", trials, chances) + poisson)[:, :-1]

    def load(self, horizon: float, smooth: bool = True) -> work.Load:
        """Return what a path has to do."""
        times = work.watched_times(horizon)
        rates = np.tile(list(self.rates.values()), (len(times), 1))
        if self.change:
            times = np.sort(
                np.r_[times, self.change.time + times * (1 - self.change.time / horizon)]
            )
            later = (times >= self.change.time)[:, None]
            rates = np.where(later, list(self.change.rates.values()), list(self.rates.values()))
        counts, names = self.means(times), [*self.species, GONE]
        sources, products = np.array([[names.index(a), names.index(b)] for a, b in self.rates]).T
        flows = rates * np.c_[counts, np.ones(len(times))][:, sources]
        unit = np.eye(len(names))[:, :-1]
        firings, turnovers = work.along(times, counts, flows, unit[products] - unit[sources])
        return work.Load(len(self.rates), firings, turnovers, smooth)

    def _cohorts(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each binomial cohort's size and chances, and the Poisson means, at each time."""
        start = np.array([self.start.get(name, 0) for name in [*self.species, GONE]], dtype=float)
        change = self.change
        chances, poisson = self._flow(
            self.rates, np.minimum(times, change.time) if change else times
        )
        trials = np.tile(start, (len(times), 1))
        if self.poisson_start:
            trials, poisson = 0 * trials, poisson + start @ chances
        if change:
            later = times >= change.time
            onward, arrived = self._flow(change.rates, np.maximum(times - change.time, 0))
            through = np.where(later[:, None, None], change.moved @ onward, onward)
            poisson = np.einsum("ts,tsr->tr", poisson, through) + arrived
            chances = np.concatenate([chances @ through, onward], axis=1)
            trials = np.c_[trials, np.outer(later, change.added)]
        present = trials.any(axis=0)
        return trials[:, present], chances[:, present], poisson

    def _flow(
        self, rates: dict[tuple[str, str], float], times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the transition matrix P(t) and the mean counts of what has flowed in.

        With 10⁹ molecules a chance must be right to ten digits, and a matrix exponential loses as
        many digits as rate × time has, since each squaring doubles the error in a row's sum. So
        the rows are scaled back to a sum of 1 after each. Nothing is subtracted in a squaring.
        """
        names = [*self.species, GONE]
        generator = np.zeros((len(names), len(names)))
        for (source, product), rate in rates.items():
            generator[names.index(source), names.index(product)] = rate
        inflow = generator[-1].copy()
        generator[-1] = 0
        generator -= np.diag(generator.sum(axis=1))
        moves = np.abs(generator).max() * times.max()
        squarings = math.ceil(math.log2(max(moves / _FIRST_STEP, 1)))
        steps = times[:, None, None] / 2**squarings

        term = np.tile(np.eye(len(names)), (len(times), 1, 1))
        chances, integral = term, term * steps  # P, and its integral over time
        for k in range(1, _TERMS):
            term = term @ generator * steps / k
            chances, integral = chances + term, integral + term * steps / (k + 1)
        arrived = (inflow @ integral)[:, None]
        for _ in range(squarings):
            arrived = arrived + arrived @ chances
            chances = chances @ chances
            chances /= chances.sum(axis=2, keepdims=True)
        return chances, arrived[:, 0]
