"""The data, the fit and a forecast in one figure."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib.dates as mdates
import numpy as np

from bayesbundle.analysis.forecast.cells import AskedCells, counted_cells, is_count
from bayesbundle.analysis.forecast.outcomes import Outcomes, in_group, outcomes_of
from bayesbundle.analysis.forecast.setting import ForecastSetting
from bayesbundle.analysis.forecast.simulation import Simulation
from bayesbundle.analysis.forecast.times import dates_of
from bayesbundle.analysis.prediction import Forecast, Prediction
from bayesbundle.dataset.dataset import Dataset, Series
from bayesbundle.dataset.rows import is_unseen
from bayesbundle.ode.schedule import position, slack
from bayesbundle.propagation.accumulator import weighted_quantiles
from bayesbundle.report.calendar_axis import date_ticks
from bayesbundle.report.fit_plot import around_breaks, draw_cells, label_time, set_log_axis
from bayesbundle.report.style import (
    COLOURS,
    GREY,
    INK,
    MOST_PANELS,
    legend_above,
    panels,
    short_label,
    wrapped,
)
from bayesbundle.runtime.errors import InputError, check_known
from bayesbundle.runtime.types import Array

# So many draws give a band a smooth edge.
_DRAWS = 1500
# A curve is drawn through so many times.
_POINTS = 160
# An axis reaches this factor beyond the data and the 50% band, however far the 90% band goes.
_ROOM = 2.5
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_COLOURS = {"fit": GREY, "forecast": COLOURS[0], "scenario": COLOURS[1]}


def _curve_times(setting: ForecastSetting, asked: Array) -> Array:
    """Return the times through which a curve of a setting's one group is drawn."""
    (group,), start = setting.groups, setting.spec.start
    grid, breaks = (
        np.linspace(start, asked[-1], _POINTS),
        around_breaks(group.schedule, start, asked[-1]),
    )
    return np.unique([*grid, *asked[:: len(asked) // _POINTS + 1], *breaks])


class _ForecastPanel:
    """One name's panel. `times` are on the solver's clock."""

    def __init__(self, ax: Any, fitted: Dataset) -> None:
        self.ax, self._fitted, self._heights = ax, fitted, list[float]()

    def _across(self, times: Array) -> Any:
        dates = dates_of(times, self._fitted)
        return times if dates is None else mdates.date2num([x.replace(tzinfo=None) for x in dates])

    def band(self, times: Array, draws: Array, centres: Array, colour: str, text: str) -> None:
        """Draw the median of the noiseless `centres`, within the bands of the `draws`."""
        if not len(times):
            return
        x, weights = self._across(times), np.ones(len(draws))
        band, (middle,) = (
            weighted_quantiles(y, weights, z)
            for y, z in ((draws, _LEVELS), (centres, _LEVELS[2:3]))
        )
        for edges, alpha in ((band[::4], 0.15), (band[1::2], 0.3)):
            if len(times) > 1:
                self.ax.fill_between(x, *edges, color=colour, alpha=alpha, linewidth=0)
            else:
                self.ax.vlines(x, *edges, color=colour, alpha=alpha, linewidth=8)
        self.ax.plot(
            x, middle, "-" if len(times) > 1 else "_", color=colour, linewidth=1.4, label=text
        )
        self._heights += [np.nanmax(band[3], initial=-np.inf)]

    def points(self, series: Series, is_later: bool) -> None:
        if len(times := series.data[self._fitted.spec.time]):
            face, text = ("white", "later data") if is_later else (INK, "fitted data")
            size = 3.5 if len(times) < 150 else 1.5
            draw_cells(self.ax, self._across(times), series, text, size, face)
            self._heights.append(series.values.max())

    def mark(self, time: float) -> None:
        self.ax.axvline(self._across(np.array([time]))[0], color=GREY, linestyle=":", linewidth=1)

    def finish(self) -> None:
        low, high = self.ax.get_ylim()
        if self.ax.get_yscale() == "linear" and 0 < (top := _ROOM * max(self._heights)) < high:
            self.ax.set_ylim(max(low, -0.04 * top), top)
        if not self._fitted.origin:
            label_time(self.ax, self._fitted)
            return
        locator, formatter = date_ticks()
        self.ax.xaxis.set(major_locator=locator, major_formatter=formatter)


def _data(panel: _ForecastPanel, setting: ForecastSetting, column: str, until: float) -> Array:
    """Draw a group's fitted and later observations, and return their values."""
    fitted, joined, time, values = setting.fitted, setting.dataset, setting.spec.time, [np.zeros(0)]
    for dataset in dict.fromkeys([fitted, joined]):
        for series in (
            x for x in dataset.series if x.column == column and x.distribution.kind != "Hazard"
        ):
            own = np.array(dataset.labels)[series.group] == setting.groups[0].label
            own &= dataset is fitted or (
                is_unseen(fitted, joined, series) & (series.data[time] <= until)
            )
            panel.points(series.take(own), is_later=dataset is not fitted)
            values.append(series.values[own])
    return np.concatenate(values)


class _Band(NamedTuple):
    """A name's values (draws, times), with and without their noise."""

    times: Array
    draws: Array
    centres: Array

    def take(self, rows: Array) -> "_Band":
        return _Band(self.times[rows], self.draws[:, rows], self.centres[:, rows])

    def after(self, time: float) -> "_Band":
        """Return the part after a time. It begins at the last point up to then, so that no gap
        shows."""
        last = self.times[self.times <= time].max(initial=-np.inf)
        return self.take((self.times >= last) & (self.times[-1] > time))


# A band without any scenario is followed by that under one.
_Bands = list[_Band]


class _GroupCurves:
    """One group's outcomes along the times to draw, with and without any scenario."""

    def __init__(self, forecast: Forecast, i: int) -> None:
        settings = [*([forecast.unchanged()] if forecast.unchanged else []), forecast.setting]
        self.settings = [x.of_groups([i]).thinned(_DRAWS) for x in settings]
        self.asked, self._found = forecast.times, dict[bool, tuple[Array, list[Outcomes]]]()

    def _outcomes(self, is_counted: bool) -> tuple[Array, list[Outcomes]]:
        """A count belongs to its interval, so it exists only at the times that were asked for."""
        if is_counted not in self._found:
            times = self.asked if is_counted else _curve_times(self.settings[-1], self.asked)
            self._found[is_counted] = times, [outcomes_of(x, times) for x in self.settings]
        return self._found[is_counted]

    def along(self, name: str, is_counted: bool) -> _Bands:
        times, found = self._outcomes(is_counted)
        # A name that only the scenario has stands in for itself.
        found = [x if name in x.draws else found[-1] for x in found]
        return [_Band(times, x.draws[name], x.noiseless[name]) for x in found]

    @functools.cached_property
    def _counted(self) -> list[dict[str, tuple[AskedCells, Simulation]]]:
        found = []
        for setting in self.settings:
            cells = list(counted_cells(setting.dataset, setting.chosen[0], self.asked[-1]))
            simulation = Simulation(setting, 0, self.asked[-1:], cells)
            found.append({x.column: (x, simulation) for x in cells})
        return found

    def at_data(self, column: str) -> _Bands:
        """Return a count over the intervals of the table's own cells, if it has any."""
        pairs = (x[column] for x in self._counted if column in x)
        return [_Band(x.times[""], *simulation.observed(x)) for x, simulation in pairs]

    def repeats_data(self, name: str, column: str) -> bool:
        """Return whether the asked times give the table's cells among them their own intervals."""
        cells, starts = self._counted[-1][column][0], self._outcomes(True)[1][-1].starts[name]
        start = self.settings[-1].spec.start
        rows = position(self.asked, cells.times[""], start)
        own = np.array([cells.starts, cells.times[""]])[:, rows >= 0]
        asked = np.array([starts, self.asked])[:, rows[rows >= 0]]
        return bool(own.size and np.all(np.abs(own - asked) <= slack(own, start)))


def _parts(
    curves: _GroupCurves, name: str, column: str | None, last_fitted: float
) -> Iterator[tuple[_Band, str]]:
    """Yield a panel's bands, each with its entry in the legend."""
    setting, has_scenario = curves.settings[-1], len(curves.settings) > 1
    is_counted = bool(column and is_count(setting.spec, column))
    bands = curves.along(name, is_counted)
    if not is_counted:
        yield bands[0].take(bands[0].times <= last_fitted), "fit"
    elif column and (own := curves.at_data(column)):
        # Only over the data's own intervals can a count be set beside them.
        earlier = [x.take(x.times < curves.asked[0]) for x in own]
        yield own[0].take(own[0].times <= last_fitted), "fit"
        if len(earlier[0].times):
            yield earlier[0].after(last_fitted), "forecast"
        if has_scenario:
            yield earlier[-1].take(earlier[-1].times >= setting.unchanged_until), "scenario"
        last_fitted = last_fitted if curves.repeats_data(name, column) else -np.inf
    else:
        last_fitted = -np.inf
    yield bands[0].after(last_fitted), "forecast"
    if has_scenario:
        yield bands[-1].take(bands[-1].times >= setting.unchanged_until), "scenario"


def _draw(ax: Any, curves: _GroupCurves, name: str, column: str | None) -> None:
    *unchanged, setting = curves.settings
    fitted, label, spec = setting.fitted, setting.groups[0].label, setting.spec
    panel, group = (
        _ForecastPanel(ax, fitted),
        dict(zip(fitted.labels, fitted.groups, strict=True)).get(label),
    )
    last_fitted = group.times[np.isfinite(group.times)][-1] if group else -np.inf
    if group and not group.schedule.agrees_with(setting.groups[0].schedule, last_fitted):
        last_fitted = (
            last_fitted if group.schedule.content == setting.groups[0].schedule.content else -np.inf
        )
    is_hazard = bool(column and spec.observations[column].kind == "Hazard")
    for (times, draws, centres), text in _parts(curves, name, column, last_fitted):
        panel.band(times, centres if is_hazard else draws, centres, _COLOURS[text], text)
    values = (
        _data(panel, setting, column, curves.asked[-1])
        if column and (last_fitted > -np.inf or not group)
        else np.zeros(0)
    )
    if unchanged and spec.start < setting.unchanged_until <= curves.asked[-1]:
        panel.mark(setting.unchanged_until)
    if column and spec.observations[column].family.exponentiated:
        last = curves.along(name, is_count(spec, column))[-1].draws[:, -1]
        set_log_axis(ax, np.nanmin([*values, np.nanmedian(last)]))
    panel.finish()
    ax.set_ylabel(
        short_label(name.removesuffix(f"[{label}]") if label else name, fitted.spec.axis_labels)
    )
    ax.set_title(wrapped(f"{fitted.spec.group_column} {label}") if label else "", fontsize=10)


def plot_forecast(prediction: Prediction, *, names: Sequence[str] | None = None) -> Any:
    """The data, the fit and the forecast, with bands that should hold 50% and 90% of new data. A
    scenario is drawn over the forecast without it.

    Args:
        prediction: What `predict` returned.
        names: Any of its names. By default, the first 12 observed columns.

    Returns:
        A matplotlib Figure.
    """
    if not isinstance(prediction, Prediction):
        raise InputError(
            f"expected a Prediction, not a {type(prediction).__name__}. Call predict first."
        )
    forecast = prediction._forecast
    columns, groups = forecast.outcomes.columns, forecast.setting.groups
    names = (
        [names]
        if isinstance(names, str)
        else list(names or [*(columns or prediction.names)][:MOST_PANELS])
    )
    figure, axes = panels(len(names), 3, (4.6, 3.2) if len(names) < 5 else (3.6, 2.6), (7.2, 4.0))
    curves: dict[int, _GroupCurves] = {}
    for ax, name in zip(axes, names, strict=True):
        check_known(name, prediction.names, f"the forecast has no {name!r}.")
        i = next(i for i, x in enumerate(groups) if name.endswith(in_group("", x.label)))
        column, i = columns.get(name, (None, i))
        _draw(ax, curves.setdefault(i, curves.get(i) or _GroupCurves(forecast, i)), name, column)
    legend_above(figure)
    return figure
