"""Busy networks: those whose exact paths have very many events."""

from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.networks import mass_action
from mlcdf import Model, Reaction


@dataclass(frozen=True)
class Busy:
    """A network, with the species and the time that are asked of it."""

    model: Model
    species: str
    time: float


def viral() -> Busy:
    """Srivastava and others' infection of a cell: templates T, genomes G and a protein S."""
    rates = {"G -> T": 0.025, "T ->": 0.25, "T -> T + G": 1, "G + S -> V": 7.5e-6}
    return Busy(mass_action(rates | {"T -> T + S": 1000, "S ->": 2}, T=1), "G", 200)


def decaying_dimers() -> Busy:
    """Gillespie's dimers, whose exchange with the monomer is fast."""
    rates = {"A ->": 1, "2 A -> B": 0.001, "B -> 2 A": 0.5, "B -> C": 0.04}
    return Busy(mass_action(rates, A=10**5), "C", 10)


def outbreak() -> Busy:
    """Three cases in a town of a million."""
    return Busy(mass_action({"S + I -> 2 I": 3e-7, "I -> R": 0.1}, S=10**6, I=3), "I", 80)


def epidemic() -> Busy:
    """An infection with a latent stage, among ten million."""
    rates = {"S + I -> E + I": 5e-8, "E -> I": 0.25, "I -> R": 0.2}
    return Busy(mass_action(rates, S=10**7, I=20), "I", 120)


def predator_prey() -> Busy:
    """Gillespie's form of the Lotka-Volterra model, started at its neutral centre."""
    rates = {"X -> 2 X": 10, "X + Y -> 2 Y": 0.01, "Y ->": 10}
    return Busy(mass_action(rates, X=1000, Y=1000), "X", 10)


def switching_gene() -> Busy:
    """A gene that its own abundant protein turns off."""
    rates = {"Off -> On": 0.6, "On -> Off": 0.2, "On + P -> Off + P": 1e-5, "On -> On + M": 40}
    return Busy(mass_action(rates | {"M ->": 10, "M -> M + P": 1e4, "P ->": 1}, Off=1), "P", 10)


def toggle() -> Busy:
    """Two proteins that repress each other by Hill laws."""
    reactions = []
    for own, other in ("UV", "VU"):
        reactions.append(Reaction(f"-> {own}", propensity=f"5000 / (1 + ({other} / 1000)^2.5)"))
        reactions.append(Reaction(f"{own} ->", rate=1))
    return Busy(Model(reactions), "U", 10)


def feedback() -> Busy:
    """A protein that represses its own transcription."""
    reactions = [Reaction("-> M", propensity="200 / (1 + (P / 20000)^2)")]
    rates = {"M ->": 2, "M -> M + P": 300, "P ->": 0.5}
    return Busy(Model([*reactions, *(Reaction(*each) for each in rates.items())]), "P", 10)


PANEL: list[Callable[[], Busy]] = [viral, decaying_dimers, outbreak, epidemic]
PANEL += [predator_prey, switching_gene, toggle, feedback]


def nation(people: int = 333_000_000, cases: int = 1000) -> Busy:
    """An epidemic in a whole nation."""
    rates = {"S + I -> 2 I": 0.75 / people, "I -> R": 0.2}
    return Busy(mass_action(rates, S=people, I=cases), "R", 150)


def stiff_enzyme() -> Busy:
    """An enzyme that binds and lets go a thousand times for each conversion."""
    rates = {"E + S -> C": 0.01, "C -> E + S": 100, "C -> E + P": 0.1}
    return Busy(mass_action(rates, E=1000, S=50_000), "P", 50)
