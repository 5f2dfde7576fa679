"""Machine code on disk, in the user's own cache.

An entry has a checksum, and is written under a temporary name and renamed. So processes may race,
and a damaged entry is simply compiled again.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
from pathlib import Path

#: The most bytes of entries, and the most entries. Past either, those that have gone unused for
#: longest are removed.
MAX_BYTES, MAX_ENTRIES = 100e6, 2000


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


def sealed(name: str, entry: bytes) -> bytes:
    """Return an entry after its checksum."""
    return hashlib.sha256(name.encode() + entry).digest() + entry


def unsealed(name: str, data: bytes) -> bytes | None:
    """Return the entry that `sealed` was given, or None if it is damaged or has another name."""
    return data[32:] if data == sealed(name, data[32:]) else None


def read(name: str) -> bytes | None:
    """Return an entry, if the cache has it whole."""
    if not (place := folder()):
        return None
    try:
        data = (place / name).read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(place / name)
    return unsealed(name, data)


def write(name: str, entry: bytes) -> None:
    """Keep an entry, if that is possible."""
    if not (place := folder()):
        return
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=place) as scratch:
        draft = Path(scratch, name)
        draft.touch(mode=0o600)
        draft.write_bytes(sealed(name, entry))
        draft.replace(place / name)
        _prune(place / name)


def _prune(newest: Path) -> None:
    entries = []
    for path in newest.parent.glob("*.bin"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            status = path.stat()
            entries.append((path == newest, status.st_mtime, status.st_size, path))
    held = 0
    for rank, (_, _, size, path) in enumerate(sorted(entries, reverse=True)):
        held += size
        if rank and (held > MAX_BYTES or rank >= MAX_ENTRIES):
            path.unlink(missing_ok=True)
