"""Other solutions of the rate equations, set beside the path."""

from __future__ import annotations

import math

import numpy as np

from mlcdf.expansion.agenda import Agenda
from mlcdf.expansion.found import Found
from mlcdf.expansion.kinetics import Kinetics
from mlcdf.expansion.linearised import Linearised
from mlcdf.expansion.outputs import Outputs
from mlcdf.expansion.path import Path


class Probes:
    """What it takes to see how another start would change the targets.

    Attributes
    ----------
    scales, units : (times, outputs) arrays
        Those of each target's `Shape`. The scale of one that cannot move is infinite.
    """

    def __init__(
        self, linearised: Linearised, agenda: Agenda, outputs: Outputs, found: list[Found]
    ) -> None:
        self.linearised, self._agenda, self.outputs = linearised, agenda, outputs
        self.times = np.array([each.time for each in found[:: len(outputs.through)]])
        scales = [math.inf if each.is_fixed else each.shape.scale for each in found]
        self.scales = np.reshape(scales, (len(self.times), -1))
        self.units = np.reshape([each.shape.unit for each in found], self.scales.shape)

    def path(
        self,
        time: float,
        state: np.ndarray,
        kinetics: Kinetics | None = None,
        accuracy: float | None = None,
    ) -> Path:
        """Return a path from some start, by default with the same reactions and accuracy."""
        linearised = self.linearised
        kinetics, accuracy = kinetics or linearised.kinetics, accuracy or linearised.path.accuracy
        return Path(kinetics, self._agenda, accuracy, linearised.meter, (time, state))

    def change(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return by how much the outputs of some states exceed those of the path."""
        values = self.outputs.values
        return values.over(states, times) - values.over(self.linearised.path.at(times), times)
