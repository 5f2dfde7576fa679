"""Random draws: those of the distrib package, and functions that are annotated as one."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice, permutations

from mlcdf.errors import ModelError
from mlcdf.network.expression import Expr
from mlcdf.network.parser import CALLS

#: The names that authors give to a normal distribution's arguments.
_NORMAL = ["mean|a|m|mu|meanlog|loc(ation)?", "sd|b|s|sigma|sdlog|std?(dev)?|scale"]

#: The distributions that are drawn from, and the names of each argument, without capitals and
#: underscores. The first is the usual one. The letters a and b state an order by themselves.
_ARGUMENTS = {
    "poisson": ["mean"],
    "binomial": ["n|a|size|.*trials", "p|b|prob.*|chance"],
    "uniform": ["low|a|min.*|lo.*", "high|b|max.*|hi.*|up.*"],
    "normal": _NORMAL,
    "lognormal": _NORMAL,
    "exponential": ["rate"],
    "gamma": ["shape|a|k|alpha", "scale|b|theta"],
}

#: Names that point to another convention than that of distrib.
_FOREIGN = {
    "normal": "var.*|sigma(2|sq.*)|prec.*|tau",
    "lognormal": "var.*|sigma(2|sq.*)|prec.*|tau|median|cv",
    "exponential": "mean|mu|scale|beta|theta|tau",
    "gamma": "rate|lambda|beta|mean|mu",
}

_PAGE = re.compile(
    r"uncertml\.org/distributions/([\w-]+)$"
    r"|wikipedia\.org/wiki/([\w-]+?)_distribution(?:_\(continu?ous\))?$"
)

#: Arguments that suit every distribution, and at which different conventions give different means.
_PROBE = (3.0, 0.25)


def draw(distribution: str, args: Sequence[Expr]) -> Expr:
    """Return a draw from a distribution, given its name and its arguments as in distrib."""
    if distribution not in _ARGUMENTS:
        raise ModelError(
            f"A random draw from the distribution {distribution!r} is not simulated. Use one of "
            f"{', '.join(_ARGUMENTS)}."
        )
    wanted = len(_ARGUMENTS[distribution])
    if len(args) == wanted + 2:
        raise ModelError(
            f"A random draw from a truncated {distribution!r} distribution is not simulated. "
            "Leave out its bounds, or clip it with min and max."
        )
    if len(args) != wanted:
        raise ModelError(f"{distribution!r} takes {wanted} arguments, not {len(args)}.")
    return CALLS[distribution][0](*args)


def annotated(page: str, slots: Mapping[str, Expr], body: Expr) -> Expr:
    """Return the draw for which a function stands, given the page that its annotation names.

    `slots` has its arguments by name. Its body is NaN or the mean. The names and the body together
    must leave one order in which the arguments are those of distrib.
    """
    found = _PAGE.search(page)
    distribution = (found[1] or found[2]).lower().replace("-", "") if found else page
    draws = {
        order: draw(distribution, [slots[name] for name in order])
        for order in islice(permutations(slots), 2)  # no distribution has more than two
    }
    fitting = [
        result
        for order, result in draws.items()
        if _names_fit(distribution, order) and _is_mean(body, result)
    ]
    unconfirmed = [name for name, slot in slots.items() if slot.value not in body.names()]
    foreign = any(_is_called(name, _FOREIGN.get(distribution)) for name in unconfirmed)
    if foreign or not fitting or (len(fitting) > 1 and distribution != "uniform"):
        usual = [names.partition("|")[0] for names in _ARGUMENTS[distribution]]
        raise ModelError(
            f"A function of ({', '.join(slots)}) is annotated as a random draw from "
            f"{distribution!r}, but its arguments are in doubt. Make them ({', '.join(usual)}), "
            "with the mean or NaN as its body, or use the distrib package."
        )
    return fitting[0]


def _is_called(name: str, pattern: str | None) -> bool:
    return bool(pattern and re.fullmatch(pattern, name.lower().replace("_", "")))


def _names_fit(distribution: str, order: Sequence[str]) -> bool:
    """Say whether no argument has a name that belongs to the other one."""
    others = reversed(_ARGUMENTS[distribution])
    return len(order) == 1 or not any(map(_is_called, order, others))


def _is_mean(body: Expr, result: Expr) -> bool:
    """Say whether a function's body is the mean of a draw, or is NaN and so states nothing."""
    probe = dict(zip(result.names(), _PROBE, strict=False))
    stated = float(body.evaluate(probe)) if set(body.names()) <= set(probe) else math.inf
    return math.isnan(stated) or math.isclose(stated, result.evaluate(probe))


def check_drawn_once(function: str, body: Expr, args: dict[str, Expr]) -> None:
    """Refuse to write out a function whose body would repeat a draw among its arguments."""
    uses = Counter(node.value for node in body.walk() if node.op == "name")
    for slot, arg in args.items():
        if arg.random and uses[slot] > 1:
            raise ModelError(
                f"{function!r} uses its argument {arg} twice, which would make two random draws "
                "with different results. Assign the draw to a parameter first, and pass that."
            )
