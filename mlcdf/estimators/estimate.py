"""A distribution to a stated accuracy, by the method that needs the least work."""

from __future__ import annotations

import os
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from mlcdf import checks
from mlcdf.distribution import Distribution
from mlcdf.errors import MlcdfWarning, ModelError, SimulationError
from mlcdf.estimators import dkw
from mlcdf.estimators.mapped import MappedEstimator
from mlcdf.multilevel.hierarchy import Hierarchy
from mlcdf.network.model import Model
from mlcdf.sampling.sampler import Sampler
from mlcdf.sampling.streams import Rng
from mlcdf.simulators.batch import require_plain
from mlcdf.simulators.projection import Projection, Solution, TooLargeError

METHODS = ("auto", "ssa", "multilevel", "fsp")

#: Counted work that is too little to be worth choosing over: about 50 ms.
_TRIFLE = 5e7

_LEAST_PILOT = 48

#: The arguments of a `Distribution` that a method decides.
_Result = dict[str, Any]


def estimate(
    model: Model,
    species: str,
    time: float,
    tol: float = 0.005,
    confidence: float = 0.95,
    method: str = "auto",
    *,
    rng: Rng = None,
    workers: Any = None,
    progress: bool | None = None,
    timeout: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Distribution:
    """Return the law of a species, with a CDF that is within `tol` of the truth at every x.

    Parameters
    ----------
    model, species, time
        The network, and the species or rule whose law is wanted at that time.
    tol
        The largest error of the CDF. Halving it takes four times the samples.
    confidence
        The probability that the error is within `tol`.
    method
        "ssa" draws exact paths, "fsp" solves the master equation, and "multilevel" corrects
        cheap leap paths by a few exact ones. "auto" picks one by a short pilot.
    rng
        A seed or a NumPy `Generator`. One seed gives one answer, on any workers. With None,
        the seed that is drawn is kept in the result.
    workers
        A number of threads (by default, the cores that this process may use), a
        `concurrent.futures.Executor`, or a Dask `Client`.
    progress
        Whether to show a bar. By default, on work over two seconds, if a person is watching.
    timeout
        Seconds, compilation apart, after which to return the best estimate so far. It then
        has its larger `error`, ``converged=False`` and a warning.
    checkpoint
        A file that keeps the samples. The same call goes on from it, and a tighter one reuses it.

    Examples
    --------
    >>> import mlcdf
    >>> law = mlcdf.estimate(mlcdf.models.schlogl(), "A", time=20, tol=0.002)
    >>> law.method, round(law.mean())
    ('fsp', 167)
    """
    tol, confidence = checks.fraction("tol", tol), checks.fraction("confidence", confidence)
    if tol < 1e-12:
        raise ValueError(f"tol is {tol!r}, which rounding cannot meet. Give 1e-12 or more.")
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    run: dict[str, Any] = {"progress": progress, "timeout": timeout, "checkpoint": checkpoint}
    with Sampler(model, species, time, rng=rng, workers=workers, **run) as sampler:
        result = getattr(_Methods(sampler, tol, 1 - confidence), method)()
        law = Distribution(
            **result,
            confidence=confidence,
            converged=result["error"] <= tol,
            settings={"tol": tol, "confidence": confidence, "method": method},
            **sampler.provenance(),
        )
    if not law.converged:
        message = f"Time ran out at an error of {law.error:.3g}, short of tol = {tol:g}."
        warnings.warn(message, MlcdfWarning, stacklevel=2)
    return law


class _Methods:
    """The four values of `method`, for one request."""

    def __init__(self, sampler: Sampler, tol: float, risk: float) -> None:
        self.sampler, self.tol, self.risk = sampler, tol, risk
        self.paths = dkw.paths_needed(tol, risk)
        self.pilot_pairs = int(np.clip(1.2 * self.paths**0.5, _LEAST_PILOT, 4096))
        # What a try may spend that yields nothing unless it ends, so that sampling still has time.
        self.spare = 0.3e9 * sampler.timeout

    @cached_property
    def ssa_work(self) -> float:
        return self.paths * self.sampler.scout().work

    @cached_property
    def projection(self) -> Projection:
        sampler = self.sampler
        return Projection(
            sampler.program, sampler.time, sampler.scout(thorough=False), sampler.go_on
        )

    @cached_property
    def mapped(self) -> MappedEstimator:
        pairs = min(self.pilot_pairs, self.spare / (2 * self.sampler.scout().work))
        return MappedEstimator(self.sampler, self.tol, self.risk, int(max(pairs, _LEAST_PILOT)))

    def auto(self) -> _Result:
        try:
            require_plain(self.sampler.program, "")
        except ModelError:
            return self.ssa("Only exact paths handle events and rates that change in time.")
        path = self.sampler.scout(thorough=False).work
        exact = f"exact paths would take {_seconds(self.paths * path)}"
        # Try the master equation first if it is no dearer than a few multi-level pilots.
        if result := self._project(min(8 * self.pilot_pairs, self.paths) * path + _TRIFLE, exact):
            return result
        promising = self.paths > 12 * self.pilot_pairs and self.ssa_work > 2 * _TRIFLE
        promising &= 2 * _LEAST_PILOT * self.sampler.scout().work < self.spare
        least = min(self.ssa_work, self.mapped.work) if promising else self.ssa_work
        if result := self._project(least, f"sampling would take {_seconds(least)}"):
            return result
        result = self._levels(0.9 * self.ssa_work) if promising else None
        return result or self.ssa(
            f"Exact paths take {_seconds(self.ssa_work)}: neither leaps nor the master "
            "equation promised less."
        )

    def ssa(self, reason: str = "It was asked for.") -> _Result:
        self.sampler.expect(self.ssa_work, self.tol)
        hierarchy = Hierarchy(self.sampler, None)
        hierarchy.extend(float(min(self.paths, 2**62)))
        (counts,) = hierarchy.counts
        result = {"method": "ssa", "reason": reason, "levels": hierarchy.table()}
        if not counts.n:
            return result | self._nothing()
        if counts.n >= self.paths:
            error = min(dkw.bound(counts.n, self.risk), self.tol)
        else:
            error = dkw.anytime_bound(counts.n, self.risk)
        cdf = counts.weights.cumsum() / counts.n
        return result | {"support": counts.fine, "cdf": cdf, "error": error, "error_kind": "bound"}

    def multilevel(self) -> _Result:
        reason = "Leaps would cost far more here, so the only level is of exact paths."
        if result := self._levels(3 * self.ssa_work):
            return result
        result = self.ssa(reason)
        details = {"bandwidth": 0.0, "bias": 0.0, "noise": result["error"]}
        return result | {"method": "multilevel", "details": details}

    def fsp(self) -> _Result:
        try:
            return self._solved(self.projection.solve(self.tol), "It was asked for.")
        except TooLargeError:
            if not self.sampler.timed_out:
                raise
        best = self.projection.best
        if best is None or best.error > 0.99:
            return {"method": "fsp"} | self._nothing()
        return self._solved(best, "It was asked for.")

    def _project(self, budget: float, rival: str) -> _Result | None:
        try:
            solution = self.projection.solve(self.tol, min(budget, self.spare))
        except TooLargeError:
            return None
        states = len(solution.values)
        return self._solved(solution, f"The master equation needs {states:,} states, and {rival}.")

    def _solved(self, solution: Solution, reason: str) -> _Result:
        held = solution.probabilities > 0
        if not np.isfinite(solution.values[held]).all():
            raise SimulationError(f"The rule {self.sampler.species!r} can be NaN or infinite.")
        support, places = np.unique(solution.values[held], return_inverse=True)
        cdf = np.bincount(places, solution.probabilities[held]).cumsum()
        return {
            "support": support,
            "cdf": cdf / cdf[-1],
            "error": solution.error,
            "error_kind": "bound" if solution.proved else "estimate",
            "method": "fsp",
            "reason": reason,
            "details": {"states": len(solution.values)},
        }

    def _levels(self, limit: float) -> _Result | None:
        """Return the multi-level estimate, or None if it would need more work than `limit`."""
        from scipy.optimize import isotonic_regression

        fit, hierarchy = self.mapped.run(limit), self.mapped.hierarchy
        if fit is None or hierarchy is None:
            return None
        # The truth is monotone and in [0, 1], so neither step can add to the largest error.
        cdf = isotonic_regression(fit.cdf).x.clip(0, 1)
        cdf[-1] = 1
        work, exact = _seconds(hierarchy.sizes @ hierarchy.costs), _seconds(self.ssa_work)
        return {
            "support": fit.support,
            "cdf": cdf,
            "error": fit.error,
            "error_kind": "estimate",
            "method": "multilevel",
            "reason": f"The levels need {work} of work, where exact paths need {exact}.",
            "levels": hierarchy.table().assign(indicator_variance=fit.variances),
            "details": {"bandwidth": fit.bandwidth, "bias": fit.bias, "noise": fit.noise},
        }

    def _nothing(self) -> _Result:
        """Return all that is known before any path ends: a law whose error may be 1."""
        program = self.sampler.program
        start = program.observe(self.sampler.species, program.initial[program.recorded], 0.0)
        return {"support": [np.nan_to_num(start)], "cdf": [1], "error": 1.0, "error_kind": "bound"}


def _seconds(work: float) -> str:
    return f"about {float(f'{work / 1e9:.2g}'):,g} s"
