"""Networks for the other questions: several outputs and times, first passages, the long run."""

import numpy as np
from scipy import linalg, stats

from benchmarks.networks import Case, mass_action
from benchmarks.traps import Formula
from mlcdf import Model


def futile_cycle() -> Model:
    """Return Kuwahara and Mura's cycle of two enzymes."""
    rates = {"S1 + S2 -> S3": 1, "S3 -> S1 + S2": 1, "S3 -> S1 + S5": 0.1}
    rates |= {"S4 + S5 -> S6": 1, "S6 -> S4 + S5": 1, "S6 -> S4 + S2": 0.1}
    return mass_action(rates, S1=1, S4=1, S2=50, S5=50)


def two_state_gene() -> Model:
    """Return a gene that switches on and off, and is transcribed while it is on."""
    return mass_action({"Off -> On": 0.5, "On -> Off": 0.8, "On -> On + M": 40, "M ->": 1}, Off=1)


def extinction_time() -> Case:
    """The last of a million molecules decays, or is still there at time 15."""
    law = Formula(lambda t: np.exp(1e6 * np.log1p(-np.exp(-np.clip(t, 1e-9, 15)))))
    return Case(mass_action({"X ->": 1}, X=10**6), "X == 0", 15, law)


def threshold_time() -> Case:
    """10⁸ molecules decay to a third."""
    start, end = 10**8, 33_000_000
    law = Formula(lambda t: stats.binom.cdf(end, start, np.exp(-np.maximum(t, 0))))
    return Case(mass_action({"X ->": 1}, X=start), f"X <= {end}", 2, law)


def chain(length: int, molecules: int) -> tuple[Model, np.ndarray]:
    """Return a cycle of states that molecules go round, and its generator."""
    speeds = 1 + np.arange(length) % 3 / 2
    rates = {f"S{i} -> S{(i + 1) % length}": speed for i, speed in enumerate(speeds)}
    return mass_action(rates, S0=molecules), np.roll(np.diag(speeds), 1, axis=1) - np.diag(speeds)


def chain_laws(molecules: int, times: np.ndarray) -> tuple[Model, dict[tuple[str, float], object]]:
    """Return a cycle of three, and the distribution of each state at each time."""
    model, generator = chain(3, molecules)
    shares = {time: linalg.expm(time * generator)[0] for time in times}
    laws = {(f"S{i}", t): stats.binom(molecules, p[i]) for t, p in shares.items() for i in range(3)}
    return model, laws
