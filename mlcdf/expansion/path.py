"""The solution of the rate equations, x' = Σ ν_j a_j(x), through a model's events."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcdf import work
from mlcdf.expansion.agenda import Agenda
from mlcdf.expansion.kinetics import Kinetics
from mlcdf.expansion.meter import Meter, UnfitError, product_work
from mlcdf.network.clock import just_after, just_before

#: Errors are relative down to this many molecules, or to this share of the largest amount.
_FEW, _SMALL_SHARE = 0.1, 1e-7

#: LSODA is the quickest of SciPy's solvers, and BDF goes on from where it fails or crawls. A solver
#: crawls if so many steps take it less than this share of the way, and do not double its time.
_CRAWLING_STEPS, _CRAWLING_SHARE = 1000, 1e-3

#: A step of BDF, which is written in Python, over one of LSODA.
_BDF_STEP = 5

#: The alarm that ends the instant of time 0 comes before this, which no solver can step to.
_NO_TIME = 1e-200

#: Amounts beyond this have grown without bound.
_UNBOUNDED = 1e100


@dataclass(frozen=True)
class _Piece:
    """The solution from one stop to the next, in the time since the first."""

    start: float
    state: np.ndarray
    solution: Any = None


class Path:
    """A solution from some time on. `extend` takes it further.

    `watch` is shown the state and the time after each step, and may raise.

    Attributes
    ----------
    steps : list of float
        The ends of the solver's steps, which crowd where the solution changes quickly.
    stops : list of float
        The times at which the solver started afresh.
    jumps : dict
        For each time at which events change species, the derivative of the new by the old.
    """

    def __init__(
        self,
        kinetics: Kinetics,
        agenda: Agenda,
        accuracy: float,
        meter: Meter,
        start: tuple[float, np.ndarray] | None = None,
        watch: Callable[[np.ndarray, float], None] | None = None,
    ) -> None:
        self._kinetics, self._agenda, self.meter, self._watch = kinetics, agenda, meter, watch
        self.accuracy, self._count = accuracy, len(kinetics.species)
        self.time, state = start or (0.0, kinetics.start)
        self.state = state.copy()
        self.steps, self.stops = [self.time], [self.time]
        self.jumps: dict[float, np.ndarray] = {}
        self._pieces: list[_Piece] = []
        with np.errstate(all="ignore"):
            self._armed = (
                agenda.truths(state, just_after(self.time)) if start else agenda.at_start()
            )
            self._run_events()
        if not start:
            kinetics.check_rates(self.state[None], np.zeros(1), may_reverse=True)

    def extend(self, end: float) -> Path:
        """Solve up to a time, and run the events of that instant."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy")  # a solver that fails says so itself
            while self.time < end:
                alarm = self._agenda.next_alarm(self.state, self.time)
                alarm = end if just_after(alarm) >= end else alarm
                for stop in [*self._agenda.turns(self.state, self.time, alarm), alarm]:
                    interrupted = self._solve(stop)
                    self.stops.append(self.time)
                    self._run_events()
                    if interrupted:
                        break
        return self

    def at(self, times: Any) -> np.ndarray:
        """Return the (times, names) states, each after any events at its time."""
        times, pieces = np.asarray(times), [*self._pieces, _Piece(self.time, self.state)]
        which = np.searchsorted([p.start for p in pieces], just_after(times), side="right") - 1
        states = np.empty((len(times), len(self.state)))
        for place in np.unique(which):
            piece, here = pieces[place], which == place
            states[here] = piece.state
            if piece.solution and (later := here & (times > piece.start)).any():
                states[later, : self._count] = piece.solution(times[later] - piece.start).T
        return self._kinetics.bounded(states)

    def _run_events(self) -> None:
        if not len(self._armed):
            return
        self.meter.spend(20 * work.NUMPY_CALL * len(self._armed))
        pushes = np.eye(self._count, len(self.state))
        states = self._kinetics.bounded(self.state) + np.vstack([0 * self.state, pushes])
        before = states.copy()
        self._armed = self._agenda.run(states, self.time, self._armed)
        self.state = states[0]
        if (states != before)[:, : self._count].any():
            self.jumps[self.time] = (states[1:] - states[0])[:, : self._count].T

    def _solve(self, stop: float) -> bool:
        """Go on to a stop, or to where a trigger changes. Say whether one did."""
        from scipy.integrate import OdeSolution

        if stop < _NO_TIME:
            self._pieces.append(_Piece(self.time, self.state.copy()))
            self.time = stop
            return False
        start, elapsed, parts = self.time, [0.0], []
        piece_state, interrupted = self.state.copy(), False
        for solver in self._steps(stop):
            parts.append(solver.dense_output())
            elapsed.append(solver.t)
            self.state[: self._count] = solver.y
            if self._watch:
                self._watch(self.state, min(start + solver.t, just_before(stop)))
            if self._agenda.watchful and self._has_flipped(self.state, start + solver.t, stop):
                elapsed[-1] = self._find_flip(parts[-1], elapsed[-2], solver.t, stop)
                self.state[: self._count], interrupted = parts[-1](elapsed[-1]), True
                break
        self.time = min(start + elapsed[-1], stop) if interrupted else stop
        self.steps += [*(start + each for each in elapsed[1:-1]), self.time]
        self._pieces.append(_Piece(start, piece_state, OdeSolution(elapsed, parts)))
        return interrupted

    def _has_flipped(self, state: np.ndarray, time: float, stop: float) -> bool:
        time = min(max(time, just_after(self.time)), just_before(stop))
        return bool((self._agenda.truths(state, time) != self._armed).any())

    def _find_flip(self, solution: Any, low: float, high: float, stop: float) -> float:
        state = self.state.copy()
        self.meter.spend(50 * work.SOLVER_STEP)
        while low < (middle := (low + high) / 2) < high and high - low > 1e-14 * high:
            state[: self._count] = solution(middle)
            if self._has_flipped(state, self.time + middle, stop):
                high = middle
            else:
                low = middle
        return high

    def _steps(self, stop: float) -> Any:
        """Yield a solver after each of its steps. Its time starts from 0, to keep the digits."""
        from scipy.integrate import BDF, LSODA

        span, elapsed, y = stop - self.time, 0.0, self.state[: self._count].copy()
        drift, jacobian = self._equations(stop)
        floor = self.accuracy * max(_FEW, _SMALL_SHARE * y.max(initial=0))
        for kind, weight in ((LSODA, 1), (BDF, _BDF_STEP)) if self._count else ((BDF, 1),):
            solver = kind(drift, elapsed, y, span, rtol=self.accuracy, atol=floor, jac=jacobian)
            taken, mark = 0, elapsed
            while solver.status == "running":
                self.meter.spend(weight * work.SOLVER_STEP)
                try:
                    solver.step()
                except ValueError:  # BDF cannot factor a matrix that is not finite
                    break
                if solver.status == "failed" or not np.abs(solver.y).max(initial=0) < _UNBOUNDED:
                    break
                if solver.t > elapsed:
                    elapsed, y = solver.t, solver.y.copy()
                    yield solver
                taken += 1
                if taken % _CRAWLING_STEPS == 0:
                    if kind is LSODA and elapsed - mark < min(_CRAWLING_SHARE * span, mark):
                        break
                    mark = elapsed
            else:
                return
        most = self._kinetics.species[int(np.argmax(y))]
        raise UnfitError(
            f"The rate equations cannot be solved beyond time {self.time + elapsed:g}, where "
            f"{most} is {y.max():.3g}. An amount or a rate may be growing without bound."
        )

    def _equations(self, stop: float) -> tuple[Callable[..., Any], Callable[..., Any]]:
        kinetics, x, count, start = self._kinetics, self.state.copy(), self._count, self.time
        first, last = just_after(start), just_before(stop)
        rates, slopes, meter = kinetics.rates, kinetics.slopes.values, self.meter
        drift_work = work.NUMPY_CALL * (rates.calls + 6) + work.TAPE_VALUE * rates.size
        slope_work = work.NUMPY_CALL * (slopes.calls + 20) + product_work(count)

        def drift(elapsed: float, y: np.ndarray) -> np.ndarray:
            meter.done += drift_work
            x[:count] = y
            found = rates(kinetics.bounded(x), max(min(start + elapsed, last), first))
            found[np.isnan(found)] = 0
            return found @ kinetics.changes

        def jacobian(elapsed: float, y: np.ndarray) -> np.ndarray:
            meter.done += slope_work
            x[:count] = y
            found = slopes(kinetics.bounded(x), max(min(start + elapsed, last), first))
            found[~np.isfinite(found)] = 0
            return kinetics.jacobians(found)

        return drift, jacobian
