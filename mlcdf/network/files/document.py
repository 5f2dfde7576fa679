"""From XML text to libSBML's objects, refusing whatever libSBML would skip or choke on."""

import importlib
import re
from typing import Any

from mlcdf.errors import ModelError

#: libSBML's complaints that leave the meaning alone: about units and their ids, annotations, the
#: order of elements, and empty lists.
_HARMLESS = {
    10311, *range(10401, 10405), 20202, 20203, *range(20401, 20422), 21002, 21102, 21103, 21122,
    21123, 21205,
}  # fmt: skip
#: The same, by their words: an omitted attribute, a stray label, or a function of Level 3.
_PLAIN = re.compile(
    r"required attribute|attribute \S+ is (required|missing)|missing the"
    r"|Attribute '(name|id|charge)' is not part of"
    r"|^<(min|max|rem|quotient|implies)> is not valid",
    re.IGNORECASE,
)


def require(module: str) -> Any:
    """Import a library of the `files` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'Model files need {module}. Run pip install ".[files]" in a clone of mlcdf, '
            "or pip install python-libsbml antimony"
        ) from error


def read_document(text: str) -> Any:
    """Return the SBMLDocument for core SBML. Its model lives only as long as it does."""
    libsbml = require("libsbml")
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        if not serious or error.getErrorId() in _HARMLESS:
            continue
        detail = error.getMessage().strip().splitlines()[-1].strip()
        if not _PLAIN.search(detail):
            detail = "" if detail.startswith("Reference:") else detail[:400]
            short = error.getShortMessage()
            raise ModelError(f"Line {error.getLine()} is not valid SBML. {short}. {detail}")
    if document.getModel() is None:
        raise ModelError("The SBML holds no <model>.")
    return document
