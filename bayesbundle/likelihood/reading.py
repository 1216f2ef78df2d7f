"""In words, how a model and its table were understood."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bayesbundle.data import cells
from bayesbundle.likelihood.dataset import LIMIT, Dataset
from bayesbundle.ode.system import dose_name

CELL_COLUMNS = ("group", "time", "column", "value", "limit", "line")
_MOST_LISTED, _MOST_GROUPS = 8, 30


def _some(items: Sequence[Any]) -> str:
    more = f" and {len(items) - _MOST_LISTED:,} more" * (len(items) > _MOST_LISTED)
    return ", ".join(map(str, items[:_MOST_LISTED])) + more


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _span(times: Any) -> str:
    return f"{times.min():.6g} to {times.max():.6g}" if np.ptp(times) else f"{times.min():.6g}"


def short_form(dataset: Dataset) -> list[str]:
    spec, omitted, series = dataset.spec, dataset.omitted, dataset.series
    times = np.concatenate([s.data[spec.time] for s in series])
    groups = f" in {_counted(len(dataset.groups), 'group')}" * bool(spec.group_column)
    since = f" {spec.unit_name} since {dataset.origin}" if dataset.origin else ""
    lines = [
        f"Read {_counted(len(times), 'observation')} of {_some([s.column for s in series])}"
        f"{groups}, at times {_span(times)}{since}."
    ]
    for why, own in omitted.lines.items():
        lines.append(f"Left out {dataset.lines[0]}{'s' * (len(own) > 1)} {_some(own)}: {why}.")
    if omitted.columns:
        lines.append(f"Columns not used: {_some([x or '(no header)' for x in omitted.columns])}.")
    return lines


def _columns(dataset: Dataset) -> Iterator[str]:
    spec, read = dataset.spec, {s.column: s for s in dataset.series}
    for column, text in spec.table("observations").items():
        if (series := read.get(column)) is None:
            yield f"  {column} ~ {text}: no values"
            continue
        censored = int(np.sum(series.data[LIMIT] != cells.EXACT))
        limits = f", {censored:,} of them limits" * bool(censored)
        count = _counted(len(series.row), "value")
        yield f"  {column} ~ {text}: {count}{limits}, {_span(series.values)}"


def _groups(dataset: Dataset) -> Iterator[str]:
    spec, slots = dataset.spec, dataset.spec.system.slots
    group = np.concatenate([s.group for s in dataset.series])
    times = np.concatenate([s.data[spec.time] for s in dataset.series])
    for g, own in enumerate(dataset.groups[:_MOST_GROUPS]):
        facts = [_counted(int(np.sum(group == g)), "observation")]
        facts[0] += f" at times {_span(times[group == g])}" if np.any(group == g) else ""
        facts += [_some([f"{k} = {x:.6g}" for k, x in own.covariates.items()])] * bool(
            own.covariates
        )
        values = own.schedule.values.reshape(len(own.schedule.times), len(slots))
        for i, dose in enumerate(spec.regimen.doses):
            bolus, rate = (values[:, slots.index(f"{dose_name(i)} {x}")] for x in ("bolus", "rate"))
            pairs = zip(own.schedule.times, bolus, np.diff(rate, prepend=0), strict=True)
            given = [
                f"{amount:.6g} at {time:.6g}" if amount else f"an infusion from {time:.6g}"
                for time, amount, rise in pairs
                if amount or rise > 0
            ]
            facts.append(f"doses of {dose.state}: {_some(given) or 'none'}")
        yield f"  {own.label or 'all rows'}: {'; '.join(facts)}"
    if len(dataset.groups) > _MOST_GROUPS:
        yield f"  ... and {len(dataset.groups) - _MOST_GROUPS:,} more"


def long_form(dataset: Dataset) -> list[str]:
    spec = dataset.spec
    own = [f"For each {spec.group_column}: {_some(list(spec.local))}"] * bool(spec.local)
    return [
        *short_form(dataset),
        f"States, from time {spec.start:g}: {_some(spec.system.states)}",
        f"Parameters: {_some(list(spec.shared)) or 'none'}",
        *own,
        "Observed columns",
        *_columns(dataset),
        f"Groups, by {spec.group_column}" if spec.group_column else "One experiment",
        *_groups(dataset),
    ]


def cell_rows(dataset: Dataset) -> Iterator[tuple[Any, ...]]:
    """The rows of cells.csv, under CELL_COLUMNS."""
    signs, lines = {cells.EXACT: "", cells.ABOVE: ">"}, dataset.lines[1]
    for s in dataset.series:
        parts = (s.group, s.data[dataset.spec.time], s.values, s.data[LIMIT], s.row)
        for g, time, value, limit, row in zip(*(x.tolist() for x in parts), strict=True):
            yield dataset.groups[g].label, time, s.column, value, signs.get(limit, "<="), lines[row]
