"""The data, the fit and a forecast in one figure."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import numpy as np

from bayesbundle.analysis.forecast.cells import is_over_interval
from bayesbundle.analysis.forecast.outcomes import Outcomes, in_group, outcomes_of
from bayesbundle.analysis.forecast.setting import ForecastSetting
from bayesbundle.analysis.forecast.times import dates_of
from bayesbundle.analysis.prediction import Forecast, Prediction
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.dataset.rows import is_unseen
from bayesbundle.propagation.accumulator import weighted_quantiles
from bayesbundle.report.fit_plot import around_breaks, label_time, set_log_axis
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


def _curve_times(setting: ForecastSetting, asked: Array, has_intervals: bool) -> list[Array]:
    """Return stretches of times to draw for a setting's one group. A count belongs to its interval,
    so it exists only at the observed times, and then at those that were asked for."""
    (group,), start, time = setting.groups, setting.spec.start, setting.spec.time
    if not has_intervals:
        grid = np.linspace(start, asked[-1], _POINTS)
        return [
            np.unique(
                [
                    *grid,
                    *asked[:: len(asked) // _POINTS + 1],
                    *around_breaks(group.schedule, start, asked[-1]),
                ]
            )
        ]
    seen = np.concatenate(
        [[], *(x.data[time][x.group == setting.chosen[0]] for x in setting.dataset.series)]
    )
    earlier = np.unique(seen[seen < asked[0]])
    return [earlier, asked] if len(earlier) else [asked]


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

    def points(self, times: Array, values: Array, is_later: bool) -> None:
        if len(times):
            face, text = ("white", "later data") if is_later else (INK, "fitted data")
            size = 3.5 if len(times) < 150 else 1.5
            self.ax.plot(
                self._across(times), values, "o", color=INK, mfc=face, markersize=size, label=text
            )
            self._heights.append(values.max())

    def mark(self, time: float) -> None:
        self.ax.axvline(self._across(np.array([time]))[0], color=GREY, linestyle=":", linewidth=1)

    def finish(self) -> None:
        low, high = self.ax.get_ylim()
        if self.ax.get_yscale() == "linear" and 0 < (top := _ROOM * max(self._heights)) < high:
            self.ax.set_ylim(max(low, -0.04 * top), top)
        if not self._fitted.origin:
            label_time(self.ax, self._fitted)
            return
        self.ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator(minticks=3, maxticks=7))
        self.ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))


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
            panel.points(series.data[time][own], series.values[own], is_later=dataset is not fitted)
            values.append(series.values[own])
    return np.concatenate(values)


class _GroupCurves:
    """One group's outcomes along the times to draw, with and without any scenario."""

    def __init__(self, forecast: Forecast, i: int) -> None:
        settings = [forecast.setting, *([forecast.unchanged()] if forecast.unchanged else [])]
        self.settings = [x.of_groups([i]).thinned(_DRAWS) for x in settings]
        self.asked, self._found = forecast.times, dict[bool, list[tuple[Array, list[Outcomes]]]]()

    def along(self, has_intervals: bool) -> list[tuple[Array, list[Outcomes]]]:
        if has_intervals not in self._found:
            stretches = _curve_times(self.settings[0], self.asked, has_intervals)
            self._found[has_intervals] = [
                (x, [outcomes_of(s, x) for s in self.settings]) for x in stretches
            ]
        return self._found[has_intervals]


def _draw(ax: Any, curves: _GroupCurves, name: str, column: str | None) -> None:
    setting, *unchanged = curves.settings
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
    for times, (own, *baseline) in curves.along(
        bool(column and is_over_interval(spec, column) and not is_hazard)
    ):
        usual = baseline[0] if baseline and name in baseline[0].draws else own
        parts = [(usual, times <= last_fitted, GREY, "fit")]
        # The forecast goes on from the last fitted time, so that no gap shows.
        later = (times >= times[times <= last_fitted].max(initial=-np.inf)) & (
            times[-1] > last_fitted
        )
        parts.append((usual, later, COLOURS[0], "forecast"))
        if baseline:
            parts.append((own, times >= setting.unchanged_until, COLOURS[1], "scenario"))
        for outcomes, rows, colour, text in parts:
            centres = outcomes.noiseless[name][:, rows]
            panel.band(
                times[rows],
                centres if is_hazard else outcomes.draws[name][:, rows],
                centres,
                colour,
                text,
            )
    values = (
        _data(panel, setting, column, curves.asked[-1])
        if column and (last_fitted > -np.inf or not group)
        else np.zeros(0)
    )
    if unchanged and spec.start < setting.unchanged_until <= curves.asked[-1]:
        panel.mark(setting.unchanged_until)
    if column and spec.observations[column].family.exponentiated:
        middles = [
            np.nanmedian(own.draws[name], 0)[-1]
            for _, (own, *_) in curves.along(is_over_interval(spec, column))
        ]
        set_log_axis(ax, np.nanmin([*values, *middles]))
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
