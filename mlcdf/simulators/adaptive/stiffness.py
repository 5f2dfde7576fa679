"""What implicit leaps would miss, judged from the linear noise approximation in some states.

They damp whatever is faster than a leap. That is wrong for growth and for oscillation, which must
therefore limit the leap. For fluctuations that decay it is right, except that these shift the mean
of a nonlinear propensity, or may even carry the path over a barrier.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mlcdf.simulators.adaptive.layout import Layout
from mlcdf.simulators.program import Program

#: The relative change of a count by which a slope is found.
_NUDGE = 1e-6


@dataclass(frozen=True)
class Stiffness:
    """What the states showed.

    Attributes
    ----------
    pace
        The fastest rate of growth, or of an oscillation that outlasts a turn.
    lost : ndarray
        The share of each channel's firings that is owed to the damped fluctuations.
    bend
        The most that those fluctuations shift their own mean, in their standard deviations.
    divergence
        A bound on what `lost` does to a path, in standard deviations of its noise.
    """

    pace: float
    lost: np.ndarray
    bend: float
    divergence: float


def weigh(
    program: Program, states: np.ndarray, times: np.ndarray, turnover: float, few: float
) -> Stiffness:
    """Judge leaps of a turnover, given whole states (by path, time and row) at ascending times."""
    from scipy.linalg import solve_continuous_lyapunov

    changers = program.derived(Layout).changers
    moving = [row for row, channels in enumerate(changers) if channels]
    effects = np.zeros((len(moving), len(program.laws)))
    for i, row in enumerate(moving):
        for j, change in changers[row]:
            effects[i, j] = change
    paths, identity = len(states), np.eye(len(moving))
    spans = np.tile(np.diff(times, prepend=0), paths) / paths
    states, when = states.reshape(-1, states.shape[-1]), np.tile(times, paths)

    def rates(moves: np.ndarray) -> np.ndarray:
        """Return the propensities by state, move and channel."""
        moved = np.repeat(states[:, None], moves.shape[1], axis=1)
        moved[..., moving] += moves
        return np.nan_to_num(program.rates(moved, when[:, None]), posinf=0)

    base, counts = rates(np.zeros((1, 1, len(moving)))), states[:, moving]
    nudges = _NUDGE * np.maximum(counts, 1)[:, :, None]
    slopes = ((rates(nudges * identity) - base) / nudges).swapaxes(1, 2)
    fast = effects * (counts[:, :, None] >= few * np.abs(effects)).all(axis=1, keepdims=True)
    jacobians = fast @ slopes
    roots = np.linalg.eigvals(np.concatenate([jacobians, effects @ slopes]))
    pace = float(np.abs(roots[np.abs(roots.imag) > -roots.real]).max(initial=0))

    # The covariance of the fluctuations that are faster than the longest leap.
    shifted = max(pace, 2 / times[-1]) / turnover * identity - jacobians
    inverses = np.linalg.inv(shifted)
    noises = jacobians @ inverses @ (fast * np.sqrt(np.maximum(base, 0)))
    pairs = zip(shifted, noises, strict=True)
    covariances = np.array([solve_continuous_lyapunov(a, b @ b.T) for a, b in pairs])
    variances, directions = np.linalg.eigh(covariances)
    moves = (directions * np.sqrt(variances.clip(0))[:, None]).swapaxes(1, 2)
    extra = ((rates(moves) + rates(-moves)) / 2 - base).sum(axis=1)

    shifts = (inverses @ fast @ extra[:, :, None])[..., 0]
    deviations = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), 1))
    firings = spans @ base[:, 0]
    lost = spans @ extra / np.maximum(firings, 1e-300)
    bend = float((np.abs(shifts) / deviations).max(initial=0))
    return Stiffness(pace, lost, bend, math.sqrt(lost**2 @ firings))
