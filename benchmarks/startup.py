"""What a user waits for in a new process, compilation included."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import textwrap

import pandas as pd

from benchmarks import record
from benchmarks.networks import generated, regulated

_SMALL = "mlcdf.models.dimerisation()"
_CALLS = {
    "import mlcdf": "pass",
    "first paths": f"mlcdf.simulate({_SMALL}, [1], 10)",
    "first estimate, tol=0.005": f"mlcdf.estimate({_SMALL}, 'D', 1, 0.005, workers=1)",
    "first leaps, 50 reactions": "mlcdf.simulate(mlcdf.Model.from_dict(medium), [1], 9, 'auto')",
    "first path, 1,000 reactions": "mlcdf.simulate(mlcdf.Model.from_dict(large), [0.5])",
}


#: Source that prints the peak memory of its own process, in megabytes.
PEAK = """
try:  # getrusage would count the parent's memory too
    print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3)
except OSError:
    print("nan")
"""


def with_peak(source: str) -> list[float]:
    """Like `fresh`, with the peak memory in megabytes last."""
    return fresh(textwrap.dedent(source) + PEAK)


def fresh(source: str, text: str = "", **variables: str) -> list[float]:
    """Run some source in a new process, and return the numbers that it prints."""
    command = [sys.executable, "-c", textwrap.dedent(source)]
    out = subprocess.check_output(command, input=text, text=True, env=os.environ | variables)
    return [float(word) for word in out.split()]


def main() -> None:
    """Time each call with an empty kernel cache, then in a later process. Import is included."""
    rows, large = [], json.dumps([generated(1000).to_dict(), regulated(50).to_dict()])
    for name, call in _CALLS.items():
        source = f"""
            import json, sys, time
            (large, medium), start = json.load(sys.stdin), time.perf_counter()
            import mlcdf
            {call}
            print(time.perf_counter() - start)
        """
        runs = []
        for _ in range(2):
            with tempfile.TemporaryDirectory() as folder:
                runs.append([fresh(source, large, MLCDF_CACHE=folder)[0] for _ in range(2)])
        empty, later = map(statistics.median, zip(*runs, strict=True))
        rows.append({"call": name, "empty_cache_seconds": empty, "later_seconds": later})
    record.save("startup", pd.DataFrame(rows))
