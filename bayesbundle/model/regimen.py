"""[inputs] and [doses]: what is done to a system from outside, turned into a Schedule."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle._errors import InputError, check_choice, check_count, place, suggest
from bayesbundle._types import Array
from bayesbundle.model.tables import as_number, as_numbers, as_text, check_table
from bayesbundle.ode.system import Schedule

# A data column's values in one group's rows, NaN where empty. `None` asks for the rows' times.
Columns = Callable[[str | None], Array]

MAX_DOSES = 100_000


@dataclass(frozen=True)
class Forcing:
    """A measured function of time. It holds its first and last values beyond its ends."""

    linear: bool
    column: str | None
    times: Sequence[float] = ()
    values: Sequence[float] = ()

    def points(self, columns: Columns) -> tuple[Array, Array]:
        times, values = np.array(self.times), np.array(self.values)
        if self.column is not None:
            times, values = columns(None), columns(self.column)
            times, values = times[~np.isnan(values)], values[~np.isnan(values)]
        if not len(times):
            raise InputError(f"column {self.column!r} is empty. Give it at least one value.")
        times, values = np.unique(np.stack([times, values]), axis=1)
        for time in times[1:][np.diff(times) == 0]:
            raise InputError(f"there are two different values at time {time:g}. Keep one.")
        return times, values

    def line(self, columns: Columns, at: Array) -> tuple[Array, Array]:
        """The level at each time, and the slope from there on."""
        times, values = self.points(columns)
        before = np.searchsorted(times, at, side="right")
        if not self.linear:
            return values[np.maximum(before - 1, 0)], np.zeros(len(at))
        slopes = np.concatenate([[0], np.diff(values) / np.diff(times), [0]])
        return np.interp(at, times, values), slopes[before]


@dataclass(frozen=True)
class Dose:
    """Amounts added to a state: at once where the duration is zero, else at a steady rate."""

    state: str
    factor: Any
    amount: str | Sequence[float]
    duration: str | Sequence[float]
    times: Sequence[float] | None

    def events(self, columns: Columns) -> tuple[Array, Array, Array]:
        """Times, amounts and durations."""
        times = columns(None) if self.times is None else np.array(self.times)
        amounts, durations = (
            np.broadcast_to(self._read(part, columns), times.shape)
            for part in (self.amount, self.duration)
        )
        if np.any(durations < 0):
            raise InputError("a duration is negative. Give 0 for a bolus, or a positive time.")
        given = amounts != 0
        return times[given], amounts[given], durations[given]

    def _read(self, part: str | Sequence[float], columns: Columns) -> Array:
        if not isinstance(part, str):
            return np.array(part)
        values = columns(part)
        if self.times is None:
            return np.nan_to_num(values)
        values = np.unique(values[~np.isnan(values)])
        if len(values) != 1:
            raise InputError(
                f"with `times`, column {part!r} must have one value per group, and it has "
                f"{len(values)}. Leave `times` out to dose at the rows that have an amount."
            )
        return values


def _read_forcing(key: str, entry: Any) -> Forcing:
    entry = {"column": entry} if isinstance(entry, str) else entry
    check_table(entry, ("column", "times", "values", "interpolation"))
    style = entry.get("interpolation", "linear")
    check_choice("interpolation", style, ("linear", "step"))
    if "times" not in entry and "values" not in entry:
        return Forcing(style == "linear", as_text(entry.get("column", key)))
    times, values = as_numbers(entry.get("times", [])), as_numbers(entry.get("values", []))
    if "column" in entry or len(times) != len(values) or not times:
        raise InputError("give either a `column`, or `times` and `values` of equal length.")
    forcing = Forcing(style == "linear", None, times, values)
    forcing.points(no_columns)
    return forcing


def _read_dose(state: str, entry: Any, start: float) -> Dose:
    check_table(entry, ("amount", "times", "every", "count", "duration", "factor"))
    if "amount" not in entry:
        raise InputError("`amount` is missing. Give a number, a list or a column's name.")
    amount, duration = (
        part if isinstance(part, str) else as_numbers(part)
        for part in (entry["amount"], entry.get("duration", 0))
    )
    times = None
    if not isinstance(amount, str) or entry.keys() & {"times", "every", "count"}:
        times = as_numbers(entry.get("times", start))
    if times is not None and entry.keys() & {"every", "count"}:
        if not entry.keys() >= {"every", "count"} or as_number(entry["every"]) <= 0:
            raise InputError("repeated doses need a positive `every` and a `count`. Give both.")
        check_count("count", entry["count"], 1)
        if entry["count"] * len(times) > MAX_DOSES:
            raise InputError(f"that is more than {MAX_DOSES:,} doses. Lower `count`.")
        times = [time + i * entry["every"] for i in range(entry["count"]) for time in times]
    for part in (amount, duration):
        if not isinstance(part, str) and len(part) not in (1, len(times or [0])):
            raise InputError("give one amount and duration for all doses, or one for each time.")
    return Dose(state, entry.get("factor", 1), amount, duration, times)


def no_columns(column: str | None) -> Array:
    raise InputError(
        "this comes from a data table, and there is none here. Pass the data, or write the "
        "times and values into the model."
    )


class Regimen:
    def __init__(self, tables: Mapping[str, Any], start: float) -> None:
        self.start = start
        self.forcings: dict[str, Forcing] = {}
        self.doses: list[Dose] = []
        for key, entry in tables.get("inputs", {}).items():
            with place(f"[inputs] {key}"):
                self.forcings[key] = _read_forcing(key, entry)
        for state, entries in tables.get("doses", {}).items():
            with place(f"[doses] {state}"):
                states = [*tables.get("equations", {}), *tables.get("implicit", {})]
                if state not in states:
                    raise InputError(f"no such state. {suggest(state, states)}")
                entries = entries if isinstance(entries, list) else [entries]
                self.doses += [_read_dose(state, entry, start) for entry in entries]

    @property
    def columns(self) -> list[str]:
        parts = [forcing.column for forcing in self.forcings.values()]
        parts += [part for dose in self.doses for part in (dose.amount, dose.duration)]  # type: ignore[misc]
        return [part for part in parts if isinstance(part, str)]

    def schedule(self, columns: Columns = no_columns) -> Schedule:
        """Its columns follow `System.slots`."""
        if not self.forcings and not self.doses:
            return Schedule()
        breaks, events = [np.array([self.start])], []
        for key, forcing in self.forcings.items():
            with place(f"[inputs] {key}"):
                times, values = forcing.points(columns)
            breaks.append(times if forcing.linear else times[1:][np.diff(values) != 0])
        for dose in self.doses:
            with place(f"[doses] {dose.state}"):
                events.append(dose.events(columns))
                times, _, durations = events[-1]
                if np.any(times < self.start):
                    raise InputError(
                        f"a dose at time {times.min():g} comes before the start. "
                        "Set [time] start to the first dose or earlier."
                    )
            breaks += [times, times + durations]
        at = np.unique(np.maximum(np.concatenate(breaks), self.start))
        slots = [at]
        for forcing in self.forcings.values():
            slots += forcing.line(columns, at)
        for event in events:
            slots += _bolus_and_rate(at, *event)
        return Schedule(at, np.stack(slots, axis=1))


def _bolus_and_rate(at: Array, times: Array, amounts: Array, durations: Array) -> list[Array]:
    bolus, rate = np.zeros(len(at)), np.zeros(len(at))
    firsts, lasts = np.searchsorted(at, times), np.searchsorted(at, times + durations)
    for first, last, amount, duration in zip(firsts, lasts, amounts, durations, strict=True):
        if first == last:
            bolus[first] += amount
        else:
            rate[first:last] += amount / duration
    return [bolus, rate]
