"""A model's own arithmetic, traced from its expression trees."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

from mlcdf.lanes import LANES, variates
from mlcdf.lanes.marks import Lanes, Rows, traced
from mlcdf.lanes.operations import anywhere, exp, larger, log, smaller, wave, where
from mlcdf.lanes.values import alike, choose, each, intrinsic, libm, lift, shared
from mlcdf.network import clock
from mlcdf.network.expression import CANCELLED, DRAWS, Expr
from mlcdf.program.pool import distinct

#: A routine's argument, which holds the program's constants and tables, and has its `structure`.
Job = Any

#: Gives the value of a row of the state.
Reader = Callable[[Any], Lanes]

#: Given how to read rows and constants, returns a function that computes something of a tree.
Reading = Callable[[Reader, Reader], Callable[[Expr], Lanes]]

just_after, just_before = traced(clock.just_after), traced(clock.just_before)


def _fold(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *terms: reduce(function, terms)


def _test(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *terms: where(function(*terms), 1.0, 0.0)


def _power(base: Lanes, power: Lanes, near: bool = False) -> Lanes:
    """Return base^power, by multiplying where every lane has the same small whole power."""
    if power.lanes:
        return libm("pow", base, power)

    def product(n: int) -> Lanes:
        return reduce(operator.mul, [base] * n, lift(1.0))

    def general() -> Lanes:
        if not (near and base.lanes):
            return libm("pow", base, power)
        exponent = power * log(base)
        usual = (base > 1e-300) & (base < 1e300) & (abs(exponent) < 700.0)
        zero = (base == 0.0) & (power > 0.0)
        result = where(zero, 0.0, exp(exponent))
        return _mend(result, ~(usual | zero), "pow", base, power)

    case = reduce(lambda rest, n: where(power == float(n), n, rest), range(5), lift(5))
    return choose(case, [*(partial(product, n) for n in range(5)), general], base.lanes)


def _mend(result: Lanes, unusual: Lanes, function: str, *args: Lanes) -> Lanes:
    """Return `result`, with the C library's value in the few lanes that it does not cover."""
    cases = [lambda: result, lambda: where(unusual, libm(function, *args), result)]
    return choose(lift(anywhere(unusual)) + 0, cases, result.lanes)


def _expm1(x: Lanes) -> Lanes:
    """Return exp(x) - 1 to about 13 digits: by its series where the difference would lose more."""
    series = x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))
    return where(abs(x) < 1e-3, series, operate("nearexp", x) - 1.0)


def _net(*terms: Lanes) -> Lanes:
    total = reduce(operator.add, terms)
    return where(abs(total) < CANCELLED * reduce(operator.add, map(abs, terms)), 0.0, total)


#: How each random draw is made.
_DRAWS = {op: getattr(variates, op.removeprefix("random_")) for op in DRAWS}

_OPERATIONS: dict[str, Callable[..., Lanes]] = {
    "+": _fold(operator.add),
    "*": _fold(operator.mul),
    "/": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "^": _power,
    "near^": partial(_power, near=True),
    "nearexp": lambda x: _mend(exp(x), ~(abs(x) < 700.0), "exp", x),
    "expm1": _expm1,
    "nearsin": lambda x: _mend(wave(x, 0), ~(abs(x) < 1e6), "sin", x),
    "nearcos": lambda x: _mend(wave(x, 1), ~(abs(x) < 1e6), "cos", x),
    "net": _net,
    "min": _fold(lambda a, b: where(a != a, a, smaller(a, b))),
    "max": _fold(lambda a, b: where(a != a, a, larger(a, b))),
    "and": _test(lambda *terms: reduce(operator.and_, [term != 0.0 for term in terms])),
    "or": _test(lambda *terms: reduce(operator.or_, [term != 0.0 for term in terms])),
    "not": _test(lambda term: term == 0.0),
    "if": lambda test, then, otherwise: where(test != 0.0, then, otherwise),
    "checked": lambda rate: where(rate >= 0.0, rate, math.nan),
    "gamma": partial(libm, "tgamma"),
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    "==": _test(operator.eq),
    "!=": _test(operator.ne),
    **{op: partial(intrinsic, op) for op in ("floor", "ceil", "sqrt")},
}


#: The operations that take much code.
_BULKY = ("^", "near^", "nearexp", "nearsin", "nearcos")


def operate(op: str, *args: Lanes) -> Lanes:
    """Return one operation of some values."""
    if op in _OPERATIONS and op not in _BULKY:
        return _OPERATIONS[op](*args)
    return shared(f"mlcdf.{op}", _OPERATIONS.get(op) or partial(libm, op), *args)


class Evaluator:
    """Gives the values of trees in one state, computing what they have in common only once.

    Parameters
    ----------
    row, constant
        Give the values of the leaves.
    time
        Trees are read just after it.
    source
        Serves any random draws.
    data
        The numbers that "entry" reads.
    """

    def __init__(
        self,
        row: Reader,
        constant: Reader,
        time: Lanes,
        source: variates.Source | None = None,
        data: Rows = None,
    ) -> None:
        self.time, self._source, self._data = time, source, data
        self._leaves = {"row": row, "constant": constant, "number": lift}
        self._leaves["time"] = lambda _: just_after(time)
        self._known: dict[Expr, Lanes] = {}

    def __call__(self, tree: Expr) -> Lanes:
        """Return the value of a tree, in lanes if the time is."""
        return alike(self._visit(tree), self.time)[0]

    def _visit(self, node: Expr) -> Lanes:
        if node.random or node not in self._known:
            args = [self._visit(arg) for arg in node.args]
            if node.op in _DRAWS:
                return _DRAWS[node.op](self._source, *args)
            if node.op == "entry":
                return self._data[args[0].whole()]
            found = operate(node.op, *args) if args else self._leaves[node.op](node.value)
            self._known[node] = found
        return self._known[node]


def evaluator(job: Job, x: Rows, time: Lanes) -> Evaluator:
    """Return the evaluator of the state x."""
    return Evaluator(x.__getitem__, job.constants.__getitem__, time)


def tabulated(job: Job, j: Any, row: Reader, lanes: int, reading: Reading) -> Lanes:
    """Return what a `reading` makes of tree number j, as the tables give it."""
    shapes = job.structure.shapes
    if len(shapes) == 1:  # as in mass action: two tables fewer to read
        which, start = lift(0), j * sum(n.op in ("row", "constant") for n in distinct(shapes))
    else:
        which, start = job.shape[j], job.operand_start[j]

    def case(shape: Expr) -> Lanes:
        return reading(
            lambda i: row(job.operand[start + i]), lambda i: job.constants[job.operand[start + i]]
        )(shape)

    return choose(which, [partial(case, shape) for shape in shapes], lanes)


def each_law(job: Job, row: Reader, reading: Reading) -> Iterator[tuple[Any, Lanes]]:
    """Yield each channel with what a `reading` makes of its law, written out or from tables."""
    if job.structure.shapes:
        for index in each(job.channels):
            yield index, tabulated(job, index, row, LANES, reading)
    else:
        read = reading(row, job.constants.__getitem__)
        for j, law in enumerate(job.structure.laws):
            yield j, read(law)
