"""A network that has nothing to do with the one beside it, and so must change none of its answers.

It shares that one's leaps, so it sets their length when it is fast, and takes theirs when slow.
"""

import numpy as np

from benchmarks.at_random.linear import GONE, Linear
from benchmarks.at_random.system import (
    FASTEST,
    FEWEST,
    MOST,
    SLOWEST,
    System,
    log_uniform,
    one_of,
    rounded,
)

#: The most by which a reverse rate differs from its forward one.
_LOPSIDED = 3


def neighbour(rng: np.random.Generator, horizon: float) -> System:
    """Draw an exchange between two species, with a flow through it that is no faster."""
    size, exchange = log_uniform(rng, FEWEST, MOST), log_uniform(rng, SLOWEST, FASTEST)
    through = log_uniform(rng, SLOWEST, exchange)
    rates = {
        (GONE, "U"): size * through,
        ("U", "V"): exchange,
        ("V", "U"): exchange * log_uniform(rng, 1 / _LOPSIDED, _LOPSIDED),
        ("V", GONE): through,
    }
    start = {"U": round(size), "V": one_of(rng, [0, round(size)])}
    network = Linear(["U", "V"], {k: rounded(v / horizon) for k, v in rates.items()}, start)
    load = network.load(horizon)
    return System(network.reactions(), dict(start), ["U", "V"], network.laws, load, [])
