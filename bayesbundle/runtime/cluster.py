"""Reaching a Dask cluster."""

import contextlib
from collections.abc import Iterator
from typing import Any

from bayesbundle.runtime.errors import InputError


@contextlib.contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """Yield a Client for a scheduler's address. One that the caller made is left open."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a scheduler needs Dask. Install bayesbundle with its dask extra."
        ) from None
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not isinstance(scheduler, str):
        raise InputError("scheduler must be a Dask scheduler's address, or a Client.")
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {scheduler}. Start it, or check the address."
        ) from None
    with client:
        yield client
