"""The samples of a run, and the file that lets another call take them up.

An estimator is a fixed series of requests, each for so many samples of a stream and each decided
by the samples before it. So a stream is stored in *segments*, one a request. Running the same
call again meets the same segments, makes the same decisions, and gives the same answer.
"""

import os
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mlcdf import archive
from mlcdf.errors import MlcdfWarning
from mlcdf.sampling.counts import Counts
from mlcdf.sampling.streams import Stream
from mlcdf.simulators.batch import Scheme

VERSION = 1
_INTERVAL = 2.0


@dataclass
class Ledger:
    """The samples of one stream: whole segments, then the batches of an unfinished one."""

    segments: list[Counts] = field(default_factory=list)
    tail: list[Counts] = field(default_factory=list)

    def add(self, batch: Counts) -> None:
        """Take a batch. Merging waits until it is worth its cost."""
        self.tail.append(batch)
        if sum(len(part.weights) for part in self.tail) > 2 * len(self.tail[0].weights) + 2**18:
            self.tail = [Counts.merge(self.tail)]

    def close(self) -> None:
        """End the unfinished segment."""
        self.segments.append(Counts.merge(self.tail))
        self.tail = []


class Checkpoint:
    """A file of ledgers, which belongs to one model, output, time and seed."""

    def __init__(self, path: str | os.PathLike[str], run: dict[str, Any]) -> None:
        """Open the file, if it exists. A `run["seed"]` of None takes the file's seed."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, not {path!r}.")
        self.path, self.run = Path(path).expanduser(), run
        self.ledgers: dict[Stream, Ledger] = {}
        self.notes: dict[str, Any] = {}
        self._next = time.monotonic() + _INTERVAL
        self._warned = False
        if self.path.exists():
            self._read()

    def _read(self) -> None:
        header, arrays = archive.read(self.path, "checkpoint", VERSION)
        try:
            self.notes = dict(header["notes"])
            stored = {key: header["run"][key] for key in self.run}
            for i, part in enumerate(header["parts"]):
                stream = Stream(Scheme(part["tau"], part["factor"]), part["series"])
                ledger = self.ledgers.setdefault(stream, Ledger())
                data = arrays[f"values{i}"], arrays[f"weights{i}"], part["events"], part["negative"]
                (ledger.segments if part["whole"] else ledger.tail).append(Counts(*data))
        except (KeyError, TypeError) as error:
            raise archive.damaged(self.path, error) from None
        for key, value in self.run.items():
            if value is not None and value != stored[key]:
                detail = "" if key == "model" else f" ({stored[key]!r}, not {value!r})"
                raise ValueError(
                    f"The checkpoint {self.path} belongs to another {key}{detail}, and is left "
                    "untouched. Repeat the call that made it, or give another path."
                )
        self.run = stored

    def write(self) -> None:
        """Replace the file, all at once or not at all."""
        parts: list[dict[str, Any]] = []
        arrays: dict[str, np.ndarray] = {}
        for stream, ledger in self.ledgers.items():
            ledger.tail = [Counts.merge(ledger.tail)] if ledger.tail else []
            for i, counts in enumerate(ledger.segments + ledger.tail):
                arrays[f"values{len(parts)}"] = counts.values
                arrays[f"weights{len(parts)}"] = counts.weights
                tallies = {"events": counts.events, "negative": counts.negative}
                place = {"series": stream.series, "whole": i < len(ledger.segments)}
                parts.append(vars(stream.scheme) | tallies | place)
        header = {"run": self.run, "notes": self.notes, "parts": parts}
        archive.write(self.path, "checkpoint", VERSION, header, arrays)

    def save(self, *, now: bool = False) -> None:
        """Write if it is time to. A failure is reported, and does not end the run."""
        start = time.monotonic()
        if not now and start < self._next:
            return
        try:
            self.write()
        except OSError as error:
            if not self._warned:
                self._warned = True
                message = (
                    f"Cannot save the checkpoint {self.path}: {error}. The last good one stays."
                )
                warnings.warn(message, MlcdfWarning, stacklevel=2)
        self._next = start + max(_INTERVAL, 10 * (time.monotonic() - start))
