"""[inputs] and [doses]: what is done to a system from outside, turned into a Schedule."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle.expressions.graph import Expr
from bayesbundle.expressions.parse import parse
from bayesbundle.model.tables import as_number, as_numbers, as_text, check_table
from bayesbundle.ode.schedule import LONG_AGO, Schedule, SteadyCycle, distinct, position, slack
from bayesbundle.ode.system import dose_name
from bayesbundle.runtime.errors import InputError, check_choice, check_count, check_known, place
from bayesbundle.runtime.types import Array

# A data column's values in one group's rows, NaN where empty. `None` asks for the rows' times.
Columns = Callable[[str | None], Array]
# A column's name, or numbers: one for all doses, or one for each.
Part = str | Sequence[float]

# The solver stops at each dose, so more than this is most likely a slip.
MAX_DOSES = 100_000
# These keys of a dose need an event table.
_EVENT_KEYS = ("cmt", "rate")
_DOSE_KEYS = (
    *("amount", "times", "every", "count", "duration", "lag", "factor"),
    *("steady", "superpose", "ended", *_EVENT_KEYS),
)


@dataclass(frozen=True)
class Forcing:
    """A measured function of time. It holds its first and last values beyond its ends."""

    linear: bool
    start: float
    lag: float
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
        later = np.diff(times, prepend=-np.inf) > slack(times, self.start)
        for time in times[~later & (np.diff(values, prepend=0) != 0)]:
            raise InputError(f"there are two different values at time {time:g}. Keep one.")
        return times[later] + self.lag, values[later]

    def held_from(self, filled: Mapping[str, Array]) -> float:
        """Return the time from which it keeps its last value, or infinity if it has none. `filled`
        has the times at which each column gives a value."""
        given = filled.get(self.column or "", self.times)
        return float(np.max(given)) + self.lag if len(given) else np.inf

    def line(self, columns: Columns, at: Array) -> tuple[Array, Array]:
        """Return the value at each time, and the slope from there on."""
        times, values = self.points(columns)
        before = position(times, at, self.start) + 1
        if not self.linear:
            return values[np.maximum(before - 1, 0)], np.zeros(len(at))
        slopes = np.concatenate([[0], np.diff(values) / np.diff(times), [0]])
        return np.interp(at, times, values), slopes[before]


@dataclass(frozen=True)
class Dose:
    """Amounts added to a state: at once where the duration is zero, else at a steady rate. A
    steady dose that `superposes` adds to the states, and one that has `ended` was last given an
    interval before its time."""

    state: str
    factor: Any
    amount: Part
    duration: Part
    lag: Part
    times: Sequence[float] | None
    steady: Part = (0.0,)
    superposes: bool = False
    ended: bool = False

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.amount, self.duration, self.lag, self.steady

    def given(self, columns: Columns) -> Array:
        """Return five rows with a column for each dose: time, amount, duration, lag and the
        interval at steady state."""
        times = columns(None) if self.times is None else np.array(self.times)
        rows = np.array(np.broadcast_arrays(times, *(self._read(x, columns) for x in self.parts)))
        if np.any(rows[3] < 0):
            raise InputError("a lag is negative. Give the dose an earlier time instead.")
        if np.any(rows[2] < 0):
            raise InputError("a duration is negative. Give 0 for a bolus, or a positive time.")
        if np.any(rows[4] < 0):
            raise InputError("`steady` is negative. Give the interval between doses, or 0.")
        return rows[:, rows[1] != 0]

    def _read(self, part: Part, columns: Columns) -> Array:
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


def _read_forcing(key: str, entry: Mapping[str, Any], start: float) -> Forcing:
    style, lag = entry.get("interpolation", "linear"), as_number(entry.get("lag", 0))
    check_choice("interpolation", style, ("linear", "step"))
    if "times" not in entry and "values" not in entry:
        return Forcing(style == "linear", start, lag, as_text(entry.get("column", key)))
    times, values = as_numbers(entry.get("times", [])), as_numbers(entry.get("values", []))
    if "column" in entry or len(times) != len(values) or not times:
        raise InputError("give either a `column`, or `times` and `values` of equal length.")
    forcing = Forcing(style == "linear", start, lag, None, times, values)
    forcing.points(no_columns)
    return forcing


def _read_dose(state: str, entry: Mapping[str, Any], start: float) -> Dose:
    if "amount" not in entry:
        raise InputError("`amount` is missing. Give a number, a list or a column's name.")
    amount, duration, lag, steady = (
        part if isinstance(part, str) else as_numbers(part)
        for part in (entry.get(key, 0) for key in ("amount", "duration", "lag", "steady"))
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
    for part in (amount, duration, lag, steady):
        if not isinstance(part, str) and len(part) not in (1, len(times or [0])):
            raise InputError(
                "give one amount, duration and lag for all doses, or one for each time."
            )
    flags = [entry.get(key, False) for key in ("superpose", "ended")]
    if not all(isinstance(flag, bool) for flag in flags):
        raise InputError("`superpose` and `ended` are true or false, without quotes.")
    if any(flags) and "steady" not in entry:
        raise InputError("`superpose` and `ended` are for steady doses. Give `steady` too.")
    return Dose(state, entry.get("factor", 1), amount, duration, lag, times, steady, *flags)


def _earlier(given: Array, time: float, low: float, high: float) -> Array:
    """Return the times, amounts and durations of the doses that came before the steady ones at
    `time`, as far as they act between `low` and `high`."""
    parts = [np.zeros((3, 0))]
    for _, amount, duration, lag, interval in given[:, (given[0] == time) & (given[4] > 0)].T:
        count = (lag + duration) // interval + 1
        if count > MAX_DOSES:
            raise InputError(f"more than {MAX_DOSES:,} steady doses overlap. Check `steady`.")
        begins = time - interval * np.arange(1, count + 1) + lag
        first, last = np.maximum(begins, low), np.minimum(begins + duration, high)
        edge = slack(np.array([low, time]), time).max()
        acts = last > first + edge if duration else (begins >= low - edge) & (begins < high - edge)
        amounts = amount * ((last - first) / duration if duration else np.ones(len(first)))
        parts.append(np.array([first, amounts, (last - first) * bool(duration)])[:, acts])
    return np.hstack(parts)


def no_columns(column: str | None) -> Array:
    raise InputError(
        "this comes from a data table, and there is none here. Pass the data, or write the "
        "times and values into the model."
    )


class Regimen:
    """A model's inputs and doses. `own` are the model's names, and `resolve` writes its constants
    and definitions out.

    A lag or duration that depends on a parameter is left to the solver: its text is in `lags` or
    `durations`. One that is a formula of columns alone is in `formulas`, by its text.
    """

    def __init__(
        self,
        tables: Mapping[str, Any],
        start: float,
        own: Collection[str],
        resolve: Callable[[Expr], Expr],
    ) -> None:
        self.start, self._own, self._resolve = start, own, resolve
        self.forcings: dict[str, Forcing] = {}
        self.doses: list[Dose] = []
        self.lags: dict[str, str] = {}
        self.durations: dict[str, str] = {}
        self.formulas: dict[str, Expr] = {}
        self.event_keys: list[str] = []
        for key, entry in tables.get("inputs", {}).items():
            with place(f"[inputs] {key}"):
                entry = {"column": entry} if isinstance(entry, str) else entry
                check_table(entry, ("column", "times", "values", "interpolation", "lag"))
                if isinstance(lag := entry.get("lag"), str):
                    entry = {**entry, "lag": self._fixed(lag, self.lags, key)}
                self.forcings[key] = _read_forcing(key, entry, start)
        for state, entries in tables.get("doses", {}).items():
            with place(f"[doses] {state}"):
                states = [*tables.get("equations", {}), *tables.get("implicit", {})]
                is_algebraic = state in tables.get("algebraic", {})
                check_known(state, states, "it is algebraic." if is_algebraic else "no such state.")
                for entry in entries if isinstance(entries, list) else [entries]:
                    self.doses.append(_read_dose(state, self._with_timing(entry), start))

    def _fixed(self, text: str, others: dict[str, str], key: str) -> float:
        """Return the number that the text comes to. If it is not one, put the text into `others`
        and return zero."""
        expr = self._resolve(parse(text))
        if expr.names:
            others[key] = text
        return 0.0 if expr.names else expr.value

    def _with_timing(self, entry: Any) -> dict[str, Any]:
        entry = dict(check_table(entry, _DOSE_KEYS))
        self.event_keys += [key for key in _EVENT_KEYS if key in entry]
        for key, others in (("lag", self.lags), ("duration", self.durations)):
            if isinstance(text := entry.get(key), str):
                expr = None
                # A column's header need not be an expression.
                with contextlib.suppress(InputError):
                    expr = parse(text)
                if expr and (not expr.names or not expr.names.isdisjoint(self._own)):
                    entry[key] = self._fixed(text, others, dose_name(len(self.doses)))
                elif expr and expr.args:
                    self.formulas[text] = expr
        return entry

    @property
    def columns(self) -> list[str]:
        parts: list[Part | None] = [forcing.column for forcing in self.forcings.values()]
        parts += [part for dose in self.doses for part in dose.parts]
        return [part for part in parts if isinstance(part, str)]

    def schedule(self, columns: Columns = no_columns) -> Schedule:
        """Return one group's Schedule, whose columns follow `System.slots`."""
        if not self.forcings and not self.doses:
            return Schedule()
        breaks, earlier, given = [np.array([self.start])], [np.zeros(0)], []
        first = self.start - slack(self.start, self.start)
        for key, forcing in self.forcings.items():
            with place(f"[inputs] {key}"):
                times, values = forcing.points(columns)
            breaks.append(times if forcing.linear else times[1:][np.diff(values) != 0])
            if key in self.lags:
                earlier += [np.array([LONG_AGO]), breaks[-1][breaks[-1] < first]]
        for dose in self.doses:
            with place(f"[doses] {dose.state}"):
                given.append(dose.given(columns))
                if np.any((times := given[-1][0] + given[-1][3]) < first):
                    raise InputError(
                        f"a dose at time {times.min():g} comes before the start. "
                        "Set [time] start to the first dose or earlier."
                    )
        steady = sorted(
            {
                (time, interval, dose.superposes)
                for dose, x in zip(self.doses, given, strict=True)
                for time, interval in x[::4, x[4] > 0].T.tolist()
            }
        )
        events = []
        for dose, x in zip(self.doses, given, strict=True):
            own = np.array([x[0] + x[3], x[1], x[2]])[:, (x[4] == 0) | (not dose.ended)]
            events.append(np.hstack([own, *(_earlier(x, t, t, np.inf) for t, *_ in steady)]))
        at = self._breaks(np.concatenate(breaks), events, self.start)
        at = np.concatenate([np.unique(np.concatenate(earlier)), at])
        lines = [part for forcing in self.forcings.values() for part in forcing.line(columns, at)]
        cycles = self._cycles(steady, given, columns)
        return Schedule(at, self._slots(at, lines, events), cycles)

    def _cycles(
        self, steady: list[tuple[float, float, bool]], given: list[Array], columns: Columns
    ) -> tuple[SteadyCycle, ...]:
        """Return the cycle of each time, interval and flag to superpose in `steady`. Inputs keep
        the values that they have at the steady dose."""
        for time in (a[0] for a, b in itertools.pairwise(steady) if a[0] == b[0]):
            raise InputError(
                f"the steady doses at time {time:g} differ in their interval or in `superpose`. "
                "Make them alike."
            )
        for key in sorted(self.lags.keys() & self.forcings.keys()) if steady else ():
            raise InputError(
                f"the lag of {key!r} is no fixed number, as steady doses need. Fix it."
            )
        cycles = []
        for time, interval, adds in steady:
            events = [_earlier(x, time, time - interval, time) for x in given]
            at = self._breaks(np.array([time - interval]), events, time - interval)
            held = [x.line(columns, np.array([time]))[0] for x in self.forcings.values()]
            lines = [np.full(len(at), part) for value in held for part in (value[0], 0.0)]
            schedule = Schedule(at, self._slots(at, lines, events))
            cycles.append(SteadyCycle(time, interval, adds, schedule))
        return tuple(cycles)

    def _breaks(self, others: Array, events: list[Array], first: float) -> Array:
        times = np.concatenate([others, *(x[0] for x in events), *(x[0] + x[2] for x in events)])
        return distinct(np.maximum(times, first), self.start)

    def _slots(self, at: Array, lines: list[Array], events: list[Array]) -> Array:
        slots = [at, *lines]
        for i, event in enumerate(events):
            bolus, rate = self._bolus_and_rate(at, *event)
            slots += [bolus, np.cumsum(bolus) if dose_name(i) in self.durations else rate]
        return np.stack(slots, axis=1)

    def _bolus_and_rate(
        self, at: Array, times: Array, amounts: Array, durations: Array
    ) -> tuple[Array, Array]:
        bolus, rate = np.zeros(len(at)), np.zeros(len(at))
        firsts, lasts = (position(at, x, self.start) for x in (times, times + durations))
        for first, last, amount, duration in zip(firsts, lasts, amounts, durations, strict=True):
            if first == last:
                bolus[first] += amount
            else:
                rate[first:last] += amount / duration
        return bolus, rate
