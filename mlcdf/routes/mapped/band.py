"""A band around a multi-level CDF that holds at all x at once.

The error of the estimate is nearly a Gaussian process, whose covariance follows from the counts
of each level. The band is a quantile of the maximum of that process, found by simulating it on
a grid. This is the Gaussian multiplier bootstrap, at a cost that does not grow with the samples.

It has two margins. The quantile is higher than the confidence, and each level's variance is raised
as if it held two more pairs that disagree at every x, for rare pairs that it has not yet met.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from statistics import NormalDist

import numpy as np

from mlcdf.sampling.counts import Counts

_GRID, _DRAWS, _CHUNK = 160, 3000, 8192

#: The share of the allowed risk that the band spends. The rest covers the normal approximation.
_SAFETY = 0.75

#: How far the maximum of a Brownian path lies above that on a grid, in standard deviations of
#: one increment: -ζ(1/2) / √(2π).
_OVERSHOOT = 0.5826


@dataclass(frozen=True)
class Fit:
    """An estimate of the CDF, not yet monotone, and what is known of its error.

    Attributes
    ----------
    variances : ndarray, shape (levels,)
        The largest variance over x of one sample of each level.
    noise, bias : float
        The two parts of the band's half-width.
    bandwidth : float
        The width of the smoothing kernel, or 0.
    """

    support: np.ndarray
    cdf: np.ndarray
    variances: np.ndarray
    noise: float
    bias: float = 0.0
    bandwidth: float = 0.0

    @property
    def error(self) -> float:
        """The half-width of the band."""
        return min(self.noise + self.bias, 1.0)


def unseen(sizes: np.ndarray, risk: float) -> np.ndarray:
    """Return the variance that is added on each level for rare pairs that it has not yet met.

    It is that of a few imagined pairs whose paths lie on opposite sides of every x.
    """
    return max(-math.log(risk), 3) * (2 / 3) / sizes.astype(float) ** 2


@cache
def _normals() -> np.ndarray:
    return np.random.default_rng(0).standard_normal((_DRAWS, _GRID), dtype=np.float32)


def half_width(covariance: np.ndarray, sizes: np.ndarray, risk: float, slack: np.ndarray) -> float:
    """Return the level that max(|Z| + slack) passes with probability below `risk`."""
    covariance = covariance + unseen(sizes, risk).sum()
    top = covariance.diagonal().max()
    root = np.linalg.cholesky(covariance / top + 1e-7 * np.eye(len(covariance)))
    paths = _normals()[:, : len(root)] @ root.T.astype(np.float32)
    maxima = (np.abs(paths) + (slack / math.sqrt(top)).astype(np.float32)).max(axis=1)
    # The draws cannot resolve a small risk. Past them, Ehrhard's inequality bounds the quantile.
    wanted, resolved = _SAFETY * risk, max(_SAFETY * risk, 0.03)
    further = NormalDist().inv_cdf(resolved) - NormalDist().inv_cdf(wanted)
    return math.sqrt(top) * (float(np.quantile(maxima, 1 - resolved)) + further)


def indicator_fit(levels: Sequence[Counts], risk: float) -> Fit:
    """Return the unbiased estimate from plain indicators, at every value that was seen."""
    support = np.unique(np.concatenate([level.values.ravel() for level in levels]))
    sizes = np.array([level.n for level in levels])
    means, variances = np.array([level.indicators(support) for level in levels]).swapaxes(0, 1)
    cdf, spread = means.sum(axis=0), (variances / sizes[:, None]).sum(axis=0)

    # Cut the support into cells of equal mass, and stand each at its point of most variance.
    mass = np.maximum.accumulate(cdf.clip(0, 1)) + np.linspace(0, 0.1, len(cdf))
    cells = (mass / mass[-1] * (_GRID - 1)).astype(int)
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    grid = support[np.lexsort((-spread, cells))[starts]]
    covariance = np.sum([_covariance(level, grid) / level.n for level in levels], axis=0)

    diagonal = covariance.diagonal()
    steps = np.sqrt(np.maximum(diagonal[1:] + diagonal[:-1] - 2 * covariance.diagonal(1), 0))
    crowding = 1 - np.diff(starts, append=len(cells)) ** -0.5
    slack = _OVERSHOOT * crowding * np.maximum(np.r_[0, steps], np.r_[steps, 0])
    return Fit(support, cdf, variances.max(axis=1), half_width(covariance, sizes, risk, slack))


def _covariance(level: Counts, grid: np.ndarray) -> np.ndarray:
    """Return the covariance of one sample's 1{fine <= x} - 1{coarse <= x}, over a grid."""

    def shares(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = np.searchsorted(grid, values)[:, None]
        return cells, np.ones(cells.shape)

    return scatter(level, shares, len(grid) + 1)[1].cumsum(axis=0).cumsum(axis=1)[:-1, :-1]


def scatter(
    level: Counts, shares: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance of a vector: the fine path's mass less the coarse one's.

    `shares` takes values of shape (members, n), and says into which of `size` places each puts
    its mass, and how much, as two arrays of shape (members, places of a value, n).
    """
    mean, half = np.zeros(size), np.zeros(size * size)
    for start in range(0, len(level.weights), _CHUNK):  # a piece at a time stays in the cache
        piece = slice(start, start + _CHUNK)
        places, masses = shares(level.values[:, piece])
        masses[1:] *= -1
        places, masses = np.concatenate(places), np.concatenate(masses)
        weighted = masses * level.weights[piece]
        mean += np.bincount(places.ravel(), weighted.ravel(), size)
        for i, j in combinations_with_replacement(range(len(places)), 2):
            products = weighted[i] * masses[j]
            np.add.at(half, places[i] * size + places[j], products / 2 if i == j else products)
    mean, square = mean / level.n, half.reshape(size, size) / level.n
    return mean, square + square.T - np.outer(mean, mean)
