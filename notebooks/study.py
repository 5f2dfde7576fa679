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
    """A law to find, with the support, levels and first points that the figures use for it."""

    name: str
    model: Model
    species: str
    time: float
    max_count: int
    levels: Levels
    points: range

    @cached_property
    def exact(self) -> Distribution:
        """The exact law, from data/."""
        table = pd.read_csv(ROOT / "data" / f"{self.name}_{self.species}_t{self.time:g}.csv")
        return Distribution(table["x"], table["cdf"], species=self.species, time=self.time)

    def empirical(self, run: Run) -> Distribution:
        """Return the law of the exact paths of notebook 02. `details["paths"]` is their number."""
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


def moments(law: Distribution, count: int) -> np.ndarray:
    """Return the first `count` raw moments."""
    return law.pmf(law.support) @ law.support[:, None] ** np.arange(1.0, count + 1)


def equal_paths(problem: Problem, law: Distribution) -> float:
    """Return how many exact paths meet the `eps` of an adaptive run, on the same statistics."""
    if law.method == "adaptive_maxent":
        count = len(law.details["moments"])
        mu = moments(problem.exact, 2 * count)
        variances = mu[1::2] / mu[:count] ** 2 - 1
    else:
        cdf = problem.exact.cdf(law.details["points"])
        variances = cdf * (1 - cdf)
    return float(variances.max() * (Z95 / law.settings["eps"]) ** 2)


def scores(run: Run, problem: Problem, law: Distribution) -> dict[str, Any]:
    """Return an adaptive run's distances, and its CPU time beside those of exact paths."""
    seconds = problem.path_seconds(run)
    return {
        "model": problem.name,
        "eps": law.settings["eps"],
        "delta": law.settings["delta"],
        "seed": law.seed,
        **{name: len(law.details[name]) for name in ("moments", "points") if name in law.details},
        "converged": law.converged,
        "ks_paths": mlcdf.ks_distance(law, problem.empirical(run)),
        "ks_exact": mlcdf.ks_distance(law, problem.exact),
        "cpu": law.cpu_seconds,
        "cpu_equal": seconds * equal_paths(problem, law),
        "cpu_million": seconds * 10**6,
    }


def cdf_figure(run: Run, name: str, problem: Problem, law: Distribution, title: str) -> None:
    """Draw and save Figure 2, 3, 5 or 6: a CDF beside that of exact paths, and its error."""
    empirical, x = problem.empirical(run), law.support
    paths = f"{empirical.details['paths']:,} exact paths"
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), sharex=True)
    plots.cdf(empirical, left, label=f"F: {paths}", lw=2.5)
    plots.cdf(law, left, band=False, label=f"P: {title}", ls="--")
    for reference, label in ((empirical, "F"), (problem.exact, "the exact law")):
        distance = mlcdf.ks_distance(law, reference)
        colour = plots.COLOURS[0 if reference is empirical else -1]
        plots.error(law, reference, right, label=f"P to {label}: at most {distance:.4f}", c=colour)
    right.set(xlim=(0, problem.max_count), ylim=(0, 1.25 * right.get_ylim()[1]))
    right.legend(loc="upper right")
    left.legend(loc="lower right")
    figure.suptitle(f"{problem.model.name}: ε = {law.settings['eps']}, δ = {law.settings['delta']}")
    run.figure(figure, name)

    table = pd.DataFrame({"x": x, "P": law.cdf(x), "F": empirical.cdf(x)})
    table["exact"] = problem.exact.cdf(x)
    settings = law.settings | {"seed": law.seed, "levels": asdict(problem.levels)}
    run.table(table, name, **settings)
    run.table(pd.DataFrame([scores(run, problem, law)]), f"{name}_result", **settings)


def cpu_figure(run: Run, name: str, sweep: pd.DataFrame, title: str) -> None:
    """Draw and save Figure 4 or 7, from a row of `scores` for each model and `eps`."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 4))
    for ax, problem in zip(axes, PROBLEMS, strict=True):
        rows = sweep[sweep["model"] == problem.name]
        ax.loglog("eps", "cpu", "o-", data=rows, label=title)
        ax.axhline(rows["cpu_million"].iloc[0], color=plots.COLOURS[1], label="10⁶ exact paths")
        ax.loglog(
            "eps", "cpu_equal", "s--", data=rows, c=plots.COLOURS[2], label="Exact paths, same ε"
        )
        if "moments" in rows:
            for row in rows.itertuples():
                ax.annotate(
                    f"m = {row.moments}",
                    (row.eps, row.cpu),
                    (4, 5),
                    textcoords="offset points",
                    size=8,
                )
        ax.set_xticks(rows["eps"], [f"{eps:g}" for eps in rows["eps"]])
        ax.set_xticks([], minor=True)
        ax.margins(0.1)
        ax.set(xlabel="Tolerance ε", ylabel="CPU seconds")
        ax.set_title(f"{problem.model.name}: δ = {rows['delta'].iloc[0]}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    run.figure(figure, name)
    run.table(sweep, name, levels={problem.name: asdict(problem.levels) for problem in PROBLEMS})
