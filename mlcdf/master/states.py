"""The states that a network can reach inside a box, and its generator on them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mlcdf import work
from mlcdf.errors import SimulationError
from mlcdf.network.expression import apply
from mlcdf.program.program import Program
from mlcdf.simulators.faults import OVERFLOW, bad_propensity, describe

#: Candidates that are worth the overhead of one round of NumPy calls.
_ROUND = 5000

#: The most numbers in the candidates of one round, which limits its memory.
_MOST_NUMBERS = 8_000_000


class Lattice:
    """A network on the species that both change and matter. A state is a row of their counts."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.laws = [apply("+", *map(program.guarded, members)) for members in program.members]
        if program.goal:
            self.laws = [apply("if", program.goal, 0, law) for law in self.laws]
        watched = program.rows_in([*self.laws, *([program.goal] if program.goal else [])])
        changed = {row for effect in program.effects for row, _ in effect}
        self.rows = sorted(changed & {*watched, *program.recorded})
        moves = np.zeros((len(program.effects), len(program.names)), dtype=np.int64)
        for j, effect in enumerate(program.effects):
            for row, change in effect:
                moves[j, row] = change
        self.moves = moves[:, self.rows]
        self.start = program.initial[self.rows].astype(np.int64)
        self._hash = np.random.default_rng(0).integers(-(2**63), 2**63, len(self.rows))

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
        most = max(_MOST_NUMBERS // max(self.moves.size, 1), 1)
        while len(waiting) and len(self.laws):
            frontier, waiting = waiting[:most], waiting[most:]
            longest = min((high - low).max() + 1, most // len(frontier))
            length = np.clip(_ROUND // (len(frontier) * len(self.laws)), 1, longest)
            new, values = [], self.values(frontier[:, None])
            for law, move in zip(self.laws, self.moves, strict=True):
                rays = frontier[:, None] + np.arange(length + 1)[:, None] * move
                inside = ((rays[:, 1:] >= low) & (rays[:, 1:] <= high)).all(axis=2)
                if length > 1:
                    values = self.values(rays[:, :-1])
                fires = inside & (law.evaluate(values) > 0)
                new.append(rays[:, 1:][np.logical_and.accumulate(fires, axis=1)])
            tried = len(frontier) * length * len(self.laws)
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
        for members, move in zip(self.program.members, self.moves, strict=True):
            terms = [np.broadcast_to(self.program.guarded(j).evaluate(values), n) for j in members]
            rate = np.sum([np.where(term >= 0, term, np.nan) for term in terms], axis=0)
            rate[stopped] = 0
            if not np.isfinite(rate).all():
                self._refuse(states[np.argmin(np.isfinite(rate))])
            source = order[rate[order] > 0]
            goal = states[source] + move
            target = order[np.minimum(np.searchsorted(ranked, goal @ self._hash), n - 1)]
            # Comparing the states makes a clash of hashes a loss of mass, and not an error.
            lost = np.flatnonzero((states[target] != goal).any(axis=1))
            target[lost] = n + np.hstack([goal[lost] < low, goal[lost] > high]).argmax(axis=1)
            entries.append((rate[source], target, source))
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
