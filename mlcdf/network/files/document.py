"""From XML text to libSBML's objects, refusing whatever libSBML would skip or choke on."""

import importlib
import re
from typing import Any
from xml.parsers import expat

from mlcdf.errors import ModelError

MAX_NESTING = 400
MAX_OPERANDS = 5000

#: libSBML's complaints that leave the meaning alone: about metaids, SBO terms and the ids of
#: units, annotations, notes, the order of elements, and empty lists.
_HARMLESS = {
    *range(10307, 10312), *range(10401, 10405), *range(10801, 10806), 20202, 20203, 20409, 21002,
    21102, 21103, 21122, 21123, 21205,
}  # fmt: skip
_OMITTED = re.compile(r"required attribute|attribute \S+ is (required|missing)|missing the", re.I)
_STRAY = re.compile(r"Attribute '(fast|sboTerm|metaid|name|id|charge)' is not part of")


def require(module: str) -> Any:
    """Import a library of the `files` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'Reading this file needs {module}. Run pip install ".[files]" in a clone of mlcdf, '
            "or pip install python-libsbml antimony"
        ) from error


def read_document(text: str) -> Any:
    """Return the SBMLDocument. Its model lives only as long as it does."""
    start = re.match(r"\s*(<\?xml\s[^>]*\?>)?", text)
    assert start
    blank = "\n" * start[0].count("\n")  # keeps the line numbers
    text = f'<?xml version="1.0" encoding="UTF-8"?>{blank}{text[start.end() :]}'
    _check_xml(text)
    libsbml = require("libsbml")
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        if not serious or error.getErrorId() in _HARMLESS or error.getPackage() != "core":
            continue
        detail = error.getMessage().strip().splitlines()[-1].strip()
        if not (_OMITTED.search(detail) or _STRAY.search(detail)):
            detail = "" if detail.startswith("Reference:") else detail[:400]
            short = error.getShortMessage()
            raise ModelError(f"Line {error.getLine()} is not valid SBML. {short}. {detail}")
    if document.getModel() is None:
        raise ModelError("The SBML holds no <model>.")
    return document


def _check_xml(text: str) -> None:
    """Read the XML once without libSBML, which expands entities and recurses without limit."""
    parser = expat.ParserCreate(namespace_separator=" ")
    children: list[int] = []

    def doctype(name: str, system: str | None, public: str | None, internal: int) -> None:
        if system or public or internal:
            raise ModelError(
                "The file has a DOCTYPE, which can declare XML entities. Those are never "
                "expanded or fetched, and SBML needs none: remove it."
            )

    def start(tag: str, attributes: dict[str, str]) -> None:
        space, _, kind = tag.rpartition(" ")
        if children:
            children[-1] += space.endswith("MathML")
        else:
            _check_root(kind, attributes)
        if len(children) >= MAX_NESTING or (children and children[-1] > MAX_OPERANDS):
            raise ModelError(
                f"Line {parser.CurrentLineNumber} passes the limit of {MAX_NESTING} levels of "
                f"nesting or {MAX_OPERANDS:,} operands."
            )
        fast = attributes.get("fast", "false").strip() not in ("false", "0")
        if kind == "reaction" and space.startswith("http://www.sbml.org/sbml/") and fast:
            raise ModelError(
                f"The reaction {attributes.get('id')!r} is marked fast, and fast reactions are "
                'not simulated. Give it its true rates and fast="false".'
            )
        children.append(0)

    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: children.pop()
    try:
        parser.Parse(text, False)
    except expat.ExpatError as error:
        raise ModelError(f"The file is not well-formed XML: {error}.") from None
    try:
        parser.Parse("", True)
    except expat.ExpatError:
        raise ModelError(
            "The file is cut off: it ends before </sbml>. Save or download it again."
        ) from None


def _check_root(kind: str, attributes: dict[str, str]) -> None:
    if kind != "sbml":
        raise ModelError(f"The file is XML with the root <{kind}>, not SBML. Export it as SBML.")
    if attributes.get("level", "").strip() == "1":
        raise ModelError("SBML Level 1 is not read. Export the model as Level 2 or 3.")
    for key, value in attributes.items():
        if key.endswith(" required") and value.strip() not in ("false", "0"):
            package = re.sub(r".*/(\w+)/version\d+$", r"\1", key.removesuffix(" required"))
            raise ModelError(
                f"The file requires the SBML package {package!r}, which is not simulated. "
                "Export the model as core SBML, flattened if it has submodels."
            )
