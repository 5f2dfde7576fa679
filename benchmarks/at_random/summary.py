"""From rows to a verdict, and one case in full."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.at_random import judge
from benchmarks.at_random.cases import Case

#: The worst cases, or targets of a case, that are listed.
_LISTED = 15

#: The targets of the package: this share within the stated error, on at least so many questions.
_SHARE, _ENOUGH = 0.95, 1000


def tally(runs: pd.DataFrame) -> dict[str, float]:
    """Return the counts of some rows. `p_value` is the chance of so few `within` at 95%."""
    outcomes = runs.outcome.value_counts()
    answered, within = outcomes.get("answered", 0), runs.within.eq(True).sum()
    return {
        **{name: outcomes.get(name, 0) for name in ("answered", "unknown", "declined", "raised")},
        "stopped": runs.converged.eq(False).sum(),
        "implicit": runs.implicit.eq(True).sum(),
        "within": within / answered if answered else np.nan,
        "p_value": stats.binom.cdf(within, answered, _SHARE),
        "beyond_twice": runs.beyond_twice.eq(True).sum(),
        "worst_ratio": runs.worst_ratio.max(),
        "mean_seconds": runs.seconds.mean(),
    }


def report(runs: pd.DataFrame) -> str:
    """Return a summary by method and family, the worst cases, the failures and the verdicts."""
    rows, verdicts = [], []
    for method, its_runs in runs.groupby("method"):
        for family, group in [*its_runs.groupby("family"), ("all", its_runs)]:
            rows.append({"method": method, "family": family} | tally(group))
        verdicts.append(f"{method}: {verdict(its_runs)}")
    columns = ["seed", "method", "used", "implicit", "family", "times", "error", "worst_ratio"]
    worst = runs.sort_values("worst_ratio", ascending=False).head(_LISTED)
    parts = [_text(pd.DataFrame(rows)), _text(worst[[*columns, "features"]])]
    failed = runs[runs.outcome.isin(["declined", "raised"])]
    if len(failed):
        failed = failed.sort_values("outcome", ascending=False, kind="stable").head(_LISTED)
        parts.append(_text(failed[["seed", "method", "outcome", "message"]]))
    verdicts.append(f"The largest error of a reference is {runs.reference_error.max():.2g}.")
    return "\n\n".join([*parts, "\n".join(verdicts)])


def verdict(runs: pd.DataFrame) -> str:
    """Say whether one method's rows meet the targets."""
    found = tally(runs)
    if found["beyond_twice"] or found["within"] < _SHARE:
        return "misses the targets"
    if found["answered"] < _ENOUGH:
        return f"has answered {found['answered']} of the {_ENOUGH} questions that the targets need"
    return "meets the targets"


def describe(case: Case) -> str:
    """Return a case as a person would want to read it."""
    lines = [f"Seed {case.seed}, {case.family}: {' '.join(case.features)}"]
    lines += [f"  {reaction!r}" for reaction in case.model.reactions]
    lines += [f"  {event!r}" for event in case.model.events]
    data = case.model.to_dict()
    lines += [f"{key} = {data[key]}" for key in ("initial", "parameters", "rules") if data.get(key)]
    times = np.array2string(case.times, precision=4, threshold=8)
    lines.append(f"outputs = {case.outputs}, at {len(case.times)} time(s) {times}")
    lines.append(
        f"start = {case.start}, tol = {case.tol}, timeout = {case.timeout}, rng = {case.seed}"
    )
    return "\n".join(lines)


def worst_targets(case: Case, method: str) -> str:
    """Ask a case's question, and return the targets that are furthest from the truth."""
    answers = case.ask(method)
    table = pd.DataFrame(case.targets, columns=["output", "time"])
    table["error"] = [answer.error for answer in answers]
    table["ratio"] = judge.ratios(answers, case.truths)
    worst = table.sort_values("ratio", ascending=False).head(_LISTED)
    first = answers[worst.index[0]]
    return f"{method} took {first.cpu_seconds:.2g} s: {first!r} {first.details}\n{_text(worst)}"


def _text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format="{:.3g}".format)
