"""What happens at an instant: scheduled changes, switches that flip, and events.

A switch keeps its level during a step, so that the step is smooth. An input that delays a jump
lets the old rates act for longer, and the sensitivities jump by that much.

An event's condition may hold for an instant alone, as t == 5 does. So in a system with events, a
flip is first made with every switch that is near its edge exactly on it, and then just past it.

A switch that flips straight back *slides*, in Filippov's sense. Its value then rises from 0 to 1
across a boundary layer as thin as the tolerance, and the stiff method finds the mixture of both
branches that keeps the solution in the layer.
"""

import math
from typing import Any

from bayesbundle.native.kernels import Struct, at, buffers, clear, copy, entry, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints
from bayesbundle.ode.course_kernel import CompiledTrack
from bayesbundle.ode.failure_kernel import SOLVED, Cause
from bayesbundle.ode.map_kernel import Map, push, push_one
from bayesbundle.ode.past_kernel import Past, due_break, mark, pass_break
from bayesbundle.ode.record_kernel import AFTER, BEFORE_CHANGE, BEFORE_FLIP, JUMP, record
from bayesbundle.ode.search_kernel import (
    SLIDING,
    SearchState,
    Switches,
    first_mismatch,
    first_mismatch_on_edge,
    instant,
)
from bayesbundle.ode.work_kernel import (
    RESTING,
    SCHEDULED,
    VALUES,
    Work,
    evaluate,
    move_to,
    rates_at,
)

# An update may read the switches in time, or those in the states, as they are exactly on an edge.
_NO_EDGE, _TIMED_EDGE, _CROSSING_EDGE = range(3)
# The clock moves this many of an instant's reaches to leave it. A flip may be one reach early.
_PAST_INSTANT = 2.5
# A layer is at least this many tolerances of its states thick, so that error control resolves it,
_LAYER_STATES = 3.0
# and takes at least this many tolerances of the span to cross, even if those states are all zero.
_LAYER_TIME = 0.01
# An event that fires again within this share of the span is piling up, as a ball's bounces do.
_PILING_UP = 1e-10
# Events that fire this often each, on average, in one instant are triggering each other for ever.
_MOST_FIRINGS = 100


class JumpState(Struct):
    """The state of a system's events, and of its switches as they flip and slide."""

    change: Function[[Work, "JumpState", CompiledTrack, int, int], None]
    flip: Function[[Work, "JumpState", int, int], None]
    meet_break: Function[[Work, "JumpState"], None]
    search: SearchState
    # This is null unless the system has delays.
    past: Past
    # This map gives the states after the boluses and the assignments of the event that is firing.
    jump: Map
    # These are the sensitivities of the present jump's time.
    delay: Doubles

    n_events: int
    # This maps (slots, states) to `holds`: whether each event's condition is true.
    triggers: Function[[Doubles, Doubles, Doubles], None]
    holds: Doubles
    # An event fires when its condition holds and had not `held` before. See `Event.at_start`.
    held: Doubles
    at_start: Ints
    # Each event has a slot that is one while it fires, and the time at which it last did.
    firing: Doubles
    last_fired: Doubles

    # Switches in the same states share a family, and may slide together. It is -1 if one cannot.
    families: Ints
    # A sliding switch's value is its level plus gain * (side - centre). Other gains are zero.
    gains: Doubles
    centres: Doubles
    # These are the switches' sides at a flip, with their rates of change and their sensitivities.
    sides: Doubles
    speeds: Doubles
    side_lanes: Doubles
    # Each switch remembers the time of its last flip, and its side's rate of change then.
    last_flip: Doubles
    last_speed: Doubles

    def __init__(self, w: Work, is_scheduled: bool, **fields: Any) -> None:
        events, count = fields["n_events"], len(fields["families"])
        own = buffers(holds=events, held=events, last_fired=events, side_lanes=count * w.m)
        own |= buffers(delay=w.m, sides=count, speeds=count, last_flip=count, last_speed=count)
        # A system to which nothing happens does not load this code.
        own["change"] = change if count or events or is_scheduled else None
        own["meet_break"] = meet_break if fields["past"] else None
        super().__init__(**fields, **own, flip=flip if count else None)


@kernel
def _note_break(w: Work, s: JumpState, order: int) -> None:
    """Tell the past, if one is kept, that a derivative of this order jumps now."""
    if s.past and not w.slots[RESTING]:
        mark(w, s.past, order)


@kernel
def _apply_jump(w: Work, s: JumpState) -> None:
    """Apply the boluses that are in the slots, and the assignments of an event that is firing."""
    record(w, JUMP, 0, 0.0, w.t, w.y)
    evaluate(w, s.jump, w.t, w.y, w.y_new)
    _note_break(w, s, 0)
    w.y, w.y_new = w.y_new, w.y


@kernel
def _set_levels(w: Work, s: JumpState, switches: Switches, on_edge: bool) -> None:
    """Set each switch to its reading. They are set one at a time, since one may depend on those
    before it."""
    for _ in range(2 * switches.count):
        if on_edge:
            k = first_mismatch_on_edge(w, s.search, switches, w.t)
        else:
            k = first_mismatch(w, s.search, switches, w.t, w.y)
        if k < 0:
            return
        w.sliding -= s.gains[k] != 0
        s.search.levels[k], s.gains[k] = s.search.readings[k], 0.0


@kernel
def _update_discrete(w: Work, s: JumpState, edge: int) -> bool:
    """Set every switch, and fire the events whose conditions have turned true, one at a time.
    Return whether any fired."""
    k, fired = -1, False
    for _ in range(_MOST_FIRINGS * s.n_events + 1):
        _set_levels(w, s, s.search.timed, edge == _TIMED_EDGE)
        _set_levels(w, s, s.search.crossing, edge == _CROSSING_EDGE)
        if s.n_events:
            s.triggers(w.slots, w.y, s.holds)
        k = -1
        for event in range(s.n_events - 1, -1, -1):
            if s.holds[event] != 1:
                s.held[event] = 0.0
            elif not s.held[event]:
                k = event
        if k < 0 or 0 < w.t - s.last_fired[k] < _PILING_UP * w.span:
            break
        s.held[k], s.last_fired[k], s.firing[k] = 1.0, w.t, 1.0
        _apply_jump(w, s)
        s.firing[k], fired = 0.0, True
    if k >= 0 and w.status == SOLVED:
        w.status, w.culprit = Cause.ENDLESS_EVENT, k
    return fired


@kernel
def _leave_instant(w: Work) -> None:
    """Move just past the present instant, so that its other flips cannot fire an event again."""
    h = _PAST_INSTANT * instant(w, w.t)
    rates_at(w, w.t, w.y, w.slope)
    w.t += h
    for i in range(w.n):
        w.y[i] += h * w.slope[i] if math.isfinite(w.slope[i]) else 0.0


@kernel
def _shift(w: Work, s: JumpState, sign: float) -> None:
    """Convert the sensitivities at a fixed time to those at the time of the jump, which moves with
    the inputs by `delay`. A negative `sign` converts them back."""
    rates_at(w, w.t, w.y, w.slope)
    for j in range(w.m):
        w.fixed_lanes[j] = s.delay[j] if sign > 0 else 0.0
        if s.delay[j] != 0:
            for i in range(w.n):
                w.y[w.first_lane + i * w.m + j] += sign * w.slope[i] * s.delay[j]


@entry
def change(w: Work, s: JumpState, track: CompiledTrack, k: int, row: int) -> None:
    """Apply a row of the k-th track, and update the switches and events. If `row` is negative, only
    update them, as they are exactly at this time."""
    w.restart = 1
    moves = row >= 0 and k > 0 and w.mode != VALUES
    if moves:
        record(w, BEFORE_CHANGE, k, 0.0, w.t, w.y)
        copy(at(w.fixed_lanes, (1 + w.n + k) * w.m), s.delay, w.m)
        _shift(w, s, 1.0)
    if row >= 0:
        slots = at(w.slots, SCHEDULED + track.first)
        copy(at(track.rows, row * track.width), slots, track.width)
        _note_break(w, s, 1)
        if track.n_boluses:
            _apply_jump(w, s)
            clear(at(slots, track.width - track.n_boluses), track.n_boluses)
    _update_discrete(w, s, _TIMED_EDGE if row < 0 and s.n_events else _NO_EDGE)
    if moves:
        record(w, AFTER, 0, 0.0, w.t, w.y)
        _shift(w, s, -1.0)


@entry
def meet_break(w: Work, s: JumpState) -> None:
    """Let the moment that is due pass its break. If a state jumped there, the rates do so now."""
    order = due_break(w, s.past, s.delay)
    # A kink makes the sensitivities' rates jump.
    w.restart |= order <= 1
    if order:
        pass_break(w, s.past, order)
        return
    _shift(w, s, 1.0)
    pass_break(w, s.past, order)
    _update_discrete(w, s, _NO_EDGE)
    _shift(w, s, -1.0)


@kernel
def _extent(w: Work, s: JumpState, k: int) -> float:
    """Return how much the k-th switch's side changes over the range of its states. The result has
    the sign of the side's slope in the state that matters most."""
    f, row = s.search.crossing.sides, k - s.search.crossing.first
    total = largest = 0.0
    for e in range(f.starts[2 * row + 1], f.starts[2 * row + 2]):
        i = f.columns[e]
        part = w.entries[e] * (w.peak[i] + w.least[i])
        total += abs(part)
        largest = part if abs(part) > abs(largest) else largest
    return math.copysign(total, largest)


@kernel
def _slide(w: Work, s: JumpState, k: int) -> None:
    """Let the k-th switch slide if it has flipped back without leaving its layer. The others on the
    same surface slide with it, such as the two halves of a sign()."""
    f, first = s.search.crossing.sides, s.search.crossing.first
    speed, extent = s.speeds[k], abs(_extent(w, s, k))
    swing = abs(speed) + abs(s.last_speed[k])
    thickness = w.rtol * max(_LAYER_STATES * extent, _LAYER_TIME * w.span * swing)
    since, s.last_flip[k], s.last_speed[k] = w.t - s.last_flip[k], w.t, speed
    if not (s.families[k] >= 0 and extent > 0 and swing * since < thickness):
        return
    for j in range(first, first + s.search.crossing.count):
        # The layer lies toward larger states, so that an amount sliding at zero is not negative.
        own = thickness * _extent(w, s, j) / extent
        if s.families[j] == s.families[k] and abs(s.sides[j - first]) < 1e-3 * abs(own):
            w.sliding += s.gains[j] == 0
            s.search.levels[j], s.gains[j], s.centres[j] = SLIDING, 1 / abs(own), own / 2
    # Widen the tolerance of a state that has never been larger than the layer, or error control
    # would chase it.
    for e in range(f.starts[2 * (k - first) + 1], f.starts[2 * (k - first) + 2]):
        if w.entries[e] != 0:
            i, scale = f.columns[e], 0.1 * thickness / (w.rtol * abs(w.entries[e]))
            w.least[i], w.peak[i] = max(w.least[i], 0.1 * scale), max(w.peak[i], scale)
    w.stiff, w.next_h = 1, thickness / swing


@kernel
def _stays_in_layer(s: JumpState, k: int) -> bool:
    """Return whether only a step's error took the k-th switch out of its layer, in that its side is
    heading back in. If so, move the layer along with it."""
    first = s.search.crossing.first
    if not s.speeds[k] * (s.sides[k - first] - s.centres[k]) < 0:
        return False
    for j in range(first, first + s.search.crossing.count):
        if s.families[j] == s.families[k] and s.gains[j] != 0:
            side, half = s.sides[j - first], 0.5 / s.gains[j]
            s.centres[j] = min(max(s.centres[j], side - half), side + half)
    return True


@entry
def flip(w: Work, s: JumpState, k: int, stays: int) -> None:
    """Flip the k-th switch, which the solution has just reached. A switch in time `stays` on its
    edge if that is set, so that outputs can be written there, and must then be flipped again."""
    search, is_crossing = s.search, k >= s.search.timed.count
    switches = search.crossing if is_crossing else search.timed
    f, row, w.restart = switches.sides, k - switches.first, 1
    search.n_flips, search.last_flipped = search.n_flips + 1, k
    _note_break(w, s, 1)
    moves = w.mode != VALUES or is_crossing
    if moves:
        rates_at(w, w.t, w.y, w.slope)
        move_to(w, w.t, w.y, w.m)
        f.slopes(w.slots, w.y, s.sides, w.entries)
        along_time = s.past.along_time if s.past else w.along_time
        push_one(f, w.entries, along_time, w.slope, at(s.speeds, switches.first))
        if s.gains[k] != 0 and _stays_in_layer(s, k):
            return
        # Where a layer ends, the rates do not jump.
        moves = s.speeds[k] != 0 and s.gains[k] == 0
    if moves:
        record(w, BEFORE_FLIP, k, s.speeds[k], w.t, w.y)
        push(f, w.entries, w.m, w.fixed_lanes, at(w.y, w.first_lane), s.side_lanes)
        for j in range(w.m):
            s.delay[j] = -s.side_lanes[row * w.m + j] / s.speeds[k]
        _shift(w, s, 1.0)
    if s.n_events and not stays and (not is_crossing or _update_discrete(w, s, _CROSSING_EDGE)):
        _leave_instant(w)
    _update_discrete(w, s, _TIMED_EDGE if stays else _NO_EDGE)
    if moves:
        record(w, AFTER, 0, 0.0, w.t, w.y)
        _shift(w, s, -1.0)
        if is_crossing:
            f.slopes(w.slots, w.y, s.sides, w.entries)
            _slide(w, s, k)
