"""The states that a network can reach inside a box, and its generator on them."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from mlcdf import work
from mlcdf.errors import SimulationError
from mlcdf.network.expression import Expr, apply, name
from mlcdf.program.bursts import Burst
from mlcdf.program.program import Program
from mlcdf.program.structure import Effect
from mlcdf.simulators.faults import OVERFLOW, bad_propensity, describe

#: Candidates that are worth the overhead of one round of NumPy calls.
_ROUND = 5000

#: The most numbers in the candidates of one round, which limits its memory.
_MOST_NUMBERS = 8_000_000

#: The most outcomes of one firing.
_MOST_OUTCOMES = 20_000


class TooLargeError(SimulationError):
    """The projection needs more states or more work than it may have."""


class Channel(NamedTuple):
    """Some propensities with one effect, which for a burst is any of several."""

    terms: list[Expr]
    moves: np.ndarray  # (outcomes, species)
    chances: np.ndarray  # (outcomes,)

    @property
    def law(self) -> Expr:
        """The propensities together."""
        return apply("+", *self.terms)


class Lattice:
    """A network on the species that both change and matter. A state is a row of their counts.

    With `stepwise`, a geometric burst is made one molecule at a time while its flag is up, and
    nothing else happens meanwhile. That keeps the generator sparse. It takes time that is not the
    network's, so it serves only the long run, which drops the states that are `bursting`.

    Attributes
    ----------
    moves : (any, species) array
        The steps of which all changes are made.
    strides : (species,) array
        The largest change of each by one firing, with a burst at its mean.
    outcomes, spread : int
        The outcomes of all channels together, and the most of one.
    """

    def __init__(self, program: Program, stepwise: bool = False) -> None:
        self.program = program
        terms = [list(map(program.guarded, members)) for members in program.members]
        watched = program.rows_in([*chain(*terms), *([program.goal] if program.goal else [])])
        changed = {row for effect in program.effects for row, _ in effect}
        changed |= {program.row[burst.species] for burst in program.bursts.values()}
        rows = changed & {*watched, *program.recorded}
        bursts = {
            k: each for k, each in program.bursts.items() if program.row[each.species] in rows
        }
        stepped = [k for k, each in bursts.items() if stepwise and each.size.op == "geometric"]
        self.rows = sorted(rows.union(program.row[flag] for flag in stepped))
        self._flags = [self.rows.index(program.row[flag]) for flag in stepped]
        if stepped:
            is_calm = apply("==", apply("+", *map(name, stepped)), 0)
            terms = [[apply("if", is_calm, term, 0) for term in each] for each in terms]
        whole = {program.row[flag]: each for flag, each in bursts.items() if flag not in stepped}
        self.channels = [
            self._channel(each, effect, whole)
            for each, effect in zip(terms, program.effects, strict=True)
        ]
        for flag in stepped:
            goes_on = ((program.row[bursts[flag].species], 1),)
            self.channels.append(self._channel([name(flag) * bursts[flag].mean], goes_on, {}))
            self.channels.append(self._channel([name(flag)], ((program.row[flag], -1),), {}))
        self.outcomes = sum(len(channel.chances) for channel in self.channels)
        self.spread = max((len(channel.chances) for channel in self.channels), default=1)
        self.laws = [channel.law for channel in self.channels]
        if program.goal:
            self.laws = [apply("if", program.goal, 0, law) for law in self.laws]

        units = [self._move(((program.row[each.species], 1),)) for each in bursts.values()]
        moves = [*(channel.moves[0] for channel in self.channels), *units]
        self.moves = np.array(moves, dtype=np.int64).reshape(len(moves), len(self.rows))
        self.strides = np.abs(self.moves).max(axis=0, initial=0)
        for unit, burst in zip(units, bursts.values(), strict=True):
            self.strides = np.maximum(self.strides, unit * math.ceil(burst.mean))
        self.start = program.initial[self.rows].astype(np.int64)
        self._hash = np.random.default_rng(0).integers(-(2**63), 2**63, len(self.rows))

    def _move(self, effect: Effect) -> np.ndarray:
        move = np.zeros(len(self.program.names), dtype=np.int64)
        for row, change in effect:
            move[row] = change
        return move[self.rows]

    def _channel(self, terms: list[Expr], effect: Effect, bursts: dict[int, Burst]) -> Channel:
        """Return a channel, with an outcome for each size of those bursts whose flags it raises."""
        moves, chances = self._move(effect)[None], np.ones(1)
        for burst in (bursts[row] for row, _ in effect if row in bursts):
            if len(moves) * len(burst.sizes()) > _MOST_OUTCOMES:
                raise TooLargeError(
                    f"The burst of {burst.label} has over {_MOST_OUTCOMES:,} possible sizes, which "
                    "is too many for finite state projection. Use method='auto'."
                )
            gains = np.outer(burst.sizes(), self._move(((self.program.row[burst.species], 1),)))
            moves = (moves[:, None] + gains).reshape(-1, len(self.rows))
            chances = np.outer(chances, burst.chances()).ravel()
        return Channel(terms, moves[chances > 0], chances[chances > 0])

    def bursting(self, states: np.ndarray) -> np.ndarray:
        """Say which states lie within a burst that is made step by step."""
        return states[:, self._flags].sum(axis=1) > 0

    def values(self, states: np.ndarray) -> dict[str, Any]:
        """Return the value of each name in some states."""
        return {**self.program.model.initial} | self.program.values(self.rows, states)

    def stopped(self, states: np.ndarray) -> np.ndarray:
        """Say in which states a path has reached its goal, and so goes no further."""
        goal = self.program.goal
        return np.broadcast_to(
            goal is not None and goal.evaluate(self.values(states)) != 0, len(states)
        )

    def reach(
        self, low: np.ndarray, high: np.ndarray, spend: Callable[[float, int], None]
    ) -> np.ndarray:
        """Return the states that can be reached inside a box, the initial one first.

        Each round follows every channel for as many firings as it can afford, so a long thin
        space takes few rounds. It tells `spend` its work and the number of states so far.
        """
        waiting = self.start[None]
        found, known = [waiting], waiting @ self._hash
        most = max(_MOST_NUMBERS // max(self.outcomes * len(self.rows), 1), 1)
        while len(waiting) and len(self.laws):
            frontier, waiting = waiting[:most], waiting[most:]
            longest = min((high - low).max() + 1, most // len(frontier))
            length = np.clip(_ROUND // (len(frontier) * len(self.laws)), 1, longest)
            new, values = [], self.values(frontier[:, None])
            for law, (_, moves, _) in zip(self.laws, self.channels, strict=True):
                if len(moves) > 1:
                    can_fire = law.evaluate(self.values(frontier[:, None])) > 0
                    ends = frontier[:, None] + moves
                    new.append(ends[can_fire & ((ends >= low) & (ends <= high)).all(axis=2)])
                    continue
                rays = frontier[:, None] + np.arange(length + 1)[:, None] * moves
                inside = ((rays[:, 1:] >= low) & (rays[:, 1:] <= high)).all(axis=2)
                if length > 1:
                    values = self.values(rays[:, :-1])
                fires = inside & (law.evaluate(values) > 0)
                new.append(rays[:, 1:][np.logical_and.accumulate(fires, axis=1)])
            tried = len(frontier) * (length * len(self.laws) + self.outcomes - len(self.laws))
            frontier = np.concatenate(new)
            keys, first = np.unique(frontier @ self._hash, return_index=True)
            places = np.searchsorted(known, keys)
            fresh = known[np.minimum(places, len(known) - 1)] != keys
            frontier, known = frontier[first[fresh]], np.insert(known, places[fresh], keys[fresh])
            found.append(frontier)
            waiting = np.concatenate([waiting, frontier])
            candidate = work.SEARCH_CANDIDATE + work.SEARCH_SPECIES * len(low)
            calls = work.SEARCH_CALL * len(self.laws)
            spend(calls + candidate * tried + work.SEARCH_KNOWN * len(known), len(known))
        return np.concatenate(found)

    def generator(self, states: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[Any, Any]:
        """Return sparse A and L, with dp/dt = A p, and L p the flow through the box's faces.

        The rows of L are the lower faces, then the upper ones.
        """
        from scipy import sparse

        n, keys, values = len(states), states @ self._hash, self.values(states)
        order = np.argsort(keys)
        ranked, everything = keys[order], np.arange(n)
        leaving, entries, stopped = np.zeros(n), [], self.stopped(states)
        for trees, moves, chances in self.channels:
            terms = [np.broadcast_to(tree.evaluate(values), n) for tree in trees]
            rate = np.sum([np.where(term >= 0, term, np.nan) for term in terms], axis=0)
            rate[stopped] = 0
            if not np.isfinite(rate).all():
                self._refuse(states[np.argmin(np.isfinite(rate))])
            source = order[rate[order] > 0]
            for move, chance in zip(moves, chances, strict=True):
                goal = states[source] + move
                target = order[np.minimum(np.searchsorted(ranked, goal @ self._hash), n - 1)]
                # Comparing the states makes a clash of hashes a loss of mass, and not an error.
                lost = np.flatnonzero((states[target] != goal).any(axis=1))
                target[lost] = n + np.hstack([goal[lost] < low, goal[lost] > high]).argmax(axis=1)
                entries.append((chance * rate[source], target, source))
            leaving += rate
        entries.append((-leaving, everything, everything))
        data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        whole = sparse.csr_array((data, (rows, columns)), shape=(n + 2 * len(low), n))
        return whole[:n], whole[n:]

    def _refuse(self, state: np.ndarray) -> None:
        full = self.program.initial.copy()
        full[self.rows] = state
        problem, remedy = bad_propensity(self.program, full, 0.0) or OVERFLOW
        raise SimulationError(
            f"{problem} in the state {describe(self.program, full)}, which can be reached at any "
            f"time after 0. {remedy}"
        )
