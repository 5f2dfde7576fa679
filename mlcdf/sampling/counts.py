"""The samples of one level, held as counts of the (fine, coarse) pairs that were seen."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

TALLIES = ("events", "negative", "lost")


@dataclass(frozen=True)
class Counts:
    """Distinct samples, with how often each came. They merge in any order.

    Attributes
    ----------
    values : ndarray, shape (members, distinct)
        The output of the fine path and, for a pair, that of the coarse one.
    weights : ndarray, shape (distinct,)
    events, negative, lost : int
        Jumps of the exact paths (for adaptive leaps, their counted work), samples in which a leap
        path went below zero, and paths that were given up on growing past 2**53.
    """

    values: np.ndarray
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    events: int = 0
    negative: int = 0
    lost: int = 0

    @classmethod
    def of(cls, samples: np.ndarray, *tallies: int) -> Counts:
        """Count samples of shape (members, n)."""
        return cls(*_distinct(samples, None), *tallies)

    @classmethod
    def merge(cls, parts: Sequence[Counts]) -> Counts:
        """Pool the samples of one or more parts."""
        parts = [part for part in parts if len(part.weights)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        values = np.concatenate([part.values for part in parts], axis=1)
        weights = np.concatenate([part.weights for part in parts])
        tallies = [sum(getattr(part, name) for part in parts) for name in TALLIES]
        return cls(*_distinct(values, weights), *tallies)

    @property
    def n(self) -> int:
        """The number of samples."""
        return int(self.weights.sum())

    @property
    def size(self) -> int:
        """The number of distinct samples."""
        return len(self.weights)

    @property
    def nbytes(self) -> int:
        """The memory that they take."""
        return self.values.nbytes + self.weights.nbytes

    def marginal(self, i: int) -> Counts:
        """Return the counts of one output at one time. These are of no other."""
        return self

    @property
    def fine(self) -> np.ndarray:
        """The output of the only path, or of the finer one."""
        return self.values[0]

    @property
    def coarse(self) -> np.ndarray | None:
        """The output of the coarser path, if there is one."""
        return self.values[1] if len(self.values) == 2 else None

    @property
    def cdf(self) -> np.ndarray:
        """The share of single paths at or below each value."""
        return self.weights.cumsum() / self.n

    @property
    def are_counts(self) -> bool:
        """Whether all values are whole and not negative. Those of a rule need not be."""
        return np.array_equal(self.values, np.abs(np.floor(self.values)))

    def moments(self, f: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of f(fine) - f(coarse). `f` may add a last axis."""
        change = f(self.fine) if self.coarse is None else f(self.fine) - f(self.coarse)
        mean = self.weights @ change / max(self.n, 1)
        return mean, self.weights @ (change - mean) ** 2 / max(self.n - 1, 1)

    def kurtosis(self) -> float:
        """Return the kurtosis of fine - coarse, which is 3 for a normal distribution."""
        change = self.fine if self.coarse is None else self.fine - self.coarse
        square = (change - self.weights @ change / max(self.n, 1)) ** 2
        spread = self.weights @ square
        return float(self.n * (self.weights @ square**2) / spread**2) if spread else np.nan

    def indicators(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of 1{fine <= x} - 1{coarse <= x}, at sorted points."""
        n = max(self.n, 1)

        def share(cells: np.ndarray) -> np.ndarray:
            return np.bincount(cells, self.weights, len(x) + 1)[:-1].cumsum() / n

        cells = np.searchsorted(x, self.values)
        mean = square = share(cells[0])
        if self.coarse is not None:
            mean = mean - share(cells[1])
            square = share(cells.min(axis=0)) - share(cells.max(axis=0))
        return mean, np.maximum(square - mean**2, 0) * n / max(n - 1, 1)


def _distinct(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct columns of `values` in sorted order, and the total weight of each."""
    size = values.shape[1]
    if (
        len(values) == 1 and size and values.max() >= values.min() + size
    ):  # too spread out for a table
        row, totals = _runs(values[0], weights)
        return row[None], totals
    axes, keys = [], np.zeros(size, dtype=np.int64)
    for row in values:
        low, high = (row.min(), row.max()) if size else (0, 0)
        if high < low + max(4 * size, 2**15) and np.array_equal(row, np.floor(row)):
            axis, places = np.arange(low, high + 1.0) + 0.0, (row - low).astype(np.int64)
        else:
            axis, places = np.unique(row, return_inverse=True)
        axes.append(axis)
        keys *= len(axis)
        keys += places
        del places  # these arrays are what limits memory at a tight tolerance
    shape = [len(axis) for axis in axes]
    if np.prod(shape) <= 4 * size + 2**15:
        totals = np.bincount(keys, weights)
        keys = np.flatnonzero(totals)
        totals = totals[keys]
    else:
        keys, totals = _runs(keys, weights)
    columns = [axis[at] for axis, at in zip(axes, np.unravel_index(keys, shape), strict=True)]
    return np.array(columns), totals.astype(np.int64, copy=False)


def _runs(keys: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys in sorted order, and the total weight of each, by sorting."""
    if weights is None:
        keys = np.sort(keys)
    else:
        order = np.argsort(keys, kind="stable")  # quick on runs that are already sorted
        keys, weights = keys[order], weights[order]
        del order
    ends = np.flatnonzero(np.append(keys[1:] != keys[:-1], True))
    return keys[ends], np.diff(ends + 1 if weights is None else weights.cumsum()[ends], prepend=0)
