"""What is asked of a model, and how the work is to be run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcdf import checks
from mlcdf.archive import FilePath
from mlcdf.network.model import Model
from mlcdf.sampling.streams import Rng
from mlcdf.simulators.program import Program


class Question:
    """Some outputs of a model, at some ascending times. With no `outputs`, all of them."""

    def __init__(
        self, model: Model, outputs: Sequence[str] | None, times: Sequence[float] | np.ndarray
    ) -> None:
        self.program = Program(model, outputs)
        self.outputs = tuple(self.program.outputs)
        self.times = np.array(times, dtype=float)

    @classmethod
    def single(cls, model: Model, species: str, time: float) -> Question:
        """Return the question of one output at one time."""
        return cls(model, [species], [checks.positive("time", time)])

    @property
    def end(self) -> float:
        """The last time."""
        return float(self.times[-1])


@dataclass(frozen=True)
class Options:
    """The keywords that say how to run, and have no bearing on what is asked. See `estimate`."""

    rng: Rng = None
    workers: Any = None
    progress: bool | None = None
    timeout: float | None = None
    checkpoint: FilePath | None = None
