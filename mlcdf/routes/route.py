"""What a route is asked, and what it must answer."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from mlcdf.errors import SimulationError
from mlcdf.routes import dkw
from mlcdf.sampling.question import FINITE_TIMES
from mlcdf.sampling.sampler import Sampler
from mlcdf.work import SECOND, in_seconds

#: Counted work that is too little to be worth choosing over.
TRIFLE = 0.05 * SECOND

#: Why paths cannot serve for an infinite time.
RESTLESS = "Paths do not come to rest."

#: The share of a timeout for a try that yields nothing unless it ends, so that time is left to
#: sample if it fails.
_SPARE_SHARE = 0.3


class Declined(Exception):
    """A route cannot serve a request, or not for less than its rival. The text says why."""


@dataclass(frozen=True)
class Request:
    """The question of a sampler, with the largest error that is allowed and the risk of more."""

    sampler: Sampler
    tol: float
    risk: float
    advice: str = ""  # how else to go faster, for a warning of the cost

    @property
    def paths(self) -> int:
        """The number of exact paths that would answer it."""
        return dkw.paths_needed(self.tol, self.risk)

    def exact_work(self) -> float:
        """Return the counted work of those paths."""
        return self.paths * self.sampler.forecast.exact().work

    def no_long_run(self, cause: str) -> SimulationError:
        """Return the error for a question about infinite time that cannot be answered."""
        cause = cause.removesuffix(" Use method='auto'.")
        return SimulationError(f"No distribution was found at time=inf. {cause} {FINITE_TIMES}")

    @property
    def spare(self) -> float:
        """The counted work that a pilot or the master equation may take under a timeout."""
        return _SPARE_SHARE * SECOND * self.sampler.timeout


@dataclass(frozen=True)
class Rival:
    """The counted work of the best other way, and what to call that way."""

    work: float = math.inf
    name: str = ""


@dataclass(frozen=True)
class Answer:
    """The arguments of a `Distribution` that a route decides."""

    support: ArrayLike
    cdf: ArrayLike
    error: float
    error_kind: str
    reason: str = ""
    levels: Any = None
    details: dict[str, Any] = field(default_factory=dict)
    continuous: bool = False


class Route(ABC):
    """A way to answer a request. Making one costs nothing."""

    #: Its value of `method`.
    name: str

    def __init__(self, request: Request) -> None:
        self.request, self.sampler = request, request.sampler

    @abstractmethod
    def cost(self, rival: Rival) -> float:
        """Return the counted work that is left to do, or raise `Declined`.

        Finding out may take a pilot, which should cost well below the rival's work.
        """

    @abstractmethod
    def answer(self, rival: Rival | None) -> Iterable[Answer]:
        """Return an answer for each of the question's `targets`.

        With no `rival`, this route was asked for by name. With one, raise `Declined` as soon as
        the work that is left looks greater than the rival's.
        """

    def fallback(self) -> list[Answer]:
        """Return the answers that `cost` has found, if any, though they fall short of `tol`."""
        return []

    def account(self, subject: str, done: float, exact: float) -> str:
        """Return the reason for a sampled answer: its work, beside that of exact paths."""
        if self.sampler.timed_out:
            return (
                f"{subject} had done {in_seconds(done)} of work when time ran out. Exact paths "
                f"would need {in_seconds(exact)} for the accuracy that was asked."
            )
        return (
            f"{subject} need {in_seconds(done)} of work, where exact paths need "
            f"{in_seconds(exact)}."
        )

    def nothing(self) -> list[Answer]:
        """Return the answers from before any path ends. An error of 1 marks them as not known."""
        reason = "Time ran out before any path ended, so nothing is known."
        return [Answer([0], [1], 1.0, "bound", reason) for _ in self.sampler.question.targets]
