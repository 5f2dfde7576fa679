"""Random draws: those of the distrib package, and functions that are annotated as one."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from mlcdf.errors import ModelError
from mlcdf.network.expression import Expr, number
from mlcdf.network.parser import CALLS

#: The distributions that are drawn from, with their numbers of arguments. More give a truncation.
_ARGUMENTS = {
    "poisson": 1, "binomial": 2, "uniform": 2, "normal": 2, "lognormal": 2, "exponential": 1,
    "gamma": 2,
}  # fmt: skip

_PAGE = re.compile(
    r"uncertml\.org/distributions/([\w-]+)$"
    r"|wikipedia\.org/wiki/([\w-]+?)_distribution(?:_\(continu?ous\))?$"
)

#: Arguments that suit every distribution, and at which different conventions give different means.
_PROBE = (3.0, 0.25)


def draw(distribution: str, args: Sequence[Expr]) -> Expr:
    """Return a draw from a distribution, given its name and its arguments as in distrib."""
    wanted = _ARGUMENTS.get(distribution)
    if wanted is None:
        raise ModelError(
            f"A random draw from the distribution {distribution!r} is not simulated. Use one of "
            f"{', '.join(_ARGUMENTS)}."
        )
    if len(args) == wanted + 2:
        raise ModelError(
            f"A random draw from a truncated {distribution!r} distribution is not simulated. "
            "Leave out its bounds, or clip it with min and max."
        )
    if len(args) != wanted:
        raise ModelError(f"{distribution!r} takes {wanted} arguments, not {len(args)}.")
    return CALLS[distribution][0](*args)


def annotated(page: str, slots: Sequence[Expr], body: Expr) -> Expr:
    """Return the draw for which a function stands, given the page that its annotation names.

    Its body is NaN or the mean. Another mean shows that its arguments are not those of distrib.
    """
    found = _PAGE.search(page)
    distribution = (found[1] or found[2]).lower().replace("-", "") if found else page
    result = draw(distribution, slots)
    probe = {slot.value: number(value) for slot, value in zip(slots, _PROBE, strict=False)}
    body = body.substitute(probe)
    stated = math.inf if body.names() else float(body.evaluate({}))
    if not (math.isnan(stated) or math.isclose(stated, result.substitute(probe).evaluate({}))):
        raise ModelError(
            f"A function is annotated as a random draw from {distribution!r}, but its body is not "
            "that distribution's mean, so its arguments are in doubt. Use the distrib package."
        )
    return result


def check_drawn_once(function: str, body: Expr, args: dict[str, Expr]) -> None:
    """Refuse to write out a function whose body would repeat a draw among its arguments."""
    uses = Counter(node.value for node in body.walk() if node.op == "name")
    for slot, arg in args.items():
        if arg.random and uses[slot] > 1:
            raise ModelError(
                f"{function!r} uses its argument {arg} twice, which would make two random draws "
                "with different results. Assign the draw to a parameter first, and pass that."
            )
