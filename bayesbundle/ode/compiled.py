"""A system as the kernels read it: machine code, sparse patterns and costs."""

import functools
import itertools
from collections.abc import Collection, Mapping, Sequence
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
    reachable,
    rebuilt,
    substitute,
    total,
    walk,
    where,
)
from bayesbundle.expressions.intervals import Interval
from bayesbundle.expressions.machine_code import Formulas, Tangents, cost_of
from bayesbundle.ode import domain, pulses, switches
from bayesbundle.ode.algebraic import guess
from bayesbundle.ode.lanes_kernel import WIDTH
from bayesbundle.ode.lu import lu_pattern
from bayesbundle.ode.map_kernel import HUGE, Map
from bayesbundle.ode.search_kernel import Bounds, Switches
from bayesbundle.ode.system import System
from bayesbundle.ode.written_system import RESTING
from bayesbundle.runtime.types import Array

# A linear system with more states is solved by ordinary steps, since its exponential is dense.
_MOST_EXACT = 32
# A Jacobian's product with the lanes is faster as straight-line code. To keep compiling quick, it
# is written out only up to this many entries,
_MOST_UNROLLED = 120
# and up to this many operations in the function and its Jacobian.
_LONGEST_UNROLLED = 1000
# With more lags than this, breaks in the past are followed to the lower of these orders, since
# their number grows as a power of that of the lags. Error control finds the rest.
_FEW_LAGS = 3
_BREAK_ORDERS = (3, 1)


def _firing(k: int) -> str:
    return f"event {k} firing"


def _gathered(exprs: Sequence[Expr], moving: set[Expr]) -> list[Expr]:
    """Group each product's factors that are not in `moving`, so that they are hoisted as one."""

    def visit(node: Expr, args: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        if node not in moving:
            return node, ONE
        if node.op in ("mul", "div"):
            fixed, rest = (apply(node.op, a, b) for a, b in zip(*args, strict=True))
            return fixed, rest
        return ONE, rebuilt(node, [fixed * rest for fixed, rest in args])

    return [fixed * rest for fixed, rest in fold(exprs, visit)]


def _bounded(slope: Expr) -> Expr:
    """Return an expression that is HUGE wherever the slope is infinite or undefined."""
    return slope if slope.polynomial else where(apply("abs", slope) < HUGE, slope, HUGE)


class _Linearised:
    """Expressions and their sparse Jacobian in the fixed variables and the states, laid out as in a
    `Map`. `fixed` gives each fixed variable's column. Hubs are made only if `first_hub` is set."""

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
        """Compile the expressions. `often` marks a map that is called at every stage of a step."""
        inputs, with_lanes = [slots, self.states], None
        small = not self.n_hubs and len(self.entries) <= _MOST_UNROLLED
        if often and small and len(walk([*self.exprs, *self.entries])) <= _LONGEST_UNROLLED:
            terms: list[list[tuple[int, int, Expr]]] = [[] for _ in self.exprs]
            for i, ends in enumerate(itertools.pairwise(self.starts)):
                terms[i // 2] += [(i % 2, self.columns[e], self.entries[e]) for e in range(*ends)]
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
        """Return the entries of Newton's matrix, and how many lie in the rows of hubs, as
        `lu_pattern` takes them. The hubs are unknowns that follow the states."""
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
    """The read-only parts of a solver, which all threads share.

    `work`, `stiff`, `linear`, `search`, `floors` and `jumps` each hold fields for the struct of
    that name, and so do `past`, `roots` and `peaks`. Those and `linear` are empty where the system
    has no use for them. `places` gives the range
    of the slots for each field that points into them.
    """

    def __init__(self, system: System) -> None:
        self.system, time, states = system, system.time, system.states
        n, events = len(states), system.event_list
        # A stepwise forcing has no slope, so it does not make the rates read the time.
        given = substitute(system.rates, {f"{key} slope": 0 for key in system.stepwise})
        self.is_driven, self.n_entries = time in names_in(given), 0
        self.accumulates = np.array([key in system.accumulators for key in states], np.int64)
        keys = [time, *(key for state in states for key in (state, switches.speed(state)))]
        self._box = {key: Interval(name(f"{key} low"), name(f"{key} high")) for key in keys}
        moving = {time, *states, *system.internal}
        held = domain.held_at_edges(given, states, moving)
        runs_out = [a is not b for a, b in zip(given, held, strict=True)]
        conditions = [event.condition for event in events]
        # These are the further expressions that steps evaluate, if the system has such features.
        outputs = [system.outputs.get(key, name(key)) for key in states if system.outputs]
        further = [list(system.past.moments), system.newton, system.watched, outputs]
        sharp = pulses.sharp_parts([*given, *conditions], time, states)
        exprs = switches.with_corners([*given, *held, *conditions], sharp)
        plain, held, conditions = exprs[:n], exprs[n : 2 * n], exprs[2 * n :]
        stepped = [*held, *conditions, *(x for own in further[:-1] for x in own)]
        # A switch that reads a past value or a root cannot be located before the step.
        unforeseen = [*states, *system.past.values, *map(guess, system.constraints.guessed)]
        switching = self.switching = switches.Switching(stepped, time, unforeseen)
        each = switching.switches()
        groups = [
            switching.frozen(held, sliding=True),
            switching.frozen(plain),
            switching.frozen(conditions),
            self._jump(),
            *map(switching.frozen, further[:-1]),
            outputs,
            system.newton,
            *([getattr(x, part) for x in each] for part in ("side", "reading", "margin")),
        ]
        rates, plain, conditions, jump, *others = self._hoisted(groups)
        moments, newton, watched, outputs, unfrozen_newton, *parts = others
        each = [switches.Switch(*own) for own in zip(*parts, strict=True)]
        self._compile_rates(rates)
        self.work["outputs"] = self._map(self._linearised(outputs)) if outputs else None
        self.past = self._past(moments) if moments else {}
        self.roots = self._roots(newton, unfrozen_newton) if newton else {}
        self.peaks: dict[str, Any] = {"count": len(watched)} if watched else {}
        if watched:
            self.peaks["read"] = Formulas([self.slots, states], [domain.forgiving(watched, states)])
        tests = pulses.resolution_tests(plain, time, states, self._box) or (None, None)
        owners = _first_users(held)
        self.search: dict[str, Any] = {
            "timed": self._switches(each, range(switching.n_timed)),
            "crossing": self._switches(each, range(switching.n_timed, len(each))),
            "kinds": np.array([switches.JUMPS.index(x.op) for x in switching.nodes], np.int64),
            "owners": np.array([owners.get(node, 0) for node in switching.nodes], np.int64),
            "finds_instants": bool(events),
            "resolved": self._bounds(tests[0]),
            "harmless": self._bounds(tests[1]),
        }
        self.floors = {key: self.stiff[key] for key in ("pattern", "lu_cost")}
        self.floors |= {"n_switches": len(each), "runs_out": np.array(runs_out, np.int64)}
        delayed = {state for state, _ in system.past.values.values()}
        self.floors["is_delayed"] = np.array([key in delayed for key in states], np.int64)
        has_jumps = events or any(track.boluses for track in system.tracks)
        self.jumps: dict[str, Any] = {
            "jump": self._map(self._linearised(jump)) if has_jumps else None,
            "n_events": len(events),
            "triggers": Formulas([self.slots, states], [conditions]) if events else None,
            "at_start": np.array([event.at_start for event in events], np.int64),
            "families": self._families(owners),
        }

    def _past(self, moments: list[Expr]) -> dict[str, Any]:
        system, values = self.system, self.system.past.values.values()
        kept = {state: j for j, state in enumerate(dict.fromkeys(x for x, _ in values))}
        return {
            "moments": self._map(self._linearised(moments)),
            "n_moments": len(moments),
            "are_fixed": system.past.are_fixed({*system.states, *system.scheduled}),
            "most_order": _BREAK_ORDERS[len(moments) > _FEW_LAGS],
            "n_kept": len(kept),
            "kept": np.array([system.states.index(state) for state in kept], np.int64),
            "n_values": len(values),
            "moment_of": np.array([k for _, k in values], np.int64),
            "kept_of": np.array([kept[state] for state, _ in values], np.int64),
        }

    def _roots(self, newton: list[Expr], unfrozen: list[Expr]) -> dict[str, Any]:
        states, guessed = self.system.states, self.system.constraints.guessed
        return {
            "newton": Formulas([self.slots, states], [domain.forgiving(newton, states)]),
            "for_outputs": Formulas([self.slots, states], [domain.forgiving(unfrozen, states)]),
            "cost": 10 + cost_of(newton),
            "count": len(guessed),
            "states": np.array([states.index(key) for key in guessed], np.int64),
        }

    def _jump(self) -> list[Expr]:
        """Return the states after the boluses, or after the event that is firing."""
        after = dict(zip(self.system.states, self.system.after_bolus, strict=True))
        for k, event in enumerate(self.system.event_list):
            for state, value in event.assignments.items():
                after[state] = where(name(_firing(k)), value, after[state])
        return list(after.values())

    def _hoisted(self, groups: list[list[Expr]]) -> list[list[Expr]]:
        """Return the expressions with each part that depends on the inputs alone replaced by a
        constant, which a solve computes once. This also lays out the slots."""
        system, count = self.system, range(len(self.switching.nodes))
        exprs, inputs = [x for group in groups for x in group], frozenset(system.inputs)
        exprs = _gathered(exprs, dependents(exprs, names_in(exprs) - inputs))
        fixed = dependents(exprs, inputs) - dependents(exprs, names_in(exprs) - inputs)
        exprs, hoisted = hoist(exprs, fixed.__contains__)
        given = [*system.initial_values, *(track.offset for track in system.tracks), system.rests]
        # The past values have places among the constants, where look-ups put them and their lanes.
        hoisted |= dict.fromkeys(system.past.values, ZERO)
        self._constants = [*given, *hoisted.values()]
        # The first of the fixed variables is the time.
        self._rows = {key: 1 + len(given) + i for i, key in enumerate(hoisted)}
        self.slots = [system.time, domain.TOLERANCE, RESTING, *system.scheduled]
        self.places = {}
        for field, keys in {
            "firing": [_firing(k) for k in range(len(system.event_list))],
            "levels": [switches.level(k) for k in count],
            "gains": [switches.gain(k) for k in count],
            "centres": [switches.centre(k) for k in count],
            "early": system.past.flags,
            "guesses": [guess(key) for key in system.constraints.guessed],
            "highest": system.peak_slots[: len(system.peaks)],
            "reached": system.peak_slots[len(system.peaks) :],
            "scale": [domain.scale(state) for state in system.states],
            "fixed": [*(f"given {i}" for i in range(len(given))), *hoisted],
        }.items():
            self.places[field] = slice(len(self.slots), len(self.slots) + len(keys))
            self.slots += keys
        rest = iter(exprs)
        return [[next(rest) for _ in group] for group in groups]

    def _linearised(self, exprs: Sequence[Expr]) -> _Linearised:
        states, rows = self.system.states, {self.system.time: 0} | self._rows
        return _Linearised(domain.forgiving(exprs, states), rows, states)

    def _map(self, linearised: _Linearised, often: bool = False) -> Map:
        self.n_entries = max(self.n_entries, len(linearised.entries))
        return linearised.map(self.slots, often)

    def _compile_rates(self, rates: list[Expr]) -> None:
        """Set `work`, `stiff` and `linear`. Costs are estimated counts of operations."""
        system, n = self.system, len(self.system.states)
        rates = domain.forgiving(rates, system.states)
        own = _Linearised(rates, self._rows, system.states, first_hub=1 + len(self._constants))
        self.work: dict[str, Any] = {
            "constants": self._map(_Linearised(self._constants, {}, system.inputs)),
            "rates": self._map(own, often=True),
            "n": n,
            "n_inputs": len(system.inputs),
            "n_moving": self.places["fixed"].start,
            "start": system.start,
            "rates_cost": 3 + cost_of(rates),
            "slopes_cost": 3 + cost_of([*rates, *own.entries]),
            "push_cost": 0.6 * len(own.entries) + 2 * n,
            "may_stop": len(self.switching.nodes) > self.switching.n_timed,
        }
        pattern, multiplications = lu_pattern(n + own.n_hubs, *own.newton_entries())
        self.n_filled = int(pattern.starts[-1])
        self.stiff: dict[str, Any] = {
            "pattern": pattern,
            "lu_cost": 0.7 * multiplications + 3 * self.n_filled,
            "solve_cost": 0.7 * self.n_filled + 3 * n,
        }
        self.linear = self._linear(own)

    def _linear(self, rates: _Linearised) -> dict[str, Any]:
        """Return the fields for an exact solution, or none unless the rates are linear in the
        states, with coefficients that are constant between flips and scheduled changes."""
        states, time = self.system.states, self.system.time
        if len(states) > _MOST_EXACT or len(self.switching.nodes) > self.switching.n_timed:
            return {}
        if self.system.delays or self.system.outputs:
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
        """Compile a test over the box, and note which states' ranges it reads."""
        if test is None:
            return Bounds()
        states = self.system.states
        ranges = [[*self._box[state], *self._box[switches.speed(state)]] for state in states]
        boxed = [i for i, own in enumerate(ranges) if any(x.value in test.names for x in own)]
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
            flips_show=self._bounds(
                switches.flips_show_at_end({k: each[k] for k in chosen}, time, states, self._box)
            ),
        )

    def _families(self, in_rates: Collection[Expr]) -> Array:
        """Return, for each switch that can slide, the first such switch in the same states. The
        others get -1."""
        states, first = frozenset(self.system.states), dict[frozenset[str], int]()
        families = np.full(len(self.switching.nodes), -1, np.int64)
        for k, node in enumerate(self.switching.nodes):
            if self.switching.may_slide(k) and node in in_rates:
                families[k] = first.setdefault(node.names & states, k)
        return families


def _first_users(exprs: Sequence[Expr]) -> dict[Expr, int]:
    """Return, for each node, the index of the first expression that contains it."""
    users: dict[Expr, int] = {}
    for i, expr in enumerate(exprs):
        for node in reachable([expr], lambda node: node not in users):
            users.setdefault(node, i)
    return users


compile_system = functools.lru_cache(maxsize=32)(CompiledSystem)
