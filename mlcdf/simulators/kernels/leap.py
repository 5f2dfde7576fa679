"""Tau-leaping with a fixed step in lanes: one path, or the paper's coupled pair.

A leap may overshoot below zero. The count then stays there, so that conserved totals hold, and
propensities read it as zero. The rule looks at a path alone, and only at its own grid times, so
a level has the same law in each of its pairs.
"""

from mlcdf.network.model import MAX_COUNT
from mlcdf.simulators.job import (
    BAD_RATE,
    BLOW_UP,
    DONE,
    FAULT_COARSE,
    FAULT_ITEM,
    FAULT_LANE,
    NEGATIVE,
    STOPPED,
    Job,
)
from mlcdf.simulators.kernels.arithmetic import leap_propensity
from mlcdf.simulators.kernels.bridge import Lanes, compiled, traced
from mlcdf.simulators.kernels.draws import new_stream, next_uniform, poisson_quantile, seed
from mlcdf.simulators.kernels.lanes import (
    anywhere,
    bitset,
    count,
    halted,
    lane_numbers,
    lowest,
    rows,
    smaller,
    spread,
    where,
)
from mlcdf.simulators.program import LANES


@compiled
def leap(job: Job) -> int:
    """Draw leap paths x. If the job has two members, couple each to a coarser one z."""
    x, z, stream = rows(job.x), rows(job.z), new_stream()
    fine, coarse, before = rows(job.rate), rows(job.frozen), rows(job.before)
    paired, tau = job.members == 2, job.tau / job.factor
    for first in range(0, job.paths, LANES):
        busy = first + lane_numbers() < job.paths
        seed(job, stream, 0, 1, first + lane_numbers())
        dipped = spread(0.0) < 0.0
        for row in range(job.rows):
            x[row] = z[row] = before[row] = before[job.rows + row] = spread(job.initial[row])
        step = 0
        for slot in range(job.slots):
            while (step + 0.5) * tau < job.times[slot]:
                if halted(job):
                    return STOPPED
                # Each path takes its propensities at its own grid times.
                for member in range(2 if paired and step % job.factor == 0 else 1):
                    state, means = (z, coarse) if member else (x, fine)
                    for j in range(job.channels):
                        mean = where(busy, leap_propensity(job, j, state) * tau, 0.0)
                        if anywhere(~(mean < MAX_COUNT)):
                            _blame(job, ~(mean < MAX_COUNT), member, step * tau, -1)
                            return BAD_RATE
                        means[j] = mean
                for j in range(job.channels):
                    shared = smaller(fine[j], coarse[j]) if paired else fine[j]
                    in_fine = in_coarse = poisson_quantile(shared, next_uniform(stream))
                    if paired:  # of the paper's other two channels, one has rate 0
                        extra = poisson_quantile(abs(fine[j] - coarse[j]), next_uniform(stream))
                        in_fine = where(fine[j] > shared, in_fine + extra, in_fine)
                        in_coarse = where(coarse[j] > shared, in_coarse + extra, in_coarse)
                    for k in range(job.change_row_start[j], job.change_row_start[j + 1]):
                        x[job.change_row[k]] += in_fine * job.change[k]
                        if paired:
                            z[job.change_row[k]] += in_coarse * job.change[k]
                step += 1
                for member in range(2 if paired and step % job.factor == 0 else 1):
                    state = z if member else x
                    for row in range(job.rows):
                        now, then = state[row], before[member * job.rows + row]
                        wild = (now < -10.0 * abs(then) - job.slack) | (now > MAX_COUNT)
                        if anywhere(wild):
                            _blame(job, wild, member, step * tau, row)
                            return BLOW_UP
                        dipped |= now < 0.0
                        before[member * job.rows + row] = now
            stride = job.slots * job.members * job.columns
            for member in range(job.members):
                source = job.z if member else job.x
                for column in range(job.columns):
                    at = first * stride + (slot * job.members + member) * job.columns + column
                    for lane in range(count(busy)):
                        job.out[at + lane * stride] = source[job.recorded[column] * LANES + lane]
        job.tally[NEGATIVE] += count(dipped)
    return DONE


@traced
def _blame(job: Job, lanes: Lanes, member: int, time: float, row: int) -> None:
    lane = lowest(bitset(lanes))
    job.tally[FAULT_LANE], job.tally[FAULT_COARSE], job.tally[FAULT_ITEM] = lane, member, row
    job.clock[lane] = time
