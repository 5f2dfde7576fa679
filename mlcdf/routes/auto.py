"""The list of routes, and the choice among them."""

import contextlib
import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

from mlcdf.routes.exact import ExactPaths
from mlcdf.routes.expansion import SystemSizeExpansion
from mlcdf.routes.leap import AdaptiveLeaps
from mlcdf.routes.mapped.route import MappedLevels
from mlcdf.routes.master import MasterEquation
from mlcdf.routes.route import TRIFLE, Answer, Declined, Request, Rival, Route
from mlcdf.work import SECOND, in_seconds

#: The routes, in the order in which they are asked for their cost. Two that draw no paths have a
#: small budget before any pilot is run, and then all that sampling would take. The very first try
#: gets only a trifle. Leaps come before exact paths, since their pilot shows what those cost.
ROUTES: list[type[Route]] = [
    MasterEquation,
    SystemSizeExpansion,
    MasterEquation,
    AdaptiveLeaps,
    ExactPaths,
    MappedLevels,
    SystemSizeExpansion,
    MasterEquation,
]

#: That small budget: this much, or for each path what leaps would take on the simplest network.
_FIRST_LOOK, _LEAST_PATH = 3 * TRIFLE, 1500

#: The same for an infinite time, if paths do not seem to come to rest.
_FIRST_LOOK_AT_LONG_RUN = 1 * SECOND


def choose(request: Request) -> tuple[str, Iterable[Answer]]:
    """Return the name and the answer of the route that needs the least work."""
    routes = {kind: kind(request) for kind in ROUTES}
    costs: dict[Route, float] = {}
    reasons: dict[type[Route], str] = {}
    rival = _first_rival(request)
    for place, kind in enumerate(ROUTES):
        try:
            costs[routes[kind]] = routes[kind].cost(rival if place else replace(rival, work=TRIFLE))
        except Declined as reason:
            reasons[kind] = str(reason)
            if kind is ExactPaths:
                rival = Rival(math.inf, "paths do not come to rest")
        else:
            least = min(costs.values())
            rival = Rival(least, f"sampling would take {in_seconds(least)}")
            if least == 0:
                break
    # A route that proves to cost more than the next gives way to it. Exact paths never do, and
    # they decline only a question about infinite time.
    while costs:
        route = min(costs, key=costs.__getitem__)
        del costs[route]
        with contextlib.suppress(Declined):
            answers = iter(route.answer(Rival(min(costs.values(), default=Rival.work))))
            answers = itertools.chain([next(answers)], answers)  # the first takes all the work
            if request.sampler.timed_out:
                return _best(route.name, list(answers), routes.values())
            return route.name, answers
    if request.sampler.timed_out:
        return _best(ExactPaths.name, routes[ExactPaths].nothing(), routes.values())
    raise request.no_long_run(f"{reasons[ExactPaths]} {reasons[MasterEquation]}")


def _best(name: str, answers: list[Answer], routes: Iterable[Route]) -> tuple[str, list[Answer]]:
    """Return whichever has the least error: a run that time cut short, or what a route has over."""
    offers = [(name, answers), *((route.name, route.fallback()) for route in routes)]
    return min(
        (offer for offer in offers if offer[1]),
        key=lambda offer: max(answer.error for answer in offer[1]),
    )


def _first_rival(request: Request) -> Rival:
    """Return the master equation's first budget. Nothing is compiled to find it."""
    budget = max(_FIRST_LOOK, _LEAST_PATH * request.paths)
    if not request.sampler.program.autonomous:
        return Rival(budget)
    sketch = request.sampler.forecast.sketch()
    exact = request.paths * sketch.work
    if sketch.finished:
        budget = min(max(exact, TRIFLE), budget)
        return Rival(budget, f"exact paths would take {in_seconds(exact)}")
    if request.sampler.question.endless:
        return Rival(max(budget, _FIRST_LOOK_AT_LONG_RUN), "paths do not soon come to rest")
    return Rival(budget, "paths are slow")
