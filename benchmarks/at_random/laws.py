"""True distributions, as tables of the CDF that carry their own error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

#: Above this variance a corrected normal CDF serves. Its error falls as 1 / variance, and is
#: at most this constant over the variance: a Poisson count has 0.012, and a binomial up to 0.016.
_WIDE, _NORMAL_ERROR = 900, 0.03

#: The points of a table. They span eight standard deviations each way at the variance `_WIDE`.
_POINTS = 512

#: A normal table spans so many standard deviations each way. Straight lines between its points
#: are then off by (12 / 511)² / 8 times the largest curvature, which is 0.25.
_SPAN, _CHORD_ERROR = 6, 2e-5

#: What rounding adds to a CDF: the phase of a count of 10¹⁰ is known to about this.
_ROUNDING = 5e-6

#: An interval of a passage time's table is halved until its midpoint is this near to the chord.
#: It is also halved while the CDF rises by more than `_RISE`, since a step can be symmetric.
_SAG, _RISE = 5e-5, 0.02

#: Times that differ by less than this share are one instant.
INSTANT = 1e-9


@dataclass(frozen=True)
class Law:
    """A CDF that runs straight between some points, and is within `error` of the truth.

    That of a count is read at whole numbers only. That of a passage time ends at the last point.
    """

    points: np.ndarray
    values: np.ndarray
    error: float
    is_count: bool = True

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return P(X <= x)."""
        return np.interp(np.floor(x) if self.is_count else x, self.points, self.values, left=0)


def independent_sums(
    trials: np.ndarray, chances: np.ndarray, poisson_means: np.ndarray
) -> list[Law]:
    """Return the laws of sums of independent binomial counts and one Poisson count.

    Parameters
    ----------
    trials, chances : (laws, binomials) arrays
    poisson_means : (laws,) array
    """
    chances = chances.clip(0, 1)
    spreads = trials * chances * (1 - chances)
    means = poisson_means + (trials * chances).sum(axis=1)
    variances = poisson_means + spreads.sum(axis=1)
    thirds = poisson_means + (spreads * (1 - 2 * chances)).sum(axis=1)
    narrow = variances <= _WIDE
    inverted = iter(
        _by_transform(trials[narrow], chances[narrow], poisson_means[narrow], means[narrow])
    )
    return [
        next(inverted) if narrow[i] else _corrected_normal(means[i], variances[i], thirds[i])
        for i in range(len(means))
    ]


def _by_transform(
    trials: np.ndarray, chances: np.ndarray, poisson_means: np.ndarray, means: np.ndarray
) -> list[Law]:
    """Invert the generating function E[z^X] by the FFT, on a window around the mean."""
    angles = -2 * np.pi * np.arange(_POINTS // 2 + 1) / _POINTS
    step = np.expm1(1j * angles)  # z - 1
    lowest = np.maximum(np.round(means) - _POINTS // 2, 0)
    logarithm = np.outer(poisson_means, step) - 1j * np.outer(lowest, angles)
    for n, p in zip(trials.T, chances.T, strict=True):
        logarithm += n[:, None] * np.log(1 + np.outer(p, step))
    cdfs = np.fft.irfft(np.exp(logarithm), _POINTS).cumsum(axis=1)
    window = np.arange(_POINTS)
    return [Law(low + window, cdf, _ROUNDING) for low, cdf in zip(lowest, cdfs, strict=True)]


_SCORES = np.linspace(-_SPAN, _SPAN, _POINTS)
_NORMAL = special.ndtr(_SCORES)
_SKEW_TERM = (1 - _SCORES**2) * np.exp(-(_SCORES**2) / 2) / (6 * np.sqrt(2 * np.pi))


def _corrected_normal(mean: float, variance: float, third_cumulant: float) -> Law:
    """Return Edgeworth's series as far as the skewness, read half-way between counts."""
    points = mean - 0.5 + np.sqrt(variance) * _SCORES
    values = _NORMAL + third_cumulant / variance**1.5 * _SKEW_TERM
    return Law(points, values, _NORMAL_ERROR / variance + _CHORD_ERROR + _ROUNDING)


def passage_law(reached: Callable[[np.ndarray], tuple[np.ndarray, float]], horizon: float) -> Law:
    """Tabulate the CDF of a passage time, with more points wherever it bends.

    `reached` gives the chance of having arrived by each of some times, and the error of those.
    """
    times = horizon * np.r_[0, np.geomspace(1e-9, 1 / 64, 24), np.arange(2, 65) / 64]
    values, error = reached(times)
    unsettled = np.arange(len(times) - 1)  # the intervals, by their left ends
    while len(unsettled):
        left, right = times[unsettled], times[unsettled + 1]
        low, high = values[unsettled], values[unsettled + 1]
        middle, its_error = reached((left + right) / 2)
        error = max(error, its_error)
        rough = (np.abs(middle - (low + high) / 2) > _SAG) | (high - low > _RISE)
        rough &= right - left > INSTANT / 100 * right  # an event can make the CDF jump
        times = np.insert(times, unsettled + 1, (left + right) / 2)
        values = np.insert(values, unsettled + 1, middle)
        first_halves = (unsettled + np.arange(len(unsettled)))[rough]
        unsettled = np.union1d(first_halves, first_halves + 1)
    return Law(times, values, error + _SAG, is_count=False)
