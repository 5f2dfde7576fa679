"""Exact paths, as many as the Dvoretzky-Kiefer-Wolfowitz inequality asks for."""

import math
from collections.abc import Iterator
from dataclasses import replace

from mlcdf.routes import dkw
from mlcdf.routes.route import RESTLESS, Answer, Declined, Request, Rival, Route
from mlcdf.sampling.streams import Stream
from mlcdf.simulators.scheme import EXACT
from mlcdf.work import in_seconds


class ExactPaths(Route):
    """Serves every model, and its error is a proved bound."""

    name = "ssa"

    def cost(self, rival: Rival) -> float:
        question = self.sampler.question
        if question.restless or (question.endless and not self.sampler.forecast.exact().finished):
            raise Declined(RESTLESS)
        return self.request.exact_work()

    def answer(self, rival: Rival | None) -> Iterator[Answer]:
        request, sampler = self.request, self.sampler
        try:
            sampler.expect(self.cost(Rival()), request.tol, request.advice)
        except Declined as cause:
            if not sampler.timed_out:
                raise request.no_long_run(str(cause)) from None
        (samples,) = sampler.draw({Stream(EXACT): min(request.paths, 2**62)})
        for i in range(len(sampler.question.targets)):
            counts = samples.marginal(i)
            table = sampler.table([EXACT], [counts])
            if not counts.n:
                table = table.assign(mean=math.nan, variance=math.nan)
                yield from (replace(answer, levels=table) for answer in self.nothing())
                return
            error = _error(request, counts.n)
            yield Answer(counts.fine, counts.cdf, error, "bound", self._reason(rival), table)

    def _reason(self, rival: Rival | None) -> str:
        if rival is None:
            return "It was asked for."
        if self.sampler.timed_out:
            return "Exact paths were drawn until time ran out. No other method looked quicker."
        return (
            f"Exact paths take {in_seconds(self.request.exact_work())}. Each other method was "
            "forecast to be slower, or cannot handle this question."
        )


def _error(request: Request, paths: int) -> float:
    if paths >= request.paths:
        return min(dkw.bound(paths, request.risk), request.tol)
    return dkw.anytime_bound(paths, request.risk)
