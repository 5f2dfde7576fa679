"""The approximate methods of other packages on busy networks, with their error beside their time.

Exact paths of the whole panel would take half an hour, so the reference is a run of our own
adaptive leaps, with a tighter tolerance and a seed of its own. A bias that it shares with the
answer of `estimate` does not show here: the calibration looks for that.

The table has these columns besides the network and the simulator.

seconds
    The CPU time of a CDF, without compiling. For a peer that draws paths, it is the time of one
    path times the number that the tolerance needs, although no number of paths removes a bias.
distance
    The largest gap between the measured CDF and the reference.
noise
    How far `distance` may be from the method's true error. It is the stated error of the
    reference, plus the 95% Dvoretzky-Kiefer-Wolfowitz bound for a peer's paths.
paths
    The number of a peer's paths that were measured.
ratio
    `seconds` over that of `estimate`.
note
    The method that `estimate` chose, or the reason that a peer gave no answer.
"""

import math
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import mlcdf
from benchmarks import panel, record
from benchmarks.exact_paths import run_peer, versions
from benchmarks.leaps import PATHS, TOL
from benchmarks.panel import Busy
from benchmarks.peer import APPROXIMATE, LINEAR_NOISE
from mlcdf.routes import dkw

#: The reference's tolerance, and the seconds of paths that a peer draws. Both trade the noise of
#: a distance against the time of the whole part.
_REFERENCE_TOL, _SECONDS = 0.004, 1.0

#: Seconds after which a peer is given up on, compiling included.
_PATIENCE = 15

#: The networks that have settled at a single steady state by the time asked, after ten or more of
#: their slowest relaxation times. COPASI's linear noise approximation applies to no others.
_STEADY = (panel.switching_gene, panel.feedback)

_COLUMNS = ["network", "simulator", "seconds", "distance", "noise", "paths", "ratio", "note"]


def _ours(case: Busy, reference: mlcdf.Distribution) -> dict[str, Any]:
    """Return the row of `estimate`, whose time includes the choice of a method."""
    request = case.model, case.species, case.time
    mlcdf.simulate(case.model, [0], species=case.species)  # compile
    mlcdf.estimate(*request, 0.2, rng=0, workers=1)
    law = mlcdf.estimate(*request, TOL, rng=0, workers=1)
    row = {"seconds": law.cpu_seconds, "distance": mlcdf.ks_distance(law, reference)}
    return row | {"noise": reference.error, "note": law.method}


def _theirs(python: Path, peer: str, case: Busy, reference: mlcdf.Distribution) -> dict[str, Any]:
    """Return the row of a peer, which has only a note if it fails or hangs."""
    question = {"peer": peer, "species": case.species, "time": case.time}
    try:
        found = run_peer(
            python, case.model, question | {"seconds": _SECONDS, "rounds": 1}, _PATIENCE
        )
    except subprocess.TimeoutExpired:
        return {"note": f"no answer in {_PATIENCE} s, with start-up and compiling"}
    except RuntimeError as error:
        return {"note": f"failed: {error}".replace("#", "")}  # `record.read` sees a comment there

    if peer == LINEAR_NOISE:
        # A count is at most x where the Gaussian is below x + 1/2.
        gaussian = stats.norm(found["mean"] - 0.5, math.sqrt(found["variance"]))
        x = np.arange(reference.support[0] - 1, reference.support[-1] + 1)
        distance = np.abs(gaussian.cdf(x) - reference.cdf(x)).max()
        return {"seconds": found["seconds"], "distance": distance, "noise": reference.error}

    counts = np.round(found["counts"])
    if not np.isfinite(counts).all():
        return {"note": "failed: some counts are not finite"}
    return {
        "seconds": PATHS * found["seconds"],
        "distance": mlcdf.ks_distance(counts, reference),
        "noise": min(reference.error + dkw.bound(len(counts), 0.05), 1.0),
        "paths": len(counts),
    }


def main(python: Path) -> None:
    """Measure `estimate` and each approximate peer on each network of the panel."""
    peers, rows = versions(python), []
    for build in panel.PANEL:
        case = build()
        request = case.model, case.species, case.time
        reference = mlcdf.estimate(*request, _REFERENCE_TOL, method="leap", rng=1, workers=1)
        found = {"mlcdf": _ours(case, reference)}
        for peer in [*APPROXIMATE, LINEAR_NOISE] if build in _STEADY else APPROXIMATE:
            found[peer] = _theirs(python, peer, case, reference)
        for simulator, row in found.items():
            ratio = row.get("seconds", math.nan) / found["mlcdf"]["seconds"]
            rows.append(row | {"network": build.__name__, "simulator": simulator, "ratio": ratio})
        print(build.__name__, flush=True)
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"paths": "Int64"}).fillna({"note": ""})
    record.save("approximate", table, peers=peers, tol=TOL, reference=f"leap, tol={_REFERENCE_TOL}")
