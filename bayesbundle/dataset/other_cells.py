"""The data that a cell takes from other cells: the one before it, or those of its own time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from bayesbundle.data import cells
from bayesbundle.data.table import Table
from bayesbundle.dataset.dataset import LIMIT, Series, index_in
from bayesbundle.expressions.names import base_of, labels_of
from bayesbundle.model.observations import HAS_EARLIER
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.views import FILLED, seen_as
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

# An event table moves rows of one time apart by less than this share of it.
_SAME_TIME = 1e-11


def from_same_time(values: Array, needs: Array, times: Array, labels: list[str | None]) -> Array:
    """Return a column in which each row that `needs` a value, and has none, takes it from another
    row of its time and group, as in a long table. Replicates are paired in their order."""
    gaps, others = (
        np.flatnonzero(needs & np.isnan(values)),
        np.flatnonzero(~needs & ~np.isnan(values)),
    )
    filled = values.copy()
    sources, targets = (defaultdict[tuple[float, object], list[int]](list) for _ in range(2))
    for rows, found in ((others, sources), (gaps, targets)):
        for row in rows.tolist() if len(gaps) else ():
            found[times[row], labels[row]].append(row)
    for key, own in targets.items():
        if len(sources[key]) in (1, len(own)):
            filled[own] = values[sources[key]]
    return filled


def _earlier(series: Series, times: Array, table: Table, remedy: str) -> Array:
    """Return the cell before each in its group, or itself if it is the first. Refuse two cells of
    one time."""
    order = np.lexsort((series.time, series.group))
    follows = np.diff(series.group[order], prepend=-1) == 0
    repeats = follows & np.isclose(times[order], np.roll(times[order], 1), _SAME_TIME, 0)
    bad = np.isin(np.arange(len(table)), series.row[order][repeats])
    table.refuse(bad, series.column, f"an earlier row has the same time. {remedy}")
    earlier = np.empty_like(order)
    earlier[order] = np.where(follows, np.roll(order, 1), order)
    return earlier


def complete(series: Series, spec: ModelSpec, table: Table) -> None:
    """Check a series whose cells follow on each other, and add what each reads of the last."""
    distribution, data = series.distribution, series.data
    if distribution.marginal or distribution.family.log_cdf is None:
        bad = np.isin(np.arange(len(table)), series.row[data[LIMIT] != cells.EXACT])
        table.refuse(bad, series.column, "this distribution takes no limits. Give a number.")
    if distribution.kind == "Hazard":
        if not spec.group_column and len(series.row) > 1:
            raise_at = np.arange(len(table)) == series.row[1]
            cause = 'a Hazard needs to know whose row this is. Add [groups] column = "id".'
            table.refuse(raise_at, series.column, cause)
        _earlier(series, data[spec.time], table, "Give each subject a label of its own.")
    if HAS_EARLIER in distribution.names:
        earlier = _earlier(
            series, data[spec.time], table, "Correlated noise needs distinct times, or groups."
        )
        data |= _as_earlier(data, earlier, distribution.names)
        data[HAS_EARLIER] = (earlier != np.arange(len(earlier))) * 1.0
        data[index_in(FILLED)] = series.time[earlier] * 1.0


def check_multinomials(series: Sequence[Series], spec: ModelSpec) -> None:
    """Refuse a column that differs between the counts of one multinomial, as it can in a long
    table. Each count would take its own row's value for all the weights."""
    seen: dict[tuple[object, ...], list[float]] = {}
    for own in (x for x in series if x.distribution.marginal and x.distribution.kind == "Binomial"):
        labels, read = labels_of(own.column), defaultdict[tuple[object, ...], list[float]](list)
        family = (base_of(own.column), *labels[:-1]) if labels else ()
        for key in own.distribution.names & own.data.keys() & spec.foreign.keys():
            for group, time, value in zip(own.group, own.time, own.data[key], strict=True):
                read[key, family, group, time].append(value)
        for cell, values in read.items():
            if seen.setdefault(cell, values) != values:
                raise InputError(
                    f"{spec.source}: [observations] {own.column}: the column {cell[0]!r} differs "
                    "between the counts of one Multinomial. Give it the same index as the counts."
                )


def _as_earlier(
    data: Mapping[str, Array], earlier: Array, wanted: frozenset[str]
) -> dict[str, Array]:
    return {seen_as(k, FILLED): x[earlier] for k, x in data.items() if seen_as(k, FILLED) in wanted}
