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

from mlcdf.errors import SimulationError
from mlcdf.simulators.batch import require_plain
from mlcdf.simulators.program import Program
from mlcdf.simulators.scout import Scout
from mlcdf.simulators.states import Lattice

#: The most states, and the most counted work (about a minute).
MAX_STATES, MAX_WORK = 1_000_000, 6e10

_FIRST_STEPS = 16
_MAX_FACTORING = 1.5e9  # a factorisation cannot be interrupted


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
    """The master equation of one output. `solve` may be called again with a larger budget."""

    def __init__(
        self, program: Program, time: float, scout: Scout, go_on: Callable[[], bool]
    ) -> None:
        require_plain(program, "Finite state projection")
        self.lattice, self.time, self._go_on = Lattice(program), time, go_on
        self.best: Solution | None = None
        low, high = (edge[self.lattice.rows].astype(np.int64) for edge in (scout.low, scout.high))
        self._seen, self._events = high - low + 1, scout.events
        margin = self._seen // 4 + 3 * np.abs(self.lattice.moves).max(axis=0, initial=0)
        self.low, self.high = np.maximum(low - margin, 0), high + margin
        self._states: np.ndarray | None = None
        self._work = self._searching = self._budget = 0.0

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
            if leaks.sum() < 0.1 * tol:
                raise TooLargeError(f"Rounding keeps the projection from reaching tol = {tol:g}.")
            lower, upper = (leaks > 0.02 * leaks.sum() / len(self.low)).reshape(2, -1)
            growth = (self.high - self.low) // (1 if leaks.sum() > 0.2 else 2) + 1
            self.low = np.maximum(self.low - growth * lower, 0)
            self.high, self._states = self.high + growth * upper, None

    def _volume(self) -> int:
        """Guess low at the number of states, from the free species that were seen to vary."""
        from scipy.linalg import lu

        free: list[int] = []
        for i in np.argsort(self._seen):
            if self._seen[i] > 10 and np.linalg.matrix_rank(
                self.lattice.moves[:, [*free, i]]
            ) > len(free):
                free.append(i)
            if len(free) == 12:
                break
        if not free:
            return 1
        # A state takes up no more room than the cell that some independent moves span.
        cell = abs(lu(self.lattice.moves[:, free])[2].diagonal().prod())
        return int(self._seen[free].prod(dtype=float) / cell / math.factorial(len(free)))

    def _found(self, work: float, states: int) -> None:
        """Check that so many states could be held, and solved within the budget."""
        lattice = self.lattice
        limit = min(MAX_STATES, 30 * MAX_STATES // (1 + sum(lattice.moves.shape)))
        if states > limit:
            ranges = zip(lattice.rows, self.low, self.high, strict=True)
            box = [f"{lattice.program.names[row]} in {low}..{high}" for row, low, high in ranges]
            raise TooLargeError(
                f"The state space is too large for finite state projection: {', '.join(box[:8])}"
                f"{', ...' * (len(box) > 8)} passes the limit of {limit:,} states. "
                "Use method='auto'."
            )
        self._spend(work, ahead=states * min(self._events * (len(lattice.laws) + 2), 1e4))
        self._searching += work
        if self._searching > 0.25 * self._budget + 1e8:
            self._give_up()

    def _spend(self, work: float, ahead: float = 0.0) -> None:
        """Count work that is done, and check that the work ahead is worth starting."""
        self._work += work
        if not self._go_on():
            raise TooLargeError("Time ran out.")
        # What is spent is sunk, so it counts only toward a looser limit on the whole.
        if ahead > self._budget or self._work + ahead > 1.5 * self._budget:
            self._give_up()

    def _give_up(self) -> None:
        raise TooLargeError(
            "The state space is too large for finite state projection: it would pass the "
            f"limit of about {self._budget / 1e9:.2g} s of work. Use method='auto'."
        )

    def _evolve(self, states: np.ndarray, tol: float) -> tuple[Any, np.ndarray, float, bool]:
        """Return the probabilities (None if too much is lost), the mass lost through each face,
        the further error of the solver, and whether that is proved."""
        n = len(states)
        self._spend(0, ahead=150 * n * len(self.lattice.laws))
        matrix, faces = self.lattice.generator(states, self.low, self.high)
        self._spend(150 * matrix.nnz + 1e6)
        rate = max(-matrix.diagonal().min(), 1 / self.time)
        product = 9000 + 0.9 * matrix.nnz + 1.5 * n
        explicit = product * (rate * self.time + 8 * math.sqrt(rate * self.time))
        # Elimination fills in with the cross-section of the space.
        slices = [np.unique(column, return_counts=True)[1].max() for column in states.T]
        section = min(slices, default=1)
        fill = n * (4 + 4 * math.sqrt(section) + section / 6)
        factoring, solving = 3e5 + 60 * fill + 0.06 * fill * section, 3e4 + 20 * n + 2 * fill
        steps, previous, spent = _FIRST_STEPS, None, 0.0
        while factoring < _MAX_FACTORING:
            work = 2 * (factoring + steps * solving)
            ahead = work * (2.5 if previous is None else 1)
            # How many steps it needs shows only by trying, so a try must be cheap.
            if explicit < max(3 * (spent + ahead), 3e7):
                break
            self._spend(0, ahead)
            p, leaks = _rational(matrix, faces, self.time, steps, lambda: self._spend(2 * solving))
            self._spend(2 * factoring)
            if previous is not None:
                doubt = np.abs(p - previous).sum()
                if doubt < 0.1 * max(tol, leaks.sum()):
                    return np.maximum(p, 0), leaks, doubt, False
            steps, previous, spent = 2 * steps, p, spent + work
        self._spend(0, explicit)
        mass, leaks = _uniformised(
            matrix, faces, rate, self.time, tol, lambda k: self._spend(k * product)
        )
        return mass, leaks, 1e-15 * (rate * self.time + 10), True


def _uniformised(
    matrix: Any, faces: Any, rate: float, time: float, tol: float, tick: Callable[[int], None]
) -> tuple[np.ndarray | None, np.ndarray]:
    """Sum the Poisson mixture of a discrete chain's steps. No term is negative, so what is left
    out shows as lost mass. Stop early if far too much is lost."""
    from scipy import sparse

    n, mean = matrix.shape[0], rate * time
    chain = sparse.vstack([matrix, faces], format="csr") / rate
    chain.resize((chain.shape[0], chain.shape[0]))
    chain += sparse.eye_array(chain.shape[0], format="csr")
    first = max(int(mean - 8 * math.sqrt(mean)), 0)
    counts = np.arange(first + 1, int(mean + 8 * math.sqrt(mean)) + 25)
    weights = np.exp(np.r_[0, np.log(mean / counts).cumsum()])
    weights /= weights.sum()
    p, total = np.zeros((2, chain.shape[0]))
    p[0] = 1
    for k in range(first + len(weights)):
        if k >= first:
            total += weights[k - first] * p
        if k % 32 == 31:
            tick(32)
            if k < first and p[n:].sum() > max(0.25, tol):
                return None, p[n:]
            p[p < 1e-100] = 0  # subnormal numbers are slow
        p = chain @ p
    return total[:n], total[n:]


def _rational(
    matrix: Any, faces: Any, time: float, steps: int, tick: Callable[[], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Take equal steps with the (3, 4) Padé approximant of exp, which stiffness cannot upset."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    above = np.polynomial.Polynomial([840, 360, 60, 4])
    below = np.polynomial.Polynomial([840, -480, 120, -16, 1])
    n, h, terms = matrix.shape[0], time / steps, []
    for pole in below.roots()[below.roots().imag > 0]:  # each stands for its conjugate too
        shifted = (h * matrix - pole * sparse.eye_array(n)).tocsc()
        options = {"SymmetricMode": True}  # the diagonal dominates, so pivots stay on it
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        terms.append((pole, 2 * above(pole) / below.deriv()(pole), factors))
        tick()
    p, leaks = np.zeros(n), np.zeros(faces.shape[0])
    p[0] = 1
    for _ in range(steps):
        parts = [(pole, weight * factors.solve(p + 0j)) for pole, weight, factors in terms]
        leaks += h * (faces @ sum(part / pole for pole, part in parts).real)
        p = np.sum([part.real for _, part in parts], axis=0)
        tick()
    return p, leaks
