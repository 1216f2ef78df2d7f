"""Opening an SBML file, and refusing what no ODE says."""

import re
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import libsbml

from bayesbundle.formats.xml_text import parse_xml
from bayesbundle.runtime.errors import InputError, place

# libSBML recurses, and would overflow the stack on far deeper XML.
_DEEPEST = 2000
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# This package is part of the core from Level 3 Version 2 on.
_SUPPORTED = "l3v2extendedmath"
# libSBML flattens a model that is composed of others by this package.
_COMPOSED = "comp"
# These packages, elements and attributes only draw or label a model.
_COSMETIC_PACKAGES = ("layout", "render", "groups")
_COSMETIC_ELEMENTS = (
    *("notes", "annotation", "message"),
    *("listOfLayouts", "listOfRenderInformation", "listOfGlobalRenderInformation"),
)
_COSMETIC_ATTRIBUTES = ("metaid", "sboTerm")
# The namespaces of Level 2's layout and render markup begin so.
_LEVEL_2_LAYOUT = "http://projects.eml.org/bcb/sbml/"
# The core's namespace, by level and version.
_NAMESPACES = {
    (x.getLevel(), x.getVersion()): x.getURI()
    for x in libsbml.SBMLNamespaces.getSupportedNamespaces()
}


def _core_namespace(tag: str, attributes: dict[str, str], line: int) -> str:
    """Return the root's namespace. Refuse one that does not fit the level, on which libSBML would
    end the process."""
    prefix, _, own = tag.rpartition(":")
    if own != "sbml":
        raise InputError("there is no SBML model in it. Choose another file.")
    texts = [attributes.get(key, "").strip() for key in ("level", "version")]
    level, version = (int(x) if re.fullmatch("[0-9]{1,3}", x) else 0 for x in texts)
    uri = attributes.get(f"xmlns:{prefix}" if prefix else "xmlns", "")
    if _NAMESPACES.get((level, version)) != uri:
        raise InputError(
            f"line {line}: not valid SBML: level {texts[0]!r} and version {texts[1]!r} do not fit "
            f"the namespace {uri!r}. Mend it, or export the model again."
        )
    return uri


def _package(uri: str) -> str | None:
    found = _PACKAGE.fullmatch(uri)
    if found and found[1] not in (_SUPPORTED, _COMPOSED):
        return found[1]
    return "layout" if uri.startswith(_LEVEL_2_LAYOUT) else None


class _Core:
    """A file's XML without the markup that changes no equation, so that no fault in that can stop
    libSBML. Every element stays on its line."""

    def __init__(self, raw: bytes) -> None:
        self._parts, self._line = ['<?xml version="1.0" encoding="UTF-8"?>'], 1
        # For each open element, the package of each prefix. One that is not declared names its own.
        self._scopes: list[dict[str, str | None]] = [{key: key for key in _COSMETIC_PACKAGES}]
        # How many of the open elements are left out.
        self._hidden, self._namespace = 0, ""
        # A composed model may point to an element by its metaid.
        self._is_composed = False
        parse_xml(raw, self._start, self._end, self._characters)
        self.text = "".join(self._parts)

    def _is_cosmetic(self, prefix: str, line: int) -> bool:
        package = self._scopes[-1].get(prefix)
        if package and package not in _COSMETIC_PACKAGES:
            raise InputError(
                f"line {line}: the SBML package {package!r} is not supported. Export the model as "
                "core SBML."
            )
        return bool(package)

    def _keeps(self, attribute: str, value: str, line: int) -> bool:
        prefix, _, own = attribute.rpartition(":")
        if "xmlns" in (prefix, attribute):
            # The namespace of another level would make libSBML end the process too.
            is_foreign = value in _NAMESPACES.values() and value != self._namespace
            return not (is_foreign or _package(value))
        if not prefix:
            return own not in _COSMETIC_ATTRIBUTES or (own == "metaid" and self._is_composed)
        # A package that is only declared changes nothing.
        if own == "required":
            return not self._scopes[-1].get(prefix)
        return not self._is_cosmetic(prefix, line)

    def _start(self, tag: str, attributes: dict[str, str], line: int) -> None:
        prefix, _, own = tag.rpartition(":")
        if len(self._scopes) == 1:
            self._namespace = _core_namespace(tag, attributes, line)
            self._is_composed = any(f"/{_COMPOSED}/" in x for x in attributes.values())
        if self._hidden or own in _COSMETIC_ELEMENTS:
            self._hidden += 1
            return
        declared = {k[6:]: _package(x) for k, x in attributes.items() if k.split(":")[0] == "xmlns"}
        self._scopes.append(self._scopes[-1] | declared if declared else self._scopes[-1])
        if len(self._scopes) > _DEEPEST:
            raise InputError(
                f"line {line}: the XML is nested over {_DEEPEST:,} deep. Split that formula."
            )
        if own == "externalModelDefinition":
            raise InputError(
                f"line {line}: a model in another file is not supported. Copy it into this one, "
                "or flatten the model."
            )
        if self._is_cosmetic(prefix, line):
            self._scopes.pop()
            self._hidden = 1
            return
        kept = (f" {k}={quoteattr(x)}" for k, x in attributes.items() if self._keeps(k, x, line))
        self._parts += ["\n" * (line - self._line), f"<{tag}{''.join(kept)}>"]
        self._line = line

    def _end(self, tag: str) -> None:
        if self._hidden:
            self._hidden -= 1
        else:
            self._scopes.pop()
            self._parts.append(f"</{tag}>")

    def _characters(self, text: str) -> None:
        if not self._hidden:
            self._parts.append(escape(text).replace("\n", " "))


def _refuse_errors(document: Any, cause: str) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split()).rstrip(".")
            raise InputError(
                f"line {error.getLine()}: {cause}: {detail}. Mend it, or export the model again."
            )


def _flatten(document: Any) -> None:
    """Write a composed model's parts into it. Their ids become those such as part__x."""
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _refuse_errors(document, "its submodels cannot be flattened")
        raise InputError("its submodels cannot be flattened. Export the model as core SBML.")


def open_document(path: Path, raw: bytes) -> Any:
    """Return libSBML's document. It owns its model, so it must outlive any use of that."""
    with place(str(path)):
        document = libsbml.readSBMLFromString(_Core(raw).text)
        _refuse_errors(document, "not valid SBML")
        if document.getModel() is None:
            raise InputError("there is no SBML model in it. Choose another file.")
        if document.getPlugin(_COMPOSED) is not None:
            _flatten(document)
    return document
