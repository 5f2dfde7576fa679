"""Networks whose laws are known without any simulator, chosen to be hard for an estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

import mlcdf
from mlcdf import Model, Reaction

DATA = Path(__file__).parents[1] / "data"


@dataclass(frozen=True)
class Case:
    """A request, and the CDF that answers it: at 0, 1, 2, ..., or as a `scipy.stats` law."""

    model: Model
    species: str
    time: float
    cdf: Any

    @property
    def law(self) -> Any:
        """The exact law, as `ks_distance` takes it."""
        if not isinstance(self.cdf, np.ndarray):
            return self.cdf
        return pd.DataFrame({"x": np.arange(len(self.cdf)), "cdf": self.cdf})


def mass_action(rates: Mapping[str, float], **initial: int) -> Model:
    """Return a network from the rate constant of each equation."""
    return Model([Reaction(text, rate=rate) for text, rate in rates.items()], initial=initial)


def _after_switch(
    rate: float, time: float, given: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Integrate `given(s)` over a switch at the exponential time s, as far as `time`."""
    nodes, weights = np.polynomial.legendre.leggauss(600)
    s = time * (nodes + 1) / 2
    weights *= time / 2 * rate * np.exp(-rate * s)
    pieces = np.split(np.arange(600), 20)  # a few nodes at a time, to spare memory
    return np.sum([weights[piece] @ given(s[piece, None]) for piece in pieces], axis=0)


def poisson() -> Case:
    """Birth and death: smooth and wide."""
    model = mass_action({"-> X": 8000, "X ->": 1})
    return Case(model, "X", 1, stats.poisson.cdf(np.arange(6000), 8000 * (1 - np.exp(-1))))


def atom() -> Case:
    """A gene that may not yet be on: an atom at zero, then a long plateau."""
    model, x = mass_action({"Off -> On": 2, "On -> On + X": 6000}, Off=1), np.arange(6600)
    on = _after_switch(2, 1, lambda s: stats.poisson.cdf(x, 6000 * (1 - s)))
    return Case(model, "X", 1, np.exp(-2) + on)


def ceiling() -> Case:
    """A conversion that is nearly complete: an atom at the top, which leaps overshoot."""
    model = mass_action({"A -> X": 8}, A=4000)
    return Case(model, "X", 1, stats.binom.cdf(np.arange(4001), 4000, 1 - np.exp(-8)))


def gaps() -> Case:
    """Counts that come in tens."""
    model = mass_action({"-> A": 5000, "A -> 10 X": 1})
    return Case(model, "X", 1, stats.poisson.cdf(np.arange(22_000) // 10, 5000 * np.exp(-1)))


def bursts() -> Case:
    """Bursts of 40 that mature quickly: a comb in the exact law, which coarse leaps blur."""
    model, size = mass_action({"-> 40 A": 100, "A -> X": 200}), 2**13
    z = np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
    ages = (np.arange(2000) + 0.5) / 2000 * 0.1  # an older burst has all matured
    young = np.mean([(1 + (1 - np.exp(-200 * age)) * (z - 1)) ** 40 for age in ages], axis=0)
    transform = np.exp(100 * (0.1 * young + 0.9 * z**40 - 1))
    return Case(model, "X", 1, np.fft.irfft(transform, size).cumsum())


def heavy_tail() -> Case:
    """Growth that stops at a random time: a power law over four decades."""
    model, x = mass_action({"G + X -> G + 2 X": 1, "G ->": 0.25}, G=1, X=1), np.arange(50_000)
    stopped = _after_switch(0.25, 8, lambda s: stats.geom.cdf(x, np.exp(-s)))
    return Case(model, "X", 8, stopped + np.exp(-2) * stats.geom.cdf(x, np.exp(-8)))


def modes() -> Case:
    """A cell that picks one of three fates: three separate modes."""
    fates = {"A": (10, 1500), "B": (6, 4000), "C": (4, 8000)}
    rates = {f"G -> {fate}": chance for fate, (chance, _) in fates.items()}
    rates |= {f"{fate} -> {fate} + X": speed for fate, (_, speed) in fates.items()}
    x = np.arange(8600)

    def given(s: np.ndarray) -> np.ndarray:
        return np.sum([p / 20 * stats.poisson.cdf(x, k * (1 - s)) for p, k in fates.values()], 0)

    return Case(mass_action(rates, G=1), "X", 1, np.exp(-20) + _after_switch(20, 1, given))


def spike() -> Case:
    """A narrow mode with 2% of the mass, inside a wide and smooth one: a trap for smoothing."""
    rates = {"G -> G + M": 30, "M -> M + X": 400, "G + R -> Q": 4, "R ->": 196, "Q -> Q + X": 6000}
    # Q is rare, and takes over early. Given that it does so at s, X is a compound Poisson sum.
    size = 2**14
    z1 = np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size) - 1
    z1[0] = 1e-12

    def made(s: np.ndarray | float) -> np.ndarray:
        integral = np.exp(400 * z1 * (1 - s)) * np.expm1(400 * z1 * s) / (400 * z1)
        return np.exp(30 * (integral - s))

    taken = _after_switch(200, 0.2, lambda s: made(s) * np.exp(6000 * z1 * (1 - s)))
    transform = 0.02 * taken + 0.98 * made(1.0)
    return Case(mass_action(rates, G=1, R=1), "X", 1, np.fft.irfft(transform, size).cumsum())


def _thinned(chance: np.ndarray) -> np.ndarray:
    """Return the PMF of a count that rises at the rate 400 M chance[count], with M born at 30."""
    z1 = np.exp(-2j * np.pi * np.arange(2**13 + 1) / 2**14) - 1
    z1[0] = 1e-12
    p, total = np.zeros((2, len(chance)))
    p[0] = 1
    for weight in np.fft.irfft(np.exp(30 * (np.expm1(400 * z1) / (400 * z1) - 1))):  # of tries
        total += weight * p
        moved = np.where(p > 1e-30, p * chance, 0)
        p += np.r_[0, moved[:-1]] - moved
    return total


def substrate() -> Case:
    """An enzyme that runs out of substrate in a few cells: a pile-up that leaps step over."""
    reactions = [Reaction("-> M", rate=30), Reaction("-> X", rate=100)]
    reactions.append(Reaction("S -> X", propensity="400 * M * S / (100 + S)"))
    left = np.arange(8000, -1, -1)
    pmf = np.convolve(_thinned(left / (100 + left)), stats.poisson.pmf(np.arange(250), 100))
    return Case(Model(reactions, initial={"S": 8000}), "X", 1, pmf.cumsum())


def threshold() -> Case:
    """Synthesis that slows abruptly at a count: a kink in the CDF."""
    slowing = Reaction("-> X", propensity="400 * M * piecewise(1, X < 8000, 0.2)")
    pmf = _thinned(np.where(np.arange(12_000) < 8000, 1, 0.2))
    return Case(Model([Reaction("-> M", rate=30), slowing]), "X", 1, pmf.cumsum())


def stiff() -> Case:
    """A fast exchange that feeds a slow conversion."""
    model = mass_action({"A -> B": 300, "B -> A": 200, "B -> X": 1}, A=40)
    share = linalg.expm(np.array([[-300, 300, 0], [200, -201, 1], [0, 0, 0]]))[0, 2]
    return Case(model, "X", 1, stats.binom.cdf(np.arange(41), 40, share))


def bistable() -> Case:
    """Schlögl's model in a fifth of the volume, started between its wells."""
    model = mass_action({"-> A": 440, "A ->": 37.5, "2 A -> 3 A": 0.9, "3 A -> 2 A": 0.00625}, A=50)
    a = np.arange(250.0)
    up, down = 440 + 0.9 * a * (a - 1), 37.5 * a + 0.00625 * a * (a - 1) * (a - 2)
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    return Case(model, "A", 1, linalg.expm(generator)[50].cumsum())


def dimerisation() -> Case:
    """The paper's second model."""
    (path,) = DATA.rglob("dimerisation_D_t1.csv")
    return Case(mlcdf.models.dimerisation(), "D", 1, pd.read_csv(path, comment="#").cdf.to_numpy())


def schlogl() -> Case:
    """The paper's first model."""
    (path,) = DATA.rglob("schlogl_A_t20.csv")
    return Case(mlcdf.models.schlogl(), "A", 20, pd.read_csv(path, comment="#").cdf.to_numpy())


HOSTILE = [poisson, atom, ceiling, gaps, bursts, heavy_tail, modes, spike]
HOSTILE += [substrate, threshold, stiff, bistable]


def generated(reactions: int) -> Model:
    """Return a random network with a quarter as many species, each near 100 at equilibrium.

    Every species is made and lost. The other reactions are conversions and bindings, in pairs
    that balance each other.
    """
    rng, count = np.random.default_rng(reactions), reactions // 4
    rates = [(f"-> S{i}", 100.0) for i in range(count)] + [(f"S{i} ->", 1.0) for i in range(count)]
    for i in range(count):
        j, k = rng.choice(np.delete(np.arange(count), i), 2, replace=False)
        left, speed = f"S{i} + S{k}" if i % 2 else f"S{i}", round(rng.uniform(0.5, 2), 3)
        rates += [(f"{left} -> S{j}", speed / 100 if i % 2 else speed), (f"S{j} -> {left}", speed)]
    initial = {f"S{i}": 100 for i in range(count)}
    return Model([Reaction(text, rate=rate) for text, rate in rates], initial=initial)


def vilar() -> Model:
    """Return the oscillator of Vilar, Kueh, Barkai and Leibler (2002), as in BioModels 35."""
    rates: dict[str, float] = {"A + R -> C": 2, "A ->": 1, "C -> R": 1, "R ->": 0.2}
    for g, off, basal, active, decay, made in [
        ("A", 50, 50, 500, 10, 50),
        ("R", 100, 0.01, 50, 0.5, 5),
    ]:
        rates |= {f"A + D{g} -> D{g}p": 1, f"D{g}p -> A + D{g}": off, f"M{g} ->": decay}
        rates |= {f"D{g} -> D{g} + M{g}": basal, f"D{g}p -> D{g}p + M{g}": active}
        rates[f"M{g} -> M{g} + {g}"] = made
    return mass_action(rates, DA=1, DR=1)


def repressilator() -> Model:
    """Return the oscillator of Elowitz and Leibler (2000), as in BioModels 12."""
    decay, reactions = np.log(2) / 2, []
    for gene, repressor in zip("XYZ", "ZXY", strict=True):
        reactions += [
            Reaction(f"-> {gene}", propensity=f"0.03 + 29.97 * K^n / (K^n + P{repressor}^n)"),
            Reaction(f"{gene} ->", rate=decay),
            Reaction(f"{gene} -> {gene} + P{gene}", rate=20 * decay),
            Reaction(f"P{gene} ->", rate=decay / 5),
        ]
    return Model(reactions, initial={"Y": 20}, parameters={"K": 40, "n": 2})


def ring(species: int) -> Model:
    """Return a ring of species near 10⁴ each, which are made, lost, passed on and swapped."""
    rates: dict[str, float] = {}
    for i in range(species):
        own, following, next_but_one = (f"S{(i + k) % species}" for k in range(3))
        rates |= {f"-> {own}": 1e4, f"{own} ->": 1, f"{own} -> {following}": 1}
        rates[f"{own} + {following} -> {following} + {next_but_one}"] = 1e-4
    return mass_action(rates, **{f"S{i}": 10**4 for i in range(species)})


def regulated(reactions: int) -> Model:
    """Return a ring of genes with laws of five kinds, and half as many species as reactions."""
    count, found = reactions // 2, []
    laws = ["1e5 / (1 + (A / 1e4)^2.5)", "1e5 * A^2 / (1e8 + A^2)", "1e5 * exp(-A / 1e5)"]
    laws += ["1e5 * A / (1e4 + A + B)", "1e4 + 1e5 * A * B / (1e8 + A * B)"]
    for i in range(count):
        law = laws[i % 5].replace("A", f"S{(i + 1) % count}").replace("B", f"S{(i + 2) % count}")
        found += [Reaction(f"-> S{i}", propensity=law), Reaction(f"S{i} ->", rate=1)]
    return Model(found, initial={f"S{i}": 10**4 for i in range(count)})
