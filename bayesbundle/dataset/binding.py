"""Matching a table to a model, and refusing data that no parameters could explain."""

import datetime
import functools
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesbundle.data import cells, events
from bayesbundle.data.candidates import UNUSED, candidates
from bayesbundle.data.dates import is_date_in_digits, looks_like_date
from bayesbundle.data.layouts import time_column
from bayesbundle.data.table import Options, Table, label_of, read_table, rows_by_label
from bayesbundle.data.times import MISSING_TIME, Origin, doubt_clock, read_times
from bayesbundle.dataset.dataset import (
    LIMIT,
    LOWER,
    Dataset,
    Group,
    Omitted,
    Series,
    index_in,
    lower_limit,
)
from bayesbundle.dataset.doubts import check_clock, doubts_of, marked_by_mdv
from bayesbundle.dataset.event_table import RecordRows, RewrittenTable
from bayesbundle.dataset.opening import check_model, open_table
from bayesbundle.dataset.other_cells import check_multinomials, complete, from_same_time
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import Expr, name, names_in
from bayesbundle.expressions.names import labels_of
from bayesbundle.model.distribution import VALUE
from bayesbundle.model.observations import counted_column
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.unsupported import check_hazards
from bayesbundle.model.views import BEFORE, FILLED, STEADY
from bayesbundle.ode.schedule import distinct, position, slack
from bayesbundle.runtime.errors import InputError, InputWarning, place
from bayesbundle.runtime.types import Array


def bind(
    spec: ModelSpec,
    data: Any,
    to_fit: bool = True,
    is_part: bool = False,
    habits: dict[str, str] | None = None,
) -> Dataset:
    """Read the data for a model, and warn of each way in which they may have been misread. Without
    `to_fit`, the model needs no priors. `is_part` and `habits` are as for `open_table`."""
    spec, table = open_table(spec, data, is_part=is_part, habits=habits)
    check_model(spec, table, to_fit)
    dataset = bound(spec, table)
    for group in dataset.groups:
        with place(spec.source):
            spec.quantities.check(group.schedule, dataset.end)
            check_hazards(spec.system, group.schedule, dataset.end)
    check_multinomials(dataset.series, spec)
    dataset = replace(dataset, doubts=(*dataset.doubts, *doubts_of(dataset, table)))
    for doubt in dataset.doubts:
        warnings.warn(doubt, InputWarning, stacklevel=3)
    return dataset


class StudyDesign(NamedTuple):
    """A table without its observations. It has the `groups` and the `rows` of each, and for every
    row its time and the other `columns` that the model names. `records` says which rows are an
    event table's own."""

    spec: ModelSpec
    groups: list[Group]
    rows: list[Array]
    times: Array
    columns: dict[str, Array]
    records: RecordRows | None = None
    # These are the times at which each input's column gives a value.
    input_times: dict[str, Array] | None = None

    def group_columns(self) -> dict[str, Array]:
        """Return each column's value in each group, or NaN where it has none or several."""

        def only(cells: Array) -> float:
            values = np.unique(cells[~np.isnan(cells)])
            return values[0] if len(values) == 1 else np.nan

        return {k: np.array([only(x[rows]) for rows in self.rows]) for k, x in self.columns.items()}


def design_of(spec: ModelSpec, data: Any) -> StudyDesign:
    """Read a table's groups, times and doses. It needs no observed column."""
    spec, table = open_table(spec, data, observed=False)
    binder = _Binder(spec, table, observed=False)
    if not binder.groups:
        raise InputError(f"{table.source}: no row has a time. Add them.")
    used = names_in(spec.definitions.values())
    columns = {key: table.numbers(key) for key in spec.foreign if key in used and table.has(key)}
    given = (x.column for x in spec.regimen.forcings.values() if x.column)
    inputs = {key: binder.times[~np.isnan(column_numbers(spec, table, key))] for key in given}
    records = table.records if isinstance(table, RewrittenTable) else None
    rows = list(binder.rows.values())
    return StudyDesign(spec, binder.groups, rows, binder.times, columns, records, inputs)


def bound(spec: ModelSpec, table: Table, may_be_empty: bool = False) -> Dataset:
    """Match a table that has been opened to its model."""
    binder = _Binder(spec, table)
    series = [s for s in map(binder.series, spec.observations) if len(s.row)]
    if not (series or may_be_empty):
        raise InputError(f"{table.source}: every observed cell is empty. Add the data.")
    columns, rows = binder.understood(), list(binder.rows.values())
    unused = candidates(table, [*columns, binder.time_column], rows) if spec.local else {}
    for key, values in unused.items():
        columns[key + UNUSED] = np.full(len(table), values[0], values.dtype)
        for own, value in zip(rows, values, strict=True):
            columns[key + UNUSED][own] = value
    lines, doubts = (table.grid.unit, table.grid.lines), (*table.doubts, *binder.doubts)
    dataset = Dataset(spec, table.source, binder.groups, series, columns, lines, binder.origin)
    if isinstance(table, RewrittenTable):
        dataset = replace(dataset, event_table=table.original)
    return replace(
        dataset, doubts=doubts, candidates=unused, omitted=binder.omitted(), habits=table.habits
    )


def rebind(
    spec: ModelSpec, columns: dict[str, Array], source: str, origin: datetime.datetime | None
) -> Dataset:
    """Make a Dataset again from its `columns`, which need none of the model's [data] options. They
    lack any column that only an unused definition reads."""
    table = read_table(columns, list(columns), Options(decimal="."))
    table.understood = True
    return replace(bound(spec, table), source=source, origin=origin)


def times_for(spec: ModelSpec, table: Table, column: str) -> tuple[Array, Origin]:
    """Return a table's times in the model's unit, and the date of time zero."""
    return read_times(table, column, spec.origin, spec.is_numbered, "unit" in spec.table("time"))


def column_numbers(spec: ModelSpec, table: Table, key: str) -> Array:
    """Return a column of the table, or compute it from a formula over other columns."""
    formula = spec.regimen.formulas.get(key)
    if formula is None or table.has(key):
        return table.numbers(key)
    (values,) = evaluate([formula], {part: table.numbers(part) for part in formula.names})
    return np.where(np.isfinite(values), values, np.nan)


class _Binder:
    """The state of matching one plain table to a model. Making one checks the table, and finds its
    `groups` with the `rows` of each. `seen` marks the rows that have an observation."""

    def __init__(self, spec: ModelSpec, table: Table, observed: bool = True) -> None:
        self.spec, self.table, self.doubts = spec, table, list[str]()
        self.time_column = time_column(table, spec.time_columns)
        self.times, self.origin = times_for(spec, table, self.time_column)
        self.times = spec.system.clock(self.times)
        self.times[np.abs(self.times - spec.start) <= slack(spec.start, spec.start)] = spec.start
        observations = spec.observations if observed else {}
        self.observed = {column: table.censored(column) for column in observations}
        self._marked = marked = events.unobserved(table, spec.observations)
        self._has_value = np.zeros(len(table), bool)
        for values, limits in self.observed.values():
            self._has_value |= np.nan_to_num(values) != 0
            values[marked], limits[marked] = np.nan, cells.EXACT
        used = frozenset(spec.covariates).union(*(o.names for o in observations.values()))
        keys = [*(key for key in spec.foreign if key in used), *spec.regimen.columns]
        keys += filter(table.has, map(lower_limit, observations))
        self.numbers = {key: column_numbers(spec, table, key) for key in keys}
        filled = [~np.isnan(values) for values, _ in self.observed.values()]
        self.seen = np.any(filled, axis=0) if observed else self.times >= spec.start
        for text in spec.regimen.durations.values():
            if text in table.grid.headers and text in spec.owners:
                self.doubts.append(
                    f"The duration {text!r} is the model's own, not the column. If you mean the "
                    "column, rename one of them."
                )
        self._check_times()
        self._check_occasions()
        self._doubt_format()
        self.labels: list[str | None] = [""] * len(table)
        self.labels = table.labels(spec.group_column) if spec.group_column else self.labels
        dated, column = np.flatnonzero(~np.isnan(self.times)).tolist(), spec.group_column or ""
        self.rows = rows_by_label(table, column, self.labels, dated, "group")
        doubt_clock(table, self.time_column, self.rows.values())
        self.groups = [self._group(label, rows) for label, rows in self.rows.items()]
        self._doubt_added_doses()

    def _doubt_added_doses(self) -> None:
        """Note a doubt if rows of one group and time each have a dose, as replicates may. In an
        event table, such rows are meant to add up."""
        spec = self.spec
        if spec.written is not spec.tables or self.table.understood:
            return
        for key in dict.fromkeys(str(x.amount) for x in spec.regimen.doses if x.times is None):
            amounts = np.nan_to_num(self.numbers[key])
            for rows in (rows[amounts[rows] != 0] for rows in self.rows.values()):
                times, counts = np.unique(self.times[rows], return_counts=True)
                if counts.max(initial=0) > 1:
                    same = rows[self.times[rows] == times[np.argmax(counts > 1)]]
                    self.doubts.append(
                        f"{self.table.where(same[1], key)}: {len(same)} rows have a dose at this "
                        f"time, and they are added up to {amounts[same].sum():g}. If they are "
                        "replicates, make each a group, or keep the dose in one row only."
                    )
                    return

    def _check_occasions(self) -> None:
        if (own := self.spec.occasions) and own.column in self.numbers:
            values = self.numbers[own.column]
            cause = f"an occasion is a whole number from 1 to `count`, {own.highest}. Change one."
            known = np.isin(values, range(1, own.highest + 1))
            self.table.refuse(~known & ~np.isnan(values), own.column, cause)

    def _doubt_format(self) -> None:
        """Note a doubt if a table that was read as a plain one looks like an event table."""
        spec, table = self.spec, self.table
        if spec.written is not spec.tables or not self.observed:
            return
        amounts = [self.numbers[str(x.amount)] for x in spec.regimen.doses if x.times is None]
        dosed = np.any([0 * self.seen, *map(np.nan_to_num, amounts)], axis=0)
        used = [*spec.foreign, *spec.regimen.columns, *names_in(spec.regimen.formulas.values())]
        seen = np.column_stack([values for values, _ in self.observed.values()])
        if signs := events.signs_of_events(table, used, seen, dosed):
            self.doubts.append(
                f"{table.source} looks like a NONMEM or Monolix event table, but "
                f'{", and ".join(signs)}. If it is one, add [data] format = "events" to the model.'
            )

    def _check_times(self) -> None:
        dosed = [~np.isnan(self.numbers[key]) for key in self.spec.regimen.columns]
        undated = np.isnan(self.times) & np.any([self.seen, *dosed], axis=0)
        self.table.refuse(undated, self.time_column, MISSING_TIME)
        early = self.seen & (self.times < self.spec.start)
        if early.any():
            time, start = map(self.spec.system.clock, (self.times[early][0], self.spec.start))
            cause = (
                f"time {time:g} is before the start, {start:g}. "
                "Set [time] start in the model file, or remove the row."
            )
            self.table.refuse(early, self.time_column, cause)
        first = self.table.cells(self.time_column)[int(self.seen.argmax())]
        is_date = looks_like_date(first) or is_date_in_digits(label_of(first) or "")
        if self.seen.any() and not (self.table.understood or is_date):
            check_clock(self.spec, self.table, self.times[self.seen])

    def omitted(self) -> Omitted:
        grid, numbers = self.table.grid, [self.numbers[key] for key in self.spec.regimen.columns]
        lines, known = dict(grid.skipped), {line for own in grid.skipped.values() for line in own}
        # The rows of a rewritten event table are not the user's.
        idle = ~self.seen & np.isnan(numbers).all(0) & (self.spec.written is self.spec.tables)
        marked, empty = idle & self._marked, idle & ~self._marked
        reasons = {"marked by EVID or MDV": marked, "no observation, dose or input": empty}
        beside_input = ~idle & self._has_value & marked_by_mdv(self.table, self.spec)
        for why, rows in (reasons | {"a value that MDV marks": beside_input}).items():
            own = [grid.lines[i] for i in np.flatnonzero(rows).tolist()]
            lines[why] = [*lines.get(why, ()), *(line for line in own if line not in known)]
        return Omitted({why: own for why, own in lines.items() if own}, self.table.unread)

    def _columns(self, rows: Array, key: str | None) -> Array:
        """Return these rows of a column, or of the times if `key` is None."""
        return (self.times if key is None else self.numbers[key])[rows]

    def _group(self, label: str, rows: Array) -> Group:
        spec, times = self.spec, self.times[rows]
        within = f"{spec.group_column} {label}" if spec.group_column else "the table"
        covariates = {}
        for key in spec.covariates:
            given = rows[~np.isnan(self.numbers[key][rows])]
            if not len(given):
                raise InputError(f"{self.table.where(rows[0], key)}: no value in {within}. Add it.")
            covariates[key] = first = float(self.numbers[key][given[0]])
            for row in given[self.numbers[key][given] != first]:
                raise InputError(
                    f"{self.table.where(row, key)}: this was {first:g} earlier in {within}, and a "
                    "column in equations, initial values or priors must be constant there. "
                    "For one that changes with time use [inputs], [doses] or an event table; for "
                    "several experiments, [groups]."
                )
        with place(f"{self.table.source}, {within}" if spec.group_column else self.table.source):
            schedule = spec.regimen.schedule(functools.partial(self._columns, rows))
        last = times[self.seen[rows]].max(initial=spec.start)
        times = distinct([spec.start, *times[(times >= spec.start) & (times <= last)]], spec.start)
        settles = any(not np.isnan(self.observed[key][0][rows]).all() for key in self._steady)
        return Group(label, np.append(times, [np.inf] * settles), schedule, covariates)

    @functools.cached_property
    def _steady(self) -> list[str]:
        """The observed columns that read a steady state."""
        looks = {key: self.spec.looks(self.spec.observations[key]) for key in self.observed}
        return [key for key, own in looks.items() if any(x[1] == STEADY for x in own.values())]

    def _doubt_change(self, column: str, rows: Array) -> None:
        """Note a doubt about change() in these rows, which follow a time at which the column is
        empty."""
        if len(rows) and not any(repr(column) in doubt for doubt in self.doubts):
            self.doubts.append(
                f"{self.table.where(rows[0], column)}: change() counts from the row before, where "
                "this column is empty. If each cell counts since the last filled one, write "
                "accrued() instead. If that report was lost, change() is right."
            )

    def series(self, column: str) -> Series:
        spec, groups, distribution = self.spec, self.groups, self.spec.observations[column]
        values, limits = self.observed[column]
        count = len(values)
        group, time = np.zeros(count, np.int64), np.zeros(count, np.int64)
        looks = spec.looks(distribution) | {spec.time: (spec.time, "")}
        views = sorted({view for _, view in looks.values()} - {""})
        known = {own: x for own, x in looks.items() if x[0] in (spec.time, *spec.system.forcings)}
        data = {key: np.zeros(count) for key in (*known, *map(index_in, views))}
        for g, rows in enumerate(self.rows.values()):
            columns, times = functools.partial(self._columns, rows), groups[g].times
            rows = rows[~np.isnan(values[rows])]
            group[rows], time[rows] = g, position(times, self.times[rows], spec.start)
            filled = np.unique([0, *time[rows]])
            at = {
                "": time[rows],
                BEFORE: np.maximum(time[rows] - 1, 0),
                FILLED: filled[np.maximum(np.searchsorted(filled, time[rows]) - 1, 0)],
                STEADY: np.full(len(rows), len(times) - 1),
            }
            for view in views:
                data[index_in(view)][rows] = at[view]
            if BEFORE in views:
                # A column that merely begins late has no gap.
                gaps = (at[BEFORE] != at[FILLED]) & ((at[FILLED] > 0) | (len(filled) == 2))
                self._doubt_change(column, rows[gaps])
            for own, (key, view) in known.items():
                forcing, then = spec.regimen.forcings.get(key), times[at[view]]
                data[own][rows] = forcing.line(columns, then)[0] if forcing else then
        seen = ~np.isnan(values)
        for key in sorted(distribution.names):
            counted = counted_column(key)
            if key in spec.covariates:
                data[key] = np.array([g.covariates[key] for g in groups])[group]
            elif counted or key in spec.foreign:
                data[key] = self.observed[counted][0] if counted else self.numbers[key]
                if counted or labels_of(key):
                    data[key] = from_same_time(data[key], seen, self.times, self.labels)
                cause = f"this is empty, and {column!r} needs it. Fill it in or empty both."
                self.table.refuse(seen & np.isnan(data[key]), counted or key, cause)
        data[VALUE], data[LIMIT] = _closed_limits(values, limits, distribution.discrete)
        seen &= ~np.isnan(data[VALUE])
        self._check_cells(column, data)
        if lower_limit(column) in self.numbers:
            # A count may equal its lower limit. A limit outside the support bounds nothing.
            lower, low = self.numbers[lower_limit(column)], distribution.support[0]
            lower = np.ceil(lower) - 1 if distribution.discrete else lower
            floor = low.value - distribution.discrete if low and not low.names else -np.inf
            between = (data[LIMIT] == cells.AT_MOST) & (lower > floor)
            data[LIMIT][between], data[LOWER] = cells.BETWEEN, np.where(between, lower, values - 1)
        kept = {key: values[seen] for key, values in data.items()}
        series = Series(column, distribution, np.flatnonzero(seen), group[seen], time[seen], kept)
        complete(series, spec, self.table)
        return series

    def _check_cells(self, column: str, data: dict[str, Array]) -> None:
        """Refuse what no values of the parameters could explain."""
        distribution, values, limits = self.spec.observations[column], data[VALUE], data[LIMIT]
        seen, kind, y = ~np.isnan(values), distribution.kind, name(VALUE)

        def fails(test: Expr) -> Array:
            return seen & (evaluate([test], data)[0] == 0 if test.names <= data.keys() else False)

        for key, arg in distribution.arguments.items():
            if key in distribution.family.positive:
                cause = f"{kind}'s {key} is not positive in this row. Correct what it comes from."
                self.table.refuse(fails(arg > 0), column, cause)
        low, high = distribution.support
        strict = distribution.family.exponentiated
        bad = seen & (values != np.floor(values)) & distribution.discrete
        if low is not None:
            bad |= fails((y >= low) * (y > 0 if strict else 1)) & (limits != cells.ABOVE)
            bad |= fails(y > low) & (limits == cells.AT_MOST) & (not distribution.discrete)
        if high is not None:
            bad |= fails(y <= high) & (limits == cells.EXACT)
            bad |= fails(y < high) & (limits == cells.ABOVE)
        if bad.any():
            needs = "whole numbers, not negative," if distribution.discrete else "values"
            needs = "positive values" if strict else f"{needs} within its bounds"
            cause = (
                f"{self.table.cells(column)[int(np.argmax(bad))]} is impossible for {kind}, which "
                f"needs {needs}. Correct or empty the cell, or choose another distribution."
            )
            self.table.refuse(bad, column, cause)

    def understood(self) -> dict[str, Array]:
        """Return the columns that the model uses, as they were understood."""
        columns = {self.spec.time_columns[0]: self.spec.system.clock(self.times), **self.numbers}
        if self.spec.group_column:
            columns[self.spec.group_column] = np.array([label or "" for label in self.labels])
        for column, (values, limits) in self.observed.items():
            columns[column] = cells.written(values, limits)
        return columns


def _closed_limits(values: Array, limits: Array, discrete: bool) -> tuple[Array, Array]:
    """Turn < and >= into <= and >, which for counts moves the limit."""
    below, at_least = limits == cells.BELOW, limits == cells.AT_LEAST
    if discrete:
        rounded = np.where(below | at_least, np.ceil(values) - 1, np.floor(values))
        values = np.where(limits == cells.EXACT, values, rounded)
    limits = np.where(below, cells.AT_MOST, np.where(at_least, cells.ABOVE, limits))
    if discrete:
        # Every count is above a negative limit: such a cell says nothing.
        values = np.where((limits == cells.ABOVE) & (values < 0), np.nan, values)
    return values, limits.astype(float)
