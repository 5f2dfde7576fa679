"""Rate rules of the form dp/dt = a + b*p, whose solutions are rules in time.

The solution runs from the value `p.initial`. If events set p, a or b, it runs from the time
`p.since`, and each of those events starts it afresh.
"""

from collections.abc import Set
from typing import NamedTuple

from mlcdf.errors import ModelError
from mlcdf.network.expression import TIME, Expr, apply, name, number

_ZERO, _ONE = number(0), number(1)


class Solution(NamedTuple):
    """A solved rate rule."""

    formula: Expr
    initial: str
    since: str | None
    constants: frozenset[str]


def refusal(key: str) -> ModelError:
    """Return the error for a rate rule that is not solved."""
    return ModelError(
        f"The rate rule for {key!r} is not simulated. Only a parameter or a compartment p may "
        "have one, of the form a + b*p with constant a and b. Write it as reactions or as an "
        "assignment rule."
    )


def solve(key: str, rate: Expr, steady: Set[str], assigned: Set[str]) -> Solution:
    """Solve a rate rule. The ids in `steady` change only by events, which set `assigned`."""
    constants = frozenset(rate.names()) - {key}
    if rate.timed or rate.random or not constants <= steady:
        raise refusal(key)
    a, b = _line(rate, key)
    initial = f"{key}.initial"
    since = f"{key}.since" if assigned & (constants | {key}) else None
    elapsed = TIME - name(since) if since else TIME
    steady_growth = name(initial) + _times(a, elapsed)
    growth = apply("exp", _times(b, elapsed))
    if b == _ZERO:
        formula = steady_growth
    elif a == _ZERO:
        formula = name(initial) * growth
    else:
        relaxation = name(initial) * growth + a / b * (growth - 1)
        formula = apply("if", apply("==", b, 0), steady_growth, relaxation)
    return Solution(formula, initial, since, constants)


def _times(*terms: Expr) -> Expr:
    return apply("*", *([term for term in terms if term != _ONE] or [_ONE]))


def _line(rate: Expr, key: str) -> tuple[Expr, Expr]:
    """Return a and b, neither of which holds `key`, with rate = a + b * key."""
    if key not in rate.names():
        return rate, _ZERO
    if rate.op == "name":
        return _ZERO, _ONE
    op, args = rate.op, rate.args
    holders = [i for i, arg in enumerate(args) if key in arg.names()]
    lines = [_line(arg, key) for arg in args]

    def part(which: int) -> Expr:
        terms = [line[which] for line in lines]
        if op in ("+", "neg"):
            terms = [term for term in terms if term != _ZERO]
            return apply(op, *terms) if terms else _ZERO
        if op == "if" and 0 not in holders:
            return _ZERO if terms[1] == terms[2] == _ZERO else apply(op, args[0], *terms[1:])
        if (op == "*" and len(holders) == 1) or (op == "/" and holders == [0]):
            i = holders[0]
            if terms[i] == _ZERO:
                return _ZERO
            return terms[0] / args[1] if op == "/" else _times(*args[:i], terms[i], *args[i + 1 :])
        raise refusal(key)

    return part(0), part(1)
