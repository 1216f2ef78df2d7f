"""Finding the header and the cells in text files, workbooks and DataFrames.

pandas' readers guess, and pad or drop what does not fit. Here such a row is an error with its
line number, and the header is found by the names that the model looks for.
"""

import csv
import datetime
import io
import itertools
import re
import unicodedata
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bayesbundle._errors import InputError, suggest
from bayesbundle._files import decode, is_unicode

MAX_ROWS = 5_000_000
_HEADER_SEARCH = 200
_DELIMITERS = (",", "\t", ";", "|", " ")
_COMMENT = re.compile(r"\s*(#(?!N/A)|%|//)")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))

Row = tuple[int, list[Any]]


@dataclass(frozen=True)
class Grid:
    """Cells are text, numbers, datetimes or None. `lines` numbers the rows as users see them."""

    headers: list[str]
    columns: list[Sequence[Any]]
    lines: Sequence[Any]
    unit: str
    delimiter: str | None = None
    # Whether the file did not say what its encoding is, and is not UTF-8.
    guessed: bool = False


def tidy(header: object) -> str:
    text = unicodedata.normalize("NFKC", str("" if header is None else header))
    return " ".join(text.translate(_INVISIBLE).split())


def _refuse_length(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(
            f"the table has over {MAX_ROWS:,} rows, which is the limit. Average or thin it."
        )


def _is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _is_comment(cells: Sequence[Any]) -> bool:
    return isinstance(cells[0], str) and bool(_COMMENT.match(cells[0]))


def _is_remark(cells: list[str], width: int) -> bool:
    """In an event table: a line without a number, or one that is marked and is no row."""
    marked = bool(cells) and re.match(r"\s*(C\b|[@;])", cells[0]) and len(cells) != width
    return bool(marked) or not any(re.match(r"\s*[-+.]?\d", cell) for cell in cells)


def _as_header(cells: list[Any], delimiter: str | None) -> list[str]:
    """NumPy and gnuplot write the header as a comment."""
    if _is_comment(cells):
        first = cells[0].lstrip("#%/ \t")
        cells = [first, *cells[1:]] if first or delimiter != " " else cells[1:]
    return [tidy(cell) for cell in cells]


def _find_header(
    rows: Iterable[Row], wanted: Collection[str], delimiter: str | None
) -> tuple[tuple[int, ...], int, list[str]]:
    """The best score, line and header. A title or comment may mention the columns too, so among
    equals the last row wins that comes before any data."""
    folded = {tidy(key).casefold() for key in wanted}
    best: tuple[tuple[int, ...], int, list[str]] = ((-1,), 0, [])
    for line, cells in itertools.islice(rows, _HEADER_SEARCH):
        if all(map(_is_blank, cells)):
            continue
        headers = _as_header(cells, delimiter)
        hits = len(folded & {header.casefold() for header in headers})
        if best[0][0] > 0 and not hits and re.fullmatch(r"[-+\d.,]+", tidy(cells[0])):
            break
        score = (hits, int(not _is_comment(cells)), 0 if hits else len(headers))
        if score > best[0] or (hits and score == best[0]):
            best = (score, line, headers)
    return best


def _grid(
    rows: Iterable[Row], first: int, headers: list[str], labels: str | None, delimiter: str | None
) -> Grid:
    unit, lines, kept = "line" if delimiter else "row", [], []
    width = needed = len(headers)
    while needed > 1 and not headers[needed - 1]:
        needed -= 1
    labelled = labels is not None and headers[0].casefold() == tidy(labels).casefold()
    for line, cells in rows:
        if line <= first or all(map(_is_blank, cells)):
            continue
        if _is_comment(cells):
            if labelled and len(cells) == width and re.match(r"\s*\W+\w+\s*$", cells[0]):
                raise InputError(
                    f"{unit} {line}: {cells[0]!r} may be a label or a comment. Rename the "
                    "group, or put a space after the comment sign."
                )
            continue
        if (delimiter and len(cells) < needed) or not all(map(_is_blank, cells[width:])):
            raise InputError(
                f"{unit} {line} has {len(cells)} cells and the header has {width}. Write NA for "
                "a missing value, quote cells that contain the separator, and begin notes with #."
            )
        lines.append(line)
        kept.append(cells if len(cells) == width else [*cells, *[None] * width][:width])
    _refuse_length(len(kept))
    columns: list[Sequence[Any]] = [[cells[i] for cells in kept] for i in range(width)]
    return Grid(headers, columns, lines, unit, delimiter)


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # A stray quote in a comment must not swallow the rows below it.
    lines = (line.replace('"', "") if _COMMENT.match(line) else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    previous = 0
    try:
        for cells in reader:
            if reader.line_num > previous + 1 and _swallows_rows(cells, delimiter):
                raise csv.Error
            yield previous + 1, cells
            previous = reader.line_num
    except csv.Error:
        raise InputError(f"line {previous + 1} has a quote that is not closed. Close it.") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    return any(re.search(rf"\n[-\d.,/: ]+{re.escape(delimiter)}\s*[-\d]", cell) for cell in cells)


def _tolerantly(rows: Iterator[Row]) -> Iterator[Row]:
    """The rows before the first unreadable one: a wrong delimiter may misplace quotes."""
    try:
        yield from rows
    except InputError:
        return


def from_text(
    raw: bytes, wanted: Collection[str], labels: str | None, encoding: str | None, events: bool
) -> Grid:
    text = decode(raw, encoding).rstrip("\x1a").replace("\ufeff", "")
    _refuse_length(text.count("\n") - _HEADER_SEARCH)
    top = text[:1_000_000]
    found = {d: _find_header(_tolerantly(_split(top, d)), wanted, d) for d in _DELIMITERS}
    # Spaces split anything, so they count only where they find more of the names.
    delimiter = max(found, key=lambda d: (found[d][0][0], d != " ", found[d][0]))
    if len(found[delimiter][2]) == 1 and found[delimiter][0][0] == 0:
        delimiter = " "
    _, line, headers = found[delimiter]
    if not headers:
        list(_split(top, delimiter))
        raise InputError("the file is empty. Give it a header and rows of data.")
    rows = (x for x in _split(text, delimiter) if not (events and _is_remark(x[1], len(headers))))
    grid = _grid(rows, line, headers, labels, delimiter)
    return replace(grid, guessed=encoding is None and not is_unicode(raw))


def from_workbook(
    raw: bytes, wanted: Collection[str], labels: str | None, sheet: str | None
) -> Grid:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise InputError("this is not a readable xlsx workbook. Save it as xlsx or CSV.") from None
    titles = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in titles:
        raise InputError(f"there is no sheet {sheet!r}. {suggest(sheet, titles)}")

    def rows(title: str) -> Iterator[Row]:
        book[title].reset_dimensions()
        return enumerate((list(row) for row in book[title].iter_rows(values_only=True)), 1)

    found = {t: _find_header(rows(t), wanted, None) for t in ([sheet] if sheet else titles)}
    most = max(score[0] for score, _, _ in found.values())
    best = [title for title in found if found[title][0][0] == most]
    if most < 0:
        raise InputError("the workbook is empty. Give it a header and rows of data.")
    if len(best) > 1 and most > 0:
        raise InputError(
            f"sheets {best[0]!r} and {best[1]!r} both have the columns. Choose one in the model "
            f'file with [data] sheet = "{best[0]}".'
        )
    return _grid(rows(best[0]), *found[best[0]][1:], labels, None)


def from_frame(frame: Any) -> Grid:
    _refuse_length(len(frame))
    lines = frame.index
    named = [key for key in frame.index.names if key is not None and key not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    columns = []
    for i in range(frame.shape[1]):
        column = frame.iloc[:, i]
        if column.dtype.kind in "fiub":
            columns.append(column.to_numpy(None if column.dtype == "int64" else float))
        else:
            cells = column.astype(object).where(column.notna(), None)
            days = datetime.timedelta(days=1)
            columns.append([c / days if isinstance(c, datetime.timedelta) else c for c in cells])
    return Grid([tidy(header) for header in frame.columns], columns, lines, "row")
