"""Keeping a substep from passing over a pulse or a jump, where laws vary smoothly in time."""

from mlcdf.lanes.marks import Lanes, compiled, traced
from mlcdf.lanes.operations import anywhere, larger, put, rows, smaller
from mlcdf.program.arithmetic import just_after
from mlcdf.program.intervals import INSTANT, Window
from mlcdf.simulators.adaptive.job import AdaptiveJob, moment


@traced
def varies_smoothly(job: AdaptiveJob) -> bool:
    """Say whether the kernel is compiled for such laws, or such triggers."""
    return bool(job.structure.smooth)


@traced
def has_smooth_triggers(job: AdaptiveJob) -> bool:
    """Say whether a trigger can change at any instant."""
    return bool(job.structure.smooth_triggers)


@compiled
def look_ahead(job: AdaptiveJob, lanes: Lanes) -> None:
    """Open a window in those of some lanes that have reached the end of theirs."""
    time = rows(job.clock)[0]
    lanes &= time >= job.window[0]
    instant = INSTANT * time + 1e-300
    width = larger(smaller(4.0 * job.width[0], job.times[job.slots - 1]), instant)
    while anywhere(lanes):
        put(job.width, 0, lanes, width)
        put(job.window, 0, lanes, time + width)
        lanes &= ~_resolved(job, time, time + width) & (width > instant)
        width = larger(0.5 * width, instant)


@traced
def _resolved(job: AdaptiveJob, start: Lanes, end: Lanes) -> Lanes:
    window = Window(just_after(moment(job, start)), just_after(moment(job, end)))
    for tree in job.structure.smooth:
        window.enclose(tree, job.y.__getitem__, job.constants.__getitem__)
    return window.resolved
