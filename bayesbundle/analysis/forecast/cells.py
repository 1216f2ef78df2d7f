"""The cells that a forecast is asked for: one column's, in one group, at some times."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bayesbundle.analysis.forecast.setting import ForecastSetting
from bayesbundle.dataset.dataset import Dataset, Series
from bayesbundle.model.distribution import Distribution
from bayesbundle.model.observations import counted_column
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.views import BEFORE, FILLED, STEADY
from bayesbundle.ode.schedule import position, slack
from bayesbundle.runtime.types import Array, Arrays


@dataclass(frozen=True, eq=False)
class AskedCells:
    """`times` has, for each view, the time that each cell reads in it. They ascend in the view "",
    which is the cells' own. `data` has the other columns that they read. Those that are `held` have
    the value of an earlier row."""

    column: str
    times: Arrays
    data: Arrays
    held: list[str] = field(default_factory=list)

    @property
    def starts(self) -> Array:
        """The time from which each cell counts, which is its own if it is no count."""
        return np.min([x for view, x in self.times.items() if view != STEADY], axis=0)


def alone(distribution: Distribution) -> Distribution:
    """Return an observation's distribution when no other cell is known."""
    return distribution.marginal or distribution


def views_of(spec: ModelSpec, column: str) -> set[str]:
    return {view for _, view in spec.looks(alone(spec.observations[column])).values()}


def is_over_interval(spec: ModelSpec, column: str) -> bool:
    """Return whether a column counts what happened since an earlier time."""
    return not views_of(spec, column).isdisjoint((BEFORE, FILLED))


def is_count(spec: ModelSpec, column: str) -> bool:
    """Return whether a column's values over successive intervals add up."""
    return is_over_interval(spec, column) and spec.observations[column].kind != "Hazard"


def row_columns(spec: ModelSpec, column: str) -> list[str]:
    """Return the other columns that an observation reads in its own row."""
    names = alone(spec.observations[column]).names
    own = (key for key in names if key in spec.foreign or counted_column(key))
    return sorted(key for key in own if key not in spec.covariates)


def _in_group(dataset: Dataset, g: int) -> dict[str, Series]:
    own = (series.take(np.flatnonzero(series.group == g)) for series in dataset.series)
    return {x.column: x.take(np.argsort(x.time, kind="stable")) for x in own if len(x.row)}


def _column_at(
    dataset: Dataset, g: int, series: Series | None, key: str, times: Array
) -> tuple[Array, bool]:
    """Return a column's value at each time, and whether any is held over from another row. It is
    NaN if the group has none. Of several rows at one time, those that `series` reads come last."""
    spec, filled = dataset.spec, dataset.columns.get(key)
    at, values = np.zeros(0), np.zeros(0)
    if filled is not None and series is not None:
        # Rows that hold another column's observation have that one's sample size or scale.
        others = [x.row for x in dataset.series if x.column != series.column]
        filled = np.where(
            np.isin(np.arange(len(filled)), [*np.concatenate([[], *others])]), np.nan, filled
        )
    if filled is not None:
        labels = dataset.columns.get(spec.group_column or "", np.full(len(filled), ""))
        rows = (labels == dataset.labels[g]) & ~np.isnan(filled)
        at, values = spec.system.clock(dataset.columns[spec.time_columns[0]])[rows], filled[rows]
    if series is not None:
        at, values = np.append(at, series.data[spec.time]), np.append(values, series.data[key])
    if not len(at):
        return np.full(len(times), np.nan), False
    order = np.argsort(at, kind="stable")
    rows = order[np.maximum(position(at[order], times, spec.start), 0)]
    is_exact = np.abs(at[rows] - times) <= slack(times, spec.start)
    return values[rows], bool(np.ptp(values) and not is_exact.all())


def cells_at(setting: ForecastSetting, g: int, times: Array) -> Iterator[AskedCells]:
    """Yield each column's cells at ascending times, for a group of the setting's data set. The
    first count begins where it would in a fit: at the row before for change(), and at the column's
    last value for accrued(). A column that needs a value which the group lacks is left out, and so
    is one that other groups have and this fitted one has not."""
    dataset, spec = setting.dataset, setting.dataset.spec
    seen, first = _in_group(dataset, g), times[0] - slack(times[0], spec.start)

    def observed(columns: list[str]) -> Array:
        return np.concatenate([[], *(seen[x].data[spec.time] for x in columns if x in seen)])

    def previous(earlier: Array) -> Array:
        return np.append(earlier[earlier < first].max(initial=spec.start), times[:-1])

    for column in spec.observations:
        data, held = {}, []
        for key in row_columns(spec, column):
            data[key], is_held = _column_at(dataset, g, seen.get(column), key, times)
            held += [key] * is_held
        if any(np.isnan(x).any() or counted_column(key) for key, x in data.items()):
            continue
        rows = dataset.groups[g].times if is_count(spec, column) else observed(list(seen))
        views = {BEFORE: previous(rows), FILLED: previous(observed([column]))}
        views |= {"": times, STEADY: np.full(len(times), np.inf)}
        wanted = {"", *views_of(spec, column)}
        yield AskedCells(column, {view: views[view] for view in wanted}, data, held)


def cells_of(dataset: Dataset, series: Series) -> AskedCells:
    """Return a series' cells, which must be of one group and in the order of time."""
    spec, times = dataset.spec, dataset.groups[series.group[0]].times
    views = {"", *views_of(spec, series.column)}
    data = {key: series.data[key] for key in row_columns(spec, series.column)}
    return AskedCells(series.column, {view: times[series.index(view)] for view in views}, data)


def counted_cells(dataset: Dataset, g: int, until: float) -> Iterator[AskedCells]:
    """Yield a group's own cells of each count up to a time, with one for each time."""
    spec = dataset.spec
    for column, series in _in_group(dataset, g).items():
        _, first = np.unique(series.time, return_index=True)
        first = first[series.data[spec.time][first] <= until + slack(until, spec.start)]
        if is_count(spec, column) and len(first):
            yield cells_of(dataset, series.take(first))
