"""[groups.values]: known numbers and labels of each group, such as a plate's layout."""

from collections.abc import Callable
from typing import Any

from bayesbundle.model.rewriting.array_files import rows_of
from bayesbundle.model.tables import as_text, check_table
from bayesbundle.runtime.errors import InputError, place


def _values_in(raw: bytes, group_column: str) -> dict[str, dict[str, str]]:
    """Return each column of a file by the groups' labels, which are in the column of that name or
    else in the first. Cells stay text, so that they are read by the same rules as the data's."""
    headers, *rows = rows_of(raw, keeps_commas=True)
    folded = [header.casefold() for header in headers]
    own = folded.index(group_column.casefold()) if group_column.casefold() in folded else 0
    rows = [row for row in rows if row[own]]
    for kind, names in (("rows", [row[own] for row in rows]), ("columns", headers)):
        for name in (x for x in names if x and names.count(x) > 1):
            raise InputError(f"two {kind} are for {name!r}. Keep one.")
    values = {
        header: {row[own]: row[i] for row in rows}
        for i, header in enumerate(headers)
        if header and i != own
    }
    if not (values and rows):
        raise InputError("it needs a header, and a row for each group with its label and values.")
    return values


def with_group_file_read(tables: dict[str, Any], read: Callable[[str], bytes]) -> dict[str, Any]:
    """Return the tables with the contents of [groups] `file` as [groups.values], so that a result
    does not need that file."""
    groups = dict(tables.get("groups", {}))
    if "file" not in groups:
        return tables
    with place("[groups] file"):
        raw = read(file := as_text(groups.pop("file")))
        with place(file):
            values = _values_in(raw, str(groups.get("column", "ID")))
    check_group_values(typed := groups.get("values", {}))
    groups["values"] = values | {key: values.get(key, {}) | own for key, own in typed.items()}
    return tables | {"groups": groups}


def check_group_values(values: Any) -> None:
    with place("[groups.values]"):
        for key, column in check_table(values).items():
            if not isinstance(column, dict) or {*map(type, column.values())} - {str, int, float}:
                raise InputError(
                    f"{key} needs a value for each group, as in {{ A1 = 10, A2 = 30 }}."
                )
