"""The settings, tables and scratch arrays of adaptive leaps, and the sums that all steps share."""

from __future__ import annotations

from typing import Any

import numpy as np

from mlcdf import work
from mlcdf.lanes.marks import Lanes, Rows, compiled, traced
from mlcdf.lanes.operations import rough_inverse, smaller, sparse_dot
from mlcdf.lanes.record import FixedInts, FixedReals, Ints, Reals, Vectors
from mlcdf.lanes.values import each
from mlcdf.program.arithmetic import propensity
from mlcdf.program.program import Program
from mlcdf.simulators.adaptive.layout import ROSENBROCK, STAGES, Layout
from mlcdf.simulators.events import EventJob
from mlcdf.simulators.job import by_channel, scratch, state

#: What a path waits for once its leap has ended, beyond the noise: nothing more, an output, an
#: instant at which events may run, or to be given up.
ONWARD, OUTPUT, INSTANT, ABANDONED = 0.0, 1.0, 2.0, 3.0

#: A leap ends once a species has used this share of its room.
STALE = 0.6

#: Firings that are too few to matter, which keep a ratio finite.
NEGLIGIBLE = 1e-12


class AdaptiveJob(EventJob):
    """The job of adaptive leaps. Its `tally[EVENTS]` holds counted work."""

    # The settings.
    turnover: float  # the share of a species that may be made, or used up, in one leap
    few: float  # a channel is slow if so many of its firings would use up a species' room
    tolerance: float  # the error of a substep, in standard deviations of its noise
    integrator: int
    least_pace: float  # for implicit steps: the fastest growth or oscillation
    exaggeration: float  # for implicit steps: how many times over to add what they lose

    # The counted work of one path's substep, and of the rest of its leap.
    substep_work: float
    kick_work: float

    # The tables: see `Layout`.
    changer: FixedInts  # for each row, the channels that change it
    changer_start: FixedInts
    changed_by: FixedReals
    read: FixedReals  # 1 for a row that can influence the path
    most_room: FixedReals
    gauges: int  # their trees follow the laws, the smooth ones first
    smooth_gauges: int
    gauged: FixedInts  # for each gauge, the rows that it reads
    gauged_start: FixedInts
    slope_row: FixedInts  # for each channel, the rows that it reads
    slope_row_start: FixedInts
    entries: int  # of the matrix and its factors, the diagonal first
    assembled: FixedInts  # the entry that each term of the Jacobian goes to
    pivot: FixedInts  # the rows, in the order of elimination
    lower: FixedInts  # for each pivot, the entries below it, and their rows
    lower_row: FixedInts
    lower_row_start: FixedInts
    upper: FixedInts  # the same to the right of it
    upper_row: FixedInts
    upper_row_start: FixedInts
    updated: FixedInts  # the entry that each product of a lower and an upper one changes

    # The path.
    stream: Ints = scratch(4)
    path: Ints = scratch()  # counted from `first`, or -1 in an idle lane
    slot: Ints = scratch()  # the next output time to record
    y: Vectors = state()
    owed: Vectors = by_channel()
    behind: Vectors = by_channel()  # a slow channel's carry, as a time at its present rate
    rate: Vectors = by_channel()  # the propensities at y
    hazard: Vectors = scratch()  # what the slow channels must add up to before one fires
    horizon: Vectors = scratch()  # the next output time or alarm
    alarm: Vectors = scratch()  # the next alarm
    rings: Vectors = scratch()  # 1 if the horizon is that alarm
    latest: Vectors = scratch()  # the last moment before it, at which laws are read
    window: Vectors = scratch()  # until when a few samples of time can be trusted
    width: Vectors = scratch()  # the length of that window
    since: Vectors = scratch()  # the time of the last event or alarm
    span: Vectors = scratch()  # from then to the horizon
    spent: Vectors = scratch()  # counted work
    fired: Vectors = scratch()  # the events that an exact path would have had
    firings: Reals  # those of the paths that have ended

    # The leap.
    fast: Vectors = by_channel()  # 1 or 0
    slow: Vectors = by_channel()  # 0, or the factor near 1 by which a slow channel catches up
    start: Vectors = state()  # y when it began
    per_flux: Vectors = state()  # the pace that a species sets, for each molecule made or used
    per_net: Vectors = state()  # and for each molecule of net change
    per_rise: Vectors = state()  # the share of its room that one more molecule takes
    per_fall: Vectors = state()
    pace: Vectors = scratch()  # turnover in a unit of time
    trend: Vectors = scratch()  # the pace that implicit steps go by
    used: Vectors = scratch()  # turnover so far
    elapsed: Vectors = scratch()
    total: Vectors = scratch()  # the rate of the slow channels together
    first_total: Vectors = scratch()  # what it was when the leap began
    climb: Vectors = scratch()  # its relative slope in time
    jumps: Vectors = scratch()  # slow firings so far
    fresh: Vectors = scratch()  # 1 if the state has not been split yet
    awaits: Vectors = scratch()

    # The substep.
    length: Vectors = scratch()  # what the control of its error allows
    retry: Vectors = scratch()  # what the last failure allows
    failures: Vectors = scratch()  # in a row

    # Values in passing.
    trial: Vectors = state()
    whole: Vectors = state()
    room: Vectors = scratch(lambda program: 2 * len(program.names))  # smooth, then sharp
    stage: Vectors = scratch(lambda program: 7 * len(program.laws))
    gain: Vectors = by_channel()  # firings in a substep
    carried: Vectors = by_channel()
    flow: Vectors = by_channel()
    final: Vectors = by_channel()  # the propensities at `trial`
    next_fast: Vectors = by_channel()
    slope: Vectors = scratch(lambda program: len(program.derived(Layout).tables["slope_row"]))
    drift_in_time: Vectors = by_channel()
    matrix: Vectors = scratch(lambda program: program.derived(Layout).entries)
    solution: Vectors = state()

    @classmethod
    def set_up(cls, program: Program, values: dict[str, Any]) -> None:
        layout = program.derived(Layout)
        values.update(layout.tables, entries=layout.entries, firings=np.zeros(1))
        values.update(gauges=len(layout.trees), smooth_gauges=len(layout.gauges.smooth))
        values["substep_work"], values["kick_work"] = _weights(program, values["integrator"])
        values.setdefault("least_pace", 0.0)
        values.setdefault("exaggeration", 0.0)
        values["path"][:] = -1
        for field in ("x", "y", "trial", "whole"):
            values[field][-1] = 1

    @classmethod
    def unfinished(cls, values: dict[str, Any]) -> float:
        return _extrapolated(values, "spent")

    @classmethod
    def exact_events(cls, values: dict[str, Any]) -> float:
        return values["firings"][0] + _extrapolated(values, "fired")


def _extrapolated(values: dict[str, Any], field: str) -> float:
    """Return what a tally of the paths in progress would come to, at its mean rate so far."""
    busy = values["path"][0] >= 0
    share = np.maximum(values["clock"][0, busy] / max(values["times"][-1], 1e-300), 1e-15)
    return float((values[field][0, busy] / share).sum())


def _weights(program: Program, integrator: int) -> tuple[float, float]:
    """Return the counted work of a substep, and that of the rest of a leap."""
    layout, stages = program.derived(Layout), STAGES[integrator]
    tables, channels = layout.tables, len(program.laws)
    one_pass = work.STAGE_ENTRY * (channels + len(tables["changer"])) / 2
    substep = work.SUBSTEP + one_pass * (2 * stages + work.SUBSTEP_PASSES)
    substep += (stages + 1) * program.arithmetic
    kick = work.KICK + work.KICK_DRAW * channels + work.KICK_PASSES * one_pass
    kick += 4 * program.arithmetic + layout.gauging
    if integrator == ROSENBROCK:
        factoring = work.MATRIX_ENTRY * (len(tables["assembled"]) + len(tables["updated"]))
        factoring += 2 * (one_pass + program.arithmetic)
        solving = 2 * one_pass + work.MATRIX_ENTRY * layout.entries
        substep += factoring + stages * solving
        kick += factoring + 3 * solving
    return substep, kick


@traced
def moment(job: AdaptiveJob, time: Lanes) -> Lanes:
    """Return the time at which to read the laws: `time`, but before the alarm that ends a leap."""
    return smaller(time, job.latest[0])


@compiled
def evaluate(job: AdaptiveJob, y: Rows, time: Lanes, rates: Rows) -> None:
    """Put every channel's propensity in `rates`."""
    when = moment(job, time)
    for j in range(job.channels):
        rates[j] = propensity(job, j, y, when)


@traced
def misfit(error: Lanes, firings: Lanes) -> Lanes:
    """Return the square of an error in a channel's firings, over their Poisson variance.

    Summed over a path, this is twice the relative entropy that such errors cause.
    """
    return error * error * rough_inverse(abs(firings) + NEGLIGIBLE)


@traced
def change_of(job: AdaptiveJob, row: Any, firings: Rows) -> Lanes:
    """Return what some firings of every channel add to a row."""
    return sparse_dot(job.changed_by, job.changer, job.changer_start, row, firings)


@traced
def displace(job: AdaptiveJob, source: Rows, firings: Rows, target: Rows) -> None:
    """Put in `target` the state that some firings of every channel make of `source`."""
    for row in each(job.rows):
        target[row] = source[row] + change_of(job, row, firings)
