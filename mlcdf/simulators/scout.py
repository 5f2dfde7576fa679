"""A short look at a few exact paths: what one costs, and where they go."""

import copy
from dataclasses import dataclass

import numpy as np

from mlcdf.lanes import LANES
from mlcdf.program.program import Program
from mlcdf.simulators import batch
from mlcdf.simulators.scheme import EXACT

#: The counted work of a quick look and of a thorough one: about 30 ms and 1 s.
_QUICK, _THOROUGH = 3e7, 1e9


@dataclass(frozen=True)
class Scout:
    """The events and the counted work of one path, and the least and most seen of each row."""

    events: float
    work: float
    low: np.ndarray
    high: np.ndarray
    finished: bool


def scout(program: Program, time: float, thorough: bool, halt: np.ndarray) -> Scout:
    """Follow a few paths as far as a small budget allows, and extrapolate their cost.

    The seed is fixed: what is learnt here steers a run, and enters no estimate.
    """
    watcher = copy.copy(program)
    watcher.recorded = list(range(len(program.names)))
    scheme, times = EXACT, np.linspace(0, time, 65)
    key = np.random.SeedSequence(0).generate_state(4, np.uint64)
    event = scheme.work(program, time, 0, 1 if program.large else LANES)
    paths = range(LANES if program.large else 4 * LANES)
    budget = int((_THOROUGH if thorough else _QUICK) / event)
    seen = batch.run(watcher, scheme, times, key, paths, halt, budget)
    states = np.vstack([np.concatenate(seen.states[:, :, 0]), program.initial])
    low, high = np.nanmin(states, axis=0), np.nanmax(states, axis=0)
    return Scout(seen.pace, scheme.work(program, time, 1, seen.pace), low, high, seen.finished)
