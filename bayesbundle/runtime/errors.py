"""The one error for bad input, the warnings, and helpers that word them."""

import difflib
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

# A longer list of names would bury the sentence that it stands in.
_MOST_NAMED = 6

Result = TypeVar("Result", bound=Any)


class InputError(ValueError):
    """Bad input. The message gives the place, the cause and the remedy."""


class UntrustworthyWarning(UserWarning):
    """A result was returned that should not be relied on. The message says why."""


class InputWarning(UserWarning):
    """Input was read in a way that its author may not have meant."""


@contextmanager
def place(where: str) -> Iterator[None]:
    """Put `where` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


@contextmanager
def refusing(message: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn these kinds of exception into an InputError with this message. An InputError that is
    raised inside says more, and is left as it is."""
    try:
        yield
    except InputError:
        raise
    except kinds:
        raise InputError(message) from None


def with_warning(result: Result) -> Result:
    """Return a public function's result. If it is not `trustworthy`, first give its `verdict` to
    that function's caller as a warning."""
    if not result.trustworthy:
        warnings.warn(result.verdict, UntrustworthyWarning, stacklevel=3)
    return result


def listed(names: Sequence[str]) -> str:
    """Join names as a sentence would, "a, b and c". A long list ends in a count of the rest."""
    names = list(names)
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def counted(count: float, noun: str) -> str:
    """Return "1 dose" or "1,200 doses", for a noun whose plural ends in s."""
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def nearest(name: str, known: Iterable[str]) -> str | None:
    folded = {option.casefold(): option for option in known}
    return next(map(folded.get, difflib.get_close_matches(str(name).casefold(), folded, 1)), None)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence with the known name nearest to `name`, or else with the choices."""
    known = list(dict.fromkeys(known))
    if (near := nearest(name, known)) is not None:
        return f"Did you mean {near!r}?"
    if not known:
        return "There are none to choose from."
    return f"Choose from: {', '.join(known[:20])}{', ...' if len(known) > 20 else ''}."


def check_known(name: Any, known: Collection[str], cause: str) -> None:
    """Refuse a name that is not known. The message is `cause`, followed by a suggestion."""
    if name not in known:
        raise InputError(f"{cause} {suggest(str(name), known)}")


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    check_known(value, list(choices), f"{option} cannot be {value!r}.")


def check_count(option: str, value: object, least: int, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} is {value!r}. Give a whole number of at least {least}.")
    if most is not None and int(value) > most:
        raise InputError(f"{option} is {int(value):,} and the limit is {most:,}. Ask for less.")
