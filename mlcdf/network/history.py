"""Checks of `firings` and `peak`, the outputs about the path so far."""

from __future__ import annotations

import math
from typing import Any

from mlcdf.errors import ModelError, unknown_name
from mlcdf.network.expression import Expr

#: A `Model` that is being built. Its module imports this one.
Model = Any


def refuse(tree: Expr, owner: str) -> None:
    """Refuse them in an expression that steers a path."""
    if tree.past:
        raise ModelError(
            f"In {owner}, firings and peak cannot be used: they are outputs. To let firings steer "
            "a path, add a species that counts them to the reaction's products."
        )


def check(model: Model, tree: Expr) -> None:
    """Refuse an output that asks for what a path does not have."""
    for node in tree.walk() if tree.past else ():
        if node.op == "peak" and node.args[0].timed:
            raise ModelError(
                f"{node} depends on time, and a peak is followed only from firing to firing. Take "
                "the peak of an expression in species."
            )
        if node.op == "firings":
            _check_firings(model, node)


def _check_firings(model: Model, node: Expr) -> None:
    reaction, *window = node.args
    names = [each.name for each in model.reactions if each.name]
    if reaction.value not in names:
        error = unknown_name("reaction", reaction.value, dict.fromkeys(names), str(node))
        raise ModelError(f"{error} A reaction gets its name from Reaction(..., name=).")
    for span in window:
        if not (model.is_constant(span) and 0 < span.evaluate(model.parameters) < math.inf):
            raise ModelError(
                f"The window of {node} must be a finite number above 0, or a parameter that stays "
                "at one."
            )
