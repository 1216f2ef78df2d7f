"""Describing in words how a model and its table were understood, so that the user can check it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, Dataset
from bayesbundle.expressions.arrays import by_name
from bayesbundle.expressions.names import is_variable
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.schedule import LONG_AGO, Schedule
from bayesbundle.ode.system import dose_name
from bayesbundle.runtime.errors import counted

CELL_COLUMNS = ("group", "time", "column", "value", "limit", "line")
# A longer list is cut short, to fit on a line.
_MOST_LISTED = 8
# Only so many groups are described, to fit on a screen.
_MOST_GROUPS = 30


def _some(items: Sequence[Any]) -> str:
    """List the first items, and count the rest."""
    shown = len(items) if len(items) <= _MOST_LISTED + 1 else _MOST_LISTED
    more = f" and {len(items) - shown:,} more" * (len(items) > shown)
    return ", ".join(map(str, items[:shown])) + more


def _span(times: Any) -> str:
    return f"{times.min():.6g} to {times.max():.6g}" if np.ptp(times) else f"{times.min():.6g}"


def short_form(dataset: Dataset) -> list[str]:
    """Return lines that say what was read and what was left out."""
    spec, omitted, series = dataset.spec, dataset.omitted, dataset.series
    times = np.concatenate([dataset.times_of(s) for s in series])
    groups = f" in {counted(len(dataset.groups), 'group')}" * bool(spec.group_column)
    since = f" {spec.unit_name} since {dataset.origin}" if dataset.origin else ""
    lines = [
        f"Read {counted(len(times), 'observation')} of {_some([s.column for s in series])}"
        f"{groups}, at times {_span(times)}{since}."
    ]
    for why, own in omitted.lines.items():
        lines.append(f"Left out {dataset.lines[0]}{'s' * (len(own) > 1)} {_some(own)}: {why}.")
    if omitted.columns:
        lines.append(f"Columns not used: {_some([x or '(no header)' for x in omitted.columns])}.")
    return lines


def _columns(dataset: Dataset) -> Iterator[str]:
    spec, read = dataset.spec, {s.column: s for s in dataset.series}
    typed = spec.as_written.tables.get("observations", {})
    for column, text in spec.table("observations").items():
        text = typed.get(column, text)
        if (series := read.get(column)) is None:
            yield f"  {column} ~ {text}: no values"
            continue
        censored = int(np.sum(series.data[LIMIT] != cells.EXACT))
        limits = f", {censored:,} of them limits" * bool(censored)
        count = counted(len(series.row), "value")
        yield f"  {column} ~ {text}: {count}{limits}, {_span(series.values)}"


def _regimen(spec: ModelSpec, schedule: Schedule) -> Iterator[str]:
    """Describe one group's doses and inputs."""
    system, times = spec.system, schedule.times
    slots = by_name(system.slots, schedule.values.reshape(len(times), len(system.slots)))
    for i, dose in enumerate(spec.regimen.doses):
        boluses, rates, given = slots[f"{dose_name(i)} bolus"], slots[f"{dose_name(i)} rate"], []
        changes = np.flatnonzero(np.diff(rates, prepend=0))
        ends = dict(zip(changes, [*times[changes[1:]], np.inf], strict=False))
        for k, (time, bolus, rate) in enumerate(zip(times, boluses, rates, strict=True)):
            given += [f"{bolus:.6g} at {time:.6g}"] * bool(bolus)
            # Where the model decides the duration, the schedule has the amount as a bolus.
            if rate and k in ends and dose_name(i) not in system.durations:
                given.append(f"{rate * (ends[k] - time):.6g} from {time:.6g} to {ends[k]:.6g}")
        yield f"doses of {dose.state}: {_some(given) or 'none'}"
    for key in filter(is_variable, system.forcings):
        levels = slots[f"{key} level"][times > LONG_AGO]
        changes = np.flatnonzero(np.diff(levels, prepend=np.nan))
        pairs = zip(levels[changes], times[times > LONG_AGO][changes], strict=True)
        yield f"input {key}: {_some([f'{level:.6g} at {time:.6g}' for level, time in pairs])}"


def _groups(dataset: Dataset) -> Iterator[str]:
    spec = dataset.spec
    group = np.concatenate([s.group for s in dataset.series])
    times = np.concatenate([dataset.times_of(s) for s in dataset.series])
    for g, own in enumerate(dataset.groups[:_MOST_GROUPS]):
        facts = [counted(int(np.sum(group == g)), "observation")]
        facts[0] += f" at times {_span(times[group == g])}" if np.any(group == g) else ""
        if own.covariates:
            facts.append(_some([f"{key} = {x:.6g}" for key, x in own.covariates.items()]))
        facts += _regimen(spec, own.schedule)
        yield f"  {own.label or 'all rows'}: {'; '.join(facts)}"
    if len(dataset.groups) > _MOST_GROUPS:
        yield f"  ... and {len(dataset.groups) - _MOST_GROUPS:,} more"


def long_form(dataset: Dataset) -> list[str]:
    """Return the short form, followed by lines on the states, parameters, columns and groups."""
    spec = dataset.spec
    own = [f"For each {spec.group_column}: {_some(list(spec.local))}"] * bool(spec.local)
    return [
        *short_form(dataset),
        f"States, from time {spec.system.clock(spec.start):g}: {_some(spec.system.visible_states)}",
        f"Parameters: {_some(list(spec.shared)) or 'none'}",
        *own,
        "Observed columns",
        *_columns(dataset),
        f"Groups, by {spec.group_column}" if spec.group_column else "One experiment",
        *_groups(dataset),
    ]


def cell_rows(dataset: Dataset) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of cells.csv, whose header is CELL_COLUMNS."""
    signs, lines = {cells.EXACT: "", cells.ABOVE: ">"}, dataset.lines[1]
    for s in dataset.series:
        parts = (s.group, dataset.times_of(s), s.values, s.data[LIMIT], s.row)
        for g, time, value, limit, row in zip(*(x.tolist() for x in parts), strict=True):
            yield dataset.groups[g].label, time, s.column, value, signs.get(limit, "<="), lines[row]
