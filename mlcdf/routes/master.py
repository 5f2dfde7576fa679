"""The master equation, by finite state projection."""

from collections.abc import Iterable

import numpy as np

from mlcdf.master.long_run import LongRun
from mlcdf.master.passage import Passage
from mlcdf.master.projection import MAX_WORK, Projection, Solution
from mlcdf.master.states import TooLargeError
from mlcdf.program.features import FOR_MASTER_EQUATION
from mlcdf.routes.route import Answer, Declined, Request, Rival, Route

#: A solution that has lost more mass than this says nothing.
_USELESS = 0.99

#: The share of a budget for a sketch of where paths go, which turns a hopeless network away.
_SKETCH_SHARE = 0.01


class MasterEquation(Route):
    """Its cost shows only by solving, so `cost` tries, and is 0 if that succeeds."""

    name = "fsp"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._problems: list[Projection] = []
        self._reason = "It was asked for."

    def _solve(self, budget: float, sketching: float = 0.0) -> None:
        """Solve for the finite times, and for the long run. Each keeps its box between tries."""
        sampler, question = self.sampler, self.sampler.question
        scout = sampler.forecast.sketch(sketching)
        if not self._problems:
            finite = question.times[: len(question.times) - question.endless]
            kinds: list[tuple[type[Projection], np.ndarray]] = []
            if len(finite):
                kinds.append((Passage if question.program.goal else Projection, finite))
            if question.endless:
                kinds.append((LongRun, question.times[-1:]))
            self._problems = [kind(sampler.program, t, scout, sampler.solving) for kind, t in kinds]
        for problem in self._problems:
            if not problem.solved(self.request.tol):
                problem.take_in(scout)
                problem.solve(self.request.tol, budget)

    def cost(self, rival: Rival) -> float:
        question = self.sampler.question
        if obstacle := question.program.features.beyond(FOR_MASTER_EQUATION):
            raise Declined(f"The master equation cannot handle the {obstacle}.")
        if question.program.goal and question.endless:
            raise Declined("It needs a finite time for a first passage.")
        try:
            budget = min(rival.work, self.request.spare, MAX_WORK)
            self._solve(budget, _SKETCH_SHARE * budget)
        except TooLargeError as error:
            raise Declined(str(error)) from None
        states = max(solution.states for solution in self._solutions())
        self._reason = f"The master equation is solved on {states:,} states, while {rival.name}."
        return 0.0

    def answer(self, rival: Rival | None) -> Iterable[Answer]:
        question = self.sampler.question
        if question.program.goal and question.endless:
            raise ValueError("method='fsp' needs a finite time for a first passage.")
        self.sampler.program.features.require("Finite state projection", FOR_MASTER_EQUATION)
        try:
            self._solve(MAX_WORK)
        except TooLargeError as error:
            if not self.sampler.timed_out:
                raise self.request.no_long_run(str(error)) if question.endless else error from None
        return self._answers(self._reason) or self.nothing()

    def fallback(self) -> list[Answer]:
        return self._answers("Time ran out, and the master equation had come nearest.")

    def _answers(self, reason: str) -> list[Answer]:
        question, solutions = self.sampler.question, self._solutions()
        if not solutions or len(solutions) < len(self._problems):
            return []
        outputs = range(len(question.outputs))
        tables = [
            (s, table) for i in outputs for s in solutions for table in s.tables[i :: len(outputs)]
        ]
        if min(table.error for _, table in tables) > max(_USELESS, self.request.tol):
            return []
        return [
            Answer(
                table.support,
                table.cdf,
                table.error,
                "bound" if table.proved else "estimate",
                reason,
                details={"states": solution.states},
                continuous=bool(question.program.goal),
            )
            for solution, table in tables
        ]

    def _solutions(self) -> list[Solution]:
        return [problem.best for problem in self._problems if problem.best]
