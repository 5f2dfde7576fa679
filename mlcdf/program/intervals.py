"""Bounds on an expression over a window of time, by interval arithmetic, in lanes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

from mlcdf.lanes.marks import Lanes
from mlcdf.lanes.operations import floor, larger, smaller, spread, where
from mlcdf.lanes.values import lift
from mlcdf.network.expression import COMPARISONS, LOGIC, TIME, Expr
from mlcdf.program.arithmetic import Evaluator, Reader, just_after, operate

#: A window of this share of the time is an instant. It cannot be made shorter.
INSTANT = 1e-13

_ENDLESS = 1e300
_RISING = ("floor", "ceil", "exp", "expm1", "atan", "sinh", "tanh", "asinh")
_DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log10"), (0.0, math.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    "acosh": (1.0, math.inf),
}

#: Where the Gamma function is least, and a number just below its value there.
_GAMMA_TURN, _GAMMA_LEAST = 1.4616321449683623, 0.8856

#: A factor this small, or a divisor that is its inverse, hides any change in it.
_NEGLIGIBLE = 1e-18


class Interval(NamedTuple):
    """The least and the most of a value. For a known value they are one object."""

    low: Lanes
    high: Lanes

    @property
    def width(self) -> Lanes:
        return self.high - self.low

    @property
    def size(self) -> Interval:
        """The interval of the absolute value."""
        return Interval(larger(larger(self.low, -self.high), 0.0), larger(-self.low, self.high))

    @property
    def truth(self) -> tuple[Lanes, Lanes]:
        """Whether the value is surely true, and whether it may be."""
        size = self.size
        return size.low > 0.0, ~(size.high == 0.0)


class Window:
    """A window of time, over which the state does not change. Its ends are read just after.

    Attributes
    ----------
    resolved
        Whether the trees so far are sure to have no pulse, jump or kink that a few samples of the
        window would miss: no function's argument moves far, and no condition changes.
    """

    def __init__(
        self,
        row: Reader,
        constant: Reader,
        start: Lanes,
        end: Lanes,
        known: Mapping[Expr, Interval] | None = None,
    ) -> None:
        self._steady = Evaluator(row, constant, start)
        self._known = {TIME: Interval(just_after(start), just_after(end)), **(known or {})}
        self.resolved: Lanes = spread(0.0) == 0.0

    def enclose(self, tree: Expr) -> Interval:
        """Return bounds on a tree."""
        if not tree.timed:
            value = self._steady(tree)
            return Interval(value, value)
        if tree not in self._known:
            args = [self.enclose(arg) for arg in tree.args]
            result = self._known[tree] = _apply(tree.op, args)
            self.resolved &= ~_unresolved(tree.op.removeprefix("near"), args, result)
        return self._known[tree]


def _apply(op: str, args: list[Interval]) -> Interval:
    plain, first = op.removeprefix("near"), args[0]

    def at(*values: Lanes) -> Lanes:
        return operate(op, *values)

    if plain in ("+", "net", "min", "max", *_RISING):
        return Interval(at(*(arg.low for arg in args)), at(*(arg.high for arg in args)))
    if plain in _DOMAINS:
        least, most = _DOMAINS[plain]
        return _hull([at(smaller(larger(end, least), most)) for end in first])
    if plain in COMPARISONS or plain in LOGIC:
        return Interval(*(where(test, 1.0, 0.0) for test in _condition(plain, args)))
    if plain in ("sin", "cos"):
        crest = 0.25 if plain == "sin" else 0.0
        ends = _hull([at(end) for end in first])
        low = where(_passes(first, crest + 0.5, 2 * math.pi), -1.0, ends.low)
        return Interval(low, where(_passes(first, crest, 2 * math.pi), 1.0, ends.high))
    if plain == "if":
        (surely, maybe), (then, otherwise) = first.truth, args[1:]
        both = smaller(then.low, otherwise.low), larger(then.high, otherwise.high)
        sides = zip(then, both, otherwise, strict=True)
        return Interval(*(where(surely, a, where(maybe, b, c)) for a, b, c in sides))
    return _OTHERS[plain](at, *args)


def _hull(values: list[Lanes]) -> Interval:
    return Interval(reduce(smaller, values), reduce(larger, values))


def _unless(doubt: Lanes, found: Interval) -> Interval:
    """Return an interval, or all numbers where there is a doubt or it is NaN."""
    doubt = doubt | ~(found.low <= found.high)
    return Interval(where(doubt, -math.inf, found.low), where(doubt, math.inf, found.high))


def _passes(x: Interval, phase: float, period: float) -> Lanes:
    """Say whether an interval holds (k + phase) periods, for some whole k."""
    return ~(floor(x.low * (1 / period) - phase) == floor(x.high * (1 / period) - phase))


def _ends(x: Interval) -> list[Lanes]:
    """Return the distinct ends. They are finite, so that 0 times one of them is 0."""
    if x.low is x.high:
        return [x.low]
    return [larger(-_ENDLESS, x.low), smaller(_ENDLESS, x.high)]


def _times(a: Interval, b: Interval) -> Interval:
    products = [x * y for x in _ends(a) for y in _ends(b)]
    return Interval(products[0], products[0]) if len(products) == 1 else _hull(products)


def _quotient(at: Callable[..., Lanes], a: Interval, b: Interval) -> Interval:
    quotients = _hull([at(x, y) for x in _ends(a) for y in _ends(b)])
    return _unless(b.size.low == 0.0, quotients)


def _power(at: Callable[..., Lanes], base: Interval, power: Interval) -> Interval:
    whole = (power.low == power.high) & (floor(power.low) == power.low)
    even = whole & (floor(0.5 * power.low) == 0.5 * power.low)
    ends = [
        where(even, size, where(whole, end, larger(end, 0.0)))
        for end, size in zip(base, base.size, strict=True)
    ]
    corners = _hull([at(end, exponent) for end in ends for exponent in _ends(power)])
    return _unless((base.size.low == 0.0) & (power.low < 0.0), corners)


def _gamma(at: Callable[..., Lanes], x: Interval) -> Interval:
    ends = _hull([at(end) for end in x])
    turns = (x.low < _GAMMA_TURN) & (x.high > _GAMMA_TURN)
    return _unless(x.low <= 0.0, Interval(where(turns, _GAMMA_LEAST, ends.low), ends.high))


_OTHERS: dict[str, Any] = {
    "*": lambda at, *terms: reduce(_times, terms),
    "/": _quotient,
    "^": _power,
    "gamma": _gamma,
    "neg": lambda at, x: Interval(-x.high, -x.low),
    "abs": lambda at, x: x.size,
    "cosh": lambda at, x: Interval(*map(at, x.size)),
    "tan": lambda at, x: _unless(_passes(x, 0.5, math.pi), Interval(*map(at, x))),
    "checked": lambda at, x: Interval(larger(x.low, 0.0), at(x.high)),
}


def _condition(op: str, args: list[Interval]) -> tuple[Lanes, Lanes]:
    """Return whether a comparison or a logical operation surely holds, and whether it may."""
    if op in ("and", "or"):
        join = (lambda a, b: a & b) if op == "and" else (lambda a, b: a | b)
        surely, maybe = zip(*(arg.truth for arg in args), strict=True)
        return reduce(join, surely), reduce(join, maybe)
    if op in ("not", "!="):
        holds, may = args[0].truth if op == "not" else _condition("==", args)
        return ~may, ~holds
    a, b = reversed(args) if op in (">", ">=") else args
    if op == "==":
        return (a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high)
    if op in ("<", ">"):
        return a.high < b.low, a.low < b.high
    return a.high <= b.low, a.low <= b.high


def _unresolved(op: str, args: list[Interval], result: Interval) -> Lanes:
    """Say whether one operation can hide a feature of an expression inside the window."""
    first = args[0]
    if op in (*COMPARISONS, "floor", "ceil"):
        return result.width > 0.0
    if op == "abs":
        return (first.low < 0.0) & (first.high > 0.0)
    if op in ("min", "max"):
        return ~reduce(lambda a, b: a | b, [_rules(op, arg, args) for arg in args])
    if op in ("sin", "cos", "tan"):
        return first.width > 1.0
    if op == "expm1":
        return (first.width > 1.0) & (first.size.low < -math.log(_NEGLIGIBLE))
    if op in ("exp", "sinh", "cosh"):
        shows = (result.size.high > _NEGLIGIBLE) & (result.size.low < 1 / _NEGLIGIBLE)
        return (first.width > 1.0) & shows
    if op in ("tanh", "atan"):
        return (first.width > larger(0.5 * first.size.low, 1.0)) & (result.width > 0.0)
    if op == "/":
        return (args[1].width > 0.5 * args[1].size.low) & (result.size.high > _NEGLIGIBLE)
    if op == "^":
        power, shows = args[1], result.size.high > _NEGLIGIBLE
        gentle = (power.width == 0.0) & (power.low >= 0.0) & (power.low <= 4.0)
        return ~gentle & shows & (result.size.high > math.e * result.size.low)
    return lift(False)


def _rules(op: str, one: Interval, args: list[Interval]) -> Lanes:
    """Say whether one argument of "min" or "max" is the result throughout."""
    others = [arg for arg in args if arg is not one]
    tests = [one.high <= arg.low if op == "min" else one.low >= arg.high for arg in others]
    return reduce(lambda a, b: a & b, tests, lift(True))
