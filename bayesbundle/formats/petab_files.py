"""A PEtab problem's files: the YAML that lists them, and tables whose rows know their place.

petab's own loaders would fetch a URL, and their errors name no row. So only its schemas and its
grammar are used.
"""

import csv
import difflib
import io
import math
import re
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jsonschema
import yaml
from petab.v1.yaml import validate_yaml_syntax

from bayesbundle.formats.translation import Translation
from bayesbundle.runtime.errors import InputError, check_choice, check_known, place
from bayesbundle.runtime.files import decode

_IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.I | re.A)
# An address begins with a scheme, which a drive letter is not, or names a network share.
_ADDRESS = re.compile(r"[A-Za-z][\w+.-]+:|//|\\\\")
_KINDS = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")
# PEtab allows further columns, so a slip in one of these headers would silently change the problem.
_OPTIONAL = (
    *("preequilibrationConditionId", "experimentId", "observableTransformation", "nominalValue"),
    *("noiseDistribution", "parameterScale", "objectivePriorType", "objectivePriorParameters"),
    *("priorDistribution", "priorParameters"),
)
# A header that is at least this similar to one of those is taken for a slip.
_MISSPELT = 0.9


def as_number(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text) else None


@dataclass(frozen=True, eq=False)
class Row:
    where: str
    cells: dict[str, str]

    def at(self, column: str) -> AbstractContextManager[None]:
        return place(f"{self.where}, column {column!r}")

    def text(self, column: str) -> str:
        """Return a cell's text. NaN counts as empty, as pandas writes and reads it."""
        cell = self.cells.get(column, "")
        return "" if cell.lower() == "nan" else cell

    def filled(self, column: str) -> str:
        if not self.text(column):
            raise InputError(f"{self.where}, column {column!r}: this is empty. Fill it in.")
        return self.text(column)

    def identifier(self, column: str) -> str:
        if not _IDENTIFIER.fullmatch(text := self.filled(column)):
            with self.at(column):
                raise InputError(f"{text!r} is no id. Use A to Z, _ and, after the first, digits.")
        return text

    def reference(self, column: str, known: Collection[str]) -> str:
        text = self.filled(column)
        with self.at(column):
            check_known(text, known, f"{text!r} is not defined.")
        return text

    def choice(self, column: str, choices: Iterable[str], default: str) -> str:
        with self.at(column):
            check_choice("it", text := self.text(column) or default, choices)
        return text

    def number(self, column: str, allowed: Collection[float] = ()) -> float:
        """Return a cell's number, which must be finite or one of the infinities `allowed`."""
        value = as_number(self.filled(column))
        if value is None or not (math.isfinite(value) or value in allowed):
            with self.at(column):
                raise InputError(f"{self.text(column)!r} is no finite number. Give one.")
        return value

    def items(self, column: str) -> list[str]:
        return [x.strip() for x in self.text(column).split(";")] if self.text(column) else []


def by_identifier(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        first = found.setdefault(key := row.identifier(column), row)
        # Split tables may repeat a row.
        if first.cells != row.cells:
            raise InputError(f"{row.where}: {key!r} is also in {first.where}. Keep one.")
    return found


def _rows(path: Path, raw: bytes, required: Iterable[str]) -> list[Row]:
    with place(str(path)):
        reader, lines = csv.reader(io.StringIO(decode(raw)), delimiter="\t", strict=True), []
        try:
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    lines.append((reader.line_num, cells))
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}. Check its quotes.") from None
    if not lines:
        return []
    (first, header), rows = lines[0], []
    for column in (*required, *filter(None, header)):
        if header.count(column) != 1:
            cause = "twice. Keep one" if column in header else "missing. Add it, after a tab"
            raise InputError(f"{path}, line {first}: the column {column!r} is {cause}.")
    others = {key.casefold(): key for key in header if key not in _OPTIONAL}
    for column in (key for key in _OPTIONAL if key not in header):
        for near in difflib.get_close_matches(column.casefold(), others, 1, _MISSPELT):
            raise InputError(
                f"{path}, line {first}: the column {others[near]!r} would be ignored. Spell it "
                f"{column!r}, or give it a name unlike that."
            )
    for line, cells in lines[1:]:
        padded = zip(header, [*cells, *[""] * len(header)], strict=False)
        row = Row(f"{path}, line {line}", {key: cell for key, cell in padded if key})
        if sum(map(bool, cells)) > sum(map(bool, row.cells.values())):
            raise InputError(f"{row.where}: a cell has no header. Look for a stray tab.")
        rows.append(row)
    return rows


class _NoAliases(yaml.SafeLoader):
    """A YAML loader that refuses aliases, since a few nested ones can stand for billions of
    entries."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            mark = self.peek_event().start_mark
            raise yaml.MarkedYAMLError(problem="write this alias out", problem_mark=mark)
        return super().compose_node(parent, index)


def _configuration(raw: bytes) -> tuple[int, dict[str, Any]]:
    try:
        content = yaml.load(decode(raw), _NoAliases)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark, cause = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        line = f"line {mark.line + 1}: " if mark else ""
        raise InputError(f"{line}not valid YAML: {cause or error}. Mend it.") from None
    version = str(content.get("format_version")) if isinstance(content, dict) else ""
    if not re.fullmatch(r"[12](\.0){0,2}", version):
        raise InputError("this is not a PEtab 1 or 2 problem. Check its `format_version`.")
    try:
        validate_yaml_syntax(content | {"format_version": f"{version[0]}.0.0"})
    except jsonschema.ValidationError as error:
        where = "".join(f"{key}: " for key in error.absolute_path)
        raise InputError(f"{where}{error.message}. Mend it as PEtab {version[0]} says.") from None
    for key, extension in (content.get("extensions") or {}).items():
        if not isinstance(extension, dict) or extension.get("required", True):
            raise InputError(f"the PEtab extension {key!r} is not supported. Do without it.")
    return int(version[0]), content


class Files:
    def __init__(self, path: Path, translation: Translation) -> None:
        self._folder, self._translation, raw = path.parent, translation, translation.read(path)
        with place(str(path)):
            self.version, content = _configuration(raw)
            if self.version == 1:
                models = [x for problem in content["problems"] for x in problem["sbml_files"]]
                listed = content["parameter_file"]
                own = {"parameter_files": listed if isinstance(listed, list) else [listed]}
                content = (content["problems"] or [{}])[0] | own
            else:
                for model in content["model_files"].values():
                    check_choice("a model's language", model["language"].lower(), ["sbml"])
                models = [model["location"] for model in content["model_files"].values()]
            if len(models) != 1:
                raise InputError(
                    f"it has {len(models)} models, and only problems with one are supported. "
                    "Merge them, or fit each alone."
                )
            self.model = self._path(models[0])
            locations = {kind: content.get(f"{kind}_files") or () for kind in _KINDS}
            self._paths = {kind: [self._path(x) for x in own] for kind, own in locations.items()}

    def _path(self, location: object) -> Path:
        if _ADDRESS.match(text := str(location)):
            raise InputError(f"{text!r} is an address. Download the file, and give its path.")
        if "\0" in text or not (path := self._folder / text).is_file():
            raise InputError(f"there is no file {text!r}. Give its path from this file's folder.")
        return path

    def rows(self, kind: str, *required: str) -> list[Row]:
        read = self._translation.read
        return [row for path in self._paths[kind] for row in _rows(path, read(path), required)]
