"""A distribution to a stated accuracy, by the method that needs the least work."""

from __future__ import annotations

import os
import warnings
from typing import Any

from mlcdf import checks
from mlcdf.distribution import Distribution
from mlcdf.errors import MlcdfWarning
from mlcdf.network.model import Model
from mlcdf.routes import auto
from mlcdf.routes.route import Request
from mlcdf.sampling.question import Options, Question
from mlcdf.sampling.sampler import Sampler
from mlcdf.sampling.streams import Rng

_BY_NAME = {route.name: route for route in auto.ROUTES}

METHODS = ("auto", *_BY_NAME)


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
        "ssa" draws exact paths, "fsp" solves the master equation, "leap" takes adaptive leaps,
        and "multilevel" corrects fixed leaps by a few exact paths. "auto" picks one by short
        pilots.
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
    options = Options(rng, workers, progress, timeout, checkpoint)
    with Sampler(Question.single(model, species, time), options) as sampler:
        advice = "method='auto' may be far quicker. " if method in ("ssa", "multilevel") else ""
        request = Request(sampler, tol, 1 - confidence, advice)
        if method == "auto":
            used, answer = auto.choose(request)
        else:
            used, answer = method, _BY_NAME[method](request).answer(None)
        law = Distribution(
            **vars(answer),
            method=used,
            confidence=confidence,
            converged=answer.error <= tol,
            settings={"tol": tol, "confidence": confidence, "method": method},
            **sampler.provenance(),
        )
    if not law.converged:
        message = f"Time ran out at an error of {law.error:.3g}, short of tol = {tol:g}."
        warnings.warn(message, MlcdfWarning, stacklevel=2)
    return law
