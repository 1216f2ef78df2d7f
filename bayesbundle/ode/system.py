"""A system of ODEs with its initial values: everything that a bundle depends on."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bayesbundle._errors import InputError, place, suggest
from bayesbundle._types import Array
from bayesbundle.expressions import mathml
from bayesbundle.expressions.graph import ZERO, Expr, fingerprint, name, substitute, walk
from bayesbundle.expressions.parse import expand, parse, resolve
from bayesbundle.ode.implicit import solve_for

MAX_STATES = 200


def rate_of(state: str) -> str:
    """The name of a state's derivative."""
    return f"{state} rate of change"


@dataclass(frozen=True, eq=False)
class Schedule:
    """What happens to a system from outside: at each of `times`, its `slots` take a row of
    `values`. The state at such a time is the one before the change."""

    times: Array = field(default_factory=lambda: np.zeros(0))
    values: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def agrees_with(self, other: "Schedule", until: float) -> bool:
        mine, theirs = self.times < until, other.times < until
        return np.array_equal(self.times[mine], other.times[theirs]) and np.array_equal(
            self.values[mine].ravel(), other.values[theirs].ravel()
        )


@dataclass(frozen=True, eq=False)
class System:
    """dx/dt = f(t, x, inputs) and x(start) = x0(inputs), held as the text they were written in.

    Any name that is not a state, the time, a constant, a definition or a forcing is an input.
    `doses` has a (state, factor) pair for each way of dosing. The equation of a state in
    `implicit` is an expression that equals zero, in which d(x) is the derivative of x.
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

    def __post_init__(self) -> None:
        if not self.equations:
            raise InputError('[equations] is missing or empty. Add one, such as x = "-k*x".')
        if len(self.equations) > MAX_STATES:
            raise InputError(
                f"[equations] has {len(self.equations)} states and the limit is {MAX_STATES}. "
                "Merge or remove some."
            )
        for state in self.initial:
            if state not in self.equations:
                raise InputError(
                    f"[initial] {state}: no such state. {suggest(state, self.equations)}"
                )
        for state in self.equations:
            if state not in self.initial:
                raise InputError(f"[initial] has no value for {state!r}. Add one.")
        _ = self.inputs

    def to_dict(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "System":
        names = {key: tuple(content[key]) for key in ("forcings", "implicit")}
        return cls(**{**content, **names, "doses": tuple(map(tuple, content["doses"]))})

    def __reduce__(self) -> tuple[Any, ...]:
        return System.from_dict, (self.to_dict(),)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.equations)

    @functools.cached_property
    def known(self) -> dict[str, Expr]:
        """Constants and definitions, written out."""
        taken = {*self.equations, *self.definitions, self.time}
        pi = {} if "pi" in taken else {"pi": math.pi}
        return expand(self.definitions, {**pi, **self.constants})

    def _read(self, table: str, key: str, source: Any, banned: Iterable[str] = ()) -> Expr:
        with place(f"[{table}] {key}"):
            functions = {"d": (1, self._derivative)} if table == "implicit" else {}
            expr = resolve(parse(source, functions), self.known)
            for used in sorted(expr.names & set(banned)):
                raise InputError(
                    f"{used!r} changes with time and cannot be used here. Use numbers, "
                    "constants and parameters."
                )
            return expr

    def _derivative(self, state: Expr) -> Expr:
        if state.op != "name" or state.value not in self.equations:
            raise InputError(f"d() takes a state's name. Choose from: {', '.join(self.states)}.")
        return name(rate_of(state.value))

    @functools.cached_property
    def residuals(self) -> list[Expr]:
        """G(x, dx/dt, t), which is zero along a solution."""
        return [
            self._read("implicit", key, text)
            if key in self.implicit
            else name(rate_of(key)) - self._read("equations", key, text)
            for key, text in self.equations.items()
        ]

    def _explicit(self) -> dict[str, Expr]:
        texts = {key: text for key, text in self.equations.items() if key not in self.implicit}
        rates = {key: self._read("equations", key, text) for key, text in texts.items()}
        residuals = [self._read("implicit", key, self.equations[key]) for key in self.implicit]
        residuals = substitute(residuals, {rate_of(key): rate for key, rate in rates.items()})
        with place("[implicit]"):
            roots = solve_for(residuals, [rate_of(key) for key in self.implicit])
        return rates | dict(zip(self.implicit, roots, strict=True))

    @property
    def slots(self) -> tuple[str, ...]:
        """The columns of a Schedule: each forcing is a line through the last change."""
        lines = [f"{key} {part}" for key in self.forcings for part in ("level", "slope")]
        doses = [f"dose {i} {part}" for i in range(len(self.doses)) for part in ("bolus", "rate")]
        return ("last change", *lines, *doses)

    def _dosed(self, part: str) -> dict[str, Expr]:
        amounts = dict.fromkeys(self.states, ZERO)
        for i, (state, factor) in enumerate(self.doses):
            scale = self._read("doses", state, factor, self.forcings)
            amounts[state] += name(f"dose {i} {part}") * scale
        return amounts

    @functools.cached_property
    def rates(self) -> list[Expr]:
        explicit, infused = self._explicit(), self._dosed("rate")
        rates = [explicit[state] + infused[state] for state in self.states]
        since = name(self.time) - name("last change")
        lines = {k: name(f"{k} level") + name(f"{k} slope") * since for k in self.forcings}
        return substitute(rates, lines)

    def forcings_at(self, schedule: Schedule, times: Array) -> dict[str, Array]:
        if not self.forcings:
            return {}
        rows = schedule.values[np.searchsorted(schedule.times, times, side="right") - 1]
        slots, since = dict(zip(self.slots, rows.T, strict=True)), times - rows[:, 0]
        return {k: slots[f"{k} level"] + slots[f"{k} slope"] * since for k in self.forcings}

    @functools.cached_property
    def initial_values(self) -> list[Expr]:
        moving = (*self.states, *self.forcings)
        values = [self._read("initial", key, self.initial[key], moving) for key in self.states]
        return substitute(values, {self.time: self.start})

    @functools.cached_property
    def after_bolus(self) -> list[Expr]:
        return [name(state) + amount for state, amount in self._dosed("bolus").items()]

    @functools.cached_property
    def inputs(self) -> tuple[str, ...]:
        """In order of appearance, those of the initial values first."""
        own = {*self.states, *self.slots, self.time}
        nodes = walk([*self.initial_values, *self.rates, *self.after_bolus])
        return tuple(node.value for node in nodes if node.op == "name" and node.value not in own)

    @functools.cached_property
    def switches(self) -> list[Expr]:
        """The tests in step() and where() at which the rates may jump."""
        moving = {*self.states, *self.slots, self.time}
        return [n for n in walk(self.rates) if n.op in ("gt", "ge") and n.names & moving]

    def lines(self) -> list[str]:
        """The system as plain text."""
        lines = [
            f"0 = {text}" if key in self.implicit else f"d{key}/d{self.time} = {text}"
            for key, text in self.equations.items()
        ]
        lines += [f"{key}({self.start:g}) = {text}" for key, text in self.initial.items()]
        return lines + [f"{k} = {v}" for k, v in {**self.definitions, **self.constants}.items()]

    def formulas(self) -> dict[str, list[str]]:
        """The system as MathML, by heading."""
        start = mathml.expression(self.start)
        sides = {
            key: mathml.expression(0) if key in self.implicit else mathml.derivative(key, self.time)
            for key in self.equations
        }
        named = {**self.definitions, **self.constants}
        return {
            "Equations": [mathml.formula(sides[k], "=", v) for k, v in self.equations.items()],
            "Initial values": [
                mathml.formula(mathml.applied(mathml.symbol(key), start), "=", text)
                for key, text in self.initial.items()
            ],
            "Definitions": [mathml.formula(mathml.symbol(k), "=", v) for k, v in named.items()],
        }

    def difference(self, other: "System") -> str | None:
        """The first way in which `other` has different solutions, in words."""
        if set(self.states) != set(other.states):
            return f"the states are {', '.join(other.states)}, not {', '.join(self.states)}"
        if self.start != other.start:
            return f"the start time is {other.start:g}, not {self.start:g}"
        mine, theirs = self._fingerprints, other._fingerprints
        for what in mine:
            if mine[what] != theirs[what]:
                for key, value in other.constants.items():
                    if self.constants.get(key, value) != value:
                        return f"the constant {key} is {value:g}, not {self.constants[key]:g}"
                return f"{what} differs"
        return None if self.slots == other.slots else "the inputs or doses differ"

    @functools.cached_property
    def _fingerprints(self) -> dict[str, str]:
        parts = {
            "the equation": self.rates,
            "the initial value": self.initial_values,
            "the dose": self.after_bolus,
        }
        return {
            f"{what} of {state}": fingerprint(expr)
            for what, exprs in parts.items()
            for state, expr in zip(
                self.states, substitute(exprs, {self.time: name("the time")}), strict=True
            )
        }
