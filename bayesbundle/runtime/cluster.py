"""Reaching a Dask cluster."""

import contextlib
from collections.abc import Iterator
from typing import Any

from bayesbundle.runtime.errors import InputError, refusing


@contextlib.contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """Yield a Client for a scheduler's address. One that the caller made is left open."""
    with refusing("a scheduler needs Dask. Install bayesbundle with its dask extra.", ImportError):
        import distributed
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not isinstance(scheduler, str):
        raise InputError("scheduler must be a Dask scheduler's address, or a Client.")
    absent = f"no Dask scheduler answers at {scheduler}. Start it, or check the address."
    with refusing(absent, OSError, ValueError):
        client = distributed.Client(scheduler, set_as_default=False)
    with client:
        yield client
