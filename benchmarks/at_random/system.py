"""What a family is given and what it returns, and the draws that all families use."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from benchmarks.at_random.laws import Law
from benchmarks.at_random.work import Load
from mlcdf import Event, Reaction, Schedule

_Item = TypeVar("_Item")

#: The slowest and the fastest rate of one molecule's reactions, in firings per horizon.
SLOWEST, FASTEST = 0.1, 1e5

#: The fewest and the most molecules that a network is built around.
FEWEST, MOST = 3, 1e9

#: The range of a network's *spread*: the most by which its counts fall short of that size.
SPREADS = 3, 1e7


@dataclass(frozen=True)
class Wishes:
    """What the question asks of a family, which grants as much as keeps its truth known."""

    horizon: float  # the last time
    event: str  # "timed", "triggered" by the state, or ""
    passage: bool


@dataclass(frozen=True)
class Passage:
    """A condition, and the law of the time at which it first holds."""

    condition: str
    law: Callable[[], Law]


@dataclass(frozen=True)
class System:
    """A network, and its truth. That is computed only on demand, since many a draw is dropped."""

    reactions: list[Reaction]
    initial: dict[str, int | str]
    outputs: list[str]  # all whose laws are known
    laws: Callable[[Sequence[str], np.ndarray], list[Law]]  # each output at each time, in turn
    load: Load
    features: list[str]
    parameters: dict[str, float] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    passage: Passage | None = None
    rules: dict[str, float | Schedule] = field(default_factory=dict)
    start: float = 0.0  # on the model's clock. The times of its laws count from there


Family = Callable[[np.random.Generator, Wishes], System]


def rounded(value: float) -> float:
    """Return three digits, so that a case is easy to read and to type."""
    return float(f"{value:.3g}")


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number for which each order of magnitude between two limits is as likely."""
    return rounded(math.exp(rng.uniform(math.log(low), math.log(high))))


def one_of(rng: np.random.Generator, items: Sequence[_Item]) -> _Item:
    """Draw an item."""
    return items[int(rng.integers(len(items)))]
