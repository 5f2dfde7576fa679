"""The route of mapped levels: its pilot, its plan, and the rounds of sampling."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mlcdf.multilevel.hierarchy import Chosen
from mlcdf.multilevel.ladder import Choice, Ladder
from mlcdf.routes.exact import ExactPaths
from mlcdf.routes.mapped import maps, pilot
from mlcdf.routes.mapped.band import Fit, indicator_fit, unseen
from mlcdf.routes.mapped.smoothing import Smoother, is_gentle
from mlcdf.routes.route import TRIFLE, Answer, Declined, Request, Rival, Route
from mlcdf.sampling.counts import Counts
from mlcdf.simulators.faults import LeapError

# These numbers steer the work, and none enters the band. `python -m benchmarks choice` set them.

#: The half-width of a 95% band in standard errors, smoothed and not.
_SPREAD, _SHARP_SPREAD = 2.7, 3.3

#: The share of `tol` that a plan leaves to the noise when it smooths, and the most for the bias.
_NOISE_SHARE, _BIAS_SHARE = 0.95, 0.35

#: A pilot has this many pairs for each root of the exact paths, within limits.
_PILOT_SCALE, _LEAST_PILOT, _MOST_PILOT = 1.2, 48, 4096

#: A pilot is worth running if the exact paths outnumber its pairs so many times.
_WORTH_A_PILOT = 12

#: The exact level needs at least this many pairs, over `tol`.
_LEAST_EXACT = 4

#: A checkpoint's pilot is kept, and so its levels, until so many times more pairs are due.
_STALE_PILOT = 8

#: The levels must cost less than this share of a rival, or this multiple of exact paths if they
#: were asked for by name.
_LEAD, _ASKED_FOR = 0.9, 3

#: The shares of the plan in the first round. The base comes nearly whole, since its samples decide
#: how much smoothing is safe.
_FIRST_BASE, _FIRST_PAIRS = 0.7, 0.5

#: If the plan costs over this share of the rival, a first round this much smaller checks it.
_CLOSE, _CHECK = 0.3, 0.25

#: A round aims at this share of `tol`, so that it is likely to be the last.
_AIM = 0.985

#: A round that would add over 40% goes only this share of the way, and a level grows at most
#: fourfold: the variances firm up on the way.
_LONG_ROUND, _SHORT_OF, _GROWTH = 1.4, 0.85, 4

#: The moment of a timeout depends on the samples, so the band then takes this much less risk.
_TIMEOUT_CAUTION = 50


def pilot_pairs(request: Request) -> int:
    """Return the pairs on each rung of the pilot."""
    return int(np.clip(_PILOT_SCALE * request.paths**0.5, _LEAST_PILOT, _MOST_PILOT))


class MappedLevels(Route):
    """Cheap leap paths, corrected by finer ones and at last by a few exact ones."""

    name = "multilevel"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.tol, self.risk = request.tol, request.risk
        self._ladder: Ladder | None = None
        # How the width of a band grows with its confidence.
        self._scale = math.sqrt(math.log(2 / self.risk) / math.log(2 / 0.05))

    def cost(self, rival: Rival) -> float:
        request = self.request
        if obstacle := self.sampler.program.features.beyond():
            raise Declined(f"It cannot handle the {obstacle}.")
        if not self._is_simple():
            raise Declined("It serves one output at one finite time.")
        if request.paths <= _WORTH_A_PILOT * pilot_pairs(request) or rival.work <= 2 * TRIFLE:
            raise Declined("Its pilot would cost about as much as the answer.")
        if self._least_work() > rival.work:
            raise Declined("Its exact level alone would cost more.")
        if self._affordable_pairs() <= _LEAST_PILOT:
            raise Declined("The timeout leaves no room for its pilot.")
        choice = self._pilot().best()
        return float(self._plan(choice) @ choice.costs)

    def answer(self, rival: Rival | None) -> list[Answer]:
        if rival is not None:
            return [self._sample(_LEAD * rival.work)]
        self.sampler.program.features.require("Multi-level sampling")
        if not self._is_simple():
            raise ValueError(
                "method='multilevel' serves one output at one finite time. Use method='auto'."
            )
        reason = "Leaps would cost far more here, so the only level is of exact paths."
        with contextlib.suppress(Declined):
            return [self._sample(_ASKED_FOR * self.request.exact_work())]
        (exact,) = ExactPaths(self.request).answer(None)
        if self.sampler.timed_out:
            reason = "Time was too short for levels of leaps, so the only level is of exact paths."
        details = {"bandwidth": 0.0, "bias": 0.0, "noise": exact.error}
        return [replace(exact, reason=reason if exact.error < 1 else exact.reason, details=details)]

    def _is_simple(self) -> bool:
        question = self.sampler.question
        return len(question.targets) == 1 and not (question.endless or question.program.goal)

    def _least_work(self) -> float:
        return _LEAST_EXACT / self.tol * self.sampler.forecast.exact().work

    def _affordable_pairs(self) -> float:
        return self.request.spare / (2 * self.sampler.forecast.exact().work)

    def _pilot(self) -> Ladder:
        """Return the ladder of steps, running its pilot the first time."""
        sampler = self.sampler
        if self._ladder is None:
            sampler.expect(self._least_work(), self.tol, self.request.advice)
            pairs = int(max(min(pilot_pairs(self.request), self._affordable_pairs()), _LEAST_PILOT))
            if _STALE_PILOT * sampler.notes.get("pilot", 0) < pairs:
                sampler.notes["pilot"] = pairs
            self._gentle = is_gentle(sampler.program)
            measure = partial(pilot.variances, self._gentle)
            self._ladder = Ladder(sampler, measure, sampler.notes["pilot"], patience=1)
        if not self._ladder.rungs:
            raise Declined("No step is both stable and cheaper than an exact path.")
        return self._ladder

    def _plan(self, choice: Choice) -> np.ndarray:
        """Return the samples that each level is expected to need."""
        smooth = pilot.looks_smooth(self._gentle, choice.rungs[0].pairs)
        target = self.tol / (self._scale * (_SPREAD / _NOISE_SHARE if smooth else _SHARP_SPREAD))
        return self._sizes(choice.variances, choice.costs, np.zeros(len(choice.costs)), target)

    def _sample(self, limit: float) -> Answer:
        """Sample until the band is within `tol` or time runs out, for at most `limit` work."""
        from scipy.optimize import isotonic_regression

        hierarchy, fit = Chosen(self._pilot(), pilot=0), None
        try:
            while fit is None:
                fit = self._rounds(hierarchy, limit)
        except LeapError as failure:
            raise Declined(str(failure)) from None
        # The truth is monotone and in [0, 1], so neither step can add to the largest error.
        cdf = isotonic_regression(fit.cdf).x.clip(0, 1)
        cdf[-1] = 1
        work, exact = hierarchy.sizes @ hierarchy.costs, self.request.exact_work()
        return Answer(
            fit.support,
            cdf,
            fit.error,
            "estimate",
            self.account("The levels", work, exact),
            hierarchy.table().assign(indicator_variance=fit.variances),
            {"bandwidth": fit.bandwidth, "bias": fit.bias, "noise": fit.noise},
        )

    def _rounds(self, hierarchy: Chosen, limit: float) -> Fit | None:
        """Return the estimate from the present levels, or None if a blow-up has replaced them."""
        choice = hierarchy.choice
        planned, chain = self._plan(choice), maps.chain(choice.rungs)
        work = float(planned @ choice.costs)
        if work >= limit:
            raise Declined("The levels would cost too much.")
        self.sampler.expect(work, self.tol, self.request.advice)
        share = np.r_[_FIRST_BASE, [_FIRST_PAIRS] * (len(chain) - 1)]
        if work > _CLOSE * limit:
            share *= _CHECK
        sizes = np.maximum(planned * share, 2 / self.tol + 100)  # enough to meet rare pairs
        while True:
            hierarchy.extend(sizes)
            if hierarchy.choice is not choice:
                return None
            sizes, costs, late = hierarchy.sizes, hierarchy.costs, self.sampler.timed_out
            if sizes.min() < 2:
                raise Declined("Time ran out before every level had a sample.")
            fit = self._fit(hierarchy, chain, self.risk / (_TIMEOUT_CAUTION if late else 1))
            if fit.error <= self.tol or late:
                return fit
            deviation = math.sqrt((fit.variances / sizes + unseen(sizes, self.risk)).sum())
            target = deviation * (_AIM * self.tol - fit.bias) / fit.noise
            needed = self._sizes(fit.variances, costs, sizes, target)
            if (needed - sizes) @ costs > limit:
                raise Declined("The levels have proved to cost more than their pilot predicted.")
            self.sampler.expect(needed @ costs, self.tol)
            if needed @ costs > _LONG_ROUND * sizes @ costs:
                needed = np.maximum(_SHORT_OF * needed, sizes)
            sizes = np.minimum(np.ceil(needed), _GROWTH * sizes)

    def _fit(self, hierarchy: Chosen, chain: Sequence[maps.Map], risk: float) -> Fit:
        """Return the estimate, smoothed by the width that promises the least further work."""
        raw, sizes, costs = hierarchy.counts, hierarchy.sizes, hierarchy.costs
        mapped = [_through(level, chain[i], chain[i - 1]) for i, level in enumerate(raw)]

        def outlook(option: tuple[float, float, np.ndarray]) -> float:
            _, bias, variances = option
            target = (self.tol - bias) / (_SPREAD * self._scale)
            return float(self._sizes(variances, costs, 0 * sizes, target) @ costs)

        if self._gentle:
            smoother = Smoother(raw, mapped, chain[0])
            option = min(smoother.options(_BIAS_SHARE * self.tol), key=outlook, default=None)
            if option and (fit := smoother.fit(*option, risk)):
                return fit
        if all(level.are_counts for level in raw):
            snap = maps.lattice(raw[-1])
            *leaps, exact = (Counts(snap(level.values), level.weights) for level in mapped)
            mapped = [*leaps, Counts(np.array([raw[-1].fine, exact.values[1]]), exact.weights)]
        return indicator_fit(mapped, risk)

    def _sizes(
        self, variances: np.ndarray, costs: np.ndarray, have: np.ndarray, deviation: float
    ) -> np.ndarray:
        """Return the cheapest sizes, from `have` up, that bring the standard error to `deviation`.

        For each price of variance, a level's best size follows from its variance or from the
        allowance for unseen pairs, whichever asks for more. Bisect on the price.
        """
        rare, low, high = 2 * unseen(np.ones(1), self.risk), 0.0, 80.0
        for _ in range(18):
            price = math.exp(middle := (low + high) / 2) / costs
            sizes = np.maximum(np.maximum(np.sqrt(price * variances), np.cbrt(price * rare)), have)
            if (variances / sizes + unseen(sizes, self.risk)).sum() > deviation**2:
                low = middle
            else:
                high = middle
        return np.ceil(sizes * 1.001)


def _through(level: Counts, fine: maps.Map, coarse: maps.Map) -> Counts:
    values = []
    for carry, row in zip((fine, coarse), level.values, strict=False):
        if level.are_counts and row.max() < len(row):  # a table of all counts is quicker
            values.append(carry(np.arange(row.max() + 1))[row.astype(np.intp)])
        else:
            values.append(carry(row))
    return Counts(np.array(values), level.weights)
