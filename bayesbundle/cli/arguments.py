"""Options whose values Click cannot read by itself."""

import decimal
import re
from typing import Any

from bayesbundle.runtime.errors import InputError, place, refusing

# This keeps a slip in STEP from filling the memory.
_MOST_TIMES = 1_000_000
# What a further value of each list looks like.
_ASSIGNMENT = r"[^-/\\=][^/\\=]*=.*"
_DATE = r"\d{4}-W\d\d(-\d)?|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_LISTS = {"--times": rf"[-+]?([\d.]+(e[-+]?\d+)?|inf)(:.*)?|({_DATE})([T :].*)?"}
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


def _dataset(posterior: Any) -> Any:
    from bayesbundle.analysis.answer import fitted_model

    return fitted_model(posterior, "this command")[1]


def read_moments(words: Any, posterior: Any, flag: str = "--times") -> list[float] | None:
    """Read times that may be dates too, which count from a fit's first day."""
    from bayesbundle.analysis.forecast.dated_values import DATE
    from bayesbundle.analysis.forecast.times import WRITE_DATES, as_numbers

    if not words:
        return None
    dataset = _dataset(posterior)
    with place(flag):
        timed = [DATE.sub(lambda x: repr(as_numbers(x[0], dataset)[0]), word) for word in words]
    try:
        return read_times(timed, flag)
    except InputError as error:
        # The message must quote what was typed, and not the numbers that its dates became.
        message = str(error)
        for word, own in zip(words, timed, strict=True):
            message = message.replace(repr(own), repr(word))
        raise InputError(message + f" {WRITE_DATES}" * bool(dataset.origin)) from None


def read_since(word: str | None, posterior: Any) -> float | None:
    from bayesbundle.analysis.forecast.times import as_numbers

    if word is None:
        return None
    with place("--since"):
        return as_numbers([_number_or_formula(word)], _dataset(posterior))[0]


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


def _options_in(part: str, posterior: Any) -> list[float | str]:
    """Read one value, or a range. A range of dates stays one of dates."""
    from bayesbundle.analysis.forecast.dated_values import DATE, as_written
    from bayesbundle.analysis.forecast.times import dates_of

    if ":" not in DATE.sub("", part):
        return [_number_or_formula(part)]
    times: Any = read_moments([part.strip()], posterior, "--vary")
    if DATE.search(part):
        return list(as_written(dates_of(times, _dataset(posterior))))
    return [_number_or_formula(str(x)) for x in times]


def read_options(words: list[str], posterior: Any) -> dict[str, list[float | str]]:
    """Read NAME=A,B,C and NAME=START:STOP:STEP."""
    found = {}
    for key, text in _assignments(words, "--vary").items():
        # A comma within brackets belongs to its formula.
        parts = re.split(r",(?![^(\[]*[)\]])", text)
        found[key] = [x for part in parts for x in _options_in(part, posterior)]
    return found


def read_bins(text: str | None) -> Any:
    with refusing(
        f"--bins: cannot read {text!r}. Give a number, or edges such as 0,2,6,12.", ValueError
    ):
        return text and ([float(x) for x in text.split(",")] if "," in text else int(text))
