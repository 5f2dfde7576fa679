"""Solve the rate equations of some SBML texts in libRoadRunner. It runs beside the peers."""

import json
import os
import sys
from typing import Any

import roadrunner

#: The absolute tolerances, in molecules. The second is for a model on which the first stalls.
_TIGHT, _LOOSE = 1e-18, 1e-9


def solve(sbml: str, time: float, tolerance: float = _TIGHT) -> dict[str, Any] | str:
    """Return the species' final amounts and the least amount on the way, or else the error."""
    try:
        runner = roadrunner.RoadRunner(sbml)
        runner.integrator.relative_tolerance = 1e-12
        runner.integrator.absolute_tolerance = tolerance
        runner.integrator.maximum_num_steps = 10**6
        document = runner.model
        amounts = document.getFloatingSpeciesIds() + document.getBoundarySpeciesIds()
        in_order = sorted(amounts, key=lambda name: sbml.index(f'<species id="{name}"'))
        table = runner.simulate(0, time, 201, selections=in_order)
    except RuntimeError as error:
        return solve(sbml, time, _LOOSE) if tolerance == _TIGHT else f"Theirs: {error}"
    return {"final": table[-1].tolist(), "least": float(table.min())}


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "w") as answers:
        os.dup2(2, 1)  # the solver prints its warnings
        json.dump([solve(**request) for request in json.load(sys.stdin)], answers)
