"""The master equation, by finite state projection."""

import numpy as np

from mlcdf.errors import SimulationError
from mlcdf.master.projection import Projection, Solution, TooLargeError
from mlcdf.routes.route import Answer, Declined, Request, Rival, Route

#: A solution that has lost more mass than this says nothing.
_USELESS = 0.99


class MasterEquation(Route):
    """Its cost shows only by solving, so `cost` tries, and is 0 if that succeeds."""

    name = "fsp"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._projection: Projection | None = None
        self._solved: Answer | None = None

    def _problem(self) -> Projection:
        """Return the projection, which keeps its box and its states from one try to the next."""
        if self._projection is None:
            sampler = self.sampler
            scout = sampler.forecast.glance()
            self._projection = Projection(sampler.program, sampler.time, scout, sampler.solving)
        return self._projection

    def cost(self, rival: Rival) -> float:
        if not self.sampler.program.plain:
            raise Declined("It cannot handle events, or rates that change in time.")
        try:
            solution = self._problem().solve(self.request.tol, min(rival.work, self.request.spare))
        except TooLargeError as error:
            raise Declined(str(error)) from None
        reason = f"The master equation needs {len(solution.values):,} states, and {rival.name}."
        self._solved = self._answer(solution, reason)
        return 0.0

    def answer(self, rival: Rival | None) -> Answer:
        if self._solved:
            return self._solved
        projection = self._problem()
        try:
            projection.solve(self.request.tol)
        except TooLargeError:
            if not self.sampler.timed_out:
                raise
        if projection.best is None or projection.best.error > max(_USELESS, self.request.tol):
            return self.nothing()
        return self._answer(projection.best, "It was asked for.")

    def _answer(self, solution: Solution, reason: str) -> Answer:
        held = solution.probabilities > 0
        if not np.isfinite(solution.values[held]).all():
            raise SimulationError(f"The rule {self.sampler.species!r} can be NaN or infinite.")
        support, places = np.unique(solution.values[held], return_inverse=True)
        cdf = np.bincount(places, solution.probabilities[held]).cumsum()
        kind = "bound" if solution.proved else "estimate"
        details = {"states": len(solution.values)}
        return Answer(support, cdf / cdf[-1], solution.error, kind, reason, details=details)
