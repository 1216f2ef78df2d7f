"""[dimensions]: the labels that an index runs over."""

import re
from collections.abc import Mapping
from typing import Any

from bayesbundle.expressions.names import is_name
from bayesbundle.model.rewriting.draft import Axis, Draft
from bayesbundle.runtime.errors import InputError, check_count, place, suggest

# Every label becomes a line of its own.
MOST_LABELS = 10_000
_LABEL = re.compile(r"""[^\[\](),'"#\s]([^\[\](),'"\n]*[^\[\](),'"\s])?""")


def _listed(key: str, entry: list[Any]) -> Axis:
    is_numbered = all(type(x) in (int, float) for x in entry)
    if not entry or not (is_numbered or all(isinstance(x, str) for x in entry)):
        raise InputError("give a list of numbers, or one of labels in quotes.")
    labels = tuple(number_label(x) if is_numbered else x for x in entry)
    for label in labels:
        if not _LABEL.fullmatch(label):
            raise InputError(
                f"{label!r} cannot be a label. Leave out brackets, commas, quotes, and spaces at "
                "its ends."
            )
    if len(set(labels)) < len(labels):
        raise InputError("a label is given twice. Keep one.")
    check_count("the number of labels", len(labels), 1, MOST_LABELS)
    return Axis(key, labels, is_numbered)


def number_label(value: float) -> str:
    return f"{value:.12g}"


def _axis(key: str, entry: Any, table: Mapping[str, Any], constants: Mapping[str, Any]) -> Axis:
    if isinstance(entry, str) and entry not in constants:
        if not isinstance(other := table.get(entry, ""), str) or other in constants:
            return _axis(key, other, table, constants)
        known = [x for x in table if not isinstance(table[x], str)]
        raise InputError(f"{entry!r} is no dimension with labels. {suggest(entry, known)}")
    if isinstance(entry, list):
        return _listed(key, entry)
    count = constants[entry] if isinstance(entry, str) else entry
    check_count("its length", count, 1, MOST_LABELS)
    return Axis(key, tuple(str(i + 1) for i in range(count)), True)


def read_dimensions(draft: Draft) -> dict[str, Axis]:
    table, found = draft.read("dimensions"), {}
    for key, entry in table.items():
        with place(f"[dimensions] {key}"):
            if not is_name(key):
                raise InputError("this is not a name. Use letters, digits and _.")
            if other := draft.owner(key):
                raise InputError(f"[{other}] has this name too. Rename one.")
            if key in ("chain", "draw", draft.read("time").get("name", "t")):
                raise InputError("the time or the results use this name. Choose another.")
            found[key] = _axis(key, entry, table, draft.read("constants"))
    for key, axis in found.items():
        for label in found.keys() & set(axis.labels):
            raise InputError(f"[dimensions] {key}: {label!r} is a dimension too. Rename one.")
    return found
