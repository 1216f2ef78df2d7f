"""Finding the column of each label of an indexed name, in a wide table or in a long one."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.data.grid import is_blank, is_number
from bayesbundle.data.table import Table
from bayesbundle.expressions.names import base_of, labels_of
from bayesbundle.model.rewriting.dimensions import number_label
from bayesbundle.model.rewriting.draft import Axis
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.errors import InputError, suggest

_JOINS = ("_", ".", " ", "-", "")


def _spellings(spec: ModelSpec, key: str) -> list[str]:
    """Return the headers that an entry such as cases[child] may have in a wide table. The label
    alone will do if there is only one indexed observation."""
    base, labels = base_of(key), labels_of(key)
    observed = {base_of(column) for column in spec.observations if labels_of(column)}
    return [join.join([base, *labels]) for join in _JOINS] + labels * (
        observed == {base} and len(labels) == 1
    )


def _entries(spec: ModelSpec, wanted: Iterable[str]) -> list[str]:
    has_indices = bool(spec.as_written.dimensions)
    return [key for key in dict.fromkeys(wanted) if has_indices and labels_of(key)]


def other_headers(spec: ModelSpec, wanted: Sequence[str]) -> list[str]:
    """Return the further headers under which the wanted entries may stand."""
    entries = _entries(spec, wanted)
    headers = [x for key in entries for x in (base_of(key), *_spellings(spec, key))]
    headers += spec.as_written.dimensions if entries else ()
    return [header for header in dict.fromkeys(headers) if header not in set(wanted)]


def _axes_in(table: Table, spec: ModelSpec, keys: Sequence[str]) -> list[Axis] | None:
    """Return the dimension for each subscript of some entries, if all are columns of the table."""
    written, found = spec.as_written, list[Axis]()
    declared = written.arrays.get(base_of(keys[0]), ())
    for i, labels in enumerate(zip(*map(labels_of, keys), strict=False)):
        choices = [
            x for x in (*declared[i : i + 1], *written.dimensions.values()) if x not in found
        ]
        fitting = (x for x in choices if table.has(x.name) and set(labels) <= set(x.labels))
        if not (axis := next(fitting, None)):
            return None
        found.append(axis)
    return found


def _row_labels(table: Table, axis: Axis, filled: Sequence[bool]) -> list[str | None]:
    """Return each row's label. A row that has a value must have one of the axis's."""
    labels, known = table.labels(axis.name), set(axis.labels)
    if axis.is_numbered:
        labels = [
            number_label(float(x.replace(",", "."))) if x and is_number(x) else x for x in labels
        ]
    for row in (i for i, x in enumerate(labels) if filled[i] and x not in known):
        cause = f"{table.where(row, axis.name)}: {labels[row] or ''!r} is no label of {axis.name}."
        if not (table.options.ignore or table.options.accept):
            hint = suggest(labels[row] or "", axis.labels)
            raise InputError(f"{cause} {hint} To leave such rows out, use [data] ignore.")
        table.doubt(f"{cause} Such rows are not used.")
        break
    return labels


def _doubt_repeats(table: Table, spec: ModelSpec, axis: Axis, plain: Iterable[str]) -> None:
    """Doubt a column without an index whose value stands on the row of every label."""
    keys = [key for key in (*spec.time_columns, spec.group_column) if key and table.has(key)]
    for column in filter(table.has, plain):
        rows = zip(table.cells(column), *map(table.labels, keys), strict=True)
        cells = [(str(x), *rest) for x, *rest in rows if not is_blank(x) and x == x]
        if cells and len(cells) >= len(axis.labels) * len(set(cells)) and len(axis.labels) > 1:
            table.doubt(
                f"{table.source}: {column!r} has the same value for each {axis.name}, and every "
                "one of those cells counts. If it is one value, keep it on one row of each time."
            )


def with_entries(table: Table, spec: ModelSpec, wanted: Sequence[str]) -> Table:
    """Return the table with a column for each wanted entry that it holds in some other way."""
    missing = sorted((key for key in _entries(spec, wanted) if not table.has(key)), key=base_of)
    added: dict[str, Any] = {}
    for base, own in itertools.groupby(missing, base_of):
        keys = list(own)
        if table.has(base) and (axes := _axes_in(table, spec, keys)):
            cells = list(table.cells(base))
            filled = [not is_blank(cell) and cell == cell for cell in cells]
            rows = list(zip(*(_row_labels(table, axis, filled) for axis in axes), strict=True))
            for key, labels in zip(keys, map(tuple, map(labels_of, keys)), strict=True):
                added[key] = [
                    x if row == labels else None for x, row in zip(cells, rows, strict=True)
                ]
            amounts = [dose.amount for dose in spec.regimen.doses if dose.times is None]
            plain = [x for x in (*spec.observations, *map(str, amounts)) if not labels_of(x)]
            _doubt_repeats(table, spec, axes[0], plain)
            continue
        for key in keys:
            if header := next((x for x in _spellings(spec, key) if x in table.grid.headers), None):
                added[key] = table.cells(header)
    grid = table.grid
    columns: list[Any] = [x if isinstance(x, np.ndarray) else list(x) for x in added.values()]
    wider = replace(grid, headers=[*grid.headers, *added], columns=[*grid.columns, *columns])
    return table.on(wider) if added else table


def check_observed_entries(table: Table, spec: ModelSpec, wanted: Sequence[str]) -> None:
    """Refuse a table in which `with_entries` found no column for a wanted observation."""
    for key in (x for x in _entries(spec, wanted) if x in spec.observations and not table.has(x)):
        names = " and ".join(repr(x.name) for x in spec.as_written.arrays.get(base_of(key), ()))
        raise InputError(
            f"{table.source}: there is no column for {key}. Give the columns {base_of(key)!r} and "
            f"{names or 'its index'}, or one for each label, such as {_spellings(spec, key)[0]!r}."
        )
