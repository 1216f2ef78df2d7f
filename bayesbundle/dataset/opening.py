"""Opening a table for a model: reading the columns that it needs, and bringing them into the plain
layout of a row for each time."""

from collections.abc import Mapping
from typing import Any

from bayesbundle.data import events
from bayesbundle.data.filters import conditions, filtered, without_comments
from bayesbundle.data.layouts import is_named_in_rows, plain_layout, time_column
from bayesbundle.data.table import Options, Table, read_table
from bayesbundle.dataset.dataset import lower_limit
from bayesbundle.dataset.doubts import unknown_name
from bayesbundle.dataset.event_table import as_plain
from bayesbundle.dataset.group_values import with_group_values
from bayesbundle.dataset.indexed_columns import check_observed_entries, other_headers, with_entries
from bayesbundle.expressions.graph import names_in
from bayesbundle.expressions.parse import label_test
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.errors import InputError, check_known, nearest, place, suggest


def wanted_columns(spec: ModelSpec, options: Options, labels: str | None = None) -> list[str]:
    """Return the names of all columns that the model may read."""
    with place(f"{spec.source}: [data]"):
        tested = [x.column for key in ("ignore", "accept") for x in conditions(options, key)]
    wanted = [*spec.time_columns, *spec.observations, *spec.foreign, *spec.regimen.columns]
    wanted += [key for key in (labels, spec.group_column) if key]
    wanted += sorted(names_in(spec.regimen.formulas.values()))
    wanted += [test[0] for test in map(label_test, spec.foreign) if test]
    items = [key for own in events.ITEMS.values() for key in own] + [events.DUR, *events.DATES]
    items = [*(items if options.format == "events" else ["EVID", "MDV"]), *tested]
    return wanted + [key for key in items if key.casefold() not in map(str.casefold, wanted)]


def options_of(spec: ModelSpec) -> Options:
    with place(f"{spec.source}: [data]"):
        options = Options.from_table(spec.table("data"))
        for key in options.dvid if isinstance(options.dvid, dict) else ():
            check_known(key, spec.observations, f"dvid: {key!r} is no observation.")
    return options


def _read(
    spec: ModelSpec, data: Any, labels: str | None, is_part: bool, habits: Mapping[str, str] | None
) -> tuple[Table, list[str]]:
    """Return the table as it is laid out, and the names of the columns that it may have."""
    options = options_of(spec)
    entries = wanted_columns(spec, options, labels)
    wanted = entries + other_headers(spec, entries)
    table = read_table(data, wanted, options, labels or spec.group_column)
    table.unit, table.is_part, table.inherited = spec.unit, is_part, habits or {}
    _check_renamed(table, [*wanted, *map(lower_limit, spec.observations)], spec.source)
    return table, entries


def open_table(
    spec: ModelSpec,
    data: Any,
    labels: str | None = None,
    observed: bool = True,
    is_part: bool = False,
    habits: Mapping[str, str] | None = None,
) -> tuple[ModelSpec, Table]:
    """Return the model and its table in the plain layout. An event table rewrites the model too.

    `labels` names one more column of text to read. Without `data`, the model's own table is used.
    A table that `is_part` of a study need not hold each label that the model tests for. It
    inherits the `habits` of the study's table.
    """
    if data is None and spec.own_data is None:
        raise InputError(f"{spec.source}: this model brings no data. Pass a table of measurements.")
    table, entries = _read(spec, spec.own_data if data is None else data, labels, is_part, habits)
    if data is None:
        # A translation's table is plain already, and a condition named "total" is no summary.
        table.source = spec.source
        return spec, table
    if not spec.reads_events:
        needed = [key for key in entries if observed or key not in spec.observations]
        table = with_entries(table, spec, needed)
        check_observed_entries(table, spec, needed)
        columns, text = list(spec.observations) if observed else [], labels or spec.group_column
        table = with_group_values(plain_layout(table, spec.time_columns, columns, text), spec)
        return spec, filtered(table, observed)
    table = with_group_values(without_comments(table), spec)
    if observed:
        check_model(spec, table, to_fit=False)
    table = filtered(table, observed)
    return as_plain(spec, table, time_column(table, spec.time_columns), labels, observed)


def open_part(spec: ModelSpec, data: Any, habits: Mapping[str, str] | None = None) -> Table:
    """Return a table that adds to another, and so may lack any column but the time. An event table
    is not rewritten."""
    table, entries = _read(spec, data, None, is_part=True, habits=habits)
    if spec.reads_events:
        return filtered(with_group_values(without_comments(table), spec), strictly=False)
    table = with_entries(table, spec, entries)
    columns = [key for key in spec.observations if table.has(key) or is_named_in_rows(table, key)]
    table = plain_layout(table, spec.time_columns, columns, spec.group_column)
    return filtered(with_group_values(table, spec), strictly=False)


def _check_renamed(table: Table, wanted: list[str], source: str) -> None:
    """Check for keys of [data] columns that the model does not read. One that resembles a name in
    the model is a slip, and an error. Another may be left from an earlier model, and is a doubt."""
    for key in (key for key in table.options.columns if key not in wanted):
        free = [other for other in wanted if other not in (*table.options.columns, "EVID", "MDV")]
        hint = suggest(key, free)
        message = f"{source}: [data] columns: the model reads no column {key!r}. {hint}"
        if nearest(key, free):
            raise InputError(message)
        table.doubt(message)


def check_model(spec: ModelSpec, table: Table, to_fit: bool = True) -> None:
    """Refuse a model that lacks observations, lacks priors for a fit, or uses a name that the table
    does not supply."""
    for obstacle in spec.translation.obstacles if spec.translation and to_fit else ():
        raise InputError(obstacle)
    for needed in ("observations", "priors")[: 1 + to_fit]:
        if not getattr(spec, needed):
            remedy = " Add it to the model file that `import` writes." * bool(spec.translation)
            cause = f"[{needed}] is missing or empty. A fit needs it."
            raise InputError(f"{spec.source}: {cause}{remedy}")
    for key, used_in in spec.foreign.items():
        is_time = key in spec.covariates and any(table.is_same(key, x) for x in spec.time_columns)
        if is_time or not table.has(key):
            raise InputError(f"{spec.source}: {used_in}: {unknown_name(spec, table, key)}")
