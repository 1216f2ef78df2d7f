"""The times of a forecast, which may be asked for as dates."""

import datetime
import numbers
from typing import Any

import numpy as np

from bayesbundle.analysis.naming import named
from bayesbundle.data import dates
from bayesbundle.dataset.dataset import Dataset, index_in
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.views import BEFORE
from bayesbundle.ode.schedule import distinct
from bayesbundle.propagation.times import times_as_asked
from bayesbundle.runtime.errors import InputError, check_count
from bayesbundle.runtime.types import Array

# Unless it is told otherwise, a forecast goes on for this share of the time that the data span.
_USUAL_HORIZON = 1 / 3
# It has the spacing of the data's last times, of which the median of so many gaps is taken.
_LAST_GAPS = 5
# But it has at most so many times, and so has a scenario over the fitted span.
_MOST_BY_DEFAULT = 100
_MOST_TIMES = 10_000
WRITE_DATES = "Write dates as YYYY-MM-DD."


def _refuse_clock(moment: Any, spec: ModelSpec) -> None:
    """Refuse a clock's reading, which may be a time of day or the time since the start."""
    if (span := dates.read_clock(moment)) is None and not isinstance(moment, np.timedelta64):
        return
    remedy = "Give the time since the start as a number, in the model's unit"
    if span is not None and "unit" in spec.table("time"):
        remedy += f": {span / spec.unit:.10g}, for {spec.unit_name}"
    raise InputError(f"{moment!r} is a span or a time of day. {remedy}.")


def _as_number(moment: Any, dataset: Dataset) -> float:
    _refuse_clock(moment, dataset.spec)
    if isinstance(moment, numbers.Real):
        return float(moment)
    if isinstance(moment, np.datetime64):
        moment = moment.astype("datetime64[us]").item()
    if not dates.looks_like_date(moment):
        raise InputError(f"{moment!r} is neither a number nor a date. {WRITE_DATES}")
    if not (origin := dataset.origin):
        raise InputError(f"{moment} is a date, and the fit's times were numbers. Give numbers.")
    order = dataset.spec.as_written.table("data").get("dates") or dates.date_order([str(moment)])
    order = order or dataset.habits.get("dates")
    try:
        date = dates.read_date(moment, order)
    except InputError:
        # The reader's remedy is in the model file, which a finished fit no longer reads.
        raise InputError(
            f"{moment!r} is no date that can be read beyond doubt. {WRITE_DATES}"
        ) from None
    date = date if date.tzinfo and origin.tzinfo else date.replace(tzinfo=origin.tzinfo)
    return (date - origin) / dataset.spec.unit


def as_numbers(times: Any, dataset: Dataset) -> list[float]:
    """Return one time or several, each a number or a date, as numbers on the user's clock."""
    is_single = isinstance(times, str) or not np.iterable(times)
    return [_as_number(x, dataset) for x in ([times] if is_single else times)]


def asked_times(times: Any, dataset: Dataset) -> Array:
    """Return the distinct times that a user gave, ascending on the solver's clock."""
    spec = dataset.spec
    found = distinct(times_as_asked(as_numbers(times, dataset), spec.system), spec.start)
    check_count("the number of times", len(found), 1, _MOST_TIMES)
    return found


def dates_of(times: Array, dataset: Dataset) -> list[datetime.datetime] | None:
    """Return the dates of times on the user's clock, or None if the data had none."""
    origin, unit = dataset.origin, dataset.spec.unit
    if origin is None:
        return None
    return [origin + datetime.timedelta(seconds=round(x * unit.total_seconds(), 3)) for x in times]


def time_text(time: float, dataset: Dataset) -> str:
    """Return a time on the user's clock as a sentence gives it: as a date, if there are any."""
    if (found := dates_of(np.array([time]), dataset)) is None:
        return f"time {time + 0:.10g}"
    return f"{found[0]:%Y-%m-%d %H:%M:%S}".removesuffix(":00").removesuffix(" 00:00")


def observed_times(dataset: Dataset) -> Array:
    spec = dataset.spec
    return distinct(np.concatenate([x.data[spec.time] for x in dataset.series]), spec.start)


def has_intervals(spec: ModelSpec) -> bool:
    """Return whether any observation reads an earlier time, as a count does."""
    return any(view for x in spec.observations.values() for _, view in spec.looks(x).values())


def times_ahead(dataset: Dataset, ahead: float | None) -> Array:
    """Return times that go on from the last observation, for the span `ahead` or else up to
    [time] end."""
    spec, seen = dataset.spec, observed_times(dataset)
    span, gaps = seen[-1] - spec.start or 1.0, np.diff(np.unique([spec.start, *seen]))
    step = float(np.median(gaps[-_LAST_GAPS:])) if len(gaps) else 1.0
    if ahead is None:
        has_end = spec.end is not None and spec.end > seen[-1]
        whole_steps = step * np.ceil(_USUAL_HORIZON * span / step)
        ahead = (spec.end or 0) - seen[-1] if has_end else whole_steps
    if not (isinstance(ahead, numbers.Real) and 0 < float(ahead) < np.inf):
        raise InputError(
            f"{named('ahead')} is {ahead!r}. Give a positive number, in the model's unit of time."
        )
    ahead = float(ahead)
    count = np.floor(ahead / step + 1e-9)
    # A count belongs to its interval, so the data's spacing must stay if there are any.
    is_counted = has_intervals(spec)
    if count < 1 or (count > _MOST_BY_DEFAULT and not is_counted):
        count = np.clip(count, 1, _MOST_BY_DEFAULT)
        step = ahead / count
    check_count("the number of times", int(count), 1, _MOST_TIMES)
    times = seen[-1] + step * np.arange(1, count + 1)
    return times if is_counted else distinct([*times, seen[-1] + ahead], spec.start)


def _interval_starts(dataset: Dataset) -> Array:
    """Return the times after the start from which a change() counts."""
    first = np.cumsum([0, *(len(x.times) for x in dataset.groups)])
    times = np.concatenate([x.times for x in dataset.groups])
    counts = (
        x for x in dataset.series if index_in(BEFORE) in x.data and x.distribution.kind != "Hazard"
    )
    starts = np.concatenate([[], *(times[first[x.group] + x.index(BEFORE)] for x in counts)])
    return starts[starts > dataset.spec.start]


def fitted_times(dataset: Dataset) -> Array:
    """Return the observed times, and those of missed reports, so that counts keep their intervals.
    If groups have many different ones, even steps stand in."""
    seen = distinct([*observed_times(dataset), *_interval_starts(dataset)], dataset.spec.start)
    if len(seen) <= _MOST_BY_DEFAULT or len(seen) <= max(len(x.times) for x in dataset.groups):
        return seen
    return np.linspace(dataset.spec.start, seen[-1], _MOST_BY_DEFAULT + 1)[1:]
