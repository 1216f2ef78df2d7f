"""An event table's rows on one clock for each subject, with the order of rows kept as time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesbundle.data.events import Records
from bayesbundle.runtime.types import Array

# What an entry of the timeline is: a row of the table, or something that one implies.
ROW, ADDITIONAL, COVARIATES, BEGINNING = range(4)
# The model's start time, or None if no subject needs a reset for beginning later.
Start = float | None


class Timeline:
    """The entries of an event table in time, each from one of the table's `rows`. An entry lies in
    a period, which a reset or a steady dose ends: `periods` counts a subject's from one, and `ends`
    is infinite for the last.

    Rows of one time whose order matters are a `tick` apart. `varying` has the columns that change
    with time (rows, columns), and those marked `ahead` take a row's value from the row before on.
    """

    def __init__(self, records: Records, tick: float, varying: Array, ahead: Array) -> None:
        self.records, self.tick, self.varying, self.ahead = records, tick, varying, ahead
        # These are the rows at which the time went back: with a reset, and without.
        self.restarts, self.unsorted = list[int](), list[int]()

    def fill(self, subjects: list[Array], times: Array, occasions: Array, start: Start) -> None:
        """Make the entries from each subject's rows. A subject whose first row comes after `start`
        begins there with a reset."""
        entries = (x for rows in subjects for x in self._entries(rows, times, occasions, start))
        rows, kinds, when, periods, ends, values, resets = map(np.array, zip(*entries, strict=True))
        self.rows, self.kinds, self.times, self.values = rows, kinds, when, values
        self.periods, self.ends, self.resets = periods, ends, resets

    def _entries(self, rows: Array, times: Array, occasions: Array, start: Start) -> Iterator[Any]:
        """Yield one subject's entries as (row, kind, time, period, end, values, reset)."""
        records, back = self.records, np.diff(times[rows], prepend=-np.inf) < 0
        # To Monolix, occasions that overlap in time are parted by a washout.
        resets = records.resets[rows] | (back & (occasions[rows] != np.roll(occasions[rows], 1)))
        self.unsorted += rows[back & ~resets].tolist()
        stretch = np.cumsum(resets)
        order = np.lexsort((times[rows], stretch))
        rows, stretch = rows[order], stretch[order]
        resets, clock = np.diff(stretch, prepend=stretch[0]) > 0, times[rows]
        self.restarts += rows[np.diff(clock, prepend=-np.inf) < 0].tolist()
        clock = clock + np.cumsum(np.maximum(-np.diff(clock, prepend=clock[0]), 0))
        values = _carried(self.varying[rows])
        clock = self._ticked(rows, clock, resets, values)
        parts = resets | (records.steady[rows] > 0)
        periods = 1 + np.cumsum(parts)
        ends = np.append(clock[parts], np.inf)[periods - 1]
        nothing = np.full(values.shape[1], np.nan)
        if start is not None and clock[0] - self.tick > start:
            yield rows[0], BEGINNING, clock[0] - self.tick, 0, np.inf, nothing, True
        for i, row in enumerate(rows.tolist()):
            place = (periods[i], ends[i])
            if i and clock[i] > clock[i - 1] + 1.5 * self.tick:
                changed = np.where(self.ahead & (values[i] != values[i - 1]), values[i], np.nan)
                if not np.isnan(changed).all():
                    yield row, COVARIATES, clock[i - 1] + self.tick, *place, changed, False
            yield row, ROW, clock[i], *place, values[i], resets[i] and not records.steady[row]
            later = clock[i] + records.intervals[row] * np.arange(1, records.additional[row] + 1)
            for time in later[later < ends[i] - self.tick / 2]:
                yield row, ADDITIONAL, time, *place, nothing, False
        self.varying[rows] = values

    def _ticked(self, rows: Array, clock: Array, resets: Array, values: Array) -> Array:
        """Move rows of one time a tick apart where their order matters. At one time the solver
        observes first, and then does everything else at once."""
        records, ticked, acted = self.records, clock.copy(), False
        for i, row in enumerate(rows.tolist()):
            if i and clock[i] - clock[i - 1] < self.tick / 2:
                changes = not np.array_equal(values[i], values[i - 1])
                must_follow = records.observes[row] or resets[i] or records.steady[row]
                later = changes or (acted and must_follow)
                ticked[i], acted = ticked[i - 1] + self.tick * bool(later), acted and not later
            else:
                acted = False
            acted = acted or records.doses[row] or resets[i]
        return ticked


def _carried(values: Array) -> Array:
    """Fill each empty cell with the last value above it, or else the first below."""
    filled = ~np.isnan(values)
    source = np.where(filled, np.arange(len(values))[:, None], filled.argmax(0))
    return np.take_along_axis(values, np.maximum.accumulate(source, 0), 0)
