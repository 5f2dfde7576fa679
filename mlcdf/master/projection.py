"""Finite state projection, after Munsky and Khammash: the master equation on a growing box.

Mass that leaves the box is lost for good, so each computed probability is a lower bound, and
the lost mass bounds the error. The box starts around a few exact paths, and grows through the
faces that leak.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcdf import work
from mlcdf.errors import SimulationError
from mlcdf.master import solvers
from mlcdf.master.states import Lattice
from mlcdf.simulators.program import Program
from mlcdf.simulators.scout import Scout

#: The most states, and the most counted work (about a minute).
MAX_STATES, MAX_WORK = 1_000_000, 6e10

#: The numbers that may be held for each of `MAX_STATES`. A network with more gets fewer states.
_NUMBERS_PER_STATE = 30

# The box. These trade the states of one solve against the number of solves, on the networks of
# `python -m benchmarks choice`.
_MARGIN_DIVISOR = 4  # it first reaches a quarter of the range that was seen beyond that range,
_MARGIN_FIRINGS = 3  # and so many firings more
_LEAKY_FACE = 0.02  # a face grows if it leaks this share of a species' fair part of the loss
_HEAVY_LOSS = 0.2  # past this loss a side doubles, and below it a side grows by half

# The guess at the number of states, which turns hopeless networks away before any search.
_VARIED = 10  # a species counts if it was seen to take more values than this
_MOST_FREE = 12  # so many such species are already far past `MAX_STATES`
_LEAST_SOLVING = 1e4  # the work for each state that even the implicit solver needs

# The budget.
_SEARCH_SHARE = 0.25  # a search that takes more of it will not leave enough to solve,
_SEARCH_GRACE = 1e8  # but this much is always allowed
_OVERRUN = 1.5  # work that is spent is sunk, so it counts only toward this multiple

# The choice of solver. The implicit one shows how many steps it needs only by trying.
_FIRST_STEPS = 16
_FIRST_TWO_ATTEMPTS = 2.5  # times the first, which proves nothing alone
_IMPLICIT_GAIN = 3  # so a try must be this many times cheaper than uniformisation,
_CHEAP_PROOF = 3e7  # whose proved bound is always worth this much
_MAX_FACTORING = 1.5e9  # a factorisation cannot be interrupted
_SOLVER_SHARE = 0.1  # of `tol`, for the solver's own error
_ROUNDING = 1e-15  # the mass that one product can misplace


class TooLargeError(SimulationError):
    """The projection needs more states or more work than it may have."""


@dataclass(frozen=True)
class Solution:
    """The output's value and the probability of each state, and the mass that is in doubt."""

    values: np.ndarray
    probabilities: np.ndarray
    error: float
    proved: bool


class Projection:
    """The master equation of one output. `solve` may be called again with a larger budget.

    `go_on` is told the work that is done and all that is planned, and says if time is left.
    """

    def __init__(
        self, program: Program, time: float, scout: Scout, go_on: Callable[[float, float], bool]
    ) -> None:
        program.require_plain("Finite state projection")
        self.lattice, self.time, self._go_on = Lattice(program), time, go_on
        self.best: Solution | None = None
        low, high = (edge[self.lattice.rows].astype(np.int64) for edge in (scout.low, scout.high))
        self._seen, self._events = high - low + 1, scout.events
        firing = np.abs(self.lattice.moves).max(axis=0, initial=0)
        margin = self._seen // _MARGIN_DIVISOR + _MARGIN_FIRINGS * firing
        self.low, self.high = np.maximum(low - margin, 0), high + margin
        self._states: np.ndarray | None = None
        self.spent = self._planned = self._searching = self._budget = 0.0

    def solve(self, tol: float, budget: float = MAX_WORK) -> Solution:
        """Grow the box until the error is within `tol`.

        Raises `TooLargeError` before any step that would pass the budget of counted work, or
        once time has run out. `best` is then the last solution, if there was one.
        """
        self._budget, self._searching = min(budget, MAX_WORK), 0.0
        self._found(0, self._volume())
        while True:
            if self._states is None:
                self._states = self.lattice.reach(self.low, self.high, self._found)
            states = self._states
            p, leaks, doubt, proved = self._evolve(states, tol)
            if p is not None:
                (output,) = self.lattice.program.outputs.values()
                values = np.broadcast_to(
                    output.evaluate(self.lattice.values(states), self.time), len(p)
                )
                self.best = Solution(values, p, min(abs(1 - p.sum()) + doubt, 1.0), proved)
                if self.best.error <= tol:
                    return self.best
            if leaks.sum() < _SOLVER_SHARE * tol:
                raise TooLargeError(f"Rounding keeps the projection from reaching tol = {tol:g}.")
            lower, upper = (leaks > _LEAKY_FACE * leaks.sum() / len(self.low)).reshape(2, -1)
            growth = (self.high - self.low) // (1 if leaks.sum() > _HEAVY_LOSS else 2) + 1
            self.low = np.maximum(self.low - growth * lower, 0)
            self.high, self._states = self.high + growth * upper, None

    def _volume(self) -> int:
        """Guess low at the number of states, from the free species that were seen to vary."""
        from scipy.linalg import lu

        free: list[int] = []
        for i in np.argsort(self._seen):
            moves = self.lattice.moves[:, [*free, i]]
            if self._seen[i] > _VARIED and np.linalg.matrix_rank(moves) > len(free):
                free.append(i)
            if len(free) == _MOST_FREE:
                break
        if not free:
            return 1
        # A state takes up no more room than the cell that some independent moves span.
        cell = abs(lu(self.lattice.moves[:, free])[2].diagonal().prod())
        return int(self._seen[free].prod(dtype=float) / cell / math.factorial(len(free)))

    def _found(self, done: float, states: int) -> None:
        """Check that so many states could be held, and solved within the budget."""
        lattice = self.lattice
        limit = min(MAX_STATES, _NUMBERS_PER_STATE * MAX_STATES // (1 + sum(lattice.moves.shape)))
        if states > limit:
            ranges = zip(lattice.rows, self.low, self.high, strict=True)
            box = [f"{lattice.program.names[row]} in {low}..{high}" for row, low, high in ranges]
            raise TooLargeError(
                f"The state space is too large for finite state projection: {', '.join(box[:8])}"
                f"{', ...' * (len(box) > 8)} passes the limit of {limit:,} states. "
                "Use method='auto'."
            )
        solving = min(self._events * (len(lattice.laws) + 2), _LEAST_SOLVING)
        self._spend(done, ahead=states * solving)
        self._searching += done
        if self._searching > _SEARCH_SHARE * self._budget + _SEARCH_GRACE:
            self._give_up()

    def _spend(self, done: float, ahead: float = 0.0) -> None:
        """Count work that is done, and check that the work ahead is worth starting."""
        self.spent += done
        if ahead > self._budget or self.spent + ahead > _OVERRUN * self._budget:
            self._give_up()
        self._planned = max(self._planned, self.spent + ahead)
        if not self._go_on(self.spent, self._planned):
            raise TooLargeError("Time ran out.")

    def _give_up(self) -> None:
        raise TooLargeError(
            "The state space is too large for finite state projection: it would pass the "
            f"limit of {work.in_seconds(self._budget)} of work. Use method='auto'."
        )

    def _evolve(self, states: np.ndarray, tol: float) -> tuple[Any, np.ndarray, float, bool]:
        """Return the probabilities (None if too much is lost), the mass lost through each face,
        the further error of the solver, and whether that is proved."""
        n = len(states)
        self._spend(0, ahead=work.GENERATOR_ENTRY * n * len(self.lattice.laws))
        matrix, faces = self.lattice.generator(states, self.low, self.high)
        self._spend(work.GENERATOR_ENTRY * matrix.nnz + work.GENERATOR)
        rate = max(-matrix.diagonal().min(), 1 / self.time)
        product = solvers.product_work(matrix)
        explicit = product * solvers.products_needed(rate * self.time)
        factoring, solving = solvers.elimination_work(states)
        steps, previous, spent = _FIRST_STEPS, None, 0.0
        while factoring < _MAX_FACTORING:
            attempt = 2 * (factoring + steps * solving)  # for two poles
            ahead = attempt * (_FIRST_TWO_ATTEMPTS if previous is None else 1)
            if explicit < max(_IMPLICIT_GAIN * (spent + ahead), _CHEAP_PROOF):
                break
            self._spend(0, ahead)
            p, leaks = solvers.rational(
                matrix, faces, self.time, steps, lambda: self._spend(2 * solving)
            )
            self._spend(2 * factoring)
            if previous is not None:
                doubt = np.abs(p - previous).sum()
                if doubt < _SOLVER_SHARE * max(tol, leaks.sum()):
                    return np.maximum(p, 0), leaks, doubt, False
            steps, previous, spent = 2 * steps, p, spent + attempt
        self._spend(0, explicit)
        mass, leaks = solvers.uniformised(
            matrix, faces, rate, self.time, tol, lambda k: self._spend(k * product)
        )
        return mass, leaks, _ROUNDING * (rate * self.time + 10), True
