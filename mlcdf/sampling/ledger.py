"""The samples of one stream.

An estimator is a fixed series of requests, each for so many samples of a stream and each decided
by the samples before it. So a stream is kept in *segments*, one a request. The same call, run again
on a checkpoint, meets the same segments, makes the same decisions, and gives the same answer.
"""

import numpy as np

from mlcdf.sampling.counts import Counts

#: Distinct samples that may wait in separate batches, beyond twice those already merged.
_UNMERGED = 2**18


class Ledger:
    """Whole segments, then the batches of an unfinished one.

    Attributes
    ----------
    used : Counts
        The total of the segments that this call has asked for so far.
    """

    def __init__(self, members: int, keep: bool = True) -> None:
        """Without `keep`, a segment is dropped once it is used: only a checkpoint needs it."""
        self.segments: list[Counts] = []
        self.tail: list[Counts] = []
        self.used = Counts(np.zeros((members, 0)))
        self._keep, self._next = keep, 0

    @property
    def drawn(self) -> int:
        """The number of samples that are used, or in the unfinished segment."""
        return self.used.n + sum(batch.n for batch in self.tail)

    def add(self, batch: Counts) -> None:
        """Take a batch. Merging waits until it is worth its cost."""
        self.tail.append(batch)
        waiting = sum(len(part.weights) for part in self.tail)
        if waiting > 2 * len(self.tail[0].weights) + _UNMERGED:
            self.tail = [Counts.merge(self.tail)]

    def use(self, n: int) -> bool:
        """Bring segments into use until they hold n samples. Say whether they do."""
        while self.used.n < n:
            if self._next == len(self.segments):
                if self.drawn < n:
                    return False
                self.segments.append(Counts.merge(self.tail))
                self.tail = []
            self.used = Counts.merge([self.used, self.segments[self._next]])
            if self._keep:
                self._next += 1
            else:
                self.segments.pop()
        return True

    def first(self, n: int) -> Counts:
        """Return at least the first n samples, or all that there are."""
        return self.used if self.use(n) else Counts.merge([self.used, *self.tail])
