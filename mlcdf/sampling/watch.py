"""Keeping the user informed: a bar with the time left, or a warning of the cost."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from mlcdf.errors import warn
from mlcdf.program.program import Program
from mlcdf.sampling.progress import Progress
from mlcdf.simulators import batch
from mlcdf.simulators.scheme import Scheme
from mlcdf.work import SECOND, in_words

#: Seconds of work left that earn a warning: where a bar is shown or was refused, and otherwise.
_LONG, _LONG_UNSEEN = 3600, 60

#: A timeout of at most so many seconds ends the wait soon, so only days of work earn a warning.
_SOON, _DAY = 10, 86_400

#: Seconds after which work that was not announced has its cost looked into.
_PATIENCE = 2.5

#: Seconds of compiling after which the user is told so.
_SILENT_COMPILING = 2.0

#: Compiling is named as a cause of a timeout if it takes this share of the time.
_NOTABLE_SHARE = 0.2

_COMPILING = "Compiling a simulator. This happens once, and later calls will not wait for it."

#: The most of a bar that is filled on the clock's word alone.
_MOST_GUESSED = 0.9


class Watch:
    """The progress of one call.

    Attributes
    ----------
    foresee
        If set, it is called once the call has gone on for some seconds, and should then call
        `expect`. Most calls end sooner, and are spared that pilot.
    diagnose
        It returns sentences on what makes the work long, for a warning.
    """

    def __init__(self, progress: bool | None, cores: int, timeout: float = math.inf) -> None:
        self._bar, self._cores, self._timeout = Progress(progress), cores, timeout
        self._unseen = progress is None and not self._bar.shown
        self._since = time.monotonic()
        self._done = self._expected = self._error = self._compiling = 0.0
        self._warned = False
        self.foresee: Callable[[], None] | None = None
        self.diagnose: Callable[[], str] = str

    def prepare(
        self, program: Program, scheme: Scheme, go_on: Callable[[], bool] = lambda: True
    ) -> None:
        """Get a scheme's code ready, unless `go_on` ends the wait. Explain a long one."""
        start = time.monotonic() - self._compiling

        def waiting() -> bool:
            if time.monotonic() - start > _SILENT_COMPILING:
                self._bar.explain(_COMPILING)
            return go_on()

        batch.prepare(program, scheme, waiting)
        self._compiling = time.monotonic() - start

    def compiling_note(self) -> str:
        """Return a sentence on the share of a timeout that went on compiling, if it is large."""
        if self._compiling <= max(_SILENT_COMPILING, _NOTABLE_SHARE * self._timeout):
            return ""
        return (
            f"Compiling took {self._compiling:.0f} s of that time, so a second call gets further. "
        )

    def expect(self, work: float, subject: str, advice: str, error: float = 0.0) -> None:
        """Announce the counted work of the whole call, and the error that it is to reach."""
        self._expected, self._error = work, error
        left = (work - self._done) / self._cores
        limit = _LONG_UNSEEN if self._unseen else _LONG
        if left / SECOND > (_DAY if self._timeout <= _SOON else limit) and not self._warned:
            self._warned = True
            cost = f"{subject} would take {in_words(left)} on {self._cores} worker(s)."
            warn(f"{cost} {self.diagnose()}{advice}")

    def update(self, done: float) -> None:
        """Show how much counted work is done."""
        elapsed, self._done = time.monotonic() - self._since, done
        if self.foresee and elapsed > _PATIENCE:
            foresee, self.foresee = self.foresee, None
            foresee()
        share, note = 0.0, "choosing a method"
        if self._expected and done:
            share = done / self._expected
            reached = self._error / math.sqrt(share)
            note = f"error {reached:.2g}, aiming for {self._error:.2g}" if reached else ""
        elif self._expected:  # no batch has ended yet
            share, note = min(elapsed * SECOND * self._cores / self._expected, _MOST_GUESSED), ""
        self._bar.update(max(share, elapsed / self._timeout), note)

    def close(self) -> None:
        """Remove the bar."""
        self._bar.close()
