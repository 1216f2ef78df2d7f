"""The times that a user asks for."""

from typing import Any

import numpy as np

from bayesbundle.ode.schedule import slack
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array


def times_as_asked(times: Any, system: System, steady: bool = False) -> Array:
    """Check the times, and return them on the system's clock, with their order and repeats. With
    `steady`, infinity is allowed."""
    start = system.start
    try:
        times = system.clock(np.array(times, float).ravel())
    except (TypeError, ValueError):
        times = np.zeros(0)
    if not len(times) or not (np.isfinite(times) | (steady & (times > 0))).all():
        raise InputError("times must be one or more finite numbers. Give some.")
    if (first := times.min()) < start - slack(start, start):
        first, start, way = (
            system.clock(first),
            system.clock(start),
            "earlier" if system.backward else "later",
        )
        raise InputError(f"time {first:g} is before the start, {start:g}. Ask for {way} times.")
    return np.maximum(times, start)


def checked_times(times: Any, system: System) -> Array:
    """Check the times, and return the distinct ones in ascending order."""
    return np.unique(times_as_asked(times, system))
