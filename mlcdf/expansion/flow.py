"""Linear equations with a frozen Jacobian J, solved over a step however stiff they are.

A step is halved until J changes little over it, a Taylor series serves for that, and doubling
brings the step back. What is doubled is exp(J s) - 1, so that a slow rate is not rounded away
beside the 1.
"""

import numpy as np

#: The most that J times the shortest step may be, and the terms of each series.
_SHORT, _TERMS = 0.25, 5


def halvings(jacobians: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Return how often each step must be halved."""
    pace = np.abs(jacobians).sum(axis=-2).max(axis=-1, initial=0)
    return np.ceil(np.log2(np.maximum(pace * spans / _SHORT, 1))).astype(int)


def products(depth: np.ndarray | int) -> np.ndarray | int:
    """Return the products of matrices that `flow` takes for a step that is halved so often."""
    return 2 * _TERMS - 2 + 3 * depth


def flow(
    jacobian: np.ndarray, source: np.ndarray, span: np.ndarray, depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return P = exp(J h), and the integral of exp(J s) S exp(J s)ᵀ from 0 to h, for symmetric S.

    The arguments are stacks of matrices, and of 1 by 1 spans, that broadcast.
    """
    short = span / 2.0**depth
    step, identity = jacobian * short, np.eye(jacobian.shape[-1])
    change, gathered = step / _TERMS, source
    for k in range(_TERMS - 1, 0, -1):  # Horner's scheme
        change = (step + step @ change) / k
        half = step @ gathered / (k + 1)
        gathered = source + half + half.mT
    gathered = gathered * short
    for _ in range(depth):
        whole = identity + change
        gathered += whole @ gathered @ whole.mT
        change = 2 * change + change @ change
    return identity + change, gathered
