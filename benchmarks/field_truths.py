"""Are the answers on the published models right? See `field` for the models and their questions."""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import mlcdf
from benchmarks import field, record

#: So many references are compared that each needs a high confidence.
_TOL, _CONFIDENCE = 0.01, 0.999

#: Leaps get so many seconds at first, and so many more if their error is by then below this.
_FIRST_SECONDS, _MORE_SECONDS, _PROMISING = 6, 54, 0.2

#: The molecules at which the rate equations are solved, and the difference that counts as none.
_MOLECULES, _AGREES = 1e12, 1e-4


def _reference(question: Any, model: mlcdf.Model) -> mlcdf.Distribution:
    with tempfile.TemporaryDirectory() as folder:
        leaps = partial(
            mlcdf.estimate,
            *(model, question.species, question.time, _TOL, _CONFIDENCE, "leap"),
            rng=question.Index,
            workers=1,
            progress=False,
            checkpoint=Path(folder) / "leaps",
        )
        with warnings.catch_warnings(action="ignore", category=mlcdf.MlcdfWarning):
            law = leaps(timeout=_FIRST_SECONDS)
            return leaps(timeout=_MORE_SECONDS) if _TOL < law.error < _PROMISING else law


def references() -> None:
    """Set each answer of the expansion beside adaptive leaps, where a minute of those says much."""
    rows = []
    for question in field.questions():
        model = field.model_of(question)
        try:
            law = mlcdf.estimate(model, question.species, question.time, _TOL, method="expansion")
        except mlcdf.SimulationError:
            continue
        row = {"model": question.model, "error": law.error}
        try:
            reference = _reference(question, model)
        except mlcdf.SimulationError:
            reference = None
        if reference is not None and reference.error < _PROMISING:
            distance = mlcdf.ks_distance(law, reference)
            row |= {"reference_error": reference.error, "distance": distance}
            row["within"] = distance <= law.error + reference.error
        rows.append(row)
        print(row, flush=True)
    if rows:
        record.save("field_references", pd.DataFrame(rows), digits=3)


def rates() -> None:
    """Set `rate_equations` beside the solutions that libRoadRunner gave for the files."""
    rows = []
    for question in field.questions():
        row = {"model": question.model, "theirs": question.deterministic}
        try:
            model = field.model_of(question, _MOLECULES)
            table = mlcdf.rate_equations(model, [question.time], species=question.species)
        except (mlcdf.SimulationError, mlcdf.ModelError) as error:
            rows.append(row | {"agrees": False, "message": str(error).replace("#", "")[:120]})
            continue
        ours = table.iloc[0, 0] * question.largest / _MOLECULES
        difference = abs(ours / question.deterministic - 1)
        rows.append(row | {"ours": ours, "difference": difference, "agrees": difference < _AGREES})
    if rows:
        table = pd.DataFrame(rows)
        record.save("field_rates", table, digits=7)
        print(f"{table.agrees.sum()} of {len(table)} agree.\n{table[~table.agrees].to_string()}")
