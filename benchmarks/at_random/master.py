"""The master equation of a small network, solved without the package.

The states are those of a box of counts. Whatever leaves the box is lost, and that mass bounds the
error of every CDF (Munsky and Khammash 2006). The solver is uniformisation (Jensen 1953): a chain
that may jump at each tick of a Poisson clock, which is faster than any state's own. One run of
that chain serves all times, each with its own Poisson weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from benchmarks.at_random.laws import Law, passage_law

#: A function of a (species, states) array of counts.
OfStates = Callable[[np.ndarray], np.ndarray]

#: The mass that may leave the box, and the factor by which its leaky sides grow until no more does.
_MOST_LOST, _GROWTH = 5e-5, 1.3

#: The ticks run to so many standard deviations above their mean. The rest count as lost.
_SPAN = 6

#: What rounding can add to a CDF, in sums of up to a million terms.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Chain:
    """A network as the master equation takes it."""

    changes: np.ndarray  # (reactions, species)
    propensities: OfStates  # gives a (reactions, states) array
    start: np.ndarray
    box: np.ndarray  # a first guess at the number of values of each species
    triggered: OfStates | None = None  # gives the states that events leave, after any jump
    timed: tuple[float, OfStates] | None = None  # the same, at one time

    def laws(self, weights: Sequence[np.ndarray], times: np.ndarray) -> list[Law]:
        """Return the laws of some weighted sums of the counts, each at all the times."""
        readings = [lambda states, w=w: w @ states for w in weights]
        found = []
        for masses in self._solved(readings, times.max())(times):
            points = np.arange(masses.shape[1])
            found += [Law(points, cdf, abs(1 - cdf[-1]) + _ROUNDING) for cdf in masses.cumsum(1)]
        return found

    def passage(self, goal: OfStates, horizon: float) -> Law:
        """Return the law of the time at which a goal first holds. Its states are never left."""
        solution = self._solved([lambda states: goal(states).astype(int)], horizon, goal)

        def reached(times: np.ndarray) -> tuple[np.ndarray, float]:
            (masses,) = solution(times)
            return masses[:, 1:].sum(axis=1), np.abs(1 - masses.sum(axis=1)).max() + _ROUNDING

        return passage_law(reached, horizon)

    def _solved(
        self, readings: Sequence[OfStates], horizon: float, goal: OfStates | None = None
    ) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Return what gives the (times, values) masses of each reading, in a box that holds."""
        box = self.box
        while True:
            solution = _Solution(self, box, readings, horizon, goal)
            if solution.lost <= _MOST_LOST:
                return solution.masses
            leaky = solution.leaks >= solution.leaks.max() / 2
            box = np.where(leaky, np.ceil(_GROWTH * box), box).astype(int)


class _Solution:
    """The chain's run in one box: before the timed event, and after it if there is one."""

    def __init__(
        self,
        chain: Chain,
        box: np.ndarray,
        readings: Sequence[OfStates],
        horizon: float,
        goal: OfStates | None,
    ) -> None:
        self._box, states = box, np.indices(tuple(box)).reshape(len(box), -1)
        count = states.shape[1]
        stopped = goal(states) if goal else np.zeros(count, dtype=bool)
        rates = chain.propensities(states) * ~stopped
        self._clock = max(rates.sum(axis=0).max(), 1 / horizon)
        tick = sparse.diags_array(1 - rates.sum(axis=0) / self._clock).tocsr()
        self._exits = np.zeros(states.shape)  # the chance of leaving by each side, in one tick
        for change, chance in zip(chain.changes, rates / self._clock, strict=True):
            ends = states + change[:, None]
            ends = chain.triggered(ends) if chain.triggered else ends
            tick += self._moving(ends, chance)
            self._exits += chance * (ends >= box[:, None])
        self.leaks = np.zeros(len(box))  # roughly, the mass that has left by each side

        values = [reading(states) for reading in readings]
        reader = sparse.vstack(
            [sparse.csr_array((np.ones(count), (each, np.arange(count)))) for each in values]
        ).tocsr()
        self._cuts = np.cumsum([each.max() + 1 for each in values])[:-1]

        mass = np.zeros(count)
        mass[np.ravel_multi_index(tuple(chain.start), tuple(box))] = 1
        self._phases: list[tuple[float, np.ndarray]] = []
        since = 0.0
        if chain.timed and chain.timed[0] <= horizon:
            since, event = chain.timed
            mass = self._run(tick, reader, mass, 0, since)
            ends = np.where(stopped, states, event(states))
            self.leaks += (ends >= box[:, None]) @ mass
            mass = self._moving(ends, np.ones(count)) @ mass
        self.lost = 1 - self._run(tick, reader, mass, since, horizon).sum()

    def masses(self, times: np.ndarray) -> list[np.ndarray]:
        """Return the mass on each value of each reading, as (times, values) arrays."""
        found = np.zeros((len(times), self._phases[0][1].shape[1]))
        for since, read in self._phases:
            later = times >= since
            found[later] = self._weights(times[later] - since, len(read)) @ read
        return np.split(found, self._cuts, axis=1)

    def _moving(self, ends: np.ndarray, chances: np.ndarray) -> sparse.csr_array:
        """Return the matrix that takes a share of each state to another, or out of the box."""
        inside = ((ends >= 0) & (ends < self._box[:, None])).all(axis=0)
        rows = np.ravel_multi_index(tuple(ends[:, inside]), tuple(self._box))
        shape = (len(chances), len(chances))
        return sparse.csr_array((chances[inside], (rows, np.flatnonzero(inside))), shape=shape)

    def _weights(self, spans: np.ndarray, ticks: int) -> np.ndarray:
        """Return the Poisson chance of each number of ticks, in each span of time."""
        k, means = np.arange(ticks), self._clock * spans[:, None]
        logarithms = np.log(np.maximum(means, np.finfo(float).tiny))
        return np.exp(k * logarithms - means - special.gammaln(k + 1))

    def _run(
        self,
        tick: sparse.csr_array,
        reader: sparse.csr_array,
        mass: np.ndarray,
        since: float,
        until: float,
    ) -> np.ndarray:
        """Keep the readings after each tick of a phase, and return the masses at its end."""
        mean = self._clock * (until - since)
        ticks = int(mean + _SPAN * np.sqrt(mean) + _SPAN**2)
        read = np.empty((ticks, reader.shape[0]))
        last, visits = np.zeros_like(mass), np.zeros_like(mass)
        for k, weight in enumerate(self._weights(np.array([until - since]), ticks)[0]):
            read[k] = reader @ mass
            last += weight * mass
            visits += mass
            mass = tick @ mass
        self.leaks += self._exits @ visits
        self._phases.append((since, read))
        return last
