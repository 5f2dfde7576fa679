"""Published models that nobody here chose, each with its standard question.

    python -m benchmarks field                  all of them
    python -m benchmarks field --models 0 40    those at some places in the list; others are kept
    python -m benchmarks field --resume         those that the table lacks

The models are SBML files of BioModels in ../shared/field, beside the clone. Each is asked in a new
process, on a machine that has run another model: its cache holds the kernels, and nothing of its
own. It is *answered* if it converges within 10 s of CPU, compiling included.
"""

import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

import mlcdf
from benchmarks import record
from benchmarks.startup import fresh
from mlcdf.simulators import batch

FOLDER = record.ROOT.parent / "shared" / "field"

#: The molecules of the most plentiful species, the tolerance, and the seconds that are allowed.
MOLECULES, TOL, SECONDS = 1e5, 0.01, 10

#: Seconds after which a process is taken to hang.
_HANG = 100

_COLUMNS = ["model", "outcome", "method", "error", "seconds", "compiling", "message"]

_ANOTHER_MODEL = """
    import mlcdf
    for tau in (None, 0.01, "auto"):
        mlcdf.simulate(mlcdf.models.dimerisation(), [0.01], tau=tau, progress=False)
"""


def _cpu() -> float:
    """Return the CPU seconds of this process, and of the children that have compiled for it."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def ask(name: str, species: str, end: float, largest: float) -> dict[str, Any]:
    """Return the row of one model. It takes over `batch.prepare`, so it needs its own process."""
    with zipfile.ZipFile(FOLDER / "models.zip") as files:
        (member,) = (each for each in files.namelist() if each.endswith(f"{name}.xml"))
        text = files.read(member).decode()
    row: dict[str, Any] = {"model": name, "compiling": 0.0}
    prepare = batch.prepare

    def timed(*arguments: Any) -> Any:
        before = _cpu()
        try:
            return prepare(*arguments)
        finally:
            row["compiling"] += _cpu() - before

    batch.prepare = timed  # type: ignore[assignment]
    warnings.simplefilter("ignore", mlcdf.MlcdfWarning)
    model = mlcdf.parse_model(text, scale=MOLECULES / largest, backwards=True)
    start = _cpu()
    try:
        law = mlcdf.estimate(
            model, species, end, TOL, rng=0, workers=1, timeout=SECONDS, progress=False
        )
    except mlcdf.SimulationError as error:
        message = " ".join(str(error).replace("#", "").split())[:100]
        return row | {"outcome": "error", "seconds": _cpu() - start, "message": message}
    row |= {"method": law.method, "error": law.error, "seconds": _cpu() - start}
    if law.converged and row["seconds"] <= SECONDS:
        return row | {"outcome": "answered"}
    return row | {"outcome": "too slow" if law.error < 1 else "no path ended"}


def _in_new_process(question: Any, cache: Path) -> dict[str, Any]:
    arguments = json.dumps([question.model, question.species, question.time, question.largest])
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(cache, folder, dirs_exist_ok=True)
        try:
            out = subprocess.check_output(
                [sys.executable, "-m", "benchmarks.field", arguments],
                env=os.environ | {"MLCDF_CACHE": folder},
                timeout=_HANG,
            )
        except subprocess.TimeoutExpired:
            return {"model": question.model, "outcome": "no word"}
        except subprocess.CalledProcessError:
            return {"model": question.model, "outcome": "crash"}
    return json.loads(out)


def main(places: range | None = None, resume: bool = False) -> None:
    """Ask the questions at some places in the list, or all. The table is saved after each."""
    if not FOLDER.is_dir():
        print("Left out: ../shared/field is absent.")
        return
    questions, rows = pd.read_csv(FOLDER / "questions.csv"), {}
    if resume or places is not None:
        with contextlib.suppress(FileNotFoundError):
            rows = {row["model"]: row for row in record.read("field").to_dict("records")}
    chosen = questions if places is None else questions.iloc[places.start : places.stop]
    with tempfile.TemporaryDirectory() as cache:
        fresh(_ANOTHER_MODEL, MLCDF_CACHE=cache)
        for question in chosen.itertuples():
            if resume and question.model in rows:
                continue
            rows[question.model] = _in_new_process(question, Path(cache))
            print(question.model, rows[question.model]["outcome"], flush=True)
            table = pd.DataFrame(list(rows.values()), columns=_COLUMNS).sort_values("model")
            with contextlib.redirect_stdout(io.StringIO()):
                record.save("field", table, digits=3)
    table = record.read("field")
    answered = table[table.outcome == "answered"]
    print(table.outcome.value_counts().to_string())
    print(f"Median of the answered: {answered.seconds.median():.2f} s")
    print(f"Compiling: median {table.compiling.median():.2f} s, most {table.compiling.max():.2f} s")


if __name__ == "__main__":
    print(json.dumps(ask(*json.loads(sys.argv[1]))))
