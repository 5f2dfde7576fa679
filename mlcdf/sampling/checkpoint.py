"""The file that keeps the samples of a run, so that another call can take them up."""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mlcdf import archive
from mlcdf.errors import MlcdfWarning
from mlcdf.sampling.counts import Counts
from mlcdf.sampling.ledger import Ledger
from mlcdf.sampling.streams import Stream, signature, signed

VERSION = 1

#: Seconds between saves, unless that would spend over a tenth of the time on writing.
_INTERVAL = 2.0


class Checkpoint:
    """A file of ledgers, which belongs to one model, output, time and seed."""

    def __init__(self, path: object, run: dict[str, Any]) -> None:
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
                stream = Stream(signed(part["tau"], part["factor"]), part["series"])
                ledger = self.ledgers.setdefault(stream, Ledger(stream.scheme.members))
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
                tau, factor = signature(stream.scheme)
                parts.append({"tau": tau, "factor": factor} | tallies | place)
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
