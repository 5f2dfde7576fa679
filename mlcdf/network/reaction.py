"""Reactions and events, as a modeller writes them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from types import MappingProxyType
from typing import Any

from mlcdf.errors import ModelError
from mlcdf.network import expression
from mlcdf.network.expression import Expr
from mlcdf.network.parser import NAME, Formula, parse

_ARROW = re.compile(r"(<-+>|<=+>|⇌|↔|⇄)|-+>|=+>|→|⟶")
_TERM = re.compile(rf"(?:([0-9]{{1,15}}(?:\.0*)?)\s*\*?\s*)?({NAME})")
_MAX_ORDER = 1000


def _side(text: str, whole: str) -> Mapping[str, int]:
    counts: dict[str, int] = {}
    for term in [] if text.strip() in ("", "0", "∅") else text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match:
            raise ModelError(
                f"Cannot read {term.strip()!r} in the reaction {whole!r}. A term is a name, "
                "with a whole number before it if need be, as in '2 A + B -> C'."
            )
        counts[match[2]] = counts.get(match[2], 0) + int(float(match[1] or 1))
    return MappingProxyType({name: count for name, count in counts.items() if count})


def equation(left: Mapping[str, int], right: Mapping[str, int], arrow: str = "->") -> str:
    """Return the text of a reaction, given the counts on each side."""
    sides = [
        " + ".join(
            name if count == 1 else f"{count} {name}" for name, count in side.items() if count
        )
        for side in (left, right)
    ]
    return f" {arrow} ".join(sides).strip()


def _literal(tree: Expr) -> float | None:
    """Return the value of a bare number, which may have a minus sign."""
    if tree.op == "neg" and tree.args[0].op == "number":
        return -tree.args[0].value
    return tree.value if tree.op == "number" else None


@dataclass(frozen=True, repr=False)
class Reaction:
    """A reaction, with either a mass-action rate or a written propensity.

    Parameters
    ----------
    equation
        Such as ``"2 P -> D"``, ``"-> X"`` or ``"A <-> B"``.
    rate
        A number or an expression. The propensity of ``2 P -> D`` is then
        ``rate * P * (P - 1)``, with no factorial. A reversible reaction takes a pair.
    propensity
        Firings per unit of time, as an expression in species and parameters. It counts as 0
        while a reactant is missing. A reversible reaction takes a pair.
    name
        A label for tables and error messages.
    """

    equation: str
    rate: Formula | tuple[Formula, Formula] | None = None
    propensity: Formula | tuple[Formula, Formula] | None = None
    name: str | None = None
    reactants: Mapping[str, int] = field(init=False, compare=False)
    products: Mapping[str, int] = field(init=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.equation, str):
            raise ModelError(f"An equation is a string such as 'A -> B', not {self.equation!r}.")
        arrows = list(_ARROW.finditer(self.equation))
        if len(arrows) != 1:
            raise ModelError(f"The reaction {self.equation!r} needs exactly one '->' or '<->'.")
        if (self.rate is None) == (self.propensity is None):
            raise ModelError(f"Give {self.label} either a rate or a propensity, and not both.")
        arrow = arrows[0]
        kind = "propensity" if self.rate is None else "rate"
        law = getattr(self, kind)
        paired = isinstance(law, tuple | list)
        if arrow[1] and not (paired and len(law) == 2):
            raise ModelError(f"The reversible {self.label} needs two: {kind}=(forward, backward).")
        if paired and not arrow[1]:
            raise ModelError(f"The one-way {self.label} takes one {kind}. Write '<->' for two.")
        for part in law if paired else [law]:
            value = _literal(parse(part))
            if value is not None and not 0 <= value < math.inf:
                raise ModelError(f"The {kind} of {self.label} is {part}, not a finite number >= 0.")
        vars(self).update(
            {kind: tuple(law) if paired else law},
            reactants=_side(self.equation[: arrow.start()], self.equation),
            products=_side(self.equation[arrow.end() :], self.equation),
        )

    @property
    def label(self) -> str:
        """The reaction as error messages name it."""
        return f"reaction {self.name!r} ({self.equation})" if self.name else (
            f"reaction {self.equation!r}"
        )  # fmt: skip

    def one_way(self) -> list[Reaction]:
        """Return this reaction, or its two directions if it is reversible."""
        kind = "propensity" if self.rate is None else "rate"
        laws = getattr(self, kind)
        if not isinstance(laws, tuple):
            return [self]
        left, right = self.reactants, self.products
        back = self.name and f"{self.name} (backward)"
        return [
            Reaction(equation(left, right), name=self.name, **{kind: laws[0]}),
            Reaction(equation(right, left), name=back, **{kind: laws[1]}),
        ]

    def law(self) -> Expr:
        """Return the propensity of a one-way reaction, with mass action written out."""
        given = self.propensity if self.rate is None else self.rate
        if given is None or isinstance(given, tuple):
            raise ModelError(f"The reversible {self.label} has two propensities: see one_way().")
        terms = [parse(given)]
        if self.rate is not None:
            if sum(self.reactants.values()) > _MAX_ORDER:
                raise ModelError(f"The order of {self.label} exceeds the limit of {_MAX_ORDER}.")
            for species, count in self.reactants.items():
                amount = expression.name(species)
                terms += [amount - taken if taken else amount for taken in range(count)]
        return expression.apply("*", *terms)

    def to_dict(self) -> dict[str, Any]:
        """Return the arguments that build this one-way reaction, as plain data."""
        laws = {"rate": self.rate, "propensity": self.propensity}
        written = {kind: plain(law) for kind, law in laws.items() if law is not None}
        return {"equation": self.equation, **written, "name": self.name}

    def __reduce__(self) -> tuple[Any, ...]:
        return Reaction, (self.equation, self.rate, self.propensity, self.name)

    def __repr__(self) -> str:
        given = [(key, getattr(self, key)) for key in ("rate", "propensity", "name")]
        keywords = ", ".join(f"{key}={value!r}" for key, value in given if value is not None)
        return f"Reaction({self.equation!r}, {keywords})"


@dataclass(frozen=True)
class Event:
    """A change that is made at the instant when a condition turns from false to true.

    Events that are due together run in the order in which the model lists them.

    Parameters
    ----------
    trigger
        A condition on time, on the state or on both, such as ``"time >= 25"`` or ``"P > 30"``.
    assignments
        New values of species or parameters, all computed before any is set.
    name
        A label for tables and error messages.
    at_start
        Whether the event fires at time 0 if its trigger is already true.
    persistent
        Whether it still runs if another event of the same instant makes its trigger false.
    values_at_trigger
        Whether its values are computed before the other events of the same instant run.
    """

    trigger: Formula
    assignments: Mapping[str, Formula] = field(hash=False)
    name: str | None = None
    _: KW_ONLY
    at_start: bool = True
    persistent: bool = True
    values_at_trigger: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.assignments, Mapping):
            raise ModelError(f"The assignments of {self.label} must be a dict such as {{'P': 50}}.")
        for formula in (self.trigger, *self.assignments.values()):
            parse(formula)
        vars(self)["assignments"] = MappingProxyType(dict(self.assignments))

    @property
    def label(self) -> str:
        """The event as error messages name it."""
        return f"event {self.name or str(self.trigger)!r}"

    def to_dict(self) -> dict[str, Any]:
        """Return the arguments that build this event, as plain data."""
        assignments = {target: plain(value) for target, value in self.assignments.items()}
        return vars(self) | {"trigger": plain(self.trigger), "assignments": assignments}

    def __reduce__(self) -> tuple[Any, ...]:
        return _event, (self.to_dict(),)


def _event(arguments: dict[str, Any]) -> Event:
    return Event(**arguments)


def plain(formula: Any) -> str | float:
    """Return a formula as JSON can hold it: a finite float or a string."""
    if isinstance(formula, str):
        return formula
    tree = parse(formula)
    value = _literal(tree)
    return value if value is not None and math.isfinite(value) else str(tree)
