"""The numbers of a constant array, from a CSV file beside the model."""

import csv
import math
from collections.abc import Sequence
from typing import Any

from bayesbundle.model.rewriting.dimensions import number_label
from bayesbundle.model.rewriting.draft import Axis
from bayesbundle.runtime.errors import InputError, check_known
from bayesbundle.runtime.files import decode

Rows = list[list[str]]


def _number(cell: str) -> float | None:
    try:
        return float(cell) if math.isfinite(float(cell)) else None
    except ValueError:
        return None


def rows_of(raw: bytes, keeps_commas: bool = False) -> Rows:
    """Return a file's cells. Unless it `keeps_commas`, a comma within a cell is a decimal one."""
    text = decode(raw).removeprefix("\ufeff")
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and line[0] != "#"]
    if not lines:
        raise InputError("the file is empty. Add the numbers.")
    delimiter = next((x for x in "\t;," if x in lines[0]), None)
    try:
        rows = list(csv.reader(lines, delimiter=delimiter) if delimiter else map(str.split, lines))
    except csv.Error as error:
        raise InputError(f"this is no CSV file: {error}. Save it as one.") from None
    if delimiter and delimiter != "," and not keeps_commas:
        rows = [[cell.replace(",", ".") for cell in row] for row in rows]
    # R leaves out the header of the column of labels.
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1:
        rows[0].insert(0, "")
    if len({len(row) for row in rows}) > 1:
        raise InputError("its rows differ in length. Give each the same number of cells.")
    return [[cell.strip() for cell in row] for row in rows]


def _places(cells: Sequence[str], axis: Axis) -> list[int] | None:
    """Return where each of the axis's labels stands among the cells, or None unless all do once."""
    if axis.is_numbered:
        cells = [x if (value := _number(x)) is None else number_label(value) for x in cells]
    where = {cell: i for i, cell in enumerate(cells)}
    found = sorted(filter(set(axis.labels).__contains__, cells))
    return [where[label] for label in axis.labels] if found == sorted(axis.labels) else None


def _in_order(header: list[str] | None, body: Rows, axis: Axis, used: Sequence[int]) -> Rows:
    """Return the rows by their labels, if a column besides the `used` ones has those. One that
    has the axis's name must."""
    others = [i for i in range(len(body[0])) if i not in used]
    named = [i for i in others if header and header[i] == axis.name]
    for i in named or others:
        if places := _places([row[i] for row in body], axis):
            return [body[place] for place in places]
    if named or (0 in others and any(_number(row[0]) is None for row in body)):
        which = f"column {axis.name!r}" if named else "first column"
        raise InputError(
            f"its {which} does not hold the labels of {axis.name}, which are "
            f"{', '.join(axis.labels[:8])}. Spell them alike, or remove that column."
        )
    return body


def _columns(header: list[str] | None, width: int, wanted: Axis | str | None) -> list[int]:
    """Return the columns of values: those of an axis, the one of a name, or else the only one."""
    if isinstance(wanted, str):
        check_known(wanted, header or (), f"it has no column {wanted!r}.")
        return [(header or []).index(wanted)]
    if wanted and header:
        if places := _places(header, wanted):
            return places
        raise InputError(
            f"its header does not hold the labels of {wanted.name}, which are "
            f"{', '.join(wanted.labels[:8])}. Spell them alike, or remove the header."
        )
    count = len(wanted.labels) if wanted else 1
    if width not in (count, count + 1):
        remedy = "Correct it." if wanted else 'Name one, as in column = "N".'
        raise InputError(f"it has {width} columns, and {count} of numbers are needed. {remedy}")
    return list(range(width - count, width))


def read_array(raw: bytes, axes: Sequence[Axis], column: str | None) -> list[Any]:
    """Return a vector or a matrix as lists. Rows and columns are matched by their labels if the
    file has those, and otherwise by their order."""
    if len(axes) > 2 or (column and len(axes) > 1):
        raise InputError("a file holds a matrix, or a vector in one `column`. Use lists for more.")
    rows, count = rows_of(raw), len(axes[0].labels)
    is_across = len(rows) == 1 or (len(rows) == 2 and _places(rows[0], axes[0]))
    if len(axes) == 1 and not column and is_across and len(rows[0]) == count:
        rows = [list(cells) for cells in zip(*rows, strict=True)]
    # A row of numbers is a header only if it has the columns' labels, or a name.
    is_text = any(_number(cell) is None for cell in rows[0])
    has_header = len(rows) == count + 1 and (is_text or len(axes) == 2)
    header, body = (rows[0], rows[1:]) if has_header else (None, rows)
    if len(body) != count:
        raise InputError(f"it has {len(body)} rows, and {axes[0].name} has {count} labels.")
    used = _columns(header, len(body[0]), column or next(iter(axes[1:]), None))
    ordered = _in_order(header, body, axes[0], used)
    if not column and used[0] == 1 and not (header and axes[1:]) and ordered is body:
        raise InputError(
            f"its first column is neither the labels of {axes[0].name} nor needed. Remove it."
        )
    for cell in (row[i] for row in ordered for i in used if _number(row[i]) is None):
        raise InputError(f"{cell!r} is no finite number. Correct it.")
    values = [[float(row[i]) for i in used] for row in ordered]
    return values if len(axes) == 2 else [row[0] for row in values]
