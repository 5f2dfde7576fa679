"""One or two species with nonlinear laws, few enough for the master equation.

Each species is made under a law that may depend on either, and decays. It may also be removed in a
second way. All laws are scaled so that the counts stay near sizes that are drawn first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.at_random import work
from benchmarks.at_random.laws import Law
from benchmarks.at_random.master import Chain, OfStates
from benchmarks.at_random.system import (
    FEWEST,
    Passage,
    System,
    Wishes,
    log_uniform,
    one_of,
    rounded,
)
from mlcdf import Event, Reaction

_SPECIES = ["X", "Y"]

#: The largest size of the first species, and of the product of both sizes.
_LARGEST, _LARGEST_PRODUCT = 2000, 5000

#: The range of decay rates, per horizon.
_SLOWEST, _FASTEST = 0.3, 100

#: The chances of a second species, of a second way of removal, and of bursts.
_PAIR, _REMOVED, _BURSTY = 0.6, 0.6, 0.2

#: The largest burst and Hill coefficient, and the most by which a regulator changes a rate.
_MOST_BURST, _STEEPEST, _MOST_FOLD = 5, 8, 30

#: The first box reaches so many standard deviations beyond the mean path.
_MARGIN = 6

#: The seconds that the master equation takes for a tick, and for each state in it.
_TICK, _STATE = 1.5e-5, 1.2e-8


@dataclass(frozen=True)
class _Channel:
    """A reaction, both as the package reads it and as the master equation does."""

    kind: str
    reaction: Reaction
    change: dict[int, int]
    propensity: OfStates


def nonlinear(rng: np.random.Generator, wishes: Wishes) -> System:
    """Draw a small nonlinear network."""
    horizon, sizes = wishes.horizon, [log_uniform(rng, FEWEST, _LARGEST)]
    if rng.random() < _PAIR:
        sizes.append(log_uniform(rng, 1, min(_LARGEST, _LARGEST_PRODUCT / sizes[0])))
    names, channels = _SPECIES[: len(sizes)], []
    for i, name in enumerate(names):
        decay = rounded(log_uniform(rng, _SLOWEST, _FASTEST) / horizon)
        reaction = Reaction(f"{name} ->", rate=decay)
        channels.append(_Channel("", reaction, {i: -1}, lambda x, i=i, k=decay: k * x[i]))  # type: ignore[misc]
        channels.append(_production(rng, i, sizes, decay))
        if rng.random() < _REMOVED:
            channels.append(_removal(rng, i, sizes, decay))
    changes = np.array([[each.change.get(i, 0) for i in range(len(names))] for each in channels])
    start = np.array([one_of(rng, [0, round(size * rng.uniform(0, 1.5))]) for size in sizes])

    def propensities(states: np.ndarray) -> np.ndarray:
        return np.array([each.propensity(states.astype(float)) for each in channels])

    times = work.watched_times(horizon)
    path = _mean_path(changes, propensities, start, times)
    events, triggered, timed, dose = [], None, None, np.zeros(len(names), dtype=int)
    if wishes.event == "timed":
        when, dose[0] = (
            rounded(horizon * rng.uniform(0.05, 0.95)),
            math.ceil(sizes[0] * rng.random()),
        )
        events.append(Event(f"time >= {when}", {"X": f"X + {dose[0]}"}))
        timed = when, lambda states: states + dose[:, None]
    if wishes.event == "triggered":
        ceiling = max(_level(rng, path[:, 0]), start[0] + 1, 2 * _MOST_BURST)
        events.append(Event(f"X >= {ceiling}", {"X": "floor(X / 2)"}))

        def triggered(states: np.ndarray) -> np.ndarray:
            return np.vstack(
                [np.where(states[0] >= ceiling, states[0] // 2, states[0]), states[1:]]
            )

    highest = path.max(axis=0) + dose
    spread = np.sqrt((highest + 1) * (changes.max(axis=0) + 1) / 2)  # bursts add to the variance
    box = np.ceil(highest + _MARGIN * spread + _MOST_BURST).astype(int)
    chain = Chain(changes, propensities, start, box, triggered, timed)
    weights = dict(zip(names, np.eye(len(names), dtype=int), strict=True))
    weights[" + ".join(names)] = np.ones(len(names), dtype=int)

    def laws(outputs: Sequence[str], times: np.ndarray) -> list[Law]:
        return chain.laws([weights[output] for output in outputs], times)

    # A goal must not hold only in the instant between a jump and the event that it sets off.
    unclear = wishes.event == "triggered" and len(names) == 1
    passage = _passage(rng, chain, path[:, -1], horizon, may_rise=not unclear)

    kinds = sorted({each.kind for each in channels} - {""})
    firings, turnovers = work.along(times, path, propensities(path.T).T, changes)
    corners = np.indices([2] * len(names)).reshape(len(names), -1) * box[:, None]
    ticks = propensities(corners).sum(axis=0).max() * horizon
    sharp = "threshold" in kinds or wishes.event == "triggered" or wishes.passage
    if sharp:  # a count may stay near a threshold
        firings = float(np.trapezoid(propensities(path.T).sum(axis=0), times))
    truth_seconds = ticks * (_TICK + _STATE * box.prod())
    load = work.Load(len(channels), firings, turnovers, not sharp, truth_seconds=truth_seconds)
    initial: dict[str, int | str] = dict(zip(names, start.tolist(), strict=True))
    reactions = [each.reaction for each in channels]
    return System(reactions, initial, list(weights), laws, load, kinds, {}, events, passage)


def _production(rng: np.random.Generator, i: int, sizes: list[float], decay: float) -> _Channel:
    """Draw the law under which species i is made."""
    j = int(rng.integers(len(sizes)))
    name, regulator = _SPECIES[i], _SPECIES[j]
    burst = int(rng.integers(2, _MOST_BURST + 1)) if rng.random() < _BURSTY else 1
    equation, change = f"-> {burst} {name}", {i: burst}
    rate, half = rounded(sizes[i] * decay / burst), math.ceil(sizes[j] * rng.uniform(0.1, 1))
    below, above = rng.permutation([rate, rounded(rate / log_uniform(rng, 1, _MOST_FOLD))]).tolist()
    kind = one_of(rng, ["mass_action", "hill", "threshold"])
    if kind == "hill":
        n = log_uniform(rng, 1, _STEEPEST)
        text = f"{below} + ({above} - {below}) * (1 - 1 / (1 + ({regulator} / {half})^{n}))"
        return _Channel(
            kind,
            Reaction(equation, propensity=text),
            change,
            lambda x: above + (below - above) / (1 + (x[j] / half) ** n),
        )
    if kind == "threshold":
        text = f"piecewise({below}, {regulator} < {half}, {above})"
        reaction = Reaction(equation, propensity=text)
        return _Channel(kind, reaction, change, lambda x: np.where(x[j] < half, below, above))
    if j < i:  # the other way as well could grow without end
        each = rounded(rate / sizes[j])
        reaction = Reaction(f"{regulator} -> {regulator} + {burst} {name}", rate=each)
        return _Channel("", reaction, change, lambda x: each * x[j])
    return _Channel("", Reaction(equation, rate=rate), change, lambda x: rate + 0 * x[i])


def _removal(rng: np.random.Generator, i: int, sizes: list[float], decay: float) -> _Channel:
    """Draw a second way in which species i is removed, about as fast as it decays."""
    j, name = int(rng.integers(len(sizes))), _SPECIES[i]
    pace = decay * log_uniform(rng, 1 / _MOST_FOLD**0.5, _MOST_FOLD**0.5)
    if one_of(rng, ["michaelis", "binding"]) == "michaelis":
        most, half = (
            rounded(pace * sizes[i] / 2),
            rounded(sizes[i] / log_uniform(rng, 1, _MOST_FOLD)),
        )
        reaction = Reaction(f"{name} ->", propensity=f"{most} * {name} / ({half} + {name})")
        return _Channel("michaelis", reaction, {i: -1}, lambda x: most * x[i] / (half + x[i]))
    k = rounded(pace / sizes[j])
    reaction = Reaction(f"{name} + {_SPECIES[j]} ->", rate=k)
    if i == j:
        return _Channel("binding", reaction, {i: -2}, lambda x: k * x[i] * np.maximum(x[i] - 1, 0))
    return _Channel("binding", reaction, {i: -1, j: -1}, lambda x: k * x[i] * x[j])


def _mean_path(
    changes: np.ndarray, propensities: OfStates, start: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return a rough (times, species) solution of the rate equations, to place levels and the box.

    A solver that controls its error would stall where a threshold holds a count in place. So each
    step is of fixed length, and treats a species' losses as a decay at their present rate.
    """
    made, used = np.maximum(changes, 0), np.maximum(-changes, 0)
    path = [start.astype(float)]
    for step in np.diff(times):
        counts = np.maximum(path[-1], 1e-9)
        flows = propensities(counts[:, None])[:, 0]
        path.append((counts + step * flows @ made) / (1 + step * flows @ used / counts))
    return np.array(path)


def _level(rng: np.random.Generator, means: np.ndarray) -> int:
    """Draw a count that a species is likely to come near, in the later part of its mean path."""
    mean = means[rng.integers(len(means) // 2, len(means))]
    return max(round(mean + rng.normal() * math.sqrt(mean + 1)), 0)


def _passage(
    rng: np.random.Generator, chain: Chain, means: np.ndarray, horizon: float, may_rise: bool
) -> Passage | None:
    """Draw a level for the last species to rise or fall to."""
    name, start, level = _SPECIES[len(chain.start) - 1], chain.start[-1], _level(rng, means)
    if level < start:
        return Passage(
            f"{name} <= {level}", lambda: chain.passage(lambda x: x[-1] <= level, horizon)
        )
    if not may_rise:
        return None
    level = max(level, start + 1)
    return Passage(f"{name} >= {level}", lambda: chain.passage(lambda x: x[-1] >= level, horizon))
