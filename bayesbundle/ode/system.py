"""A system of ODEs with its initial values: everything that a bundle depends on."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import (
    ONE,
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
from bayesbundle.expressions.names import is_hidden, visible
from bayesbundle.expressions.overflow import without_overflow
from bayesbundle.expressions.parse import expand, parse, parse_condition, resolve
from bayesbundle.ode.algebraic import Constraints, guess
from bayesbundle.ode.comparison import difference
from bayesbundle.ode.delays import Delays
from bayesbundle.ode.hidden_states import HAZARD, STAGE, before_the_start, is_kind, off_the_start
from bayesbundle.ode.implicit import solve_for
from bayesbundle.ode.schedule import LAST_CHANGE, Schedule, Track, position
from bayesbundle.ode.switches import JUMPS
from bayesbundle.runtime.errors import InputError, check_known, place
from bayesbundle.runtime.types import Array

# Larger systems are refused, since every state's equation is written out as machine code.
MAX_STATES = 2000
# Delays, hazards and derived quantities may add this many.
_ROOM_FOR_HIDDEN = 1000
# The name of a flag that is one on the way to a steady start, and zero from then on.
RESTING = "is resting"
# While resting, events see a time this much before the start, so that `t >= 0` turns true after it.
_EARLY = 1e-12
# A field with one of these values is not stored, so that simpler systems keep their stored form.
_UNUSED: tuple[Any, ...] = (
    *((key, {}) for key in ("lags", "durations", "events", "algebraic", "delays", "history")),
    *(("steady_start", None), ("reported", ()), ("noise", {}), ("peaks", {}), ("backward", False)),
)


def rate_of(state: str) -> str:
    """Return the name by which expressions read a state's derivative."""
    return f"{state} rate of change"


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
class System:
    """dx/dt = f(t, x, inputs) and x(start) = x0(inputs), held as the text they were written in.

    Any name that is not a state, the time, a constant, a definition or a forcing is an input.
    `doses` has a (state, factor) pair for each way of dosing. The equation of a state in
    `implicit` is an expression that equals zero, in which d(x) is the derivative of x.
    `lags` and `durations` are those that depend on inputs, by a forcing's name or `dose_name`.
    `events` and `steady_start` are as in the model file. `stepwise` names forcings that are known
    to have no slope. That only speeds the solver up, so it is not stored.

    `algebraic`, `history` and `noise` are as in the model file too. `delays` has an expression and
    a lag for each name that stands for a delay, and `peaks` has an expression and a second name for
    each that stands for its maximum so far and the time of that. The algebraic states, the peaks and
    the `reported` delays are *dependent* states: the solver computes them from the others. If the
    system runs `backward`, its time is minus the user's.
    """

    equations: Mapping[str, Any]
    initial: Mapping[str, Any]
    constants: Mapping[str, float] = field(default_factory=dict)
    definitions: Mapping[str, Any] = field(default_factory=dict)
    time: str = "t"
    start: float = 0.0
    forcings: tuple[str, ...] = ()
    doses: tuple[tuple[str, Any], ...] = ()
    implicit: tuple[str, ...] = ()
    lags: Mapping[str, Any] = field(default_factory=dict)
    durations: Mapping[str, Any] = field(default_factory=dict)
    events: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    steady_start: Mapping[str, Any] | None = None
    stepwise: tuple[str, ...] = ()
    algebraic: Mapping[str, Any] = field(default_factory=dict)
    delays: Mapping[str, Sequence[str]] = field(default_factory=dict)
    history: Mapping[str, Any] = field(default_factory=dict)
    reported: tuple[str, ...] = ()
    peaks: Mapping[str, Sequence[str]] = field(default_factory=dict)
    noise: Mapping[str, Any] = field(default_factory=dict)
    backward: bool = False

    def __post_init__(self) -> None:
        if not self.states:
            raise InputError('[equations] is missing or empty. Add one, such as x = "-k*x".')
        if (
            len(self.states) > MAX_STATES + _ROOM_FOR_HIDDEN
            or len(self.visible_states) > MAX_STATES
        ):
            raise InputError(
                f"[equations] has {len(self.states):,} states and the limit is {MAX_STATES:,}. "
                "Merge or remove some."
            )
        for state in self.initial:
            check_known(state, self.places, f"[initial] {state}: no such state.")
        for table, keys in (("history", self.history), ("noise", self.noise)):
            for state in keys:
                check_known(state, self.equations, f"[{table}] {state}: it has no equation.")
        for state in self.equations:
            if state not in self.initial:
                raise InputError(f"[initial] has no value for {state!r}. Add one.")
        # Parse everything now. Definitions come first, or their errors would be blamed on a reader.
        _ = self.known, self.inputs

    def to_dict(self) -> dict[str, Any]:
        content = {item.name: getattr(self, item.name) for item in fields(self)}
        del content["stepwise"]
        return dict(pair for pair in content.items() if pair not in _UNUSED)

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "System":
        names = {key: tuple(content[key]) for key in ("forcings", "implicit")}
        names["reported"] = tuple(content.get("reported", ()))
        return cls(**{**content, **names, "doses": tuple(map(tuple, content["doses"]))})

    def __reduce__(self) -> tuple[Any, ...]:
        return System.from_dict, (self.to_dict() | {"stepwise": self.stepwise},)

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        """The states' names. The hidden ones come last."""
        peaks = (own for key, (_, time) in self.peaks.items() for own in (key, time))
        keys = (*self.equations, *self.algebraic, *self.reported, *peaks)
        return tuple(sorted(keys, key=is_hidden))

    @functools.cached_property
    def places(self) -> dict[str, int]:
        return {key: i for i, key in enumerate(self.states)}

    @functools.cached_property
    def visible_states(self) -> tuple[str, ...]:
        return tuple(visible(self.states))

    def clock(self, times: Any) -> Any:
        """Turn the system's times into the user's, or the user's into the system's."""
        return 0 - times if self.backward else times

    @property
    def is_scheduled(self) -> bool:
        return bool(self.forcings or self.doses)

    @property
    def is_smooth(self) -> bool:
        """Whether the states move by their rates alone: with no dose, forcing, event, steady start,
        delay, algebraic state or noise."""
        acts = self.is_scheduled or self.events or self.steady_start is not None
        return not (acts or self.delays or self.algebraic or self.noise)

    @property
    def jumps_at_start(self) -> bool:
        """Whether the states at the start may be other than their initial values."""
        is_set = self.steady_start is not None or any(x.at_start for x in self.event_list)
        return is_set or bool(self.outputs)

    def _expand(self, adjust: Callable[[str, Expr], Expr], more: Iterable[str]) -> dict[str, Expr]:
        pi = {} if "pi" in {*self.states, *self.definitions, self.time} else {"pi": math.pi}
        given = {key: name(key) for key in more if key not in self.definitions}
        given |= {key: number(value) for key, value in {**pi, **self.constants}.items()}
        return expand(self.definitions, {k: adjust(k, x) for k, x in given.items()}, adjust)

    @functools.cached_property
    def known(self) -> dict[str, Expr]:
        """The constants and definitions, with every definition that they use written out."""
        return self._expand(lambda key, expr: expr, ())

    @property
    def resting_values(self) -> dict[str, Any]:
        table = self.steady_start or {}
        return {key: x for key, x in table.items() if key not in ("when", self.time)}

    @functools.cached_property
    def _own_clock(self) -> Expr | None:
        """The time as expressions read it, if [steady_start] says what it is while resting."""
        if self.time not in (table := self.steady_start or {}):
            return None
        with place(f"[steady_start] {self.time}"):
            clock = resolve(parse(table[self.time]), self.known)
            clock = _without(clock, self._moving - {self.time})
        return where(name(RESTING), clock, name(self.time))

    @functools.cached_property
    def rests(self) -> Expr:
        """An expression that is one if the experiment starts from a steady state, else zero."""
        if "when" not in (table := self.steady_start or {}):
            return number(self.steady_start is not None)
        with place("[steady_start] when"):
            return _without(resolve(parse_condition(table["when"]), self.known), self._moving)

    @functools.cached_property
    def _in_rates(self) -> dict[str, Expr]:
        """The constants and definitions as the rates read them. While the system is resting, those
        under [steady_start] take their values from there."""
        if not self.resting_values:
            return self.known
        resting = {}
        for key, source in self.resting_values.items():
            with place(f"[steady_start] {key}"):
                if key in self.states:
                    raise InputError(
                        "this is no condition. Name a constant, definition, parameter, input or "
                        "column. To set a state afterwards, use [events]."
                    )
                resting[key] = _without(resolve(parse(source), self.known), self._moving)

        def adjust(key: str, expr: Expr) -> Expr:
            return where(name(RESTING), resting[key], expr) if key in resting else expr

        return self._expand(adjust, resting)

    @functools.cached_property
    def _moving(self) -> frozenset[str]:
        return frozenset((self.time, *self.states, *self.forcings, *self.delays))

    def _read(self, table: str, key: str, source: Any, banned: Collection[str] = ()) -> Expr:
        with place(f"[{table}] {key}"):
            functions = {"d": (1, self._derivative)} if table == "implicit" else {}
            return _without(resolve(parse(source, functions), self._in_rates), banned)

    def _derivative(self, state: Expr) -> Expr:
        if state.op != "name" or state.value not in self.equations:
            raise InputError(f"d() takes a state's name. Choose from: {', '.join(self.states)}.")
        return name(rate_of(state.value))

    @functools.cached_property
    def residuals(self) -> list[Expr]:
        """The equations in the form G(x, dx/dt, t), which is zero along a solution."""
        return [
            self._read("implicit", key, text)
            if key in self.implicit
            else name(rate_of(key)) - self._read("equations", key, text)
            for key, text in sorted(self.equations.items(), key=lambda pair: is_hidden(pair[0]))
        ]

    @functools.cached_property
    def _explicit(self) -> dict[str, Expr]:
        texts = {key: text for key, text in self.equations.items() if key not in self.implicit}
        rates = {key: self._read("equations", key, text) for key, text in texts.items()}
        rates |= {k: off_the_start(x, self.time) for k, x in rates.items() if is_kind(k, HAZARD)}
        residuals = [self._read("implicit", key, self.equations[key]) for key in self.implicit]
        residuals = substitute(residuals, {rate_of(key): rate for key, rate in rates.items()})
        residuals = without_overflow(residuals)
        with place("[implicit]"):
            roots = solve_for(residuals, [rate_of(key) for key in self.implicit])
        return rates | dict(zip(self.implicit, roots, strict=True))

    @functools.cached_property
    def constraints(self) -> Constraints:
        return Constraints({k: self._read("algebraic", k, x) for k, x in self.algebraic.items()})

    @functools.cached_property
    def _history(self) -> dict[str, Expr]:
        banned = self._moving - {self.time}
        read = [self._read("history", key, text, banned) for key, text in self.history.items()]
        return dict(zip(self.history, substitute(read, {RESTING: self.rests}), strict=True))

    @functools.cached_property
    def _delayed(self) -> dict[str, tuple[Expr, Expr]]:
        """Each delay's expression and lag, with the algebraic states written out."""
        found = {}
        for key, texts in self.delays.items():
            pair = [self._read("delays", key, text) for text in texts]
            delayed, lag = substitute(pair, self.constraints.formulas)
            if (lag < 0) is ONE:
                raise InputError(f"[delays] {key}: the lag is negative. Make it positive.")
            found[key] = delayed, lag
        return found

    @functools.cached_property
    def past(self) -> Delays:
        why = {
            **{
                key: f"delay() cannot read the input {key}. Give it a `lag`."
                for key in self.forcings
            },
            **{
                guess(key): f"delay() cannot read {key}, whose equation is not linear. Delay the "
                "states that it is found from."
                for key in self.constraints.guessed
            },
        }
        return Delays(self._delayed, self._history, self.time, self.equations, why)

    @functools.cached_property
    def _formulas(self) -> dict[str, Expr]:
        """What each delay and each dependent state stands for. At rest, nothing is delayed."""
        delays = dict(self.past.formulas)
        for key in delays if self.steady_start is not None else ():
            (now,) = substitute([self._delayed[key][0]], delays)
            delays[key] = where(name(RESTING), now, delays[key])
        roots = substitute(list(self.constraints.formulas.values()), delays)
        peaks = {key: name(f"{key} so far") for x in self.peaks.items() for key in (x[0], x[1][1])}
        return delays | dict(zip(self.constraints.formulas, roots, strict=True)) | peaks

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
        """Write out the delays, dependent states and forcings, and stop the clock `early` before the
        start while resting, unless the rest has its own."""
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


def _without(expr: Expr, banned: Collection[str]) -> Expr:
    """Return the expression, or raise an error if it uses a name that changes with time."""
    for used in sorted((key for key in expr.names if key in banned) if banned else ()):
        raise InputError(
            f"{used!r} changes with time and cannot be used here. Use numbers, constants and "
            "parameters."
        )
    return expr
