"""How far can a species move before the network behaves otherwise?

Under mass action that is its own count. Other laws, and triggers, have *gauges*: expressions g
such that species i has the room |g| / |∂g/∂i|. A smooth gauge is a law without its factors of
mass action, so that a Hill law of order n leaves the room x / n, and `k * (N - X)` leaves N - X.
A sharp gauge is zero at a threshold or a kink, so that the room is the distance to it.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

from mlcdf.network.expression import COMPARISONS, LOGIC, Expr, apply, factors, quotient
from mlcdf.program.program import Program

_STEEP = ("exp", "expm1", "tanh", "atan", "sinh", "cosh")


class Gauges:
    """The gauges of a program, in the model's own names.

    Attributes
    ----------
    smooth, sharp : list of Expr
    pinned : set of int
        Rows that have no room at all, since they are rounded or compared with time.
    """

    def __init__(self, program: Program) -> None:
        self._program, model = program, program.model
        self.smooth: list[Expr] = []
        self.sharp: list[Expr] = []
        self.pinned: set[int] = set()
        for j in (j for members in program.members for j in members):
            if not program.mass_action(j):
                above, below = factors(model.propensities[j])
                self._add(self.smooth, quotient([f for f in above if f.op != "name"], below))
                for factor in above:  # another factor may be 0 for now, and hide this one
                    if _has_difference(factor):
                        self._add(self.smooth, factor)
                self._search(model.propensities[j])
        triggers = [event.formulas()[0] for event in model.events]
        for trigger in triggers + ([program.goal] if program.goal else []):
            self._add_condition(trigger)
            self._search(trigger)
        self.smooth, self.sharp = list(dict.fromkeys(self.smooth)), list(dict.fromkeys(self.sharp))

    def _add(self, gauges: list[Expr], tree: Expr) -> None:
        if self._program.rows_in([tree]):
            gauges.append(tree)

    def _add_threshold(self, tree: Expr) -> None:
        if tree.timed:
            self.pinned.update(self._program.rows_in([tree]))
        else:
            self._add(self.sharp, tree)

    def _add_condition(self, tree: Expr) -> None:
        """Take note of a number that is used as a truth value."""
        if tree.op not in (*COMPARISONS, *LOGIC):
            self._add_threshold(tree)

    def _search(self, tree: Expr) -> None:
        """Find every place where a tree jumps or bends."""
        for node in tree.walk():
            if node.op in ("floor", "ceil"):
                self.pinned.update(self._program.rows_in([node]))
            for condition in _conditions(node):
                self._add_condition(condition)
            if node.op in _STEEP:  # a bump may be flat until it is near
                self._add(self.smooth, apply("abs", node.args[0]) + 1)
            if node.op == "/" and _has_difference(node.args[1]):
                self._add(self.smooth, node.args[1])
            if node.op == "abs":
                self._add_threshold(node.args[0])
            if node.op in (*COMPARISONS, "min", "max"):
                for one, other in combinations(node.args, 2):
                    self._add_threshold(one - other)
                for side in node.args:  # a steep side can outrun the distance that its slope gives
                    if side.op != "name" and not _is_sum(side):
                        self._add(self.smooth, side)


def _conditions(node: Expr) -> Iterator[Expr]:
    if node.op == "if":
        yield node.args[0]
    elif node.op in LOGIC:
        yield from node.args


def _is_sum(tree: Expr) -> bool:
    return all(node.op in ("+", "neg", "name", "number") for node in tree.walk())


def _has_difference(tree: Expr) -> bool:
    return any(node.op in ("neg", "expm1") for node in tree.walk())
