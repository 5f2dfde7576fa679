"""Checks of a model's random draws: where they stand, and what they give."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mlcdf.errors import ModelError
from mlcdf.network.expression import OPERATIONS, Expr

#: A `Model` that is being built. Its module imports this one.
Model = Any

#: Starting states that are drawn when a model is made. A rarer fault stops the run that meets it.
_REHEARSALS = 500


def refuse(tree: Expr, owner: str) -> None:
    """Refuse a draw in an expression that is read again and again."""
    if tree.random:
        raise ModelError(
            f"{owner} holds a random draw, which would change whenever it is read. Make the draw "
            "a parameter, which is drawn once for each path, or have an event assign it."
        )


def refuse_misplaced(model: Model) -> None:
    """Refuse a draw in a rule, a propensity or a trigger."""
    for name, tree in model.rules.items():
        refuse(tree, f"The rule {name!r}")
    for reaction, law in zip(model.reactions, model.propensities, strict=True):
        refuse(law, f"The propensity of {reaction.label}")
    for event in model.events:
        refuse(model.expand(event.trigger, event.label), f"The trigger of {event.label}")


def rehearse(model: Model, is_count: Callable[[float], bool]) -> None:
    """Draw some starting states, and refuse a model if any has a bad count or rate."""
    if not model.drawn:
        return
    operations = OPERATIONS | _samplers()
    values: dict[str, Any] = {**model.initial, **model.parameters}
    for name, tree in model.drawn.items():
        try:
            drawn = np.broadcast_to(tree.evaluate(values, 0.0, operations), _REHEARSALS)
        except (ValueError, OverflowError) as error:
            raise ModelError(
                f"Cannot draw {name} = {tree}: {error}. Check its arguments."
            ) from None
        for value in drawn.astype(float).tolist():
            if name in model.initial and not is_count(value):
                raise ModelError(
                    f"The initial amount {name} = {tree} can be {value:.6g}. Amounts are counts: "
                    "use poisson or binomial, or write max(round(...), 0)."
                )
            if value != value:
                raise ModelError(f"The parameter {name} = {tree} can be NaN. Check its arguments.")
        values[name] = drawn
    for reaction in model.reactions:
        if reaction.rate is None or isinstance(reaction.rate, tuple):
            continue
        rate = model.expand(reaction.rate)
        random = set(rate.names()) & set(model.drawn)
        if random and set(rate.names()) <= set(model.parameters):
            least = np.min(rate.evaluate(values))
            if least < 0:
                raise ModelError(
                    f"The rate of {reaction.label} can be drawn as {least:.3g}. Draw {min(random)} "
                    "from a distribution with no negative values, such as gamma or lognormal."
                )


def _samplers() -> dict[str, Callable[..., Any]]:
    rng, n = np.random.default_rng(0), _REHEARSALS

    def binomial(trials: Any, chance: Any) -> Any:
        if np.any(trials != np.round(trials)):
            raise ValueError("the number of trials is not whole")
        return rng.binomial(np.asarray(trials).astype(np.int64), chance, n) * 1.0

    def exponential(rate: Any) -> Any:
        if np.any(rate <= 0):
            raise ValueError("the rate is not above 0")
        return rng.exponential(1 / rate, n)

    return {
        "poisson": lambda mean: rng.poisson(mean, n) * 1.0,
        "binomial": binomial,
        "uniform": lambda low, high: rng.uniform(low, high, n),
        "normal": lambda mean, deviation: rng.normal(mean, deviation, n),
        "lognormal": lambda mu, sigma: rng.lognormal(mu, sigma, n),
        "exponential": exponential,
        "random_gamma": lambda shape, scale: rng.gamma(shape, scale, n),
    }
