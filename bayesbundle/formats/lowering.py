"""From a ReactionNetwork to the model file's tables: the choice of states, and events on those."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from bayesbundle.expressions.dependencies import dependency_order, followers
from bayesbundle.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    fold,
    name,
    names_in,
    rebuilt,
    substitute,
    where,
)
from bayesbundle.expressions.parse import LOGIC
from bayesbundle.expressions.text import Writer
from bayesbundle.formats.event_queue import EventQueue
from bayesbundle.formats.reaction_network import TIME, NetworkEvent, ReactionNetwork
from bayesbundle.runtime.errors import InputError


def _moment(trigger: Expr, start: float) -> float | None:
    """Return when a trigger `time >= number` or `time > number` turns true, and None for any other.
    Those whose time has passed by the start all do so there."""
    timed = trigger.op in ("gt", "ge") and trigger.args[0] is TIME
    return max(trigger.args[1].value, start) if timed and trigger.args[1].op == "number" else None


def _in_turn(
    needs: Mapping[str, frozenset[str]], given: Mapping[str, Expr], known: Mapping[str, Expr]
) -> dict[str, Expr]:
    """Return the symbols that have `needs` at a time up to the start, with each other written out.
    Before the start a symbol follows the formula for its first value, and so does its past."""
    values = dict(known)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op != "delay":
            return rebuilt(node, args)
        return substitute(args[:1], {TIME.value: TIME - args[1]})[0]

    times = {TIME.value: values.pop(TIME.value)}
    for key in dependency_order(needs):
        (values[key],) = fold(substitute([given[key]], values), visit)
    return dict(zip(values, substitute(list(values.values()), times), strict=True))


@dataclass(frozen=True, eq=False)
class Setting:
    """What is done to a network from outside. `steps` are events that go before its own, and
    `offset` is added to its time, which then starts no later than `last_start`.

    Where `rests` is one, it first runs from time zero to a steady state, with some constants at
    their `resting` values. If those are `lasting`, initial assignments keep them. The steps that
    are `reading_rest` see them too. `rested` has the columns' values where `rests` is one.
    """

    start: float = 0.0
    last_start: float = 0.0
    offset: Expr = ZERO
    steps: dict[str, NetworkEvent] = field(default_factory=dict)
    rests: Expr = ZERO
    resting: dict[str, Expr] = field(default_factory=dict)
    lasting: bool = False
    reading_rest: set[str] = field(default_factory=set)
    rested: list[dict[str, float]] = field(default_factory=list)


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
        # The state that says whether a step has been made, for the steps that need one.
        self._made: dict[str, Expr] = {}
        changed = network.changed.union(*(step.assignments for step in self._steps.values()))
        sizes = {key: frozenset([size]) for key, size in network.compartments.items()}
        rules = {key: expr.names for key, expr in network.assigned.items()}
        self._moving = followers({TIME.value, *changed, *network.algebraic}, sizes | rules)
        self._at_rest = self._values_at_start(setting.resting)
        self._at_start = self._at_rest if setting.lasting else self._values_at_start({})
        for key in list(network.names):
            self._place(key, key in changed)
        # These constants may have another value during the rest than after it.
        self._rest_values = {k: x for k, x in self._at_rest.items() if k not in self._moving}
        self.rest_reads_time = self._rest_reads_time()
        self._resting = {key: self._at_rest[key] for key in setting.resting}

    def _values_at_start(self, first: Mapping[str, Expr]) -> dict[str, Expr]:
        """Return the first values of the symbols that change later, with the constants at their
        `first` values."""
        setting, given = self._setting, {**self.network.initial, **self.network.assigned, **first}
        varying = self._moving | followers(first, {k: x.names for k, x in given.items()})
        # A symbol with an algebraic rule stays a name, which only other such rules may then read.
        given = {key: x for key, x in given.items() if key not in self.network.algebraic}
        for key in sorted(varying - given.keys() - {TIME.value, *self.network.algebraic}):
            raise InputError(f"{key!r} has no initial value. Give it one.")
        values = {TIME.value: (setting.start + setting.offset) * (1 - setting.rests)}
        needs = {key: x.names for key, x in given.items() if key in varying}
        return values | _in_turn(needs, given, values)

    def _place(self, key: str, changed: bool) -> None:
        network = self.network
        compartment = network.compartments.get(key)
        if key in network.assigned or key in network.algebraic:
            return
        if compartment in self._moving and key not in network.rates:
            state = self._amounts[key] = network.new_name(f"{key}_amount")
            self._equations[state] = network.flows.get(key, ZERO)
            self._initial[state] = self._amount_at_start(key, compartment)
            self._definitions[key] = name(state) / name(compartment)
        elif changed:
            flow = network.flows.get(key, ZERO) / (name(compartment) if compartment else 1)
            self._equations[key] = network.rates.get(key, flow)
            self._initial[key] = self._at_start[key]
        elif key in network.species and key in self._at_rest:
            # A species that nothing changes keeps the value that it had during the rest.
            self._definitions[key] = self._at_rest[key]
        elif key in network.initial:
            (self._definitions[key],) = substitute([network.initial[key]], self._at_start)
        elif key == "pi":
            # The model file would take this name for 3.14159.
            raise InputError("'pi' has no value. Give it one.")

    def _amount_at_start(self, key: str, compartment: str) -> Expr:
        value, size = self._at_start[key], self._at_start.get(compartment, name(compartment))
        return value.args[0] if value.op == "div" and value.args[1] is size else value * size

    def _histories(self) -> dict[str, Expr]:
        """Return the past of each state whose first value is a formula in time."""
        network = self.network
        given = {**network.initial, **network.assigned}
        needs = {
            k: x.names for k, x in given.items() if k in self._moving - network.algebraic.keys()
        }
        past = _in_turn(needs, given, {TIME.value: TIME})
        states = {self._amounts.get(key, key): key for key in past}
        return {
            state: past[key] * past[network.compartments[key]] if state != key else past[key]
            for state, key in states.items()
            if state in self._equations and TIME.value in past[key].names
        }

    def _algebraic_tables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the algebraic equations and their guesses."""
        network = self.network
        for key, value in (self._initial | self._definitions).items():
            is_fixed = key in self._initial or key not in self._moving
            for used in sorted(value.names & network.algebraic.keys()) if is_fixed else ():
                raise InputError(
                    f"the first value of {key!r} needs {used!r}, which an algebraic rule "
                    "determines. That is not supported: give it a number."
                )
        first = {key: network.initial.get(key) for key in network.algebraic}
        guesses = {key: x.value for key, x in first.items() if x and x.op == "number" and x.finite}
        return {key: self.text(x) for key, x in network.algebraic.items()}, guesses

    def _written_out(self, exprs: Iterable[Expr]) -> list[Expr]:
        """Write out the definitions that change with time, in terms of the states."""
        exprs = list(exprs)
        while used := names_in(exprs) & self._moving & self._definitions.keys():
            exprs = substitute(exprs, {key: self._definitions[key] for key in used})
        return exprs

    def _as_at_rest(self, expr: Expr) -> Expr:
        """Return an expression with the constants that it reads at their resting values."""
        (written,) = self._written_out([expr])
        if written.names.isdisjoint(self._rest_values):
            return expr
        return substitute([written], self._rest_values)[0]

    def _rest_reads_time(self) -> bool:
        """Return whether the time matters on the way to a steady start. It does not if, for
        example, it only switches on an input whose resting level is zero."""
        if not self._setting.rested:
            return False
        exprs = [*self._equations.values()]
        for event in self.network.events.values():
            exprs += [event.trigger, *event.assignments.values()]
        exprs = substitute(self._written_out(exprs), self._rest_values)
        exprs = [x for x in exprs if TIME.value in x.names]
        while fixed := names_in(exprs) & self._definitions.keys():
            exprs = substitute(exprs, {key: self._definitions[key] for key in fixed})
        return any(TIME.value in names_in(substitute(exprs, x)) for x in self._setting.rested)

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
        read, start = names_in(self._written_out(remembered)), self._setting.last_start
        moment = _moment(event.trigger, start)
        return any(
            other is not event
            and (moment is None or _moment(other.trigger, start) in (None, moment))
            and not read.isdisjoint(self._on_states(other.assignments))
            for other in self.network.events.values()
        )

    def _memory(self, wish: str) -> Expr:
        key = self.network.new_name(wish)
        self._equations[key] = self._initial[key] = ZERO
        return name(key)

    def _steps_on_states(self) -> dict[str, NetworkEvent]:
        """Return the steps as assignments to states. None is due before the rest has ended."""
        setting, steps, is_over = self._setting, {}, ONE
        # A clock that stands just before the start tells the rest apart, unless an offset rounds.
        if self._steps and setting.rested and (self.rest_reads_time or setting.offset is not ZERO):
            flag = self.network.new_name("resting")
            self._definitions[flag], self._resting[flag], is_over = ZERO, ONE, name(flag) < 0.5
        for key, step in self._steps.items():
            values = step.assignments
            if key in setting.reading_rest:
                values = {target: self._as_at_rest(x) for target, x in values.items()}
            steps[key] = NetworkEvent(step.trigger * is_over, self._keeping_concentrations(values))
        return steps

    def _unfinished(self, steps: Mapping[str, NetworkEvent], trigger: Expr) -> list[Expr]:
        """Return, for each step that a trigger could see half made, the condition that it is so.
        The time and the constants change just before a step sets the states."""
        read, found = names_in(self._written_out([trigger])), []
        if TIME.value not in read and read.isdisjoint(self._rest_values):
            return []
        for key, step in steps.items():
            if not read.isdisjoint(step.assignments):
                if key not in self._made:
                    self._made[key] = self._memory(f"{key}_made")
                    step.assignments[self._made[key].value] = ONE
                found.append(step.trigger * (self._made[key] < 0.5))
        return found

    def _events(self) -> dict[str, NetworkEvent]:
        """Return the events as assignments to states. The solver fires one at a time, the first
        that is due. So an event that others could disturb is cut in two: one half, ahead of them
        all, only notes that it is due."""
        steps, notes, acts = self._steps_on_states(), {}, {}
        is_queued = any(x.delay or x.priority for x in self.network.events.values())
        queued = {}
        for key, event in self.network.events.items():
            # A half-made step must not make an event ready to fire again, so the trigger holds
            # meanwhile. That fires nothing, since the step goes first.
            unfinished = self._unfinished(steps, event.trigger)
            trigger = LOGIC["or"]([event.trigger, *unfinished]) if unfinished else event.trigger
            if is_queued:
                queued[key] = replace(event, trigger=trigger)
                continue
            if not self._is_disturbed(event):
                acts[key] = replace(event, trigger=trigger)
                continue
            due, values = self._memory(f"{key}_due"), dict(event.assignments)
            noted = {due.value: ONE}
            for target, value in event.assignments.items():
                if event.early and value.names:
                    values[target] = self._memory(f"{key}_{target}")
                    noted[values[target].value] = value
                if not event.persistent:
                    values[target] = where(event.trigger, values[target], name(target))
            note = replace(event, trigger=trigger, assignments=noted)
            notes[self.network.new_name(f"{key}_triggered")] = note
            acts[key] = NetworkEvent(due > 0.5, values | {due.value: ZERO})
        acts |= EventQueue(self.network, self._memory, self._moving).lowered(queued)
        return steps | {
            key: replace(event, assignments=self._on_states(event.assignments))
            for key, event in (notes | acts).items()
        }

    def _steady_start(self, events: Iterable[NetworkEvent]) -> dict[str, dict[str, str | float]]:
        if (setting := self._setting).rests is ZERO:
            return {}
        used = self._used(events)
        table = {key: self.entry(x) for key, x in self._resting.items() if key in used}
        if self.rest_reads_time:
            table[self._time] = self.entry(name(self._time) - setting.start - setting.offset)
        if setting.rests is not ONE:
            table["when"] = self.condition(setting.rests > 0)
        return {"steady_start": table}

    def _used(self, events: Iterable[NetworkEvent]) -> frozenset[str]:
        """Return the names that the solution depends on, directly or through definitions."""
        exprs = [x for event in events for x in (event.trigger, *event.assignments.values())]
        found = new = names_in(
            [
                *exprs,
                *self._equations.values(),
                *self._initial.values(),
                *self.network.algebraic.values(),
            ]
        )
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
        lowered = self._events()
        events = {
            key: {
                "when": self.condition(event.trigger),
                "set": {k: self.entry(x) for k, x in event.assignments.items()},
                "at_start": event.at_start,
            }
            for key, event in lowered.items()
        }
        algebraic, guesses = self._algebraic_tables()
        if not (self._equations or algebraic):
            # The model file needs a state.
            self._memory("nothing")
        steady_start = self._steady_start(lowered.values())
        entries = {key: self.entry(x) for key, x in self._definitions.items()}
        equations = {key: self.entry(x) for key, x in self._equations.items()}
        initial = {key: self.entry(x) for key, x in self._initial.items()}
        histories = self._histories() if self.network.has_delays else {}
        history = {key: self.entry(x) for key, x in histories.items()}
        tables = {
            "time": {"name": self._time, "column": "time", "start": self._setting.start},
            "equations": equations,
            "algebraic": algebraic,
            "initial": initial | guesses,
            "history": history,
            "events": events,
            "constants": {key: x for key, x in entries.items() if not isinstance(x, str)},
            "definitions": {key: x for key, x in entries.items() if isinstance(x, str)}
            | self._writer.definitions,
        }
        return {key: table for key, table in tables.items() if table} | steady_start
