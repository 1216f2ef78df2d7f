"""A table's column of times: numbers, dates, or the readings of a clock."""

import datetime
from typing import Any

import numpy as np

from bayesbundle.data import cells, dates
from bayesbundle.data.table import Table, label_of
from bayesbundle.runtime.errors import InputError, place
from bayesbundle.runtime.types import Array

Origin = datetime.datetime | None
MISSING_TIME = "the time is missing. Add it or remove the row."


def read_times(table: Table, key: str, origin: Origin, numbered: bool) -> tuple[Array, Origin]:
    """Return the times in the table's unit, and the date of time zero. Dates count from `origin`,
    or else from the first. `numbered` says that the model starts at a number, so that eight digits
    are no date."""
    column = table.cells(key)
    first = next((x for x in column if label_of(x) and not cells.is_missing(str(x))), None)
    in_digits = not numbered and dates.is_date_in_digits(label_of(first) or "")
    is_clock = dates.read_clock(first) is not None
    if table.understood or not (in_digits or is_clock or dates.looks_like_date(first)):
        return table.numbers(key), origin
    # Each distinct cell, with its first row.
    rows: dict[Any, int] = {}
    for row, cell in enumerate(column):
        if label_of(cell) and not cells.is_missing(str(cell)):
            rows.setdefault(cell, row)
    if is_clock:
        found = _spans(table, key, rows)
    else:
        found, origin = _since(table, key, rows, origin)
    return np.array([found[x] / table.unit if x in found else np.nan for x in column]), origin


def _spans(table: Table, key: str, rows: dict[Any, int]) -> dict[Any, datetime.timedelta]:
    spans = {}
    for cell, row in rows.items():
        if (span := dates.read_clock(cell)) is None:
            raise InputError(
                f"{table.where(row, key)}: {cell!r} is no time such as 1:30:00, as those above it "
                "are. Write all of them alike."
            )
        spans[cell] = span
    cell, row = next(iter(rows.items()))
    low, high = min(spans.values()), max(spans.values())
    if table.unit < datetime.timedelta(hours=1) and str(cell).count(":") == 1:
        raise InputError(
            f"{table.where(row, key)}: {cell!r} may be hours and minutes, or minutes and seconds. "
            "Write all three, as in 0:01:30."
        )
    if spans[cell] > low or low > (high - low) / 2:
        table.doubt(
            f"{table.where(row, key)}: {cell} is read as the time since the start. If it is a time "
            "of day, write the date before it."
        )
    return spans


def _since(
    table: Table, key: str, rows: dict[Any, int], origin: Origin
) -> tuple[dict[Any, datetime.timedelta], datetime.datetime]:
    moments, names = {}, {dates.zone_name(x): row for x, row in rows.items() if isinstance(x, str)}
    zone_matters = len(names) > 1 or (origin and origin.tzinfo)
    for name, row in names.items():
        if name and name not in dates.ZONES and zone_matters:
            raise InputError(
                f"{table.where(row, key)}: the zone {name} is unknown or has several meanings. "
                "Write its offset, as in +05:30."
            )
    for cell, row in rows.items():
        with place(table.where(row, key)):
            given = cell if isinstance(cell, datetime.date) else label_of(cell)
            moments[cell] = dates.read_date(given, table.date_order)
            if (moments[cell].tzinfo is None) != (next(iter(moments.values())).tzinfo is None):
                raise InputError("only some of the times have a zone. Give it to all or to none.")
    earliest = min(moments.values())
    # A start or a table without a zone is in that of the other.
    if origin and not (origin.tzinfo and earliest.tzinfo):
        origin = origin.replace(tzinfo=earliest.tzinfo)
    origin = origin or earliest
    return {cell: moment - origin for cell, moment in moments.items()}, origin
