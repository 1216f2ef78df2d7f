"""Options whose values Click cannot read by itself."""

import decimal
import re

from bayesbundle.runtime.errors import InputError, refusing

# This keeps a slip in STEP from filling the memory.
_MOST_TIMES = 1_000_000
# What a further value of each list looks like.
_LISTS = {"--times": r"[-+]?([\d.]+(e[-+]?\d+)?|inf)(:.*)?", "--set": r"[^-/\\=][^/\\=]*=.*"}


def with_lists_repeated(arguments: list[str]) -> list[str]:
    """Rewrite `--times 1 2` as `--times 1 --times 2`, the only list that Click's options know."""
    result: list[str] = []
    for argument in arguments:
        option = result[-2] if len(result) > 1 else ""
        if option in _LISTS and re.fullmatch(_LISTS[option], argument, re.I):
            result.append(option)
        result.append(argument)
    return result


def read_times(words: list[str]) -> list[float]:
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
                f"--times: cannot use {word!r}. Give numbers, or START:STOP:STEP with a positive "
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
