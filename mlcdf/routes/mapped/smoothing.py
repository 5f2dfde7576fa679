"""Smoothed indicators: far less variance in the corrections, for a bias that must be paid for.

Where two paths differ by d, a smooth step of width h differs by about d / h, while a sharp one
differs by 1 or not at all. No affordable sample can rule out a narrow pile-up in the
exact distribution that leaps step over, so smoothing needs all of this:

- Nothing in the network may act abruptly within a leap. Every propensity is a polynomial of low
  degree, and the base level hardly ever overshoots zero.
- The base level has by far the most samples. What smoothing does to its CDF is charged as the
  bias.
- The base level must be close enough to the exact paths to show their detail on that scale.
- No finer level, exact paths included, may show a lump or a gap that smoothing would remove,
  in its own counts or in the sum of the levels up to it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mlcdf.network.expression import Expr
from mlcdf.program.program import Program
from mlcdf.routes.mapped.band import Fit, half_width, scatter
from mlcdf.routes.mapped.maps import Map
from mlcdf.sampling.counts import Counts

_NODES, _POINTS = 256, 64
_MAX_SPAN = 2**21

#: The integral of the squared difference between the sharp step and the smooth one of width 1.
_ROUGHNESS = 0.152

#: Standard errors of the base level's own noise that are not charged as bias. The largest noise
#: over x is about 3.3 of them, so even a perfectly smooth distribution pays for the rest.
_ALLOWANCE = 1.5


def is_gentle(program: Program) -> bool:
    """Say whether every propensity is a polynomial of degree 3 at most, and so has no threshold."""

    def degree(tree: Expr) -> float:
        if not program.rows_in([tree]):
            return 0
        degrees = [degree(arg) for arg in tree.args]
        if tree.op in ("name", "+", "neg"):
            return max(degrees, default=1)
        if tree.op == "*" or (tree.op == "/" and not degrees[1]):
            return sum(degrees)
        if tree.op == "^" and not degrees[1]:
            power = tree.args[1].evaluate(program.model.parameters)
            return power * degrees[0] if power in (1, 2, 3) else math.inf
        return math.inf

    laws = program.model.propensities
    return all(degree(laws[j]) <= 3 for members in program.members for j in members)


def _step(offsets: np.ndarray, width: float) -> np.ndarray:
    """Return the fourth-order Gaussian step, with offsets and width in units of the nodes.

    The small extra term undoes the spread that comes of sharing a sample between two nodes.
    """
    from scipy.special import ndtr

    u = offsets / width
    return ndtr(u) + (1 + 1 / (6 * width**2)) * u * np.exp(-u * u / 2) / math.sqrt(8 * math.pi)


class Smoother:
    """The levels' samples on an even grid of nodes, ready to be smoothed by any width."""

    def __init__(self, raw: Sequence[Counts], mapped: Sequence[Counts], base_map: Map) -> None:
        self._raw, self._base_map = raw, base_map
        self.sizes = np.array([level.n for level in mapped])
        deviations = [math.sqrt(level.moments(lambda x: x)[1]) for level in mapped]
        self._narrowest, self._widest = math.hypot(*deviations[1:]), deviations[0] / 2
        self._low = max(math.floor(mapped[0].fine.min() - self._widest), 0)
        self._high = math.ceil(mapped[0].fine.max() + self._widest) + 1
        self._spacing = (self._high - self._low + 1) / (_NODES - 1)
        self._nodes = self._low - 0.5 + self._spacing * np.arange(_NODES)
        self._narrowest = max(self._narrowest, 2.5 * self._spacing, 2.0)
        counts = all(level.are_counts for level in raw)
        if not counts or max(self._high - self._low, np.ptp(raw[0].fine)) > _MAX_SPAN:
            self._widest = 0.0
        usable = self._narrowest <= self._widest
        self._moments = [self._share(level) for level in mapped if usable]

    def _share(self, level: Counts) -> tuple[np.ndarray, np.ndarray]:
        """Share each output between its two nodes. Return one sample's mean and covariance."""

        def shares(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            position = ((values - self._nodes[0]) / self._spacing).clip(0, _NODES - 1.000001)
            left = position.astype(np.int64)
            part = position - left
            return np.stack([left, left + 1], axis=1), np.stack([1 - part, part], axis=1)

        return scatter(level, shares, _NODES)

    def _kernel(self, width: float) -> np.ndarray:
        """Return the matrix from mass on the nodes to the smoothed CDF at the nodes."""
        table = _step(np.arange(_NODES - 1, -_NODES, -1.0), width / self._spacing)
        return np.lib.stride_tricks.sliding_window_view(table, _NODES)[::-1].copy()

    def _curve(self, width: float, mass: np.ndarray) -> Map:
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(self._nodes, self._kernel(width) @ mass)
        return lambda x: spline(x.clip(self._nodes[0], self._nodes[-1]))

    def options(self, limit: float) -> Iterator[tuple[float, float, np.ndarray]]:
        """Yield each allowed width with its bias, if below `limit`, and the levels' variances."""
        width = self._narrowest
        base = self._raw[0]
        if width > self._widest or base.negative > 0.15 * limit * base.n:
            return
        edges = np.union1d(base.fine - 0.5, base.fine + 0.5)  # a count stands for a unit interval
        sharp, carry = base.indicators(edges)[0], _straightened(self._base_map, base)
        mass, edges = self._share(Counts(carry(base.values), base.weights))[0], carry(edges)
        while width <= self._widest:
            smooth = self._curve(width, mass)
            nearby = np.abs(smooth(edges + width / 2) - smooth(edges - width / 2))
            noise = np.sqrt(_ROUGHNESS * nearby / base.n)
            bias = float((np.abs(sharp - smooth(edges)) - _ALLOWANCE * noise).max(initial=0))
            if bias > limit:
                return
            rows = self._kernel(width)[:: _NODES // _POINTS]
            variances = [((rows @ square) * rows).sum(axis=1).max() for _, square in self._moments]
            yield width, bias, np.maximum(variances, 0)
            width *= 1.18

    def fit(self, width: float, bias: float, variances: np.ndarray, risk: float) -> Fit | None:
        """Return the smoothed estimate, or None if a finer level speaks against it."""
        if any(_lumpy(level, width) for level in self._raw[1:]) or self._detailed(width, bias):
            return None
        means, squares = zip(*self._moments, strict=True)
        rows = self._kernel(width)[::2]
        covariance = rows @ np.tensordot(1 / self.sizes, squares, 1) @ rows.T
        noise = half_width(covariance, self.sizes, risk, np.zeros(len(rows)))
        support = np.arange(self._low, self._high + 1.0)
        cdf = self._curve(width, np.sum(means, axis=0))(support + 0.5)
        return Fit(support, cdf, variances, noise, bias, width)

    def _detailed(self, width: float, bias: float) -> bool:
        """Say whether the levels up to some one show clearly more bias than was charged."""
        narrow = max(width / 5, 0.8 * self._spacing)
        detail = self._kernel(narrow) - self._kernel(width)
        gaps = np.cumsum([detail @ mean for mean, _ in self._moments], axis=0)
        spreads = np.array([((detail @ square) * detail).sum(1) for _, square in self._moments])
        errors = np.sqrt(np.cumsum(spreads.clip(0) / self.sizes[:, None], axis=0))
        return bool((np.abs(gaps) > bias + 4 * errors + 1 / self.sizes[-1])[1:].any())


def _straightened(carry: Map, base: Counts) -> Map:
    """Return a linear stand-in for the base level's map, with the least of its slopes.

    The bends of a map are not the distribution's, and must not be mistaken for its detail. With
    the least slope, no detail looks wider than it is.
    """
    ranks = np.searchsorted(base.weights.cumsum(), base.n * np.linspace(0.02, 0.98, 9))
    x = base.fine[ranks]
    slope, centre = (carry(x + 0.5) - carry(x - 0.5)).min(), carry(x[4:5])
    return lambda z: centre + slope * (z - x[4])


def _lumpy(level: Counts, width: float) -> bool:
    """Say whether some short run of counts holds far more or fewer fine paths than those nearby.

    The test is the Poisson likelihood ratio, on runs of 1, 2, 4, ... counts, against the mean
    over a window of the smoothing width.
    """
    from scipy.ndimage import uniform_filter1d
    from scipy.special import kl_div

    if np.ptp(level.fine) > 2 * _MAX_SPAN:
        return True
    places = (level.fine - level.fine.min()).astype(np.int64) + 2 * round(width)
    seen = np.bincount(places, level.weights, places.max() + 2 * round(width))
    window = round(width) | 1
    usual = np.maximum(uniform_filter1d(seen, window), 1 / window)
    threshold = math.log(len(seen)) + 6
    for _ in range(max(int(math.log2(width)) - 1, 1)):
        if kl_div(seen, usual).max() > threshold:
            return True
        seen, usual = (np.add.reduceat(a, np.arange(0, len(a), 2)) for a in (seen, usual))
    return False
