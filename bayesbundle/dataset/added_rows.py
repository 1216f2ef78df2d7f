"""Further rows that add to a fitted table. Copies of its rows count once."""

import collections
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bayesbundle.data import events
from bayesbundle.dataset.joining import Joiner
from bayesbundle.dataset.rows import Rows
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

# New values at fitted times are a revised copy, and no replicates, if this share of them and this
# many repeat the fit's.
_COPIED_SHARE, _LEAST_COPIED = 0.75, 3


def _event_cells(joiner: Joiner, rows: Rows) -> Array:
    """Return for each row of an event table a text that is equal for equal doses or samples."""

    def text(keys: Iterable[str]) -> list[str]:
        headers = (joiner.header_of(rows, key) for key in (*keys, *events.ITEMS["CMT"]))
        columns = map(rows.column, headers)
        return ["|".join(x or "0" for x in cells) for cells in zip(*columns, strict=True)]

    samples = text([*joiner.spec.observations, *events.ITEMS["DV"], *events.ITEMS["DVID"]])
    doses = text([*joiner.acting(rows), "RATE", "TINF", "ADDL", "II"])
    return np.where(joiner.acts(rows), np.char.add("dose ", doses), samples)


def _refuse_change(rows: Rows, row: int, what: str) -> None:
    raise InputError(
        f"{rows.source}, {rows.unit} {rows.lines[row]}: this changes {what} that the fit has at "
        "this time. Rows can only be added, so fit the corrected table."
    )


def without_repeats(joiner: Joiner, rows: Rows, headers: Sequence[str], strict: bool) -> Rows:
    """Empty the new cells that repeat fitted ones, or drop such rows of an event table. A column of
    a group with other values at fitted times holds replicates, and stays whole. Revised values are
    dropped too, or refused if `strict`."""
    spec, is_new, labels = joiner.spec, rows.is_new, joiner.labels(rows)
    places, count, shared = list(zip(labels, joiner.times(rows), strict=True)), 0, 0
    for header in [""] if spec.reads_events else headers:
        cells = _event_cells(joiner, rows) if spec.reads_events else rows.column(header)
        filled = np.flatnonzero(cells != "").tolist()
        known = collections.Counter((places[i], cells[i]) for i in filled if not is_new[i])
        taken, (at_fitted, repeats) = {x for x, _ in known}, np.zeros((2, len(rows)), bool)
        for i in (i for i in filled if is_new[i] and places[i] in taken):
            at_fitted[i], repeats[i] = True, known[places[i], cells[i]] > 0
            known[places[i], cells[i]] -= 1
        others = at_fitted & ~repeats
        for label in set(labels[others]) if header in spec.observations else ():
            own = at_fitted & (labels == label)
            repeats[own] = repeats[own].sum() >= max(_COPIED_SHARE * own.sum(), _LEAST_COPIED)
            if strict and repeats[own].any():
                _refuse_change(rows, int(np.argmax(own & others)), "a value")
        count += int(repeats.sum())
        shared += int(np.sum(at_fitted & ~repeats)) * (header in spec.observations)
        rows = rows.take(~repeats) if spec.reads_events else rows.with_cells(header, repeats, "")
    if count:
        rows = replace(rows, repeated=count)
        rows = rows.noting(f"{count:,} entries of {rows.source} repeat the fit's, and count once.")
    if shared:
        rows = rows.noting(f"{shared:,} values are at fitted times, and count as replicates.")
    return rows


def _check_unchanged(joiner: Joiner, rows: Rows) -> None:
    """Refuse a new dose, or an event table's covariate, that contradicts the fit's at its time."""
    spec, route = joiner.spec, rows.column(joiner.header_of(rows, "CMT"))
    places = list(zip(joiner.labels(rows), joiner.times(rows), route, strict=True))
    columns = {f"the {key}": rows.column(key) for key in joiner.acting(rows)}
    if spec.reads_events:
        columns = {"the dose": np.where(joiner.acts(rows), _event_cells(joiner, rows), "")}
        for key in (x.partition(" is ")[0] for x in spec.covariates):
            columns[f"the {key}"] = rows.column(joiner.header_of(rows, key))
    for what, cells in columns.items():
        fitted = collections.defaultdict(set)
        for i in np.flatnonzero(~rows.is_new & ~np.isin(cells, ("", "0"))).tolist():
            fitted[places[i]].add(cells[i])
        for i in np.flatnonzero(rows.is_new & ~np.isin(cells, ("", "0"))).tolist():
            if places[i] in fitted and cells[i] not in fitted[places[i]]:
                _refuse_change(rows, i, what)


def with_rows_added(joiner: Joiner, new: Rows) -> Rows:
    """Return the fitted rows together with the new ones, for a posterior given both."""
    rows = joiner.appended(joiner.fitted_rows(), new)
    _check_unchanged(joiner, rows)
    headers = [*joiner.spec.observations, *joiner.acting(rows)]
    return joiner.in_order(without_repeats(joiner, rows, headers, strict=True))


def changes_the_past(joiner: Joiner, rows: Rows) -> bool:
    """Return whether a new row acts on a group before the last of its fitted rows."""
    times, acts = joiner.times(rows), joiner.acts(rows) & rows.is_new
    ends = ((own, times[own[~rows.is_new[own]]]) for own in joiner.by_group(rows))
    return any(np.any(acts[own] & (times[own] < x.max(initial=-np.inf))) for own, x in ends)
