import os
from pathlib import Path

import pytest
from hypothesis import settings

from mlcdf.simulators import program

# Tests keep out of the user's own kernel cache.
os.environ.setdefault("MLCDF_CACHE", str(Path(__file__).parents[1] / "build" / "cache"))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=["lanes", "graph"])
def either_kernel(request, monkeypatch):
    if request.param == "graph":
        monkeypatch.setattr(program, "MAX_LANE_CHANNELS", 0)
