"""The direct method for large networks: one path at a time, with a dependency graph.

A firing recomputes only the propensities that it can change. Channels are summed in blocks of
about the square root of their number, so that two short searches find the next to fire.
"""

from mlcdf.simulators.job import Job
from mlcdf.simulators.kernels.arithmetic import interrupted, propensity
from mlcdf.simulators.kernels.bridge import compiled
from mlcdf.simulators.kernels.draws import advance, peek, uniform, wait
from mlcdf.simulators.kernels.steward import RUNNING, SPRINT, attend

_REFRESH = 1 << 14
_CANCELLATION = 1e-4


@compiled
def graph(job: Job) -> int:
    """Draw exact paths."""
    x, rate, sums, stream, channels = job.x, job.rate, job.sums, job.stream, job.channels
    shift = 0
    while 1 << 2 * shift < channels:
        shift += 1
    last_block = (channels - 1) >> shift
    total, peak, age = 0.0, 0.0, 0
    status = attend(job, 1, 0)
    while status == RUNNING:
        time, ticks = job.clock[0], 0
        if job.stale[0]:
            for j in range(channels):
                rate[j] = propensity(job, j, x, time)
            job.stale[0], age = 0, _REFRESH
        while True:
            # The sums are kept up by differences. Add them afresh before rounding can matter.
            if age == _REFRESH or total < _CANCELLATION * peak:
                total, peak, age = 0.0, 0.0, 0
                for block in range(last_block + 1):
                    sums[block] = 0.0
                for j in range(channels):
                    sums[j >> shift] += rate[j]
                    total += rate[j]
            peak = total if total > peak else peak
            bits = peek(stream)
            jump = time + wait(bits, total)
            due = not jump <= job.pause[0] or interrupted(job, x, job.armed, time, jump)
            if due or ticks == SPRINT:
                break
            target, block = uniform(bits) * total, 0
            while block < last_block and target >= sums[block]:
                target -= sums[block]
                block += 1
            j = block << shift
            while j < channels and target >= rate[j]:
                target -= rate[j]
                j += 1
            if j < channels:  # else rounding has put the target past the end: nothing fires
                for k in range(job.change_row_start[j], job.change_row_start[j + 1]):
                    x[job.change_row[k]] += job.change[k]
                for k in range(job.affected_start[j], job.affected_start[j + 1]):
                    other = job.affected[k]
                    new = propensity(job, other, x, jump)
                    difference = new - rate[other]
                    rate[other] = new
                    sums[other >> shift] += difference
                    total += difference
            advance(stream, 0, 1)
            time = jump
            ticks += 1
            age += 1
        job.clock[0], job.jump[0], job.total[0] = time, jump, total
        status = attend(job, 1 if due else 0, ticks)
    return status
