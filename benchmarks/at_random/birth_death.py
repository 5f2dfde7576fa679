"""The master equation of one count that moves by single steps, for large counts and long times.

A step of length h multiplies the masses by R(hQ), where Q is the generator and R is a Padé
approximant of the exponential. In partial fractions R(z) is the sum of r / (z - pole), so a step
is a few tridiagonal solves, however many firings it spans. It covers only a window around the
counts that hold mass. Its error is taken as its gap from an approximant of lower order, plus the
mass that leaves the window. A Markov chain never enlarges an error, so those of the steps add up.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import lapack

from benchmarks.at_random.laws import Law
from benchmarks.at_random.system import Wishes, rounded
from mlcdf import Event

#: A propensity, as a function of an array of counts.
Rate = Callable[[np.ndarray], np.ndarray]

#: The error that a step may add. A solution takes up to about a hundred such steps.
_STEP_ERROR = 2e-6

#: The mass that is dropped from each tail after a step.
TAIL = 1e-9

#: A window reaches beyond the mass by this share of its width, and by so many counts more.
_MARGIN, _LEAST_MARGIN = 0.2, 40

#: The share of the ideal step that is tried, and the most by which a step grows or shrinks.
_SAFETY, _MOST_FACTOR = 0.85, 4

#: The seconds that a typical solution takes for each count that its mass spreads over, and
#: the standard deviations over which a single mode spreads.
SECONDS_PER_COUNT, BREADTH = 2e-5, 20

#: The number of poles of the approximant that is used, and of the one that checks it.
_POLES, _CHECK_POLES = 8, 6


def _fractions(n: int) -> list[tuple[complex, complex]]:
    """Return the upper poles of the approximant of degrees (n - 1, n), each with its residue."""
    above = Polynomial([math.comb(n - 1, j) / math.perm(2 * n - 1, j) for j in range(n)])
    below = Polynomial(
        [(-1) ** j * math.comb(n, j) / math.perm(2 * n - 1, j) for j in range(n + 1)]
    )
    poles = below.roots().astype(complex).tolist()
    return [(pole, above(pole) / below.deriv()(pole)) for pole in poles if pole.imag > 0]


_FRACTIONS = _fractions(_POLES), _fractions(_CHECK_POLES)


@dataclass(frozen=True)
class Masses:
    """The distribution at one time, and its error summed over all states."""

    counts: np.ndarray
    phases: np.ndarray  # (phases, counts)
    error: float

    def law(self) -> Law:
        """Return the law of the count."""
        return Law(self.counts, self.phases.sum(axis=0).cumsum(), self.error)


@dataclass(frozen=True)
class BirthDeath:
    """A count X. It may pass once from a first phase to a second, which has other births."""

    births: Sequence[Rate]  # in each phase
    deaths: Rate  # it is taken as 0 at the count 0
    start: int
    latch: Rate = np.zeros_like  # the rate of passing to the second phase
    dose: tuple[float, int] | None = None  # a time, and the molecules that are added then

    def solve(self, times: np.ndarray) -> Iterator[Masses]:
        """Yield the distribution at each of some rising times."""
        masses = Masses(np.array([self.start]), np.eye(len(self.births), 1), TAIL)
        when, added = self.dose or (0.0, 0)
        now, length = 0.0, times[-1]
        for stop in np.union1d(times, min(when, times[-1])):
            while now < stop:
                tried = min(length, stop - now)
                after = self._step(masses, tried)
                error = after.error - masses.error
                factor = _SAFETY * (_STEP_ERROR / max(error, TAIL**2)) ** (1 / (2 * _CHECK_POLES))
                if error > _STEP_ERROR:
                    length = tried * min(max(factor, 1 / _MOST_FACTOR), _SAFETY**2)
                    continue
                masses, now = after, stop if tried == stop - now else now + tried
                length = max(length, tried * min(factor, _MOST_FACTOR))
            if stop == when:
                masses = Masses(masses.counts + added, masses.phases, masses.error)
            if stop in times:
                yield masses

    def _step(self, masses: Masses, length: float) -> Masses:
        low, high = masses.counts[[0, -1]]
        margin = _LEAST_MARGIN + int(_MARGIN * (high - low))
        counts = np.arange(max(low - margin, 0), high + margin + 1)
        before = np.pad(masses.phases, [(0, 0), (low - counts[0], margin)])
        x = counts.astype(float)
        ups = [length * births(x) for births in self.births]
        down, latch = length * self.deaths(x) * (x > 0), length * self.latch(x)

        found = np.zeros((2, *before.shape))
        for total, fractions in zip(found, _FRACTIONS, strict=True):
            for pole, residue in fractions:
                arriving, leaving = 0 * latch, latch
                for phase, up in enumerate(ups):
                    diagonal = -(up + down + leaving) - pole
                    solved = lapack.zgtsv(up[:-1], diagonal, down[1:], before[phase] - arriving)[3]
                    total[phase] += 2 * (residue * solved).real  # with the conjugate pole
                    arriving, leaving = leaving * solved, 0 * latch
        after, check = found

        running = np.abs(after).sum(axis=0).cumsum()
        first, last = np.searchsorted(running, [TAIL, running[-1] - TAIL])
        kept = slice(min(first, last), last + 1)
        error = np.abs(after - check).sum() + abs(before.sum() - after[:, kept].sum())
        return Masses(counts[kept], after[:, kept], masses.error + error)


def dosed(
    rng: np.random.Generator, wishes: Wishes, most: float
) -> tuple[tuple[float, int] | None, list[Event]]:
    """Draw a dose of X if a timed event is wished for, both as a chain and as a model takes it."""
    if wishes.event != "timed":
        return None, []
    when, added = rounded(wishes.horizon * rng.uniform(0.05, 0.95)), math.ceil(most * rng.random())
    return (when, added), [Event(f"time >= {when}", {"X": f"X + {added}"})]
