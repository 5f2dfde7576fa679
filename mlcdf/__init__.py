"""Distributions of stochastic reaction networks, to a stated accuracy.

The names in ``__all__``, `mlcdf.models` and `mlcdf.plots` are public. The rest may change.
"""

from mlcdf import models, plots
from mlcdf.distribution import Distribution, ks_distance
from mlcdf.errors import MlcdfWarning, ModelError, SimulationError
from mlcdf.loading import load
from mlcdf.network.files import read_model
from mlcdf.network.model import Model
from mlcdf.network.reaction import Event, Reaction

__all__ = [
    "Distribution",
    "Event",
    "MlcdfWarning",
    "Model",
    "ModelError",
    "Reaction",
    "SimulationError",
    "ks_distance",
    "load",
    "models",
    "plots",
    "read_model",
]
