"""The routine by which a kernel evaluates all of a model's laws, or other trees, at once."""

from __future__ import annotations

from functools import partial

from mlcdf.lanes.marks import Lanes, Rows
from mlcdf.lanes.record import Address, FixedInts, FixedReals, Record
from mlcdf.lanes.routines import routine
from mlcdf.network.expression import Expr
from mlcdf.program.arithmetic import Evaluator, each_law
from mlcdf.program.structure import Structure
from mlcdf.simulators.scheme import Routines
from mlcdf.work import SECOND

#: Laws that are written out run faster. They are read from tables if that spares so much compiling.
_WORTH_TABLES = 0.15 * SECOND


class Formulas(Record):
    """Some trees of a program, such as its laws, that a kernel evaluates all at once."""

    channels: int  # how many there are
    constants: FixedReals
    shape: FixedInts
    operand: FixedInts
    operand_start: FixedInts
    evaluate: Address


@routine
def evaluate(formulas: Formulas, x: Rows, time: Lanes, values: Rows) -> None:
    """Find the value of each tree in the state x. A law is NaN if one of its terms is negative."""
    for j, value in each_law(formulas, x.__getitem__, partial(Evaluator, time=time)):
        values[j] = value


def formulas(part: str, trees: tuple[Expr, ...], shapes: tuple[Expr, ...]) -> Routines:
    """Return the routine that evaluates some trees: written out, unless tables save much code."""
    written, tabulated = Structure(laws=trees), Structure(shapes=shapes)
    saves = written.compile_work - tabulated.compile_work > _WORTH_TABLES
    return Routines((evaluate,), Formulas, tabulated if saves else written, part)
