"""A forecast of what a question costs, from the mean path of its network.

Nothing here runs the package, so a seed gives the same case for every method and version. The
forecast follows what any method that leaps must do: fire one by one the reactions that change a
scarce species, take a few leaps each time that an abundant one is turned over (or take implicit
steps, where those serve), stop at every output time, and record every output.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

#: A species with a mean below this is often too scarce to be leapt.
_SCARCE = 30

#: A network is called stiff if an abundant species is turned over so many times.
STIFF = 100

# The costs are in seconds. They were fitted to the `seconds` of runs by "leap", and set the mean
# cost of a calibration, not its verdict.

#: For each reaction of the network: one exact firing, one turnover by explicit leaps, and the
#: stop at an output time.
_FIRING, _TURNOVER, _STOP = 1.5e-8, 7e-8, 6e-8

#: For each reaction: the implicit steps of a whole path, and those after an output time or a
#: change of catalyst. Both grow with the logarithm of the stiffness.
_IMPLICIT_PATH, _IMPLICIT_RESTART = 2e-7, 4e-8

#: Recording and judging one value of one path.
_VALUE = 3e-7


@dataclass(frozen=True)
class Load:
    """What one path of a network has to do."""

    reactions: int
    firings: float  # of reactions that change a scarce species
    turnovers: float  # of the abundant species that is quickest at each time
    smooth: bool = True  # whether implicit steps can serve: no threshold, and nearly linear laws
    switches: float = 0.0  # the times that a catalyst comes or goes
    truth_seconds: float = 0.0
    effort: float = 1.0  # the factor by which curved or steep laws multiply the leaps
    leapable: bool = True  # or else every firing is simulated, also those of a neighbour

    def beside(self, other: Load) -> Load:
        """Return the load of two networks in one model."""
        return Load(
            self.reactions + other.reactions,
            self.firings + other.firings,
            max(self.turnovers, other.turnovers),
            self.smooth and other.smooth,
            self.switches + other.switches,
            self.truth_seconds + other.truth_seconds,
            max(self.effort, other.effort),
            self.leapable and other.leapable,
        )

    def seconds(self, times: int, outputs: int, tol: float) -> float:
        """Return the forecast for a question, without its truth."""
        leaping = _TURNOVER * self.turnovers * self.effort
        if self.smooth:
            restarts = times + self.switches + self.firings
            implicit = _IMPLICIT_PATH + _IMPLICIT_RESTART * restarts
            leaping = min(leaping, implicit * math.log(math.e + self.turnovers))
        path = self.reactions * (_FIRING * self.firings + leaping + _STOP * times)
        paths = math.log(2 / 0.05) / (2 * tol**2)  # by Dvoretzky, Kiefer and Wolfowitz
        return paths * (path + _VALUE * times * outputs)


def watched_times(horizon: float) -> np.ndarray:
    """Return times at which to follow a mean path: close at the start, where transients are."""
    return horizon * np.r_[0, np.geomspace(1e-7, 0.05, 30), np.linspace(0.1, 1, 19)]


def along(
    times: np.ndarray, counts: np.ndarray, flows: np.ndarray, changes: np.ndarray
) -> tuple[float, float]:
    """Return the `firings` and `turnovers` of a mean path.

    Parameters
    ----------
    counts : (times, species) array
    flows : (times, reactions) array
        The propensities.
    changes : (reactions, species) array
    """
    sizes, scarce = np.abs(changes), counts < _SCARCE
    one_by_one = scarce @ sizes.T > 0
    paces = (flows * ~one_by_one) @ sizes / (2 * np.maximum(counts, _SCARCE))
    firings = np.trapezoid((flows * one_by_one).sum(axis=1), times)
    return float(firings), float(np.trapezoid(paces.max(axis=1), times))
