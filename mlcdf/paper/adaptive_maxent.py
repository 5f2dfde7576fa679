"""Wilson and Baker's first algorithm: multi-level moments, and maximum entropy."""

from typing import Any

import numpy as np

from mlcdf import checks
from mlcdf.multilevel.hierarchy import Hierarchy, start
from mlcdf.multilevel.levels import Levels
from mlcdf.network.model import Model
from mlcdf.paper import adaptive
from mlcdf.paper.maxent import MOST_MOMENTS, MomentError, check_max_count, solve
from mlcdf.results.archive import FilePath
from mlcdf.results.distribution import Distribution
from mlcdf.sampling.counts import Counts
from mlcdf.sampling.question import Options, Question
from mlcdf.sampling.sampler import Sampler
from mlcdf.sampling.streams import Rng

#: How often a run may double its samples because their moments belong to no distribution.
_DOUBLINGS = 3


def adaptive_maxent(
    model: Model,
    species: str,
    time: float,
    *,
    eps: float,
    delta: float,
    max_count: int,
    moments: int = 2,
    max_moments: int = 12,
    levels: Levels | None = None,
    rng: Rng = None,
    workers: Any = None,
    progress: bool | None = None,
    timeout: float | None = None,
    checkpoint: FilePath | None = None,
) -> Distribution:
    """Fit multi-level moments by maximum entropy, adding moments until the fit settles.

    Neither tolerance bounds the error of the CDF. For that, use `mlcdf.estimate`.

    Parameters
    ----------
    model, species, time
        Which distribution to find.
    eps
        The half-width of each moment's 95% interval, as a share of that moment (or of 1, if the
        moment is smaller).
    delta
        Stop once the last moment moves the CDF by less than this.
    max_count
        The support is 0..max_count. A path that ends above it counts as `max_count`.
    moments, max_moments
        How many moments to start with, and at how many to give up.
    levels
        The hierarchy. None chooses one.
    rng, workers, progress, timeout, checkpoint
        As for `mlcdf.estimate`.

    Returns
    -------
    Distribution
        Its `details` hold the `moments` and `multipliers` of the fit, as `mlcdf.maxent` has them;
        the `history`, a row an iteration; and the `raw` indicator estimates from the same
        samples, from which `error` is a cautious estimate.

    Warns
    -----
    MlcdfWarning
        If the run does not converge, or if the samples contradict the fit.
    """
    import pandas as pd

    eps, delta = checks.fraction("eps", eps), checks.fraction("delta", delta)
    max_count = check_max_count(max_count)
    m = checks.whole("moments", moments, 2)
    if checks.whole("max_moments", max_moments, m) > MOST_MOMENTS:
        raise ValueError(f"max_moments must be at most {MOST_MOMENTS}, not {max_moments}.")
    settings = dict(eps=eps, delta=delta, max_count=max_count, moments=m, max_moments=max_moments)

    options = Options(rng, workers, progress, timeout, checkpoint)
    with Sampler(Question.single(model, species, time), options) as sampler:
        # Steps 1 and 2: the levels and their pilot.
        hierarchy = start(sampler, levels)
        adaptive.check_pilot(hierarchy, max_count)

        def measure() -> tuple[np.ndarray, np.ndarray]:
            means, variances = _moments(hierarchy, m, max_count)
            return variances, np.maximum(np.abs(means), 1)

        history, doublings, reason = [], 0, ""
        while True:
            # Steps 3 and 4: on each level, as many paths as the most demanding moment needs.
            adaptive.sample_until(hierarchy, measure, eps)

            # Step 5: compare the fits to m - 1 moments and to m.
            means = _moments(hierarchy, m, max_count)[0] if hierarchy.sizes.all() else np.empty(0)
            used, cdf, multipliers = _fit(means, max_count)
            distance = np.abs(cdf - _fit(used[:-1], max_count)[1]).max()
            distance = distance if len(used) == m else np.nan
            history.append({"moments": m, "distance": distance, "samples": hierarchy.sizes.sum()})
            if distance < delta or sampler.timed_out:
                reason = f"Moment {m} moved the CDF by {distance:.2g}, which is less than delta."
                break
            if len(used) == m < max_moments:
                m += 1
            elif len(used) == m:
                reason = f"Moment {m} still moved the CDF by {distance:.2g}. Raise max_moments."
                break
            elif doublings < _DOUBLINGS:
                doublings += 1
                hierarchy.extend(2 * hierarchy.sizes)
            else:
                reason = (
                    f"The first {len(used) + 1} estimated moments fit no distribution on "
                    f"0..{max_count}, so the result uses {len(used)}. Lower eps, or use "
                    "adaptive_indicator."
                )
                break

        return adaptive.conclude(
            hierarchy,
            cdf,
            method="adaptive_maxent",
            reason=reason,
            converged=distance < delta,
            settings=settings,
            details={"moments": used, "multipliers": multipliers, "history": pd.DataFrame(history)},
        )


def _moments(hierarchy: Hierarchy, m: int, max_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first m moments, and the variance of one sample on each level."""

    def powers(x: np.ndarray) -> np.ndarray:
        return np.minimum(x, max_count)[:, None] ** np.arange(1, m + 1)

    finest = hierarchy.counts[-1]
    spread = Counts(finest.values[:1], finest.weights).moments(powers)[1]
    estimates = [counts.moments(powers) for counts in hierarchy.counts]
    return adaptive.telescope(hierarchy, estimates, np.maximum(spread, 1))


def _fit(moments: np.ndarray, max_count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return as many leading moments as can be fitted, with the CDF and multipliers of the fit.

    A sum over levels is an average under a signed measure, so its moments may belong to no
    distribution.
    """
    try:
        pmf, multipliers = solve(moments, max_count)
    except MomentError:
        return _fit(moments[:-1], max_count)
    return moments, pmf.cumsum(), multipliers
