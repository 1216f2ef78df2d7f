"""Options whose values Click cannot read by itself."""

import decimal
import re
from typing import Any

from bayesbundle.runtime.errors import InputError, refusing

# This keeps a slip in STEP from filling the memory.
_MOST_TIMES = 1_000_000
# What a further value of each list looks like.
_ASSIGNMENT = r"[^-/\\=][^/\\=]*=.*"
_DATE = r"\d{4}-\d\d-\d\d"
_LISTS = {"--times": rf"[-+]?([\d.]+(e[-+]?\d+)?|inf)(:.*)?|{_DATE}([T :].*)?"}
_LISTS |= {"--set": _ASSIGNMENT, "--vary": _ASSIGNMENT}


def with_lists_repeated(arguments: list[str]) -> list[str]:
    """Rewrite `--times 1 2` as `--times 1 --times 2`, the only list that Click's options know."""
    result: list[str] = []
    for argument in arguments:
        option = result[-2] if len(result) > 1 else ""
        if option in _LISTS and re.fullmatch(_LISTS[option], argument, re.I):
            result.append(option)
        result.append(argument)
    return result


def read_times(words: list[str], flag: str = "--times") -> list[float]:
    """Read numbers and ranges START:STOP:STEP. A range includes STOP if a step lands on it."""
    times: list[float] = []
    for word in words:
        try:
            if ":" not in word:
                times.append(float(word))
                continue
            start, stop, step = map(decimal.Decimal, word.split(":"))
            count = int((stop - start) / step) + 1 if step > 0 and stop >= start else 0
        except (ValueError, ArithmeticError):
            count = 0
        if not 0 < count <= _MOST_TIMES - len(times):
            raise InputError(
                f"{flag}: cannot use {word!r}. Give numbers, or START:STOP:STEP with a positive "
                f"step and at most {_MOST_TIMES:,} times."
            )
        times += [float(start + i * step) for i in range(count)]
    return times


def read_values(words: list[str]) -> dict[str, float]:
    values = {}
    for word in words:
        key, _, text = (part.strip() for part in word.rpartition("="))
        with refusing(f"--set: cannot read {word!r}. Write NAME=NUMBER.", ValueError):
            value = float(text if key else "")
        if key in values:
            raise InputError(f"--set: {key!r} is given twice. Keep one.")
        values[key] = value
    return values


def read_moments(words: Any, posterior: Any) -> list[float] | None:
    """Read times that may be dates too, which count from a fit's first day."""
    from bayesbundle.analysis.answer import fitted_model
    from bayesbundle.analysis.forecast.times import as_numbers

    if not words:
        return None
    _, dataset = fitted_model(posterior, "this command")

    def as_number(date: re.Match[str]) -> str:
        return repr(as_numbers(date[0], dataset)[0])

    # A colon after a date begins a range, so a time of day is written after a T or a space.
    moment = rf"{_DATE}([T ]\d\d:\d\d(:\d\d(?![-\d]))?)?"
    return read_times([re.sub(moment, as_number, word) for word in words])


def _assignments(words: list[str], flag: str) -> dict[str, str]:
    found = {}
    for word in words:
        key, _, text = (part.strip() for part in word.partition("="))
        if not (key and text):
            raise InputError(f"{flag}: cannot read {word!r}. Write NAME=VALUE.")
        if key in found:
            raise InputError(f"{flag}: {key!r} is given twice. Keep one.")
        found[key] = text
    return found


def _number_or_formula(text: str) -> float | str:
    try:
        return int(number) if (number := float(text)).is_integer() else number
    except ValueError:
        return text.strip()


def read_scenario(words: list[str] | None) -> dict[str, float | str] | None:
    """Read NAME=VALUE, where a value is a number or a formula."""
    found = _assignments(words or [], "--set")
    return {key: _number_or_formula(text) for key, text in found.items()} or None


def read_options(words: list[str]) -> dict[str, list[float | str]]:
    """Read NAME=A,B,C and NAME=START:STOP:STEP."""
    found = {}
    for key, text in _assignments(words, "--vary").items():
        # A comma within brackets belongs to its formula.
        parts = (
            map(str, read_times([text], "--vary"))
            if ":" in text
            else re.split(r",(?![^(\[]*[)\]])", text)
        )
        found[key] = [_number_or_formula(part) for part in parts]
    return found


def read_bins(text: str | None) -> Any:
    with refusing(
        f"--bins: cannot read {text!r}. Give a number, or edges such as 0,2,6,12.", ValueError
    ):
        return text and ([float(x) for x in text.split(",")] if "," in text else int(text))
