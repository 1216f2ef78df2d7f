"""Searching between the ends of a step, by interval arithmetic, for the first switch that flips and
for a pulse that the step is too long to see. `switches.py` and `pulses.py` build the tests."""

import math
from typing import Any

from bayesbundle.native.kernels import Struct, at, buffers, copy, entry, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints
from bayesbundle.ode.map_kernel import Map
from bayesbundle.ode.work_kernel import MOST_ORDER, TIME, Work, interpolate, move_to, slack

# A switch comes from >, >= or floor().
STRICT, CLOSED, FLOOR = range(3)
# A sliding switch has this level, which is its value in the middle of its layer.
SLIDING = 0.5
# No search divides a time further than its slack, plus this share of the span.
_TINY = 1e-20
# An instant reaches this many of those to either side, so that a search cannot step over it.
_INSTANT = 2.0
# Loose bounds could subdivide for ever, so a search returns after this many. For switches in the
# states, the rest of the step is then tested at its end alone.
_MOST_BOUNDS = 300
# Locating a flip bisects at least every second iteration, so this many narrow it down by 2^-95.
_MOST_ITERATIONS = 200
# The spacing of doubles is at most this share of their size.
_ULP = 2.3e-16


class Bounds(Struct):
    """A test by interval arithmetic. The routine takes (slots, box, weights, out), and gives one if
    the test holds over the whole box. It reads the ranges of these `states` alone."""

    routine: Function[[Doubles, Doubles, Doubles, Doubles], None]
    n_states: int
    states: Ints


class Switches(Struct):
    """The `count` switches that are numbered from `first`."""

    first: int
    count: int
    # This maps (slots, states) to the switches' readings and margins. See `switches.Switch`.
    read: Function[[Doubles, Doubles, Doubles, Doubles], None]
    sides: Map
    # This tests that no switch can flip and flip back unseen.
    flips_show: Bounds


class SearchState(Struct):
    """The switches and possible pulses of a system, and what the last search found."""

    find_flip: Function[[Work, "SearchState", Switches, float], None]
    shorten: Function[[Work, "SearchState", float], None]
    # The switches that depend on the time alone are kept apart from those that depend on states.
    timed: Switches
    crossing: Switches
    # Each switch has a kind, and a state to blame for it: the first whose equation has the switch.
    kinds: Ints
    owners: Ints
    # These test that a step resolves every possible pulse, and every one that matters.
    resolved: Bounds
    harmless: Bounds

    # Each switch has a level, which is among the slots, and its last reading and margin.
    levels: Doubles
    readings: Doubles
    margins: Doubles
    # The margins at the early end of the bracket around a flip.
    early_margins: Doubles
    # These are all readings and all margins just before an instant, and then both just after it.
    beside: Doubles
    # This is set if the system has events, which a single instant can set off.
    finds_instants: int
    # A search finds the first switch that flips, or -1, and two times between which it does.
    flipped: int
    before_flip: float
    past_flip: float
    # A solve counts its flips, and notes the switch that made the last.
    n_flips: int
    last_flipped: int

    # No step up to this time can hide a pulse. The next test looks `look_ahead` steps further.
    resolved_until: float
    look_ahead: float
    # A box holds two times and then, for each state, the ends of its range and of its rate's.
    box: Doubles
    # These are room for the coefficients of one state's polynomial, and for a test's result.
    terms: Doubles

    def __init__(self, w: Work, levels: Doubles, **shared: Any) -> None:
        own = buffers(readings=len(levels), margins=len(levels), early_margins=len(levels))
        own |= buffers(box=2 + 4 * w.n, terms=MOST_ORDER + 1, beside=4 * len(levels))
        # A system that needs no search does not load its code.
        own["find_flip"] = find_flip if len(levels) else None
        own["shorten"] = shorten if shared["resolved"].routine else None
        super().__init__(**shared, **own, levels=levels)


@kernel
def _holds(w: Work, s: SearchState, bounds: Bounds, begin: float, end: float) -> bool:
    """Return whether a test holds between two times. The states' ranges are bounded from the last
    step's polynomial."""
    box, terms = s.box, s.terms
    box[0], box[1] = begin, end
    for k in range(bounds.n_states):
        i, radius = bounds.states[k], (end - begin) / (2 * w.h)
        centre = (begin - w.t) / w.h + radius
        terms[0] = w.y[i]
        for j in range(w.degree):
            terms[j + 1] = w.dense[j * w.size + i]
        # Expand the polynomial about the centre of the interval.
        for first in range(w.degree):
            for j in range(w.degree - 1, first - 1, -1):
                terms[j] += centre * terms[j + 1]
        reach = bend = 0.0
        for j in range(w.degree, 1, -1):
            reach = (reach + abs(terms[j])) * radius
            bend = (bend + j * abs(terms[j])) * radius
        reach, own = (reach + abs(terms[1])) * radius, at(box, 2 + 4 * i)
        own[0], own[1] = terms[0] - reach, terms[0] + reach
        own[2], own[3] = (terms[1] - bend) / w.h, (terms[1] + bend) / w.h
    bounds.routine(w.slots, box, w.weight, terms)
    w.cost += 20 + 3 * w.rates_cost
    return terms[0] == 1


@kernel
def is_resolved(w: Work, s: SearchState, t_new: float) -> bool:
    """Return whether the step to `t_new` resolves every possible pulse. Functions of the time alone
    are tested for several steps at once."""
    if t_new <= s.resolved_until:
        return True
    ahead = t_new + s.look_ahead * (t_new - w.t)
    if not s.resolved.n_states and _holds(w, s, s.resolved, w.t, ahead):
        s.resolved_until, s.look_ahead = ahead, 2 * s.look_ahead + 1
        return True
    tried, s.look_ahead = not (s.resolved.n_states or s.look_ahead), 0.0
    return not tried and _holds(w, s, s.resolved, w.t, t_new)


@entry
def shorten(w: Work, s: SearchState, t_new: float) -> None:
    """Set the step's `growth` to a share of it that can hide no pulse that matters."""
    w.growth, h, failed = 1.0, t_new - w.t, 1.0
    while not _holds(w, s, s.harmless, w.t, w.t + w.growth * h):
        if w.growth * h < slack(w, w.t) + _TINY * w.span:
            return
        failed, w.growth = w.growth, w.growth / 2
    # A few bisections bring the solver close to a distant pulse in fewer steps.
    for _ in range(4 if w.growth < 1 else 0):
        middle = (w.growth + failed) / 2
        if _holds(w, s, s.harmless, w.t, w.t + middle * h):
            w.growth = middle
        else:
            failed = middle


@kernel
def _move_for(w: Work, s: SearchState, switches: Switches, t: float, y: Doubles) -> None:
    """Set the slots that the switches read. Those in the time alone are given no true states."""
    w.slots[TIME] = t
    if switches.first + switches.count > s.timed.count:
        move_to(w, t, y, 0)


@kernel
def first_mismatch(w: Work, s: SearchState, switches: Switches, t: float, y: Doubles) -> int:
    """Return the first switch whose reading differs from its level, or -1. This also fills in
    `readings` and `margins`."""
    _move_for(w, s, switches, t, y)
    first = switches.first
    switches.read(w.slots, y, at(s.readings, first), at(s.margins, first))
    for k in range(first, first + switches.count):
        if s.readings[k] != s.levels[k] and not math.isnan(s.readings[k]):
            return k
    return -1


@kernel
def instant(w: Work, t: float) -> float:
    """Return how far an instant reaches to either side of the time `t`."""
    return _INSTANT * (slack(w, t) + _TINY * w.span)


@kernel
def first_mismatch_on_edge(w: Work, s: SearchState, switches: Switches, t: float) -> int:
    """Return `first_mismatch` for the present states, where a switch whose side reaches its edge
    within the instant reads as it would exactly there: >= holds, and > does not. Rounding would
    otherwise decide whether the two sides of == are ever equal. States move by `w.slope`."""
    count, first, reach = s.timed.count + s.crossing.count, switches.first, instant(w, t)
    # A side is probed along the solution, which the switches in time alone do not read.
    n = w.n if first + switches.count > s.timed.count else 0
    for side in range(2):
        h, own = (2 * side - 1) * reach, at(s.beside, 2 * side * count + first)
        for i in range(n):
            w.trial[i] = w.y[i] + h * w.slope[i]
        _move_for(w, s, switches, t + h, w.trial)
        switches.read(w.slots, w.trial, own, at(own, count))
    first_mismatch(w, s, switches, t, w.y)
    for k in range(first, first + switches.count):
        before, after, margin = s.beside[k], s.beside[2 * count + k], abs(s.margins[k])
        near = min(abs(s.beside[count + k]), abs(s.beside[3 * count + k]))
        far = max(abs(s.beside[count + k]), abs(s.beside[3 * count + k]))
        # A side may cross its edge, or only touch it as a square does.
        on_edge = before > after or before < after or (margin <= near and 2 * margin < far)
        if s.kinds[k] == FLOOR:
            s.readings[k] = max(s.readings[k], before, after)
        elif on_edge and s.levels[k] != SLIDING:
            s.readings[k] = s.kinds[k] == CLOSED
        if s.readings[k] != s.levels[k] and not math.isnan(s.readings[k]):
            return k
    return -1


@kernel
def _mismatch_at(w: Work, s: SearchState, switches: Switches, t: float) -> int:
    """Return `first_mismatch` at a time. If the switches read states, it must be in the last
    step."""
    if switches.first >= s.timed.count:
        interpolate(w, t, w.trial, w.n)
    w.cost += 10 + w.rates_cost
    return first_mismatch(w, s, switches, t, w.trial)


@kernel
def _locate(w: Work, s: SearchState, switches: Switches, early: float, late: float, k: int) -> None:
    """Narrow the bracket around the first flip down to neighbouring times, by the Illinois method
    with bisection as a safeguard. The k-th switch has flipped by `late`."""
    count, outside = switches.first + switches.count, s.margins[k]
    margins, kept, last_side = s.early_margins, 1.0, 0
    _mismatch_at(w, s, switches, early)
    copy(s.margins, margins, count)
    for iteration in range(_MOST_ITERATIONS):
        least = _ULP * max(abs(early), abs(late)) + 1e-30 * w.span
        if late - early <= 2 * least:
            break
        share = kept * margins[k] / (kept * margins[k] - outside)
        if not 0 <= share <= 1 or (iteration > 8 and iteration % 2):
            share = 0.5
        t = min(max(early + share * (late - early), early + least), late - least)
        found = _mismatch_at(w, s, switches, t)
        if found < 0:
            copy(s.margins, margins, count)
            early, kept, outside = t, 1.0, outside / 2 if last_side < 0 else outside
        else:
            late, k, outside = t, found, s.margins[found]
            kept = kept / 2 if last_side > 0 else 1.0
        last_side = -1 if found < 0 else 1
    s.before_flip, s.past_flip, s.flipped = early, late, k


@entry
def find_flip(w: Work, s: SearchState, switches: Switches, end: float) -> None:
    """Find the first flip up to `end`, and set `flipped` and the times around it. If there is none,
    both times say how far the search got."""
    begin, width = w.t, end - w.t
    s.flipped = -1
    for count in range(_MOST_BOUNDS + 1):
        spent = count == _MOST_BOUNDS and switches.flips_show.n_states > 0
        until = end if spent else min(begin + width, end)
        tiny = width <= slack(w, begin) + _TINY * w.span
        if spent or tiny or _holds(w, s, switches.flips_show, begin, until):
            k = _mismatch_at(w, s, switches, until)
            if k >= 0:
                _locate(w, s, switches, begin, until, k)
                return
            if tiny and s.finds_instants and switches.first < s.timed.count:
                s.flipped = first_mismatch_on_edge(w, s, switches, until)
            begin, width = until, 2 * width
            if begin >= end or s.flipped >= 0:
                break
        else:
            width /= 2
    s.before_flip = s.past_flip = begin
