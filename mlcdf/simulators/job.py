"""The one argument of every kernel: a C structure of numbers and pointers to arrays."""

from __future__ import annotations

import ctypes
from typing import Any, TypeAlias

#: Pointers to int64 and to float64. Kernels index them.
Ints: TypeAlias = Any
Reals: TypeAlias = Any

#: How a kernel ended.
DONE, STOPPED, BAD_RATE, RUNAWAY, BAD_COUNT, CASCADE, BLOW_UP = range(7)

#: A path explodes if its rate climbs until it would need more events than this.
MAX_EVENTS = 1e11

#: Events may set each other off this many times in one instant.
MAX_CASCADE = 10_000

#: The places in `Job.tally`.
STARTED, EVENTS, NEGATIVE, TICKS, VISITS, FAULT_LANE, FAULT_ITEM, FAULT_COARSE = range(8)


class Job(ctypes.Structure):
    """A batch of paths. "By lane" means that item i of a lane is at i * width + lane."""

    structure: Any  # not a field: what the kernel is compiled for, known while it is compiled

    # The model: see `Program`. Row j of a table runs from `_start[j]` to `_start[j + 1]`.
    rows: int
    channels: int
    initial: Reals
    constants: Reals
    shape: Ints
    operand: Ints
    operand_start: Ints
    affected: Ints
    affected_start: Ints
    change: Reals
    change_row: Ints
    change_row_start: Ints

    # The request.
    key: Ints  # four words that, with a path's index, seed its stream
    first: int  # the index of the first path
    paths: int
    times: Reals  # the output times, ascending
    slots: int  # how many there are
    recorded: Ints  # the rows to record
    columns: int  # how many there are
    members: int  # 2 for a coupled pair, else 1
    tau: float  # the step of the leap path, or of the coarser of two
    factor: int  # fine steps in a coarse one
    slack: float  # how far below zero a leap may land before that counts as blowing up
    budget: int  # events after which to give up
    halt: Ints  # another thread sets this to make the kernel return

    # The answer.
    out: Reals  # by path, output time, member and column
    tally: Ints

    # The paths in progress, by lane.
    x: Reals  # the state of the only path, or of the finer one
    z: Reals  # the state of the coarser one
    before: Reals  # x, then z, at the start of a leap
    rate: Reals  # propensities, a row a channel
    frozen: Reals  # those of the coarser path, held between its grid times
    sums: Reals  # running sums of propensities
    stream: Ints  # the four words of the random number generator
    clock: Reals  # the time of the last jump
    jump: Reals  # the time of the next, or NaN if a propensity is bad
    pause: Reals  # the next output time
    total: Reals  # the rate of all channels together
    early_rate: Reals  # what it was before the path grew long
    step: Reals  # leaps begun
    dipped: Reals  # 1 if a leap path has been below zero
    path: Ints  # counted from `first`, or -1 in an idle lane
    slot: Ints  # the next output time to record
    born: Ints  # `tally[TICKS]` when the path began
    stale: Ints  # 1 if the state has changed behind the back of the dependency graph
    armed: Reals  # each trigger's value when last seen
    due: Reals  # 1 for each event that waits to run
    held: Reals  # the values that those will assign


#: The name of each field's type, in order. Each takes eight bytes.
FIELDS = {field: kind for field, kind in Job.__annotations__.items() if field != "structure"}

_C_TYPES: dict[str, Any] = {"int": ctypes.c_int64, "float": ctypes.c_double}
Job._fields_ = [(field, _C_TYPES.get(kind, ctypes.c_void_p)) for field, kind in FIELDS.items()]
