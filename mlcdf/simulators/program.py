"""A model laid out for the simulators: indices for names, and numbers apart from structure.

Kernels are compiled for a `Structure`, which holds no name and no parameter value. So models
that differ only in those share their kernels.
"""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from mlcdf import work
from mlcdf.errors import ModelError
from mlcdf.lanes import LANES
from mlcdf.network.clock import widen_instants
from mlcdf.network.expression import FUNCTIONS, Expr, apply, factors, name, number
from mlcdf.network.model import Model
from mlcdf.network.reaction import Reaction

#: Lanes pay for every channel at every event. Past this many, a dependency graph is faster.
MAX_LANE_CHANNELS = 160

#: What one firing adds to each row of the state that it changes.
Effect = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Switch:
    """An event, with rows for names."""

    trigger: Expr
    assignments: tuple[tuple[int, Expr], ...]
    at_start: bool
    persistent: bool
    values_at_trigger: bool


@dataclass(frozen=True)
class Structure:
    """All that a kernel is compiled for.

    Its trees have the leaves "row" (of the state) and "constant", each with an index, and two
    more operations: "checked" turns a negative value into NaN, and "near^" and "nearexp" may be
    wrong in the last bits. A kernel either has each channel's `laws` and `effects` written
    into it, or reads tables and has only the distinct `shapes` of the laws.
    """

    width: int = LANES
    rows: int = 0
    species: int = 0
    laws: tuple[Expr, ...] = ()
    effects: tuple[Effect, ...] = ()
    shapes: tuple[Expr, ...] = ()
    switches: tuple[Switch, ...] = ()
    alarms: tuple[Expr, ...] = ()

    def digest(self) -> str:
        """Return a fingerprint that is the same in every process."""

        def flat(item: Any) -> Any:
            if isinstance(item, Expr):
                return [(node.op, node.value, len(node.args)) for node in item.walk()]
            if isinstance(item, Structure | Switch):
                return flat(tuple(vars(item).values()))
            return [flat(part) for part in item] if isinstance(item, tuple) else item

        return hashlib.sha256(repr(flat(self)).encode()).hexdigest()


class Program:
    """What the simulators need to know of a model, to give some of its outputs.

    The state has a row for each species, then one for each parameter that an event sets.
    Reactions with the same effect are merged into one *channel*, and those that cannot
    influence the outputs are left out.
    """

    def __init__(self, model: Model, outputs: Sequence[str] | None = None) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, not {model!r}. For a file, use read_model.")
        self.model = model
        outputs = [*model.species, *model.rules] if outputs is None else outputs
        self.outputs = {output: model.output(output) for output in outputs}
        targets = [target for event in model.events for target in event.assignments]
        self.names = list(dict.fromkeys([*model.species, *targets]))
        self.row = {text: i for i, text in enumerate(self.names)}
        values = {**model.initial, **model.parameters}
        self.initial = np.array([values[text] for text in self.names], dtype=float)
        self.recorded = self.rows_in(self.outputs.values())
        self._constants: list[float] = []
        self._slots: dict[Expr, Expr] = {}

        channels: dict[Effect, list[int]] = {}
        for j in self._relevant():
            changes = model.changes(model.reactions[j])
            effect = tuple(sorted((self.row[text], n) for text, n in changes.items()))
            channels.setdefault(effect, []).append(j)
        self.members = list(channels.values())
        self.effects = tuple(channels)
        self.laws = tuple(apply("+", *map(self._term, members)) for members in self.members)
        self.switches = tuple(
            Switch(
                self._hoist(trigger),
                tuple(
                    (self.row[k], self._hoist(model.expand(v))) for k, v in e.assignments.items()
                ),
                e.at_start,
                e.persistent,
                e.values_at_trigger,
            )
            for e, trigger in zip(model.events, model.triggers(), strict=True)
        )
        self.alarms = tuple(map(self._hoist, model.alarms()))
        nodes = (node for tree in self._watched() for node in tree.walk())
        self.arithmetic = sum(map(self._work, nodes))
        self.large = len(self.laws) > MAX_LANE_CHANNELS
        self.shapes, self.tables = self._tabulate()
        self.constants = np.array(self._constants, dtype=float)

    @property
    def plain(self) -> bool:
        """Whether the model has no events, and no rate that depends on time."""
        return not self._complications()

    def require_plain(self, method: str) -> None:
        """Refuse events and time-dependent rates, for a method that cannot honour them."""
        if not self.plain:
            raise ModelError(
                f"{method} cannot handle the {self._complications()[0]}. Exact paths can: use "
                "simulate without tau, or estimate with method='auto' or 'ssa'."
            )

    def _complications(self) -> list[str]:
        model = self.model
        found = [event.label for event in model.events]
        for reaction, law in zip(model.reactions, model.propensities, strict=True):
            if law.timed:
                found.append(f"time-dependent rate of {reaction.label}")
        return found

    def structure(self, **parts: Any) -> Structure:
        """Return a structure with the given parts, and with the model's events and alarms."""
        species = len(self.model.species) if self.switches else 0
        return Structure(species=species, switches=self.switches, alarms=self.alarms, **parts)

    def guarded(self, j: int) -> Expr:
        """Return the propensity of reaction j, made 0 where a reactant is missing."""
        needs = self._needs(self.model.reactions[j])
        law = widen_instants(self.model.propensities[j])
        for species, count in needs.items():
            law = apply("if", apply(">=", name(species), count), law, 0)
        return law

    def values(self, rows: Sequence[int], states: np.ndarray) -> dict[str, Any]:
        """Return the value of each name, given states whose last axis runs over `rows`."""
        return {**self.model.parameters} | {
            self.names[r]: states[..., i] for i, r in enumerate(rows)
        }

    def observe(self, output: str, states: np.ndarray, time: Any) -> np.ndarray:
        """Return an output, given states whose last axis runs over the recorded rows."""
        tree = self.outputs[output]
        if tree.op == "name" and tree.value in self.row:
            return states[..., self.recorded.index(self.row[tree.value])]
        value = tree.evaluate(self.values(self.recorded, states), time)
        return np.broadcast_to(value, states.shape[:-1])

    def rows_in(self, trees: Iterable[Expr]) -> list[int]:
        """Return the rows that some trees read."""
        return sorted({self.row[n] for tree in trees for n in tree.names() if n in self.row})

    def _watched(self) -> list[Expr]:
        return [*self.laws, *self.alarms, *(switch.trigger for switch in self.switches)]

    @staticmethod
    def _work(node: Expr) -> float:
        """Return the counted work of a node in one lane. Library calls are not vectorised."""
        if node.op == "^":
            return work.WHOLE_POWER if node.args[1].op == "number" else work.LIBRARY_CALL
        if node.op in work.QUICK_NODES:
            return work.QUICK_NODES[node.op]
        if node.op in FUNCTIONS and node.op not in ("abs", "floor", "ceil"):
            return work.LIBRARY_CALL
        return work.NODE

    def _needs(self, reaction: Reaction) -> dict[str, int]:
        return {k: n for k, n in reaction.reactants.items() if k not in self.model.boundary}

    def _relevant(self) -> list[int]:
        """Return the reactions that can influence an output or an event."""
        model = self.model
        sources = [model.expand(v) for e in model.events for v in e.assignments.values()]
        waiting = self.rows_in([*self.outputs.values(), *model.triggers(), *sources])
        changers: dict[int, list[int]] = {}
        for j, reaction in enumerate(model.reactions):
            for species in model.changes(reaction):
                changers.setdefault(self.row[species], []).append(j)
        found: set[int] = set()
        while waiting:
            new = set(changers.pop(waiting.pop(), [])) - found
            found |= new
            waiting += self.rows_in(map(self.guarded, new))
        return sorted(found)

    def _varies(self, expr: Expr) -> bool:
        return expr.timed or any(text in self.row for text in expr.names())

    def _term(self, j: int) -> Expr:
        """Return reaction j's share of its channel. Mass action needs no guard and no check."""
        above, below = factors(self.model.propensities[j])
        moving = [factor for factor in above if self._varies(factor)]
        orders = Counter(n for factor in moving for n in factor.names() if n in self.model.initial)
        falling = [name(n) - i if i else name(n) for n in orders for i in range(orders[n])]
        if (
            Counter(moving) == Counter(falling)
            and orders >= Counter(self._needs(self.model.reactions[j]))
            and not any(map(self._varies, below))
        ):
            rate = _quotient([factor for factor in above if factor not in moving], below)
            if 0 <= rate.evaluate(self.model.parameters) < math.inf:
                falling.sort(key=lambda factor: factor.size)
                return apply("*", self._hoist(rate), *map(self._hoist, falling))
        return Expr("checked", (self._hoist(self.guarded(j), loose=True),))

    def _hoist(self, expr: Expr, loose: bool = False) -> Expr:
        """Put rows for names, and a constant for each subtree that does not vary.

        Where a tree is `loose`, rounding cannot change a sign or a comparison, so it may be
        rearranged for speed.
        """
        op, args = expr.op, expr.args
        if not self._varies(expr):
            if expr not in self._slots or not expr.names():  # equal numbers are a coincidence
                self._slots[expr] = Expr("constant", value=len(self._constants))
                self._constants.append(float(expr.evaluate(self.model.parameters)))
            return self._slots[expr]
        if not args:
            return Expr("row", value=self.row[expr.value]) if op == "name" else expr
        if loose and op in ("*", "/"):
            above, below = factors(expr)
            fixed = [[f for f in side if not self._varies(f)] for side in (above, below)]
            top, bottom = (
                [self._hoist(f, True) for f in s if self._varies(f)] for s in (above, below)
            )
            return _quotient([self._hoist(_quotient(*fixed))] * any(fixed) + top, bottom)
        positive = op == "+" and not any(arg.op == "neg" for arg in args)
        parts = []
        for i, arg in enumerate(args):
            if op in ("+", "^", ">=", "if") and (small := _small_whole(arg)) is not None:
                parts.append(small)
            else:
                is_base, is_branch = op == "^" and i == 0, op == "if" and i > 0
                keeps = positive or op == "exp" or is_base or is_branch
                parts.append(self._hoist(arg, loose and keeps))
        return Expr(f"near{op}" if loose and op in ("^", "exp") else op, tuple(parts))

    def _padded(self, law: Expr) -> Expr:
        """Write mass action up to second order as k x (y + d), which spares a kernel a branch.

        The kernels' state has a last row of ones, to stand for the missing factors.
        """
        rate, *rest = law.args if law.op == "*" else [law]
        if rate.op != "constant" or len(rest) > 2:
            return law
        x, y = [*rest, *[Expr("row", value=len(self.names))] * 2][:2]
        y, offset = y.args if y.op == "+" else (y, number(0))
        if offset not in self._slots:
            self._hoist(offset)
        return rate * x * (y + self._slots[offset])

    def _tabulate(self) -> tuple[tuple[Expr, ...], dict[str, np.ndarray]]:
        """Return the distinct shapes of the laws, and the tables that fill them in."""
        operands: list[list[int]] = []
        shapes: dict[Expr, int] = {}
        readers: dict[int, set[int]] = {}

        def blank(expr: Expr) -> Expr:
            if expr.op == "row":
                readers.setdefault(expr.value, set()).add(len(operands) - 1)
            if expr.op in ("row", "constant"):
                operands[-1].append(expr.value)
                return Expr(expr.op, value=len(operands[-1]) - 1)
            return Expr(expr.op, tuple([blank(arg) for arg in expr.args]), expr.value)

        shape = []
        for law in self.laws:
            operands.append([])
            shape.append(shapes.setdefault(blank(self._padded(law)), len(shapes)))
        affected = [
            sorted({j for row, _ in effect for j in readers.get(row, ())}, key=shape.__getitem__)
            for effect in self.effects
        ]
        lists: dict[str, Any] = {"operand": operands, "affected": affected}
        lists["change_row"] = [[row for row, _ in effect] for effect in self.effects]
        tables = {"shape": np.array(shape, dtype=np.int64)}
        for key, rows in lists.items():
            tables[key] = np.array([item for row in rows for item in row], dtype=np.int64)
            tables[f"{key}_start"] = np.array([0, *accumulate(map(len, rows))], dtype=np.int64)
        tables["change"] = np.array([n for effect in self.effects for _, n in effect], dtype=float)
        return tuple(shapes), tables


def _quotient(above: list[Expr], below: list[Expr]) -> Expr:
    top = apply("*", *above) if above else number(1)
    return top / apply("*", *below) if below else top


def _small_whole(expr: Expr) -> Expr | None:
    """Return a number such as the 2 of X^2 or of X - 2, which is worth compiling in."""
    sign, leaf = (-1, expr.args[0]) if expr.op == "neg" else (1, expr)
    return number(sign * leaf.value) if leaf.op == "number" and leaf.value in range(5) else None
