"""Getting a kernel: from this process, from the user's cache on disk, or by compiling it.

An entry is object code with a checksum, written under a temporary name and renamed. So
processes may race, and a damaged entry is simply compiled again. Its name covers everything
that the code depends on: the structure, the package's source, the compiler and the CPU.
"""

import contextlib
import ctypes
import gc
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from mlcdf.lanes.marks import Compiled
from mlcdf.lanes.record import Record

#: A function from a packed record to a status. It runs without the GIL.
Kernel = Callable[[np.ndarray], int]

#: The most bytes of entries. Past that, those that have gone unused for longest are removed.
MAX_BYTES = 100e6

_loaded: dict[tuple[str, Any], Kernel] = {}

#: A lock for each kernel, so that a thread waits only for one that it needs itself.
_locks: dict[tuple[str, Any], threading.Lock] = {}

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.clear)


def get(
    kernel: Compiled, record: type[Record], structure: Any, sources: tuple[Path, ...]
) -> Kernel:
    """Return a kernel for a structure, which has a `digest()` that is the same in every process.

    `sources` are the files, beyond this package, whose code the kernel holds.
    """
    with _locks.setdefault((kernel.name, structure), threading.Lock()):
        if (kernel.name, structure) not in _loaded:
            facts = f"{_build(sources)}{kernel.name}{structure.digest()}"
            key = hashlib.sha256(facts.encode()).hexdigest()
            place = folder()
            path = place and place / f"{kernel.function.__name__}-{key[:40]}.bin"
            entry = path and _read(path)
            if not entry:
                entry = _compile(kernel, record, structure)
                if path:
                    _write(path, entry)
            _loaded[kernel.name, structure] = link(entry)
        return _loaded[kernel.name, structure]


def folder() -> Path | None:
    """Return the cache's folder, or None if the user cannot have a private one there."""
    try:
        place = Path(os.environ.get("MLCDF_CACHE") or _default_folder()).expanduser() / "kernels"
        for part in (place.parent, place):
            part.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "geteuid"):  # its entries are run, so nobody else may write them
            status = place.stat()
            if status.st_uid != os.geteuid() or status.st_mode & 0o022:
                return None
    except (OSError, RuntimeError):
        return None
    return place


def _default_folder() -> Path:
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return (Path(chosen) if chosen else Path.home() / usual) / "mlcdf"


@cache
def _build(sources: tuple[Path, ...]) -> str:
    """Return a fingerprint of all but the structure that a kernel depends on."""
    from llvmlite import binding

    sources += tuple(sorted(Path(__file__).parent.glob("*.py")))
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    facts = [
        *(source.read_bytes() for source in sources),
        *map(metadata.version, ("numba", "llvmlite")),
        binding.get_process_triple(),
        binding.get_host_cpu_name(),
        features,
        sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_")),
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _checksum(path: Path, entry: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + entry).digest()


def _read(path: Path) -> bytes | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return data[32:] if data[:32] == _checksum(path, data[32:]) else None


def _write(path: Path, entry: bytes) -> None:
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        draft.touch(mode=0o600)
        draft.write_bytes(_checksum(path, entry) + entry)
        draft.replace(path)
        _prune(path)


def _prune(newest: Path) -> None:
    entries = []
    for path in newest.parent.glob("*.bin"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            entries.append((path == newest, path.stat().st_mtime, path.stat().st_size, path))
    held = 0
    for is_newest, _, size, path in sorted(entries, reverse=True):
        held += size
        if held > MAX_BYTES and not is_newest:
            path.unlink(missing_ok=True)


def _compile(kernel: Compiled, record: type[Record], structure: Any) -> bytes:
    """Return the kernel's symbol, a newline, and its object code."""
    collecting = gc.isenabled()
    gc.disable()  # Numba makes many lasting objects, which the collector would scan in vain
    try:
        from mlcdf.lanes.bridge import machine_code

        symbol, code = machine_code(kernel, record, structure)
    finally:
        if collecting:
            gc.enable()
    return symbol.encode() + b"\n" + code


def link(entry: bytes) -> Kernel:
    """Load object code with LLVM alone, which spares a later process the import of Numba."""
    from llvmlite import binding

    symbol, _, code = entry.partition(b"\n")
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    # Numba's convention: where to put the result, where to put an exception, the arguments.
    prototype = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)
    function = prototype(engine.get_function_address(symbol.decode()))

    def call(record: np.ndarray, owner: Any = engine) -> int:  # the code lives with its engine
        status, exception = ctypes.c_int64(), ctypes.c_void_p()
        if function(ctypes.byref(status), ctypes.byref(exception), record.ctypes.data):
            raise RuntimeError("A kernel raised an exception, which is a fault in mlcdf.")
        return status.value

    return call
