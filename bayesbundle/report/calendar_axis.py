"""Ticks at dates on an axis whose numbers are the model's times."""

import datetime
from typing import Any

import matplotlib.dates as mdates
import numpy as np
from matplotlib.ticker import Formatter, Locator

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.runtime.types import Array


def date_ticks() -> tuple[Any, Any]:
    """Return the locator and the formatter of an axis of matplotlib's own dates."""
    locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
    return locator, mdates.ConciseDateFormatter(locator)


class _Calendar:
    """A change between the solver's times and matplotlib's dates, which count days."""

    def __init__(self, dataset: Dataset) -> None:
        assert dataset.origin is not None
        self._zero = mdates.date2num(dataset.origin.replace(tzinfo=None))
        self._days = dataset.spec.system.clock(dataset.spec.unit / datetime.timedelta(days=1))
        self.locator, self.formatter = date_ticks()

    def dates(self, times: Any) -> Array:
        return self._zero + self._days * np.asarray(times, float)

    def times(self, dates: Any) -> Array:
        return (np.asarray(dates) - self._zero) / self._days


class _CalendarLocator(Locator):
    def __init__(self, calendar: _Calendar) -> None:
        self._calendar = calendar

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ends = mdates.num2date(np.sort(self._calendar.dates([vmin, vmax])))
        return self._calendar.times(self._calendar.locator.tick_values(*ends))


class _CalendarFormatter(Formatter):
    def __init__(self, calendar: _Calendar) -> None:
        self._calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return str(self._calendar.formatter.format_data_short(self._calendar.dates(x)))

    def format_ticks(self, values: Any) -> list[str]:
        dates = self._calendar.dates(values)
        return list(self._calendar.formatter.format_ticks(dates)) if len(dates) else []

    def get_offset(self) -> str:
        return str(self._calendar.formatter.get_offset())


def show_dates(ax: Any, dataset: Dataset) -> None:
    """Put dates on a linear axis of time, if the data had them. A user's own label for the time
    describes its numbers, so then those stay."""
    spec = dataset.spec
    is_labelled = any(map(spec.axis_labels.of, [spec.time_name, *spec.time_columns]))
    if dataset.origin and not is_labelled and ax.get_xscale() == "linear":
        calendar = _Calendar(dataset)
        ax.xaxis.set_major_locator(_CalendarLocator(calendar))
        ax.xaxis.set_major_formatter(_CalendarFormatter(calendar))
        ax.set_xlabel("")
