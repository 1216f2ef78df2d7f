"""A system of ODEs as it was written, and the reading of that text into expressions."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from bayesbundle.expressions.graph import (
    ONE,
    Expr,
    name,
    number,
    substitute,
    where,
)
from bayesbundle.expressions.names import is_hidden, visible
from bayesbundle.expressions.overflow import without_overflow
from bayesbundle.expressions.parse import expand, parse, parse_condition, resolve
from bayesbundle.ode.algebraic import Constraints, guess
from bayesbundle.ode.delays import Delays
from bayesbundle.ode.hidden_states import HAZARD, is_kind, off_the_start
from bayesbundle.ode.implicit import solve_for
from bayesbundle.runtime.errors import InputError, check_known, place

# Larger systems are refused, since every state's equation is written out as machine code.
MAX_STATES = 2000
# Delays, hazards and derived quantities may add this many.
_ROOM_FOR_HIDDEN = 1000
# The name of a flag that is one on the way to a steady start, and zero from then on.
RESTING = "is resting"
# A field with one of these values is not stored, so that simpler systems keep their stored form.
_UNUSED: tuple[Any, ...] = (
    *((key, {}) for key in ("lags", "durations", "events", "algebraic", "delays", "history")),
    *(("steady_start", None), ("reported", ()), ("noise", {}), ("peaks", {}), ("backward", False)),
)


def rate_of(state: str) -> str:
    """Return the name by which expressions read a state's derivative."""
    return f"{state} rate of change"


@dataclass(frozen=True, eq=False)
class WrittenSystem:
    """dx/dt = f(t, x, inputs) and x(start) = x0(inputs), held as the text they were written in.

    Any name that is not a state, the time, a constant, a definition or a forcing is an input.
    `doses` has a (state, factor) pair for each way of dosing. The equation of a state in
    `implicit` is an expression that equals zero, in which d(x) is the derivative of x.
    `lags` and `durations` are those that depend on inputs, by a forcing's name or `dose_name`.
    `events` and `steady_start` are as in the model file. `stepwise` names forcings that are known
    to have no slope. That only speeds the solver up, so it is not stored.

    `algebraic`, `history` and `noise` are as in the model file too. `delays` has an expression and
    a lag for each name that stands for a delay, and `peaks` has an expression and a second name for
    each that stands for its maximum so far and the time of that. The algebraic states, the peaks
    and the `reported` delays are *dependent* states: the solver computes them from the others. If
    the system runs `backward`, its time is minus the user's.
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

    def to_dict(self) -> dict[str, Any]:
        content = {item.name: getattr(self, item.name) for item in fields(self)}
        del content["stepwise"]
        return dict(pair for pair in content.items() if pair not in _UNUSED)

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Self:
        names = {key: tuple(content[key]) for key in ("forcings", "implicit")}
        names["reported"] = tuple(content.get("reported", ()))
        return cls(**{**content, **names, "doses": tuple(map(tuple, content["doses"]))})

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
        flags = {RESTING: self.rests}
        return Delays(self._delayed, self._history, self.time, self.equations, why, flags)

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


def _without(expr: Expr, banned: Collection[str]) -> Expr:
    """Return the expression, or raise an error if it uses a name that changes with time."""
    for used in sorted((key for key in expr.names if key in banned) if banned else ()):
        raise InputError(
            f"{used!r} changes with time and cannot be used here. Use numbers, constants and "
            "parameters."
        )
    return expr
