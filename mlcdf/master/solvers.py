"""Two ways to carry probabilities through time, given the generator A and its leaks L.

Both start in the first state, and return the probabilities and the mass lost through each leak.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mlcdf import work

#: The Poisson mixture is cut this many standard deviations from its mean, and so many terms more
#: on the right. What lies beyond is below rounding.
_DEVIATIONS, _EXTRA_TERMS = 8, 25

#: Products between two looks at the time and at the lost mass.
_STRIDE = 32

#: With this much mass lost, a box is plainly too small.
_HOPELESS = 0.25


def product_work(matrix: Any) -> float:
    """Return the counted work of one product of the generator and a vector."""
    return work.PRODUCT + work.PRODUCT_ENTRY * matrix.nnz + work.PRODUCT_STATE * matrix.shape[0]


def products_needed(jumps: float) -> float:
    """Return the products that `uniformised` takes, where `jumps` is its rate times the time."""
    return jumps + _DEVIATIONS * math.sqrt(jumps)


def elimination_work(states: np.ndarray) -> tuple[float, float]:
    """Return the counted work of factorising the generator on some states, and of one solve.

    Elimination fills in with the cross-section of the space. The entries that it makes are a fit
    to SuperLU's on boxes of one to three dimensions.
    """
    slices = [np.unique(column, return_counts=True)[1].max() for column in states.T]
    n, section = len(states), min(slices, default=1)
    entries = n * (4 + 4 * math.sqrt(section) + section / 6)
    factoring = work.FACTORING + work.FACTORING_ENTRY * entries
    factoring += work.FACTORING_UPDATE * entries * section
    return factoring, work.SOLVE + work.SOLVE_STATE * n + work.SOLVE_ENTRY * entries


def uniformised(
    matrix: Any, faces: Any, rate: float, time: float, tol: float, tick: Callable[[int], None]
) -> tuple[np.ndarray | None, np.ndarray]:
    """Sum the Poisson mixture of a discrete chain's steps. No term is negative, so what is left
    out shows as lost mass. Stop early if far too much is lost."""
    from scipy import sparse

    n, mean = matrix.shape[0], rate * time
    chain = sparse.vstack([matrix, faces], format="csr") / rate
    chain.resize((chain.shape[0], chain.shape[0]))
    chain += sparse.eye_array(chain.shape[0], format="csr")
    first = max(int(mean - _DEVIATIONS * math.sqrt(mean)), 0)
    counts = np.arange(first + 1, int(products_needed(mean)) + _EXTRA_TERMS)
    weights = np.exp(np.r_[0, np.log(mean / counts).cumsum()])
    weights /= weights.sum()
    p, total = np.zeros((2, chain.shape[0]))
    p[0] = 1
    for k in range(first + len(weights)):
        if k >= first:
            total += weights[k - first] * p
        if (k + 1) % _STRIDE == 0:
            tick(_STRIDE)
            if k < first and p[n:].sum() > max(_HOPELESS, tol):
                return None, p[n:]
            p[p < 1e-100] = 0  # subnormal numbers are slow
        p = chain @ p
    return total[:n], total[n:]


def rational(
    matrix: Any, faces: Any, time: float, steps: int, tick: Callable[[], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Take equal steps with the (3, 4) Padé approximant of exp, which stiffness cannot upset."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    above = np.polynomial.Polynomial([840, 360, 60, 4])
    below = np.polynomial.Polynomial([840, -480, 120, -16, 1])
    n, h, terms = matrix.shape[0], time / steps, []
    for pole in below.roots()[below.roots().imag > 0]:  # each stands for its conjugate too
        shifted = (h * matrix - pole * sparse.eye_array(n)).tocsc()
        options = {"SymmetricMode": True}  # the diagonal dominates, so pivots stay on it
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        terms.append((pole, 2 * above(pole) / below.deriv()(pole), factors))
        tick()
    p, leaks = np.zeros(n), np.zeros(faces.shape[0])
    p[0] = 1
    for _ in range(steps):
        parts = [(pole, weight * factors.solve(p + 0j)) for pole, weight, factors in terms]
        leaks += h * (faces @ sum(part / pole for pole, part in parts).real)
        p = np.sum([part.real for _, part in parts], axis=0)
        tick()
    return p, leaks
