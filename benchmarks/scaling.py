"""How the cost grows with the network, and how the speed grows with the workers."""

import statistics
import time
from typing import Any
from unittest import mock

import pandas as pd
from distributed import Client, LocalCluster

import mlcdf
from benchmarks import exact_paths, networks, record
from benchmarks.startup import with_peak
from mlcdf.program import program


def size() -> None:
    """Time an event in generated networks, by the kernel that is chosen and by the graph's."""
    rows = []
    for reactions in (20, 100, 300, 1000, 4000):
        model, row = networks.generated(reactions), {"reactions": float(reactions)}
        for kernel, limit in [("chosen", program.MAX_LANE_CHANNELS), ("graph", 0)]:
            with mock.patch.object(program, "MAX_LANE_CHANNELS", limit):
                seconds, events, _ = exact_paths.ours(model, "S0", 1000 / reactions, 64)
            row[f"{kernel}_ns_per_event"] = 1e9 * seconds / events
        rows.append(row)
    record.save("size", pd.DataFrame(rows))


def _throughput(workers: Any, tol: float) -> tuple[float, float]:
    """Return exact paths a second, and this process's CPU seconds a second."""
    start, cpu = time.perf_counter(), time.process_time()
    model = mlcdf.models.dimerisation()
    law = mlcdf.estimate(model, "D", 1, tol, method="ssa", rng=1, workers=workers)
    wall = time.perf_counter() - start
    return law.levels.samples.sum() / wall, (time.process_time() - cpu) / wall


def workers() -> None:
    """Compare two threads with one, and two Dask workers with two threads for about a minute."""
    _throughput(2, 0.1)
    gain = statistics.median(_throughput(2, 0.004)[0] / _throughput(1, 0.004)[0] for _ in range(5))
    before, _ = _throughput(2, 0.0011)  # and again after, since a machine's speed drifts
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        _throughput(client, 0.01)
        dask, share = _throughput(client, 0.0008)  # this process holds the scheduler too
    threads = statistics.harmonic_mean([before, _throughput(2, 0.0011)[0]])
    figures = {
        "two threads over one": gain,
        "two threads (paths a second)": threads,
        "two Dask workers (paths a second)": dask,
        "Dask over threads": dask / threads,
        "share of a core for the coordinator and the scheduler": share,
        "workers that one core could feed, at least": 2 / share,
    }
    record.save("workers", pd.DataFrame(figures.items(), columns=["quantity", "value"]))


def ring() -> None:
    """Time `estimate` under a timeout on rings of two sizes, from the making of the model on."""
    source = """
        import time, warnings, mlcdf
        from benchmarks.networks import ring
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        model = ring({})
        made = time.perf_counter()
        law = mlcdf.estimate(model, "S0", 1, timeout=20, rng=0)
        print(made - start, time.perf_counter() - made, law.levels.samples.max(), law.error)
    """
    columns = ["species", "model_seconds", "estimate_seconds", "paths", "error", "megabytes"]
    rows = [(species, *with_peak(source.format(species))) for species in (500, 5000)]
    record.save("ring", pd.DataFrame(rows, columns=columns))


def expansion() -> None:
    """Time the system-size expansion on networks of 300 reactions, and past its limit."""
    source = """
        import time, mlcdf
        from benchmarks import networks
        model = networks.{}
        start = time.process_time()
        try:
            error = mlcdf.estimate(model, "S0", {}, 0.01, method="expansion").error
        except mlcdf.SimulationError:
            error = "nan"
        print(len(model.species), len(model.reactions), time.process_time() - start, error)
    """
    calls = [("generated(300)", 5), ("regulated(300)", 5), ("ring(75)", 1), ("ring(5000)", 1)]
    rows = [(call, *with_peak(source.format(call, end))) for call, end in calls]
    columns = ["network", "species", "reactions", "seconds", "error", "megabytes"]
    record.save("expansion", pd.DataFrame(rows, columns=columns))
