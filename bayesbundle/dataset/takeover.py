"""Further rows for a forecast, whose doses, inputs and covariates take over from the fitted
ones."""

import numpy as np

from bayesbundle.data.text_columns import number_texts
from bayesbundle.dataset.added_rows import without_repeats
from bayesbundle.dataset.joining import Joiner
from bayesbundle.dataset.rows import Rows
from bayesbundle.ode.schedule import slack
from bayesbundle.runtime.types import Array

# A fitted input that is linear holds until this many roundings before a new one takes over.
_JUST_BEFORE = 1000


def _with_fewer_repeats(joiner: Joiner, rows: Rows, cut: Array, left: Array) -> Rows:
    """Stop the additional doses of the `cut` rows, which have so much time `left`."""
    header = joiner.header_of(rows, "ADDL")
    if not (header and joiner.header_of(rows, "II")):
        return rows
    counts, intervals = (np.nan_to_num(joiner.table_of(rows).numbers(x)) for x in ("ADDL", "II"))
    with np.errstate(all="ignore"):
        given = np.ceil(left / intervals - 1e-9) - 1
    return rows.with_cells(header, cut & (given < counts), number_texts(given.clip(0, counts)))


def _held_points(joiner: Joiner, rows: Rows, header: str, groups: list[Array]) -> Rows:
    """Return a row for each group that keeps the fitted line of a linear input as it was, up to
    the new rows or to the end of the fitted ones."""
    spec, times, values = joiner.spec, joiner.times(rows), joiner.table_of(rows).numbers(header)
    sources, at, held = [], [], []
    for own in groups:
        old, new = own[~rows.is_new[own]], own[rows.is_new[own]]
        points, first = old[~np.isnan(values[old])], times[new].min()
        time = min(first - _JUST_BEFORE * slack(first, spec.start), times[old].max(initial=-np.inf))
        if len(points) and time >= spec.start and not np.isnan(values[new]).all():
            points = points[np.argsort(times[points])]
            sources.append(points[0])
            at.append(time)
            held.append(np.interp(time, times[points], values[points]))
    added, every = rows.take(np.array(sources, int)), np.ones(len(sources), bool)
    for key in added.columns.keys() - {spec.group_column}:
        added = added.with_cells(key, every, "")
    added = added.with_cells(header, every, number_texts(np.array(held)))
    return added.with_cells(
        spec.time_columns[-1], every, number_texts(spec.system.clock(np.array(at)))
    )


def taken_over(joiner: Joiner, new: Rows) -> Rows:
    """Return the rows for a forecast. Where the new ones give a group doses, an input or a
    covariate, those replace the fitted ones from their first row on."""
    spec, old = joiner.spec, joiner.fitted_rows()
    is_named = np.isin(joiner.labels(old), joiner.labels(new))
    # Dates count from the first of all rows, so then all must stay.
    rows = joiner.appended(old if joiner.fitted.origin else old.take(is_named), new)
    times, is_new, acts = joiner.times(rows), rows.is_new, joiner.acts(rows)
    groups, left = [own for own in joiner.by_group(rows) if is_new[own].any()], np.inf + 0 * times
    for own in groups:
        left[own] = times[own[is_new[own]]].min() - times[own]

    def replaced(gives: Array) -> Array:
        """Mark the fitted rows of those groups in which a new row `gives` something."""
        marks = np.zeros(len(is_new), bool)
        for own in groups:
            marks[own] = ~is_new[own] & (gives & is_new)[own].any()
        return marks

    later, kept, held = left <= 0, False, list[Rows]()
    linear = [x.column for x in spec.regimen.forcings.values() if x.linear and x.column]
    for header in [] if spec.reads_events else joiner.acting(rows):
        filled = rows.column(header) != ""
        kept |= bool(np.any(replaced(filled) & filled & ~later))
        held += [_held_points(joiner, rows, header, groups)] if header in linear else []
        rows = rows.with_cells(header, replaced(filled) & later, "")
    for key in spec.covariates:
        column = joiner.header_of(rows, key.partition(" is ")[0] if spec.reads_events else key)
        if column and column in new.columns:
            cells = rows.column(column)
            given = {x: y for x, y in zip(joiner.labels(rows), cells, strict=True) if y}
            theirs = [given.get(label, "") for label in joiner.labels(rows)]
            rows = rows.with_cells(column, replaced(cells != ""), theirs)
    if spec.reads_events:
        kept = bool(np.any(replaced(acts) & acts & ~later))
        rows = _with_fewer_repeats(joiner, rows, replaced(acts) & acts, left)
        rows = rows.take(~(replaced(acts) & later))
    for added in held:
        rows = added.followed_by(rows)
    if kept:
        rows = rows.noting(
            f"Before the first row of {new.source}, the fitted doses and inputs hold."
        )
    return joiner.in_order(without_repeats(joiner, rows, list(spec.observations), strict=False))
