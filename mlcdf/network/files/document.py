"""From XML text to libSBML's objects, refusing whatever libSBML would skip or choke on."""

import importlib
import re
from typing import Any
from xml.parsers import expat

from mlcdf.errors import ModelError
from mlcdf.network.files.text import MAX_BYTES

MAX_NESTING = 400
MAX_OPERANDS = 5000

#: libSBML's complaints that leave the meaning alone: about metaids, SBO terms and the ids of
#: units, annotations, notes, the order of elements, and empty lists.
_HARMLESS = {
    *range(10307, 10312), *range(10401, 10405), *range(10801, 10806), 20202, 20203, 20409, 21002,
    21102, 21103, 21122, 21123, 21205,
}  # fmt: skip
#: The same, by their words: an omitted attribute, a stray label, or a function of Level 3.
_PLAIN = re.compile(
    r"required attribute|attribute \S+ is (required|missing)|missing the"
    r"|Attribute '(fast|sboTerm|metaid|name|id|charge)' is not part of"
    r"|^<(min|max|rem|quotient|implies)> is not valid",
    re.IGNORECASE,
)
_PROSE = ("notes", "annotation", "annotation-xml", "message")
_MOST_CHILDREN = {"apply": MAX_OPERANDS, "piecewise": MAX_OPERANDS, "math": 1, "piece": 2}
_MOST_CHILDREN |= dict.fromkeys(["otherwise", "degree", "logbase"], 1)
_REAL, _WHOLE = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", r"[-+]?[0-9]{1,9}"
_NUMBER = re.compile(
    rf"real: {_REAL}|e-notation: {_REAL}( <sep/> {_WHOLE})?"
    rf"|rational: {_WHOLE} <sep/> {_WHOLE}"
)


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
    text = re.sub(r"""\stype\s*=\s*["']integer["']""", "", text)  # libSBML's stop at 2**31
    text = text.replace("<math>", '<math xmlns="http://www.w3.org/1998/Math/MathML">')
    _Checker().check(text)
    libsbml = require("libsbml")
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        serious = error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        optional = error.getPackage() not in ("", "core")
        if not serious or optional or error.getErrorId() in _HARMLESS:
            continue
        detail = error.getMessage().strip().splitlines()[-1].strip()
        if not _PLAIN.search(detail):
            detail = "" if detail.startswith("Reference:") else detail[:400]
            short = error.getShortMessage()
            raise ModelError(f"Line {error.getLine()} is not valid SBML. {short}. {detail}")
    if document.getModel() is None:
        raise ModelError("The SBML holds no <model>.")
    return document


class _Checker:
    """Reads the XML before libSBML does.

    That expands entities, recurses without limit, and reads "1,5" in math as 1.
    """

    def __init__(self) -> None:
        self.open: list[list[Any]] = []  # each open element's kind and its number of children
        self.digits: list[str] = []
        self.prose = 0  # how many of the open elements are notes or annotations
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.digits.append

    def check(self, text: str) -> None:
        try:
            self.parser.Parse(text, False)
        except expat.ExpatError as error:
            raise ModelError(f"The file is not well-formed XML: {error}.") from None
        try:
            self.parser.Parse("", True)
        except expat.ExpatError:
            raise ModelError(
                "The file is cut off: it ends before </sbml>. Save or download it again."
            ) from None

    def error(self, problem: str) -> ModelError:
        return ModelError(f"Line {self.parser.CurrentLineNumber} {problem}.")

    def doctype(self, name: str, system: str | None, public: str | None, internal: int) -> None:
        if system or public or internal:
            raise self.error(
                "has a DOCTYPE, which can declare XML entities. Those are never expanded or "
                "fetched, and SBML needs none: remove it"
            )

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        kind = tag.rpartition(" ")[2]
        if not self.open:
            _check_root(kind, attributes)
        elif not self.prose:
            parent = self.open[-1]
            parent[1] += 1
            if parent[1] > _MOST_CHILDREN.get(parent[0], MAX_BYTES):
                most = _MOST_CHILDREN[parent[0]]
                raise self.error(f"passes the limit of {most:,} on the elements in <{parent[0]}>")
            if kind == "reaction" and attributes.get("fast", "0").strip() not in ("false", "0"):
                raise self.error(
                    f"marks the reaction {attributes.get('id')!r} as fast, and fast reactions "
                    'are not simulated. Give it its true rates and fast="false"'
                )
        if len(self.open) >= MAX_NESTING:
            raise self.error(f"passes the limit of {MAX_NESTING} levels of nesting")
        if kind == "sep":
            self.digits.append(" <sep/> ")
        else:
            self.digits[:] = [attributes.get("type", "real"), ": "]
        self.prose += kind in _PROSE
        self.open.append([kind, 0])

    def end(self, tag: str) -> None:
        kind = self.open.pop()[0]
        self.prose -= kind in _PROSE
        if kind == "cn" and not self.prose:
            written = " ".join("".join(self.digits).split())
            if not _NUMBER.fullmatch(written):
                raise self.error(f"has a number that cannot be read ({written[:60]})")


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
