"""Reading [time]."""

import datetime
from typing import Any, NamedTuple

from bayesbundle.expressions.names import base_of
from bayesbundle.model.tables import as_number, as_text, check_table
from bayesbundle.runtime.errors import InputError, check_choice, place, refusing

# The units of time, in seconds. A year is a Julian one, and a month is a twelfth of it.
_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_UNITS |= {"months": 2_629_800, "years": 31_557_600}


class TimeTable(NamedTuple):
    """What [time] says.

    Attributes:
        name: The name of the time on the solver's clock.
        typed_name: The user's name for it, which differs if it runs backward.
        columns: The headers to look for, best first.
        origin: The start, if that is a date.
        is_numbered: Whether the start is given as a number.
    """

    name: str
    typed_name: str
    columns: list[str]
    unit_name: str
    unit: datetime.timedelta
    origin: datetime.datetime | None
    start: float
    is_numbered: bool
    end: float | None


def _as_date(text: str) -> datetime.datetime:
    cause = f"expected a number without quotes or a date such as 2020-03-01, not {text!r}."
    with refusing(cause, ValueError):
        return datetime.datetime.fromisoformat(text)


def time_of(text: str, origin: datetime.datetime, unit: datetime.timedelta) -> float:
    """Return a date's time since the origin. A date without a zone is in the origin's."""
    date = _as_date(text)
    if not (date.tzinfo and origin.tzinfo):
        date = date.replace(tzinfo=origin.tzinfo)
    return (date - origin) / unit


def read_time(table: Any, is_backward: bool) -> TimeTable:
    with place("[time]"):
        time = check_table(table, ("name", "column", "start", "end", "unit"))
        unit_name = as_text(time.get("unit", "days"))
        check_choice("unit", unit_name, _UNITS)
        unit = datetime.timedelta(seconds=_UNITS[unit_name])
        name = as_text(time.get("name", "t"))
        typed = base_of(name) if is_backward else name
        column = as_text(time["column"]) if "column" in time else None
        columns = [column] if column else [typed, "time"]
    with place("[time] start"):
        start = time.get("start", 0)
        origin = _as_date(start) if isinstance(start, str) else None
        start = 0.0 if origin else as_number(start)
        is_numbered = "start" in time and not origin
    with place("[time] end"):
        end = time.get("end")
        if origin and isinstance(end, str):
            end = time_of(end, origin, unit)
        end = None if end is None else as_number(end)
        if end is not None and end <= start:
            raise InputError("this is not after the start, as the time runs. Change one.")
    return TimeTable(name, typed, columns, unit_name, unit, origin, start, is_numbered, end)
