"""[groups.values]: known numbers and labels of each group, such as a plate's layout."""

from collections.abc import Callable
from typing import Any

from bayesbundle.model.rewriting.array_files import as_cell_number, rows_of
from bayesbundle.model.tables import as_text, check_table
from bayesbundle.runtime.errors import InputError, place


def _values_in(raw: bytes) -> dict[str, dict[str, Any]]:
    """Return each column of a file by the labels in its first column. Empty cells are left out."""
    (_, *headers), *rows = rows_of(raw)
    labels = [row[0] for row in rows]
    if not (headers and rows):
        raise InputError("it needs a header, and a row for each group that begins with its label.")
    for kind, names in (("rows", labels), ("columns", headers)):
        for name in (x for x in names if x and names.count(x) > 1):
            raise InputError(f"two {kind} are for {name!r}. Keep one.")
    return {
        header: {
            row[0]: row[i] if (number := as_cell_number(row[i])) is None else number
            for row in rows
            if row[0] and row[i]
        }
        for i, header in enumerate(headers, 1)
        if header
    }


def with_group_file_read(tables: dict[str, Any], read: Callable[[str], bytes]) -> dict[str, Any]:
    """Return the tables with the contents of [groups] `file` as [groups.values], so that a result
    does not need that file."""
    groups = dict(tables.get("groups", {}))
    if "file" not in groups:
        return tables
    with place("[groups] file"):
        raw = read(file := as_text(groups.pop("file")))
        with place(file):
            groups["values"] = _values_in(raw) | check_table(groups.get("values", {}))
    return tables | {"groups": groups}


def check_group_values(values: Any) -> None:
    with place("[groups.values]"):
        for key, column in check_table(values).items():
            if not isinstance(column, dict) or {*map(type, column.values())} - {str, int, float}:
                raise InputError(
                    f"{key} needs a value for each group, as in {{ A1 = 10, A2 = 30 }}."
                )
