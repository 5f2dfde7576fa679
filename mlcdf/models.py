"""The two networks of Wilson and Baker's paper."""

from mlcdf.network.model import Model
from mlcdf.network.reaction import Reaction

__all__ = ["dimerisation", "schlogl"]


def schlogl() -> Model:
    """Return the Schlögl model. The paper studies A at time 20, which has two modes."""
    return Model(
        [
            Reaction("-> A", rate="k1"),
            Reaction("A ->", rate="k2"),
            Reaction("2 A -> 3 A", rate="k3"),
            Reaction("3 A -> 2 A", rate="k4"),
        ],
        parameters={"k1": 2200, "k2": 37.5, "k3": 0.18, "k4": 0.00025},
        name="Schlögl",
    )


def dimerisation() -> Model:
    """Return the model of a gene whose protein forms dimers. The paper studies D at time 1."""
    return Model(
        [
            Reaction("G -> G + M", rate="k1"),
            Reaction("M -> M + P", rate="k2"),
            Reaction("2 P -> D", rate="k3"),
            Reaction("M ->", rate="k4"),
            Reaction("P ->", rate="k5"),
        ],
        initial={"G": 1},
        parameters={"k1": 25, "k2": 1000, "k3": 0.001, "k4": 0.1, "k5": 1},
        name="Dimerisation",
    )
