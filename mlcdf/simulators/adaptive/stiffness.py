"""What implicit leaps would miss, judged from the linear noise approximation in some states.

They damp whatever is faster than a leap. That is wrong for growth and for oscillation, which must
therefore limit the leap. For fluctuations that decay it is right, except that these shift the mean
of a nonlinear propensity, or may even carry the path over a barrier.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mlcdf.program.program import Program
from mlcdf.simulators.adaptive.layout import Layout

#: The relative change of a count by which a slope is found.
_NUDGE = 1e-6

#: The standard deviations to which a long path can stray, where there may be a barrier.
_FAR = 6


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
    """Judge leaps of some turnover.

    Parameters
    ----------
    states : shape (groups, paths, times, rows)
    times : shape (groups, times), ascending in each group
    """
    from scipy.linalg import solve_continuous_lyapunov

    changers = program.derived(Layout).changers
    moving = [row for row, channels in enumerate(changers) if channels]
    effects = np.zeros((len(moving), len(program.laws)))
    for i, row in enumerate(moving):
        for j, change in changers[row]:
            effects[i, j] = change
    identity, shape, end = np.eye(len(moving)), states.shape[:-1], times.max()
    when = np.broadcast_to(times[:, None], shape).ravel()
    spans = np.broadcast_to(np.diff(times, prepend=0)[:, None], shape).ravel() / shape[0]
    # Covariances are costly, so they are found on one path of each group.
    chosen = np.arange(len(when)).reshape(shape)[:, 0].ravel()
    states = states.reshape(-1, states.shape[-1])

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
    states, when, spans, base, fast, jacobians = (
        each[chosen] for each in (states, when, spans, base, fast, jacobians)
    )
    shifted = max(pace, 2 / end) / turnover * identity - jacobians
    inverses = np.linalg.inv(shifted)
    noises = jacobians @ inverses @ (fast * np.sqrt(np.maximum(base, 0)))
    pairs = zip(shifted, noises, strict=True)
    covariances = np.array([solve_continuous_lyapunov(a, b @ b.T) for a, b in pairs])
    variances, directions = np.linalg.eigh(covariances)
    moves = (directions * np.sqrt(variances.clip(0))[:, None]).swapaxes(1, 2)
    extra = ((rates(moves) + rates(-moves)) / 2 - base).sum(axis=1)

    far = ((rates(_FAR * moves) + rates(-_FAR * moves)) / 2 - base).sum(axis=1) / _FAR**2
    shifts = np.abs(inverses @ fast @ np.stack([extra, far], axis=2)).max(axis=2)
    deviations = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), 1))
    firings = spans @ base[:, 0]
    lost = spans @ extra / np.maximum(firings, 1e-300)
    bend = float((shifts / deviations).max(initial=0))
    with np.errstate(over="ignore", invalid="ignore"):  # where only fluctuations fire a channel
        divergence = math.sqrt(lost**2 @ firings)
    return Stiffness(pace, lost, bend, divergence)
