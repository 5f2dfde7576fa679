"""Laws that can be negative: finding them, and running them backwards."""

from mlcdf.network.expression import COMPARISONS, LOGIC, Expr, apply, forgiving
from mlcdf.network.files.symbols import Symbols
from mlcdf.network.model import Model

REMEDY = (
    "If it is a net rate, write it as two reactions, or pass backwards=True to run it backwards "
    "while it is negative."
)

_NEVER_NEGATIVE = {"time", "abs", "exp", "sqrt", *LOGIC, *COMPARISONS}
_KEEP_SIGN = {"+", "*", "/", "min", "max", "floor", "ceil", "tanh"}


def never_negative(symbols: Symbols, law: Expr) -> bool:
    """Say whether a law's form shows that it is at least 0, with the file's parameters."""
    if law.op == "number":
        return not law.value < 0
    if law.op == "name":
        if law.value in symbols.species or law.value in symbols.compartments:
            return True
        return not symbols.varies(law) and symbols.at_start(law, "a law") >= 0
    if law.op == "^":
        return never_negative(symbols, law.args[0])
    if law.op == "if":
        return all(never_negative(symbols, arg) for arg in law.args[1:])
    if law.op in _KEEP_SIGN:
        return all(never_negative(symbols, arg) for arg in law.args)
    return law.op in _NEVER_NEGATIVE


def both_ways(forward: Expr, backward: Expr | None = None) -> list[Expr]:
    """Return two propensities that are never negative, and whose difference is the net rate."""
    there, back = apply("max", forward, 0), apply("max", -forward, 0)
    if backward is None:
        return [there, back]
    return [there + apply("max", -backward, 0), back + apply("max", backward, 0)]


def negative_at_start(model: Model) -> list[str]:
    """Return the names of the reactions whose laws are negative in the initial state."""
    values = {**model.initial, **model.parameters}
    return [
        str(reaction.name)
        for reaction, law in zip(model.reactions, model.propensities, strict=True)
        if forgiving(law).evaluate(values) < 0
    ]
