"""One reader for CSV, TSV, whitespace tables, xlsx and data frames."""

import contextlib
import dataclasses
import datetime
import functools
import numbers
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayesbundle.data import cells, dates, sources
from bayesbundle.data.grid import Grid, is_blank, tidy, without_unit
from bayesbundle.expressions.parse import label_test
from bayesbundle.runtime.errors import InputError, check_choice, place, refusing, suggest
from bayesbundle.runtime.files import read_bytes
from bayesbundle.runtime.types import Array

_PLAIN = re.compile(r"[-+0-9.eE\n]*")
# What other alphabets, or UTF-8, look like when they are read as Windows-1252.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[ÂÃ][^\x00-\x7f]|\ufffd")


@dataclasses.dataclass(frozen=True)
class Options:
    """The model file's [data] table: answers for what a file leaves open."""

    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    block: str | None = None
    # A reading that is marked as an overflow is known only to be above this.
    overflow: float | None = None
    # The exact header for a name that the model uses.
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    format: str | None = None
    # For event tables: the DVID of the one observation or of each, and whose value a column has
    # between two rows.
    dvid: Any = None
    covariates: str | None = None
    # This names the tool whose reading of an event table holds wherever the tools differ.
    rules: str | None = None
    # These are conditions on the rows to leave out, and on those to keep.
    ignore: str | Sequence[str] = ()
    accept: str | Sequence[str] = ()

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> "Options":
        # A block is often named by its wavelength.
        table = {k: str(x) if k == "block" and type(x) is int else x for k, x in table.items()}
        for key, value in table.items():
            check_choice("a key", key, [field.name for field in dataclasses.fields(cls)])
            texts = value.values() if isinstance(value, dict) else [value]
            if key in ("dvid", "covariates", "rules") and table.get("format") != "events":
                raise InputError(f'{key} is for event tables. Add format = "events".')
            if key in ("ignore", "accept") and isinstance(value, list):
                texts = value
            if key == "overflow":
                if type(value) not in (int, float) or not np.isfinite(value):
                    raise InputError(f"overflow is {value!r}. Give a number, without quotes.")
            elif key == "dvid":
                if {*map(type, texts)} - {str, int}:
                    raise InputError(
                        f"dvid is {value!r}. Give one, or a table such as {{ y = 1 }}."
                    )
            elif isinstance(value, dict) != (key == "columns") or {*map(type, texts)} - {str}:
                shape = 'a table such as { y = "Y (mg)" }' if key == "columns" else "text in quotes"
                raise InputError(f"{key} is {value!r}. Give {shape}.")
        check_choice("decimal", table.get("decimal", "."), ".,")
        check_choice("dates", table.get("dates", "day-first"), ("day-first", "month-first"))
        check_choice("format", table.get("format", "plain"), ("plain", "events"))
        check_choice("covariates", table.get("covariates", "next"), ("next", "previous"))
        check_choice("rules", table.get("rules", "nonmem"), ("nonmem", "monolix"))
        return cls(**table)


class Table:
    """A table whose columns are converted on demand, so those that go unused may hold anything."""

    def __init__(self, grid: Grid, source: str, options: Options, wanted: Collection[str]) -> None:
        self.grid, self.source, self.options, self.wanted = grid, source, options, wanted
        # Ways in which it may have been read otherwise than its author meant.
        self.doubts = [f"{source}, {doubt}" for doubt in grid.doubts]
        # What dates and spans of time are counted in.
        self.unit = datetime.timedelta(days=1)
        # Whether we wrote it ourselves, so that its times are numbers whatever they look like.
        self.understood = False
        # Whether it adds to a fitted table, and so need not hold each label that the model tests.
        self.is_part = False
        # The `habits` of the table that it adds to, which settle what its own cells leave open.
        self.inherited: Mapping[str, str] = {}

    def doubt(self, doubt: str) -> None:
        if doubt not in self.doubts:
            self.doubts.append(doubt)

    def on(self, grid: Grid) -> "Table":
        """Return a table with the same source, options and doubts, and another grid."""
        other = Table(grid, self.source, self.options, self.wanted)
        other.doubts, other.unit, other.understood = list(self.doubts), self.unit, self.understood
        other.is_part, other.inherited = self.is_part, self.inherited
        return other

    def without(self, rows: Iterable[int], why: str) -> "Table":
        self.grid.skipped.setdefault(why, []).extend(self.grid.lines[row] for row in rows)
        return self.on(self.take(np.setdiff1d(np.arange(len(self)), list(rows))).grid)

    def __len__(self) -> int:
        return len(self.grid.lines)

    def take(self, rows: Array) -> "Table":
        """Return a table of some rows, which are read as they would be in the whole table."""
        columns: list[Any] = [
            column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows]
            for column in self.grid.columns
        ]
        lines = [self.grid.lines[row] for row in rows]
        grid = dataclasses.replace(self.grid, columns=columns, lines=lines)
        part = self.on(grid)
        part.__dict__.update(_marks=self._marks, date_order=self.date_order)
        return part

    def content(self) -> list[Any]:
        """Return the cells of the wanted columns."""
        columns = [self.grid.columns[i] for key in self.wanted for i in self.matches(key)]
        return [c.tolist() if isinstance(c, np.ndarray) else c for c in columns]

    def where(self, row: int, key: str) -> str:
        return f"{self.source}, {self.grid.unit} {self.grid.lines[row]}, column {key!r}"

    def refuse(self, bad: Array, key: str, cause: str) -> None:
        """Raise an InputError at the first of the rows that `bad` marks, if there is one."""
        for row in np.flatnonzero(bad).tolist():
            raise InputError(f"{self.where(row, key)}: {cause}")

    def header_for(self, key: str) -> str:
        return tidy(self.options.columns.get(key, key))

    def wants(self, header: str) -> bool:
        return tidy(header).casefold() in (self.header_for(key).casefold() for key in self.wanted)

    def matches(self, key: str) -> list[int]:
        """Return the columns of exactly this name; failing that, those in other letter case, or
        with a unit."""
        header, headers = self.header_for(key), self.grid.headers
        if found := [i for i, other in enumerate(headers) if other == header]:
            return found
        # A column that is exactly another of the model's names is spoken for.
        claimed = set(map(self.header_for, self.wanted)) - {header}
        free = {i: x for i, x in enumerate(headers) if claimed.isdisjoint([x, without_unit(x)])}
        folded = header.casefold()
        return (
            [i for i, other in free.items() if other.casefold() == folded]
            or [i for i, other in free.items() if without_unit(other) == header]
            or [i for i, other in free.items() if without_unit(other).casefold() == folded]
        )

    @property
    def unused(self) -> list[int]:
        """The columns that answer to none of the wanted names."""
        used = {i for key in self.wanted for i in self.matches(key)}
        return [i for i in range(len(self.grid.headers)) if i not in used]

    @property
    def unread(self) -> list[str]:
        """The headers of the unused columns that hold anything."""
        filled = (i for i in self.unused if not all(map(is_blank, self.grid.columns[i])))
        return [*self.grid.dropped, *(self.grid.headers[i] for i in filled)]

    def has(self, key: str) -> bool:
        test = label_test(key)
        return bool(self.matches(key) or (test and self.matches(test[0])))

    def is_same(self, key: str, other: str) -> bool:
        return bool(found := self.matches(key)) and found == self.matches(other)

    def cells(self, key: str) -> Sequence[Any]:
        found, headers = self.matches(key), self.grid.headers
        if not found:
            header = self.options.columns.get(key, key)
            garbled = not "".join(headers).isascii() and not header.isascii()
            hint = " If the letters look wrong, set [data] encoding." if garbled else ""
            raise InputError(
                f"{self.source}: there is no column {header!r}. {suggest(header, headers)}{hint}"
            )
        if len(found) > 1:
            first, second = (headers[i] for i in found[:2])
            choose = f', or choose in the model file with [data] columns = {{ {key} = "{first}" }}'
            raise InputError(
                f"{self.source}: columns {first!r} and {second!r} could both be {key!r}. "
                f"Rename one{choose if first != second else ''}."
            )
        return self.grid.columns[found[0]]

    def _texts(self) -> Iterator[str]:
        for key in self.wanted:
            for i in self.matches(key):
                yield from distinct_texts(self.grid.columns[i])

    @functools.cached_property
    def _marks(self) -> set[str]:
        return cells.decimal_marks(self._texts())

    @functools.cached_property
    def date_order(self) -> str | None:
        return self.options.dates or dates.date_order(self._texts()) or self.inherited.get("dates")

    @property
    def habits(self) -> dict[str, str]:
        """The order of day and month and the decimal mark, as far as they are known."""
        if self.understood:
            return dict(self.inherited)
        mark = self.options.decimal or (min(self._marks) if len(self._marks) == 1 else None)
        found = {"dates": self.date_order, "decimal": mark}
        return {**self.inherited, **{key: x for key, x in found.items() if x}}

    def _mark(self, column: Sequence[Any]) -> str | None:
        """Return a column's decimal mark: the option, else the evidence of this column, else that
        of the others. It is None if that leaves it open."""
        if self.options.decimal:
            return self.options.decimal
        texts = distinct_texts(column)
        marks = cells.decimal_marks(texts)
        if marks:
            return max(marks)
        if self.grid.delimiter == "," and not any("," in text for text in texts):
            return "."
        if self._marks:
            return min(self._marks) if len(self._marks) == 1 else None
        # Without a comma or semicolon in sight, a point is a decimal point.
        is_open = self.grid.delimiter == ";" or any("," in text for text in texts)
        return self.inherited.get("decimal") if is_open else "."

    def censored(self, key: str) -> tuple[Array, Array]:
        """Return a column's numbers, NaN where missing, and each one's code of censoring."""
        column = self.cells(key)
        values, limits = self._plain_numbers(column), np.zeros(len(column), np.int8)
        if values is None:
            values, mark, seen = np.empty(len(column)), self._mark(column), {}
            for row, cell in enumerate(column):
                if cell is None or isinstance(cell, numbers.Real):
                    values[row] = np.nan if cell is None else float(cell)
                    continue
                if isinstance(cell, datetime.timedelta):
                    values[row] = cell / self.unit
                    continue
                if (text := str(cell)) not in seen:
                    if self.options.overflow is not None and cells.OVERFLOW.fullmatch(text):
                        values[row], limits[row] = self.options.overflow, cells.ABOVE
                        continue
                    with place(self.where(row, key)):
                        seen[text] = cells.read_number(text, mark)
                values[row], limits[row] = seen[text]
        self.refuse(np.isinf(values), key, "the value is infinite. Remove it.")
        return values, limits

    def _plain_numbers(self, column: Sequence[Any]) -> Array | None:
        """Convert a column quickly if it has nothing to interpret, and else return None."""
        if isinstance(column, np.ndarray):
            return column.astype(float)
        if self.grid.delimiter == "," and self.options.decimal != ",":
            with contextlib.suppress(ValueError, TypeError):
                if _PLAIN.fullmatch("\n".join(column)):
                    return np.array([float(cell or "nan") for cell in column])
        return None

    def _holds(self, column: str, label: str) -> Array:
        found = self.labels(column)
        missing = np.array([x != label and cells.is_missing(x or "") for x in found])
        if label not in found and not self.is_part:
            hint = suggest(label, sorted(set(filter(None, found))))
            self.doubt(f"{self.source}: no row of {column!r} holds {label!r}. {hint}")
        return np.where(missing, np.nan, [x == label for x in found])

    def numbers(self, key: str) -> Array:
        if (test := label_test(key)) and not self.matches(key):
            return self._holds(*test)
        values, limits = self.censored(key)
        for row in np.flatnonzero(limits).tolist():
            raise InputError(
                f"{self.where(row, key)}: only an observed column can hold a limit such as "
                f"{self.cells(key)[row]!r}. Give a number."
            )
        return values

    def labels(self, key: str) -> list[str | None]:
        for row, cell in enumerate(self.cells(key) if self.grid.guessed else ()):
            if _GARBLED.search(cell or ""):
                raise InputError(
                    f"{self.where(row, key)}: {cell!r} seems to be in another code page. Save the "
                    'file as UTF-8, or name it in the model file, as in [data] encoding = "cp1251".'
                )
        return [label_of(cell) for cell in self.cells(key)]


def rows_by_label(
    table: Table, column: str, labels: Sequence[str | None], rows: Iterable[int], noun: str
) -> dict[str, Array]:
    """Return each label's rows. Labels are sorted, numbers by value, so that the order of rows does
    not matter. `noun` is what messages call a label."""
    found: dict[str, list[int]] = {}
    for row in rows:
        if (label := labels[row]) is None:
            where = table.where(row, column)
            raise InputError(
                f"{where}: the {noun} is missing. Fill it in on every row. In a spreadsheet, "
                "unmerge any merged cells first."
            )
        found.setdefault(label, []).append(row)
    spelled: dict[object, str] = {}
    for label, own in found.items():
        if (other := spelled.setdefault(_likeness(label), label)) != label:
            table.doubt(
                f"{table.where(own[0], column)}: {other!r} and {label!r} differ only in letter "
                f"case or zeros, and each is a {noun} of its own. If not, spell them alike."
            )
            break
    return {label: np.array(found[label]) for label in sorted(found, key=_label_order)}


def _likeness(label: str) -> object:
    return float(label) if re.fullmatch(r"\d{1,12}(\.0*)?", label) else label.casefold()


def _label_order(label: str) -> tuple[bool, float, str]:
    try:
        return False, np.nan_to_num(float(label)), label
    except ValueError:
        return True, 0.0, label


def distinct_texts(column: Sequence[Any]) -> set[str]:
    return set() if isinstance(column, np.ndarray) else {c for c in column if isinstance(c, str)}


def label_of(cell: Any) -> str | None:
    if isinstance(cell, float):
        return None if np.isnan(cell) else str(int(cell)) if cell.is_integer() else str(cell)
    # "NA" and "None" are real names too: North America, no treatment.
    text = "" if cell is None else tidy(cell)
    return text or None


def read_table(
    data: Any, wanted: Collection[str], options: Options, labels: str | None = None
) -> Table:
    """Read a path, a DataFrame or a dict of columns. `wanted` are the names that the header may
    have, and `labels` is the one among them whose cells are text."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        source, raw = os.fspath(data), read_bytes(data)
        headers = [options.columns.get(key, key) for key in wanted]
        labels = labels and options.columns.get(labels, labels)
        with place(source):
            if raw.startswith(b"\xd0\xcf\x11\xe0"):
                raise InputError("this is an old Excel file. Save it as xlsx or CSV.")
            events, block = options.format == "events", options.block
            if raw.startswith(b"PK\x03\x04"):
                grid = sources.from_workbook(raw, headers, labels, options.sheet, events, block)
            else:
                grid = sources.from_text(raw, headers, labels, options.encoding, events, block)
    else:
        source = "data"
        with place(source):
            grid = sources.from_frame(_as_frame(data))
    if not len(grid.lines):
        raise InputError(f"{source}: there are no rows below the header. Add the data.")
    return Table(grid, source, options, wanted)


def _as_frame(data: Any) -> Any:
    import pandas as pd

    # Arrow's and polars' own ways to pandas need more libraries.
    if hasattr(data, "to_pydict"):
        data = data.to_pydict()
    elif type(data).__module__.startswith("polars") and hasattr(data, "to_dict"):
        data = data.to_dict(as_series=False)
    if not isinstance(data, pd.DataFrame | Mapping):
        raise InputError(f"this is a {type(data).__name__}. Pass a path or a DataFrame.")
    with refusing("the columns must be flat lists of one length. Reshape them.", ValueError):
        return pd.DataFrame(data)
