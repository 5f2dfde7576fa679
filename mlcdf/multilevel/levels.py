"""The step sizes of a hierarchy."""

from dataclasses import dataclass

from mlcdf import checks
from mlcdf.simulators.scheme import Scheme


@dataclass(frozen=True)
class Levels:
    """A hierarchy: leap paths with the steps tau0 / factor**l, for l from 0 to `count`.

    Parameters
    ----------
    tau0
        The step of the base level, τ₀ in the paper. It must divide the time.
    factor
        The ratio of successive steps, K.
    count
        The number of levels that correct a leap path by a finer one, L.
    exact
        Whether a last level corrects the finest leap path by an exact one. Without it, an
        estimate has the bias of the finest step.
    """

    tau0: float
    factor: int = 3
    count: int = 3
    exact: bool = True

    def __post_init__(self) -> None:
        if self.exact not in (True, False):
            raise TypeError(f"exact must be True or False, not {self.exact!r}.")
        vars(self).update(
            tau0=checks.positive("tau0", self.tau0),
            factor=checks.whole("factor", self.factor, least=2),
            count=checks.whole("count", self.count, least=0),
            exact=bool(self.exact),
        )
        if self.count > 40 or self.factor**self.count > 2**40:
            raise ValueError(f"{self} has over 2**40 fine steps in a coarse one. Lower count=.")

    def schemes(self, time: float) -> list[Scheme]:
        """Return the simulator of each level, from the base up."""
        steps = checks.steps(time, self.tau0)
        taus = [time / (steps * self.factor**level) for level in range(self.count + 1)]
        schemes = [Scheme("leap", tau=taus[0])]
        schemes += [Scheme("leap_pair", tau=tau, factor=self.factor) for tau in taus[:-1]]
        if self.exact:
            schemes.append(Scheme("exact_pair", tau=taus[-1]))
        return schemes
