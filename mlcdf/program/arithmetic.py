"""A model's own arithmetic, traced from its expression trees."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from mlcdf.lanes import variates
from mlcdf.lanes.marks import Lanes, Rows, traced
from mlcdf.lanes.operations import anywhere, exp, larger, log, smaller, wave, where
from mlcdf.lanes.values import alike, choose, intrinsic, libm, lift
from mlcdf.network import clock
from mlcdf.network.expression import CANCELLED, DRAWS, Expr

#: A kernel's argument, which holds the program's tables and its `structure`.
Job = Any

#: Gives the value of a row of the state.
Reader = Callable[[Any], Lanes]

#: Computes something of a tree, given how to read its rows and its constants.
Visit = Callable[[Expr, Reader, Reader], Lanes]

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


def operate(op: str, *args: Lanes) -> Lanes:
    """Return one operation of some values."""
    return (_OPERATIONS.get(op) or partial(libm, op))(*args)


def evaluate(
    expr: Expr, row: Reader, constant: Reader, time: Lanes, source: variates.Source | None = None
) -> Lanes:
    """Return the value of a tree, given the values of its leaves, and a source for any draws."""

    def visit(node: Expr) -> Lanes:
        if node.op in _DRAWS:
            return _DRAWS[node.op](source, *[visit(arg) for arg in node.args])
        if node.args:
            return operate(node.op, *[visit(arg) for arg in node.args])
        if node.op == "number":
            return lift(node.value)
        return time if node.op == "time" else (row if node.op == "row" else constant)(node.value)

    return visit(expr)


def value_of(
    job: Job, expr: Expr, row: Reader, time: Lanes, source: variates.Source | None = None
) -> Lanes:
    """Return the value of a tree just after `time`, in lanes if `time` is."""
    moment = just_after(time) if expr.timed else time
    return alike(evaluate(expr, row, job.constants.__getitem__, moment, source), time)[0]


def tabulated(job: Job, j: Any, row: Reader, lanes: int, visit: Visit) -> Lanes:
    """Visit the law of channel j, as the tables give it."""
    shapes = job.structure.shapes
    if len(shapes) == 1:  # as in mass action: two tables fewer to read
        which, start = lift(0), j * sum(n.op in ("row", "constant") for n in shapes[0].walk())
    else:
        which, start = job.shape[j], job.operand_start[j]

    def case(shape: Expr) -> Lanes:
        return visit(
            shape,
            lambda i: row(job.operand[start + i]),
            lambda i: job.constants[job.operand[start + i]],
        )

    return choose(which, [partial(case, shape) for shape in shapes], lanes)


@traced
def propensity(job: Job, j: int, x: Rows, time: Lanes) -> Lanes:
    """Return the propensity of channel j, from the tables. It is NaN if a term is negative."""
    return tabulated(job, j, x.__getitem__, time.lanes, partial(evaluate, time=just_after(time)))


@traced
def leap_propensity(job: Job, j: int, x: Rows) -> Lanes:
    """Return a leap path's propensity, which reads a count below zero as zero."""
    return tabulated(job, j, lambda i: larger(x[i], 0.0), x[0].lanes, partial(evaluate, time=0.0))


@traced
def alarm_in(job: Job, x: Rows, time: Lanes) -> Lanes:
    """Return `next_alarm` of a state in lanes."""
    return alike(next_alarm(job, x.__getitem__, time), time)[0]


def next_alarm(job: Job, row: Reader, time: Lanes) -> Lanes:
    """Return when time alone may next change a rate or a trigger."""
    soonest: Lanes = lift(math.inf)
    for alarm in job.structure.alarms:
        at = value_of(job, alarm, row, time)
        soonest = where(at >= just_after(time), smaller(at, soonest), soonest)
    return soonest


@traced
def interrupted(job: Job, x: Rows, armed: Rows, time: Lanes, jump: Lanes) -> Lanes:
    """Say where a trigger has changed, or an alarm rings before the next jump."""
    result = flipped(job, x, armed, time)
    if job.structure.alarms:
        result = result | (jump >= next_alarm(job, x.__getitem__, time))
    return result


@traced
def flipped(job: Job, x: Rows, armed: Rows, time: Lanes) -> Lanes:
    """Say where a trigger has changed since it was last seen, or the goal is reached."""
    result: Lanes = lift(False)
    if job.structure.goal:
        result = value_of(job, job.structure.goal, x.__getitem__, time) != 0.0
    for i, switch in enumerate(job.structure.switches):
        true = value_of(job, switch.trigger, x.__getitem__, time) != 0.0
        result = result | (true ^ (armed[i] != 0.0))
    return result
