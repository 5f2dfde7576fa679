"""Reading a saved result back, with its model."""

from mlcdf import archive
from mlcdf.distribution import FORMAT, Distribution
from mlcdf.network.model import Model


def load(path: archive.FilePath) -> Distribution:
    """Return the result that `Distribution.save` wrote. Nothing in the file is run as code.

    Raises
    ------
    ValueError
        If the file is damaged, is not a result, or comes from a newer release.
    """
    header, arrays = archive.read(path, *FORMAT)
    try:
        fields = {name: archive.unpack(data, arrays) for name, data in header.items()}
        versions, model = fields.pop("versions"), fields.pop("model")
        law = Distribution(
            arrays["support"], arrays["cdf"], model=model and Model.from_dict(model), **fields
        )
    except (KeyError, TypeError, ValueError) as error:
        raise archive.damaged(path, error) from error
    law.versions = versions
    return law
