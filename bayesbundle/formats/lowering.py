"""From a ReactionNetwork to the model file's tables: the choice of states, and events on those."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from bayesbundle.expressions.graph import ONE, ZERO, Expr, name, names_in, substitute, where
from bayesbundle.expressions.parse import dependency_order
from bayesbundle.expressions.text import Writer
from bayesbundle.formats.reaction_network import TIME, NetworkEvent, ReactionNetwork
from bayesbundle.runtime.errors import InputError


def _moment(trigger: Expr) -> float | None:
    """Return the time of a trigger `time >= number` or `time > number`, and None for any other."""
    timed = trigger.op in ("gt", "ge") and trigger.args[0] is TIME
    return trigger.args[1].value if timed and trigger.args[1].op == "number" else None


@dataclass(frozen=True, eq=False)
class Setting:
    """What is done to a network from outside. `steps` are events that go before its own, and
    `offset` is added to its time. Where `rests` is one, it starts from a steady state, with some
    constants at their `resting` values. If those are `lasting`, initial assignments keep them."""

    start: float = 0.0
    offset: Expr = ZERO
    steps: dict[str, NetworkEvent] = field(default_factory=dict)
    rests: Expr = ZERO
    resting: dict[str, Expr] = field(default_factory=dict)
    lasting: bool = False


class Lowering:
    def __init__(self, network: ReactionNetwork, setting: Setting) -> None:
        self.network, self._setting, self._steps = network, setting, setting.steps
        self._time = network.new_name("t")
        self._clock = {TIME.value: name(self._time) + setting.offset}
        self._writer = Writer(lambda: network.new_name(f"part_{len(network.names)}"))
        # The states have equations and initial values, and all other symbols have definitions.
        self._equations: dict[str, Expr] = {}
        self._initial: dict[str, Expr] = {}
        self._definitions = dict(network.assigned)
        # The state of each concentration that is carried as an amount.
        self._amounts: dict[str, str] = {}
        changed = network.changed.union(*(step.assignments for step in self._steps.values()))
        self._moving = self._followers({TIME.value, *changed})
        self._at_rest = self._values_at_start(setting.resting)
        self._at_start = self._at_rest if setting.lasting else self._values_at_start({})
        for key in list(network.names):
            self._place(key, key in changed)

    def _followers(self, keys: set[str], through_sizes: bool = True) -> set[str]:
        """Return these symbols, and every one that changes when they do."""
        network = self.network
        needs = {key: expr.names for key, expr in network.assigned.items()}
        for key, compartment in network.compartments.items() if through_sizes else ():
            needs.setdefault(key, frozenset([compartment]))
        users: dict[str, list[str]] = {}
        for key, used in needs.items():
            for other in used:
                users.setdefault(other, []).append(key)
        found, waiting = set(keys), list(keys)
        while waiting:
            new = [key for key in users.get(waiting.pop(), ()) if key not in found]
            found.update(new)
            waiting += new
        return found

    def _values_at_start(self, first: Mapping[str, Expr]) -> dict[str, Expr]:
        """Return the first values of the symbols that change later, with the constants at their
        `first` values."""
        varying = self._followers({*self._moving, *first}, through_sizes=False)
        given = {**self.network.initial, **self.network.assigned, **first}
        for key in sorted(varying - given.keys() - {TIME.value}):
            raise InputError(f"{key!r} has no initial value. Give it one.")
        values = {TIME.value: self._setting.start + self._setting.offset}
        for key in dependency_order({k: x.names for k, x in given.items() if k in varying}):
            (values[key],) = substitute([given[key]], values)
        return values

    def _place(self, key: str, changed: bool) -> None:
        network = self.network
        compartment = network.compartments.get(key)
        if key in network.assigned:
            return
        if compartment in self._moving and key not in network.rates:
            state = self._amounts[key] = network.new_name(f"{key}_amount")
            self._equations[state] = network.flows.get(key, ZERO)
            self._initial[state] = self._at_start[key] * self._at_start[compartment]
            self._definitions[key] = name(state) / name(compartment)
        elif changed:
            flow = network.flows.get(key, ZERO) / (name(compartment) if compartment else 1)
            self._equations[key] = network.rates.get(key, flow)
            self._initial[key] = self._at_start[key]
        elif key in network.initial:
            (self._definitions[key],) = substitute([network.initial[key]], self._at_start)

    def _written_out(self, exprs: Iterable[Expr]) -> list[Expr]:
        """Write out the definitions that change with time, in terms of the states."""
        exprs = list(exprs)
        while used := names_in(exprs) & self._moving & self._definitions.keys():
            exprs = substitute(exprs, {key: self._definitions[key] for key in used})
        return exprs

    def _on_states(self, assignments: Mapping[str, Expr]) -> dict[str, Expr]:
        """Rewrite an event's assignments as ones to states. A concentration counts in its
        compartment's old size, and a new size keeps amounts."""
        compartments = self.network.compartments
        after = {
            self._amounts.get(key, key): value * name(compartments[key])
            if key in self._amounts
            else value
            for key, value in assignments.items()
        }
        rescaled = {}
        for key in (key for key in self.network.rates if compartments.get(key) in self._moving):
            (size,) = self._written_out([name(compartments[key])])
            if not size.names.isdisjoint(after):
                (new_size,) = substitute([size], after)
                rescaled[key] = after.get(key, name(key)) * name(compartments[key]) / new_size
        return after | rescaled

    def _keeping_concentrations(self, assignments: Mapping[str, Expr]) -> dict[str, Expr]:
        """Rewrite a step's assignments as ones to states. Here a new size keeps concentrations."""
        after = {key: value for key, value in assignments.items() if key not in self._amounts}
        for key, state in self._amounts.items():
            size = name(self.network.compartments[key])
            (written,) = self._written_out([size])
            changes = not written.names.isdisjoint(assignments)
            if changes or key in assignments:
                new_size = substitute([written], assignments)[0] if changes else size
                after[state] = assignments.get(key, name(key)) * new_size
        return after

    def _is_disturbed(self, event: NetworkEvent) -> bool:
        """Return whether another event of the same moment could change what this must remember."""
        remembered = [event.trigger] if event.persistent else []
        remembered += event.assignments.values() if event.early else ()
        read, moment = names_in(self._written_out(remembered)), _moment(event.trigger)
        return any(
            other is not event
            and (moment is None or _moment(other.trigger) in (None, moment))
            and not read.isdisjoint(self._on_states(other.assignments))
            for other in self.network.events.values()
        )

    def _memory(self, wish: str) -> Expr:
        key = self.network.new_name(wish)
        self._equations[key] = self._initial[key] = ZERO
        return name(key)

    def _events(self) -> dict[str, NetworkEvent]:
        """Return the events as assignments to states. The solver fires one at a time, the first
        that is due. So an event that others could disturb is cut in two: one half, ahead of them
        all, only notes that it is due."""
        notes, acts = {}, {}
        for key, event in self.network.events.items():
            if not self._is_disturbed(event):
                acts[key] = event
                continue
            due, values = self._memory(f"{key}_due"), dict(event.assignments)
            noted = {due.value: ONE}
            for target, value in event.assignments.items():
                if event.early and value.names:
                    values[target] = self._memory(f"{key}_{target}")
                    noted[values[target].value] = value
                if not event.persistent:
                    values[target] = where(event.trigger, values[target], name(target))
            notes[self.network.new_name(f"{key}_triggered")] = replace(event, assignments=noted)
            acts[key] = NetworkEvent(due > 0.5, values | {due.value: ZERO})
        assigned = {k: self._keeping_concentrations(x.assignments) for k, x in self._steps.items()}
        assigned |= {k: self._on_states(x.assignments) for k, x in (notes | acts).items()}
        events = self._steps | notes | acts
        return {k: replace(x, assignments=assigned[k]) for k, x in events.items()}

    def _steady_start(self) -> dict[str, str | float]:
        used, rests = self._used(), self._setting.rests
        table = {k: self.entry(self._at_rest[k]) for k in self._setting.resting if k in used}
        return table if rests is ONE else table | {"when": self.condition(rests > 0)}

    def _used(self) -> frozenset[str]:
        """Return the names that the solution depends on, directly or through definitions."""
        events = [*self._steps.values(), *self.network.events.values()]
        exprs = [x for event in events for x in (event.trigger, *event.assignments.values())]
        found = new = names_in([*exprs, *self._equations.values(), *self._initial.values()])
        while new:
            new = names_in(self._definitions[k] for k in new if k in self._definitions) - found
            found |= new
        return found

    def moves(self, expr: Expr) -> bool:
        return not expr.names.isdisjoint(self._moving)

    def text(self, expr: Expr) -> str:
        return self._writer.value(substitute([expr], self._clock)[0])

    def condition(self, expr: Expr) -> str:
        return self._writer.condition(substitute([expr], self._clock)[0])

    def entry(self, expr: Expr) -> str | float:
        return expr.value if expr.op == "number" and math.isfinite(expr.value) else self.text(expr)

    def tables(self) -> dict[str, Any]:
        """Return the model file's tables. Call this last, since long texts add definitions."""
        events = {
            key: {
                "when": self.condition(event.trigger),
                "set": {k: self.entry(x) for k, x in event.assignments.items()},
                "at_start": event.at_start,
            }
            for key, event in self._events().items()
        }
        if not self._equations:
            # The model file needs a state.
            self._memory("nothing")
        steady_start = {} if self._setting.rests is ZERO else {"steady_start": self._steady_start()}
        entries = {key: self.entry(x) for key, x in self._definitions.items()}
        equations = {key: self.entry(x) for key, x in self._equations.items()}
        initial = {key: self.entry(x) for key, x in self._initial.items()}
        tables = {
            "time": {"name": self._time, "column": "time", "start": self._setting.start},
            "equations": equations,
            "initial": initial,
            "events": events,
            "constants": {key: x for key, x in entries.items() if not isinstance(x, str)},
            "definitions": {key: x for key, x in entries.items() if isinstance(x, str)}
            | self._writer.definitions,
        }
        return {key: table for key, table in tables.items() if table} | steady_start
