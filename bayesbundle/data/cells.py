"""The text of cells to numbers and dates. Where two readings are possible, neither is taken."""

import datetime
import math
import re
from collections.abc import Iterable

import numpy as np

from bayesbundle._errors import InputError
from bayesbundle._types import Array

EXACT, BELOW, AT_MOST, ABOVE, AT_LEAST, BETWEEN = range(6)

_LIMITS = {"<=": AT_MOST, "≤": AT_MOST, "<": BELOW, ">=": AT_LEAST, "≥": AT_LEAST, ">": ABOVE}
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "--", "—", "."}
_PLAIN_SIGNS = str.maketrans("−–‐‑\u00a0\u202f\u2009’", "----   '")
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
# By decimal mark. Digits may be grouped in threes.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, other in ((".", ","), (",", "."))
}
_SPLIT_DATE = re.compile(r"(\d{1,4})([-/.])\s?(\d{1,2})\2\s?(\d{1,4})(?:[ T,]+(.+))?")
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)


def clean(text: str) -> str:
    return text.translate(_PLAIN_SIGNS).strip()


def is_missing(text: str) -> bool:
    return clean(text).casefold() in _MISSING


def _split_limit(text: str) -> tuple[int, str]:
    text = clean(text)
    for sign, limit in _LIMITS.items():
        if text.startswith(sign):
            return limit, text[len(sign) :].strip()
    return EXACT, text


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some of these numbers can only be read with."""
    marks = set()
    for text in texts:
        digits = _split_limit(text)[1]
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(digits)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def read_number(text: str, mark: str | None) -> tuple[float, int]:
    """The number, NaN if missing, and how it is censored. `mark` is None where it is unknown."""
    if is_missing(text):
        return math.nan, EXACT
    limit, digits = _split_limit(text)
    readings = {
        float(re.sub(rf"[^-+0-9eE{m}]", "", digits).replace(",", "."))
        for m in (mark or ".,")
        if _NUMBER[m].fullmatch(digits)
    }
    if len(readings) > 1:
        low, high = sorted(readings, key=abs)
        raise InputError(
            f"{text!r} may be {low:g} or {high:g}. Say which mark is the decimal one in the "
            'model file, with [data] decimal = "." or ",".'
        )
    if not readings and decimal_marks([text]):
        raise InputError(
            f"{text!r} does not have the decimal mark {mark!r} of the other numbers. Use one "
            "mark throughout."
        )
    if not readings or not math.isfinite(min(readings)):
        raise InputError(
            f"{text!r} is not a finite number. Leave a missing value empty, write a detection "
            "limit as <0.05, and begin a line of notes with #."
        )
    return readings.pop(), limit


def written(values: Array, limits: Array) -> Array:
    """A column that reads back as these numbers and limits."""
    if not limits.any():
        return values
    return np.char.add(np.array(["", "<", "<=", ">", ">="])[limits], [f"{v:.17e}" for v in values])


def looks_like_date(text: str) -> bool:
    text = clean(text)
    if _NUMBER[","].fullmatch(text):
        return False
    return bool(_SPLIT_DATE.fullmatch(text) or (_MONTH.search(text) and re.search(r"\d{4}", text)))


def date_order(texts: Iterable[str]) -> str | None:
    """Whether the day or the month comes first, if some date can only be read one way."""
    for text in texts:
        match = _SPLIT_DATE.fullmatch(clean(text))
        if match and len(match[1]) < 4 and len(match[4]) == 4:
            if int(match[1]) > 12:
                return "day-first"
            if int(match[3]) > 12:
                return "month-first"
    return None


def read_date(text: str, order: str | None) -> datetime.datetime:
    from dateutil import parser

    text = clean(text)
    match = _SPLIT_DATE.fullmatch(text)
    try:
        if not match:
            # A part that is left out would be filled in from the default, so try two.
            first, second = (parser.parse(text, default=datetime.datetime(y, y, y)) for y in (1, 3))
            if first != second:
                raise ValueError
            return first
        a, b, c = (int(match[i]) for i in (1, 3, 4))
        if len(match[1]) == 4:
            day = datetime.datetime(a, b, c)
        elif order is None and (a != b or len(match[4]) < 4):
            raise InputError(
                f"{text!r} may have the day or the month first. Say which in the model file, "
                'with [data] dates = "day-first" or "month-first".'
            )
        else:
            year = c if len(match[4]) > 2 else c + (2000 if c < 69 else 1900)
            day = datetime.datetime(year, *((a, b) if order == "month-first" else (b, a)))
        if match[5] and ":" not in match[5]:
            raise ValueError
        return parser.parse(match[5], default=day) if match[5] else day
    except InputError:
        raise
    except (ValueError, OverflowError):
        raise InputError(f"{text!r} is not a date. Write dates as 2020-03-01.") from None
