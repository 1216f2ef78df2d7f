"""What happens to a system from outside, and when two times are the same."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesbundle.expressions.graph import Expr
from bayesbundle.runtime.types import Array

# Times this close are one: a share of the time since the start, and of the time itself.
SAME_SINCE, SAME_TIME = 1e-12, 2e-15
LAST_CHANGE = "last change"
# The time of the row that holds an input's first value, for a lag that reaches back before it.
LONG_AGO = -1e100


def slack(times: Any, start: float) -> Any:
    """How far rounding may have moved these times from those that were typed."""
    return SAME_SINCE * np.abs(times - start) + SAME_TIME * np.maximum(np.abs(times), abs(start))


def just_after(times: Array, start: float) -> Array:
    """The first times that count as later."""
    return np.nextafter(times + 2 * slack(times, start), np.inf)


def distinct(times: Any, start: float) -> Array:
    """Ascending, with the first of each cluster of times that are equal as typed."""
    times = np.unique(times)
    return times[np.diff(times, prepend=-np.inf) > slack(times, start)]


def position(among: Array, times: Any, start: float) -> Array:
    """The index of the last of `among` that is not after each time, or -1."""
    return np.searchsorted(among, times + slack(times, start), side="right") - 1


@dataclass(frozen=True, eq=False)
class Schedule:
    """At each of `times`, a system's `slots` take a row of `values`. The state at such a time is
    the one before the change.

    Each of `cycles` has a time, an interval, and the schedule of that interval before the time.
    The states there are those that it leaves after repeating for ever.
    """

    times: Array = field(default_factory=lambda: np.zeros(0))
    values: Array = field(default_factory=lambda: np.zeros((0, 0)))
    cycles: tuple[tuple[float, float, "Schedule"], ...] = ()

    @property
    def content(self) -> tuple[Any, ...]:
        """Equal for equal schedules."""
        return self.values.tobytes(), *((*cycle[:2], cycle[2].content) for cycle in self.cycles)

    def agrees_with(self, other: "Schedule", until: float) -> bool:
        """Up to rounding. A bundle cannot hold a cycle, so none agrees with any."""
        if self.cycles or other.cycles:
            return False
        until = until - slack(until, 0.0) if np.isfinite(until) else until
        mine, theirs = (x.values[x.times < until] for x in (self, other))
        return mine.size == theirs.size and np.allclose(mine.ravel(), theirs.ravel(), SAME_SINCE, 0)


@dataclass(frozen=True, eq=False)
class Track:
    """Columns of a schedule that take effect an `offset` after their times. `held` and `boluses`
    say from which column each of the solver's slots is filled."""

    label: str
    offset: Expr
    held: Mapping[str, str]
    boluses: Mapping[str, str] = field(default_factory=dict)

    @property
    def slots(self) -> list[str]:
        return [*self.held, *self.boluses]

    def rows(self, schedule: Schedule, columns: tuple[str, ...]) -> tuple[Array, Array]:
        """The times and values of those rows of the schedule that change anything here."""
        sources = [*self.held.values(), *self.boluses.values()]
        if not len(schedule.times):
            return schedule.times, np.zeros((0, len(sources)))
        values = schedule.values[:, [columns.index(key) for key in sources]]
        keep = values[:, len(self.held) :].any(1)
        for i, key in enumerate(self.held.values()):
            # A level moves on with its slope, and then stands for no change.
            if key != LAST_CHANGE:
                changes = np.diff(values[:, i], prepend=np.nan) != 0
                if key.endswith(" level"):
                    changes[1:] &= values[1:, i + 1] == 0
                keep |= changes
        return schedule.times[keep], np.ascontiguousarray(values[keep])
