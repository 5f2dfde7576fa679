"""Running one batch of paths on a kernel, and explaining a path that fails."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcdf.errors import ModelError, SimulationError
from mlcdf.network.clock import just_after
from mlcdf.network.model import is_count
from mlcdf.simulators import cache, job
from mlcdf.simulators.job import Job
from mlcdf.simulators.program import LANES, Program


class LeapError(SimulationError):
    """A leap path failed, where a shorter step might not."""


@dataclass(frozen=True, order=True)
class Scheme:
    """One of the four simulators.

    ==================  =====================================================
    ``tau`` is 0        an exact path
    ``factor`` is 1     a leap path with step ``tau``
    ``factor`` is K     a leap path with step ``tau / K``, and one with ``tau``
    ``factor`` is 0     an exact path, and a leap path with step ``tau``
    ==================  =====================================================
    """

    tau: float = 0.0
    factor: int = 1

    @property
    def members(self) -> int:
        """The number of paths in one sample."""
        return 1 if self.factor == 1 else 2

    @property
    def exact(self) -> bool:
        """Whether the only path, or the finer one, is exact."""
        return not (self.tau and self.factor)

    def kernel(self, program: Program) -> str:
        """Return the name of the kernel that runs this scheme."""
        if not self.tau:
            return "graph" if program.large else "direct"
        return "leap" if self.factor else "exact_pair"

    def work(self, program: Program, time: float, paths: int, events: float) -> float:
        """Return the counted work of some samples. Its unit is about a nanosecond of one core.

        The weights are fixed, so that no decision depends on a clock or on the machine.
        """
        channels, rows = len(program.laws), len(program.names)
        if not self.exact:
            leap = (0.9 + 2.0 * self.members) * channels + 0.3 * rows + program.arithmetic
            return paths * (20 + leap * self.factor * round(time / self.tau))
        if self.kernel(program) == "graph":
            reach = len(program.tables["affected"]) / channels
            return paths * (50 + 3 * channels) + events * (25 + 1.2 * channels**0.5 + 2.5 * reach)
        event = (0.7 + program.arithmetic + 0.14 * channels) * (1.65 if self.tau else 1)
        return paths * (50 + 2 * rows) + events * event


@dataclass(frozen=True)
class Paths:
    """What a kernel returns."""

    states: np.ndarray  # by path, output time, member (fine first) and recorded row
    events: int  # jumps of the exact paths that ended
    negative: int  # samples in which a leap path went below zero
    finished: bool
    pace: float  # the mean jumps of a path, with those cut short going on at their last rate


def require_plain(program: Program, method: str) -> None:
    """Refuse events and time-dependent rates, for a method that cannot honour them."""
    model = program.model
    timed = (r for r, law in zip(model.reactions, model.propensities, strict=True) if law.timed)
    causes = [event.label for event in model.events]
    causes += [f"time-dependent rate of {reaction.label}" for reaction in timed]
    if causes:
        raise ModelError(
            f"{method} cannot handle the {causes[0]}. Exact paths can: use simulate without tau, "
            "or estimate with method='auto' or 'ssa'."
        )


def prepare(program: Program, scheme: Scheme) -> Any:
    """Return the kernel for a scheme, compiling it if need be."""
    if scheme.tau:
        require_plain(program, "Tau-leaping, and so multi-level sampling,")
    kernel = scheme.kernel(program)
    return cache.get(kernel, program.structure(kernel))


def run(
    program: Program,
    scheme: Scheme,
    times: np.ndarray,
    key: np.ndarray,
    paths: range,
    halt: np.ndarray | None = None,
    budget: int = 2**62,
) -> Paths:
    """Draw the paths with the given indices, from the streams that `key` selects.

    The kernel returns early if another thread sets `halt[0]`, or once each lane has made
    `budget` jumps. States that were not reached are then NaN.
    """
    kernel = prepare(program, scheme)
    width = 1 if scheme.kernel(program) == "graph" else LANES
    rows, channels, switches = len(program.names), len(program.laws), program.switches
    heights = dict.fromkeys(["clock", "jump", "pause", "total", "step", "dipped"], 1)
    heights |= dict.fromkeys(["path", "slot", "born", "stale", "early_rate"], 1)
    heights |= {"x": rows + 1, "z": rows + 1, "before": 2 * rows, "stream": 4}
    heights |= dict.fromkeys(["rate", "frozen", "sums"], channels + 4)
    heights |= dict.fromkeys(["armed", "due"], len(switches))
    heights["held"] = sum(len(switch.assignments) for switch in switches)
    arrays = _scratch(heights, width) | program.tables
    arrays["path"][:], arrays["x"][-1], arrays["z"][-1] = -1, 1, 1
    arrays |= {
        "initial": program.initial,
        "constants": program.constants,
        "key": key,
        "times": times,
        "recorded": np.array(program.recorded, dtype=np.int64),
        "halt": np.zeros(1, dtype=np.int64) if halt is None else halt,
        "out": np.full((len(paths), len(times), scheme.members, len(program.recorded)), np.nan),
        "tally": np.zeros(8, dtype=np.int64),
    }
    status = kernel(
        Job(
            rows=rows,
            channels=channels,
            first=paths.start,
            paths=len(paths),
            slots=len(times),
            columns=len(program.recorded),
            members=scheme.members,
            tau=scheme.tau,
            factor=scheme.factor,
            slack=100 * np.abs(program.tables["change"]).max(initial=1),
            budget=budget,
            **{field: array.ctypes.data for field, array in arrays.items()},
        )
    )
    if status not in (job.DONE, job.STOPPED):
        raise _explain(program, scheme, status, arrays)
    tally, busy = arrays["tally"], arrays["path"][0] >= 0
    jumps = tally[job.TICKS] - arrays["born"][0, busy]
    projected = (jumps + arrays["total"][0, busy] * (times[-1] - arrays["clock"][0, busy])).sum()
    return Paths(
        np.maximum(arrays["out"], 0, out=arrays["out"]) if scheme.tau else arrays["out"],
        events=int(tally[job.EVENTS]),
        negative=int(tally[job.NEGATIVE]),
        finished=status == job.DONE,
        pace=float(tally[job.EVENTS] + projected) / max(int(tally[job.STARTED]), 1),
    )


def _scratch(heights: dict[str, int], width: int) -> dict[str, np.ndarray]:
    """Return zeroed arrays by lane. Rows are aligned as the widest vector loads require."""
    block = np.zeros((sum(heights.values()) + 2) * width + LANES)
    start = -block.ctypes.data // 8 % LANES
    arrays = {}
    for field, height in heights.items():
        array = block[start : start + height * width].reshape(height, width)
        arrays[field] = array.view(np.int64) if job.FIELDS[field] == "Ints" else array
        start += height * width
    return arrays


def _explain(
    program: Program, scheme: Scheme, status: int, arrays: dict[str, np.ndarray]
) -> SimulationError:
    """Return the error for a failed path, from the state that the kernel left."""
    model = program.model
    lane, item, coarse = arrays["tally"][[job.FAULT_LANE, job.FAULT_ITEM, job.FAULT_COARSE]]
    time, state = arrays["clock"][0, lane], arrays["z" if coarse else "x"][:-1, lane]
    place = f"at time {time:.6g}, in the state {describe(program, state)}"
    if status == job.CASCADE:
        return SimulationError(
            f"Events set each other off past the limit of {job.MAX_CASCADE:,} times {place}. "
            f"The last was the {model.events[item].label}. Break the cycle."
        )
    if status == job.BAD_COUNT:
        event = model.events[item]
        values = {target: state[program.row[target]] for target in event.assignments}
        bad = next(
            k for k, v in values.items() if v != v or (k in model.initial and not is_count(v))
        )
        return SimulationError(
            f"The {event.label} set {bad!r} to {values[bad]} {place}. A species needs a whole "
            "number, 0 or more: use floor(), round() or max() in the assignment."
        )
    if status == job.RUNAWAY and not scheme.tau:
        return SimulationError(
            f"A path explodes {place}: its rate has climbed to {arrays['total'][0, lane]:.3g}, "
            f"and would pass the limit of {job.MAX_EVENTS:.0e} events in a path. Check the "
            "reactions that feed themselves, or ask for an earlier time."
        )
    problem = None
    if status == job.BAD_RATE:
        problem = bad_propensity(program, np.maximum(state, 0) if scheme.tau else state, time)
    if scheme.exact and (problem or not scheme.tau):
        problem = problem or "The total propensity overflows"
        return SimulationError(f"{problem} {place}. It must be finite, and 0 or more.")
    step = scheme.tau if coarse or scheme.exact else scheme.tau / scheme.factor
    return LeapError(
        f"{problem or 'A leap path blows up'} {place}, with the step tau = {step:.6g}. "
        + ("It must be finite, and 0 or more. Mend it, or t" if problem else "T")
        + "ake a smaller step."
    )


def describe(program: Program, state: np.ndarray) -> str:
    """Return a state as text."""
    counts = [f"{name} = {value:.12g}" for name, value in zip(program.names, state, strict=True)]
    return ", ".join(counts[:30]) + ", ..." * (len(counts) > 30)


def bad_propensity(program: Program, state: np.ndarray, time: float) -> str | None:
    """Name the first reaction whose propensity in a state is negative, infinite or NaN."""
    values = program.values(range(len(state)), state)
    for j in (j for members in program.members for j in members):
        rate = float(program.guarded(j).evaluate(values, just_after(time)))
        if not 0 <= rate < math.inf:
            return f"The propensity of {program.model.reactions[j].label} is {rate:.6g}"
    return None
