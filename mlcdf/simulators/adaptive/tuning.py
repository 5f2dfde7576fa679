"""The settings of adaptive leaps at each resolution, and a pilot that finds the cheapest."""

from __future__ import annotations

import contextlib
import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from mlcdf.lanes import LANES
from mlcdf.program.program import Program
from mlcdf.simulators import batch
from mlcdf.simulators.adaptive import stiffness
from mlcdf.simulators.adaptive.layout import (
    DORMAND_PRINCE,
    MIDPOINT,
    ROSENBROCK,
    THREE_EIGHTHS,
    Layout,
)
from mlcdf.simulators.faults import LeapError
from mlcdf.simulators.scheme import Scheme
from mlcdf.work import SECOND

#: The turnover of a leap at resolution 0, and the factor by which each further one divides it.
#: Three times the first is about as far as a leap stays stable.
TURNOVER, REFINEMENT = 0.3, math.sqrt(3)

#: A coarse twin has this many times the turnover, and so the square of that times the bias.
COARSENING = 3

#: A leap pays only if it stands for about so many firings, which sets how few molecules are few.
_LEAST_FIRINGS = 5

#: The error of a substep at resolution 0. Under this power of the turnover, even the midpoint
#: rule's errors add up to the square.
_TOLERANCE, _TOLERANCE_POWER = 0.015, 2.5

#: The error of all substeps together that is harmless at resolution 0, in standard deviations. It
#: moves a CDF by 0.4 times as much at most. Like the bias, it goes as the square of the turnover.
_HARMLESS = 0.001

#: This goes up whenever the same settings come to draw other samples, which old checkpoints hold.
REVISION = 2

#: The pilot's paths, and the work that each of its runs may take, at first and then at most.
_PATHS, _BUDGETS = 2 * LANES, (0.02 * SECOND, 0.8 * SECOND)

#: The paths of a pilot that may grow past 2**53. More show that no tolerance has room for them.
_LOSABLE = 4

#: Stiffness is weighed on groups of paths, each at times of its own, so that rare branches and
#: short phases show. A network has about so many groups over its number of species, within limits.
_WATCHED_TIMES, _WATCHED_ROWS, _MOST_GROUPS = 12, 48, 8

#: Implicit leaps are tried if an explicit path takes more work than this for each channel, and are
#: taken if they are so many times cheaper.
_WORTH_TRYING, _IMPLICIT_LEAD = 2500, 1.4

#: They are ruled out if they lose this share of some channel's firings, or if the fluctuations
#: that they damp are this far from linear.
_MOST_LOST, _MOST_BEND = 0.01, 0.03


@dataclass(frozen=True)
class Tuning:
    """How to leap at one resolution, and what the pilot found.

    Attributes
    ----------
    work, exact_events
        The counted work of a path, and the events that an exact one has.
    finished
        Whether the pilot's paths reached the end. If not, those two are extrapolated.
    explicit
        For implicit leaps, the cheapest explicit ones.
    """

    resolution: int
    integrator: int = THREE_EIGHTHS
    stiff: stiffness.Stiffness | None = None
    work: float = math.inf
    exact_events: float = 0.0
    finished: bool = False
    explicit: Tuning | None = None

    @property
    def turnover(self) -> float:
        """The share of a species that may be made, or used up, in one leap."""
        return TURNOVER / REFINEMENT**self.resolution

    @property
    def few(self) -> float:
        """The count below which a species is followed exactly."""
        return _rounded(_LEAST_FIRINGS / self.turnover)

    def scheme(self, coarse: bool = False) -> Scheme:
        """Return the scheme, or its coarse twin, whose every error is nine times as large.

        The twin keeps the same channels exact, or its error would be of another kind. What
        implicit leaps lose does not grow with the leap, so the twin adds it many times over.
        """
        turnover = self.turnover * (COARSENING if coarse else 1)
        tolerance = _TOLERANCE * (turnover / TURNOVER) ** _TOLERANCE_POWER
        return Scheme(
            "adaptive",
            revision=REVISION,
            turnover=_rounded(turnover),
            few=self.few,
            integrator=self.integrator,
            tolerance=_rounded(tolerance),
            harmless=_rounded(_HARMLESS * (turnover / TURNOVER) ** 2),
            pieces=1 if coarse else COARSENING,
            least_pace=_rounded(self.stiff.pace) if self.stiff else 0.0,
            exaggeration=COARSENING**2 - 1 if self.stiff and coarse else 0,
        )


def _rounded(value: float) -> float:
    """Return two digits, so that a scheme is the same on every machine."""
    return float(f"{value:.2g}")


def tune(
    program: Program,
    times: np.ndarray,
    resolution: int,
    halt: np.ndarray,
    limit: float = math.inf,
    most_divergence: float = math.inf,
) -> Tuning:
    """Return the cheapest way to leap. The seed is fixed: what is learnt enters no estimate.

    No run of the pilot takes more work than `limit`. Implicit leaps are ruled out if their
    `Stiffness.divergence` is not below `most_divergence`.
    """
    pilot = _Pilot(program, times, halt)
    for budget in _BUDGETS:
        pilot.budget = min(budget, limit)
        best = pilot.cost(Tuning(resolution))
        if best.finished:
            # A law's changes in time cut the twin's substeps, and hide the midpoint rule's error.
            kinds = [DORMAND_PRINCE] if program.smooth else [MIDPOINT, DORMAND_PRINCE]
            others = (pilot.cost(Tuning(resolution, kind)) for kind in kinds)
            best = min(best, *others, key=lambda tuning: tuning.work)
        promising = best.work > _WORTH_TRYING * len(program.laws) > 0 and most_divergence > 0
        if promising and program.derived(Layout).may_be_implicit:
            with contextlib.suppress(LeapError, np.linalg.LinAlgError):
                implicit = pilot.implicit(resolution, most_divergence)
                if implicit and _IMPLICIT_LEAD * implicit.work < best.work:
                    best = replace(implicit, explicit=best)
        if best.finished or budget >= limit:
            break
    return best


class _Pilot:
    def __init__(self, program: Program, times: np.ndarray, halt: np.ndarray) -> None:
        self.program, self.times, self.halt, self.budget = program, times, halt, 0.0
        self.key = np.random.SeedSequence(0).generate_state(4, np.uint64)

    def _run(
        self, program: Program, tuning: Tuning, times: np.ndarray, paths: range
    ) -> batch.Paths:
        budget = int(self.budget / LANES)
        scheme, halt = tuning.scheme(), self.halt
        return batch.run(program, scheme, times, self.key, paths, halt, budget, losable=_LOSABLE)

    def cost(self, tuning: Tuning) -> Tuning:
        """Return a tuning with its cost measured."""
        seen = self._run(self.program, tuning, self.times, range(_PATHS))
        work = tuning.scheme().work(self.program, self.times[-1], 1, seen.pace)
        return replace(tuning, work=work, exact_events=seen.exact_events, finished=seen.finished)

    def implicit(self, resolution: int, most_divergence: float) -> Tuning | None:
        """Return the tuning of implicit leaps, or None if they would not be safe."""
        tuning, watcher = Tuning(resolution, ROSENBROCK), copy.copy(self.program)
        watcher.recorded = list(range(len(watcher.names)))
        rng, states, times = np.random.default_rng(0), [], []
        for group in range(np.clip(_WATCHED_ROWS // len(watcher.names), 1, _MOST_GROUPS)):
            shares = (np.arange(1, _WATCHED_TIMES + 1) - rng.random()) / _WATCHED_TIMES
            times.append(self.times[-1] * shares**2)  # closer at the start, where transients are
            paths = range(group * LANES, (group + 1) * LANES)
            seen = self._run(watcher, tuning, times[-1], paths)
            if not seen.finished:
                return None
            states.append(seen.states[:, :, 0])
            if seen.pace * LANES * len(states) > self.budget:
                break
        found = stiffness.weigh(
            watcher, np.array(states), np.array(times), tuning.turnover, tuning.few
        )
        safe = np.abs(found.lost).max() < _MOST_LOST and found.bend < _MOST_BEND
        if safe and found.divergence < most_divergence:
            return self.cost(replace(tuning, stiff=found))
        return None
