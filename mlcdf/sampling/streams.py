"""Seeds. A path's random numbers depend only on the seed, its stream and its index."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from mlcdf.simulators.batch import Scheme

#: What the `rng` keyword takes.
Rng = int | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator | None


def seed_from(rng: Rng) -> int:
    """Return the seed of a run. Passing that seed as `rng` repeats the run."""
    if isinstance(rng, Integral) and not isinstance(rng, bool):
        if int(rng) < 0:
            raise ValueError(f"rng must be a seed that is 0 or more, not {rng!r}.")
        return int(rng)
    if isinstance(rng, bool) or not isinstance(rng, Rng):
        raise TypeError(f"rng must be an integer seed, a NumPy Generator or None, not {rng!r}.")
    return int(np.random.default_rng(rng).integers(2**63))


@dataclass(frozen=True, order=True)
class Stream:
    """An endless series of samples from one simulator. Each `series` is independent."""

    scheme: Scheme
    series: int = 0

    def key(self, seed: int) -> np.ndarray:
        """Return the four words from which a kernel seeds this stream's paths."""
        step = np.array([self.scheme.tau], dtype="<f8").view("<u4").tolist()
        sequence = np.random.SeedSequence(seed, spawn_key=(*step, self.scheme.factor, self.series))
        return sequence.generate_state(4, np.uint64)
