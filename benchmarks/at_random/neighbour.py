"""A network that has nothing to do with the one beside it, and so must change none of its answers.

It shares that one's leaps, so it sets their length when it is fast, and takes theirs when slow.
"""

import numpy as np

from benchmarks.at_random import work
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

#: The most molecules beside a network that allows no leaps.
_MOST_SINGLY = 1000


def neighbour(rng: np.random.Generator, horizon: float, leapable: bool = True) -> System:
    """Draw an exchange between two species, with a flow through it that is no faster."""
    size = log_uniform(rng, FEWEST, MOST if leapable else _MOST_SINGLY)
    exchange = log_uniform(rng, SLOWEST, FASTEST)
    through = log_uniform(rng, SLOWEST, exchange)
    rates = {
        (GONE, "U"): size * through,
        ("U", "V"): exchange,
        ("V", "U"): exchange * log_uniform(rng, 1 / _LOPSIDED, _LOPSIDED),
        ("V", GONE): through,
    }
    start = {"U": round(size), "V": one_of(rng, [0, round(size)])}
    network = Linear(["U", "V"], {k: rounded(v / horizon) for k, v in rates.items()}, start)
    firings = size * sum(rate for (source, _), rate in rates.items() if source != GONE)
    load = network.load(horizon) if leapable else work.Load(len(rates), firings, 0)
    return System(network.reactions(), dict(start), ["U", "V"], network.laws, load, [])
