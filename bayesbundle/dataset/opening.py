"""Opening a table for a model: reading the columns that it needs, and bringing them into the plain
layout of a row for each time."""

from typing import Any

from bayesbundle.data import events
from bayesbundle.data.filters import conditions, filtered, without_comments
from bayesbundle.data.layouts import plain_layout, time_column
from bayesbundle.data.table import Options, Table, read_table
from bayesbundle.dataset.dataset import lower_limit
from bayesbundle.dataset.doubts import unknown_name
from bayesbundle.dataset.event_table import as_plain
from bayesbundle.dataset.indexed_columns import other_headers, with_entries
from bayesbundle.expressions.graph import names_in
from bayesbundle.expressions.parse import label_test
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.errors import InputError, check_known, nearest, place, suggest


def open_table(
    spec: ModelSpec, data: Any, labels: str | None = None, observed: bool = True
) -> tuple[ModelSpec, Table]:
    """Return the model and its table in the plain layout. An event table rewrites the model too.

    `labels` names one more column of text to read. Without `data`, the model's own table is used.
    """
    if data is None and spec.own_data is None:
        raise InputError(f"{spec.source}: this model brings no data. Pass a table of measurements.")
    with place(f"{spec.source}: [data]"):
        options = Options.from_table(spec.table("data"))
        for key in options.dvid if isinstance(options.dvid, dict) else ():
            check_known(key, spec.observations, f"dvid: {key!r} is no observation.")
        tested = [x.column for key in ("ignore", "accept") for x in conditions(options, key)]
    text = [key for key in (labels, spec.group_column) if key]
    first_text, is_events = next(iter(text), None), options.format == "events"
    wanted = [*spec.time_columns, *spec.observations, *spec.foreign, *spec.regimen.columns, *text]
    wanted += sorted(names_in(spec.regimen.formulas.values()))
    wanted += [test[0] for test in map(label_test, spec.foreign) if test]
    items = [key for own in events.ITEMS.values() for key in own] + [events.DUR, *events.DATES]
    items = [*(items if is_events else ["EVID", "MDV"]), *tested]
    wanted += [key for key in items if key.casefold() not in map(str.casefold, wanted)]
    entries = list(wanted)
    wanted += other_headers(spec, wanted)
    table = read_table(spec.own_data if data is None else data, wanted, options, first_text)
    table.source = spec.source if data is None else table.source
    table.unit = spec.unit
    _check_renamed(table, [*wanted, *map(lower_limit, spec.observations)], spec.source)
    if data is None:
        # A translation's table is plain already, and a condition named "total" is no summary.
        return spec, table
    if not is_events:
        needed = [key for key in entries if observed or key not in spec.observations]
        table = with_entries(table, spec, needed)
        columns = list(spec.observations) if observed else []
        return spec, filtered(plain_layout(table, spec.time_columns, columns, first_text), observed)
    if observed:
        check_model(spec, table, to_fit=False)
    table = filtered(without_comments(table), observed)
    return as_plain(spec, table, time_column(table, spec.time_columns), labels, observed)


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
