"""Writing a measurement down, with the machine that made it."""

import platform
from pathlib import Path

import pandas as pd
from llvmlite import binding

from mlcdf.version import software_versions

ROOT = Path(__file__).parents[1]
_FOLDER = ROOT / "data" / "benchmarks"


def has_avx512() -> bool:
    """Say whether the kernels can use AVX-512 here."""
    return bool(binding.get_host_cpu_features().get("avx512f"))


def save(name: str, table: pd.DataFrame, digits: int = 4, **notes: object) -> None:
    """Print a table, and write it to data/benchmarks/ under comment lines of provenance."""
    cpu = f"{binding.get_host_cpu_name()} ({platform.machine()}, AVX-512: {has_avx512()})"
    header = "".join(
        f"# {k}: {v}\n" for k, v in {"cpu": cpu, **software_versions(), **notes}.items()
    )
    path = _FOLDER / f"{name}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    text = table.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n")
    path.write_text(header + text, encoding="utf-8")
    if len(table) < 100:
        print(table.to_string(index=False, float_format="{:.4g}".format), flush=True)


def read(name: str) -> pd.DataFrame:
    """Return a table that `save` wrote."""
    return pd.read_csv(_FOLDER / f"{name}.csv", comment="#")
