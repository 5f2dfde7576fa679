"""The deterministic solution of a model, as a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mlcdf import checks, machine, work
from mlcdf.errors import SimulationError
from mlcdf.expansion.agenda import Agenda
from mlcdf.expansion.kinetics import Kinetics
from mlcdf.expansion.meter import Meter, OverBudgetError
from mlcdf.expansion.path import Path
from mlcdf.network.model import Model
from mlcdf.program.program import Program

if TYPE_CHECKING:
    import pandas as pd

#: The solver's relative accuracy, and the counted work after which it is taken to be stuck.
_ACCURACY, _PATIENCE = 1e-10, 120 * work.SECOND


def rate_equations(
    model: Model, times: ArrayLike, *, species: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Solve the rate equations, in which each reaction runs steadily at its propensity.

    The solution is what paths approach as the molecules grow many. As in a path, a reaction stops
    when a reactant runs out, and events take place. A random draw counts as its mean.

    Parameters
    ----------
    model
        The network.
    times
        Increasing output times, from 0 on. A row holds the state after any event at its time.
    species
        The species, rules or expressions to return. By default, all species and rules.

    Returns
    -------
    DataFrame
        Indexed by time, with the columns of `simulate`, in molecules.
    """
    import pandas as pd

    grid = checks.times(times)
    program = Program(model, [species] if isinstance(species, str) else species)
    kinetics = Kinetics(program, macroscopic=False)
    with machine.one_blas_thread:
        path = Path(kinetics, Agenda(kinetics), _ACCURACY, Meter(_PATIENCE))
        try:
            path.extend(grid[-1])
        except OverBudgetError:
            raise SimulationError(
                f"The rate equations have not reached time {grid[-1]:g} after "
                f"{work.in_words(_PATIENCE)} of work. Ask for an earlier time, and look for rates "
                "or events that switch on and off without end."
            ) from None
    kinetics.check_rates(path.at(path.steps), np.array(path.steps), may_reverse=True)
    known = kinetics.values_in(path.at(grid))
    columns = {
        name: np.broadcast_to(tree.evaluate(known, grid), grid.shape).astype(float)
        for name, tree in program.outputs.items()
    }
    return pd.DataFrame(columns, index=pd.Index(grid, name="time"))
