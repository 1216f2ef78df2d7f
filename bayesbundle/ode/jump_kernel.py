"""What happens at an instant: scheduled changes, switches that flip, and events.

A switch keeps its level during a step, so that the step is smooth. An input that delays a jump
lets the old rates act for longer, and the sensitivities jump by that much.

A switch that flips straight back slides (Filippov). Its level then rises from 0 to 1 across a
layer as thin as the tolerance, in which the stiff method finds the mixture that stays there.
"""

import math

from bayesbundle.native.kernels import at, clear, copy, entry, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.map_kernel import push, push_one
from bayesbundle.ode.search_kernel import first_wrong
from bayesbundle.ode.state_kernel import (
    AFTER,
    BEFORE_CHANGE,
    BEFORE_FLIP,
    ENDLESS_EVENT,
    JUMP,
    SCHEDULED,
    SOLVED,
    VALUES,
    CompiledTrack,
    Switches,
    Work,
    evaluate,
    rates_at,
    record,
)

STRICT, CLOSED, FLOOR = range(3)
SLIDING = 0.5
# A layer is so many tolerances of its states thick, and takes at least this many of the span to
# cross.
_LAYER_STATES, _LAYER_TIME = 3.0, 0.01
# An event that fires again within this share of the span is piling up, as a ball's bounces do.
_PILING_UP = 1e-10
_MOST_FIRINGS = 100


@kernel
def _apply_jump(w: Work) -> None:
    record(w, JUMP, 0, 0.0, w.t, w.y)
    evaluate(w, w.jump, w.t, w.y, w.y_new)
    w.y, w.y_new = w.y_new, w.y


@kernel
def _set_levels(w: Work, switches: Switches) -> None:
    """One may depend on those before it."""
    for _ in range(2 * switches.count):
        k = first_wrong(w, switches, w.t, w.y)
        if k < 0:
            return
        w.sliding -= w.gains[k] != 0
        w.levels[k], w.gains[k] = w.readings[k], 0.0


@kernel
def _settle(w: Work) -> None:
    """Set every switch, and fire the events whose conditions have turned true, one at a time."""
    k = -1
    for _ in range(_MOST_FIRINGS * w.n_events + 1):
        _set_levels(w, w.timed)
        _set_levels(w, w.crossing)
        if w.n_events:
            w.triggers(w.slots, w.y, w.holds)
        k = -1
        for event in range(w.n_events - 1, -1, -1):
            if w.holds[event] != 1:
                w.held[event] = 0.0
            elif not w.held[event]:
                k = event
        if k < 0 or 0 < w.t - w.last_fired[k] < _PILING_UP * w.span:
            break
        w.held[k], w.last_fired[k], w.firing[k] = 1.0, w.t, 1.0
        _apply_jump(w)
        w.firing[k] = 0.0
    if k >= 0 and w.status == SOLVED:
        w.status, w.culprit = ENDLESS_EVENT, k


@kernel
def _shift(w: Work, sign: float) -> None:
    """Between sensitivities at a fixed time, and at a time that moves with the jump's `delay`."""
    rates_at(w, w.t, w.y, w.slope)
    for j in range(w.m):
        w.fixed_lanes[j] = w.delay[j] if sign > 0 else 0.0
        if w.delay[j] != 0:
            for i in range(w.n):
                w.y[w.first_lane + i * w.m + j] += sign * w.slope[i] * w.delay[j]


@entry
def change(w: Work, track: CompiledTrack, k: int, row: int) -> None:
    """Apply a row of the k-th track. With no row, only settle."""
    w.fresh = 1
    moves = row >= 0 and k > 0 and w.mode != VALUES
    if moves:
        record(w, BEFORE_CHANGE, k, 0.0, w.t, w.y)
        copy(at(w.fixed_lanes, (1 + w.n + k) * w.m), w.delay, w.m)
        _shift(w, 1.0)
    if row >= 0:
        slots = at(w.slots, SCHEDULED + track.first)
        copy(at(track.rows, row * track.width), slots, track.width)
        if track.n_boluses:
            _apply_jump(w)
            clear(at(slots, track.width - track.n_boluses), track.n_boluses)
    _settle(w)
    if moves:
        record(w, AFTER, 0, 0.0, w.t, w.y)
        _shift(w, -1.0)


@kernel
def _extent(w: Work, k: int) -> float:
    """How much the k-th crossing's side changes over the range of its states. It has the sign of
    the side's slope in the state that matters most."""
    f, row = w.crossing.sides, k - w.crossing.first
    total = largest = 0.0
    for e in range(f.starts[2 * row + 1], f.starts[2 * row + 2]):
        i = f.columns[e]
        part = w.entries[e] * (w.peak[i] + w.least[i])
        total += abs(part)
        largest = part if abs(part) > abs(largest) else largest
    return math.copysign(total, largest)


@kernel
def _slide(w: Work, k: int, sides: Doubles) -> None:
    """If the crossing has come back without leaving its layer, let it slide, and with it the
    others on the same surface, such as the two halves of a sign()."""
    first, speed, extent = w.crossing.first, w.speeds[k], abs(_extent(w, k))
    swing = abs(speed) + abs(w.last_speed[k])
    thickness = w.rtol * max(_LAYER_STATES * extent, _LAYER_TIME * w.span * swing)
    since, w.last_flip[k], w.last_speed[k] = w.t - w.last_flip[k], w.t, speed
    if not (w.families[k] >= 0 and extent > 0 and swing * since < thickness):
        return
    for j in range(first, first + w.crossing.count):
        # On the side of larger states, so that an amount which slides at zero is not negative.
        own = thickness * _extent(w, j) / extent
        if w.families[j] == w.families[k] and abs(sides[j - first]) < 1e-3 * abs(own):
            w.sliding += w.gains[j] == 0
            w.levels[j], w.gains[j], w.centres[j] = SLIDING, 1 / abs(own), own / 2
    # Or error control would chase a state that has never been larger than the layer.
    f = w.crossing.sides
    for e in range(f.starts[2 * (k - first) + 1], f.starts[2 * (k - first) + 2]):
        if w.entries[e] != 0:
            i, scale = f.columns[e], 0.1 * thickness / (w.rtol * abs(w.entries[e]))
            w.least[i], w.peak[i] = max(w.least[i], 0.1 * scale), max(w.peak[i], scale)
    w.stiff, w.h = 1, thickness / swing


@kernel
def _stays_in_layer(w: Work, k: int, sides: Doubles) -> bool:
    """Whether a step's error alone took the k-th crossing out, as its rate points back in. The
    layer then moves along with it."""
    first = w.crossing.first
    if not w.speeds[k] * (sides[k - first] - w.centres[k]) < 0:
        return False
    for j in range(first, first + w.crossing.count):
        if w.families[j] == w.families[k] and w.gains[j] != 0:
            side, half = sides[j - first], 0.5 / w.gains[j]
            w.centres[j] = min(max(w.centres[j], side - half), side + half)
    return True


@entry
def flip(w: Work, k: int) -> None:
    """Flip the k-th switch, which the solution has just passed."""
    switches = w.timed if k < w.timed.count else w.crossing
    f, row, sides = switches.sides, k - switches.first, w.margins
    w.fresh = 1
    w.flips += 1
    moves = w.mode != VALUES or k >= w.timed.count
    if moves:
        rates_at(w, w.t, w.y, w.slope)
        f.slopes(w.slots, w.y, sides, w.entries)
        push_one(f, w.entries, w.along_time, w.slope, at(w.speeds, switches.first))
        if w.gains[k] != 0 and _stays_in_layer(w, k, sides):
            return
        # Where a layer ends, the rates do not jump.
        moves = w.speeds[k] != 0 and w.gains[k] == 0
    if moves:
        record(w, BEFORE_FLIP, k, w.speeds[k], w.t, w.y)
        push(f, w.entries, w.m, w.fixed_lanes, at(w.y, w.first_lane), w.side_lanes)
        for j in range(w.m):
            w.delay[j] = -w.side_lanes[row * w.m + j] / w.speeds[k]
        _shift(w, 1.0)
    _settle(w)
    if moves:
        record(w, AFTER, 0, 0.0, w.t, w.y)
        _shift(w, -1.0)
        if k >= w.timed.count:
            f.slopes(w.slots, w.y, sides, w.entries)
            _slide(w, k, sides)
