"""Dates that are typed in a model, as times since its start.

Left as they are, 2023-05-01 and 01/05/2023 would be read as arithmetic.
"""

import datetime
import re
from collections.abc import Mapping
from typing import Any

from bayesbundle.expressions.names import SUBSCRIPT
from bayesbundle.model.tables import check_table, plain
from bayesbundle.model.time_table import read_time, time_of
from bayesbundle.runtime.errors import InputError, place

_YEAR, _MONTH = r"(?:1[6-9]|2[01])\d\d", r"(?:0?[1-9]|1[0-2])"
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
_ISO = rf"{_YEAR}-(?:0[1-9]|1[0-2])-[0-3]\d(?:[T ]\d\d:\d\d(?::\d\d)?)?"
# These spellings are refused. They have the day or the month first, or other signs.
_OTHER = "|".join(
    f"{_DAY}{sign}{_DAY}{sign}{_YEAR}|{_YEAR}{sign}{_MONTH}{sign}{_DAY}" for sign in "-–−/"
)
# A zone could as well be a number that is added.
_ZONED = rf"{_YEAR}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?[-+]\d\d(?::?\d\d)?"
_SHORT = rf"{_DAY}/{_DAY}/(?P<short_year>\d\d)"
# A subscript, or a text that a column is tested for, may hold anything.
_DATE = re.compile(
    rf"""{SUBSCRIPT}|[=!]=\s*(?:'[^']*'|"[^"]*")|(?<![\w.])(?P<quote>['"]?)"""
    rf"(?:(?P<zoned>{_ZONED})|(?P<iso>{_ISO})|(?P<other>{_OTHER})|{_SHORT})(?P=quote)(?![\w.])"
)
# Such as 1/24/60 is arithmetic, unless it ends within so many years of the model's start.
_NEAR_YEARS = 3
# These tables hold no formulas, or read their own dates.
_UNCHANGED = ("time", "data", "labels", "dimensions", "training", "scales")
# Under these keys stand names and labels.
_NAMING_KEYS = ("column", "file", "values")


def with_times(text: str, time_table: Any) -> str:
    """Return a formula with each date replaced by its time, given the model's [time]."""

    def as_time(match: re.Match[str]) -> str:
        if match["quote"] is None:
            return match[0]
        # The direction of time has no bearing on its origin and unit.
        given = {k: x for k, x in check_table(plain(time_table)).items() if k != "end"}
        time = read_time(given, is_backward=False)
        if (year := match["short_year"]) and not (
            time.origin and abs(int(year) - time.origin.year % 100) <= _NEAR_YEARS
        ):
            return match[0]
        if not match["iso"]:
            raise InputError(
                f"{match[0]} looks like a date. Write a date as in 2023-05-01 or 2023-05-01T12:00, "
                "or put spaces around the signs if this is arithmetic."
            )
        if time.origin is None:
            raise InputError(
                f"{match['iso']} is a date, but the model does not start on one. Add [time] "
                'start = "YYYY-MM-DD", or write the time since the start as a number.'
            )
        return f"({time_of(match['iso'], time.origin, time.unit)!r})"

    return _DATE.sub(as_time, text)


def _converted(entry: Any, time_table: Any) -> Any:
    if isinstance(entry, Mapping):
        return {k: x if k in _NAMING_KEYS else _converted(x, time_table) for k, x in entry.items()}
    if isinstance(entry, list | tuple):
        return [_converted(x, time_table) for x in entry]
    text = entry.isoformat() if isinstance(entry, datetime.date) else entry
    if not isinstance(text, str) or (changed := with_times(text, time_table)) == text:
        return entry
    # A date by itself may stand where only a number can, as among the times of a dose.
    return float(changed.strip("() ")) if re.fullmatch(_ISO, text.strip()) else changed


def with_dates_as_times(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's tables, as a user typed them, with a number in the place of each date."""
    found = dict(tables)
    for heading, table in tables.items():
        if heading in _UNCHANGED or not isinstance(table, Mapping):
            continue
        found[heading] = {}
        for key, entry in table.items():
            with place(f"[{heading}] {key}"):
                is_kept = heading == "groups" and key in _NAMING_KEYS
                own = entry if is_kept else _converted(entry, tables.get("time", {}))
                found[heading][key] = own
    return found
