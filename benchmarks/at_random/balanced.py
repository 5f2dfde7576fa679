"""Networks in detailed balance, started at equilibrium, often with a catalyst that comes and goes.

Choose a mean for each species, and give each reversible reaction rates at which its two directions
balance at those means. Independent Poisson counts with those means are then stationary under each
such reaction by itself. So is a multinomial law, if all reactions are conversions. A catalyst
multiplies both directions of a reaction alike. So whatever it does, as long as it takes no notice
of the other species, their distribution never changes, though the speed of their noise does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.at_random import work
from benchmarks.at_random.laws import Law, independent_sums
from benchmarks.at_random.system import (
    FASTEST,
    FEWEST,
    MOST,
    SLOWEST,
    SPREADS,
    System,
    Wishes,
    log_uniform,
    one_of,
    rounded,
)
from mlcdf import Event, Reaction

_SPECIES = ["A", "B", "C"]

#: The chances that the total is fixed, and that a reaction is catalysed if there is a catalyst.
_CLOSED, _CATALYSED = 0.2, 0.4

#: The chance that there is no catalyst.
_UNAIDED = 0.4

#: The least mean number of a visiting catalyst.
_RAREST = 0.01

#: The most copies of the catalyst at the start, and after an event.
_MOST_COPIES = 3

#: Below this mean a reactant's noise makes a binding far from linear, for the forecast of work.
_NEARLY_LINEAR = 100

#: The two sides of a reversible reaction.
_Link = tuple[list[str], list[str]]


@dataclass(frozen=True)
class _Catalyst:
    """The reactions of E, and of its other form F if it has one."""

    kind: str
    reactions: list[Reaction]
    start: dict[str, int]
    switches: float  # in one path


def balanced(rng: np.random.Generator, wishes: Wishes) -> System:
    """Draw a network in detailed balance. No first passage of its species is known."""
    horizon, size = wishes.horizon, log_uniform(rng, FEWEST, MOST)
    closed = rng.random() < _CLOSED
    spread = min(log_uniform(rng, *SPREADS), size)
    sizes = rng.permutation([size, size / spread, size / log_uniform(rng, 1, spread)])
    means = {name: rounded(each) for name, each in zip(_SPECIES, sizes, strict=True)}
    total = math.ceil(sum(means.values()))
    shares = {name: mean / sum(means.values()) for name, mean in means.items()}
    catalyst, links = _catalyst(rng, horizon), _links(rng, closed)

    reactions, fluxes = list(catalyst.reactions), []
    for i, (left, right) in enumerate(links):
        helper = []
        if catalyst.start and (i == 0 or rng.random() < _CATALYSED):
            helper = ["E" if i == 0 else one_of(rng, list(catalyst.start))]
        scarcest = min(means[name] for name in left + right)
        flux = scarcest * log_uniform(rng, SLOWEST, FASTEST) / horizon
        for reactants, products in [(left, right), (right, left)]:
            equation = f"{' + '.join(helper + reactants)} -> {' + '.join(helper + products)}"
            rate = flux / math.prod(means[name] for name in reactants)
            reactions.append(Reaction(equation, rate=rate))
        fluxes.append(2 * flux * (max(sum(catalyst.start.values()), 1) if helper else 1))

    initial: dict[str, int | str] = {name: f"poisson({mean})" for name, mean in means.items()}
    if closed:
        initial = {
            "A": f"binomial({total}, {shares['A']})",
            "B": f"binomial({total} - A, {means['B'] / (means['B'] + means['C'])})",
            "C": f"{total} - A - B",
        }

    def laws(outputs: Sequence[str], times: np.ndarray) -> list[Law]:
        counted = [output.split(" + ") for output in outputs]
        chances = np.array([[sum(shares[name] for name in names)] for names in counted])
        poisson = np.array([sum(means[name] for name in names) for names in counted])
        trials = np.full(chances.shape, total if closed else 0)
        found = independent_sums(trials, chances, 0 * poisson if closed else poisson)
        return [law for law in found for _ in times]

    events = [_event(rng, wishes, catalyst)] if wishes.event and catalyst.start else []
    bound = [name for link in links for side in link if len(side) > 1 for name in side]
    changes = [[right.count(name) - left.count(name) for name in means] for left, right in links]
    firings, turnovers = work.along(
        np.array([0, horizon]),
        np.tile(list(means.values()), (2, 1)),
        np.tile(fluxes, (2, 1)),
        np.array(changes),
    )
    triggered = bool(events) and wishes.event == "triggered"
    smooth = not triggered and all(means[name] > _NEARLY_LINEAR for name in bound)
    load = work.Load(
        len(reactions), firings + catalyst.switches, turnovers, smooth, catalyst.switches
    )
    features = [catalyst.kind, *["binding"] * bool(bound), *["closed"] * closed]
    outputs = [*_SPECIES, " + ".join(sorted(rng.choice(_SPECIES, 2, replace=False)))]
    return System(reactions, initial | catalyst.start, outputs, laws, load, features, {}, events)


def _links(rng: np.random.Generator, closed: bool) -> list[_Link]:
    """Draw three reactions, in any order, of which two join all the species."""
    a, b, c = (str(name) for name in rng.permutation(_SPECIES))
    links: list[_Link] = [([a], [b]), ([b], [c]), ([c], [a])]
    if not closed:
        links[0] = one_of(rng, [([a], [b]), ([a, a], [b]), ([b, b], [a]), ([a, b], [c])])
        links[2] = ([], [one_of(rng, _SPECIES)])
    return [links[i] for i in rng.permutation(len(links))]


def _catalyst(rng: np.random.Generator, horizon: float) -> _Catalyst:
    """Draw a catalyst that visits, switches between two forms, is lost or arrives; or none."""
    if rng.random() < _UNAIDED:
        return _Catalyst("uncatalysed", [], {}, 0)
    kind = one_of(rng, ["visiting", "switching", "lost", "arriving"])
    copies = one_of(rng, [1, int(rng.integers(1, _MOST_COPIES + 1))])
    off, on = (rounded(log_uniform(rng, SLOWEST, FASTEST**0.5) / horizon) for _ in range(2))
    switches = 2 * copies * min(on, off) * horizon + copies
    if kind == "visiting":
        on = rounded(off * log_uniform(rng, _RAREST, _MOST_COPIES))
        reactions = [Reaction("E ->", rate=off), Reaction("-> E", rate=on)]
        return _Catalyst(
            kind, reactions, {"E": one_of(rng, [0, copies])}, 2 * on * horizon + copies
        )
    active = int(rng.integers(copies + 1))
    if kind == "lost":
        active, on, switches = copies, 0, copies
    if kind == "arriving":
        active, off, switches = 0, 0, copies
    reactions = [Reaction("E -> F", rate=off), Reaction("F -> E", rate=on)]
    return _Catalyst(kind, reactions, {"E": active, "F": copies - active}, switches)


def _event(rng: np.random.Generator, wishes: Wishes, catalyst: _Catalyst) -> Event:
    """Draw an event that sets the catalyst: at a fixed time, or when it runs out or appears."""
    trigger = "E == 0" if catalyst.start["E"] else "E >= 1"
    if wishes.event == "timed":
        trigger = f"time >= {rounded(wishes.horizon * rng.uniform(0.05, 0.95))}"
    return Event(trigger, {"E": int(rng.integers(_MOST_COPIES + 1))})
