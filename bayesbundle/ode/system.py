"""A system of ODEs with its initial values: everything that a bundle depends on."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import (
    ZERO,
    Expr,
    dependents,
    name,
    names_in,
    number,
    substitute,
    walk,
    where,
)
from bayesbundle.expressions.overflow import without_overflow
from bayesbundle.expressions.parse import parse_condition, resolve
from bayesbundle.ode.algebraic import guess
from bayesbundle.ode.comparison import difference
from bayesbundle.ode.hidden_states import STAGE, before_the_start, is_kind
from bayesbundle.ode.schedule import LAST_CHANGE, Schedule, Track, position
from bayesbundle.ode.switches import JUMPS
from bayesbundle.ode.written_system import RESTING, WrittenSystem
from bayesbundle.runtime.errors import check_known, place
from bayesbundle.runtime.types import Array

# While resting, events see a time this much before the start, so that `t >= 0` turns true after it.
_EARLY = 1e-12


def dose_name(index: int) -> str:
    return f"dose {index}"


@dataclass(frozen=True, eq=False)
class Event:
    """Assignments to states, made when a condition turns true. With `at_start`, a condition that
    holds at the start counts as turning true there."""

    condition: Expr
    assignments: Mapping[str, Expr]
    at_start: bool


def _beside(expr: Expr, key: str, slope: float) -> frozenset[str]:
    """Return the names that `expr` reads, less `key` if it occurs only as `slope` times itself."""
    (found,) = gradient([expr], [key])
    is_switched = any(node.op in JUMPS for node in dependents([expr], frozenset([key])))
    return expr.names - {key} if found is number(slope) and not is_switched else expr.names


@dataclass(frozen=True, eq=False)
class System(WrittenSystem):
    """A written system in the form that the solver needs: its rates, initial values and jumps, with
    the doses and forcings written in."""

    def __post_init__(self) -> None:
        super().__post_init__()
        # Parse everything now. Definitions come first, or their errors would be blamed on a reader.
        _ = self.known, self.inputs

    def __reduce__(self) -> tuple[Any, ...]:
        return System.from_dict, (self.to_dict() | {"stepwise": self.stepwise},)

    @property
    def jumps_at_start(self) -> bool:
        """Whether the states at the start may be other than their initial values."""
        is_set = self.steady_start is not None or any(x.at_start for x in self.event_list)
        return is_set or bool(self.outputs)

    @functools.cached_property
    def outputs(self) -> dict[str, Expr]:
        """The dependent states, in terms of the others."""
        keys = [key for key in self.states if key not in self.equations]
        return dict(zip(keys, self._finished(list(map(name, keys))), strict=True))

    @functools.cached_property
    def newton(self) -> list[Expr]:
        """What `root_kernel.Roots.newton` computes."""
        guessed = self.constraints.guessed
        parts = [pair[i] for i in (0, 1) for pair in guessed.values()]
        return self._finished([*map(name, guessed), *parts])

    @functools.cached_property
    def watched(self) -> list[Expr]:
        """The expression of each of the `peaks`."""
        return self._finished([self._read("derived", k, x[0]) for k, x in self.peaks.items()])

    @functools.cached_property
    def diffusion(self) -> dict[str, list[Expr]]:
        """For each Wiener process, the factor on it in each state's equation."""
        columns: dict[str, dict[str, Expr]] = {}
        for state, entry in self.noise.items():
            sources = entry if isinstance(entry, dict) else {f"{state} alone": entry}
            for source, text in sources.items():
                columns.setdefault(source, {})[state] = self._read("noise", state, text)
        return {
            source: self._finished([own.get(state, ZERO) for state in self.states])
            for source, own in columns.items()
        }

    @functools.cached_property
    def slots(self) -> tuple[str, ...]:
        """The columns of a Schedule: each forcing is a line through the last change. A dose whose
        duration is in `durations` has the amount given so far in place of its rate."""
        lines = [f"{key} {part}" for key in self.forcings for part in ("level", "slope")]
        doses = [f"{key} {part}" for key in self._dose_names for part in ("bolus", "rate")]
        return (LAST_CHANGE, *lines, *doses)

    @property
    def _dose_names(self) -> dict[str, tuple[str, Any]]:
        return {dose_name(i): dose for i, dose in enumerate(self.doses)}

    def _timing(self, texts: Mapping[str, Any], key: str) -> Expr:
        table = "inputs" if key in self.forcings else "doses"
        label = key if key in self.forcings else self._dose_names[key][0]
        timing = self._read(table, label, texts.get(key, 0), self._moving)
        return substitute([timing], {RESTING: 0})[0]

    @functools.cached_property
    def tracks(self) -> list[Track]:
        """The schedule's columns, grouped by their lag. The first track has those without one."""
        held, boluses, shifted = {LAST_CHANGE: LAST_CHANGE}, dict[str, str](), []
        for key in self.forcings:
            line = {slot: slot for slot in (f"{key} level", f"{key} slope")}
            if key in self.lags:
                line[f"{key} since"] = LAST_CHANGE
                shifted.append(Track(key, self._timing(self.lags, key), line))
            else:
                held |= line
        for key, (state, _) in self._dose_names.items():
            rate, bolus = ({slot: slot} for slot in (f"{key} rate", f"{key} bolus"))
            lag, duration = (self._timing(texts, key) for texts in (self.lags, self.durations))
            lag = where((lag >= 0) * (duration >= 0), lag, math.nan)
            if key in self.lags or key in self.durations:
                shifted.append(Track(state, lag, rate, bolus))
            else:
                held, boluses = held | rate, boluses | bolus
            if key in self.durations:
                shifted.append(Track(state, lag + duration, {f"{key} ended": f"{key} rate"}))
        return [Track("", ZERO, held, boluses), *shifted]

    @functools.cached_property
    def scheduled(self) -> tuple[str, ...]:
        """The names of the slots that the tracks fill."""
        return tuple(slot for track in self.tracks for slot in track.slots)

    def _dosed(self, part: str) -> dict[str, Expr]:
        """Return what the doses add to each state, for the `part` "bolus" or "rate"."""
        amounts = dict.fromkeys(self.states, ZERO)
        for key, (state, factor) in self._dose_names.items():
            amount = name(f"{key} {part}")
            if key in self.durations:
                duration = self._timing(self.durations, key)
                infused = (amount - name(f"{key} ended")) / duration
                amount = where(duration > 0, *((infused, 0) if part == "rate" else (0, amount)))
            if self.steady_start is not None and part == "rate":
                amount *= 1 - name(RESTING)
            amounts[state] += amount * self._read("doses", state, factor, self.forcings)
        return amounts

    def _line(self, key: str) -> Expr:
        since = name(f"{key} since" if key in self.lags else LAST_CHANGE)
        elapsed = name(self.time) - self._timing(self.lags, key) - since
        return name(f"{key} level") + name(f"{key} slope") * elapsed

    def _finished(self, exprs: Sequence[Expr], early: float = 0.0) -> list[Expr]:
        """Write out the delays, dependent states and forcings, and stop the clock `early` before
        the start while resting, unless the rest has its own."""
        exprs = substitute(exprs, self._formulas)
        exprs = substitute(exprs, {key: self._line(key) for key in self.forcings})
        if self.steady_start is not None:
            clock = where(name(RESTING), self.start - early, name(self.time))
            exprs = substitute(exprs, {self.time: self._own_clock or clock})
        return without_overflow(exprs)

    @functools.cached_property
    def rates(self) -> list[Expr]:
        """A dependent state's own place in the solution goes unused. That of a root adds the root
        up, so that the steps follow it even if no other state does."""
        own = self._explicit | {key: name(key) for key in self.constraints.guessed}
        infused = self._dosed("rate")
        return self._finished([own.get(state, ZERO) + infused[state] for state in self.states])

    def forcings_at(
        self, schedule: Schedule, times: Array, inputs: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Return each forcing's values at `times`, against which `inputs` are broadcast."""
        found = {}
        for key in self.forcings:
            at = times - evaluate([self._timing(self.lags, key)], inputs)[0]
            at = at.clip(schedule.times[0], schedule.times[-1])
            rows = schedule.values[position(schedule.times, at, self.start)]
            level, slope = (rows[..., self.slots.index(f"{key} {x}")] for x in ("level", "slope"))
            found[key] = level + slope * (at - rows[..., 0])
        return found

    @functools.cached_property
    def initial_values(self) -> list[Expr]:
        """The states at the start or, with a steady start, where the approach to it begins."""
        moving, found = self._moving - {self.time}, dict[str, Expr]()
        for key in self.states:
            # An algebraic state's is only a guess.
            text = self.initial.get(key, int(key in self.constraints.guessed))
            found[key] = self._read("initial", key, text, () if is_kind(key, STAGE) else moving)
            if is_kind(key, STAGE) and found[key].names & moving:
                with place(f"[initial] {key}"):
                    value = found.pop(key)
                    found[key] = before_the_start(value, found, self._history, moving, self.time)
        values = list(found.values())
        values = substitute(values, {self.time: self._own_clock or name(self.time)})
        return without_overflow(substitute(values, {self.time: self.start, RESTING: self.rests}))

    @functools.cached_property
    def after_bolus(self) -> list[Expr]:
        """The states after the boluses. A dose whose factor takes the state away, as a reset's
        does, is written so that a large state does not round away its new value."""
        states = []
        for key, amount in self._dosed("bolus").items():
            factors = [self._read("doses", key, x) for state, x in self.doses if state == key]
            reads = [x for x in factors if key in x.names]
            if reads and all(key not in _beside(x, key, slope=-1) for x in reads):
                kept = 1 + gradient([amount], [key])[0]
                states.append(kept * name(key) + substitute([amount], {key: 0})[0])
            else:
                states.append(name(key) + amount)
        own = zip(self.states, self._finished(states), strict=True)
        return [name(key) if key in self.outputs else x for key, x in own]

    @functools.cached_property
    def event_list(self) -> list[Event]:
        events = []
        for key, entry in self.events.items():
            with place(f"[events] {key}"):
                condition = resolve(parse_condition(entry["when"]), self._in_rates)
                for state in entry["set"]:
                    cause = (
                        "is algebraic, and cannot be set"
                        if state in self.algebraic
                        else "is no state"
                    )
                    check_known(state, self.equations, f"{state!r} {cause}.")
            values = [self._read("events", key, text) for text in entry["set"].values()]
            at_start = entry.get(
                "at_start", condition.names.isdisjoint([*self.states, *self.delays])
            )
            (condition,) = self._finished([condition], _EARLY * max(abs(self.start), 1))
            values = self._finished(values)
            events.append(Event(condition, dict(zip(entry["set"], values, strict=True)), at_start))
        return events

    @functools.cached_property
    def parts(self) -> dict[tuple[str, str], Expr]:
        """Every expression that the solution depends on, by its table and its key there."""
        tables = {"initial": self.initial_values, "equations": self.rates}
        tables["doses"] = self.after_bolus
        parts = {
            (table, state): expr
            for table, exprs in tables.items()
            for state, expr in zip(self.states, exprs, strict=True)
        }
        for i, track in enumerate(self.tracks[1:]):
            table = "inputs" if track.label in self.forcings else "doses"
            parts[table, f"{track.label}, timing {i + 1}"] = track.offset
        if self.rests is not ZERO:
            parts["steady_start", "when"] = self.rests
        for key, event in zip(self.events, self.event_list, strict=True):
            parts["events", key] = event.condition * (1 + event.at_start)
            parts |= {("events", f"{key}, {state}"): x for state, x in event.assignments.items()}
        for key, expr in self.outputs.items():
            parts["algebraic" if key in self.algebraic else "delays", key] = expr
        for k, (moment, key) in enumerate(self.past.moments.items()):
            parts["delays", f"{key}, lag {k + 1}"] = moment
        parts |= {("derived", key): x for key, x in zip(self.peaks, self.watched, strict=True)}
        for source, column in self.diffusion.items():
            pairs = zip(self.states, column, strict=True)
            parts |= {("noise", f"{key}, by {source}"): x for key, x in pairs if x is not ZERO}
        return parts

    @functools.cached_property
    def internal(self) -> frozenset[str]:
        """The names that the solver sets, besides the time and the states."""
        guesses, peaks = map(guess, self.constraints.guessed), self.peak_slots
        return frozenset(
            (RESTING, *self.scheduled, *self.past.values, *self.past.flags, *guesses, *peaks)
        )

    @property
    def peak_slots(self) -> list[str]:
        """The names by which expressions read each maximum so far, and then each one's time."""
        return [f"{key} so far" for key in (*self.peaks, *(x[1] for x in self.peaks.values()))]

    @functools.cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names that a solve needs values for, in order of appearance, initial values first."""
        own, nodes = self.internal | self._moving, walk(self.parts.values())
        return tuple(node.value for node in nodes if node.op == "name" and node.value not in own)

    @functools.cached_property
    def accumulators(self) -> frozenset[str]:
        """The states that nothing reads back, such as an area under a curve, and those that only
        such states read. A system that has no other states has none."""
        kept = names_in([*(x.condition for x in self.event_list), *self._formulas.values()])
        kept |= {state for state, _ in self.past.values.values()} | names_in(self.past.moments)
        reads = {key: set(rate.names) for key, rate in self._explicit.items()}
        # A jump that adds to a state, or sets it anew, does not read it back.
        for key, factor in self.doses:
            reads[key] |= _beside(self._read("doses", key, factor), key, slope=-1)
        for key, value in (pair for x in self.event_list for pair in x.assignments.items()):
            reads[key] |= _beside(value, key, slope=1)
        readers = Counter(key for names in (kept, *reads.values()) for key in names)
        # The list grows as states lose their last reader.
        found = [key for key in self.equations if not readers[key]]
        for key in found:
            readers.subtract(reads[key])
            found += [other for other in reads[key] if other in reads and not readers[other]]
        return frozenset(found if len(found) < len(self.equations) else ()).union(self.outputs)

    def has_switches(self, of: Iterable[str]) -> bool:
        """Return whether the rates may jump as the names `of` change."""
        return any(node.op in JUMPS for node in dependents(self.rates, frozenset(of)))

    def difference(self, other: "System") -> str | None:
        """Describe the first way in which `other` has different solutions, or return None."""
        return difference(self, other)
