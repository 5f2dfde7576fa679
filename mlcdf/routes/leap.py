"""Adaptive leaps, whose bias is estimated from a twin sample with leaps three times as long.

The bias is of second order, so the twin has nine times as much, and the gap between the two CDFs
is eight times the bias. Where that is too much of `tol`, both are drawn again with shorter leaps.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mlcdf.errors import SimulationError
from mlcdf.program.features import FOR_ADAPTIVE_LEAPS
from mlcdf.routes import dkw
from mlcdf.routes.route import RESTLESS, TRIFLE, Answer, Declined, Request, Rival, Route
from mlcdf.sampling.counts import Counts
from mlcdf.sampling.marginals import Samples
from mlcdf.sampling.streams import Stream
from mlcdf.simulators import batch
from mlcdf.simulators.adaptive.tuning import COARSENING, REFINEMENT, Tuning
from mlcdf.simulators.faults import LeapError, TooManyError

# `make calibration` checks the first three numbers, and `python -m benchmarks leaps` set the rest.

#: The share of the gap that is charged as bias. It is added to the whole sampling error, though
#: the two seldom peak at one place, which leaves room for a bias that is twice as large.
_SHARE = 1 / (COARSENING**2 - 1)

#: The mean gap between samples of one distribution, of sizes n and m, is this times √(1/n + 1/m).
#: Half of that is taken off the gap, and half is the least gap that is believed.
_NOISE, _EXCUSED = 0.87, 0.5

#: Chance hardly ever makes a gap of so many times that mean.
_CHANCE = 1.6

#: A gap may pass the noise by only so many times `tol`. Where a narrow mode is misplaced, the gap
#: cannot grow beyond that mode's mass, and so is not eight times the bias.
_MOST_GAP = 1.8

#: A gap that passes the noise by this much is beyond any order, and is all charged.
_WILD = 0.2

#: The bias that resolution 0 has on a typical network, and the share of `tol` that is best spent
#: on bias: a path's cost goes as its inverse root, and the paths as the inverse square of the rest.
_TYPICAL_BIAS, _BEST_SHARE = 0.001, 0.2

#: The twin's paths for each fine one, and the first round as a share of the exact paths needed.
_TWIN, _FIRST_ROUND, _LEAST_PATHS = 0.4, 0.15, 256

#: The work of a whole run, over that of as many fine paths as exact paths would be needed.
_OVERHEAD = 1.5

#: Leaps must count so many times less work than exact paths, which come with a proof and take only
#: two thirds as long for each unit of work.
_LEAD = 2

#: Leaps are not tried where exact paths take less than this much work. They are tried first where
#: a sketch puts that at more than this.
_WORTHWHILE, _BUSY = 4 * TRIFLE, 60 * TRIFLE

#: Each run of the pilot may take this share of the rival's work.
_PILOT_SHARE = 0.02

#: A round draws this much more than it seems to need, so that it is likely to be the last.
_SURPLUS = 1.02

#: The most resolutions that are skipped at once, and the finest: leaps a million times shorter.
_MOST_SKIPPED, _FINEST = 4, 25


@dataclass(frozen=True)
class _Round:
    """The samples of one tuning, and what they show."""

    tuning: Tuning
    coarse: Samples
    fine: Samples
    gaps: list[float]  # for each of the question's targets

    @property
    def gap(self) -> float:
        """The largest gap."""
        return max(self.gaps)

    @property
    def noise(self) -> float:
        """The gap that chance alone would make in one distribution."""
        return _NOISE * math.sqrt(1 / self.coarse.n + 1 / self.fine.n)

    def beyond_chance(self, margin: float) -> float:
        """Return what the largest gap has over so many times the largest that chance would make."""
        largest = self.noise * math.sqrt(margin**2 + math.log(len(self.gaps)) / (2 * _NOISE**2))
        return max(self.gap - largest, 0)

    def bias_of(self, gap: float) -> float:
        """Return the bias that is charged to a distribution."""
        return self._charge(gap, max(gap - _EXCUSED * self.noise, _EXCUSED * self.noise))

    @property
    def bias(self) -> float:
        """The largest bias."""
        return self.bias_of(self.gap)

    @property
    def evident_bias(self) -> float:
        """The part of it that more samples will not take away."""
        return self._charge(self.gap, self.beyond_chance(_CHANCE))

    @property
    def unchecked_bias(self) -> float:
        """The bias of a round that was not accepted: all of the gap that chance cannot explain."""
        return self.bias + self.beyond_chance(_EXCUSED)

    def _charge(self, gap: float, believed: float) -> float:
        wild = gap - self.noise > _WILD
        return (gap if wild else _SHARE * believed) + self.fine.lost / self.fine.n


class AdaptiveLeaps(Route):
    """Its cost follows how fast a network changes, and not how many events it has."""

    name = "leap"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        excess = _TYPICAL_BIAS / (_BEST_SHARE * request.tol)
        self._first = max(round(math.log(excess) / math.log(REFINEMENT**2)), 0)
        self._tuning: Tuning | None = None
        self._implicit, self._implicit_bias = True, math.inf  # may they be, and their last bias

    def cost(self, rival: Rival) -> float:
        request = self.request
        if self.sampler.notes.get("predates_leaps"):
            raise Declined("The checkpoint holds the samples of another method.")
        if obstacle := self.sampler.program.features.beyond(FOR_ADAPTIVE_LEAPS):
            raise Declined(f"Leaps cannot handle the {obstacle}.")
        limit = math.inf
        if not self._is_surely_busy() and self.sampler.forecast.glance().finished:
            compiling = batch.compile_work(self.sampler.program, Tuning(0).scheme())
            if request.exact_work() < max(_WORTHWHILE, compiling):
                raise Declined("Exact paths take less time than setting up the leaps would.")
            limit = _PILOT_SHARE * request.exact_work()
        try:
            self._tuning = self._tune(self._first, limit)
        except TooManyError:
            raise
        except SimulationError as failure:  # exact paths will meet it too, if it is the model's
            raise Declined(str(failure)) from None
        work = _OVERHEAD * request.paths * self._tuning.work
        if _LEAD * work > request.exact_work():
            raise Declined("Leaps would gain little: most firings would be followed one by one.")
        return work

    def _is_surely_busy(self) -> bool:
        """Say whether exact paths are so dear that compiling them for a look would be a waste."""
        sampler = self.sampler
        if not sampler.program.autonomous or sampler.question.endless:
            return False
        return self.request.paths * sampler.forecast.sketch().work > _BUSY

    def answer(self, rival: Rival | None) -> Iterable[Answer]:
        try:
            last = self._refine(self._tuning or self._tune(self._first), rival or Rival())
        except (LeapError, Declined) as failure:
            if rival:
                raise Declined(str(failure)) from None
            if self.sampler.question.endless:
                raise self.request.no_long_run(str(failure)) from None
            raise
        return self._answers(last) if last else self.nothing()

    def _answers(self, last: _Round) -> Iterator[Answer]:
        schemes = [last.tuning.scheme(coarse=True), last.tuning.scheme()]
        exact = self.sampler.exact_work(last.tuning.exact_events) * self.request.paths
        noise, implicit = self._noise(last), last.tuning.stiff is not None
        for i, gap in enumerate(last.gaps):
            fine, bias = last.fine.marginal(i), last.bias_of(gap)
            if self.sampler.timed_out:  # a wide gap has not been shown to shrink as it should
                bias = max(bias, last.unchecked_bias)
            table = self.sampler.table(schemes, [last.coarse.marginal(i), fine])
            yield Answer(
                fine.fine,
                fine.cdf,
                min(noise + bias, 1.0),
                "estimate",
                self.account("Adaptive leaps", table.samples @ table.cost, exact),
                table.assign(turnover=[scheme.settings["turnover"] for scheme in schemes]),
                {"bias": bias, "noise": noise, "gap": gap, "implicit": implicit},
            )

    def _tune(self, resolution: int, limit: float = math.inf) -> Tuning:
        if self.sampler.question.restless:
            raise Declined(RESTLESS)
        limit = min(limit, self.request.spare / 4)  # a pilot makes about four runs
        sampler = self.sampler
        tuning = sampler.forecast.leaps(resolution, limit, math.inf if self._implicit else 0.0)
        if sampler.question.endless and not (tuning.finished or sampler.timed_out):
            raise Declined(RESTLESS)
        return tuning

    def _noise(self, found: _Round) -> float:
        bound = dkw.anytime_bound if self.sampler.timed_out else dkw.bound
        return bound(found.fine.n, self.request.risk)

    def _refine(self, tuning: Tuning, rival: Rival) -> _Round | None:
        """Return the first round that is within `tol`, or the best before time ran out."""
        rounds: list[_Round] = []
        while True:
            found, following = self._sample(tuning, rival)
            rounds += [found] if found else []
            if self.sampler.timed_out:
                return min(rounds, key=lambda r: self._noise(r) + r.unchecked_bias, default=None)
            if following is None:
                return found
            tuning = following

    def _error(self, found: _Round) -> float:
        """Return the largest error of a round. It is the more if the gap is too wide to trust."""
        return max(self._noise(found) + found.bias, found.beyond_chance(1) / _MOST_GAP)

    def _sample(self, tuning: Tuning, rival: Rival) -> tuple[_Round | None, Tuning | None]:
        """Draw with one tuning. Also return the next to try, unless the run is at its end."""
        request, sampler = self.request, self.sampler
        streams = [Stream(tuning.scheme(coarse=True)), Stream(tuning.scheme())]
        n = max(_FIRST_ROUND * request.paths, _LEAST_PATHS)
        spent, work = sampler.work_done, _OVERHEAD * request.paths * tuning.work
        while True:
            if work - (sampler.work_done - spent) > rival.work:
                raise Declined("The leaps must be so short that they gain nothing.")
            sampler.expect(spent + work, request.tol)
            sizes = [math.ceil(min(size, 2**62)) for size in (_TWIN * n, n)]
            coarse, fine = sampler.draw(dict(zip(streams, sizes, strict=True)))
            if not (coarse.n and fine.n):
                return None, None
            if fine.lost > 2 + 0.5 * request.tol * fine.n:
                raise SimulationError(
                    f"{fine.lost} of {fine.n:,} paths grow past 2**53 molecules. Check the "
                    "reactions that feed themselves, or ask for an earlier time."
                )
            targets = range(len(sampler.question.targets))
            gaps = [_gap(coarse.marginal(i), fine.marginal(i)) for i in targets]
            found = _Round(tuning, coarse, fine, gaps)
            if sampler.timed_out or self._error(found) <= request.tol:
                return found, None
            if following := self._better(found):
                return found, following
            n = max(self._needed(found, 0), _SURPLUS * fine.n)
            each = _TWIN * sampler.cost(streams[0].scheme, coarse)
            work = n * (each + sampler.cost(streams[1].scheme, fine))

    def _better(self, found: _Round) -> Tuning | None:
        """Return the tuning with which to start again, unless going on is cheaper."""
        tuning = found.tuning
        costs = [self._needed(found, k) * REFINEMENT**k for k in range(_MOST_SKIPPED + 1)]
        costs[0] -= found.fine.n
        # Until the samples are nearly all drawn, a gap gets the benefit of the doubt.
        doubt = _CHANCE if found.fine.n < self.request.paths else 1
        if found.beyond_chance(doubt) > _MOST_GAP * self.request.tol:
            costs[0] = math.inf
        finer = int(np.argmin(costs)) if min(costs) < math.inf else _MOST_SKIPPED
        if tuning.explicit:
            # What implicit leaps lose stays the same when they are made shorter.
            stuck = finer and found.evident_bias > 0.5 * self._implicit_bias
            unbiased = self._needed(found, _FINEST) * tuning.explicit.work / tuning.work
            if stuck or unbiased < min(costs) < math.inf:
                self._implicit = False
                return self._tune(self._first)
            if finer:
                self._implicit_bias = found.evident_bias
        if tuning.resolution + finer > _FINEST:
            raise LeapError(
                f"Leaps of two lengths still differ by {found.gap:.2g} in their CDFs, however "
                "short they are made. Use method='ssa'."
            )
        return self._tune(tuning.resolution + finer) if finer else None

    def _needed(self, found: _Round, finer: int) -> float:
        """Return the paths that would bring the error within `tol`, so many resolutions finer."""
        lasting = found.evident_bias / REFINEMENT ** (2 * finer)
        if lasting >= self.request.tol:
            return math.inf
        # The bound falls as 1 / √n, and so does the part of the bias that chance makes.
        passing = dkw.bound(found.fine.n, self.request.risk) + _SHARE * _EXCUSED * found.noise
        if not finer and found.fine.n >= self.request.paths:  # by now the gap is nearly known
            passing = self._noise(found) + found.bias - lasting
        return _SURPLUS * found.fine.n * (passing / (self.request.tol - lasting)) ** 2


def _gap(one: Counts, other: Counts) -> float:
    """Return the largest gap between two empirical CDFs. The sort merges two sorted runs."""
    x = np.concatenate([one.fine, other.fine])
    order = np.argsort(x, kind="stable")
    whole = 2**62  # a probability of 1, since running sums of integers are the quickest
    jumps = np.concatenate([one.weights * (whole // one.n), other.weights * -(whole // other.n)])
    x, gaps = x[order], np.abs(jumps[order].cumsum()[:-1])
    return float((gaps * (x[1:] != x[:-1])).max(initial=0) / whole)
