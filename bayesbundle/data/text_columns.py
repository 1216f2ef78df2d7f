"""Columns as text in one spelling, so that tables from different files can be joined and stored."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.data import cells
from bayesbundle.data.grid import Grid
from bayesbundle.data.table import Options, Table, label_of
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

_SIGNS = {cells.BELOW: "<", cells.AT_MOST: "<=", cells.ABOVE: ">", cells.AT_LEAST: ">="}


def number_texts(values: Array, limits: Array | None = None) -> Array:
    """Return numbers, with any codes of censoring, as text that reads back exactly."""
    signs = [""] * len(values) if limits is None else [_SIGNS.get(x, "") for x in limits.tolist()]
    pairs = zip(signs, values.astype(float).tolist(), strict=True)
    return np.array([sign + (label_of(value) or "") for sign, value in pairs], str)


def label_texts(table: Table, key: str) -> Array:
    return np.array([label or "" for label in table.labels(key)], str)


def text_columns(table: Table, keys: Iterable[str], labels: Iterable[str]) -> dict[str, Array]:
    """Return, by header, those of the columns that the table has. `labels` are never numbers."""
    found, taken = {}, set[int]()
    labelled = {i for key in labels for i in table.matches(key)}
    for key in keys:
        if len(own := table.matches(key)) != 1 or own[0] in taken:
            continue
        taken.update(own)
        header = table.header_for(key)
        with contextlib.suppress(InputError):
            if own[0] not in labelled:
                found[header] = number_texts(*table.censored(key))
        if header not in found:
            found[header] = label_texts(table, key)
    return found


def table_of_texts(
    columns: Mapping[str, Array], lines: Sequence[Any], unit: str, source: str, options: Options
) -> Table:
    """Return a table of such columns. Its rows have been through the options' filters already."""
    grid = Grid(list(columns), [x.tolist() for x in columns.values()], lines, unit, delimiter=",")
    return Table(grid, source, replace(options, decimal=".", ignore=(), accept=()), list(columns))
