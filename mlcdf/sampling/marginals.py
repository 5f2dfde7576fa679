"""The samples of several outputs and times, each counted by itself and packed small."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mlcdf.sampling.counts import TALLIES, Counts


@dataclass(frozen=True)
class Marginals:
    """What `Counts` is for one output at one time, for many. The tallies are the same.

    Attributes
    ----------
    arrays
        Three for each output and time: the first value, the steps to the others if all are whole
        (or else those values themselves), and the weights. Each has the smallest type that will do.
    """

    arrays: tuple[np.ndarray, ...]
    events: int = 0
    negative: int = 0
    lost: int = 0

    @classmethod
    def of(cls, parts: Iterable[Counts], *tallies: int) -> Marginals:
        """Pack the counts of each output and time."""
        return cls(tuple(array for counts in parts for array in _packed(counts)), *tallies)

    @classmethod
    def merge(cls, parts: Sequence[Marginals]) -> Marginals:
        """Pool the samples of one or more parts."""
        parts = [part for part in parts if part.n] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        targets = range(len(parts[0].arrays) // 3)
        merged = (Counts.merge([part.marginal(i) for part in parts]) for i in targets)
        return cls.of(merged, *(sum(getattr(part, name) for part in parts) for name in TALLIES))

    @property
    def n(self) -> int:
        """The number of paths."""
        return int(self.arrays[2].sum(dtype=np.int64))

    @property
    def size(self) -> int:
        """The number of distinct values that are held."""
        return sum(map(len, self.arrays[2::3]))

    @property
    def nbytes(self) -> int:
        """The memory that they take."""
        return sum(array.nbytes for array in self.arrays)

    def marginal(self, i: int) -> Counts:
        """Return the counts of one output at one time."""
        first, rest, weights = self.arrays[3 * i : 3 * i + 3]
        if rest.dtype != float:
            rest = first + rest.cumsum(dtype=np.int64)  # several times as quick as in floats
        tallies = (getattr(self, name) for name in TALLIES)
        return Counts(np.concatenate([first, rest])[None], weights.astype(np.int64), *tallies)


#: The samples of one stream.
Samples = Counts | Marginals


def merge(parts: Sequence[Samples]) -> Samples:
    """Pool some samples of one kind. Parts that are empty may be of either."""
    parts = [part for part in parts if part.n] or parts[:1]
    return type(parts[0]).merge(parts)  # type: ignore[arg-type]


def _packed(counts: Counts) -> list[np.ndarray]:
    values = counts.fine
    whole = np.abs(values).max() < 2**52 and np.array_equal(values, np.floor(values))
    rest = _narrowed(np.diff(values)) if whole else values[1:].copy()
    return [values[:1].copy(), rest, _narrowed(counts.weights)]


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    return numbers.astype(np.min_scalar_type(int(numbers.max(initial=0))))
