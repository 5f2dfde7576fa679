"""Reading a saved result back, with its model."""

import math
from typing import Any

from mlcdf.network.model import Model
from mlcdf.results import archive
from mlcdf.results.distribution import FORMAT, Distribution
from mlcdf.results.distributions import Distributions
from mlcdf.results.interpolated import Interpolated


def load(path: archive.FilePath) -> Any:
    """Return the `Distribution` or `Distributions` in a file. Nothing in the file is run as code.

    Raises
    ------
    ValueError
        If the file is damaged, is not a result, or comes from a newer release.
    """
    header, arrays = archive.read(path, *FORMAT)
    try:
        fields = {name: archive.unpack(data, arrays) for name, data in header.items()}
        described = fields.pop("model")
        model = described and Model.from_dict(described)
        if "laws" in fields:
            return Distributions(_restored(each | {"model": model}) for each in fields["laws"])
        return _restored(
            fields | {"model": model, "support": arrays["support"], "cdf": arrays["cdf"]}
        )
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise archive.damaged(path, error) from error


def _restored(fields: dict[str, Any]) -> Distribution:
    versions = fields.pop("versions")
    result = (Interpolated if fields.pop("continuous", False) else Distribution)(**fields)
    result.versions = versions
    if math.isnan(result.error) and 0 in list(result.levels.get("samples", ())):
        result.error = 1.0  # earlier releases left it NaN where there was no exact level
    return result
