"""Exact paths, as many as the Dvoretzky-Kiefer-Wolfowitz inequality asks for."""

from dataclasses import replace

from mlcdf.multilevel.hierarchy import Hierarchy
from mlcdf.routes import dkw
from mlcdf.routes.route import Answer, Request, Rival, Route
from mlcdf.work import in_seconds


class ExactPaths(Route):
    """Serves every model, and its error is a proved bound."""

    name = "ssa"

    def cost(self, rival: Rival) -> float:
        return self.request.exact_work()

    def answer(self, rival: Rival | None) -> Answer:
        request = self.request
        self.sampler.expect(request.exact_work(), request.tol, request.advice)
        hierarchy = Hierarchy(self.sampler, None)
        hierarchy.extend(float(min(request.paths, 2**62)))
        (counts,) = hierarchy.counts
        answer = self.nothing()
        if counts.n:
            answer = Answer(counts.fine, counts.cdf, _error(request, counts.n), "bound")
        return replace(answer, reason=self._reason(rival), levels=hierarchy.table())

    def _reason(self, rival: Rival | None) -> str:
        if rival is None:
            return "It was asked for."
        return (
            f"Exact paths take {in_seconds(self.request.exact_work())}: no other method "
            "promised less."
        )


def _error(request: Request, paths: int) -> float:
    if paths >= request.paths:
        return min(dkw.bound(paths, request.risk), request.tol)
    return dkw.anytime_bound(paths, request.risk)
