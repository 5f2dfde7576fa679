"""Seeds. A path's random numbers depend only on the seed, its stream and its index."""

import hashlib
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from mlcdf.simulators.scheme import Scheme

#: What the `rng` keyword takes.
Rng = int | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator | None


_FIRST_SIMULATORS = ("direct", "leap", "leap_pair", "exact_pair")


def seed_from(rng: Rng) -> int:
    """Return the seed of a run. Passing that seed as `rng` repeats the run."""
    if isinstance(rng, Integral) and not isinstance(rng, bool):
        if int(rng) < 0:
            raise ValueError(f"rng must be a seed that is 0 or more, not {rng!r}.")
        return int(rng)
    if isinstance(rng, bool) or not isinstance(rng, Rng):
        raise TypeError(f"rng must be an integer seed, a NumPy Generator or None, not {rng!r}.")
    return int(np.random.default_rng(rng).integers(2**63))


@dataclass(frozen=True)
class Stream:
    """An endless series of samples from one simulator. Each `series` is independent."""

    scheme: Scheme
    series: int = 0

    def key(self, seed: int) -> np.ndarray:
        """Return the four words from which a kernel seeds this stream's paths."""
        settings = self.scheme.settings
        if self.scheme.name not in _FIRST_SIMULATORS:
            digest = hashlib.sha256(repr(settings).encode()).digest()
            words = np.frombuffer(digest[:16], "<u4").tolist()
        else:  # as the first release had it, so that its seeds and checkpoints hold
            words = np.array([settings.get("tau", 0)], dtype="<f8").view("<u4").tolist()
            words.append(0 if self.scheme.name == "exact_pair" else settings.get("factor", 1))
        sequence = np.random.SeedSequence(seed, spawn_key=(*words, self.series))
        return sequence.generate_state(4, np.uint64)
