"""Samples of one output at one time, for an estimator: with a deadline and a checkpoint."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import cache, partial
from time import monotonic, thread_time
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcdf import checks
from mlcdf.errors import SimulationError
from mlcdf.sampling.checkpoint import Checkpoint
from mlcdf.sampling.counts import Counts
from mlcdf.sampling.forecast import Forecast
from mlcdf.sampling.ledger import Ledger
from mlcdf.sampling.question import Options, Question
from mlcdf.sampling.streams import Stream, seed_from
from mlcdf.sampling.watch import Watch
from mlcdf.sampling.workers import Feed, Workers
from mlcdf.simulators import batch
from mlcdf.simulators.faults import LeapError
from mlcdf.simulators.scheme import EXACT, Scheme

if TYPE_CHECKING:
    import pandas as pd

#: The share of a batch that may grow past 2**53 before that is an error. A route must charge it.
_LOSABLE = 0.002

_ADVICE = (
    "Twice the error takes a quarter of the time. See also workers=, timeout= and checkpoint=."
)


def _count(
    question: Question, scheme: Scheme, key: np.ndarray, paths: range, halt: np.ndarray
) -> Counts | None:
    """Draw a batch, and return only its counts. This is what a worker runs."""
    losable = 2 + int(_LOSABLE * len(paths))
    result = batch.run(question.program, scheme, question.times, key, paths, halt, losable=losable)
    if not result.finished:
        return None
    (name,) = question.outputs
    samples = question.program.observe(name, result.states[:, 0], question.end)
    if scheme.exact and not np.isfinite(samples[:, 0]).all():
        raise SimulationError(f"The rule {name!r} is NaN or infinite on some paths: it has no law.")
    if not np.isfinite(samples).all():
        raise LeapError(f"The rule {name!r} is NaN or infinite after a leap. Take a smaller step.")
    return Counts.of(samples.T, result.events, result.negative, result.lost)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Sampler:
    """A context in which an estimator draws its samples."""

    def __init__(self, question: Question, options: Options) -> None:
        self._cpu_start = thread_time()
        self.question, self.program = question, question.program
        (self.species,), self.time = question.outputs, question.end
        self.timed_out = False
        endless = options.timeout is None or options.timeout == math.inf
        self.timeout = math.inf if endless else checks.positive("timeout", options.timeout)
        self._deadline = monotonic() + self.timeout
        self._workers = Workers(options.workers)
        self._watch = Watch(options.progress, self._workers.count, self.timeout)
        self.forecast = Forecast(question, self._aside)
        self.seed = seed_from(options.rng)
        self._ledgers: dict[Stream, Ledger] = {}
        self.notes: dict[str, Any] = {}  # choices that a later call on the checkpoint should keep
        self._checkpoint: Checkpoint | None = None
        if options.checkpoint is not None:
            self._resume(options)
        self._feeds: dict[Stream, Feed] = {}
        self._work: dict[Stream, float] = {}  # of the samples that this call has asked for

    def _resume(self, options: Options) -> None:
        """Open the checkpoint, and take over its seed, its samples and its notes."""
        run = {"model": self.program.model.to_dict(), "species": self.species, "time": self.time}
        run["seed"] = None if options.rng is None else self.seed
        self._checkpoint = checkpoint = Checkpoint(options.checkpoint, run)
        if checkpoint.run["seed"] is None:
            checkpoint.run["seed"] = self.seed
        self.seed = checkpoint.run["seed"]
        self._ledgers, self.notes = checkpoint.ledgers, checkpoint.notes
        if not self._ledgers:
            checkpoint.write()  # a path that cannot be written fails before the work

    def __enter__(self) -> Sampler:
        self._exits = ExitStack()
        # The matrices are small: BLAS threads would only spin on cores that the kernels need.
        self._exits.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        self._exits.callback(self._watch.close)
        self._exits.callback(self._workers.close)
        if self._checkpoint:
            self._exits.callback(self._checkpoint.save, now=True)
        return self

    def __exit__(self, *exception: Any) -> None:
        self._exits.close()

    def prepare(self, scheme: Scheme) -> None:
        """Get a kernel ready here. Compiling counts toward neither the timeout nor the CPU time."""
        wall, cpu = monotonic(), thread_time()
        batch.prepare(self.program, scheme)
        self._deadline += monotonic() - wall
        self._cpu_start += thread_time() - cpu

    def draw(self, wanted: Mapping[Stream, int]) -> list[Counts]:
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
        self._watch.foresee = partial(self._foresee, wanted)
        self._workers.run(short, self.go_on)
        self._watch.foresee = None
        return [self._ledgers[stream].first(n) for stream, n in wanted.items()]

    def _feed(self, stream: Stream, start: int, stop: int) -> Feed:
        """Return a stream's feed, set to draw a range of its samples."""
        if self._workers.local:
            self.prepare(stream.scheme)
        if stream not in self._feeds:
            task = partial(_count, self.question, stream.scheme, stream.key(self.seed))
            self._feeds[stream] = Feed(task, partial(self._accept, stream))
        feed = self._feeds[stream]
        feed.done, feed.stop = start, stop
        return feed

    def _accept(self, stream: Stream, counts: Counts) -> None:
        self._ledgers[stream].add(counts)
        self._work[stream] += self._work_of(stream.scheme, counts)

    def _work_of(self, scheme: Scheme, counts: Counts) -> float:
        return scheme.work(self.program, self.time, counts.n, counts.events)

    def cost(self, scheme: Scheme, counts: Counts) -> float:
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
            mean, variance = counts.moments(lambda x: x)
            rows.append(
                {
                    "level": len(rows),
                    "step": scheme.step,
                    "samples": counts.n,
                    "mean": float(mean),
                    "variance": float(variance),
                    "kurtosis": counts.kurtosis(),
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
        self.timed_out = self.timed_out or monotonic() > self._deadline
        return not self.timed_out

    def expect(self, work: float, error: float, advice: str = "") -> None:
        """Announce the counted work that the whole run needs to reach an error."""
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

    def provenance(self) -> dict[str, Any]:
        """Return what a result records of its run."""
        return {
            "model": self.program.model,
            "species": self.species,
            "time": self.time,
            "seed": self.seed,
            "cpu_seconds": thread_time() - self._cpu_start + self._workers.cpu_seconds,
        }
