"""The paper's two test problems, and the figures that it draws for each of its algorithms."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from compendium import ROOT, Run

import mlcdf
from mlcdf import Distribution, Levels, Model, plots
from mlcdf.paper.mean import Z95


@dataclass(frozen=True)
class Problem:
    """A distribution to find, with the support, levels and first points that the figures use."""

    name: str
    model: Model
    species: str
    time: float
    max_count: int
    levels: Levels
    points: range

    @cached_property
    def exact(self) -> Distribution:
        """The exact distribution, from data/."""
        table = pd.read_csv(ROOT / "data" / f"{self.name}_{self.species}_t{self.time:g}.csv")
        return Distribution(table["x"], table["cdf"], species=self.species, time=self.time)

    def empirical(self, run: Run) -> Distribution:
        """Return the CDF of the exact paths of notebook 02. `details["paths"]` is their number."""
        table = run.read(f"exact_paths_{self.name}")
        paths = int(table["paths"].sum())
        return Distribution(
            table["x"],
            table["paths"].cumsum() / paths,
            species=self.species,
            time=self.time,
            details={"paths": paths},
        )

    def path_seconds(self, run: Run) -> float:
        """Return the CPU time of one of those paths."""
        row = run.read("exact_paths_cpu").set_index("model").loc[self.name]
        return float(row["cpu_seconds"] / row["paths"])

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that both adaptive algorithms take for this problem."""
        names = ("model", "species", "time", "max_count", "levels")
        return {name: getattr(self, name) for name in names}


SCHLOGL = Problem(
    "schlogl",
    mlcdf.models.schlogl(),
    "A",
    20,
    600,
    Levels(tau0=1 / 128, count=0),
    range(100, 600, 100),
)
DIMERISATION = Problem(
    "dimerisation",
    mlcdf.models.dimerisation(),
    "D",
    1,
    10_000,
    Levels(tau0=1 / 9, factor=3, count=3),
    range(1000, 10_000, 1000),
)
PROBLEMS = (SCHLOGL, DIMERISATION)


def moments(dist: Distribution, count: int) -> np.ndarray:
    """Return the first `count` raw moments."""
    return dist.pmf(dist.support) @ dist.support[:, None] ** np.arange(1.0, count + 1)


def equal_paths(problem: Problem, dist: Distribution) -> float:
    """Return how many exact paths meet the `eps` of an adaptive run, on the same statistics."""
    if dist.method == "adaptive_maxent":
        count = len(dist.details["moments"])
        mu = moments(problem.exact, 2 * count)
        variances = mu[1::2] / mu[:count] ** 2 - 1
    else:
        cdf = problem.exact.cdf(dist.details["points"])
        variances = cdf * (1 - cdf)
    return float(variances.max() * (Z95 / dist.settings["eps"]) ** 2)


def scores(run: Run, problem: Problem, dist: Distribution) -> dict[str, Any]:
    """Return an adaptive run's distances, and its CPU time beside those of exact paths."""
    seconds, history = problem.path_seconds(run), dist.details["history"]
    sixth = {}
    if "moments" in history:
        sixth["sixth"] = history.loc[history["moments"] == 6, "distance"].min()
    return {
        "model": problem.name,
        "eps": dist.settings["eps"],
        "delta": dist.settings["delta"],
        "seed": dist.seed,
        **{name: len(dist.details[name]) for name in ("moments", "points") if name in dist.details},
        **sixth,
        "converged": dist.converged,
        "ks_paths": mlcdf.ks_distance(dist, problem.empirical(run)),
        "ks_exact": mlcdf.ks_distance(dist, problem.exact),
        "cpu": dist.cpu_seconds,
        "cpu_equal": seconds * equal_paths(problem, dist),
        "cpu_million": seconds * 10**6,
    }


def cdf_figure(run: Run, name: str, problem: Problem, dist: Distribution, title: str) -> None:
    """Draw and save Figure 2, 3, 5 or 6: a CDF beside that of exact paths, and its error."""
    empirical, x = problem.empirical(run), dist.support
    paths = f"{empirical.details['paths']:,} exact paths"
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), sharex=True)
    plots.cdf(empirical, left, label=f"F: {paths}", lw=2.5)
    plots.cdf(dist, left, band=False, label=f"P: {title}", ls="--")
    for reference, label in ((empirical, "F"), (problem.exact, "the true CDF")):
        distance = mlcdf.ks_distance(dist, reference)
        colour = plots.COLOURS[0 if reference is empirical else -1]
        plots.error(dist, reference, right, label=f"P to {label}: at most {distance:.4f}", c=colour)
    right.set(xlim=(0, problem.max_count), ylim=(0, 1.25 * right.get_ylim()[1]))
    right.legend(loc="upper right")
    left.legend(loc="lower right")
    figure.suptitle(
        f"{problem.model.name}: ε = {dist.settings['eps']}, δ = {dist.settings['delta']}"
    )
    run.figure(figure, name)

    table = pd.DataFrame({"x": x, "P": dist.cdf(x), "F": empirical.cdf(x)})
    table["exact"] = problem.exact.cdf(x)
    settings = dist.settings | {"seed": dist.seed, "levels": asdict(problem.levels)}
    run.table(table, name, **settings)
    run.table(pd.DataFrame([scores(run, problem, dist)]), f"{name}_result", **settings)


def cpu_figure(run: Run, name: str, sweep: pd.DataFrame, title: str) -> None:
    """Draw and save Figure 4 or 7, from a row of `scores` for each model and `eps`."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 4))
    for ax, problem in zip(axes, PROBLEMS, strict=True):
        sweeps = sweep[sweep["model"] == problem.name].groupby("delta")
        (delta, rows), *others = sweeps  # the paper's δ is the smallest
        ax.loglog("eps", "cpu", "o-", data=rows, label=title)
        for other, more in others:
            counts = " or ".join(map(str, sorted(set(more["moments"]))))
            label = f"The same, δ = {other} (m = {counts})"
            ax.loglog("eps", "cpu", "o:", data=more, label=label, c=plots.COLOURS[3], mfc="white")
        ax.axhline(rows["cpu_million"].iloc[0], color=plots.COLOURS[1], label="10⁶ exact paths")
        ax.loglog(
            "eps", "cpu_equal", "s--", data=rows, c=plots.COLOURS[2], label="Exact paths, same ε"
        )
        if "moments" in rows:
            _mark_moments(ax, rows)
        ax.set_xticks(rows["eps"], [f"{eps:g}" for eps in rows["eps"]])
        ax.set_xticks([], minor=True)
        ax.margins(0.1)
        ax.set(xlabel="Tolerance ε", ylabel="CPU seconds")
        ax.set_title(f"{problem.model.name}: δ = {delta}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    run.figure(figure, name)
    run.table(sweep, name, levels={problem.name: asdict(problem.levels) for problem in PROBLEMS})


def _mark_moments(ax: Any, rows: pd.DataFrame) -> None:
    for row in rows.itertuples():
        text, place = f"m = {row.moments}", (row.eps, row.cpu)
        ax.annotate(text, place, (4, 5), textcoords="offset points", size=8)
