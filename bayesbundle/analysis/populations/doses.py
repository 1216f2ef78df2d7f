"""When each group was dosed."""

import functools
from typing import NamedTuple

import numpy as np

from bayesbundle.dataset.dataset import Dataset, Series
from bayesbundle.expressions.parse import parse, resolve
from bayesbundle.ode.schedule import distinct, slack
from bayesbundle.runtime.types import Array


class Dosing(NamedTuple):
    """A group's dose `times`, ascending, before any lag. `intervals` are those of steady doses, and
    0 for the others."""

    times: Array
    intervals: Array

    def last_before(self, times: Array, start: float) -> Array:
        """Return the index of the last dose before each time, or -1. A sample at a dose's own time
        comes before it."""
        return np.searchsorted(self.times, times - slack(times, start), side="left") - 1


def _column(dataset: Dataset, rows: Array, key: str | None) -> Array:
    return dataset.columns[key or dataset.spec.time_columns[0]][rows]


def dosing_of(dataset: Dataset) -> list[Dosing]:
    spec, found = dataset.spec, []
    # An event table's resets are doses too, whose factor takes the state away.
    doses = [
        x
        for x in spec.regimen.doses
        if x.state not in resolve(parse(x.factor), spec.system.known).names
    ]
    times = dataset.columns[spec.time_columns[0]]
    labels = dataset.columns.get(spec.group_column or "", np.full(len(times), ""))
    for label in dataset.labels:
        columns = functools.partial(_column, dataset, (labels == label) & ~np.isnan(times))
        given = np.hstack([np.zeros((5, 0)), *(dose.given(columns) for dose in doses)])
        at = distinct(given[0], spec.start)
        intervals = np.zeros(len(at))
        np.maximum.at(intervals, np.searchsorted(at, given[0], side="right") - 1, given[4])
        found.append(Dosing(at, intervals))
    return found


def times_after_dose(dataset: Dataset, series: Series, dosing: list[Dosing]) -> Array:
    """Return each cell's time since its group's last dose, or NaN if there was none. A sample at
    the time of a steady dose is one interval after the one before, and one at that of a first dose
    is 0."""
    start, times = dataset.spec.start, series.data[dataset.spec.time]
    found = np.full(len(times), np.nan)
    for g in np.unique(series.group).tolist():
        own, rows = dosing[g], np.flatnonzero(series.group == g)
        if len(own.times):
            last = own.last_before(times[rows], start)
            following = np.minimum(last + 1, len(own.times) - 1)
            is_at = np.abs(own.times[following] - times[rows]) <= slack(times[rows], start)
            since = np.where(last >= 0, times[rows] - own.times[last], np.where(is_at, 0, np.nan))
            found[rows] = np.where(
                is_at & (own.intervals[following] > 0), own.intervals[following], since
            )
    # Rows of one time are moved apart by far less than this rounding.
    return np.char.mod("%.7g", found.round(9)).astype(float)
