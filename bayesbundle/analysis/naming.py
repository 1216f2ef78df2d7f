"""What messages call a question's arguments, which on the command line are its options."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar

_NAMES = ContextVar[Mapping[str, str]]("names")


def named(argument: str) -> str:
    """Return the name under which the user gives one of a Python function's arguments."""
    return _NAMES.get({}).get(argument, argument)


@contextlib.contextmanager
def naming(names: Mapping[str, str]) -> Iterator[None]:
    """Give arguments other names in the messages that are made inside."""
    token = _NAMES.set({**_NAMES.get({}), **names})
    try:
        yield
    finally:
        _NAMES.reset(token)
