"""Where a notebook puts its figures and tables, and what it records with them."""

import json
import os
import platform
import re
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from llvmlite import binding
from matplotlib.figure import Figure

import mlcdf
from mlcdf.version import software_versions

ROOT = Path(__file__).resolve().parents[1]


def folder(quick: bool) -> Path:
    """Return the folder that holds a run's figures/ and data/. Git ignores that of a quick run."""
    return ROOT / "build" / "quick" if quick else ROOT


class Run:
    """One run of a notebook. Making it sets the style of the figures.

    Parameters
    ----------
    quick
        False for the full settings, whose results go to figures/ and data/.
    **settings
        The seed, and whatever else every table of this notebook should record.
    """

    def __init__(self, quick: bool, **settings: Any) -> None:
        if not isinstance(quick, bool):
            raise TypeError(f"quick must be True or False, not {quick!r}.")
        self.folder, self.settings = folder(quick), {"quick": quick, **settings}
        plt.style.use(mlcdf.plots.STYLE)
        # The usual form of a warning would store this machine's paths in the notebook.
        warnings.formatwarning = lambda message, category, *_, **__: f"Warning: {message}\n"
        print(f"The outputs below were made with quick = {quick}.")

    def figure(self, figure: Figure, name: str) -> None:
        """Save a figure as PNG and PDF."""
        figure.savefig(self._new("figures", f"{name}.png"), dpi=160)
        figure.savefig(self._new("figures", f"{name}.pdf"), metadata={"CreationDate": None})

    def table(self, frame: pd.DataFrame, name: str, **settings: Any) -> None:
        """Save a table's columns as CSV, under comments that say how it was made."""
        notes = {"settings": self.settings | settings, "versions": software_versions()}
        notes["cpu"] = {"name": cpu_name(), "cores": os.cpu_count()}
        with self._new("data", f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
            for key, values in notes.items():
                file.write(f"# {key}: {json.dumps(values, default=repr, ensure_ascii=False)}\n")
            frame.to_csv(file, index=False, float_format="%.7g", lineterminator="\n")

    def read(self, name: str) -> pd.DataFrame:
        """Return a table that a notebook saved at these settings, or else the one in data/."""
        path = self.folder / "data" / f"{name}.csv"
        return pd.read_csv(path if path.exists() else ROOT / "data" / f"{name}.csv", comment="#")

    def _new(self, kind: str, name: str) -> Path:
        (self.folder / kind).mkdir(parents=True, exist_ok=True)
        return self.folder / kind / name


def cpu_name() -> str:
    """Return the model of this machine's processor, and LLVM's name for its generation."""
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    model = found[1] if found else platform.processor() or platform.machine()
    return f"{model} ({binding.get_host_cpu_name()})"
