"""The version of the package, and those of the software that it runs on."""

import functools
import platform

__version__ = "0.3.0"


@functools.cache
def software_versions() -> dict[str, str]:
    """Return the versions of the software on which a result depends."""
    from importlib import metadata

    found = {"python": platform.python_version(), "mlcdf": __version__}
    for name in ("numpy", "scipy", "numba", "llvmlite"):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found
