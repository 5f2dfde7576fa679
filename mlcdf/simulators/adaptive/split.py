"""The start of a leap: which channels are fast, and how far each species may move."""

from mlcdf.lanes.marks import Lanes, compiled
from mlcdf.lanes.operations import larger, put, rough_inverse, rows, smaller, spread, where
from mlcdf.program.arithmetic import propensity
from mlcdf.simulators.adaptive.job import NEGLIGIBLE, STALE, AdaptiveJob, moment
from mlcdf.simulators.adaptive.layout import UNLIMITED

#: A count may rise by this many times itself, where it may fall by itself.
_RISE = 2.5

#: The firings of one leap stay below the inverse of this, far from where floats stop being whole.
_LEAST_PER_FLUX = 1e-13


@compiled
def _measure_room(job: AdaptiveJob) -> None:
    """Find the room that the gauges leave each species, in the state `job.trial`."""
    y, when = job.trial, moment(job, rows(job.clock)[0])
    for row in range(job.rows):
        job.room[row] = spread(UNLIMITED)
        job.room[job.rows + row] = spread(job.most_room[row])
    for g in range(job.gauges):
        first, end = job.gauged_start[g], job.gauged_start[g + 1]
        value = spread(0.0)
        for k in range(first - 1, end):  # the gauge itself, then with one more of each species
            row = job.gauged[k] if k >= first else job.rows
            count = y[row]
            y[row] = count + (1.0 if k >= first else 0.0)
            found = propensity(job, job.channels + g, y, when)
            y[row] = count
            if k < first:
                value = found
                continue
            room = where(found == value, UNLIMITED, abs(value / (found - value)))
            if g >= job.smooth_gauges:  # all its species may move toward a threshold at once
                room, row = room * (1.0 / (end - first)), job.rows + row
            job.room[row] = smaller(job.room[row], where(room == room, room, 0.0))


@compiled
def split(job: AdaptiveJob, lanes: Lanes) -> None:
    """Choose `job.next_fast` for the state `job.trial`, whose propensities are `job.final`.

    A channel is slow if `job.few` of its firings would use up a species' room, or outweigh the
    variance that the species gathers: the time of a rare firing then matters.
    """
    _measure_room(job)
    for j in range(job.channels):
        job.next_fast[j] = spread(1.0)
    per_few = 1.0 / job.few
    for row in range(job.rows):
        count, flux, noise = job.trial[row], spread(NEGLIGIBLE), spread(0.0)
        for k in range(job.changer_start[row], job.changer_start[row + 1]):
            size = abs(job.changed_by[k])
            flux += size * job.final[job.changer[k]]
            noise += size * size * job.final[job.changer[k]]
        grain = smaller(count, smaller(job.room[row], job.room[job.rows + row])) * per_few
        memory = smaller(job.span[0], 2.0 * count * rough_inverse(flux))
        square = smaller(grain * grain, noise * memory * per_few)
        for k in range(job.changer_start[row], job.changer_start[row + 1]):
            j, change = job.changer[k], job.changed_by[k]
            job.next_fast[j] = where(square >= change * change, job.next_fast[j], 0.0)
    for row in range(job.rows):
        _weigh(job, lanes, row)


@compiled
def _weigh(job: AdaptiveJob, lanes: Lanes, row: int) -> None:
    """Set what a species adds to the pace of a leap, and how far it may move."""
    largest = spread(0.0)
    for k in range(job.changer_start[row], job.changer_start[row + 1]):
        largest = larger(largest, abs(job.changed_by[k]) * job.next_fast[job.changer[k]])
    moves = where(largest > 0.0, job.read[row], 0.0)
    per_count = moves * rough_inverse(larger(job.trial[row], 1.0))
    per_reach = per_gap = spread(0.0)
    if job.gauges:
        per_reach = moves * rough_inverse(larger(job.room[row], 1.0))
        # Exact firings need no room, but near a threshold they can change that of other species.
        per_gap = rough_inverse(larger(job.room[job.rows + row], 0.5))
    per_scale = larger(per_count, per_reach)
    per_room = larger(per_scale, moves * per_gap)
    # Half the flux and half the net change make the larger of what is made and what is used.
    # Toward a threshold only the net change counts, and the noise.
    spreading = job.few * largest * per_room * per_room
    put(job.per_flux, row, lanes, larger(0.5 * larger(per_scale, spreading), _LEAST_PER_FLUX))
    put(job.per_net, row, lanes, larger(0.5 * per_scale, moves * per_gap))
    put(job.per_fall, row, lanes, larger(per_scale, per_gap))
    # A species that was few ends the leap on becoming many.
    short = job.few - job.trial[row]
    per_rise = where(short > 0.0, STALE * rough_inverse(short + 1.0), per_count * (1 / _RISE))
    put(job.per_rise, row, lanes, larger(per_rise, larger(per_reach, per_gap)))
