"""Seeds. A path's random numbers depend only on the seed, its stream and its index."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from mlcdf.simulators.scheme import EXACT, Scheme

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


@dataclass(frozen=True)
class Stream:
    """An endless series of samples from one simulator. Each `series` is independent."""

    scheme: Scheme
    series: int = 0

    def key(self, seed: int) -> np.ndarray:
        """Return the four words from which a kernel seeds this stream's paths."""
        tau, factor = signature(self.scheme)
        step = np.array([tau], dtype="<f8").view("<u4").tolist()
        sequence = np.random.SeedSequence(seed, spawn_key=(*step, factor, self.series))
        return sequence.generate_state(4, np.uint64)


def signature(scheme: Scheme) -> tuple[float, int]:
    """Return the two numbers that stand for a scheme in seeds and in checkpoints."""
    factor = 0 if scheme.name == "exact_pair" else scheme.settings.get("factor", 1)
    return scheme.settings.get("tau", 0.0), factor


def signed(tau: float, factor: int) -> Scheme:
    """Return the scheme that has a `signature`."""
    if not tau:
        return EXACT
    if factor > 1:
        return Scheme("leap_pair", tau=tau, factor=factor)
    return Scheme("leap" if factor else "exact_pair", tau=tau)
