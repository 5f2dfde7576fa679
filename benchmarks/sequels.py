"""What bursts, delays and tables cost, beside rebop's firings without any."""

import math
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mlcdf
from benchmarks import exact_paths, record
from benchmarks.startup import fresh
from mlcdf import Model, Reaction

#: The arrivals in a unit of time, the time, and the paths of one round.
_RATE, _TIME, _PATHS = 100, 200.0, 320

#: Each takes a mean time of 1, so that about `_RATE` molecules wait at once.
_DELAYS = {"a fixed delay": "1", "a gamma delay": "gamma(4, 0.25)"}

_FIRST_CALL = """
    import time, numpy as np, mlcdf
    from mlcdf import Model, Reaction, Schedule
    mlcdf.simulate(mlcdf.models.dimerisation(), [0], progress=False)
    rain = Schedule(np.arange({0}), 1 + np.arange({0}) % 7)
    model = Model([Reaction("-> X", "rain"), Reaction("X ->", 0.1)], rules={{"rain": rain}})
    start = time.perf_counter()
    mlcdf.simulate(model, [365], workers=1)
    print(time.perf_counter() - start)
"""


def _arrival_nanoseconds(model: Model) -> float:
    """Return the median CPU time of a path, over the number of its arrivals."""
    mlcdf.simulate(model, [0], workers=1)
    rounds = []
    for seed in range(5):
        start = time.process_time()
        mlcdf.simulate(model, [_TIME], _PATHS, rng=seed, workers=1)
        rounds.append(time.process_time() - start)
    return 1e9 * statistics.median(rounds) / (_PATHS * _RATE * _TIME)


def _first_call(values: int) -> float:
    """Return the seconds of a schedule's first path, on a machine that has run another model."""
    with tempfile.TemporaryDirectory() as folder:
        return fresh(_FIRST_CALL.format(values), MLCDF_CACHE=folder)[0]


def main(python: Path) -> None:
    """Time a queue: arrivals, each of which leaves later. Its cost is for both ends together."""
    plain = Model([Reaction("-> X", _RATE), Reaction("X ->", 1)])
    theirs = exact_paths.ask(python, "rebop", plain, "X", _TIME, rounds=5)["seconds"]
    events = 2 * _RATE * _TIME + _RATE * math.expm1(-_TIME)
    figures = {"rebop, one firing with no delay (ns)": 1e9 * theirs / events}
    figures["one firing with no delay (ns)"] = _arrival_nanoseconds(plain) * _RATE * _TIME / events
    for name, delay in _DELAYS.items():
        model = Model([Reaction("-> X", _RATE, then="X ->", delay=delay)])
        figures[f"one firing with {name}, and its end (ns)"] = _arrival_nanoseconds(model)
    bursts = Model([Reaction("-> geometric(5) X", _RATE)])
    figures["one geometric burst (ns)"] = _arrival_nanoseconds(bursts)
    for values in (1, 365):
        figures[f"first call, schedule of {values} (s)"] = _first_call(values)
    gene = Model([Reaction("-> geometric(1000) P", 1000), Reaction("P ->", 1)])
    for _ in range(2):  # the first imports SciPy
        seconds = mlcdf.estimate(gene, "P", np.inf, rng=0, workers=1).cpu_seconds
    figures["steady state of bursts, mean of 10^6 (s)"] = seconds
    table = pd.DataFrame(figures.items(), columns=["quantity", "value"])
    record.save("sequels", table, peers=exact_paths.versions(python))
