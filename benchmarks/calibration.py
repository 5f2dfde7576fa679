"""How often is `estimate` within `tol` of an exact law? Run by `make calibration`."""

import argparse
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from scipy import stats

import mlcdf
from benchmarks import networks, record
from benchmarks.networks import Case


def trials(
    build: Callable[[], Case], tol: float, method: str, seeds: Iterable[int]
) -> pd.DataFrame:
    """Return a row for each seed: the true error, the stated one, and the route taken."""
    case, rows = build(), []
    for seed in seeds:
        law = mlcdf.estimate(
            case.model, case.species, case.time, tol, method=method, rng=seed, workers=1
        )
        route = "fsp" if law.method == "fsp" else "exact"
        if len(law.levels) > 1:
            route = "smoothed" if law.details["bandwidth"] else "mapped"
        found = {"distance": mlcdf.ks_distance(law, case.law), "error": law.error, "route": route}
        rows.append({"network": build.__name__, "tol": tol, "method": method, "seed": seed} | found)
    return pd.DataFrame(rows)


def summary(runs: pd.DataFrame) -> pd.Series:
    """Return the shares within `tol` and within the band, and the chance of so few at 95%."""
    within = int((runs.distance <= runs.tol).sum())
    return pd.Series(
        {
            "seeds": len(runs),
            "within_tol": within / len(runs),
            "within_band": (runs.distance <= runs.error).mean(),
            "p_value": stats.binom.cdf(within, len(runs), 0.95),
            "routes": ", ".join(f"{route} {n}" for route, n in runs.route.value_counts().items()),
        }
    )


def main() -> None:
    """Run every network with both methods, each on seeds of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    count = parser.parse_args().seeds
    requests = [(networks.dimerisation, 0.002), (networks.dimerisation, 0.01)]
    requests += [(build, 0.01) for build in networks.HOSTILE]
    calls = [(*request, method) for request in requests for method in ("auto", "multilevel")]
    with ProcessPoolExecutor() as pool:
        futures = [
            pool.submit(trials, *call, range(i * count, (i + 1) * count))
            for i, call in enumerate(calls)
        ]
        runs = pd.concat([future.result() for future in futures])
    keys = ["network", "tol", "method"]
    groups = runs.groupby(keys, sort=False)[["tol", "distance", "error", "route"]]
    record.save("calibration_runs", runs)
    record.save("calibration", groups.apply(summary).reset_index())


if __name__ == "__main__":
    main()
