"""Leaving rows out: an event table's comments, and the conditions of [data] ignore and accept."""

import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesbundle.data import cells
from bayesbundle.data.grid import is_number
from bayesbundle.data.table import Options, Table
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

# NONMEM's spellings of each comparison, and the usual ones. Longer signs come first.
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys((".EQ.", ".EQN.", "=="), operator.eq),
    **dict.fromkeys((".NE.", ".NEN.", "/=", "!="), operator.ne),
    **dict.fromkeys((".GE.", ">="), operator.ge),
    **dict.fromkeys((".LE.", "<="), operator.le),
    **dict.fromkeys((".GT.", ">"), operator.gt),
    **dict.fromkeys((".LT.", "<"), operator.lt),
    "=": operator.eq,
}
_SIGN = re.compile(f"({'|'.join(map(re.escape, _COMPARISONS))})", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_JOINED = re.compile(r"\.(AND|OR)\.|\s(and|or)\s|[&|]", re.IGNORECASE)
# NONMEM's users mark a row to ignore with a C or an @ at the start of its first cell.
_MARKED = re.compile(r"[Cc@]")
# A mark that is a word of its own, or stands before a number, is surely no label.
_PLAIN_MARK = re.compile(r"[Cc@](\b|\d|$)")
_NUMERIC = re.compile(r"[-+.\d]")


class RowTest(NamedTuple):
    """A comparison of a column's cells with a number or a label."""

    column: str
    compare: Callable[[Any, Any], Any]
    value: float | str

    def holds(self, table: Table) -> Array:
        """Mark the rows that meet the condition. Beside a number, an empty cell is zero."""
        labels = [label or "" for label in table.labels(self.column)]
        if isinstance(self.value, str):
            return self.compare(np.array(labels), self.value)
        is_text = [not (is_number(x) or cells.is_missing(x)) for x in labels]
        if self.compare not in (operator.eq, operator.ne):
            table.refuse(
                np.array(is_text), self.column, "[data] compares this to a number. Give one."
            )
        numeric, values = np.flatnonzero(np.logical_not(is_text)), np.full(len(table), np.nan)
        if len(numeric):
            found, limits = table.take(numeric).censored(self.column)
            # A limit such as <0.5 is compared by its number, but equals none.
            is_open = (limits != cells.EXACT) & (self.compare in (operator.eq, operator.ne))
            values[numeric] = np.where(is_open, np.nan, np.nan_to_num(found))
        return self.compare(values, self.value)


def _condition(key: str, text: str) -> RowTest:
    parts = [part.strip() for part in _SIGN.split(text)]
    if len(parts) != 3 or not (parts[0] and parts[2]) or _JOINED.search(text):
        raise InputError(
            f'{key}: {text.strip()!r} is no single comparison. Write one such as "FLAG.EQ.1" or '
            '"TIME > 24", or a list of them.'
        )
    compare, value = _COMPARISONS[parts[1].upper()], parts[2].strip("'\"")
    if _NUMBER.fullmatch(value):
        return RowTest(parts[0], compare, float(value))
    if compare not in (operator.eq, operator.ne):
        raise InputError(f"{key}: {value!r} is no number. Compare a label with == or !=.")
    return RowTest(parts[0], compare, value)


def conditions(options: Options, key: str) -> list[RowTest]:
    """Return the conditions of `ignore` or `accept`. Each text may list several, as NONMEM's
    (A.EQ.1, B.GT.2) does."""
    given = getattr(options, key)
    texts = [given] if isinstance(given, str) else given
    lists = (re.sub(r"^\((.*)\)$", r"\1", text.strip()) for text in texts)
    return [_condition(key, text) for own in lists for text in own.split(",")]


def filtered(table: Table, strictly: bool) -> Table:
    """Drop the rows that meet any condition of `ignore`, and those that meet none of `accept`.
    Unless `strictly`, a key whose columns the table lacks is passed over."""
    for key in ("ignore", "accept"):
        own = conditions(table.options, key)
        if not own or not (strictly or all(table.has(x.column) for x in own)):
            continue
        dropped = np.any([x.holds(table) for x in own], axis=0) == (key == "ignore")
        if dropped.all():
            raise InputError(f"{table.source}: [data] {key} leaves no row. Check its conditions.")
        if dropped.any():
            table = table.without(np.flatnonzero(dropped).tolist(), f"by [data] {key}")
    return table


def has_comment_column(table: Table) -> bool:
    return table.grid.headers[0].casefold() == "c"


def without_comments(table: Table) -> Table:
    """Drop the rows that begin with C or @, in a first column of numbers or one named C."""
    first = [cells.clean(x) if isinstance(x, str) else "0" for x in table.grid.columns[0]]
    rows = [row for row, cell in enumerate(first) if _MARKED.match(cell)]
    others = [cell or "." for cell in first if not _MARKED.match(cell)]
    if not (rows and others):
        return table
    if not has_comment_column(table):
        if not all(map(_NUMERIC.match, others)):
            return table
        # NONMEM reads no labels, but in another table these may be some.
        if table.options.rules != "nonmem":
            if 2 * len(rows) >= len(first):
                return table
            for row in [row for row in rows if not _PLAIN_MARK.match(first[row])][:1]:
                table.doubt(
                    f"{table.where(row, table.grid.headers[0])}: a row that begins with C is a "
                    f"comment, so those like {first[row]!r} are left out. If it is a label, "
                    "rename it."
                )
    return table.without(rows, "a comment")
