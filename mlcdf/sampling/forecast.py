"""What a path will cost, found without drawing a whole exact one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mlcdf.errors import SimulationError
from mlcdf.program.features import FOR_ADAPTIVE_LEAPS
from mlcdf.sampling.question import Question
from mlcdf.simulators.adaptive.tuning import Tuning, tune
from mlcdf.simulators.faults import TooManyError
from mlcdf.simulators.scheme import EXACT, Scheme
from mlcdf.simulators.scout import Scout, scout
from mlcdf.simulators.sketch import sketch
from mlcdf.work import SECOND

#: Runs a pilot, which takes a flag that asks it to stop, after getting a scheme's kernel ready.
Runner = Callable[[Scheme, Callable[[np.ndarray], Any]], Any]

#: The least counted work of a sketch.
_SKETCH = 0.012 * SECOND


def _at_once(scheme: Scheme, pilot: Callable[[np.ndarray], Any]) -> Any:
    return pilot(np.zeros(1, dtype=np.int64))


class Forecast:
    """The pilots of a question. Each is run once, on a fixed seed and a budget of counted work."""

    def __init__(self, question: Question, runner: Runner = _at_once) -> None:
        self._question, self._program, self._run = question, question.program, runner
        self._sketch: Scout | None = None
        self._quick: Scout | None = None
        self._best: Scout | None = None
        self._sketched = self._leap_work = 0.0

    def sketch(self, budget: float = 0.0) -> Scout:
        """Return a rough look at an autonomous model, which needs no compiling."""
        if self._sketch is None or (budget > 2 * self._sketched and not self._sketch.finished):
            self._sketched = max(budget, _SKETCH)
            self._sketch = sketch(self._program, self._question.end, self._sketched)
        return self._sketch

    def glance(self) -> Scout:
        """Return a quick look at exact paths. It can mistake a transient for the rule."""
        if self._quick is None:
            self._quick = self._run(EXACT, partial(scout, self._program, self._question.end, False))
        return self._quick

    def exact(self) -> Scout:
        """Return what an exact path costs. If none ends within a second, leaps count its events."""
        if self._best is None:
            self._best = self.glance()
            if not self._best.finished:
                end = self._question.end
                self._best = self._run(EXACT, partial(scout, self._program, end, True))
            if not (self._best.finished or self._program.features.beyond(FOR_ADAPTIVE_LEAPS)):
                try:
                    self.leaps(0)
                except TooManyError:
                    raise
                except SimulationError:
                    pass  # exact paths will meet the fault themselves, if it is the model's
        return self._best

    def pace(self, scheme: Scheme) -> float:
        """Return what a path counts toward a kernel's budget, once its pilot has been run."""
        return self.exact().events if scheme.exact else self._leap_work

    def leaps(
        self, resolution: int, limit: float = math.inf, most_divergence: float = math.inf
    ) -> Tuning:
        """Return the cheapest adaptive leaps. See `tune`."""
        pilot = partial(tune, self._program, self._question.times, resolution)
        if self._question.endless:  # stiffness is weighed at times spread up to the end
            most_divergence = 0.0
        options = {"limit": limit, "most_divergence": most_divergence}
        try:
            tuning = self._run(Tuning(resolution).scheme(), partial(pilot, **options))
        except TooManyError:
            if not self._question.endless:
                raise
            tuning = Tuning(resolution)  # its paths do not come to rest
        self._leap_work = tuning.work
        self._learn_from(tuning)
        return tuning

    def _learn_from(self, tuning: Tuning) -> None:
        """Take the events of an exact path from a pilot of leaps, if nothing better is known."""
        known = self._best or self._quick
        if (known and known.finished) or not (tuning.finished or self._best):
            return
        events = tuning.exact_events
        if known and not tuning.finished:
            events = max(events, known.events)
        work = EXACT.work(self._program, self._question.end, 1, events)
        known = known or Scout(0.0, 0.0, self._program.initial, self._program.initial, False)
        self._best = replace(known, events=events, work=work, finished=tuning.finished)
