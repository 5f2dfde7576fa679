"""From an answer to a row of the table.

The promise is for each distribution by itself, and those of one run are correlated. So one target,
drawn beforehand, counts toward the 95%. All the targets count toward a second test: chance alone
takes a sample's CDF beyond twice its 95% bound less than once in a million times.

The reference's own error, at most about 10⁻⁴, is taken off each distance. So a miss is a real one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

import mlcdf
from benchmarks.at_random.cases import Case
from benchmarks.at_random.laws import INSTANT, Law

#: The characters of an exception's message that are kept.
_MESSAGE = 120


def distance(answer: mlcdf.Distribution, truth: Law) -> float:
    """Return the largest gap between two CDFs. It is at a jump of the answer, or just before."""
    x = answer.support[np.isfinite(answer.support)].astype(float)
    if truth.is_count:
        x = np.r_[x, np.ceil(x) - 1]
    else:
        x = np.r_[x, truth.points]
        x = np.minimum(np.r_[x * (1 - INSTANT), x * (1 + INSTANT)], truth.points[-1])
    return float(np.abs(answer.cdf(x) - truth.cdf(x)).max(initial=0 if len(x) else 1))


def ratios(answers: Sequence[mlcdf.Distribution], truths: Sequence[Law]) -> np.ndarray:
    """Return each answer's distance over its stated error, or NaN if it claims to know nothing."""
    found = np.full(len(answers), np.nan)
    for i, (answer, truth) in enumerate(zip(answers, truths, strict=True)):
        if answer.error < 1:
            excess = distance(answer, truth) - truth.error
            if excess <= 0:
                found[i] = 0
            elif answer.error > 0 and np.isfinite(excess):
                found[i] = excess / answer.error
            else:
                found[i] = np.inf
    return found


def judge(case: Case, method: str, confidence: float = 0.95, timed: bool = True) -> dict[str, Any]:
    """Ask a case's question by one method, and return its row.

    Its `outcome` is "answered", "unknown" if nothing is known of the chosen target, "declined" if
    the method cannot honour the model, or "raised" for any other exception.
    """
    row = {
        "seed": case.seed,
        "family": case.family,
        "features": " ".join(case.features),
        "times": len(case.times),
        "outputs": len(case.outputs),
        "tol": case.tol,
        "method": method,
    }
    try:
        answers = case.ask(method, confidence, timed)
    except Exception as failure:
        outcome = "declined" if isinstance(failure, mlcdf.ModelError) else "raised"
        message = " ".join(f"{type(failure).__name__}: {failure}".replace("#", "").split())
        return row | {"outcome": outcome, "message": message[:_MESSAGE]}

    found, chosen = ratios(answers, case.truths), answers[case.chosen]
    row |= {
        "outcome": "answered" if chosen.error < 1 else "unknown",
        "used": chosen.method,
        "implicit": chosen.details.get("implicit"),
        "converged": all(answer.converged for answer in answers),
        "error": chosen.error,
        "seconds": chosen.cpu_seconds,
        "reference_error": max(truth.error for truth in case.truths),
    }
    if chosen.error < 1:
        row["within"] = bool(found[case.chosen] <= 1)  # decided here, since the record rounds
    if not np.isnan(found).all():
        worst = int(np.nanargmax(found))
        row |= {"worst_ratio": found[worst], "worst_target": worst}
        row["beyond_twice"] = bool(found[worst] > 2)
    return row
