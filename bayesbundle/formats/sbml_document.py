"""Opening an SBML file, and refusing what no ODE says."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from bayesbundle.runtime.errors import InputError, place
from bayesbundle.runtime.files import decode

# libSBML recurses, and would overflow the stack on far deeper XML.
_DEEPEST = 2000
# These packages only draw or label a model, or are part of the core.
_HARMLESS = ("layout", "render", "groups", "l3v2extendedmath")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# libSBML's errors about notes, annotations, metaids and SBO terms, which change no equation.
_COSMETIC = {10307, 10308, 10309, *range(10401, 10405), *range(10701, 10806)}


def _checked_text(raw: bytes) -> str:
    """Return the XML, declared as UTF-8. Refuse a document type, which could name other files or
    addresses, and nesting that is too deep for libSBML."""
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w.-]+)""", raw)
    text = decode(raw, declared[1].decode() if declared else None)
    text = re.sub(r"^\s*<\?xml[^>]*\?>", lambda found: "\n" * found[0].count("\n"), text)
    parser, depth = expat.ParserCreate(), [0]

    def refuse(cause: str) -> None:
        raise InputError(f"line {parser.CurrentLineNumber}: {cause}")

    def move(by: int) -> None:
        depth[0] += by
        if depth[0] > _DEEPEST:
            refuse(f"the XML is nested over {_DEEPEST:,} deep. Split that formula.")

    parser.StartDoctypeDeclHandler = lambda *_: refuse("SBML has no DOCTYPE. Remove it.")
    parser.StartElementHandler, parser.EndElementHandler = lambda *_: move(1), lambda _: move(-1)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(
            f"line {error.lineno}: not valid XML ({expat.ErrorString(error.code)}). "
            "Mend it, or export the model again."
        ) from None
    return '<?xml version="1.0" encoding="UTF-8"?>' + text


def open_document(path: Path, raw: bytes) -> Any:
    """Return libSBML's document. It owns its model, so it must outlive any use of that."""
    with place(str(path)):
        text = _checked_text(raw)
        document = libsbml.readSBMLFromString(text)
        spaces = document.getNamespaces()
        for i in range(spaces.getLength() if spaces else 0):
            uri, prefix = spaces.getURI(i), re.escape(spaces.getPrefix(i))
            found = _PACKAGE.fullmatch(uri)
            # A package that is only declared changes nothing.
            used = re.search(rf"[<\s]{prefix}:(?!required\b)\w", text) or text.count(uri) > 1
            if found and found[1] not in (*_HARMLESS, "core") and used:
                raise InputError(
                    f"the SBML package {found[1]!r} is not supported. Export the model as core "
                    "SBML; a comp model can be flattened."
                )
        for error in map(document.getError, range(document.getNumErrors())):
            harmless = error.getErrorId() in _COSMETIC or error.getPackage() in _HARMLESS
            if (error.isError() or error.isFatal()) and not harmless:
                detail = " ".join(error.getMessage().strip().splitlines()[-1].split()).rstrip(".")
                raise InputError(
                    f"line {error.getLine()}: not valid SBML: {detail}. Mend it, or export the "
                    "model again."
                )
        if document.getModel() is None:
            raise InputError("there is no SBML model in it. Choose another file.")
    return document
