"""Our multi-level estimator of a CDF: mapped levels, smoothing where it is safe, and a band."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from mlcdf.estimators import maps
from mlcdf.estimators.band import Fit, indicator_fit, unseen
from mlcdf.estimators.smoothing import Smoother, is_gentle
from mlcdf.multilevel.hierarchy import Hierarchy
from mlcdf.multilevel.ladder import Ladder
from mlcdf.sampling.counts import Counts
from mlcdf.sampling.sampler import Sampler
from mlcdf.simulators.batch import LeapError

#: For planning only: the half-width of a 95% band in standard errors, smoothed and not.
_SPREAD, _SHARP_SPREAD = 2.7, 3.3


def _looks_smooth(gentle: bool, pairs: Counts) -> bool:
    """Guess from a pilot whether smoothing will be allowed: the law is wide, with no atom,
    and the paths of a pair end close together."""
    seen = np.unique(pairs.fine)
    commonest = np.bincount(np.searchsorted(seen, pairs.fine), pairs.weights).max()
    wide = len(seen) > min(0.6 * pairs.n, 150) and commonest < 4 + 0.02 * pairs.n
    plain = gentle and wide and not pairs.negative and np.diff(seen).min() == 1
    return bool(plain and maps.rank_gaps(pairs, maps.fit(pairs)).mean() < 0.035)


def _pilot_variances(gentle: bool, pairs: Counts) -> tuple[float, float]:
    """Guess the largest variance of an indicator, alone and in a mapped correction."""
    carry, alone = maps.fit(pairs), Counts(pairs.values[:1], pairs.weights)
    if _looks_smooth(gentle, pairs):
        gaps = maps.rank_gaps(pairs, carry)
        correction = 1.3 * np.minimum(gaps, 10 * gaps**2).mean()
    else:  # the maximum over x is mostly noise, so take a mean that leans toward it
        mapped = Counts(np.array([pairs.fine, carry(pairs.values[1])]), pairs.weights)
        at = mapped.indicators(np.sort(np.repeat(pairs.fine, pairs.weights)))[1]
        correction = max(at.mean(), 1.2 * (at @ at / (at.sum() + 1e-300) - 1 / pairs.n))
    return max(alone.indicators(np.sort(pairs.fine))[1].max(), 0.05), correction + 0.05 / pairs.n


class MappedEstimator:
    """Runs a pilot when made. `work` is then the counted work that it expects to need."""

    def __init__(self, sampler: Sampler, tol: float, risk: float, pairs: int) -> None:
        self.sampler, self.tol, self.risk = sampler, tol, risk
        sampler.expect(4 / tol * sampler.scout().work, tol)  # the least that the exact level takes
        # The pilot of an earlier call leads to the same levels, whose samples can be reused.
        if 8 * sampler.notes.get("pilot", 0) < pairs:
            sampler.notes["pilot"] = pairs
        self._gentle = is_gentle(sampler.program)
        self.ladder = Ladder(
            sampler, partial(_pilot_variances, self._gentle), sampler.notes["pilot"], patience=1
        )
        # How the width of a band grows with its confidence.
        self._scale = math.sqrt(math.log(2 / risk) / math.log(2 / 0.05))
        self.hierarchy: Hierarchy | None = None
        self.work = self._plan()

    def _plan(self) -> float:
        if not self.ladder.rungs:
            return math.inf
        self.choice = self.ladder.best()
        costs, none = self.choice.costs, np.zeros(len(self.choice.costs))
        smooth = _looks_smooth(self._gentle, self.choice.rungs[0].pairs)
        target = self.tol / (self._scale * (_SPREAD / 0.95 if smooth else _SHARP_SPREAD))
        self._first = self._sizes(self.choice.variances, costs, none, target)
        return float(self._first @ costs)

    def run(self, rival: float) -> Fit | None:
        """Sample until the band is within `tol`, or time runs out.

        Returns None as soon as the work that remains looks larger than `rival`.
        """
        series = 0
        while self.work < rival:
            try:
                return self._sample(series, rival)
            except LeapError:  # a rare path that the pilot did not meet: start on a finer step
                tau0 = self.choice.levels.tau0
                self.ladder.rungs = [rung for rung in self.ladder.rungs if rung.tau < tau0 / 2]
                self.work, series = self._plan(), series + 1
        return None

    def _sample(self, series: int, rival: float) -> Fit | None:
        hierarchy = self.hierarchy = Hierarchy(self.sampler, self.choice.levels, series)
        chain = maps.chain(self.choice.rungs)
        self.sampler.expect(self.work, self.tol)
        # The base comes nearly whole, since its samples decide how much smoothing is safe.
        # But where the choice is close, a small first round checks the plan.
        share = np.r_[0.7, [0.5] * (len(chain) - 1)] * (0.25 if self.work > 0.3 * rival else 1)
        sizes = np.maximum(self._first * share, 2 / self.tol + 100)
        while True:
            hierarchy.extend(sizes)
            sizes, costs = hierarchy.sizes, hierarchy.costs
            if sizes.min() < 2:
                return None
            # The moment of a timeout depends on the samples, so the band must allow for that.
            fit = self._fit(hierarchy, chain, self.risk / (50 if self.sampler.timed_out else 1))
            if fit.error <= self.tol or self.sampler.timed_out:
                return fit
            deviation = math.sqrt((fit.variances / sizes + unseen(sizes, self.risk)).sum())
            target = deviation * (0.985 * self.tol - fit.bias) / fit.noise
            needed = self._sizes(fit.variances, costs, sizes, target)
            if (needed - sizes) @ costs > rival:
                return None
            self.sampler.expect(needed @ costs, self.tol)
            if needed @ costs > 1.4 * sizes @ costs:  # the variances firm up on the way
                needed = np.maximum(0.85 * needed, sizes)
            sizes = np.minimum(np.ceil(needed), 4 * sizes)

    def _fit(self, hierarchy: Hierarchy, chain: Sequence[maps.Map], risk: float) -> Fit:
        """Return the estimate, smoothed by the width that promises the least further work."""
        raw, sizes, costs = hierarchy.counts, hierarchy.sizes, hierarchy.costs
        mapped = [_through(level, chain[i], chain[i - 1]) for i, level in enumerate(raw)]

        def outlook(option: tuple[float, float, np.ndarray]) -> float:
            _, bias, variances = option
            target = (self.tol - bias) / (_SPREAD * self._scale)
            return float(self._sizes(variances, costs, 0 * sizes, target) @ costs)

        if self._gentle:
            smoother = Smoother(raw, mapped, chain[0])
            option = min(smoother.options(0.35 * self.tol), key=outlook, default=None)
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
