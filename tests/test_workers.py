"""Threads, processes and a real Dask cluster give one answer."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest
from distributed import Client, LocalCluster
from laws import same

import mlcdf
from mlcdf import Levels, Model, Reaction, SimulationError
from mlcdf.sampling.sampler import Sampler

DIMERS = mlcdf.models.dimerisation()


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", processes=True, **options) as cluster, Client(cluster) as c:
        yield c


def answers(workers):
    options = {"rng": 3, "workers": workers}
    return (
        mlcdf.estimate(DIMERS, "D", 1, 0.01, **options),
        mlcdf.multilevel_mean(DIMERS, "D", 1, 10, Levels(1 / 9), **options).value,
        mlcdf.simulate(DIMERS, [0.5, 1], 500, **options),
    )


def test_every_kind_of_worker_gives_the_same_answer(client):
    law, mean, paths = answers(1)
    assert law.method == "multilevel"
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, spawn) as processes:
        for workers in (2, threads, processes, client):
            other_law, other_mean, other_paths = answers(workers)
            assert same(law, other_law) and mean == other_mean and paths.equals(other_paths)


def test_an_error_on_a_worker_reaches_the_caller(client):
    model = Model([Reaction("-> X", propensity="5.5 - X")])
    with pytest.raises(SimulationError, match="X = 6"):
        mlcdf.simulate(model, [100], workers=client, rng=1)


def test_a_killed_worker_loses_nothing(client, monkeypatch):
    killed, accept = [], Sampler._accept

    def accept_and_kill_a_busy_worker(self, stream, counts):
        accept(self, stream, counts)
        if not killed:
            busy = client.processing()
            nannies = client.cluster.workers.values()
            killed.append(max(nannies, key=lambda n: len(busy.get(n.worker_address, ()))).pid)
            psutil.Process(killed[0]).kill()

    call = {"tol": 0.004, "method": "ssa", "rng": 1}
    unbroken = mlcdf.estimate(DIMERS, "D", 1, **call)
    monkeypatch.setattr(Sampler, "_accept", accept_and_kill_a_busy_worker)
    assert same(mlcdf.estimate(DIMERS, "D", 1, workers=client, **call), unbroken) and killed
