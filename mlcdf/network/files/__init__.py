"""Model files: SBML Levels 2 and 3, and Antimony.

A file passes through `text` (bytes to text), `convert` (Antimony to SBML), `document` (checked
XML to libSBML's objects) and `sbml` (those objects to a `Model`). The last draws on `mathml`
for expressions, `symbols` for what each id means, and `directions` for reversible laws.
"""

import os
import warnings
from pathlib import Path

from mlcdf import checks
from mlcdf.errors import MlcdfWarning, ModelError
from mlcdf.network.files.convert import antimony_to_sbml
from mlcdf.network.files.document import read_document
from mlcdf.network.files.sbml import translate
from mlcdf.network.files.text import read_text
from mlcdf.network.model import Model


def read_model(path: str | os.PathLike[str], scale: float | None = None) -> Model:
    """Read a model from an SBML or Antimony file. The content decides which, not the suffix.

    Parameters
    ----------
    path
        The file.
    scale
        Molecules per unit of the file's amounts, such as 6.022e14 for nanomoles. Initial and
        assigned amounts are then rounded to whole molecules. Without it, amounts are counts.

    Returns
    -------
    Model
        Its species are counts. Its parameters keep the file's units, and include compartment
        sizes and local parameters, the latter as ``"reaction.k"``.

    Raises
    ------
    ModelError
        If the file is damaged, or holds anything that would not be simulated exactly.

    Warns
    -----
    MlcdfWarning
        Where the file leaves a choice open, to say which was made.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of a file, not {path!r}.")
    if scale is not None:
        scale = checks.positive("scale", scale)
    if isinstance(path, str) and (path.lstrip().startswith("<") or "\n" in path):
        raise ValueError("path must be the path of a file, not a model's text. Save it first.")
    file = Path(path).expanduser()
    try:
        text = read_text(file)
        document = read_document(text if text.lstrip()[0] == "<" else antimony_to_sbml(text))
        model, notes = translate(document.getModel(), scale)
    except ModelError as error:
        raise ModelError(f"{file.name}: {error}") from None
    except RecursionError:
        raise ModelError(f"{file.name}: Its expressions pass the limit on nesting.") from None
    for note in notes:
        warnings.warn(f"{file.name}: {note}", MlcdfWarning, stacklevel=2)
    return model
