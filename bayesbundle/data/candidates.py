"""Columns that a model does not use, and that might explain its groups' effects."""

import contextlib
from collections.abc import Collection, Sequence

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


def candidates(table: Table, used: Collection[str], groups: Sequence[Array]) -> dict[str, Array]:
    """Return the unused columns that have one value in each group: a number, or one of a few
    labels."""
    found = {}
    for header in unused_headers(table, used):
        with contextlib.suppress(InputError):
            try:
                values = table.numbers(header)
                filled = ~np.isnan(values)
            except InputError:
                values = np.array([label or "" for label in table.labels(header)])
                filled = (values != "") & (len(np.unique(values)) <= _MOST_LEVELS)
            each = [np.unique(values[rows][filled[rows]]) for rows in groups]
            if all(len(own) == 1 for own in each):
                found[header.removesuffix(UNUSED)] = np.concatenate(each)
    return found
