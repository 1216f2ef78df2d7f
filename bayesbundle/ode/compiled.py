"""A system as the kernels read it: machine code, sparse patterns and costs."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesbundle.expressions.derivatives import sparse_jacobian
from bayesbundle.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    apply,
    dependents,
    fold,
    hoist,
    name,
    names_in,
    rebuilt,
    substitute,
    total,
    walk,
    where,
)
from bayesbundle.expressions.intervals import Interval
from bayesbundle.expressions.machine_code import Formulas, Tangents, cost_of
from bayesbundle.ode import domain, pulses, switches
from bayesbundle.ode.lanes_kernel import WIDTH
from bayesbundle.ode.lu import lu_pattern
from bayesbundle.ode.map_kernel import HUGE, Map
from bayesbundle.ode.state_kernel import Bounds, Switches
from bayesbundle.ode.system import RESTING, System
from bayesbundle.runtime.types import Array

# Larger linear systems are stepped through, which keeps their matrix sparse.
_MOST_EXACT = 32
# A Jacobian with so few entries and operations has its product with the lanes written out as code.
_MOST_UNROLLED, _LONGEST_UNROLLED = 120, 1000


def _firing(k: int) -> str:
    return f"event {k} firing"


def _gathered(exprs: Sequence[Expr], moving: set[Expr]) -> list[Expr]:
    """With the fixed factors of each product drawn together, so that they are hoisted as one."""

    def visit(node: Expr, args: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        if node not in moving:
            return node, ONE
        if node.op in ("mul", "div"):
            fixed, rest = (apply(node.op, a, b) for a, b in zip(*args, strict=True))
            return fixed, rest
        return ONE, rebuilt(node, [fixed * rest for fixed, rest in args])

    return [fixed * rest for fixed, rest in fold(exprs, visit)]


def _bounded(slope: Expr) -> Expr:
    return slope if slope.polynomial else where(apply("abs", slope) < HUGE, slope, HUGE)


class _Linearised:
    """Expressions with their slopes in the names `fixed` and `states`."""

    def __init__(
        self,
        exprs: Sequence[Expr],
        fixed: Mapping[str, int],
        states: Sequence[str],
        first_hub: int = 0,
    ) -> None:
        own = {name(key): i for i, key in enumerate(states)}
        others = {name(key): i for key, i in fixed.items()}
        self.rows, hubs = sparse_jacobian(exprs, [*others, *own], with_hubs=first_hub > 0)
        others |= {hub: first_hub + i for i, hub in enumerate(hubs)}
        self.exprs, self.states, self.first_hub, self.n_hubs = exprs, states, first_hub, len(hubs)
        self.starts, self.columns, self.entries = [0], list[int](), list[Expr]()
        for row in (*hubs.values(), *self.rows):
            for index in (others, own):
                for column, key in sorted((index[key], key) for key in row if key in index):
                    self.columns.append(column)
                    self.entries.append(_bounded(row[key]))
                self.starts.append(len(self.columns))

    def map(self, slots: Sequence[str], often: bool) -> Map:
        """`often` says that it is called at every stage."""
        inputs, with_lanes = [slots, self.states], None
        small = not self.n_hubs and len(self.entries) <= _MOST_UNROLLED
        if often and small and len(walk([*self.exprs, *self.entries])) <= _LONGEST_UNROLLED:
            ends = list(itertools.pairwise(self.starts))
            terms = [
                [
                    (part, self.columns[e], self.entries[e])
                    for part in (0, 1)
                    for e in range(*ends[i + part])
                ]
                for i in range(0, len(ends), 2)
            ]
            with_lanes = Tangents(inputs, self.exprs, terms, WIDTH)
        return Map(
            with_lanes=with_lanes,
            values=Formulas(inputs, [self.exprs]),
            slopes=Formulas(inputs, [self.exprs, self.entries]),
            n_outputs=len(self.exprs),
            n_hubs=self.n_hubs,
            first_hub=self.first_hub,
            starts=np.array(self.starts),
            columns=np.array(self.columns, np.int64),
        )

    def newton_entries(self) -> tuple[dict[int, tuple[int, int]], int]:
        """As `lu_pattern` takes them. The hubs are unknowns after the states."""
        n, found, of_hubs = len(self.states), {}, 0
        for row in range(self.n_hubs + n):
            first, middle, last = self.starts[2 * row : 2 * row + 3]
            for e in range(first, last):
                column = self.columns[e] if e >= middle else n + self.columns[e] - self.first_hub
                if e >= middle or column >= n:
                    found[e] = (n + row if row < self.n_hubs else row - self.n_hubs, column)
            of_hubs = len(found) if row < self.n_hubs else of_hubs
        return found, of_hubs


class CompiledSystem:
    """`fields` are those of a `Work` that all threads share, and `places` says which slots each
    of its other fields stands for."""

    def __init__(self, system: System) -> None:
        self.system, time, states = system, system.time, system.states
        n, events = len(states), system.event_list
        self._box, self.is_driven = self._make_box(), time in names_in(system.rates)
        moving = {time, RESTING, *states, *system.scheduled}
        held = domain.held_at_edges(system.rates, states, moving)
        conditions = [event.condition for event in events]
        sharp = pulses.sharp_parts([*system.rates, *conditions], time, states)
        exprs = switches.with_corners([*system.rates, *held, *conditions], sharp)
        plain, held, conditions = exprs[:n], exprs[n : 2 * n], exprs[2 * n :]
        switching = self.switching = switches.Switching([*held, *conditions], time, states)
        each = switching.switches()
        groups = [
            switching.frozen(held, sliding=True),
            switching.frozen(plain),
            switching.frozen(conditions),
            self._jump(),
            *([getattr(x, part) for x in each] for part in ("side", "reading", "margin")),
        ]
        rates, plain, conditions, jump, *parts = self._hoisted(groups)
        each = [switches.Switch(*own) for own in zip(*parts, strict=True)]
        self._entries = [0]
        self.fields: dict[str, Any] = {
            "n": n,
            "n_inputs": len(system.inputs),
            "n_tracks": len(system.tracks),
            "n_events": len(events),
            "start": system.start,
            "at_start": np.array([event.at_start for event in events], np.int64),
            "constants": self._map(_Linearised(self._constants, {}, system.inputs)),
            "timed": self._switches(each, range(switching.n_timed)),
            "crossing": self._switches(each, range(switching.n_timed, len(each))),
            **self._roles(held),
            **self._rates(rates),
        }
        if events:
            self.fields["triggers"] = Formulas([self.slots, states], [conditions])
        if events or system.doses:
            self.fields["jump"] = self._map(self._linearised(jump))
        tests = pulses.resolution_tests(plain, time, states, self._box) or (None, None)
        self.fields["resolved"], self.fields["harmless"] = map(self._bounds, tests)
        self.fields["n_moving"], self.n_entries = self.places["fixed"].start, max(self._entries)

    def _make_box(self) -> dict[str, Interval]:
        keys = [key for state in self.system.states for key in (state, switches.speed(state))]
        return {k: Interval(name(f"{k} low"), name(f"{k} high")) for k in (self.system.time, *keys)}

    def _jump(self) -> list[Expr]:
        after = dict(zip(self.system.states, self.system.after_bolus, strict=True))
        for k, event in enumerate(self.system.event_list):
            for state, value in event.assignments.items():
                after[state] = where(name(_firing(k)), value, after[state])
        return list(after.values())

    def _hoisted(self, groups: list[list[Expr]]) -> list[list[Expr]]:
        """With all that depends on the inputs alone made a constant. It lays the slots out."""
        system, count = self.system, range(len(self.switching.nodes))
        exprs, inputs = [x for group in groups for x in group], frozenset(system.inputs)
        exprs = _gathered(exprs, dependents(exprs, names_in(exprs) - inputs))
        fixed = dependents(exprs, inputs) - dependents(exprs, names_in(exprs) - inputs)
        exprs, hoisted = hoist(exprs, fixed.__contains__)
        given = [*system.initial_values, *(track.offset for track in system.tracks), system.rests]
        self._constants = [*given, *hoisted.values()]
        # Row 0 of the fixed variables is the time's.
        self._rows = {key: 1 + len(given) + i for i, key in enumerate(hoisted)}
        self.slots = [system.time, domain.TOLERANCE, RESTING, *system.scheduled]
        self.places = {}
        for field, keys in {
            "firing": [_firing(k) for k in range(len(system.event_list))],
            "levels": [switches.level(k) for k in count],
            "gains": [switches.gain(k) for k in count],
            "centres": [switches.centre(k) for k in count],
            "peak": [domain.peak(state) for state in system.states],
            "fixed": [*(f"given {i}" for i in range(len(given))), *hoisted],
        }.items():
            self.places[field] = slice(len(self.slots), len(self.slots) + len(keys))
            self.slots += keys
        rest = iter(exprs)
        return [[next(rest) for _ in group] for group in groups]

    def _linearised(self, exprs: Sequence[Expr]) -> _Linearised:
        states = self.system.states
        return _Linearised(
            domain.forgiving(exprs, states), {self.system.time: 0} | self._rows, states
        )

    def _map(self, linearised: _Linearised, often: bool = False) -> Map:
        self._entries.append(len(linearised.entries))
        return linearised.map(self.slots, often)

    def _rates(self, rates: list[Expr]) -> dict[str, Any]:
        states = self.system.states
        rates = domain.forgiving(rates, states)
        own = _Linearised(rates, self._rows, states, first_hub=1 + len(self._constants))
        pattern, multiplications = lu_pattern(len(states) + own.n_hubs, *own.newton_entries())
        filled = int(pattern.starts[-1])
        self.n_filled, self.n_fixed = filled, own.first_hub + own.n_hubs
        return {
            "rates": self._map(own, often=True),
            "pattern": pattern,
            "generator": None,
            **self._linear(own),
            "rates_cost": 3 + cost_of(rates),
            "slopes_cost": 3 + cost_of([*rates, *own.entries]),
            "push_cost": 0.6 * len(own.entries) + 2 * len(states),
            "lu_cost": 0.7 * multiplications + 3 * filled,
            "solve_cost": 0.7 * filled + 3 * len(states),
        }

    def _linear(self, rates: _Linearised) -> dict[str, Any]:
        """For rates that are linear in the states, and constant between flips and changes."""
        states, time = self.system.states, self.system.time
        if len(states) > _MOST_EXACT or len(self.switching.nodes) > self.switching.n_timed:
            return {}
        columns = [row.get(name(state), ZERO) for state in states for row in rates.rows]
        if rates.n_hubs or time in names_in(rates.exprs) or names_in(columns) & set(states):
            return {}
        constant = substitute(rates.exprs, dict.fromkeys(states, 0))
        affine = [
            total(row.get(name(key), ZERO) * name(key) for key in states) + name(time) * own
            for row, own in zip(rates.rows, constant, strict=True)
        ]
        moving = names_in([*columns, *constant]) - self._rows.keys()
        read = [i for i, key in enumerate(self.slots) if key in moving]
        return {
            "generator": self._map(_Linearised([*columns, *constant], self._rows, states)),
            "affine": self._map(_Linearised(affine, self._rows, states), often=True),
            "n_read": len(read),
            "read_slots": np.array(read, np.int64),
        }

    def _bounds(self, test: Expr | None) -> Bounds:
        if test is None:
            return Bounds()
        states, used = self.system.states, test.names
        boxed = [
            i
            for i, state in enumerate(states)
            if any(
                end.value in used
                for key in (state, switches.speed(state))
                for end in self._box[key]
            )
        ]
        ends = [end.value for interval in self._box.values() for end in interval]
        routine = Formulas([self.slots, ends, [*map(pulses.weight, states)]], [[test]])
        return Bounds(routine=routine, n_states=len(boxed), states=np.array(boxed, np.int64))

    def _switches(self, each: list[switches.Switch], chosen: range) -> Switches:
        if not chosen:
            return Switches(first=chosen.start)
        time, states, own = self.system.time, self.system.states, [each[k] for k in chosen]
        outputs = domain.forgiving([*(x.reading for x in own), *(x.margin for x in own)], states)
        return Switches(
            first=chosen.start,
            count=len(chosen),
            read=Formulas([self.slots, states], [outputs[: len(own)], outputs[len(own) :]]),
            sides=self._map(self._linearised([switch.side for switch in own])),
            plain=self._bounds(
                switches.flips_show_at_end({k: each[k] for k in chosen}, time, states, self._box)
            ),
        )

    def _roles(self, rates: list[Expr]) -> dict[str, Array]:
        switching, states = self.switching, frozenset(self.system.states)
        owners = _first_users(rates)
        surfaces: dict[frozenset[str], int] = {}
        families = [
            surfaces.setdefault(node.names & states, k)
            if switching.may_slide(k) and node in owners
            else -1
            for k, node in enumerate(switching.nodes)
        ]
        return {
            "kinds": np.array([switches.JUMPS.index(x.op) for x in switching.nodes], np.int64),
            "families": np.array(families, np.int64),
            "owners": np.array([owners.get(node, 0) for node in switching.nodes], np.int64),
        }


def _first_users(exprs: Sequence[Expr]) -> dict[Expr, int]:
    """For each node, the index of the first expression that has it."""
    users: dict[Expr, int] = {}
    for i, expr in enumerate(exprs):
        stack = [expr]
        while stack:
            if (node := stack.pop()) not in users:
                users[node] = i
                stack += node.args
    return users


compile_system = functools.lru_cache(maxsize=32)(CompiledSystem)
