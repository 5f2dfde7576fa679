"""A start from the rows of a table, such as `simulate` gives."""

from __future__ import annotations

import re
from typing import Any

from mlcdf.errors import ModelError, warn
from mlcdf.network.tables import Column, finite_row

#: A `Model`. Its module imports this one.
Model = Any


def columns(table: Any) -> dict[str, Any]:
    """Return the columns of a DataFrame, or its numbers if it has one row."""
    if not len(table):
        raise ModelError("initial has no rows. Give it one or more.")
    if "time" in table.index.names and (times := table.index.unique("time")).size > 1:
        warn(
            f"initial has rows from {times.size} times, and each path starts from any of them. To "
            f"go on from the last, give table.xs({times.max():g}, level='time')."
        )
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ModelError(f"initial has more than one column {repeated!r}. Keep one.")
    found = {}
    for name in table.columns:
        values = finite_row(table[name], f"The values of {name!r} in initial").tolist()
        found[name] = Column(tuple(values)) if len(values) > 1 else values[0]
    return found


def split(model: Model, initial: Any) -> tuple[Any, dict[str, Any] | None]:
    """Return the counts and the parameters in rows of a table. Anything else is all counts."""
    if not hasattr(initial, "items"):
        return initial, None
    if hasattr(initial, "columns"):
        derived = [name for name in initial.columns if _is_derived(model, name)]
        row = columns(initial.drop(columns=derived))
        earlier = [k for k, tree in model.drawn.items() if tree.op == "column" and k not in row]
        if earlier and len(initial) > 1:
            raise ModelError(
                f"{earlier[0]!r} starts from the rows of another table. Give one table with all "
                "the columns."
            )
    else:
        row = dict(initial.items())
        if not (hasattr(initial, "index") or set(row) >= {*model.species, *model.rules}):
            return row, None
    carried = {name: row.pop(name) for name in model.parameters if name in row}
    return {name: value for name, value in row.items() if not _is_derived(model, name)}, carried


def _is_derived(model: Model, column: object) -> bool:
    """Say whether a column of a table holds a rule or an expression."""
    return column in model.rules or bool(re.search(r"[(\[+*/]", str(column)))
