"""Tables that are laid out otherwise than with one row a time and one column an observation."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.data import cells, dates
from bayesbundle.data.filters import conditions
from bayesbundle.data.grid import UNIT, is_blank, is_number, tidy, without_unit
from bayesbundle.data.plate_blocks import well_of
from bayesbundle.data.table import Table, distinct_texts, label_of
from bayesbundle.runtime.errors import InputError, suggest

_TIME_UNIT = (
    r"s|secs?|seconds?|ms|mins?|minutes?|h|hrs?|hours?|d|days?|wks?|weeks?|mo|months?|y|yrs?|years?"
)
_UNIT_OF_TIME = re.compile(
    rf"[(\[].*[)\]]|(in )?({_TIME_UNIT})\.?|(yy|dd|hh|mm)[-/:.ymdhs ]+", re.I
)
_LIKE_TIME = re.compile(
    r"(hours?|hrs?|days?|min(ute)?s?|sec(ond)?s?|weeks?|months?|years?|date|time).*", re.I
)
_SUMMARY = re.compile(
    r"((grand|sub|group|overall)[- ]?)?(totals?|sum|means?|averages?|avg|median|geomean"
    r"|st(an)?d(ard)?\.? ?(dev(iation)?|err(or)?)|stdev|s\.?e\.?m)\.?:?( *[(±].*)?",
    re.IGNORECASE,
)
# These may be names too, so they count only below one of the others.
_BESIDE_SUMMARY = re.compile(
    r"(s\.?[de]\.?|std|n|count|min(imum)?|max(imum)?|%? ?cv ?%?|range)", re.I
)
# What follows a column whose header spans several, as spreadsheets, pandas and R then write it.
_NEXT_REPLICATE = re.compile(r"|(rep(licate)?|unnamed:|\.\.\.)[-_. ]*\d+", re.IGNORECASE)
_VALUES = ("value", "values", "measurement", "result", "dv", "observation", "y")
_KINDS = ("name", "variable", "analyte", "observable", "observableid", "species", "measure")
_OF_ERRORS = re.compile(r"\b(s\.?[de]m?|std|err(or)?|ci|log\d*|ln)\b", re.IGNORECASE)


def plain_layout(
    table: Table, times: Sequence[str], observed: Sequence[str], labels: str | None
) -> Table:
    """Return the table with a column for each observation, and no rows of units or totals. `times`
    are the names that the time column may have, and `labels` is the groups' column."""
    _refuse_times_across(table, times, observed)
    table = _pivoted(_without_summaries(_without_units(table, times), times, labels), observed)
    if not len(table):
        raise InputError(f"{table.source}: there are no rows below the header. Add the data.")
    for key in observed:
        _doubt_replicates(table, key)
        for header in (table.grid.headers[i] for i in table.matches(key)):
            unit = UNIT.search(header)
            if header != table.header_for(key) and unit and _OF_ERRORS.search(unit[1]):
                table.doubt(
                    f"{table.source}: the column {header!r} is read as {key!r} itself. If it is "
                    "not, name the right one in [data] columns."
                )
    return table


def _refuse_times_across(table: Table, times: Sequence[str], observed: Sequence[str]) -> None:
    def is_time(header: str) -> bool:
        words = rf"^(time|t|day|d|week|hour|min)[ _=]*|\s*({_TIME_UNIT})$"
        bare = re.sub(words, "", header, flags=re.I)
        return is_number(bare) or dates.looks_like_date(header) or bool(dates.read_clock(header))

    found = list(filter(is_time, table.grid.headers))
    if len(found) > 1 and not (any(map(table.has, times)) and all(map(table.has, observed))):
        raise InputError(
            f"{table.source}: the times seem to run across the page, as {found[0]!r} and "
            f"{found[1]!r} do. Transpose the table, so that each time has a row."
        )


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and not (cells.is_missing(cell) or is_number(cell))


def _without_units(table: Table, times: Sequence[str]) -> Table:
    first = [column[0] for column in table.grid.columns]
    own = [first[i] for key in times for i in table.matches(key)]
    if not own or any(map(is_number, first)) or not any(map(_is_text, first)):
        return table
    if not (is_blank(own[0]) or _UNIT_OF_TIME.fullmatch(tidy(own[0]))):
        return table
    return table.without([0], "a row of units")


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(tidy(label)))


def _without_summaries(table: Table, times: Sequence[str], labels: str | None) -> Table:
    """Drop totals and means at the foot of the table. Elsewhere, or in a column of notes, keep them
    and raise a doubt."""
    keys = [*times, *filter(None, [labels])]
    leading = {0, *(i for key in keys for i in table.matches(key))}
    for i in sorted({*leading, *table.unused}):
        column, header = table.grid.columns[i], table.grid.headers[i]
        texts = set(filter(_is_text, distinct_texts(column)))
        named = {text for text in texts if is_summary(text)}
        words, end = named | {x for x in texts if _BESIDE_SUMMARY.fullmatch(tidy(x))}, len(table)
        while named and end and str(column[end - 1]) in words:
            end -= 1
        while end < len(table) and column[end] not in named:
            end += 1
        # In a long table they may be the names of what is observed.
        if not named or not end or any(map(table.wants, named)):
            continue
        row = next(row for row, cell in enumerate(column) if str(cell) in named)
        where = f"{table.where(row, header)}: {column[row]!r} seems to mark a summary of other rows"
        if row < end or i not in leading:
            table.doubt(f"{where}, and is read as data. Remove such rows.")
        else:
            table.doubt(
                f"{where}, so the rows from there on are left out. Rename it if it is data."
            )
            table = table.without(range(end, len(table)), "totals or means")
    return table


def _pivoted(table: Table, observed: Sequence[str]) -> Table:
    """Make a long table wide. A long one names what each row measures in one column, and has the
    value in another."""
    grid, missing = table.grid, [key for key in observed if not table.has(key)]
    texts = [i for i in table.unused if not isinstance(grid.columns[i], np.ndarray)]
    if not missing:
        for i in (i for i in texts if grid.headers[i].casefold() in _KINDS and len(observed) == 1):
            if len(kinds := sorted(filter(_is_text, distinct_texts(grid.columns[i])))) > 1:
                table.doubt(
                    f"{table.source}: rows of {kinds[0]!r} and {kinds[1]!r} under "
                    f"{grid.headers[i]!r} are all read as {observed[0]!r}. If they measure "
                    "different things, name each observation after its rows."
                )
        return table
    # The columns of names and values stay if [data] ignore or accept reads them.
    keys = {x.column for key in ("ignore", "accept") for x in conditions(table.options, key)}
    tested = sorted({i for key in keys - set(observed) for i in table.matches(key)})
    for i in [*texts, *tested]:
        column = grid.columns[i]
        spelled = {cell: without_unit(label_of(cell) or "") for cell in distinct_texts(column)}
        rows = {key: _spelling(spelled, table.header_for(key)) for key in missing}
        if not all(rows.values()):
            continue
        numeric = [j for j in table.unused if j != i and any(map(is_number, grid.columns[j]))]
        named = [j for j in numeric + tested if without_unit(grid.headers[j]).casefold() in _VALUES]
        if len(named or numeric) != 1:
            raise InputError(
                f"{table.source}: {grid.headers[i]!r} names what each row measures, and no one "
                "column holds the values. Give that column the header 'value'."
            )
        (j,) = named or numeric
        pairs = list(zip(column, grid.columns[j], strict=True))
        wide = [[value if kind in rows[key] else None for kind, value in pairs] for key in missing]
        kept = [k for k in range(len(grid.headers)) if k not in (i, j) or k in tested]
        headers = [*(grid.headers[k] for k in kept), *map(table.header_for, missing)]
        columns = [*(grid.columns[k] for k in kept), *wide]
        if others := {kind for kind in spelled if not any(kind in own for own in rows.values())}:
            lines = [line for line, kind in zip(grid.lines, column, strict=True) if kind in others]
            grid.skipped[f"a {grid.headers[i]} that the model does not observe"] = lines
        _doubt_unread_kinds(table, i, j, rows)
        return table.on(replace(grid, headers=headers, columns=columns))
    return table


def _doubt_unread_kinds(table: Table, kinds: int, values: int, read: dict[str, set[Any]]) -> None:
    """Doubt a long table's first value that is not read although its row names no other thing.
    `read` has the spellings of each observation."""
    grid, spellings = table.grid, set().union(*read.values())
    near = {"", *(table.header_for(key).casefold() for key in read)}
    unread = {
        x for x in set(grid.columns[kinds]) - spellings if without_unit(tidy(x)).casefold() in near
    }
    for row, (kind, value) in enumerate(
        zip(grid.columns[kinds], grid.columns[values], strict=True)
    ):
        if kind in unread and is_number(value):
            table.doubt(
                f"{table.where(row, grid.headers[kinds])}: {tidy(kind)!r} is not the name of an "
                "observation, so this row's value is not used. Name it as the other rows do."
            )
            return


def is_named_in_rows(table: Table, key: str) -> bool:
    """Return whether some rows of a long table say that they measure this."""
    texts = (x for i in table.unused for x in distinct_texts(table.grid.columns[i]))
    return bool(
        _spelling({x: without_unit(label_of(x) or "") for x in texts}, table.header_for(key))
    )


def _spelling(spelled: dict[Any, str], name: str) -> set[Any]:
    """Return the cells that spell this name, or failing that, spell it in other letter case."""
    exact = {cell for cell, text in spelled.items() if name in (text, label_of(cell))}
    return exact or {cell for cell, text in spelled.items() if text.casefold() == name.casefold()}


def _doubt_replicates(table: Table, key: str) -> None:
    headers, stem = table.grid.headers, re.escape(table.header_for(key))
    numbered = re.compile(
        rf"{stem}[-_. ]*(\(?(rep(licate)?|r|run|#)[-_. ]*)?\(?(\d+|(?<=[-_. ])[a-c])\)?", re.I
    )
    following = (i + 1 for i in table.matches(key) if i + 1 < len(headers))
    beside = [i for i in following if _NEXT_REPLICATE.fullmatch(headers[i])]
    others = [
        i for i in table.unused if i in beside or numbered.fullmatch(without_unit(headers[i]))
    ]
    others = [i for i in others if any(map(is_number, table.grid.columns[i]))]
    # The well A10 is no replicate of A1.
    if not others or (table.grid.is_export and well_of(table.header_for(key))):
        return
    which = repr(headers[others[0]]) if headers[others[0]] else "the next, with no header,"
    message = (
        f"{table.source}: of the columns for {key!r}, {which} is not read. If they are replicates, "
        "give each value a row of its own: times may repeat."
    )
    if not table.has(key):
        raise InputError(f"{message} To read just one, name it in [data] columns.")
    table.doubt(message)


def time_column(table: Table, keys: Sequence[str]) -> str:
    """Return which of `keys` names the time column. An exact header comes first, so that a
    temperature `T` is not taken for the time `t`."""
    headers = table.grid.headers
    exact = [key for key in keys if key in map(without_unit, headers) or key in headers]
    found = exact or [key for key in reversed(keys) if table.has(key)]
    remedy = 'Name the time column in the model file, with [time] column = "...".'
    if not found:
        likely = [headers[i] for i in table.unused if _LIKE_TIME.fullmatch(headers[i])]
        raise InputError(
            f"{table.source}: there is no column {' or '.join(map(repr, keys))}. {remedy} "
            + (f"Did you mean {likely[0]!r}?" if likely else suggest(keys[-1], headers))
        )
    header = headers[table.matches(found[0])[0]]
    if len(keys) > 1 and not exact and len(found[0]) == 1 and found[0] not in table.options.columns:
        for other in (headers[i] for i in table.unused if _LIKE_TIME.fullmatch(headers[i])):
            raise InputError(f"{table.source}: the time may be {header!r} or {other!r}. {remedy}")
        if table.unused:
            table.doubt(f"{table.source}: {header!r} is read as the time {found[0]!r}. {remedy}")
    return found[0]
