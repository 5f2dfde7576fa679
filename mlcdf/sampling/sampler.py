"""The samples of a question, for an estimator: with a deadline and a checkpoint."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from time import monotonic, thread_time
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcdf import checks, machine
from mlcdf.errors import SimulationError
from mlcdf.lanes import LANES
from mlcdf.sampling.checkpoint import Checkpoint
from mlcdf.sampling.counts import Counts
from mlcdf.sampling.forecast import Forecast
from mlcdf.sampling.ledger import Ledger
from mlcdf.sampling.marginals import Samples
from mlcdf.sampling.question import Options, Question
from mlcdf.sampling.streams import Stream, seed_from
from mlcdf.sampling.tally import count
from mlcdf.sampling.watch import Watch
from mlcdf.sampling.workers import Feed, Workers
from mlcdf.simulators.scheme import EXACT, Scheme

if TYPE_CHECKING:
    import pandas as pd

#: The most numbers that one batch records.
_BATCH_NUMBERS = 2**23

#: Each output at each time adds a fixed cost to a batch, which so many more paths spread.
_PATHS_PER_TARGET = 10

#: Counts take up to so many times their size while they are merged. So many bytes are always safe.
_MERGING, _LITTLE = 6, 5e7

_ADVICE = (
    "Twice the error takes a quarter of the time. See also workers=, timeout= and checkpoint=."
)


class Sampler:
    """A context in which an estimator draws its samples."""

    def __init__(self, question: Question, options: Options) -> None:
        self._cpu_start = thread_time()
        self.question, self.program = question, question.program
        self.species, self.time = question.outputs[0], question.end
        self.timed_out = False
        endless = options.timeout is None or options.timeout == math.inf
        self.timeout = math.inf if endless else checks.positive("timeout", options.timeout)
        self._deadline = monotonic() + self.timeout
        self._workers = Workers(options.workers)
        self._watch = Watch(options.progress, self._workers.count, self.timeout)
        self._watch.diagnose = question.diagnosis
        self.forecast = Forecast(question, self._aside)
        self.seed = seed_from(options.rng)
        self._ledgers: dict[Stream, Ledger] = {}
        self.notes: dict[str, Any] = {}  # choices that a later call on the checkpoint should keep
        self._checkpoint: Checkpoint | None = None
        if options.checkpoint is not None:
            self._resume(options)
        #: Whether a checkpoint holds samples of an earlier call.
        self.resumed = bool(self._ledgers)
        self._announced = False  # whether an estimator has said what the whole run needs
        self._feeds: dict[Stream, Feed] = {}
        self._work: dict[Stream, float] = {}  # of the samples that this call has asked for

    def _resume(self, options: Options) -> None:
        """Open the checkpoint, and take over its seed, its samples and its notes."""
        run = self.question.identity()
        run["seed"] = None if options.rng is None else self.seed
        self._checkpoint = checkpoint = Checkpoint(
            options.checkpoint, run, self.program.is_extended
        )
        if checkpoint.run["seed"] is None:
            checkpoint.run["seed"] = self.seed
        self.seed = checkpoint.run["seed"]
        self._ledgers, self.notes = checkpoint.ledgers, checkpoint.notes
        if not self._ledgers:
            checkpoint.write()  # a path that cannot be written fails before the work

    def __enter__(self) -> Sampler:
        self._exits = ExitStack()
        # The matrices are small: BLAS threads would only spin on cores that the kernels need.
        self._exits.enter_context(machine.one_blas_thread)
        self._exits.callback(self._watch.close)
        self._exits.callback(self._workers.close)
        if self._checkpoint:
            self._exits.callback(self._checkpoint.save, now=True)
        return self

    def __exit__(self, *exception: Any) -> None:
        self._exits.close()

    def prepare(self, scheme: Scheme) -> None:
        """Get a scheme's code ready here, if time allows. That does not count as CPU time."""
        cpu = thread_time()
        self._watch.prepare(self.program, scheme, self._has_time)
        self._cpu_start += thread_time() - cpu

    def draw(self, wanted: Mapping[Stream, int]) -> list[Any]:
        """Return the first samples of each stream: at least as many as wanted, if time allows."""
        short = []
        for stream, n in wanted.items():
            if stream not in self._ledgers:
                self._ledgers[stream] = Ledger(stream.scheme.members, bool(self._checkpoint))
            ledger = self._ledgers[stream]
            if not ledger.use(n):
                short.append(self._feed(stream, ledger.drawn, int(n)))
            parts = [ledger.used, *ledger.tail]
            self._work[stream] = sum(self._work_of(stream.scheme, part) for part in parts)
        if not self._announced:
            self._watch.foresee = partial(self._foresee, wanted)
        self._workers.run(short, self.go_on)
        self._watch.foresee = None
        return [self._ledgers[stream].first(n) for stream, n in wanted.items()]

    def _feed(self, stream: Stream, start: int, stop: int) -> Feed:
        """Return a stream's feed, set to draw a range of its samples."""
        if self._workers.local:
            self.prepare(stream.scheme)
        if stream not in self._feeds:
            pace = self.forecast.pace(stream.scheme) if self.question.endless else 0.0
            task = partial(count, self.question, stream.scheme, stream.key(self.seed), pace)
            numbers = len(self.question.times) * max(len(self.program.recorded), 1)
            least = _PATHS_PER_TARGET * len(self.question.targets)
            most = int(np.clip(_BATCH_NUMBERS // numbers, LANES, Feed.most))
            self._feeds[stream] = Feed(task, partial(self._accept, stream), least=least, most=most)
        feed = self._feeds[stream]
        feed.done, feed.stop = start, stop
        return feed

    def _accept(self, stream: Stream, counts: Samples) -> None:
        self._ledgers[stream].add(counts)
        self._work[stream] += self._work_of(stream.scheme, counts)
        held = sum(
            part.nbytes for each in self._ledgers.values() for part in [each.used, *each.tail]
        )
        if held > _LITTLE and _MERGING * held > machine.memory():
            raise SimulationError(
                f"The distinct values seen so far take {held / 1e9:.2g} GB, and merging them would "
                "exhaust this machine's memory. Ask for a larger tol, or fewer outputs and times."
            )

    def _work_of(self, scheme: Scheme, counts: Samples) -> float:
        return scheme.work(self.program, self.time, counts.n, counts.events)

    def cost(self, scheme: Scheme, counts: Samples) -> float:
        """Return the counted work of one sample."""
        return scheme.work(self.program, self.time, 1, counts.events / max(counts.n, 1))

    def exact_work(self, events: float) -> float:
        """Return the counted work of an exact path with so many events."""
        return EXACT.work(self.program, self.time, 1, events)

    @property
    def work_done(self) -> float:
        """The counted work of all the samples that have been asked for and drawn."""
        return sum(self._work.values())

    def table(self, schemes: Sequence[Scheme], samples: Sequence[Counts]) -> pd.DataFrame:
        """Return a row for each level. Its statistics are of the output, fine minus coarse."""
        import pandas as pd

        rows: list[dict[str, float]] = []
        for scheme, counts in zip(schemes, samples, strict=True):
            with np.errstate(invalid="ignore"):  # a first passage may be at infinity
                (mean, variance), kurtosis = counts.moments(lambda x: x), counts.kurtosis()
            rows.append(
                {
                    "level": len(rows),
                    "step": scheme.step,
                    "samples": counts.n,
                    "mean": float(mean),
                    "variance": float(variance),
                    "kurtosis": kurtosis,
                    "cost": self.cost(scheme, counts),
                    "negative": counts.negative / max(counts.n, 1),
                }
            )
        return pd.DataFrame(rows)

    def _aside(self, scheme: Scheme, pilot: Callable[[np.ndarray], Any]) -> Any:
        """Run a pilot on a thread of its own, so that a timeout or Ctrl-C can stop it."""
        self.prepare(scheme)
        found: list[Any] = []
        with closing(Workers(1)) as thread:
            thread.run([Feed(lambda _, halt: pilot(halt), found.append, stop=1)], self.go_on)
        self._cpu_start -= thread.cpu_seconds
        return found[0] if found else pilot(np.ones(1, dtype=np.int64))

    def go_on(self, other_work: float = 0.0) -> bool:
        """Save and show progress when due. Say whether there is time left."""
        if self._checkpoint:
            self._checkpoint.save()
        self._watch.update(self.work_done + other_work)
        return self._has_time()

    def _has_time(self) -> bool:
        self.timed_out = self.timed_out or monotonic() > self._deadline
        return not self.timed_out

    def why_late(self) -> str:
        """Return sentences on where the time went, for a call that has run out of it."""
        advice = "The early times alone may be far quicker." * (len(self.question.asked) > 1)
        return self._watch.compiling_note() + self.question.diagnosis() + advice

    def expect(self, work: float, error: float, advice: str = "") -> None:
        """Announce the counted work that the whole run needs to reach an error."""
        self._announced = True
        self._watch.expect(work, f"An error of {error:g}", advice + _ADVICE, error)

    def solving(self, done: float, planned: float) -> bool:
        """Like `go_on`, for work that draws no samples."""
        advice = "A larger tol or method='auto' may be quicker. See also timeout=."
        self._watch.expect(self.work_done + planned, "The master equation", advice)
        return self.go_on(done)

    def _foresee(self, wanted: Mapping[Stream, int]) -> None:
        """Announce the work of a pilot that is slow."""
        events = self.forecast.exact().events
        work = sum(s.scheme.work(self.program, self.time, n, n * events) for s, n in wanted.items())
        advice = "mlcdf.estimate can do without exact paths. See also workers= and timeout=."
        self._watch.expect(work, "The first samples alone", advice)

    @property
    def cpu_seconds(self) -> float:
        """The CPU time of this call so far, on all workers."""
        return thread_time() - self._cpu_start + self._workers.cpu_seconds

    def provenance(self) -> dict[str, Any]:
        """Return what a result records of its run."""
        return {
            "model": self.program.source,
            "species": self.species,
            "time": self.time,
            "seed": self.seed,
            "cpu_seconds": self.cpu_seconds,
        }
