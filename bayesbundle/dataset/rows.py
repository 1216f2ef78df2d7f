"""Rows of text that are being joined, and which cells of a joined data set are new."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.dataset.dataset import Dataset, Series
from bayesbundle.runtime.types import Array

# In a joined table, a row of the fitted one has this in place of its line's number.
FITTED = "of the fit"


@dataclass(frozen=True, eq=False)
class Rows:
    """Columns of text by header. They are an event table's own, or else a plain table's as it was
    understood. `lines` says where each row is in the `source`, in that source's `unit`."""

    columns: dict[str, Array]
    lines: Array
    source: str
    unit: str = "row"
    # These say how the rows were read or joined, where the user may have meant otherwise.
    notes: tuple[str, ...] = ()
    # So many new entries were dropped, since they repeat fitted ones.
    repeated: int = 0

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def is_new(self) -> Array:
        return self.lines != FITTED

    def column(self, header: str | None) -> Array:
        """Return a column, which is empty if there is none of this header."""
        return self.columns.get(header or "", np.full(len(self), ""))

    def take(self, rows: Array) -> "Rows":
        columns = {key: x[rows] for key, x in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def with_cells(self, header: str, rows: Array, texts: Any) -> "Rows":
        column = np.where(rows, texts, self.column(header))
        return replace(self, columns=self.columns | {header: column})

    def noting(self, text: str) -> "Rows":
        return replace(self, notes=(*self.notes, text))

    def followed_by(self, other: "Rows") -> "Rows":
        headers = dict.fromkeys([*self.columns, *other.columns])
        columns = {key: np.append(self.column(key), other.column(key)) for key in headers}
        return replace(other, columns=columns, lines=np.append(self.lines, other.lines))


def observed_places(dataset: Dataset) -> set[tuple[str, float]]:
    """Return the label and the time of every observed cell."""
    labels, time = np.array(dataset.labels), dataset.spec.time
    return {x for s in dataset.series for x in zip(labels[s.group], s.data[time], strict=True)}


def is_new(joined: Dataset, series: Series) -> Array:
    """Mark the cells of a joined data set that come from new rows."""
    return np.array([joined.lines[1][row] != FITTED for row in series.row.tolist()], bool)


def is_unseen(fitted: Dataset, joined: Dataset, series: Series) -> Array:
    """Mark the cells of new rows that are no copies of fitted ones."""

    def cells(dataset: Dataset, own: Series) -> list[tuple[Any, ...]]:
        times = (own.data[dataset.spec.time] - dataset.spec.start).astype(np.float32)
        return list(zip(np.array(dataset.labels)[own.group], times, own.values, strict=True))

    marks = is_new(joined, series)
    if not joined.event_table:
        return marks
    # New doses replace an event table's later rows whole, so copies of its samples remain.
    known = {x for own in fitted.series if own.column == series.column for x in cells(fitted, own)}
    return marks & np.array([cell not in known for cell in cells(joined, series)], bool)
