"""The tables that adaptive leaps read."""

from __future__ import annotations

import numpy as np

from mlcdf import work
from mlcdf.program.pool import ragged, rows_read
from mlcdf.program.program import Program, arithmetic
from mlcdf.simulators.adaptive.gauges import Gauges

#: The ways to follow the rate equations through a substep, and the stages that each evaluates.
MIDPOINT, CLASSICAL, DORMAND_PRINCE, ROSENBROCK = range(4)
STAGES = {MIDPOINT: 2, CLASSICAL: 4, DORMAND_PRINCE: 6, ROSENBROCK: 6}

#: The room of a species that nothing limits. It is finite, so that its inverse is too.
UNLIMITED = 1e100

#: The most species for implicit steps, whose pilot takes eigenvalues of a dense matrix.
MAX_IMPLICIT_ROWS = 120


class Layout:
    """The tables of a program, under the names of the fields of `AdaptiveJob`.

    Species that nothing reads and nobody records are left where they start.
    """

    def __init__(self, program: Program) -> None:
        self.gauges, pool = Gauges(program), program.pool.copy()
        smooth = [pool.hoist(tree, loose=True) for tree in self.gauges.smooth]
        sharp = [pool.hoist(tree) for tree in self.gauges.sharp]
        self.trees = [*smooth, *sharp]
        self.shapes, self.tables = pool.tabulate([*program.laws, *self.trees])
        self.tables["constants"] = np.array(pool.constants, dtype=float)

        sources = [*program.laws, *program.alarms, *program.goals]
        for switch in program.switches:
            sources += [switch.trigger, *(value for _, value in switch.assignments)]
        read = {row for tree in sources for row in rows_read(tree)}
        live = read | set(program.recorded)
        rows = range(len(program.names))
        #: For each row, the channels that change it, and by how much.
        self.changers: list[list[tuple[int, int]]] = [[] for _ in rows]
        for j, effect in enumerate(program.effects):
            for row, change in effect:
                if row in live:
                    self.changers[row].append((j, change))
        self.tables |= ragged("changer", [[j for j, _ in each] for each in self.changers])
        self.tables["changed_by"] = np.array([n for c in self.changers for _, n in c], dtype=float)
        self.tables["read"] = np.array([row in read for row in rows], dtype=float)
        pinned = [0.0 if row in self.gauges.pinned else UNLIMITED for row in rows]
        self.tables["most_room"] = np.array(pinned)
        self.tables |= ragged("gauged", [self._moving(rows_read(tree)) for tree in self.trees])

        #: The counted work of finding every species' room.
        self.gauging = sum(
            (1 + len(rows_read(tree))) * (work.GAUGE + arithmetic([tree])) for tree in self.trees
        )

        #: Whether implicit steps may serve. They damp the noise that would cross a threshold.
        self.may_be_implicit = len(rows) <= MAX_IMPLICIT_ROWS and not any(
            self._moving(each) for each in [*map(rows_read, sharp), list(self.gauges.pinned)]
        )
        reads = [
            self._moving(rows_read(law)) if self.may_be_implicit else [] for law in program.laws
        ]
        self.tables |= ragged("slope_row", reads)
        self._plan_elimination(reads)

    def _moving(self, rows: list[int]) -> list[int]:
        return [row for row in rows if self.changers[row]]

    def _plan_elimination(self, reads: list[list[int]]) -> None:
        """Find the entries of I - hJ and of its LU factors, taking the cheapest pivot first."""
        rows = range(len(self.changers))
        place = {(row, row): row for row in rows}
        self.tables["assembled"] = np.array(
            [
                place.setdefault((row, column), len(place))
                for row in rows
                for j, _ in self.changers[row]
                for column in reads[j]
            ],
            dtype=np.int64,
        )
        below: list[set[int]] = [set() for _ in rows]
        right: list[set[int]] = [set() for _ in rows]
        for row, column in place:
            if row != column:
                below[column].add(row)
                right[row].add(column)
        left = list(rows if self.may_be_implicit else ())
        order, updated = [], []
        while left:
            pivot = min(left, key=lambda row: len(below[row]) * len(right[row]))
            left.remove(pivot)
            order.append(pivot)
            for row in sorted(below[pivot]):
                updated += [place.setdefault((row, c), len(place)) for c in sorted(right[pivot])]
                right[row] = (right[row] | right[pivot]) - {row, pivot}
            for column in right[pivot]:
                below[column] = (below[column] | below[pivot]) - {column, pivot}
        lower, upper = ([sorted(side[pivot]) for pivot in order] for side in (below, right))
        self.tables |= ragged("lower_row", lower) | ragged("upper_row", upper)
        lists = {
            "pivot": order,
            "lower": [place[row, pivot] for pivot in order for row in sorted(below[pivot])],
            "upper": [place[pivot, column] for pivot in order for column in sorted(right[pivot])],
            "updated": updated,
        }
        self.tables |= {key: np.array(items, dtype=np.int64) for key, items in lists.items()}
        self.entries = len(place)
