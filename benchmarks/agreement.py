"""Compare the means of four published models with those of an independent simulator, bngsim.

Each simulator reads the SBML files itself. For every species at four times, z is the difference
of the two means over its standard error. The run fails if any |z| passes Bonferroni's limit at
a level of 1%. bngsim runs under another Python, so it need not be installed beside mlcdf.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import mlcdf

ROOT = Path(__file__).parents[1]

#: The last time for each BioModels number. Model 188 has events at 3,600 and 3,660.
END = {12: 100, 35: 25, 105: 10_000, 188: 5000}

PEER = """
import json, sys
import bngsim
file, end, paths = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
model = bngsim.Model.from_sbml(file)
simulator, counts = bngsim.Simulator(model, method="ssa"), []
for seed in range(1, paths + 1):
    model.reset()
    result = simulator.run(t_span=(0, end), n_points=5, seed=seed)
    counts.append(result.species[1:].tolist())
print(json.dumps([bngsim.__version__, list(result.species_names), counts]))
"""


def compare(file: Path, end: float, python: Path, paths: int, peer_paths: int) -> pd.DataFrame:
    """Return a row for each species and time."""
    command = [str(python), "-c", PEER, str(file), str(end), str(peer_paths)]
    version, names, counts = json.loads(subprocess.check_output(command).splitlines()[-1])
    model = mlcdf.read_model(file)
    times = np.linspace(0, end, 5)[1:]
    frame = mlcdf.simulate(model, times=times, paths=paths, rng=1, workers=1)
    ours = frame[list(model.species)].to_numpy().reshape(paths, len(times), -1)
    theirs = np.array(counts)[:, :, [names.index(name) for name in model.species]]
    # Pooled, since a rare species can be absent from the whole of one sample.
    error = np.concatenate([ours, theirs]).std(0, ddof=1) * np.sqrt(1 / paths + 1 / peer_paths)
    gap = ours.mean(0) - theirs.mean(0)
    columns = {"mean": ours.mean(0), "peer_mean": theirs.mean(0), "standard_error": error}
    columns["z"] = np.divide(gap, error, out=np.full_like(gap, np.nan), where=error > 0)
    index = pd.MultiIndex.from_product([times, model.species], names=["time", "species"])
    table = pd.DataFrame({key: values.ravel() for key, values in columns.items()}, index)
    return table.assign(paths=paths, peer_paths=peer_paths, peer=f"bngsim {version}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, default=ROOT / ".venv-peers/bin/python",
                        help="a Python that has bngsim")  # fmt: skip
    parser.add_argument("--models", type=Path, default=ROOT.parent / "shared/models",
                        help="a folder of BioModels files, named BIOMD0000000012*.xml")  # fmt: skip
    parser.add_argument("--paths", type=int, default=2000)
    parser.add_argument("--peer-paths", type=int, default=400)
    parser.add_argument("--output", type=Path, default=ROOT / "data/benchmarks/agreement.csv")
    options = parser.parse_args()
    if not options.peers.exists():
        parser.error(f"{options.peers} is absent. Give --peers a Python that has bngsim.")
    files = {n: next(options.models.glob(f"BIOMD{n:010}*.xml"), None) for n in END}
    if missing := [n for n, file in files.items() if file is None]:
        parser.error(f"{options.models} lacks the BioModels files {missing}. See --models.")

    sizes = options.paths, options.peer_paths
    tables = {n: compare(file, END[n], options.peers, *sizes) for n, file in files.items() if file}
    table = pd.concat(tables, names=["model"])
    options.output.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.output, float_format="%.6g")
    z = table["z"].dropna().abs()
    limit = norm.isf(0.01 / (2 * len(z)))
    print(z.groupby("model").agg(means="size", largest_z="max").round(2))
    print(f"The limit on |z| is {limit:.2f}.")
    sys.exit(int(z.max() > limit))


if __name__ == "__main__":
    main()
