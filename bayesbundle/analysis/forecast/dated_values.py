"""Dates among a scenario's values. Each stands for its time since the start, never for a sum."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesbundle.analysis.forecast.times import WRITE_DATES, as_numbers
from bayesbundle.analysis.naming import named
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.runtime.errors import InputError, place

_YEAR, _PART = r"(?:1[6-9]|2[01])\d\d", r"(?:[0-2]?\d|3[01])"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAYS = [
    r"\d{4}-\d\d-\d\d",
    *(rf"{_YEAR}{x}{_PART}{x}{_PART}|{_PART}{x}{_PART}{x}{_YEAR}" for x in ("-", "/", r"\.")),
    rf"{_YEAR}-W\d\d(?:-\d)?",
    rf"{_PART} ?{_MONTH} ?{_YEAR}",
]
# A colon after a date begins a range, so a time of day is written after a T or a space.
_CLOCK = r"(?:[T ]\d\d:\d\d(?::\d\d(?![-/.\d]))?)?"
# This finds a date within other text. It is stricter than the reader of tables, which would take
# the formula 0.5*decay for a day in December.
DATE = re.compile(rf"(?<![\w.])(?:{'|'.join(_DAYS)}){_CLOCK}(?![\w.])", re.IGNORECASE)
# These are dates only if they are the whole value.
_WHOLE_DATE = re.compile(
    rf"{_PART}[-/](?:{_MONTH})[-/]{_YEAR}|\d{{4}}-\d\d-\d\d[T ]\d\d:[-+:.\dZ]+", re.IGNORECASE
)
_SHORT_DATE = re.compile(rf"{_PART}([-/]){_PART}\1\d\d")


def as_written(value: Any) -> Any:
    """Return a value with any date as text, which run.json can hold."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return _each(as_written, value)


def _each(change: Callable[[Any], Any], value: Any) -> Any:
    is_array = np.ndim(value) > 0 if hasattr(value, "dtype") else isinstance(value, list | tuple)
    return [change(x) for x in value] if is_array else value


def _as_time(value: Any, fitted: Dataset) -> Any:
    if not isinstance(value, str):
        return _each(lambda x: _as_time(x, fitted), value)
    if DATE.fullmatch(text := value.strip()) or _WHOLE_DATE.fullmatch(text):
        return as_numbers(text, fitted)[0]
    if fitted.origin and _SHORT_DATE.fullmatch(text):
        raise InputError(
            f"{text!r} may be a date or a formula. {WRITE_DATES} Put a formula in brackets."
        )
    return DATE.sub(lambda x: f"({as_numbers(x[0], fitted)[0]!r})", value)


def with_dates_as_times(values: Any, fitted: Dataset) -> Any:
    """Return a scenario's values with each date, alone or in a formula, as a time."""
    if not hasattr(values, "items"):
        return values
    found = {}
    for key, value in values.items():
        with place(f"{named('values')}: {key}"):
            found[key] = _as_time(as_written(value), fitted)
    return found
