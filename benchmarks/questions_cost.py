"""What the other questions cost, and what a rate that varies smoothly in time adds to an event."""

import math
from functools import partial

import numpy as np
import pandas as pd

import mlcdf
from benchmarks import panel, questions, record
from benchmarks.estimators import cpu
from benchmarks.exact_paths import ours
from benchmarks.startup import with_peak
from mlcdf import Model, Reaction


def _together_over_alone(case: panel.Busy, outputs: list[str], method: str, seeds: int) -> float:
    """Return the cost of some outputs at 20 times, over that of the costliest alone at the last."""
    estimate, end = partial(mlcdf.estimate, case.model, tol=0.005, method=method), case.time
    for asked in (outputs, *outputs):
        estimate(asked, end, tol=0.3)  # compile
    alone = max(cpu(partial(estimate, output, end), seeds) for output in outputs)
    return cpu(partial(estimate, outputs, np.linspace(0, end, 21)[1:]), seeds) / alone


def _event_seconds(contact: str) -> float:
    """Return the CPU time of a path of an endemic infection, over its number of firings."""
    rates = {"I -> R": 1, "R -> S": 0.5, "S -> I": 1e-3}
    reactions = [
        Reaction("S + I -> 2 I", rate=contact),
        *(Reaction(*each) for each in rates.items()),
    ]
    counted = [Reaction(f"{each.equation} + Events", rate=each.rate) for each in reactions]
    initial = {"S": 1000, "I": 100}
    events = mlcdf.simulate(Model(counted, initial), [30], 200, rng=0).Events.mean()
    return ours(Model(reactions, initial), "I", 30, 2000)[0] / events


def main() -> None:
    """Time each on one core."""
    dimers = panel.Busy(mlcdf.models.dimerisation(), "D", 1)
    several = {
        "dimerisation, exact paths": (dimers, ["M", "P", "D"], "ssa", 1),
        "dimerisation, leaps": (dimers, ["M", "P", "D"], "leap", 5),
        "outbreak, leaps": (panel.outbreak(), ["S", "I", "R"], "leap", 5),
        "decaying dimers, leaps": (panel.decaying_dimers(), ["A", "B", "C"], "leap", 3),
        "switching gene, leaps": (panel.switching_gene(), ["On", "M", "P"], "leap", 1),
    }
    passage = partial(mlcdf.first_passage, questions.futile_cycle(), time=100)
    gene = partial(mlcdf.estimate, questions.two_state_gene(), "M", math.inf)
    passage("S5 <= 40"), passage("S5 <= 25"), gene()  # compile and import
    source = """
        import numpy as np, mlcdf
        from benchmarks.questions import chain
        outputs, times = [f"S{i}" for i in range(10)], np.linspace(0, 2, 201)[1:]
        mlcdf.estimate(chain(10, 10**6)[0], outputs, times, method="leap", rng=0)
    """
    constant, seasonal = map(_event_seconds, ["0.002", "0.002 * (1 + 0.3 * sin(time))"])
    figures = {
        f"3 outputs at 20 times over one, {name}": _together_over_alone(*request)
        for name, request in several.items()
    }
    figures |= {
        "10 outputs at 200 times, 10^6 molecules, leaps (MB)": with_peak(source)[0],
        "futile cycle to 40, tol=1e-6 (s)": cpu(partial(passage, "S5 <= 40", tol=1e-6), 3),
        "futile cycle to 25, tol=1e-11 (s)": cpu(partial(passage, "S5 <= 25", tol=1e-11), 3),
        "two-state gene at time=inf (s)": cpu(gene, 3),
        "an event at a constant rate (ns)": 1e9 * constant,
        "an event at a seasonal rate (ns)": 1e9 * seasonal,
    }
    record.save("questions", pd.DataFrame(figures.items(), columns=["quantity", "value"]))
