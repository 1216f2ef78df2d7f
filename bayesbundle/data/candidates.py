"""Columns that a model does not use, and that might explain its groups' effects."""

import contextlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bayesbundle.data.events import ITEMS
from bayesbundle.data.table import Table
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

# A stored result keeps such columns under headers with this ending, which no model can mean.
UNUSED = " (not used)"
# Only the first so many unused columns are read, so that a wide table stays cheap.
_MOST_READ = 20
# A column of text with more distinct labels than this is no category.
_MOST_LEVELS = 6


def unused_headers(table: Table, used: Collection[str]) -> list[str]:
    taken, headers = [*used, *(key for own in ITEMS.values() for key in own)], table.grid.headers
    free = [x for x in headers if x and not any(table.is_same(key, x) for key in taken)]
    return [x for x in free if headers.count(x) == 1][:_MOST_READ]


def is_filled(values: Array) -> Array:
    return values != "" if values.dtype.kind == "U" else ~np.isnan(values)


def typical(values: Array) -> Any:
    """Return the median of some numbers or the commonest of some labels, or an empty cell."""
    if values.dtype.kind == "U":
        labels, counts = np.unique(values[values != ""], return_counts=True)
        return labels[counts.argmax()] if len(labels) else ""
    return np.nan if np.isnan(values).all() else np.nanmedian(values)


def typical_values(table: Table, header: str, groups: Sequence[Array]) -> Array:
    """Return a column's typical value in each group. Where it holds neither numbers nor a few
    labels, all are empty."""
    values = np.full(len(table), np.nan)
    with contextlib.suppress(InputError):
        try:
            values = table.numbers(header)
        except InputError:
            labels = np.array([label or "" for label in table.labels(header)])
            values = labels if len(np.unique(labels[labels != ""])) <= _MOST_LEVELS else values
    return np.array([typical(values[rows]) for rows in groups], values.dtype)


def candidates(table: Table, used: Collection[str], groups: Sequence[Array]) -> dict[str, Array]:
    """Return the typical values of each unused column."""
    headers = unused_headers(table, used)
    return {key.removesuffix(UNUSED): typical_values(table, key, groups) for key in headers}
