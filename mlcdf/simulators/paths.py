"""Lanes that take up one path after another: beginning a path, and recording its outputs."""

from __future__ import annotations

from typing import Any

from mlcdf.lanes.draws import seed
from mlcdf.lanes.marks import traced
from mlcdf.lanes.record import Ints, Reals
from mlcdf.lanes.values import each
from mlcdf.program.program import Program
from mlcdf.simulators.events import EventJob, set_out
from mlcdf.simulators.job import STARTED, scratch


class PathJob(EventJob):
    """The job of a simulator whose lanes need not keep step."""

    stream: Ints = scratch(4)  # the words of the random number generator
    path: Ints = scratch()  # counted from `first`, or -1 in an idle lane
    slot: Ints = scratch()  # the next output time to record

    @classmethod
    def set_up(cls, program: Program, values: dict[str, Any]) -> None:
        super().set_up(program, values)
        values["path"][:] = -1


@traced
def begin_path(job: PathJob, lane: int) -> int:
    """Give an idle lane the next path of the batch. Return a status."""
    path = job.tally[STARTED]
    job.tally[STARTED] += 1
    job.path[lane], job.slot[lane], job.clock[lane] = path, 0, 0.0
    for row in each(job.rows):
        job.x[row * job.width + lane] = job.initial[row]
    seed(job.key, job.first + path, job.stream, lane, job.width)
    return set_out(job, lane, path)


@traced
def record(job: PathJob, lane: int, member: int, state: Reals) -> None:
    """Write the next output of one member of a lane's sample."""
    at = ((job.path[lane] * job.slots + job.slot[lane]) * job.members + member) * job.columns
    for column in each(job.columns):
        job.out[at + column] = state[job.recorded[column] * job.width + lane]
