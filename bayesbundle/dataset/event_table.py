"""A NONMEM or Monolix event table and its model, rewritten as a plain table and model that say the
same."""

import collections
import copy
import functools
import json
from typing import Any, NamedTuple

import numpy as np

from bayesbundle.data.candidates import unused_headers
from bayesbundle.data.covariates import filled_in
from bayesbundle.data.dates import read_clock
from bayesbundle.data.event_times import clock_times
from bayesbundle.data.events import (
    ITEMS,
    SCIENTIFIC,
    Records,
    code,
    codes,
    doubt_rules,
    header_of,
    refuse,
)
from bayesbundle.data.grid import Grid
from bayesbundle.data.layouts import time_column
from bayesbundle.data.table import Options, Table, rows_by_label
from bayesbundle.data.text_columns import text_columns
from bayesbundle.data.timeline import ROW, Order, Timeline, in_order
from bayesbundle.data.times import MISSING_TIME, read_times
from bayesbundle.dataset.dose_entries import DoseEntries
from bayesbundle.dataset.event_compartments import switched_compartments
from bayesbundle.dataset.event_doses import EventDoses, entries_of, reads_rows
from bayesbundle.dataset.event_outputs import observed_columns
from bayesbundle.dataset.event_resets import add_emptyings, add_resets
from bayesbundle.expressions.graph import ZERO, names_in, substitute
from bayesbundle.expressions.parse import label_test
from bayesbundle.model.regimen import MAX_DOSES
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.schedule import slack
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

# Rows of one time keep their order by being moved apart. The gap is so many times the least that
# the solver tells from rounding.
_TICK = 8


@functools.lru_cache(maxsize=16)
def _plain_spec(tables: str, written: ModelSpec) -> ModelSpec:
    """Return the same object for equal tables, since compiled code is cached by it."""
    return ModelSpec(json.loads(tables), written.source, written=written.tables)


class RecordRows(NamedTuple):
    """For each row of a rewritten table: which of the event table's rows it is, or -1 for one that
    was added; its `line` and its time on the subject's `clock`; and the time at which to `read` the
    states for it."""

    record: Array
    line: Array
    clock: Array
    read: Array


class RewrittenTable(Table):
    records: RecordRows
    # These are the event table's own columns, as text.
    original: dict[str, Array]


def event_columns(spec: ModelSpec, table: Table) -> dict[str, Array]:
    """Return the columns of an event table that the model can read, as text."""
    tested = [test[0] for test in map(label_test, spec.foreign) if test]
    keys = [time_column(table, spec.time_columns), *table.wanted]
    return text_columns(table, keys, [spec.group_column or "ID", *tested])


def as_plain(
    spec: ModelSpec, table: Table, time: str, by: str | None, observed: bool
) -> tuple[ModelSpec, Table]:
    """Return the plain model and table for an event table. `time` is the time column's header, and
    `by` names any column that splits the table into separate data sets."""
    rewriter = _Rewriter(spec, table, time, by)
    rewriter.rewrite(observed)
    line, old = rewriter.line, table.grid
    lines = [old.lines[row] for row in line.rows]
    # A grid takes any array for numbers, so columns of text become lists.
    columns = [x if np.asarray(x[0]).dtype == float else list(x) for x in rewriter.columns.values()]
    headers = list(rewriter.columns)
    grid = Grid(headers, columns, lines, old.unit, skipped=old.skipped, dropped=table.unread)
    plain = RewrittenTable(grid, table.source, Options(decimal="."), list(headers))
    plain.understood, plain.doubts, plain.is_part = True, list(table.doubts), table.is_part
    # NONMEM's tables show the states after a row's dose or reset.
    acts = (line.records.doses[line.rows] | line.resets) & (table.options.rules == "nonmem")
    records = np.where(line.kinds == ROW, line.rows, -1)
    read = line.times + acts * line.tick / 2
    plain.records = RecordRows(records, np.array(lines), line.clock, read)
    plain.inherited = table.habits
    plain.original = event_columns(spec, table)
    return _plain_spec(json.dumps(rewriter.tables), spec), plain


class _Rewriter:
    """The state of one rewriting. `rewrite` fills in the plain model's `tables` and the plain
    table's `columns`. `numbers` has the columns that the model reads, and `varying` names the
    covariates among them that change within a subject."""

    def __init__(self, spec: ModelSpec, table: Table, time: str, by: str | None) -> None:
        self.spec, self.table, self.time, self.rules = spec, table, time, table.options.rules
        self.tables: dict[str, Any] = copy.deepcopy(spec.scalar)
        self.columns: dict[str, Any] = {}
        del self.tables["data"]
        named = [entry["amount"] for _, entry in entries_of(spec) if reads_rows(entry)]
        self.amount = header_of(table, "AMT") or next(iter(named), None)
        self.used = [*spec.foreign, *spec.observations, *spec.regimen.columns]
        self.used += names_in(spec.regimen.formulas.values())
        self.records = Records.of(table, self.amount, self.used)
        cause = f"that is more than {MAX_DOSES:,} doses. Lower it, or use SS."
        refuse(table, self.records.additional > MAX_DOSES, "ADDL", cause)
        self.labels = self._labels(by)
        subjects = self._subjects()
        self.times = self._times(subjects)
        self.order = self._order(subjects)
        self.numbers = {key: self._numbers(key) for key in spec.foreign if table.has(key)}
        self.varying = [key for key in spec.covariates if self._varies(key)]
        self.switched = switched_compartments(spec, table, self.records, self.order)
        for own in self.switched:
            if own.is_on is None:
                continue
            rate = self.tables["equations"][own.state]
            self.tables["equations"][own.state] = f"{own.flag}*({rate})"
            self.numbers[own.flag] = own.is_on
            self.varying.append(own.flag)
        self.line = self._timeline()

    def _labels(self, by: str | None) -> dict[str, list[str | None]]:
        """Return the labels in each column that tells subjects apart, and make the model group by
        ID if it names no column of its own."""
        group = self.spec.group_column or header_of(self.table, "ID")
        if group and by and not self.spec.group_column and self.table.is_same(group, by):
            group = None
        if group:
            self.tables.setdefault("groups", {}).setdefault("column", group)
        labels = {
            key: [code(x) if x and SCIENTIFIC.fullmatch(x) else x for x in self.table.labels(key)]
            for key in (by, group)
            if key
        }
        if group and self.rules == "nonmem":
            labels[group] = _numbered_returns(list(zip(*labels.values(), strict=True)))
        return labels

    def _subjects(self) -> list[Array]:
        """Return each subject's rows."""
        subjects = [np.arange(len(self.table))]
        for key, labels in self.labels.items():
            parts = (rows_by_label(self.table, key, labels, x.tolist(), "label") for x in subjects)
            subjects = [rows for part in parts for rows in part.values()]
        returns = np.zeros(len(self.table), bool)
        for rows in subjects:
            returns[rows[1:]] = np.diff(rows) > 1
        how = (
            "this label came earlier too. Its rows are taken for one subject's, as Monolix does. "
            "NONMEM would see two"
        )
        doubt_rules(self.table, returns, next(reversed(self.labels), ""), how)
        return subjects

    def _times(self, subjects: list[Array]) -> Array:
        """Return the rows' times, and give the plain model its start and its time column."""
        spec, table, clock = self.spec, self.table, self.tables.setdefault("time", {})
        times, origin = clock_times(table, self.time, subjects, self.used, "unit" in clock), None
        if times is None:
            times, origin = read_times(table, self.time, spec.origin, spec.is_numbered)
        elif spec.origin:
            raise InputError(
                f"{spec.source}: [time] start is a date, and the times of {table.source} count "
                "from each subject's first row. Remove it."
            )
        refuse(table, np.isnan(times), self.time, MISSING_TIME)
        self.start = spec.start
        if "start" not in clock and (origin or times.min() < spec.start):
            clock["start"], self.start = origin.isoformat() if origin else times.min(), times.min()
        clock["column"] = self.time
        return times

    def _order(self, subjects: list[Array]) -> Order:
        """Put each subject's rows in order, and check where the time goes back."""
        spec, table, system = self.spec, self.table, self.spec.system
        column = spec.occasions.column if spec.occasions else ""
        occasions = codes(table, "OCC")
        if column in spec.foreign and table.has(column):
            occasions = table.numbers(column)
        if self.rules == "nonmem":
            occasions = np.zeros(len(table))
        order = in_order(subjects, self.times, self.records.resets, occasions)
        remedy = "If a new experiment begins here, use EVID 3 or 4"
        if self.rules == "nonmem":
            cause = f"the time goes back. {remedy}; if a new day does, add a DATE column."
            refuse(table, order.unsorted, self.time, cause)
        for row in np.flatnonzero(order.unsorted)[:1] if self.rules == "monolix" else ():
            if read_clock(table.cells(self.time)[row]) is not None:
                table.doubt(
                    f"{table.where(row, self.time)}: the clock goes back, so the subject's rows "
                    "were sorted. If a new day begins here, add a DATE column."
                )
        how = f"the time goes back, so the subject's rows were sorted, as Monolix does. {remedy}"
        doubt_rules(table, order.unsorted, self.time, how)
        timed = names_in(system.residuals).union(*(x.names for x in spec.observations.values()))
        listed = any(x.column is None for x in spec.regimen.forcings.values())
        if spec.time in timed or system.events or listed:
            cause = (
                f"the time starts again here, which is not supported for a model with {spec.time}, "
                "events or listed inputs. Let the times run on, or make this another subject."
            )
            refuse(table, order.restarts, self.time, cause)
        return order

    def _numbers(self, key: str) -> Array:
        """Return a column that the model reads. An item such as CMT or AMT belongs to its own row,
        so an observation that reads one finds no other row's value there."""
        table, is_covariate = self.table, key in self.spec.covariates
        items = (x for item, own in ITEMS.items() if item not in ("ID", "OCC") for x in own)
        if not is_covariate and any(table.is_same(key, x) for x in (*items, self.time)):
            return (
                np.nan_to_num(table.numbers(key)) if self.rules == "nonmem" else table.numbers(key)
            )
        return filled_in(table, key, self.order.subjects, self.records.observes | is_covariate)

    def _varies(self, key: str) -> bool:
        """Return whether a covariate changes within a subject, and refuse it where it may not."""
        values, subjects = self.numbers.get(key, np.zeros(len(self.table))), self.order.subjects
        varies = [x for x in subjects if np.ptp(values[x]) > 0]
        for user in [k for k, p in self.spec.local.items() if varies and key in p.names]:
            raise InputError(
                f"{self.table.where(varies[0][0], key)}: this changes within a subject, so the "
                f"prior of {user} cannot read it. Move its effect to [definitions]."
            )
        for rows in subjects if varies or self.spec.dose_rates else ():
            if np.isnan(values[rows]).all():
                where = self.table.where(rows[0], key)
                raise InputError(f"{where}: this subject has no value. Add it.")
        return bool(varies)

    def _timeline(self) -> Timeline:
        spec, table, order, start = self.spec, self.table, self.order, self.start
        # Each restart of a subject's clock may add the whole span again.
        restarts = max(int(order.restarts[rows].sum()) for rows in order.subjects)
        tick = _TICK * slack(start + (self.times.max() - start or 1) * (1 + restarts), start)
        # An occasion, or a compartment's being on, begins at its first row.
        held = [spec.occasions and spec.occasions.column, *(x.flag for x in self.switched)]
        way = table.options.covariates or ("previous" if self.rules == "monolix" else "next")
        ahead = np.array([way == "next" and key not in held for key in self.varying], bool)
        values = np.array([self.numbers[key] for key in self.varying]).reshape(-1, len(table)).T
        line = Timeline(self.records, tick, values, ahead)
        is_free = "start" not in spec.table("time") and not self._rests()
        line.fill(order.subjects, self.times, order.resets, start if is_free else None)
        return line

    def _rests(self) -> bool:
        """Return whether nothing happens before the first dose, so that the start time makes no
        difference."""
        system = self.spec.system
        rates = substitute(system.rates, dict.fromkeys([*system.states, *system.internal], 0))
        is_still = all(x is ZERO for x in (*system.initial_values, *rates))
        hidden = system.states != system.visible_states
        return is_still and not (system.events or system.delays or system.noise or hidden)

    def rewrite(self, observed: bool) -> None:
        spec, table, line = self.spec, self.table, self.line
        rows, own = line.rows, line.kinds == ROW
        entries = DoseEntries(spec, line)
        doses = EventDoses(spec, table, line, self.numbers, self.varying, entries)
        doses.add_doses(self.amount)
        add_resets(entries)
        add_emptyings(entries, table, self.switched, doses.spans)
        self.tables["doses"] = dict(entries.doses)
        if entries.definitions:
            self.tables["definitions"] = spec.scalar.get("definitions", {}) | entries.definitions
        # An additional dose has its row's lag and duration, and none of its measurements.
        timings = {x for dose in spec.regimen.doses for x in dose.parts[1:] if isinstance(x, str)}
        timings |= names_in(spec.regimen.formulas.values())
        for key in filter(table.has, [*self.numbers, *spec.regimen.columns, *sorted(timings)]):
            is_filled = key in self.numbers and key not in spec.regimen.columns
            values = self.numbers[key] if is_filled else table.numbers(key)
            self.columns[key] = np.where(own | (key in timings), values[rows], np.nan)
        self.columns |= {key: [labels[row] for row in rows] for key, labels in self.labels.items()}
        self.columns |= {self.time: line.times, **entries.columns}
        self._add_inputs()
        self.columns |= observed_columns(spec, table, line) if observed else {}
        for header in unused_headers(table, list(self.columns)) if spec.local else ():
            column = table.cells(header)
            self.columns[header] = [column[row] for row in rows]

    def _add_inputs(self) -> None:
        """Turn the columns that change within a subject into stepwise [inputs]."""
        spec, line = self.spec, self.line
        for key in sorted(names_in(spec.system.initial_values).intersection(self.varying)):
            raise InputError(
                f"{spec.source}: [initial] reads {key!r}, which changes within a subject in "
                f"{self.table.source}. Give the value at the start a column of its own."
            )
        for i, key in enumerate(self.varying):
            self.columns[key] = line.values[:, i]
            self.tables.setdefault("inputs", {})[key] = {"interpolation": "step"}
        read = names_in(spec.system.residuals)
        ahead = [x for x, flag in zip(self.varying, line.ahead, strict=True) if flag and x in read]
        if ahead and not (self.table.options.covariates or self.rules):
            self.table.doubt(
                f"{', '.join(ahead)}: between two rows, a column that changes in a subject has "
                'the next row\'s value, as in NONMEM. Say so with [data] rules = "nonmem", or hold '
                'the last value with "monolix". `covariates` = "next" or "previous" settles this '
                "alone."
            )


def _numbered_returns(keys: list[tuple[str | None, ...]]) -> list[str | None]:
    """Return the last label of each row's key. To NONMEM an ID that comes back is a new subject,
    which gets a label such as "7 (2)"."""
    visits, labels = collections.Counter[Any](), list[str | None]()
    for before, key in zip([None, *keys], keys, strict=False):
        visits[key] += key != before
        labels.append(f"{key[-1]} ({visits[key]})" if key[-1] and visits[key] > 1 else key[-1])
    return labels
