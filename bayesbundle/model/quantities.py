"""[derived]: numbers that sum a whole trajectory up, such as its peak or the area under it.

Each function of a trajectory becomes a further state, an event or a watched peak of a copy of the
system, so the solver finds it to its own accuracy. One that needs another's result is found by a
later solve, in which that result is an input.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.expressions.arrays import evaluate, evaluate_stacked
from bayesbundle.expressions.dependencies import dependency_order
from bayesbundle.expressions.graph import Expr, name, names_in
from bayesbundle.expressions.names import hidden_name
from bayesbundle.expressions.parse import check_length, parse, parse_condition, resolve
from bayesbundle.expressions.templates import joined, split
from bayesbundle.model.unsupported import refuse_late_steady_dose
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import solve, solve_deeply
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import InputError, place
from bayesbundle.runtime.types import Array, Arrays

_PEAKS = ("maximum", "minimum", "time_of_maximum", "time_of_minimum")
# Each function's usage, and the numbers of arguments that it takes.
_USAGE = {
    **{word: (f"{word}(x) or {word}(x, from, to)", (1, 3)) for word in _PEAKS},
    "integral": ("integral(x) or integral(x, from, to)", (1, 3)),
    "at": ("at(x, time)", (2,)),
    "first_time": ("first_time(condition) or first_time(condition, from, to)", (1, 3)),
}
_RADIUS = "spectral_radius"
FUNCTIONS = (*_USAGE, _RADIUS)
# This definition is zero on the way to a steady start, and one from then on.
_RUNNING = hidden_name("running", 1)
# This input is the end of the time span.
_END = hidden_name("end", 1)
_TOLERANCE = 1e-8
# A solve runs this share past the last time that is asked about, so that an event there fires.
_BEYOND = 1e-9


@dataclass(frozen=True, eq=False)
class _Call:
    """A call of one of the functions above. `times` are its arguments that are times, on the
    system's clock, and `exprs` are all its arguments."""

    key: str
    word: str
    text: str
    times: Sequence[str]
    exprs: Sequence[Expr]
    where: str

    def part(self, role: str) -> str:
        return hidden_name(role, self.key.partition("#")[2][:-1])


class Quantities:
    """The [derived] table of a system. `names` are the parameters and columns that it needs."""

    def __init__(self, table: Mapping[str, Any], system: System) -> None:
        self._system, self._calls = system, dict[str, _Call]()
        self._moving = frozenset((system.time, *system.states, *system.forcings, *system.delays))
        self._formulas: dict[str, Expr] = {}
        for key, source in table.items():
            with place(where := f"[derived] {key}"):
                self._formulas[key] = self._read(source, where)
        self.keys = tuple(table)
        needs = {key: x.names for key, x in self._formulas.items()}
        needs |= {key: names_in(call.exprs) for key, call in self._calls.items()}
        with place("[derived]"):
            order = dependency_order(needs)
        self.uses: dict[str, frozenset[str]] = {
            self._calls[key].where if key in self._calls else f"[derived] {key}": frozenset()
            for key in needs
        }
        levels: dict[str, int] = {}
        for key in order:
            levels[key] = 1 + max((levels[x] for x in needs[key] if x in needs), default=0)
            where = self._calls[key].where if key in self._calls else f"[derived] {key}"
            self.uses[where] |= needs[key] - needs.keys() - self._moving - {_END}
        self._levels = [[k for k in order if levels[k] == n] for n in sorted({*levels.values()})]
        self._systems = [self._extended(self._solved(keys)) for keys in self._levels]
        self.names = frozenset[str]().union(*self.uses.values())
        self.needs_solver = any(self._systems)
        self.reads_the_end = any(_END in names for names in needs.values())

    @property
    def typed_times(self) -> list[tuple[str, float]]:
        """The times that are given as numbers, each with the place of its line."""
        calls = (call for call in self._calls.values() if call.word != _RADIUS)
        return [(call.where, x.value) for call in calls for x in call.exprs[1:] if x.op == "number"]

    def _solved(self, keys: Sequence[str]) -> list[_Call]:
        return [x for x in map(self._calls.get, keys) if x and x.word != _RADIUS]

    def _fixed(self, source: Any, remedy: str) -> Expr:
        expr = resolve(parse(source), self._system.known)
        for key in sorted(expr.names & self._moving):
            raise InputError(f"{key!r} changes with time. {remedy}")
        return expr

    def _read(self, source: Any, where: str) -> Expr:
        def call(word: str, args: list[str]) -> str | None:
            return self._add_call(word, args, where) if word in FUNCTIONS else None

        if isinstance(source, str):
            if _RADIUS not in source:
                check_length(source)
            source = joined(split(source), call)
        return self._fixed(source, "Put it in maximum(), integral(), at() or the like.")

    def _add_call(self, word: str, args: list[str], where: str) -> str:
        key, system = hidden_name("result", len(self._calls) + 1), self._system
        if word == _RADIUS:
            if math.isqrt(len(args)) ** 2 != len(args):
                raise InputError("give a square matrix's entries row by row, or two indices.")
            exprs = [self._fixed(arg, "Put it in at(..., time).") for arg in args]
            self._calls[key] = _Call(key, word, "", (), exprs, where)
            return key
        if len(args) not in _USAGE[word][1]:
            raise InputError(f"write {_USAGE[word][0]}.")
        if system.noise:
            raise InputError(f"{word}() is not supported with [noise]. Use propagate's draws.")
        times = [f"({'-' * system.backward}({arg}))" for arg in args[1:]]
        times = times or [f"({system.start!r})", _END]
        exprs = [self._fixed(time, "A time here must be one number.") for time in times]
        if word == "at" and not exprs[0].finite:
            raise InputError("at() needs a finite time. Give a late one.")
        first = resolve((parse_condition if word == "first_time" else parse)(args[0]), system.known)
        sign = "-" * (system.backward and word == "integral" and len(args) > 1)
        self._calls[key] = _Call(key, word, sign + f"({args[0]})", times, [first, *exprs], where)
        return key

    def _extended(self, calls: Sequence[_Call]) -> System | None:
        """Return the system with what finds these calls' results, or None if there are none."""
        system, t = self._system, self._system.time
        equations, events, peaks = dict[str, Any](), dict[str, Any](), dict[str, Any]()
        running = f"{_RUNNING} > 0"
        for call in calls:
            state, found, (first, *rest) = call.part("value"), call.part("found"), call.times
            # A window's ends may come in either order.
            low, high = (f"{x}({first}, {rest[0]})" if rest else first for x in ("min", "max"))
            if call.word in _PEAKS:
                inside = f"{t} >= {low} and {t} <= {high} and {running}"
                signed = "-" * call.word.endswith("minimum") + call.text
                peaks[state] = f"where({inside}, {signed}, -infinity())", found
                # Adding the expression up makes the steps resolve it.
                equations[call.part("area")] = f"where({inside}, {call.text}, 0)"
            elif call.word == "integral":
                inside = f"{t} > {low} and {t} <= {high} and {running}"
                equations[state] = (
                    f"where({inside}, {call.text}, 0)*where({first} > {rest[0]}, -1, 1)"
                )
            else:
                when = f"{t} >= {low} and {running} and {found} < 0.5"
                when += f" and {t} <= {high} and {call.text}" if rest else ""
                values = {state: t if rest else call.text, found: 1}
                events[call.key] = {"when": when, "set": values, "at_start": True}
                equations |= {state: 0, found: 0}
        if not calls:
            return None
        firsts = {call.key for call in calls if call.word == "first_time"}
        resting = None if system.steady_start is None else {**system.steady_start, _RUNNING: 0}
        with place(calls[0].where):
            return replace(
                system,
                equations={**system.equations, **equations},
                initial={**system.initial, **dict.fromkeys(equations, 0)},
                definitions={**system.definitions, _RUNNING: 1},
                # A first time is noted before the model's own event can undo its condition.
                events={k: x for k, x in events.items() if k in firsts}
                | {**system.events}
                | events,
                peaks=peaks,
                steady_start=resting,
            )

    def check(self, schedule: Schedule, end: float) -> None:
        if self.needs_solver:
            refuse_late_steady_dose("[derived]", self._system, schedule, end)

    def values(
        self, given: Mapping[str, Array], schedule: Schedule, end: float, rtol: float = _TOLERANCE
    ) -> Arrays:
        """Return each quantity for flat arrays of one length. It is NaN where a solve fails, and a
        first time that never comes is infinite."""
        self.check(schedule, end)
        count = max((len(x) for x in given.values()), default=1)
        known = {key: given[key] for key in given if key not in self._formulas}
        known[_END] = np.full(count, float(end))
        for keys, system in zip(self._levels, self._systems, strict=True):
            if system:
                known |= self._solve(system, self._solved(keys), known, schedule, rtol)
            for key in keys:
                if key in self._formulas:
                    known[key] = np.broadcast_to(evaluate([self._formulas[key]], known)[0], count)
                elif self._calls[key].word == _RADIUS:
                    known[key] = _spectral_radii(evaluate_stacked(self._calls[key].exprs, known))
        return {key: np.array(known[key]) for key in self.keys}

    def _solve(
        self, system: System, calls: Sequence[_Call], known: Arrays, schedule: Schedule, rtol: float
    ) -> Arrays:
        start, found = system.start, {}
        times = {call.key: evaluate_stacked(call.exprs[1:], known) for call in calls}
        every = np.hstack(list(times.values()))
        last = every[np.isfinite(every)].max(initial=start)
        wanted = [last + _BEYOND * max(last - start, abs(last), 1e-6)]
        # Only a typed infinity asks for the steady state. A time that never comes does not.
        wanted += [np.inf] * any(x.value == np.inf for call in calls for x in call.exprs[1:])
        inputs = evaluate_stacked(list(map(name, system.inputs)), known)
        inputs = np.where(np.isinf(inputs), np.sign(inputs) * 1e300, inputs)
        # Whoever tightens the tolerance wants the digits of small values too.
        solving = solve_deeply if rtol < _TOLERANCE else solve
        states = solving(system, np.array(wanted), inputs, schedule, rtol).states[:, -1]
        for call in calls:
            value = states[:, system.states.index(call.part("value"))]
            if call.word != "integral":
                second = states[:, system.states.index(call.part("found"))]
                value = self._result(call.word, value, second)
            is_typed = np.array([x.op == "number" for x in call.exprs[1:]])
            own = times[call.key]
            found[call.key] = np.where(
                ((own >= start) & ((own < np.inf) | is_typed)).all(1), value, np.nan
            )
        return found

    def _result(self, word: str, value: Array, second: Array) -> Array:
        """`second` is the time of a peak, or else whether the call's event has fired."""
        if word in _PEAKS:
            result = self._system.clock(second) if word.startswith("time") else value
            return np.where(value > -np.inf, -result if word == "minimum" else result, np.nan)
        if word == "first_time":
            return self._system.clock(np.where(second == 0, np.inf, value))
        return np.where(second == 1, value, np.nan)


def _spectral_radii(entries: Array) -> Array:
    size, finite = math.isqrt(entries.shape[1]), np.isfinite(entries).all(1, keepdims=True)
    matrices = np.where(finite, entries, 0).reshape(-1, size, size)
    return np.where(finite.ravel(), np.abs(np.linalg.eigvals(matrices)).max(1), np.nan)
