"""Networks that aim at adaptive leaps, each with a distribution that no leap had a part in.

It comes from a closed form, from the master equation, or at 10⁸ molecules and more from the linear
noise approximation, whose error in the CDF is then about 0.0001.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import integrate, linalg, stats

import mlcdf
from benchmarks.networks import Case, mass_action
from mlcdf import Event, Model, Reaction


@dataclass(frozen=True)
class Formula:
    """A CDF as a function, which is all that `ks_distance` needs."""

    cdf: Callable[[np.ndarray], np.ndarray]


def _solved(model: Model, species: str, time: float) -> Case:
    return Case(model, species, time, mlcdf.estimate(model, species, time, 2e-5, method="fsp"))


def linear_noise(model: Model, species: str, time: float) -> Case:
    """Return the normal distribution that the rate equations and their noise lead to."""
    names, n = model.species, len(model.species)
    changes = np.array([[model.changes(r).get(s, 0) for r in model.reactions] for s in names])
    scale = float(max(model.initial.values()))

    def rates(x: np.ndarray) -> np.ndarray:
        values = {**model.parameters, **dict(zip(names, x, strict=True))}
        return np.array([law.evaluate(values) + 0 * x[0] for law in model.propensities])

    def slope(_: float, y: np.ndarray) -> np.ndarray:
        x, covariance = y[:n] * scale, y[n:].reshape(n, n)
        nudges = np.diag(1e-5 * np.maximum(x, 1))
        slopes = (rates(x[:, None] + nudges) - rates(x[:, None] - nudges)) / (2 * nudges.diagonal())
        spread, a = changes @ slopes @ covariance, rates(x) / scale
        return np.r_[changes @ a, (spread + spread.T + (changes * a) @ changes.T).ravel()]

    start = np.r_[[model.initial[s] / scale for s in names], np.zeros(n * n)]
    slack = np.r_[np.full(n, 1e-13), np.full(n * n, 1e-7)]
    end = integrate.solve_ivp(slope, (0, time), start, "LSODA", rtol=1e-12, atol=slack).y[:, -1]
    i = names.index(species)
    law = stats.norm(end[i] * scale - 0.5, np.sqrt(end[n + i * n + i] * scale))
    return Case(model, species, time, law)


def vast_poisson() -> Case:
    """Birth and death at 10¹⁰ molecules."""
    model = mass_action({"-> X": 1e10, "X ->": 1})
    return Case(model, "X", 3, stats.poisson(1e10 * (1 - np.exp(-3))))


def vast_chain() -> Case:
    """10⁹ molecules that go round a ring of five states: a damped oscillation."""
    speeds = [3.0, 2.0, 4.0, 2.5, 3.5]
    model = mass_action({f"S{i} -> S{(i + 1) % 5}": k for i, k in enumerate(speeds)}, S0=10**9)
    generator = np.roll(np.diag(speeds), 1, axis=1) - np.diag(speeds)
    return Case(model, "S2", 2.5, stats.binom(10**9, linalg.expm(2.5 * generator)[0, 2]))


def one_cell() -> Case:
    """A cell whose line dies out, or grows to about 10⁹."""
    grown = np.exp(21)
    extinct, ratio = 0.5 * (grown - 1) / (grown - 0.5), (grown - 1) / (grown - 0.5)
    law = Formula(lambda x: (x >= 0) * (1 - (1 - extinct) * ratio ** np.floor(np.maximum(x, 0))))
    return Case(mass_action({"X -> 2 X": 2, "X ->": 1}, X=1), "X", 21, law)


def regrowth() -> Case:
    """A drug leaves about two of 10⁸ cells, or none, and the survivors grow back."""
    reactions = [
        Reaction("X ->", rate="piecewise(1, time < 18, 0)"),
        Reaction("X -> 2 X", rate="piecewise(0, time < 18, 1)"),
    ]
    alive = np.arange(1, 16)[:, None]
    chance, none = stats.binom.pmf(alive, 10**8, np.exp(-18)), (1 - np.exp(-18)) ** 1e8

    def cdf(x: np.ndarray) -> np.ndarray:
        return none * (x >= 0) + (chance * stats.nbinom.cdf(x - alive, alive, np.exp(-12))).sum(0)

    return Case(Model(reactions, {"X": 10**8}), "X", 30, Formula(cdf))


def trough() -> Case:
    """An epidemic with births: it may die out in the trough before its second wave."""
    rates = {"S + I -> 2 I": 0.008, "I ->": 1, "-> S": 20}
    return _solved(mass_action(rates, S=400, I=30), "I", 11)


def both_ends() -> Case:
    """Two alleles that drift until one is fixed: a pile-up at each end of the range."""
    return _solved(mass_action({"A + B -> 2 A": 1, "A + B -> 2 B": 1}, A=120, B=180), "A", 0.5)


def vast_cycle() -> Case:
    """The Brusselator's limit cycle, five times round, in a volume of 10⁹."""
    size = 1e9
    rates = {"-> X": size, "X ->": 1, "X -> Y": 2.6, "2 X + Y -> 3 X": size**-2}
    return linear_noise(mass_action(rates, X=10**9, Y=10**9), "X", 33)


def cycle() -> Case:
    """The same cycle in a volume of 25, where counts pass in and out of the exact range."""
    rates = {"-> X": 25, "X ->": 1, "X -> Y": 2.6, "2 X + Y -> 3 X": 25.0**-2}
    return _solved(mass_action(rates, X=25, Y=25), "Y", 7)


def titration() -> Case:
    """Two species that annihilate each other, until a few of the more abundant are left."""
    return _solved(mass_action({"A + B ->": 0.01}, A=20_010, B=20_000), "B", 3)


def steep_switch() -> Case:
    """A protein that turns itself on, by a Hill law of order 60, once noise takes it so far."""
    made = Reaction("-> X", propensity="2000 + 2000 / (1 + (2230 / (X + 1))^60)")
    return _solved(Model([made, Reaction("X ->", rate=1)], {"X": 1500}), "X", 8)


def capacity() -> Case:
    """Sites that fill up: the few that stay free are no species of the model."""
    reactions = [Reaction("-> X", propensity="3 * (1e8 - X)"), Reaction("X ->", rate=3e-7)]
    share = (1 - np.exp(-(3 + 3e-7) * 5.5)) / (1 + 1e-7)
    return Case(Model(reactions), "X", 5.5, stats.binom(10**8, share))


def doses() -> Case:
    """A dose of 10⁸ molecules every day, each of which may decay."""
    dose = Event("mod(time, 1) >= 0.5", {"X": "X + 1e8"})
    model = Model([Reaction("X ->", rate=0.7)], events=[dose])
    alive = np.exp(-0.7 * (4.2 - np.arange(0.5, 4)))
    law = stats.norm(1e8 * alive.sum() - 0.5, np.sqrt(1e8 * alive @ (1 - alive)))
    return Case(model, "X", 4.2, law)


def harvest() -> Case:
    """A count that is emptied whenever it reaches a million: a trigger on the state."""
    model = Model([Reaction("-> X", rate=5e6)], events=[Event("X >= 1e6", {"X": 0})])
    x = np.arange(5_000_000 - 20_000, 5_000_000 + 20_000)
    return Case(model, "X", 1, np.bincount(x % 10**6, stats.poisson.pmf(x, 5e6)).cumsum())


def rare_bursts() -> Case:
    """A few bursts of 5,000 on a steady million, whose times all show in the count."""
    model, size = mass_action({"-> X": 1e6, "-> 5000 X": 1, "X ->": 1}), 2**16
    z = np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    alive = np.exp(-2 * (nodes + 1))
    bursts = sum(
        2 * w * ((1 + p * (z - 1)) ** 5000 - 1) for p, w in zip(alive, weights, strict=True)
    )
    mean = 1e6 * (1 - np.exp(-4))
    least = int(mean) - 8000
    transform = np.exp(mean * (z - 1) + bursts) * z ** (-least % size)
    return Case(model, "X", 4, np.r_[np.zeros(least), np.fft.irfft(transform, size).cumsum()])


def vast_enzyme() -> Case:
    """A stiff enzyme with 10⁹ molecules of substrate."""
    rates = {"E + S -> C": 5e-7, "C -> E + S": 1000, "C -> E + P": 1}
    return linear_noise(mass_action(rates, E=10**8, S=10**9), "P", 20)


def rare_meetings() -> Case:
    """A rare product of pairs, which feels the noise of a species that is only just leaped."""
    rates = {"-> A": 30, "A ->": 1, "3 A -> 3 A + B": 3e-4, "B ->": 1}
    return _solved(mass_action(rates, A=30), "B", 4)


def drained() -> Case:
    """A catalyst that makes millions, and is then lost: a hundred are left, and no more."""
    rates = {"-> M": 25, "M ->": 1, "G ->": 0.5, "G + M -> G + M + P": 1e5, "P ->": 0.3, "-> P": 30}
    return Case(mass_action(rates, G=1, M=25, P=10**7), "P", 90, stats.poisson(100))


def pulse_chase() -> Case:
    """A short pulse of labelling, whose noise is the integral of another's."""
    label = Reaction("A -> A + B", rate="piecewise(1e5, time < 0.05, 0)")
    first, second = 1 - np.exp(-0.05), 2 * (1 - 1.05 * np.exp(-0.05))  # a molecule's exposure
    law = stats.norm(1e11 * first - 0.5, np.sqrt(1e11 * first + 1e16 * (second - first**2)))
    return Case(Model([Reaction("A ->", rate=1), label], {"A": 10**6}), "B", 10, law)


def seasons() -> Case:
    """Births that follow the seasons, at 10⁸ molecules."""
    model = Model(
        [Reaction("-> X", rate="1e8 * (1 + 0.9 * sin(3 * time))"), Reaction("X ->", rate=1)]
    )
    wave = (np.sin(18) - 3 * np.cos(18) + 3 * np.exp(-6)) / 10
    return Case(model, "X", 6, stats.poisson(1e8 * (1 - np.exp(-6) + 0.9 * wave)))


def fast_pairs() -> Case:
    """Pairs form among 300 short-lived molecules, whose fast noise adds to the mean rate."""
    model = mass_action({"-> A": 3e5, "A ->": 1000, "2 A -> 2 A + X": 0.1}, A=300)
    # A is Poisson after a moment, and the integral of A (A - 1) over 1,000 lifetimes is normal.
    mean = 0.1 * (300**2 - 300 / 2000)
    variance = mean + 0.1**2 * (8 * 300**3 * (1 - 1.5 / 1000) + 2 * 300**2) / 1000
    return Case(model, "X", 1, stats.norm(mean - 0.5, np.sqrt(variance)))


TRAPS = [vast_poisson, vast_chain, one_cell, regrowth, trough, both_ends, vast_cycle, cycle]
TRAPS += [titration, steep_switch, capacity, doses, harvest, rare_bursts, vast_enzyme, fast_pairs]
TRAPS += [rare_meetings, drained, pulse_chase, seasons]
