"""The list of routes, and the choice among them."""

import contextlib

from mlcdf.routes.exact import ExactPaths
from mlcdf.routes.mapped.route import MappedLevels, pilot_pairs
from mlcdf.routes.master import MasterEquation
from mlcdf.routes.route import TRIFLE, Answer, Declined, Request, Rival, Route
from mlcdf.work import in_seconds

#: The routes, in the order in which they are asked for their cost. The master equation has a
#: small budget before any pilot is run, and then all that sampling would take.
ROUTES: list[type[Route]] = [MasterEquation, ExactPaths, MappedLevels, MasterEquation]

#: That small budget, in multi-level pilots.
_FIRST_LOOK = 8


def choose(request: Request) -> tuple[str, Answer]:
    """Return the name and the answer of the route that needs the least work."""
    routes = {kind: kind(request) for kind in ROUTES}
    costs: dict[Route, float] = {}
    rival = _first_rival(request)
    for kind in ROUTES:
        with contextlib.suppress(Declined):
            costs[routes[kind]] = routes[kind].cost(rival)
            least = min(costs.values())
            rival = Rival(least, f"sampling would take {in_seconds(least)}")
            if least == 0:
                break
    # A route that proves dearer than the next gives way to it. Exact paths never do.
    while True:
        route = min(costs, key=costs.__getitem__)
        del costs[route]
        with contextlib.suppress(Declined):
            return route.name, route.answer(Rival(min(costs.values(), default=Rival.work)))


def _first_rival(request: Request) -> Rival:
    path = request.sampler.scout(thorough=False).work
    budget = min(_FIRST_LOOK * pilot_pairs(request), request.paths) * path + TRIFLE
    return Rival(budget, f"exact paths would take {in_seconds(request.paths * path)}")
