"""A short look at a few exact paths: what one costs, and where they go."""

import copy
from dataclasses import dataclass

import numpy as np

from mlcdf.simulators import batch
from mlcdf.simulators.batch import Scheme
from mlcdf.simulators.program import LANES, Program

_WORK = 3e7  # about 30 ms


@dataclass(frozen=True)
class Scout:
    """The events and the counted work of one path, and the least and most seen of each row."""

    events: float
    work: float
    low: np.ndarray
    high: np.ndarray


def scout(program: Program, time: float) -> Scout:
    """Follow a few paths as far as a small budget allows, and extrapolate their cost.

    The seed is fixed: what is learnt here steers a run, and enters no estimate.
    """
    watcher = copy.copy(program)
    watcher.recorded = list(range(len(program.names)))
    scheme, times = Scheme(), np.linspace(0, time, 65)
    key = np.random.SeedSequence(0).generate_state(4, np.uint64)
    event = scheme.work(program, time, 0, 1 if program.large else LANES)
    paths = range(LANES if program.large else 4 * LANES)
    seen = batch.run(watcher, scheme, times, key, paths, budget=int(_WORK / event))
    events = seen.events * time / max(seen.reached, time * 1e-12)
    states = np.vstack([seen.states.reshape(-1, len(program.names)), program.initial])
    work = scheme.work(program, time, 1, round(events))
    return Scout(events, work, np.nanmin(states, axis=0), np.nanmax(states, axis=0))
