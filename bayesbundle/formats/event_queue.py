"""SBML's events with delays and priorities, as the model file's events on a few more states.

A trigger only notes that its event is due, and when, in a free *place* of that event's queue. A
second event for each place then acts, once its time has come and none of a higher priority waits.
"""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

from bayesbundle.expressions.graph import ONE, ZERO, Expr, apply, walk, where
from bayesbundle.expressions.parse import LOGIC
from bayesbundle.formats.reaction_network import TIME, NetworkEvent, ReactionNetwork
from bayesbundle.runtime.errors import InputError

# An event can wait to act this many times at once. One more trigger fails the solve.
MOST_WAITING = 6
# An event acts this share of its time early, so that a sample at that very time sees it.
_EARLY = 1e-10
# Events whose times differ by under this share are due together, and go by their priorities.
_TIE = 1e-11


def _earlier(time: Expr, share: float) -> Expr:
    return time * where(time > 0, 1 - share, 1 + share)


@dataclass(frozen=True, eq=False)
class _Place:
    """The states that hold one waiting event: a flag, any time to act at, and its values."""

    key: str
    event: NetworkEvent
    waits: Expr
    time: Expr | None
    values: dict[str, Expr]

    def is_due(self, now: Expr = TIME) -> Expr:
        return (self.waits > 0.5) * (self.time <= now if self.time else ONE)


class EventQueue:
    """`memory` makes a state that only events change. `moving` are the symbols that change."""

    def __init__(
        self, network: ReactionNetwork, memory: Callable[[str], Expr], moving: Collection[str]
    ) -> None:
        self._network, self._memory, self._moving = network, memory, moving

    def _fires_once(self, trigger: Expr) -> bool:
        """Return whether a trigger only compares the time with something fixed."""
        others = [x for x in trigger.args if x is not TIME]
        is_fixed = len(others) == 1 and others[0].names.isdisjoint(self._moving)
        return not trigger.names or (trigger.op in ("gt", "ge") and is_fixed)

    def _foreseen(self, event: NetworkEvent) -> NetworkEvent:
        """Return an event at a fixed time as one that is triggered just before, with a longer
        delay. It then waits in the queue when a delayed event of the same time is due."""
        trigger = event.trigger
        if not (event.priority and trigger.op == "ge" and trigger.args[0] is TIME):
            return event
        if not self._fires_once(trigger):
            return event
        lead = apply("max", trigger.args[1] - TIME, 0)
        sooner = _earlier(trigger.args[1], 3 * _EARLY) <= TIME
        return replace(event, trigger=sooner, delay=(event.delay or ZERO) + lead)

    def _places(self, key: str, event: NetworkEvent) -> list[_Place]:
        may_pile_up = event.persistent and not self._fires_once(event.trigger)
        count = (MOST_WAITING if event.delay else 2) if may_pile_up else 1
        kept = [target for target, x in event.assignments.items() if event.early and x.names]
        return [
            _Place(
                own,
                event,
                self._memory(f"{own}_waits"),
                self._memory(f"{own}_time") if event.delay else None,
                {target: self._memory(f"{own}_{target}") for target in kept},
            )
            for own in (f"{key}_{i + 1}" for i in range(count))
        ]

    def _noting(self, key: str, event: NetworkEvent, places: list[_Place]) -> NetworkEvent:
        """Return the event that fills the first free place."""
        noted, are_taken = dict[str, Expr](), ONE
        for place in places:
            fills = are_taken * (place.waits < 0.5) if len(places) > 1 else ONE
            values = {place.waits: ONE} | {x: event.assignments[k] for k, x in place.values.items()}
            if place.time and event.delay:
                time = where(event.delay >= 0, TIME + event.delay, math.nan)
                values[place.time] = _earlier(time, _EARLY)
            noted |= {state.value: where(fills, x, state) for state, x in values.items()}
            are_taken *= place.waits > 0.5
        if len(places) > 1:
            # The solver's message about this state says what went wrong.
            noted[self._memory(f"{key}_waits_too_often").value] = where(are_taken, math.nan, 0)
        return NetworkEvent(event.trigger, noted, event.at_start)

    def _refuse_ties(self, events: Mapping[str, NetworkEvent]) -> None:
        """Refuse events whose order SBML leaves to chance, if it matters and is sure to arise."""
        for (key, a), (other, b) in itertools.combinations(events.items(), 2):
            if a.priority and (a.priority, a.trigger, a.delay) == (b.priority, b.trigger, b.delay):
                reads = {
                    x.value
                    for own in (a, b)
                    for x in walk([own.trigger, *own.assignments.values()])
                }
                if reads & {*a.assignments, *b.assignments} or a.assignments.keys() & b.assignments:
                    raise InputError(
                        f"the events {key!r} and {other!r} have equal priorities, so SBML orders "
                        "them at random. That is not supported: give one a higher priority."
                    )

    def lowered(self, events: Mapping[str, NetworkEvent]) -> dict[str, NetworkEvent]:
        """Return events without delays or priorities, in the order in which they take turns."""
        self._refuse_ties(events)
        if any(event.delay for event in events.values()):
            events = {key: self._foreseen(event) for key, event in events.items()}
        found, places, new_name = {}, list[_Place](), self._network.new_name
        for key, event in events.items():
            places += (own := self._places(key, event))
            found[new_name(f"{key}_triggered")] = self._noting(key, event, own)
            if not event.persistent:
                lapsed = LOGIC["not"]([event.trigger]) * (own[0].waits > 0.5)
                found[new_name(f"{key}_lapsed")] = NetworkEvent(lapsed, {own[0].waits.value: ZERO})
        for place in places:
            event, goes = place.event, place.is_due()
            for rival in (x for x in places if x.event is not event):
                if event.priority and rival.event.priority:
                    is_ahead = rival.event.priority > event.priority
                    goes *= LOGIC["not"]([rival.is_due(_earlier(TIME, -_TIE)) * is_ahead])
            values = event.assignments | place.values | {place.waits.value: ZERO}
            found[new_name(place.key)] = NetworkEvent(goes, values)
        return found
