"""The text of cells to numbers. Where two readings are possible, neither is taken."""

import math
import re
from collections.abc import Iterable

import numpy as np

from bayesbundle.data.grid import SPREADSHEET_ERROR
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

EXACT, BELOW, AT_MOST, ABOVE, AT_LEAST, BETWEEN = range(6)

_LIMITS = {"<=": AT_MOST, "≤": AT_MOST, "<": BELOW, ">=": AT_LEAST, "≥": AT_LEAST, ">": ABOVE}
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "--", "—", "."}
_PLAIN_SIGNS = str.maketrans("−–‐‑\u00a0\u202f\u2009’", "----   '")
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
# The pattern of a number for each decimal mark. Digits may be grouped in threes.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, other in ((".", ","), (",", "."))
}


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
    """Return the decimal marks without which some of these numbers cannot be read."""
    marks = set()
    for text in texts:
        digits = _split_limit(text)[1]
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(digits)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


# Plate readers write these for a reading that is too high.
OVERFLOW = re.compile(r"\s*(OVRFLW|OVER(FLOW)?|#SAT)\s*", re.IGNORECASE)


def read_number(text: str, mark: str | None) -> tuple[float, int]:
    """Return the number, NaN if missing, and how it is censored. `mark` is None if unknown."""
    if is_missing(text):
        return math.nan, EXACT
    if SPREADSHEET_ERROR.match(text) or text.startswith("="):
        what = "a formula with no stored value" if text[0] == "=" else "a spreadsheet's error"
        raise InputError(f"{text!r} is {what}. Mend or recalculate it and save, or empty the cell.")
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
    if OVERFLOW.fullmatch(text):
        raise InputError(
            f"{text!r} marks a reading over the instrument's range. Give the top of that range in "
            "the model file, as in [data] overflow = 4."
        )
    if not readings or not math.isfinite(min(readings)):
        raise InputError(
            f"{text!r} is not a finite number. Leave a missing value empty, write a detection "
            "limit as <0.05, and begin a line of notes with #."
        )
    return readings.pop(), limit


def written(values: Array, limits: Array) -> Array:
    """Return a column that reads back as these numbers and limits."""
    if not limits.any():
        return values
    return np.char.add(np.array(["", "<", "<=", ">", ">="])[limits], [f"{v:.17e}" for v in values])
