"""Reading further rows beside a fitted table's, and matching both to the model."""

import collections
import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.data import events
from bayesbundle.data.event_times import clock_times
from bayesbundle.data.layouts import time_column
from bayesbundle.data.table import Options, Table, read_table
from bayesbundle.data.text_columns import label_texts, number_texts, table_of_texts
from bayesbundle.data.times import MISSING_TIME, read_times
from bayesbundle.dataset.binding import bound, column_numbers
from bayesbundle.dataset.dataset import Dataset, lower_limit
from bayesbundle.dataset.event_table import as_plain, event_columns
from bayesbundle.dataset.opening import check_model, open_part, options_of, wanted_columns
from bayesbundle.dataset.rows import FITTED, Rows
from bayesbundle.expressions.parse import label_test
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.errors import InputError, check_known, listed
from bayesbundle.runtime.types import Array

# The reader asks for these keys of the model file when a cell has two readings.
_ASKS_THE_MODEL = re.compile(r"Say which .*\[data\] (dates|decimal) .*")
_REMEDIES = {
    "dates": "Write the dates of these rows as YYYY-MM-DD.",
    "decimal": "Write thousands without a mark, as in 1234, or add a decimal, as in 1.2340.",
}


@contextlib.contextmanager
def _with_remedies_in_the_rows() -> Iterator[None]:
    """Reword errors that ask for a change of the model file, since a fit keeps its own model."""
    try:
        yield
    except InputError as error:
        raise InputError(_ASKS_THE_MODEL.sub(lambda x: _REMEDIES[x[1]], str(error))) from None


def _refuse_doubtful_numbers(spec: ModelSpec, table: Table) -> None:
    """Refuse an event table's cell such as 1,234 if its mark is in doubt. It would be kept as text,
    and then be read with the decimal point of the stored rows."""
    labels = [spec.group_column or "ID", *(x[0] for x in map(label_test, spec.foreign) if x)]
    for key in (x for x in table.wanted if x not in labels and len(table.matches(x)) == 1):
        try:
            table.censored(key)
        except InputError as error:
            if _ASKS_THE_MODEL.search(str(error)):
                raise


def _lines(lines: Iterable[Any]) -> Array:
    return np.fromiter(lines, object)


def _plain_columns(spec: ModelSpec, table: Table, times: Array) -> dict[str, Array]:
    """Return those of the model's columns that a plain table has."""
    columns, marked = {}, events.unobserved(table, spec.observations)
    columns[spec.time_columns[-1]] = number_texts(times)
    if spec.group_column:
        columns[spec.group_column] = label_texts(table, spec.group_column)
    for key in (*spec.foreign, *spec.regimen.columns, *map(lower_limit, spec.observations)):
        formula = spec.regimen.formulas.get(key)
        if table.has(key) or (formula and all(map(table.has, formula.names))):
            columns[key] = number_texts(column_numbers(spec, table, key))
    for key in filter(table.has, spec.observations):
        columns[key] = np.where(marked, "", number_texts(*table.censored(key)))
    return columns


class Joiner:
    """Joins rows to those of a fitted data set. `spec` is its model as it was written."""

    def __init__(self, fitted: Dataset) -> None:
        self.fitted, self.spec = fitted, fitted.spec.as_written
        self._options = options_of(self.spec) if self.spec.reads_events else Options()
        # A fit from before event tables were stored has only their rewritten form.
        self.has_rows = not self.spec.reads_events or fitted.event_table is not None

    def fitted_rows(self) -> Rows:
        fitted, columns = self.fitted, self.fitted.event_table or {}
        if not self.spec.reads_events:
            table = read_table(fitted.columns, list(fitted.columns), Options(decimal="."))
            columns = _plain_columns(self.spec, table, table.numbers(self.spec.time_columns[0]))
        count = len(next(iter(columns.values()), ()))
        return Rows(columns, _lines([FITTED] * count), fitted.source)

    @_with_remedies_in_the_rows()
    def read(self, data: Any) -> Rows:
        """Read further rows. Their dates count from the same day as the fit's."""
        spec, table = self.spec, open_part(self.spec, data, self.fitted.habits)
        if spec.reads_events:
            _refuse_doubtful_numbers(spec, table)
            columns = self._with_fitted_headers(event_columns(spec, table))
        else:
            header, origin = (
                time_column(table, spec.time_columns),
                self.fitted.origin or spec.origin,
            )
            has_unit = "unit" in spec.table("time")
            times, own = read_times(table, header, origin, spec.is_numbered, has_unit)
            if own and not origin:
                raise InputError(
                    f"{table.source}: the times are dates, and the fit's were numbers. Give "
                    "numbers."
                )
            columns = _plain_columns(spec, table, times)
        notes = table.doubts + self._other_labels(table)
        lines = _lines(table.grid.lines)
        # Columns that the fit left unused too are no surprise.
        if unread := [x for x in table.unread if x not in self.fitted.candidates]:
            notes.append(f"Columns of {table.source} not used: {', '.join(unread)}.")
        rows = Rows(columns, lines, table.source, table.grid.unit, (*notes,))
        if not spec.reads_events:
            others = [x != "" for key, x in columns.items() if key != spec.group_column]
            table.refuse(np.isnan(times) & np.any(others, axis=0), header, MISSING_TIME)
            rows = rows.take(~np.isnan(times))
        if not len(rows):
            raise InputError(f"{table.source}: no row has a time. Add them.")
        return rows

    def _other_labels(self, table: Table) -> list[str]:
        """Return notes on the labels that the model does not test for, and refuse those that the
        fit did not have. Such a label would silently count as the reference level."""
        tests, notes = [x for x in map(label_test, self.spec.foreign) if x], []
        for column in filter(table.has, dict(tests)):
            tested = {label for key, label in tests if key == column}
            others = sorted(set(filter(None, table.labels(column))) - tested)
            fitted = self.fitted_rows() if self.fitted.event_table else None
            known = tested.union(fitted.column(self.header_of(fitted, column)) if fitted else ())
            for label in others:
                if label not in known if fitted else label.casefold() in map(str.casefold, known):
                    cause = f"{table.source}: the fit had no {column} of {label!r}."
                    check_known(label, sorted(filter(None, known)), cause)
            if others and not fitted:
                notes.append(
                    f"The model tests {column} for {listed(sorted(tested))} only, so "
                    f"{listed(others)} counts as any other label."
                )
        return notes

    def _with_fitted_headers(self, columns: dict[str, Array]) -> dict[str, Array]:
        """Rename each column that the fitted table has under another of its headers."""
        known = self.fitted.event_table or {}
        for synonyms in (*events.ITEMS.values(), self.spec.time_columns):
            old, new = ([x for x in synonyms if x in own] for own in (known, columns))
            if len(old) == len(new) == 1:
                columns[old[0]] = columns.pop(new[0])
        return columns

    def table_of(self, rows: Rows) -> Table:
        table = table_of_texts(
            rows.columns, rows.lines.tolist(), rows.unit, rows.source, self._options
        )
        table.unit, table.understood = self.spec.unit, not self.spec.reads_events
        table.inherited = self.fitted.habits
        table.wanted = wanted_columns(self.spec, self._options)
        return table

    def header_of(self, rows: Rows, key: str | None) -> str | None:
        """Return the header of the column that answers to one of the model's names."""
        found = self.table_of(rows.take(np.zeros(0, int))).matches(key) if key else []
        return list(rows.columns)[found[0]] if found else None

    def labels(self, rows: Rows) -> Array:
        key = self.spec.group_column or ("ID" if self.spec.reads_events else None)
        labels = rows.column(self.header_of(rows, key))
        if self.spec.reads_events:
            return np.array(
                [events.code(x) if events.SCIENTIFIC.fullmatch(x) else x for x in labels]
            )
        return labels

    def by_group(self, rows: Rows) -> list[Array]:
        found = collections.defaultdict(list)
        for row, label in enumerate(self.labels(rows).tolist()):
            found[label].append(row)
        return [np.array(own) for own in found.values()]

    @_with_remedies_in_the_rows()
    def times(self, rows: Rows) -> Array:
        """Return the rows' times on the solver's clock, as far as their order goes."""
        spec, table = self.spec, self.table_of(rows)
        header = time_column(table, spec.time_columns)
        if spec.reads_events:
            has_unit, used = "unit" in spec.table("time"), list(spec.foreign)
            clock = clock_times(table, header, self.by_group(rows), used, has_unit)
            if clock is not None:
                return clock
        return spec.system.clock(read_times(table, header, spec.origin, spec.is_numbered)[0])

    def acting(self, rows: Rows) -> list[str]:
        """Return the headers of the columns that give doses or inputs."""
        regimen = self.spec.regimen
        keys = [x.amount for x in regimen.doses if isinstance(x.amount, str)]
        keys += [x.column for x in regimen.forcings.values() if x.column]
        keys += [*events.ITEMS["AMT"], "SS"] if self.spec.reads_events else []
        return [x for x in dict.fromkeys(self.header_of(rows, key) for key in keys) if x]

    def acts(self, rows: Rows) -> Array:
        """Mark the rows that give a dose or an input, or reset the states."""
        idle = ("", "0") if self.spec.reads_events else ("",)
        marks = [~np.isin(rows.column(header), idle) for header in self.acting(rows)]
        return np.any([self._resets(rows), *marks], axis=0)

    def _resets(self, rows: Rows) -> Array:
        codes = [str(events.RESET), str(events.RESET_AND_DOSE)] * self.spec.reads_events
        return np.isin(rows.column(self.header_of(rows, "EVID")), codes)

    def appended(self, old: Rows, new: Rows) -> Rows:
        """Return both sets of rows. An event table's new rows take, for each of the model's columns
        that they lack, their subject's last value."""
        rows, labels = old.followed_by(new), None
        for key in self.spec.foreign if self.spec.reads_events else ():
            header = self.header_of(old, key.partition(" is ")[0])
            if header and header not in new.columns and key in self.spec.covariates:
                labels = self.labels(rows) if labels is None else labels
                last = {a: b for a, b in zip(labels, rows.columns[header], strict=True) if b}
                rows = rows.with_cells(header, rows.is_new, [last.get(x, "") for x in labels])
        return rows

    def in_order(self, rows: Rows) -> Rows:
        """Put each subject's new rows of an event table among its fitted ones."""
        if not self.spec.reads_events or rows.is_new.all():
            return rows
        times, labels, order = self.times(rows), self.labels(rows), np.arange(len(rows))
        block, key = order.copy(), np.zeros(len(rows))
        for own in self.by_group(rows):
            old = own[~rows.is_new[own]]
            if 0 < len(old) < len(own):
                if np.any(np.diff(times[old]) < 0) or np.any(np.diff(old) > 1):
                    raise InputError(
                        f"{rows.source}: the fitted rows of {labels[own[0]]} are not in one run of "
                        "ascending times, so it is not clear where new ones belong. Give the whole "
                        "record under a new label, or fit the whole table."
                    )
                # After a reset the time may start again, so then the new rows all come last.
                restarts = np.any(self._resets(rows)[own] & rows.is_new[own])
                block[own] = old[0]
                key[own] = np.where(rows.is_new[own] & restarts, np.inf, times[own])
        return rows.take(np.lexsort((order, key, block)))

    def edited(self, rows: Rows, key: str, chosen: Array, change: Callable[[Array], Array]) -> Rows:
        """Return the rows with those of a column's `chosen` cells changed that are not empty or
        0."""
        header = self.header_of(rows, key)
        assert header is not None
        values = self.table_of(rows).numbers(key)
        chosen = chosen & (np.nan_to_num(values) != 0)
        if not chosen.any():
            raise InputError(f"no row in question has a value of {key!r}, so nothing would change.")
        return rows.with_cells(header, chosen, number_texts(change(values) + 0 * values))

    @_with_remedies_in_the_rows()
    def bound(self, rows: Rows, spec: ModelSpec | None = None) -> Dataset:
        """Match joined rows to the model, or to another `spec` that reads the same columns."""
        spec = spec or self.spec
        if spec.reads_events:
            has_values = self.header_of(rows, "DV") or self.header_of(rows, "Y")
            needed = [] if has_values else list(spec.observations)
        else:
            read = frozenset[str]().union(*(x.names for x in spec.observations.values()))
            needed = [*spec.observations, *spec.regimen.columns, *(read & spec.foreign.keys())]
        empty = (key for key in needed if not self.header_of(rows, key))
        rows = replace(rows, columns=rows.columns | {key: rows.column(None) for key in empty})
        table = self.table_of(rows)
        if spec.reads_events:
            check_model(spec, table, to_fit=False)
            spec, table = as_plain(spec, table, time_column(table, spec.time_columns), None, True)
        dataset = bound(spec, table, may_be_empty=True)
        if dataset.labels == self.fitted.labels:
            dataset = replace(dataset, candidates=self.fitted.candidates)
        return replace(
            dataset,
            origin=self.fitted.origin or dataset.origin,
            doubts=rows.notes,
            habits=self.fitted.habits,
        )
