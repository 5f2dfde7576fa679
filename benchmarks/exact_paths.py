"""Exact paths on one core, beside the peers."""

import json
import os
import re
import statistics
import subprocess
import tempfile
import time
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from subprocess import PIPE
from typing import Any

import numpy as np
import pandas as pd
import psutil
from matplotlib import pyplot as plt
from scipy import stats

import mlcdf
from benchmarks import export, networks, record
from benchmarks.peer import PEERS
from benchmarks.startup import fresh
from mlcdf import Model
from mlcdf.multilevel.hierarchy import Hierarchy
from mlcdf.sampling.question import Options, Question
from mlcdf.sampling.sampler import Sampler

#: Each network, with its output, its time, and paths enough for about a second.
NETWORKS = {
    "dimerisation": (mlcdf.models.dimerisation, "D", 1.0, 30_000),
    "Schlögl": (mlcdf.models.schlogl, "A", 20.0, 2000),
    "Vilar": (networks.vilar, "R", 50.0, 1600),
    "repressilator": (networks.repressilator, "PX", 200.0, 4000),
    "1,000 reactions": (lambda: networks.generated(1000), "S0", 0.5, 200),
}


def ours(model: Model, species: str, end: float, paths: int) -> tuple[float, float, np.ndarray]:
    """Return the median CPU seconds of a path, its mean number of events, and final counts."""
    mlcdf.simulate(model, [end], workers=1)
    rounds, frames = [], []
    for seed in range(5):
        start = time.process_time()
        frames.append(mlcdf.simulate(model, [end], paths, rng=seed, workers=1))
        rounds.append((time.process_time() - start) / paths)
    with Sampler(Question.single(model, species, end), Options(rng=0, workers=1)) as sampler:
        hierarchy = Hierarchy(sampler, None)
        hierarchy.extend(paths)
    events = hierarchy.counts[0].events / paths
    return statistics.median(rounds), events, pd.concat(frames)[species].to_numpy()


def _with_avx2(network: str) -> float:
    """Return the CPU seconds of a path, from kernels that may not use AVX-512."""
    source = f"""
        from benchmarks.exact_paths import NETWORKS, ours
        build, *request = NETWORKS[{network!r}]
        print(ours(build(), *request)[0])
    """
    return fresh(source, NUMBA_CPU_NAME="x86-64-v3", NUMBA_CPU_FEATURES="+avx2,+fma")[0]


def theirs(python: Path, peer: str, network: str) -> dict[str, Any]:
    """Return a peer's CPU `seconds` a path, the `way` that gave those, and its final `counts`."""
    build, species, end, _ = NETWORKS[network]
    return ask(python, peer, build(), species, end, rounds=5)


def ask(
    python: Path,
    peer: str,
    model: Model,
    species: str,
    end: float,
    rounds: int,
    patience: float | None = None,
) -> dict[str, Any]:
    """Return the same for any network, or nothing if the peer cannot run it in time."""
    question = {"peer": peer, "species": species, "time": end, "seconds": 0.6, "rounds": rounds}
    try:
        return run_peer(python, model, question, patience)
    except subprocess.TimeoutExpired:
        return {}


def run_peer(
    python: Path, model: Model, question: dict[str, Any], patience: float | None
) -> dict[str, Any]:
    """Return what peer.py prints. Raise `RuntimeError` if it fails, or `TimeoutExpired`."""
    command = [python, Path(__file__).with_name("peer.py")]
    with tempfile.TemporaryDirectory() as folder:
        request = json.dumps(export.request(model, Path(folder)) | question)
        # GillesPy2 looks for its build tool on the path, and leaves files behind if it is stopped.
        variables = os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
        variables |= {"TMPDIR": folder, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(
            command, stdin=PIPE, stdout=PIPE, stderr=PIPE, text=True, env=variables
        ) as process:
            try:
                out, errors = process.communicate(request, patience)
            finally:
                if process.poll() is None:
                    _stop(psutil.Process(process.pid))
    if process.returncode:
        last_line = errors.strip().rpartition("\n")[2]
        raise RuntimeError(last_line or f"The exit status was {process.returncode}.")
    return json.loads(out.splitlines()[-1])


def _stop(process: psutil.Process) -> None:
    """End a process with its descendants, since GillesPy2's solver would outlive its parent."""
    for each in [process, *process.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            each.kill()


def versions(python: Path) -> str:
    """Return the installed versions of the peers. That of rebop depends on Python's."""
    pins = Path(__file__).with_name("peers.txt").read_text()
    names = set(re.findall(r"^(\S+)==", pins, re.MULTILINE))
    command = [str(python), "-m", "pip", "list", "--format=freeze", "--disable-pip-version-check"]
    installed = subprocess.check_output(command, text=True).replace("_", "-").split()
    return " ".join(pin for pin in installed if pin.partition("==")[0] in names)


def main(python: Path) -> None:
    """Time everything. A peer's time counts only if its counts pass a test against ours."""
    rows = []
    for network, (build, species, end, paths) in NETWORKS.items():
        model = build()
        seconds, events, counts = ours(model, species, end, paths)
        common = {"network": network, "events": events}
        rows.append(common | {"simulator": "mlcdf", "seconds": seconds, "paths": len(counts)})
        if record.has_avx512():
            rows.append(common | {"simulator": "mlcdf, AVX2 only", "seconds": _with_avx2(network)})
        for peer in PEERS:
            result = theirs(python, peer, network)
            drawn = result.pop("counts")
            p_value = stats.ks_2samp(counts, drawn).pvalue
            if p_value < 1e-4:
                result["seconds"] = np.nan
            check = {"paths": len(drawn), "p_value": p_value, "ratio": result["seconds"] / seconds}
            rows.append(common | {"simulator": peer} | result | check)
            print(network, peer, f"{check['ratio']:.1f} times our time", flush=True)
    table = pd.DataFrame(rows).eval("ns_per_event = 1e9 * seconds / events")
    record.save("exact_paths", table, peers=versions(python))
    _plot(table)


def _plot(table: pd.DataFrame) -> None:
    plt.style.use(mlcdf.plots.STYLE)
    _, ax = plt.subplots(figsize=(7.5, 3.2), layout="constrained")
    groups = table.groupby("simulator", sort=False)
    for marker, (name, rows) in zip(cycle("oXsD^vP"), groups):
        ax.semilogx(rows.ns_per_event, rows.network, marker, label=name, markersize=7)
    ax.set(xlabel="CPU time per reaction event on one core, in nanoseconds", ylim=(4.5, -0.5))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    ax.grid(True, alpha=0.3)
    plt.savefig(record.ROOT / "docs" / "exact_paths.png", dpi=160)
