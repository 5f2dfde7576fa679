"""The gap between two CDFs, each given as a result, samples, a table or a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlcdf.results.distribution import Distribution, checked_table, numbers


def ks_distance(law: Any, other: Any) -> float:
    """Return the Kolmogorov-Smirnov distance: the largest gap between two CDFs, over all x.

    Parameters
    ----------
    law, other
        Each is a `Distribution`, a one-dimensional array of samples, or a table (a DataFrame or a
        dict) with columns ``x`` and ``cdf``. One may be a frozen `scipy.stats` distribution.
    """
    return float(np.abs(cdf_difference(law, other)[1]).max())


def cdf_difference(law: Any, other: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return every x at which the gap between two CDFs can peak, and `law` less `other` there."""
    if _is_formula(law):
        if _is_formula(other):
            raise TypeError("One of the two must be a Distribution, samples or an x/cdf table.")
        x, gap = cdf_difference(other, law)
        return x, -gap
    if getattr(other, "continuous", False) and not getattr(law, "continuous", False):
        x, gap = cdf_difference(other, law)
        return x, -gap
    jumps, values = steps(law)
    if getattr(law, "continuous", False):
        x = np.union1d(jumps, (jumps[1:] + jumps[:-1]) / 2)
        if not (_is_formula(other) or getattr(other, "continuous", False)):
            places, heights = steps(other)
            other = Distribution(places, heights / heights[-1])
        if isinstance(other, Distribution):
            x = np.unique(np.r_[x, other.support, other.support * (1 - 1e-12)])
        x = x[x <= min(law.time, jumps[np.isfinite(jumps)][-1])]
        return x, law.cdf(x) - other.cdf(x)
    if _is_formula(other):
        jumps, values = jumps[np.isfinite(jumps)], values[np.isfinite(jumps)]
        x = np.union1d(jumps, jumps - 1e-12 * np.maximum(np.abs(jumps), 1e3))
        theirs = other.cdf(x)
    else:
        other_jumps, other_values = steps(other)
        x = np.union1d(jumps, other_jumps)
        theirs = np.r_[0, other_values][np.searchsorted(other_jumps, x, "right")]
    return x, np.r_[0, values][np.searchsorted(jumps, x, "right")] - theirs


def steps(law: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return where the CDF of a `Distribution`, samples or a table jumps, and its values there."""
    if isinstance(law, Distribution):
        return law.support, law.cdf(law.support)
    if isinstance(law, Mapping) or hasattr(law, "columns"):
        if "x" not in law or "cdf" not in law:
            raise ValueError(
                f"A table needs the columns 'x' and 'cdf', not {list(law)}. "
                "To give samples, pass one column."
            )
        return checked_table(law["x"], law["cdf"])
    samples = numbers("An argument that is neither a Distribution nor a table", law)
    if samples.ndim != 1 or not samples.size or not (samples > -np.inf).all():
        raise ValueError("Samples must be numbers in one dimension, and at least one.")
    x, counts = np.unique(samples, return_counts=True)
    return x, counts.cumsum() / samples.size


def _is_formula(law: Any) -> bool:
    return not isinstance(law, Distribution) and callable(getattr(law, "cdf", None))
