"""A NONMEM or Monolix event table and its model, rewritten as a plain table and model that say the
same."""

import copy
import functools
import json
from typing import Any

import numpy as np

from bayesbundle.data import cells
from bayesbundle.data.candidates import unused_headers
from bayesbundle.data.events import Records, code, codes, header_of, refuse, without_comments
from bayesbundle.data.grid import Grid
from bayesbundle.data.table import Options, Table, rows_by_label
from bayesbundle.data.timeline import ROW, Timeline
from bayesbundle.data.times import MISSING_TIME, read_times
from bayesbundle.dataset.dataset import lower_limit
from bayesbundle.dataset.event_doses import EventDoses, entries_of, reads_rows
from bayesbundle.expressions.graph import ZERO, names_in, substitute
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


def as_plain(
    spec: ModelSpec, table: Table, time: str, by: str | None, observed: bool
) -> tuple[ModelSpec, Table]:
    """Return the plain model and table for an event table. `time` is the time column's header, and
    `by` names any column that splits the table into separate data sets."""
    rewriter = _Rewriter(spec, without_comments(table), time, by)
    rewriter.rewrite(observed)
    lines = [rewriter.table.grid.lines[row] for row in rewriter.line.rows]
    # A grid takes any array for numbers, so columns of text become lists.
    columns = [x if np.asarray(x[0]).dtype == float else list(x) for x in rewriter.columns.values()]
    headers, old = list(rewriter.columns), table.grid
    grid = Grid(headers, columns, lines, old.unit, skipped=old.skipped, dropped=table.unread)
    plain = Table(grid, table.source, Options(decimal="."), list(headers))
    plain.understood = True
    plain.doubts = [*rewriter.table.doubts, *rewriter.doubts]
    return _plain_spec(json.dumps(rewriter.tables), spec), plain


class _Rewriter:
    """The state of one rewriting. `rewrite` fills in the plain model's `tables` and the plain
    table's `columns`. `varying` names the covariates that change within a subject."""

    def __init__(self, spec: ModelSpec, table: Table, time: str, by: str | None) -> None:
        self.spec, self.table, self.time, self.doubts = spec, table, time, list[str]()
        self.tables: dict[str, Any] = copy.deepcopy(spec.tables)
        self.columns: dict[str, Any] = {}
        del self.tables["data"]
        named = [entry["amount"] for _, entry in entries_of(spec) if reads_rows(entry)]
        self.amount = header_of(table, "AMT") or next(iter(named), None)
        self.records = Records.of(table, self.amount, [*spec.foreign, *spec.observations])
        cause = f"that is more than {MAX_DOSES:,} doses. Lower it, or use SS."
        refuse(table, self.records.additional > MAX_DOSES, "ADDL", cause)
        self.labels = self._labels(by)
        self.subjects = self._subjects()
        self.numbers = {key: table.numbers(key) for key in spec.foreign if table.has(key)}
        self.varying = [key for key in spec.covariates if self._varies(key)]
        self.line = self._timeline()

    def _labels(self, by: str | None) -> dict[str, list[str | None]]:
        """Return the labels in each column that tells subjects apart, and make the model group by
        ID if it names no column of its own."""
        group = self.spec.group_column or header_of(self.table, "ID")
        if group and by and not self.spec.group_column and self.table.is_same(group, by):
            group = None
        if group:
            self.tables.setdefault("groups", {}).setdefault("column", group)
        return {key: self.table.labels(key) for key in (by, group) if key}

    def _subjects(self) -> list[Array]:
        """Return each subject's rows."""
        subjects = [np.arange(len(self.table))]
        for key, labels in self.labels.items():
            parts = (rows_by_label(self.table, key, labels, x.tolist(), "label") for x in subjects)
            subjects = [rows for part in parts for rows in part.values()]
        for rows in [x for x in subjects if x[-1] - x[0] >= len(x)][:1]:
            row = rows[1:][np.diff(rows) > 1][0]
            self.doubts.append(
                f"{self.table.where(row, list(self.labels)[-1])}: this label came earlier too. Its "
                "rows are taken for one subject's, as Monolix does. NONMEM would see two: for "
                "that, give them two labels."
            )
        return subjects

    def _varies(self, key: str) -> bool:
        """Return whether a covariate changes within a subject, and refuse it where it may not."""
        values = self.numbers.get(key, np.zeros(len(self.table)))
        varies = [x for x in self.subjects if np.fmin.reduce(values[x]) < np.fmax.reduce(values[x])]
        for user in [k for k, p in self.spec.local.items() if varies and key in p.names]:
            raise InputError(
                f"{self.table.where(varies[0][0], key)}: this changes within a subject, so the "
                f"prior of {user} cannot read it. Move its effect to [definitions]."
            )
        for rows in self.subjects if varies else ():
            if np.isnan(values[rows]).all():
                where = self.table.where(rows[0], key)
                raise InputError(f"{where}: this subject has no value. Add it.")
        return bool(varies)

    def _timeline(self) -> Timeline:
        spec, table, clock = self.spec, self.table, self.tables.setdefault("time", {})
        times, origin = read_times(table, self.time, spec.origin, spec.is_numbered)
        refuse(table, np.isnan(times), self.time, MISSING_TIME)
        start, free = spec.start, "start" not in clock
        if free and (origin or times.min() < start):
            clock["start"], start = origin.isoformat() if origin else times.min(), times.min()
        clock["column"] = self.time
        # Each restart of a subject's clock may add the whole span again.
        restarts = max(int(np.sum(np.diff(times[rows]) < 0)) for rows in self.subjects)
        tick = _TICK * slack(start + (times.max() - start or 1) * (1 + restarts), start)
        occasion = spec.occasions and spec.occasions.column
        ahead = np.array([key != occasion for key in self.varying], bool)
        values = np.array([self.numbers[key] for key in self.varying]).reshape(-1, len(table)).T
        ahead &= table.options.covariates != "previous"
        line = Timeline(self.records, tick, values, ahead)
        occasions = self.numbers.get(occasion or "", codes(table, "OCC"))
        begins = start if free and not self._rests() else None
        line.fill(self.subjects, times, occasions, begins)
        return line

    def _rests(self) -> bool:
        """Return whether nothing happens before the first dose, so that the start time makes no
        difference."""
        system = self.spec.system
        rates = substitute(system.rates, dict.fromkeys([*system.states, *system.internal], 0))
        return all(x is ZERO for x in (*system.initial_values, *rates)) and not system.events

    def rewrite(self, observed: bool) -> None:
        spec, table, line = self.spec, self.table, self.line
        rows, own = line.rows, line.kinds == ROW
        self._check_clock()
        numbered = np.empty(len(table), int)
        for number, subject in enumerate(self.subjects):
            numbered[subject] = number
        doses = EventDoses(spec, table, line, self.varying, numbered)
        doses.add_doses(self.amount)
        doses.add_resets()
        self.tables["doses"] = dict(doses.doses)
        if doses.definitions:
            self.tables["definitions"] = spec.tables.get("definitions", {}) | doses.definitions
        # An additional dose has its row's lag and duration, and none of its measurements.
        timings = {x for dose in spec.regimen.doses for x in dose.parts[1:] if isinstance(x, str)}
        timings |= names_in(spec.regimen.formulas.values())
        for key in filter(table.has, [*self.numbers, *spec.regimen.columns, *sorted(timings)]):
            self.columns[key] = np.where(own | (key in timings), table.numbers(key)[rows], np.nan)
        self.columns |= {key: [labels[row] for row in rows] for key, labels in self.labels.items()}
        self.columns |= {self.time: line.times, **doses.columns}
        self._add_inputs()
        for key in spec.observations if observed else ():
            self._add_observed(key, rows, own)
        for header in unused_headers(table, list(self.columns)) if spec.local else ():
            column = table.cells(header)
            self.columns[header] = [column[row] for row in rows]

    def _check_clock(self) -> None:
        spec, system, line = self.spec, self.spec.system, self.line
        timed = names_in(system.residuals).union(*(x.names for x in spec.observations.values()))
        listed = any(x.column is None for x in spec.regimen.forcings.values())
        if spec.time in timed or system.events or listed:
            cause = (
                f"the time starts again here, which is not supported for a model with {spec.time}, "
                "events or listed inputs. Let the times run on, or make this another subject."
            )
            refuse(self.table, np.isin(np.arange(len(self.table)), line.restarts), self.time, cause)
        for row in line.unsorted[:1]:
            self.doubts.append(
                f"{self.table.where(row, self.time)}: the time goes back, so the subject's rows "
                "were sorted, as Monolix does. If a new experiment begins here, use EVID 3 or 4."
            )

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
        if ahead and not self.table.options.covariates:
            self.doubts.append(
                f"{', '.join(ahead)}: between two rows, a column that changes in a subject has "
                'the next row\'s value, as in NONMEM. Say so with [data] covariates = "next", or '
                'hold the last value as Monolix does with "previous".'
            )

    def _add_observed(self, key: str, rows: Array, own: Array) -> None:
        """Add the column of one observation, with its censoring. `rows` gives each plain row's row
        in the event table, and `own` marks those that are not added doses or the like."""
        table, records, named = self.table, self.records, self.table.options.dvid
        wanted = named.get(key) if isinstance(named, dict) else named
        header = key if table.has(key) or wanted is None else header_of(table, "DV") or key
        values, limits = table.censored(header)
        item = "DVID" if header_of(table, "DVID") else "CMT"
        outputs, seen = codes(table, item), records.observes & ~np.isnan(values)
        found = sorted(set(outputs[seen].tolist()))
        told = any(table.is_same(header_of(table, item) or item, x) for x in self.spec.foreign)
        if wanted is None and len(found) > 1 and not told:
            raise InputError(
                f"{table.source}: {header!r} has several outputs, with {item} {', '.join(found)}. "
                f"Say which each observation is, as in [data] dvid = {{ {key} = {found[-1]} }}."
            )
        if wanted is not None and found and code(wanted) not in found:
            self.doubts.append(
                f"{table.source}: no observation has the {item} {wanted}, so {key!r} has no data. "
                f"The table has: {', '.join(filter(None, found)) or 'none'}."
            )
        seen &= True if wanted is None else outputs == code(wanted)
        lost = records.doses & (np.nan_to_num(values) != 0)
        for row in np.flatnonzero(lost)[:1] if not header_of(table, "MDV") else ():
            self.doubts.append(
                f"{table.where(row, header)}: this row is a dose, so its value is not fitted. If "
                "it was measured, give it a row of its own."
            )
        limits = np.where(records.censoring != cells.EXACT, records.censoring, limits)
        between = seen & (records.censoring != cells.EXACT) & ~np.isnan(records.limits)
        above = between & (limits == cells.ABOVE)
        low = np.where(above, values, records.limits)
        values = np.where(above, records.limits, values)
        cause = "this leaves no values. LIMIT is below DV for CENS 1, and above it for CENS -1."
        refuse(table, between & (low >= values), "LIMIT", cause)
        values = np.where(seen, values, np.nan)
        limits = np.where(above, cells.AT_MOST, limits * seen)
        self.columns[key] = cells.written(np.where(own, values[rows], np.nan), limits[rows] * own)
        if between.any():
            self.columns[lower_limit(key)] = np.where(between[rows] & own, low[rows], np.nan)
