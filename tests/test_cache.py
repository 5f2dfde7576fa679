"""The kernel cache, from fresh processes."""

import os
import shutil
import stat
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from laws import HANG, output_of, script

import mlcdf
from mlcdf.lanes import cache

SOURCE = """
    import sys, mlcdf
    paths = mlcdf.simulate(mlcdf.models.dimerisation(), [0.5], 50, rng=1)
    print(paths.D.sum(), "compiled" if "numba" in sys.modules else "cached")
"""


def start(folder, cwd=None, **variables):
    return script(SOURCE, cwd=cwd, env=os.environ | {"MLCDF_CACHE": str(folder)} | variables)


@pytest.fixture(scope="module")
def answer():
    return mlcdf.simulate(mlcdf.models.dimerisation(), [0.5], 50, rng=1).D.sum()


def test_a_race_damage_and_an_upgrade(tmp_path, answer):
    for child in [start(tmp_path), start(tmp_path)]:
        assert output_of(child).startswith(f"{answer} ")
    (entry,) = (tmp_path / "kernels").iterdir()
    assert output_of(start(tmp_path)) == f"{answer} cached"
    if sys.platform != "win32":
        assert not any(stat.S_IMODE(path.stat().st_mode) & 0o077 for path in (entry, entry.parent))

    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    assert output_of(start(tmp_path)) == f"{answer} compiled"
    assert output_of(start(tmp_path)) == f"{answer} cached"

    newer = shutil.copytree(Path(mlcdf.__file__).parent, tmp_path / "newer" / "mlcdf")
    with open(newer / "simulators" / "direct.py", "a") as source:
        source.write("# changed\n")
    assert output_of(start(tmp_path, cwd=newer.parent)) == f"{answer} compiled"


def test_a_home_that_cannot_be_written(tmp_path, answer):
    (tmp_path / "home").write_text("No folder can be made in a file, even by root.")
    home = str(tmp_path / "home")
    child = start("", HOME=home, XDG_CACHE_HOME="", LOCALAPPDATA=home)
    assert output_of(child) == f"{answer} compiled"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(tmp_path, answer):
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels").chmod(0o777)
    assert output_of(start(tmp_path)) == f"{answer} compiled"
    assert not list((tmp_path / "kernels").iterdir())


def test_every_kernel_on_a_generic_cpu(tmp_path):
    source = """
        import mlcdf
        from mlcdf.program import program
        model = mlcdf.models.dimerisation()
        frames = [mlcdf.simulate(model, [1], 50, tau, rng=1) for tau in (None, 1 / 9, "auto")]
        for factor in (3, None):
            frames.append(mlcdf.simulate_pair(model, [1], 50, tau=1 / 9, factor=factor, rng=1))
        program.MAX_LANE_CHANNELS = 0
        frames.append(mlcdf.simulate(model, [1], 50, rng=1))
        print([frame.sum().tolist() for frame in frames])
    """
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert output_of(script(source, env=generic)) == output_of(script(source))


def test_the_cache_is_pruned_from_the_entry_that_has_gone_unused_longest(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    paths = [tmp_path / f"{name}.bin" for name in "abcd"]
    for age, path in enumerate(paths[:3]):
        cache._write(path, bytes(1000))
        os.utime(path, (age, age))
    assert cache._read(paths[0]) == bytes(1000)
    cache._write(paths[3], bytes(1000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d"]


def test_a_thread_does_not_wait_for_a_kernel_that_it_does_not_need(answer, monkeypatch):
    started, release = threading.Event(), threading.Event()

    def stall(*arguments):
        started.set()
        release.wait(HANG)
        raise RuntimeError("released")

    monkeypatch.setattr(cache, "_compile", stall)
    odd = mlcdf.Model([mlcdf.Reaction("-> X", propensity="1 + atan(X)^2 + cosh(sin(X))")])
    with ThreadPoolExecutor(2) as pool:
        stalled = pool.submit(mlcdf.simulate, odd, [1])
        started.wait(HANG)
        other = pool.submit(mlcdf.simulate, mlcdf.models.dimerisation(), [0.5], 50, rng=1)
        assert other.result(HANG / 2).D.sum() == answer and not stalled.done()
        release.set()
