"""Running one batch of paths on a kernel."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mlcdf.errors import SimulationError
from mlcdf.lanes import cache
from mlcdf.program.program import Program
from mlcdf.simulators import faults, job
from mlcdf.simulators.scheme import Scheme
from mlcdf.work import SECOND, in_words

#: The most counted work of compiling a kernel, which nothing can interrupt.
MOST_COMPILING = 600 * SECOND

_FOLDER = Path(__file__).parent

#: The files whose code or numbers are compiled into the kernels.
_SOURCES = (
    *sorted(_FOLDER.rglob("*.py")),
    *sorted((_FOLDER.parent / "program").glob("*.py")),
    *sorted((_FOLDER.parent / "network").glob("*.py")),
)


@dataclass(frozen=True)
class Paths:
    """What a kernel returns."""

    states: np.ndarray  # by path, output time, member (fine first) and recorded row
    events: int  # jumps of the exact paths that ended
    negative: int  # samples in which a leap path went below zero
    lost: int  # paths that grew past 2**53, whose later outputs hold the state at that time
    finished: bool
    pace: float  # the mean jumps of a path, with those cut short going on at their last rate
    exact_events: float  # the same, for the exact paths that these stand for


def prepare(program: Program, scheme: Scheme) -> cache.Kernel:
    """Return the kernel for a scheme, compiling it if need be."""
    simulator = scheme.simulator(program)
    if simulator.plain:
        program.require_plain("Tau-leaping, and so multi-level sampling,")
    structure = simulator.structure(program)
    if structure.compile_work > MOST_COMPILING:
        raise SimulationError(
            f"This model's propensities and events would take {in_words(structure.compile_work)} "
            "to compile. Propensities that differ only in their parameters and species are "
            "compiled once, and one event with mod(time, period) can stand for many."
        )
    return cache.get(simulator.kernel, simulator.job, structure, _SOURCES)


def run(
    program: Program,
    scheme: Scheme,
    times: np.ndarray,
    key: np.ndarray,
    paths: range,
    halt: np.ndarray | None = None,
    budget: int = 2**62,
    losable: int = 0,
) -> Paths:
    """Draw the paths with the given indices, from the streams that `key` selects.

    The kernel returns early if another thread sets `halt[0]`, or once each lane has made
    `budget` jumps. States that were not reached are then NaN. Adaptive leaps may give up `losable`
    paths that grow past 2**53.
    """
    kernel, simulator = prepare(program, scheme), scheme.simulator(program)
    out = np.full((len(paths), len(times), scheme.members, len(program.recorded)), np.nan)
    tally = np.zeros(len(job.TALLIES), dtype=np.int64)
    values: dict[str, Any] = {
        **program.tables,
        **scheme.settings,
        **simulator.job.allocate(program, simulator.structure(program).width),
        "rows": len(program.names),
        "channels": len(program.laws),
        "initial": program.initial,
        "constants": program.constants,
        "key": key.view(np.int64),
        "first": paths.start,
        "paths": len(paths),
        "times": times,
        "slots": len(times),
        "recorded": np.array(program.recorded, dtype=np.int64),
        "columns": len(program.recorded),
        "members": scheme.members,
        "budget": budget,
        "losable": losable,
        "halt": np.zeros(1, dtype=np.int64) if halt is None else halt,
        "out": out,
        "tally": tally,
    }
    simulator.job.set_up(program, values)
    status = kernel(simulator.job.pack(values))
    if status not in (job.DONE, job.STOPPED):
        raise faults.explain(program, scheme, status, values)
    if "tau" in scheme.settings:  # a fixed step can overshoot below zero
        np.maximum(out, 0, out=out)
    events, begun = tally[job.EVENTS] + simulator.job.unfinished(values), max(tally[job.STARTED], 1)
    return Paths(
        out,
        events=int(tally[job.EVENTS]),
        negative=int(tally[job.NEGATIVE]),
        lost=int(tally[job.LOST]),
        finished=status == job.DONE,
        pace=float(events / begun),
        exact_events=float(simulator.job.exact_events(values) / begun),
    )
