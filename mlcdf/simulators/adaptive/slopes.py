"""The slopes of some formulas in each species that they read, by differences.

Species that share no formula are nudged together, so a few evaluations give all the slopes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlcdf.lanes.marks import Lanes, Rows, compiled
from mlcdf.lanes.operations import larger, where
from mlcdf.lanes.record import FixedInts, Record, Vectors
from mlcdf.program.pool import ragged
from mlcdf.simulators.formulas import Formulas, evaluate


class Slopes(Record):
    """A *pair* is a formula and a row that it reads. They are listed formula by formula."""

    row: FixedInts  # of each pair
    row_start: FixedInts
    formula: FixedInts  # of each pair
    groups: int
    nudged: FixedInts  # for each group, its rows
    nudged_start: FixedInts
    pair: FixedInts  # for each group, its pairs
    pair_start: FixedInts
    slope: Vectors  # the result, for each pair
    values: Vectors  # of the formulas, in a nudged state
    y: Vectors  # that state


def tables(reads: Sequence[Sequence[int]]) -> dict[str, Any]:
    """Return the tables of `Slopes`, given the rows that each formula reads."""
    readers: dict[int, set[int]] = {}
    for formula, rows in enumerate(reads):
        for row in rows:
            readers.setdefault(row, set()).add(formula)
    nudged: list[list[int]] = []
    covered: list[set[int]] = []
    group_of = {}
    for row in sorted(readers, key=lambda row: -len(readers[row])):
        free = (g for g, formulas in enumerate(covered) if formulas.isdisjoint(readers[row]))
        group = group_of[row] = next(free, len(covered))
        if group == len(covered):
            nudged.append([])
            covered.append(set())
        nudged[group].append(row)
        covered[group] |= readers[row]
    pairs: list[list[int]] = [[] for _ in nudged]
    for k, row in enumerate(row for rows in reads for row in rows):
        pairs[group_of[row]].append(k)
    formulas = np.repeat(np.arange(len(reads)), [len(rows) for rows in reads]).astype(np.int64)
    found = ragged("row", reads) | ragged("nudged", nudged) | ragged("pair", pairs)
    return {**found, "formula": formulas, "groups": len(nudged)}


@compiled
def find_slopes(
    slopes: Slopes, formulas: Formulas, rows: int, y: Rows, time: Lanes, base: Rows, share: float
) -> None:
    """Find the slopes at y, where the formulas have the values `base`.

    A count is nudged by a share of itself, or with a share of 0 by one molecule.
    """
    for row in range(rows + 1):
        slopes.y[row] = y[row]
    for group in range(slopes.groups):
        for k in range(slopes.nudged_start[group], slopes.nudged_start[group + 1]):
            count = y[slopes.nudged[k]]
            nudged = count + share * larger(count, 1.0) if share else count + 1.0
            slopes.y[slopes.nudged[k]] = nudged
        evaluate(formulas, slopes.y, time, slopes.values)
        for k in range(slopes.pair_start[group], slopes.pair_start[group + 1]):
            pair = slopes.pair[k]
            before, after = base[slopes.formula[pair]], slopes.values[slopes.formula[pair]]
            rise = where(after == before, 0.0, after - before)
            row = slopes.row[pair]
            slopes.slope[pair] = rise / (slopes.y[row] - y[row]) if share else rise
        for k in range(slopes.nudged_start[group], slopes.nudged_start[group + 1]):
            slopes.y[slopes.nudged[k]] = y[slopes.nudged[k]]
