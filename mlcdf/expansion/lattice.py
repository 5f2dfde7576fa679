"""The steps in which an output moves, which make its CDF a staircase.

Steps that every firing shares are built into the table. Coarser ones may hide behind those: bursts
of 100 beside a rare single step, or bursts that reach the output one molecule at a time. Firings
that are N_j in number and move the output by w_j leave a ripple of period d with the amplitude
exp(-Σ N_j (1 - cos(2π w_j / d))), which is the size of the characteristic function there.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from mlcdf import work
from mlcdf.expansion.response import Response
from mlcdf.expansion.shapes import BY_MEAN, Shape

#: The largest denominator in the ratio of two steps that share a lattice.
_DENOMINATOR = 1000

#: A period is looked for among so many whole fractions of the effect that gives the most variance.
_FRACTIONS = 12


def common_step(steps: np.ndarray) -> float:
    """Return the largest number of which all the steps are multiples, or 0 if there is none."""
    sizes = np.unique(np.abs(steps[steps != 0]))
    if not len(sizes):
        return 0.0
    ratios = [Fraction(size / sizes[0]).limit_denominator(_DENOMINATOR) for size in sizes]
    if not np.allclose(np.array(ratios, dtype=float), sizes / sizes[0], rtol=1e-13, atol=0):
        return 0.0
    return float(sizes[0] / math.lcm(*(ratio.denominator for ratio in ratios)))


def staircase(response: Response, target: int, shape: Shape, negligible: float) -> float:
    """Return the error of the CDF from steps that are coarser than the table's."""
    linearised, point = response.linearised, int(response.targets.points[target])
    firings = linearised.rates[:point] * linearised.spans[:point, None]
    since = max((k for k in linearised.jumps if k <= point), default=0)
    direct = linearised.kinetics.changes @ response.targets.gradients[target]
    views = [(direct, firings[since:].sum(axis=0)), (response.effects[:point, :, target], firings)]
    worst = 0.0
    for effects, counts in views:
        if not (counts * effects).any():
            continue
        main = abs(effects.flat[np.argmax(counts * effects**2)])
        for period in main / np.arange(1, _FRACTIONS + 1):
            error = BY_MEAN * (period - shape.unit) / (2 * shape.scale)
            if period < 1.5 * shape.unit or error < max(negligible, worst):
                break
            linearised.meter.spend(6 * work.NUMPY_CALL + 8 * work.ARRAY_ENTRY * effects.size)
            fading = (counts * (1 - np.cos(2 * np.pi / period * effects))).sum()
            worst = max(worst, min(error, counts[effects != 0].sum()) * math.exp(-fading))
    return worst
