"""Networks of conversions, inflows and losses, with any counts and rates.

What is lost is counted in the species Z. That never falls, so it has reached a level by some time
exactly if it is at or above the level then, which gives the law of a first passage.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks.at_random.laws import Law, passage_law
from benchmarks.at_random.linear import GONE, Change, Linear
from benchmarks.at_random.system import (
    FASTEST,
    FEWEST,
    MOST,
    SLOWEST,
    SPREADS,
    Passage,
    System,
    Wishes,
    log_uniform,
    one_of,
    rounded,
)
from mlcdf import Event, Reaction

_MOST_SPECIES = 6

#: The chances that a conversion is reversible, that one more closes a cycle, that a species is
#: lost, that there is an inflow, that a species starts empty, and that the start is drawn.
_REVERSIBLE, _CYCLE, _LOST, _FED, _EMPTY, _DRAWN = 0.6, 0.4, 0.3, 0.5, 0.3, 0.1

#: The most by which a dose, or the inflow in one horizon, differs from the network's size.
_LOPSIDED = 30

#: Half of the one-way rates stay below this many per horizon, or most networks would soon be empty.
_LEISURELY = 10


def first_order(rng: np.random.Generator, wishes: Wishes) -> System:
    """Draw a first-order network."""
    horizon, size = wishes.horizon, log_uniform(rng, FEWEST, MOST)
    network = _network(rng, size, horizon)
    reactions, parameters, events = network.reactions(), {}, []
    features = ["drawn"] * network.poisson_start
    if wishes.event == "timed":
        change, assignments = _change(rng, network, size, horizon)
        for j, (link, rate) in enumerate(network.rates.items()):
            if change.rates[link] != rate:
                reactions[j], parameters["k"] = Reaction(" -> ".join(link), rate="k"), rate
        network = replace(network, change=change)
        events.append(Event(f"time >= {change.time}", assignments))

    level = max(round(network.means(horizon * rng.uniform(0.05, 1, size=1))[0, -1]), 1)

    def reached(times: np.ndarray) -> tuple[np.ndarray, float]:
        laws = network.laws(["Z"], times)
        chances = [1 - law.cdf(np.array(level - 1)) for law in laws]
        return np.array(chances), max(law.error for law in laws)

    def laws(outputs: Sequence[str], times: np.ndarray) -> list[Law]:
        found = []
        for output in outputs:
            if output == "Seen":
                chances, error = reached(times)
                found += [Law(np.arange(2), np.array([1 - p, 1]), error) for p in chances]
            else:
                found += network.laws([output], times)
        return found

    initial: dict[str, int | str] = {
        name: f"poisson({count})" if network.poisson_start else count
        for name, count in network.start.items()
    }
    outputs = [*network.species, " + ".join(sorted(rng.choice(network.species, 2, replace=False)))]
    if wishes.event == "triggered":
        events.append(Event(f"Z >= {level}", {"Seen": 1}))
        parameters["Seen"] = 0
        outputs.append("Seen")
    passage = Passage(f"Z >= {level}", lambda: passage_law(reached, horizon))
    load = network.load(horizon, smooth=not wishes.passage and wishes.event != "triggered")
    return System(reactions, initial, outputs, laws, load, features, parameters, events, passage)


def _network(rng: np.random.Generator, size: float, horizon: float) -> Linear:
    """Draw a tree of conversions, perhaps with a cycle, and the ways in and out of it."""

    def one_way() -> float:
        return log_uniform(rng, SLOWEST, one_of(rng, [_LEISURELY, FASTEST]))

    names = [f"S{i}" for i in range(rng.integers(1, _MOST_SPECIES + 1))]
    spread = min(log_uniform(rng, *SPREADS), size)
    rates: dict[tuple[str, str], float] = {}
    for i, name in enumerate(names[1:], 1):
        source = one_of(rng, names[:i])
        if rng.random() < _REVERSIBLE:
            faster = log_uniform(rng, SLOWEST, FASTEST)
            pair = [faster, faster / log_uniform(rng, 1, spread)]
            rates[source, name], rates[name, source] = rng.permutation(pair)
        else:
            rates[source, name] = one_way()
    if len(names) > 2 and rng.random() < _CYCLE:
        rates[names[-1], names[0]] = one_way()
    for name in [name for name in names if rng.random() < _LOST] or names[-1:]:
        rates[name, "Z"] = one_way()

    start = {name: round(size / log_uniform(rng, 1, spread)) for name in names}
    start = {name: count for name, count in start.items() if count and rng.random() > _EMPTY}
    if rng.random() < _FED:
        rates[GONE, names[0]] = size * log_uniform(rng, 1 / _LOPSIDED, _LOPSIDED)
    else:
        start[names[0]] = round(size)
    rates = {link: rounded(rate / horizon) for link, rate in rates.items()}
    return Linear([*names, "Z"], rates, start, poisson_start=bool(start) and rng.random() < _DRAWN)


def _change(
    rng: np.random.Generator, network: Linear, size: float, horizon: float
) -> tuple[Change, dict[str, str | float]]:
    """Draw a dose, a random thinning or a new rate, and return it with the event's assignments."""
    states = len(network.species) + 1
    moved, added, rates = np.eye(states), np.zeros(states), dict(network.rates)
    i = rng.integers(len(network.species) - 1)  # not Z, which must never fall
    name, kind = network.species[i], one_of(rng, ["dose", "thinning", "rate"])
    assignments: dict[str, str | float]
    if kind == "dose":
        added[i] = np.ceil(size / log_uniform(rng, 1, _LOPSIDED))
        assignments = {name: f"{name} + {added[i]:.0f}"}
    elif kind == "thinning":
        kept = rounded(rng.random())
        moved[i, i], moved[i, -1] = kept, 1 - kept
        assignments = {name: f"binomial({name}, {kept})"}
    else:
        link = one_of(rng, [link for link in rates if link[0] != GONE])
        old = rates[link]
        while rates[link] == old:
            rates[link] = rounded(log_uniform(rng, SLOWEST, FASTEST) / horizon)
        assignments = {"k": rates[link]}
    return Change(rounded(horizon * rng.uniform(0.05, 0.95)), moved, added, rates), assignments
