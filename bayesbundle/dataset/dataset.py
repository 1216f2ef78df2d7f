"""A table matched to a model: groups, their times, and the observed cells."""

import datetime
import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesbundle.data import cells
from bayesbundle.expressions.graph import ONE, Expr, name, where
from bayesbundle.model.distribution import VALUE, Distribution
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.views import STEADY
from bayesbundle.ode.schedule import Schedule
from bayesbundle.runtime.types import Array, KeptOnWorkers

# A series' data give each cell's censoring under this name: cells.EXACT, AT_MOST, ABOVE or BETWEEN.
LIMIT = "the limit"
# They give the lower end of an interval-censored cell (BETWEEN) under this name.
LOWER = "the lower limit"


def lower_limit(column: str) -> str:
    """Return the header of the column that gives a lower bound to this one's cells such as <0.5."""
    return f"{column} lower limit"


def index_in(view: str) -> str:
    """Return the name under which a series' data say which of its group's times each cell reads in
    a view. A view is the other time that change(), accrued() or steady() refers to."""
    return f"index {view}"


@dataclass(frozen=True, eq=False)
class Group:
    """One experiment or subject. `times` are distinct and ascend from the start time. The last is
    infinite if the steady state is observed."""

    label: str
    times: Array
    schedule: Schedule
    covariates: dict[str, float]


@dataclass(frozen=True, eq=False)
class Series:
    """One column's observed cells, in the table's order. Each has a `row` of the table, a
    `group`, an index `time` into that group's times, and its entry in each array of `data`."""

    column: str
    distribution: Distribution
    row: Array
    group: Array
    time: Array
    data: dict[str, Array]

    @property
    def values(self) -> Array:
        return self.data[VALUE]

    @property
    def is_steady(self) -> bool:
        return index_in(STEADY) in self.data

    @property
    def detection_limits(self) -> tuple[float, float]:
        """The outermost limits at which cells are censored, which are infinite if none is."""
        low, high = (self.values[self.data[LIMIT] == k] for k in (cells.AT_MOST, cells.ABOVE))
        return low.min() if len(low) else -np.inf, high.max() if len(high) else np.inf

    def take(self, cells: Array) -> "Series":
        """Return the series with only these cells."""
        data = {key: values[cells] for key, values in self.data.items()}
        row, group, time = self.row[cells], self.group[cells], self.time[cells]
        return replace(self, row=row, group=group, time=time, data=data)

    def index(self, view: str) -> Array:
        """Return the index into its group's times that each cell reads in a view. The view "" is
        the cell's own time."""
        return self.data[index_in(view)].astype(np.int64) if view else self.time

    def log_likelihood_of(self, limit: int) -> Expr:
        """Return the log likelihood of a cell with this kind of censoring."""
        formulas: dict[int, Callable[[Expr], Expr]] = {
            cells.EXACT: self.distribution.log_density,
            cells.AT_MOST: self.distribution.log_at_most,
            cells.ABOVE: self.distribution.log_above,
            cells.BETWEEN: functools.partial(self.distribution.log_between, name(LOWER)),
        }
        return formulas[limit](name(VALUE))

    def information_of(self, limit: int) -> list[tuple[Expr, Expr]]:
        """Return a cell's Fisher information in the form of `Family.information`. The squared score
        stands in for censored cells, and for families that have no formula."""
        formula = self.distribution.family.information
        if formula is None or limit != cells.EXACT:
            return [(self.log_likelihood_of(limit), ONE)]
        return formula(name(VALUE), *self.distribution.args)

    @functools.cached_property
    def log_likelihood(self) -> Expr:
        """One formula for every cell of the series, however it is censored."""
        first, *others = np.unique(self.data[LIMIT]).astype(int)
        expr = self.log_likelihood_of(first)
        for limit in others:
            expr = where(name(LIMIT) >= float(limit), self.log_likelihood_of(limit), expr)
        return expr


def states_read(spec: ModelSpec, series: Series) -> dict[str, tuple[int, Array]]:
    """Return, for each name of a state in a series' formulas, the state's place in the system and
    each cell's index into its group's times."""
    looks, places = spec.looks(series.distribution).items(), spec.system.places
    return {key: (places[x], series.index(view)) for key, (x, view) in looks if x in places}


@dataclass(frozen=True)
class Omitted:
    """The parts of a table that the fit does not use: `lines` by the reason, and `columns`."""

    lines: dict[str, list[Any]] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Dataset(KeptOnWorkers):
    """A table matched to a model.

    `columns` is the table as it was understood, from which `rebind` gives this Dataset again.
    `lines` is a pair for messages: the source's word for a row, and each row's number there.
    `origin` is the date of time zero, if the times were dates.
    """

    spec: ModelSpec
    source: str
    groups: list[Group]
    series: list[Series]
    columns: dict[str, Array]
    lines: Any
    origin: datetime.datetime | None
    # These describe ways in which the table may have been read otherwise than its author meant.
    doubts: tuple[str, ...] = ()
    # These columns are not used, so they might be covariates. Each has a typical value by group.
    candidates: dict[str, Array] = field(default_factory=dict)
    omitted: Omitted = field(default_factory=Omitted)
    # If this data set is the filter of one with process noise, that one is here.
    unfiltered: "Dataset | None" = None
    # If the table was an event table, these are its own columns as text, so that it can be added
    # to.
    event_table: dict[str, Array] | None = None
    # This is how the table wrote dates and decimals, which further rows inherit.
    habits: dict[str, str] = field(default_factory=dict)

    def times_of(self, series: Series) -> Array:
        """Return the time of each cell, as the user gave it."""
        return self.spec.system.clock(series.data[self.spec.time])

    @property
    def end(self) -> float:
        """The last finite time of any group."""
        return max(float(group.times[np.isfinite(group.times)][-1]) for group in self.groups)

    @property
    def settles(self) -> bool:
        """Whether a steady state is observed."""
        return any(np.isinf(group.times[-1]) for group in self.groups)

    @property
    def needs_solver(self) -> bool:
        """Whether any observed state can differ from its initial value."""
        return self.end > self.spec.start or self.settles or self.spec.system.jumps_at_start

    @functools.cached_property
    def covariates(self) -> dict[str, Array]:
        """Each covariate's value in each group."""
        keys = self.spec.covariates
        return {key: np.array([group.covariates[key] for group in self.groups]) for key in keys}

    @property
    def labels(self) -> list[str]:
        return [group.label for group in self.groups]

    @property
    def input_times(self) -> dict[str, Array]:
        """The times at which each input's column gives a value."""
        times = self.spec.system.clock(self.columns[self.spec.time_columns[0]])
        keys = (x.column for x in self.spec.regimen.forcings.values() if x.column)
        return {key: times[~np.isnan(self.columns[key])] for key in keys}

    def conditions(self) -> list[list[int]]:
        """Return the groups' numbers, gathered into conditions. The groups of a condition have the
        same inputs and schedule, so one solve serves them all."""
        inputs, found = self.spec.system.inputs, dict[Any, list[int]]()
        own = not self.spec.local.keys().isdisjoint(inputs)
        for g, group in enumerate(self.groups):
            columns = tuple(value for key, value in group.covariates.items() if key in inputs)
            found.setdefault(g if own else (columns, group.schedule.content), []).append(g)
        return list(found.values())

    def _part(self, groups: list[Group], series: Iterable[Series]) -> "Dataset":
        filled = [own for own in series if len(own.row)]
        return Dataset(self.spec, self.source, groups, filled, {}, self.lines, self.origin)

    def of_group(self, g: int) -> "Dataset":
        """Return the data of group g alone."""
        parts = (s.take(s.group == g) for s in self.series)
        return self._part([self.groups[g]], (replace(s, group=0 * s.group) for s in parts))

    def thinned(self, count: int, rng: np.random.Generator) -> "Dataset":
        """Return up to `count` cells of each column, with only the times that those read. They are
        taken at random, since even steps would give an oscillation aliases."""
        parts = [s.take(np.sort(rng.permutation(len(s.row))[:count])) for s in self.series]
        first = np.cumsum([0, *(len(group.times) for group in self.groups)])
        views = [[key for key in s.data if key.startswith(index_in(""))] for s in parts]
        read = [
            first[s.group] + s.data[key]
            for s, keys in zip(parts, views, strict=True)
            for key in keys
        ]
        read += [first[:-1], first[1:] - 1, *(first[s.group] + s.time for s in parts)]
        kept = np.unique(np.concatenate(read).astype(np.int64))

        def renumbered(s: Series, index: Array) -> Array:
            places = np.searchsorted(kept, [first[s.group] + index, first[s.group]])
            return (places[0] - places[1]).astype(index.dtype)

        series = [
            replace(
                s,
                time=renumbered(s, s.time),
                data=s.data | {key: renumbered(s, s.data[key]) for key in keys},
            )
            for s, keys in zip(parts, views, strict=True)
        ]
        own = zip(
            self.groups, first, np.split(kept, np.searchsorted(kept, first[1:-1])), strict=False
        )
        return self._part([replace(g, times=g.times[rows - i]) for g, i, rows in own], series)

    def until(self, time: float) -> "Dataset":
        """Return the data without steady states, and without the observations after `time`."""
        groups = [replace(group, times=group.times[group.times <= time]) for group in self.groups]
        # Cells are chosen by their index, since a cell's own time may differ by rounding.
        counts = np.array([len(group.times) for group in groups])
        parts = (s.take(s.time < counts[s.group]) for s in self.series if not s.is_steady)
        return self._part(groups, parts)
