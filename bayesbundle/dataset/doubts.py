"""Signs that a model and its table do not say what their author meant. Each becomes a warning."""

import itertools
import re
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np

from bayesbundle.data import cells, events
from bayesbundle.data.dates import is_date_in_digits
from bayesbundle.data.grid import UNIT, without_unit
from bayesbundle.data.table import Table
from bayesbundle.dataset.dataset import LIMIT, Dataset, Series, index_in
from bayesbundle.expressions.graph import names_in, walk
from bayesbundle.model.observations import HAS_EARLIER
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.tables import TRAINING_OPTIONS
from bayesbundle.model.views import BEFORE, FILLED
from bayesbundle.ode.switches import Switching
from bayesbundle.runtime.errors import InputError, suggest
from bayesbundle.runtime.types import Array

# Times that begin in these ranges, and far from zero for their span, are probably dates.
_CALENDARS = {
    (1600, 2200): "years",
    (20_000, 80_000): "a spreadsheet's dates",
    (190_001, 210_053): "dates written as a year and a week or month",
    (1e8, 5e9): "seconds since 1970",
    (1e11, 5e18): "dates in digits, or fractions of a second since 1970",
}
# Times are far from zero if the first is so many times their span.
_FAR_FOR_SPAN = 10
# Fewer times than this may lie close together by chance, so they get a warning and not an error.
_FEW_TIMES = 4
# A number such as 1032020 is probably a day, a month and a year.
_YEAR_LAST = re.compile(r"[0-3]?\d[0-3]\d(19[5-9]\d|20(0[1-9]|[1-4]\d))")
# A first count is suspect if its interval is more than so many times the usual one.
_LONG_FIRST_INTERVAL = 1.5
# So it is beyond so many times the longest later one, which allows for months of unequal length.
_BEYOND_LONGEST_INTERVAL = 1.15
# Counts are regular if this share of their intervals is equal. Those of weekdays alone are not.
_REGULAR_SHARE = 0.85
# A time within this share of the data's span from the start is the start.
_INSTANT = 1e-9
# A header may abbreviate the unit of time so, with or without a plural s.
_UNITS = dict(sec="seconds", min="minutes", h="hours", hr="hours", d="days", day="days")
# A plate reader's header may give one of these units.
_EXPORT_UNITS = ("milliseconds", "seconds", "minutes", "hours", "days")
# Columns with these headers usually mark values below the limit of quantification.
_LIMIT_FLAGS = ("blq", "bql", "bloq", "bqlflag", "blqflag", "censored")
_HINTS = {"π": "Write pi.", "e": "For e^x, write exp(x)."}
# A formula reads 1,000 as two numbers. That is suspect if its other commas have a space after them.
_GROUPED = re.compile(r"(?<![\w.])(\d{1,3},\d{3})(?!\d)")
# So is 0,5 in min or max, which take any number of arguments and so raise no error.
_EXTREME = re.compile(r"\b(?:min|max)\s*\((?:[^()]*,\s*|\s*)(-?\d+,\d+)\s*[,)]")


def unknown_name(spec: ModelSpec, table: Table, key: str) -> str:
    """Return the message for a name that neither the model nor the table defines."""
    if key.casefold() in ("time", "t") or table.has(key):
        return (
            f"the time is called {spec.time!r} here, not {key!r}. Write that, or rename it with "
            f'[time] name = "{key}".'
        )
    hint = _HINTS.get(key) or suggest(key, [*spec.owners, *table.grid.headers])
    if table.grid.is_export and spec.group_column:
        hint = 'If it differs between wells, list it in a file, with [groups] file = "layout.csv".'
    return (
        f"unknown name {key!r}. It has no prior, constant or definition, and {table.source} has no "
        f"such column. {hint}"
    )


def check_clock(spec: ModelSpec, table: Table, times: Array) -> None:
    """Refuse, or doubt, numeric times that look like dates while the model starts at zero."""
    first, span = times.min(), np.ptp(times)
    late = first > _FAR_FOR_SPAN * span > 0
    kinds = [kind for (low, high), kind in _CALENDARS.items() if late and low < first < high]
    if all(_YEAR_LAST.fullmatch(f"{x:.9g}") for x in times):
        kinds = ["dates with the year last"]
    if not kinds or spec.is_numbered or (spec.origin and kinds == ["years"]):
        return
    message = (
        f"{table.source}: the times begin at {first:.15g} and look like {kinds[0]}, but the "
        "initial values are for time 0. Write them as dates such as 2020-03-01, or say when the "
        f"values hold in the model file, with [time] start = {first:.15g} or start = 0."
    )
    # They may be right for a few samples, or for samples long after a dose.
    if spec.origin or first > 1e6 or not (len(times) < _FEW_TIMES or spec.regimen.doses):
        raise InputError(message)
    table.doubt(message)


def _texts(entry: Any, where: str) -> Iterator[tuple[str, str]]:
    """Yield every string in a model's tables, with its place for a message."""
    if isinstance(entry, str):
        yield where, entry
    for key, item in entry.items() if isinstance(entry, dict) else ():
        yield from _texts(item, f"{where} {key}" if where else f"[{key}]")


def _of_model(spec: ModelSpec) -> Iterator[str]:
    for where, text in _texts(spec.tables, ""):
        if found := _EXTREME.search(text) or (", " in text and _GROUPED.search(text)):
            yield (
                f"{where}: {found[1]} is two numbers. If one is meant, write it without a comma, "
                "and decimals with a point."
            )
    if is_date_in_digits(f"{spec.start:.9g}"):
        yield (
            f"[time] start: {spec.start:.0f} is read as a number, and so are the table's times. "
            'For dates, write it as in start = "2020-03-01".'
        )
    users = [*spec.priors.values(), *spec.observations.values()]
    used = names_in(spec.definitions.values()).union(spec.system.inputs, *(x.names for x in users))
    used |= names_in(rate for _, rate in spec.dose_rates) | spec.quantities.names
    if unused := [key for key in spec.priors if key not in used]:
        yield (
            f"[priors] {', '.join(unused)}: nothing uses this, so the posterior will be the prior. "
            "Check its spelling in the equations, or remove it."
        )
    for key in (key for key in spec.table("training") if key not in TRAINING_OPTIONS):
        yield f"[training]: unknown option {key!r}. {suggest(key, TRAINING_OPTIONS)}"


def _of_instants(spec: ModelSpec) -> Iterator[str]:
    """Yield a doubt for each equation with a condition such as t == 5, which no span of time
    meets."""
    system = spec.system
    if not system.has_switches([system.time]):
        return
    switching = Switching(system.rates, system.time, system.states)
    for state, rate in zip(system.states, system.rates, strict=True):
        pairs = {node.args for node in walk([rate]) if node.op == "ge"}
        products = (x.args for x in walk([rate]) if x.op == "mul")
        equal = [a.args for a, b in products if a.args in pairs and a.args == b.args[::-1]]
        if system.time in names_in(switching.frozen([side for own in equal for side in own])):
            yield (
                f"[equations] {state}: a condition with == on the time holds for an instant, so it "
                "does not move the state. For a jump use [doses] or [events]."
            )


def _of_steady_doses(dataset: Dataset) -> Iterator[str]:
    system = dataset.spec.system
    is_timed = system.time in names_in(
        [*system.residuals, *(x.condition for x in system.event_list)]
    )
    if is_timed and any(group.schedule.cycles for group in dataset.groups):
        yield (
            f"the model reads {system.time}, and a steady dose repeats only its last interval. "
            "Unless the model has that same period, write the earlier doses out, as with ADDL."
        )


def _of_export_times(spec: ModelSpec, table: Table, header: str) -> Iterator[str]:
    """Doubt a plate reader's times unless both they and the model have a unit."""
    grid, has_unit = table.grid, "unit" in spec.table("time")
    is_clock = any(isinstance(x, timedelta) for x in grid.columns[grid.headers.index(header)])
    if has_unit and not (is_clock or grid.time_unit):
        yield (
            f"the plate reader's {header!r} has no known unit, and is read in {spec.unit_name}. "
            "Write the unit in that header, as in 'Time [s]'. Excel's times as numbers are days."
        )
    elif not has_unit and (is_clock or grid.time_unit):
        own = (key for key in _EXPORT_UNITS if timedelta(**{key: 1}) == grid.time_unit)
        yield (
            f"the plate reader's times are counted in {spec.unit_name if is_clock else next(own)}, "
            'and so are the model\'s rates. Say which unit you mean, as in [time] unit = "hours".'
        )


def _of_columns(spec: ModelSpec, table: Table) -> Iterator[str]:
    for header in table.unread:
        owner = spec.owners.get(key := without_unit(header))
        if owner in ("constants", "priors", "groups.priors"):
            yield (
                f"[{owner}] {key} hides the column {header!r} of {table.source}, which is not "
                "read. Remove the one that you do not mean."
            )
    for header in (table.grid.headers[i] for x in spec.time_columns for i in table.matches(x)):
        found = UNIT.search(header)
        unit = found and _UNITS.get(found[1].casefold().rstrip("s") or "sec")
        if table.grid.is_export:
            yield from _of_export_times(spec, table, header)
        elif unit and spec.table("time").get("unit", unit) != unit:
            yield f"[time] unit is {spec.unit_name}, and {header!r} is not converted to it."
    for key in spec.covariates:
        for header in (table.grid.headers[i] for i in table.matches(key)):
            if table.header_for(key) not in (header, without_unit(header)):
                yield (
                    f"{key} has no prior, so it is read from the column {header!r}, which differs "
                    "in letter case. Give it a prior, or spell the two alike."
                )


def _of_flags(dataset: Dataset) -> Iterator[str]:
    if not any(np.any(series.data[LIMIT] != cells.EXACT) for series in dataset.series):
        for header in (x for x in dataset.omitted.columns if x.casefold() in _LIMIT_FLAGS):
            yield (
                f"the column {header!r} is not read, so any values that it marks as limits count "
                "as exact. Write them as in <0.5, or in an event table say [data] columns = "
                f'{{ CENS = "{header}" }}.'
            )


def _of_doses(dataset: Dataset) -> Iterator[str]:
    spec = dataset.spec
    for dose in (dose for dose in spec.regimen.doses if dose.times and not dataset.settles):
        # Later doses of a course that has begun may be there for a forecast.
        late = [time for time in dose.times or () if time > max(dataset.end, spec.end or -np.inf)]
        all_late = len(late) == len(dose.times or ())
        if late and (all_late or "every" not in str(spec.table("doses")[dose.state])):
            yield (
                f"[doses] {dose.state}: the dose at {min(late):g} comes after all the data, which "
                f"end at {dataset.end:g}. Check the units of time."
            )


def _intervals(dataset: Dataset, series: Series, view: str) -> tuple[Array, Array]:
    """Return the times from which and until which each of a series' cells counts."""
    first = np.cumsum([0, *(len(group.times) for group in dataset.groups)])[series.group]
    times = np.concatenate([group.times for group in dataset.groups])
    return times[first + series.index(view)], times[first + series.time]


def _of_first_count(dataset: Dataset, table: Table, series: Series, view: str) -> Iterator[str]:
    """Doubt a group's first change() or accrued() if it covers no time, or far more than usual."""
    since, until = _intervals(dataset, series, view)
    order = np.lexsort((until, series.group))
    parts = np.split(order, np.flatnonzero(np.diff(series.group[order])) + 1)
    later = [(until - since)[own[until[own] > until[own[0]]]] for own in parts]
    pooled, function = np.concatenate(later), "change()" if view == BEFORE else "accrued()"
    # In an event table, a row that follows another at the start comes an instant after it.
    instant = _INSTANT * (until.max() - dataset.spec.start)
    for (cell, *_), own in zip(parts, later, strict=True):
        where, usual = table.where(series.row[cell], series.column), own if len(own) else pooled
        step, longest = (np.median(usual), usual.max()) if len(usual) else (np.inf, np.inf)
        most = min(_LONG_FIRST_INTERVAL * step, _BEYOND_LONGEST_INTERVAL * longest)
        if until[cell] - dataset.spec.start <= instant and series.values[cell]:
            yield (
                f"{where}: this is at the start, where {function} is zero. If it counts the time "
                "before, set [time] start to when that began."
            )
        elif until[cell] - since[cell] > most:
            remedy = "add" if view == BEFORE else "write change() instead, and add"
            yield (
                f"{where}: this first {function} takes in everything from time {since[cell]:g} to "
                f"{until[cell]:g}, and later ones about {step:g}. If it counts only as long as "
                f"they do, {remedy} a row at time {until[cell] - step:g} with this column empty."
            )


def _of_skipped_row(dataset: Dataset, table: Table, series: Series) -> Iterator[str]:
    """Doubt a change() that covers several of the otherwise regular intervals."""
    since, until = _intervals(dataset, series, BEFORE)
    # A group's first count has a doubt of its own.
    later = np.flatnonzero(series.index(BEFORE) > 0)
    spans = (until - since)[later]
    if not len(spans) or np.mean(np.isclose(spans, step := np.median(spans))) < _REGULAR_SHARE:
        return
    for i in np.flatnonzero(spans > _LONG_FIRST_INTERVAL * step).tolist():
        yield (
            f"{table.where(series.row[later[i]], series.column)}: this change() covers a time of "
            f"{spans[i]:g}, and most cover {step:g}. If a report before it was lost, add that row "
            "with this column empty. If the count does cover all that time, write accrued()."
        )


def _of_counts(dataset: Dataset, table: Table) -> Iterator[str]:
    for series in dataset.series:
        # These look at the cell before for other reasons than to count.
        if series.distribution.kind == "Hazard" or HAS_EARLIER in series.data:
            continue
        views = [view for view in (BEFORE, FILLED) if index_in(view) in series.data]
        doubts = (x for view in views for x in _of_first_count(dataset, table, series, view))
        skipped = _of_skipped_row(dataset, table, series) if BEFORE in views else ()
        yield from itertools.islice(itertools.chain(doubts, skipped), 1)


def marked_by_mdv(table: Table, spec: ModelSpec) -> Array:
    """Mark the rows of a plain table whose MDV says that they have no value to fit."""
    # An item is passed over if it is among the observed columns, which leaves only MDV here.
    return events.unobserved(table, [*spec.observations, "EVID"])


def _of_unused_values(dataset: Dataset, table: Table) -> Iterator[str]:
    """Doubt an observed column without values, and its first filled cell that is not used. MDV
    leaves a value out on purpose, and a zero in a row that is no sample only fills the cell."""
    used = {series.column: series.row for series in dataset.series}
    on_purpose = marked_by_mdv(table, dataset.spec)
    for column in dataset.spec.observations:
        if column not in used:
            yield (
                f"{table.source}: the observed column {column!r} has no values, so it tells the "
                "fit nothing. Check the column, or remove it from [observations]."
            )
        elif len(used[column]) == len(table):
            continue
        values, limits = table.censored(column)
        filled = (np.nan_to_num(values) != 0) | (limits != cells.EXACT)
        if rows := np.setdiff1d(
            np.flatnonzero(filled & ~on_purpose), used.get(column, ())
        ).tolist():
            more = f", nor are {len(rows) - 1:,} more" * (len(rows) > 1)
            says_nothing = limits[rows[0]] != cells.EXACT and values[rows[0]] <= 0
            cause = "every count meets this limit" if says_nothing else "its EVID is not 0"
            yield (
                f"{table.where(rows[0], column)}: this value is not used{more}, since {cause}. "
                "Empty the cell, or give a measurement a row of its own."
            )


def doubts_of(dataset: Dataset, table: Table) -> list[str]:
    """Return the doubts about a model and its table. Nothing that was imported gets any, since
    nobody typed it and it may well hold more than one fit uses."""
    spec, is_imported = dataset.spec, bool(dataset.spec.as_written.translation)
    if is_imported and table.source == spec.source:
        return []
    of_table = [*_of_unused_values(dataset, table), *_of_counts(dataset, table)]
    if is_imported:
        return of_table
    found = [*_of_model(spec.as_written), *_of_columns(spec, table), *_of_doses(dataset)]
    found += [*_of_flags(dataset), *_of_instants(spec.as_written), *_of_steady_doses(dataset)]
    return [*of_table, *(f"{spec.source}: {doubt}" for doubt in found)]
