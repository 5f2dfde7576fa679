"""A model laid out for the simulators: indices for names, and numbers apart from structure.

Routines are compiled for a `Structure`, which holds no name and no parameter value. So models
that differ only in those share their code.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from mlcdf import work
from mlcdf.errors import ModelError
from mlcdf.network.clock import alarms, is_smooth, just_after, widen_instants
from mlcdf.network.expression import FUNCTIONS, Expr, apply, factors, forgiving, name
from mlcdf.network.model import Model
from mlcdf.network.reaction import Reaction
from mlcdf.program.pool import Pool, distinct, quickened, quotient, ragged, rows_read
from mlcdf.program.structure import Effect, Structure, Switch

#: Lanes pay for every channel at every event. Past this many, a dependency graph is faster.
MAX_LANE_CHANNELS = 160

#: The rows, terms of laws and changes that are written out as code, in a few seconds at most.
_MOST_WRITTEN_OUT = 3000

#: The terms of a law that is too short to repeat itself.
_SHORT_LAW = 20

#: The significant digits of an output that is not a whole number.
_DIGITS = 13

#: The name of the row that holds the time at which a path reached its goal.
ARRIVAL = "<arrival>"

_Derived = TypeVar("_Derived")


class Program:
    """What the simulators need to know of a model, to give some of its outputs.

    Reactions that cannot influence the outputs are left out, and those with the same effect are
    merged into one *channel*. The state has a row for each species that is then left, and one for
    each parameter that an event sets or that is drawn.

    With `until`, the one output is a condition, and its value is the time when it first holds.
    """

    def __init__(
        self, model: Model, outputs: Sequence[str] | None = None, until: bool = False
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a Model, not {model!r}. For a file, use read_model.")
        self.model = model
        outputs = [*model.species, *model.rules] if outputs is None else outputs
        self.outputs = {output: forgiving(model.output(output)) for output in outputs}
        self.goal = model.output(outputs[0]) if until else None
        relevant = self._lay_out()
        if until:
            self.outputs = {outputs[0]: name(ARRIVAL)}
        self.recorded = self.rows_in(self.outputs.values())
        self.pool = Pool(self.row, model.parameters)
        self._derived: dict[Any, Any] = {}

        channels: dict[Effect, list[int]] = {}
        for j in relevant:
            changes = model.changes(model.reactions[j])
            effect = tuple(sorted((self.row[text], n) for text, n in changes.items()))
            channels.setdefault(effect, []).append(j)
        self.members = list(channels.values())
        self.effects = tuple(channels)
        self.laws = tuple(apply("+", *map(self._term, members)) for members in self.members)
        self.switches = tuple(
            Switch(
                self.pool.hoist(trigger),
                tuple(
                    (self.row[k], self.pool.hoist(model.expand(v)))
                    for k, v in e.assignments.items()
                ),
                e.at_start,
                e.persistent,
                e.values_at_trigger,
            )
            for e, trigger in zip(model.events, model.triggers(), strict=True)
        )
        goals = [widen_instants(self.goal)] if self.goal else []
        ringing = [*model.alarms(), *(alarm for goal in goals for alarm in alarms(goal))]
        self.alarms = tuple(map(self.pool.hoist, ringing))
        self.goals = tuple(map(self.pool.hoist, goals))
        self.starts = tuple((self.row[k], self.pool.hoist(v)) for k, v in model.drawn.items())
        triggers = [*(switch.trigger for switch in self.switches), *self.goals]
        written = zip(triggers, [*model.triggers(), *goals], strict=True)
        self.smooth_triggers = tuple(hoisted for hoisted, tree in written if is_smooth(tree))
        #: Whether a rate or a trigger can change in time between alarms.
        self.smooth = bool(self.smooth_triggers) or any(
            is_smooth(model.propensities[j]) for j in relevant
        )
        if self.smooth:
            self.laws = tuple(map(quickened, self.laws))
        self.arithmetic = arithmetic(self._watched())
        terms = len(self.names) + sum(law.size for law in self.laws) + sum(map(len, self.effects))
        self.large = len(self.laws) > MAX_LANE_CHANNELS or terms > _MOST_WRITTEN_OUT
        self.shapes, self.tables = self._tabulate()
        self.constants = np.array(self.pool.constants, dtype=float)

    @property
    def plain(self) -> bool:
        """Whether the model has no events, no random values, and no rate that depends on time."""
        return not self._complications()

    def require_plain(self, method: str) -> None:
        """Refuse a model that is not `plain`, for a method that needs one."""
        if not self.plain:
            raise ModelError(
                f"{method} cannot handle the {self._complications()[0]}. Exact paths and adaptive "
                "leaps can: use simulate with tau=None or 'auto', or estimate with method='auto'."
            )

    def _complications(self) -> list[str]:
        model = self.model
        found = [event.label for event in model.events]
        found += [f"random value of {text!r}" for text in model.drawn]
        if self.goal and self.goal.timed:
            found.append("time in the condition")
        for reaction, law in zip(model.reactions, model.propensities, strict=True):
            if law.timed:
                found.append(f"time-dependent rate of {reaction.label}")
        return found

    def watching(self, **parts: Any) -> Structure:
        """Return a structure with the given parts, and with all that can interrupt a path."""
        triggers = tuple(Switch(switch.trigger) for switch in self.switches)
        goal = self.goals[0] if self.goals else None
        return Structure(switches=triggers, alarms=self.alarms, goal=goal, **parts)

    def guarded(self, j: int) -> Expr:
        """Return the propensity of reaction j, made 0 where a reactant is missing."""
        needs = self.needs(self.model.reactions[j])
        law = widen_instants(forgiving(self.model.propensities[j]))
        for species, count in needs.items():
            law = apply("if", apply(">=", name(species), count), law, 0)
        return law

    def values(self, rows: Sequence[int], states: np.ndarray) -> dict[str, Any]:
        """Return the value of each name, given states whose last axis runs over `rows`."""
        return {**self.model.parameters} | {
            self.names[r]: states[..., i] for i, r in enumerate(rows)
        }

    def rates(self, states: np.ndarray, time: Any) -> np.ndarray:
        """Return each channel's propensity, given states whose last axis runs over all rows."""
        values, rates = self.values(range(len(self.names)), states), []
        for members in self.members:
            terms = [self.guarded(j).evaluate(values, just_after(time)) for j in members]
            rates.append(np.broadcast_to(sum(terms), states.shape[:-1]))
        return np.stack(rates, axis=-1)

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
        return [
            *self.laws,
            *self.alarms,
            *self.goals,
            *(switch.trigger for switch in self.switches),
        ]

    def needs(self, reaction: Reaction) -> dict[str, int]:
        """Return the molecules without which a reaction cannot fire."""
        return {k: n for k, n in reaction.reactants.items() if k not in self.model.boundary}

    def _lay_out(self) -> list[int]:
        """Give the state its rows. Return the reactions that bear on an output or an event."""
        model = self.model
        sources = [model.expand(v) for e in model.events for v in e.assignments.values()]
        trees = [*self.outputs.values(), *model.triggers(), *sources]
        waiting = [text for tree in trees for text in tree.names()]
        changes = [model.changes(reaction) for reaction in model.reactions]
        changers: dict[str, list[int]] = {}
        for j, changed in enumerate(changes):
            for text in changed:
                changers.setdefault(text, []).append(j)
        found: set[int] = set()
        used: set[str] = set()
        while waiting:
            used.add(waiting[-1])
            for j in set(changers.pop(waiting.pop(), [])) - found:
                found.add(j)
                waiting += [*model.propensities[j].names(), *self.needs(model.reactions[j])]
        targets = [*(text for event in model.events for text in event.assignments), *model.drawn]
        used.update(targets, *(changes[j] for j in found))
        used.update(
            text for tree in [*model.drawn.values(), *model.alarms()] for text in tree.names()
        )

        species = [text for text in model.species if text in used]
        self.names = list(dict.fromkeys([*species, *targets, *([ARRIVAL] if self.goal else [])]))
        self.row = {text: i for i, text in enumerate(self.names)}
        values = {**model.initial, **model.parameters, ARRIVAL: math.inf}
        self.initial = np.array([values[text] for text in self.names], dtype=float)
        return sorted(found)

    def mass_action(self, j: int) -> tuple[Expr, list[Expr]] | None:
        """Return the rate constant and the other factors of reaction j, if it has mass action."""
        above, below = factors(self.model.propensities[j])
        moving = [factor for factor in above if self.pool.varies(factor)]
        orders = Counter(n for factor in moving for n in factor.names() if n in self.model.initial)
        falling = [name(n) - i if i else name(n) for n in orders for i in range(orders[n])]
        if (
            Counter(moving) == Counter(falling)
            and orders >= Counter(self.needs(self.model.reactions[j]))
            and not any(map(self.pool.varies, below))
        ):
            rate = quotient([factor for factor in above if factor not in moving], below)
            if 0 <= rate.evaluate(self.model.parameters) < math.inf:
                return rate, sorted(falling, key=lambda factor: factor.size)
        return None

    def _term(self, j: int) -> Expr:
        """Return reaction j's share of its channel. Mass action needs no guard and no check."""
        if parts := self.mass_action(j):
            return apply("*", *map(self.pool.hoist, [parts[0], *parts[1]]))
        return Expr("checked", (self.pool.hoist(self.guarded(j), loose=True),))

    def _tabulate(self) -> tuple[tuple[Expr, ...], dict[str, np.ndarray]]:
        """Return the distinct shapes of the laws, and the tables that kernels read."""
        shapes, tables = self.pool.tabulate(self.laws)
        readers: dict[int, set[int]] = {}
        for j, law in enumerate(self.laws):
            for row in rows_read(law):
                readers.setdefault(row, set()).add(j)
        order = tables["shape"].tolist().__getitem__  # alike laws together, to spare branches
        affected = [
            sorted({j for row, _ in effect for j in readers.get(row, ())}, key=order)
            for effect in self.effects
        ]
        tables |= ragged("affected", affected)
        tables |= ragged("change_row", [[row for row, _ in effect] for effect in self.effects])
        tables["change"] = np.array([n for effect in self.effects for _, n in effect], dtype=float)
        return shapes, tables

    def derived(self, build: Callable[[Program], _Derived]) -> _Derived:
        """Return `build(self)`, which is computed once."""
        if build not in self._derived:
            self._derived[build] = build(self)
        return self._derived[build]


def arithmetic(trees: Iterable[Expr]) -> float:
    """Return the counted work of evaluating some hoisted trees in one lane."""
    return sum(node_work(node) for tree in trees for node in _computed(tree))


def _computed(tree: Expr) -> Iterable[Expr]:
    """Return the nodes that cost work. A long law often holds one subtree many times."""
    return distinct([tree]) if tree.size > _SHORT_LAW else tree.walk()


def node_work(node: Expr) -> float:
    """Return the counted work of a node in one lane. Library calls are not vectorised."""
    if node.op == "^":
        return work.WHOLE_POWER if node.args[1].op == "number" else work.LIBRARY_CALL
    if node.op in work.QUICK_NODES:
        return work.QUICK_NODES[node.op]
    if node.op in FUNCTIONS and node.op not in ("abs", "floor", "ceil"):
        return work.LIBRARY_CALL
    return work.NODE


def tidy(values: Any) -> np.ndarray:
    """Round the values of an output that are not whole, so that 0.1 + 0.2 and 0.3 are one value."""
    values = np.asarray(values, dtype=float)
    if np.array_equal(values, np.floor(values)):
        return values
    with np.errstate(all="ignore"):
        places = _DIGITS - np.ceil(np.log10(np.abs(values)))
        rounded = np.round(values * 10.0**places) / 10.0**places
    return np.where((places > 0) & (places < 300), rounded, values)
