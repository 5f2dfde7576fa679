"""Samples of one output at one time, for an estimator: with a deadline and a checkpoint."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import cache, partial
from time import monotonic, thread_time
from typing import Any

import numpy as np

from mlcdf import checks
from mlcdf.errors import MlcdfWarning, SimulationError
from mlcdf.network.model import Model
from mlcdf.sampling.checkpoint import Checkpoint, Ledger
from mlcdf.sampling.counts import Counts
from mlcdf.sampling.progress import Progress
from mlcdf.sampling.streams import Rng, Stream, seed_from
from mlcdf.sampling.workers import Feed, Workers
from mlcdf.simulators import batch
from mlcdf.simulators.batch import LeapError, Scheme
from mlcdf.simulators.program import Program
from mlcdf.simulators.scout import Scout, scout

_DAY = 86_400e9  # in units of counted work


def _count(
    program: Program, scheme: Scheme, time: float, key: np.ndarray, paths: range, halt: np.ndarray
) -> Counts | None:
    """Draw a batch, and return only its counts. This is what a worker runs."""
    result = batch.run(program, scheme, np.array([time]), key, paths, halt)
    if not result.finished:
        return None
    (name,) = program.outputs
    samples = program.observe(name, result.states[:, 0], time)
    if scheme.exact and not np.isfinite(samples[:, 0]).all():
        raise SimulationError(f"The rule {name!r} is NaN or infinite on some paths: it has no law.")
    if not np.isfinite(samples).all():
        raise LeapError(f"The rule {name!r} is NaN or infinite after a leap. Take a smaller step.")
    return Counts.of(samples.T, result.events, result.negative)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Sampler:
    """A context in which an estimator draws its samples. See `estimate` for the arguments."""

    def __init__(
        self,
        model: Model,
        species: str,
        time: float,
        *,
        rng: Rng = None,
        workers: Any = None,
        progress: bool | None = None,
        timeout: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self._cpu_start = thread_time()
        self.program = Program(model, [species])
        self.species, self.time = species, checks.positive("time", time)
        self.timed_out = False
        endless = timeout is None or timeout == math.inf
        self.timeout = math.inf if endless else checks.positive("timeout", timeout)
        self._deadline = monotonic() + self.timeout
        self._progress, self._workers = Progress(progress), Workers(workers)
        self.seed = seed_from(rng)
        self._ledgers: dict[Stream, Ledger] = {}
        self.notes: dict[str, Any] = {}  # choices that a later call on the checkpoint should keep
        self._checkpoint = None
        if checkpoint is not None:
            run = {"model": model.to_dict(), "species": species, "time": self.time}
            self._checkpoint = Checkpoint(
                checkpoint, run | {"seed": None if rng is None else self.seed}
            )
            if self._checkpoint.run["seed"] is None:
                self._checkpoint.run["seed"] = self.seed
            self.seed, self._ledgers = self._checkpoint.run["seed"], self._checkpoint.ledgers
            self.notes = self._checkpoint.notes
            if not self._ledgers:
                self._checkpoint.write()  # a path that cannot be written fails before the work
        self._feeds: dict[Stream, Feed] = {}
        self._used: dict[Stream, tuple[int, Counts]] = {}  # segments in use, and their total
        self._work = 0.0
        self._scouts: dict[bool, Scout] = {}
        self._expected, self._wanted, self._warned = 0.0, 0.0, False

    def __enter__(self) -> Sampler:
        self._exits = ExitStack()
        # The matrices are small: BLAS threads would only spin on cores that the kernels need.
        self._exits.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        self._exits.callback(self._progress.close)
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
        short = {stream: n for stream, n in wanted.items() if not self._take(stream, n)}
        for stream, n in short.items():
            if self._workers.local:
                self.prepare(stream.scheme)
            if stream not in self._feeds:
                task = partial(
                    _count, self.program, stream.scheme, self.time, stream.key(self.seed)
                )
                self._feeds[stream] = Feed(task, partial(self._accept, stream))
            feed = self._feeds[stream]
            feed.done = self._used[stream][1].n + sum(p.n for p in self._ledgers[stream].tail)
            feed.stop = int(n)
        self._workers.run([self._feeds[stream] for stream in short], self.go_on)
        return [
            self._used[stream][1]
            if self._take(stream, n)
            else Counts.merge([self._used[stream][1], *self._ledgers[stream].tail])
            for stream, n in wanted.items()
        ]

    def _take(self, stream: Stream, n: int) -> bool:
        """Bring stored segments into use until they hold n samples. Say whether they do."""
        ledger = self._ledgers.setdefault(stream, Ledger())
        used, total = self._used.get(stream, (0, Counts(np.zeros((stream.scheme.members, 0)))))
        while total.n < n:
            if used == len(ledger.segments):
                if total.n + sum(part.n for part in ledger.tail) < n:
                    break
                ledger.close()
            # Only a checkpoint needs a segment again, once it is in the total.
            segment = ledger.segments[used] if self._checkpoint else ledger.segments.pop()
            used, total = used + bool(self._checkpoint), Counts.merge([total, segment])
        self._used[stream] = used, total
        self._work = sum(
            self._work_of(each.scheme, part)
            for each, (_, counts) in self._used.items()
            for part in (counts, *self._ledgers[each].tail)
        )
        return total.n >= n

    def _accept(self, stream: Stream, counts: Counts) -> None:
        self._ledgers[stream].add(counts)
        self._work += self._work_of(stream.scheme, counts)

    def _work_of(self, scheme: Scheme, counts: Counts) -> float:
        return scheme.work(self.program, self.time, counts.n, counts.events)

    def cost(self, scheme: Scheme, counts: Counts) -> float:
        """Return the counted work of one sample."""
        return scheme.work(self.program, self.time, 1, counts.events / max(counts.n, 1))

    def scout(self, thorough: bool = True) -> Scout:
        """Return what a few exact paths show. A quick look can mistake a transient for the rule."""
        if thorough and self.scout(thorough=False).finished:
            thorough = False
        if thorough not in self._scouts:
            self.prepare(Scheme())
            look, found = partial(scout, self.program, self.time, thorough), list[Scout]()
            with closing(Workers(1)) as thread:  # so that a timeout or Ctrl-C can stop it
                thread.run([Feed(lambda _, halt: look(halt), found.append, stop=1)], self.go_on)
            self._cpu_start -= thread.cpu_seconds
            self._scouts[thorough] = found[0] if found else look(np.ones(1, dtype=np.int64))
        return self._scouts[thorough]

    def go_on(self) -> bool:
        """Save and show progress when due. Say whether there is time left."""
        if self._checkpoint:
            self._checkpoint.save()
        share = self._work / self._expected if self._expected else 0.0
        note = f"error {self._wanted / math.sqrt(share):.2g} of {self._wanted:.2g}" if share else ""
        self._progress.update(share, note or "pilot")
        self.timed_out = self.timed_out or monotonic() > self._deadline
        return not self.timed_out

    def expect(self, work: float, error: float) -> None:
        """Announce the counted work that the whole run needs to reach an error."""
        self._expected, self._wanted = work, error
        days = (work - self._work) / self._workers.count / _DAY
        if days > 1 and not self._warned:
            self._warned = True
            warnings.warn(
                f"An error of {error:g} would take {days:,.1f} days or more on "
                f"{self._workers.count} worker(s). Twice the error takes a quarter of the time. "
                "See also workers=, timeout= and checkpoint=.",
                MlcdfWarning,
                stacklevel=4,
            )

    def provenance(self) -> dict[str, Any]:
        """Return what a result records of its run."""
        return {
            "model": self.program.model,
            "species": self.species,
            "time": self.time,
            "seed": self.seed,
            "cpu_seconds": thread_time() - self._cpu_start + self._workers.cpu_seconds,
        }
