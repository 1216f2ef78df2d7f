"""The solution so far, for equations with delays: the method of steps, with dense output.

Each step's polynomials are kept in a *record*, with their sensitivities. Record zero holds the
constant states before the start, and the *open* record, number `count`, is for the step in
progress. A *moment* is the time minus a lag.

A record may begin with a *break*, at which a derivative of that `ORDER` jumps. Breaks cut the past
into smooth *segments*. A moment is only looked up in its own segment, and the solver stops where it
meets the next, which makes a break of one order more (Bellen and Zennaro 2003).
"""

import math
from typing import Any

import numpy as np

from bayesbundle.native.kernels import Struct, at, buffers, clear, copy, entry, inlined, kernel
from bayesbundle.native.signatures import Doubles, Ints
from bayesbundle.ode.failure_kernel import Cause
from bayesbundle.ode.lanes_kernel import WIDTH, load, plus, scaled, store
from bayesbundle.ode.map_kernel import Map, push, push_one
from bayesbundle.ode.work_kernel import MOST_ORDER, RESTING, TIME, Work, rates_at, slack

# These are the places in a record. From HEAD on come the sensitivities of the time of its break,
# and then each kept state's coefficients, every one followed by its sensitivities.
START, LENGTH, ORDER, HEAD = range(4)
_TERMS = MOST_ORDER + 1
# A record without a break has this order.
SMOOTH = 99
# The records take up this many numbers, and then the oldest are overwritten. An array so large gets
# its zeroed pages only as they are used, so a short solve does not pay for it.
_MOST_NUMBERS = 2**23
# The records of a very large system get more room, enough for this many.
_FEWEST_RECORDS = 257
# A step may read this many past steps. Error control alone could step over a brief past event.
_MOST_COVERED = 4
# A lag that varies counts as having reached a break within this share of the span.
_NEAR_BREAK = 1e-10


class Past(Struct):
    """The records, and where each moment stands in them."""

    # This map gives the moments. With `are_fixed` lags, each moves as fast as the time.
    moments: Map
    n_moments: int
    are_fixed: int
    # Breaks are followed up to this order.
    most_order: int
    n_kept: int
    kept: Ints
    # Each past value has a moment and a kept state. The values are the last of `Work.fixed`.
    n_values: int
    moment_of: Ints
    kept_of: Ints
    # Each moment has a slot that is one while it lies before the start.
    early: Doubles

    records: Doubles
    room: int
    width: int
    mask: int
    count: int
    # A moment's segment begins with the record `first`, at the time `since`. The search for the
    # next break has got as far as `following`, and the last look-up read `cursor`.
    first: Ints
    since: Doubles
    following: Ints
    cursor: Ints
    # These are the moments, laid out as a solution vector, and how fast each moves.
    moment: Doubles
    speeds: Doubles
    # This is `Work.along_time`, with the past values' rates of change.
    along_time: Doubles

    # A look-up sets `overlaps` if it reads the open step, whose record may hold a guess at it.
    overlaps: int
    has_guess: int
    earlier: Doubles
    # `plan` finds the moment that must first pass a break, or -1, and whether it moves back.
    due: int
    is_backward: int
    # Otherwise the next step ends by `until`, is at most `longest`, and overlaps beyond `shortest`.
    until: float
    longest: float
    shortest: float

    def __init__(self, w: Work, **fields: Any) -> None:
        count, widest = fields["n_moments"], HEAD + w.m + fields["n_kept"] * _TERMS * (1 + w.m)
        room = max(_MOST_NUMBERS, _FEWEST_RECORDS * widest)
        own = buffers(records=room, since=count, speeds=count, earlier=w.size)
        own |= buffers(moment=count * (1 + w.m), along_time=w.along_time.size)
        own |= buffers(np.int64, first=count, following=count, cursor=count)
        super().__init__(**fields, **own, room=room)


@inlined
def _record(p: Past, number: int) -> Doubles:
    return at(p.records, (1 + ((number - 1) & p.mask) if number else 0) * p.width)


@inlined
def _has_edge(p: Past, k: int) -> bool:
    """Return whether the k-th moment's segment is known to end."""
    return p.following[k] <= p.count and _record(p, p.following[k])[ORDER] < SMOOTH


@kernel
def _fill(w: Work, p: Past, number: int, degree: int) -> None:
    """Write the present states to a record, with so many terms of the step's polynomials."""
    line, m = _record(p, number), w.m
    line[START], line[LENGTH] = w.t, w.h if degree else 1.0
    for j in range(p.n_kept):
        own, i = at(line, HEAD + m + j * _TERMS * (1 + m)), p.kept[j]
        for power in range(degree + 1):
            source = at(w.dense, (power - 1) * w.size) if power else w.y
            own[power * (1 + m)] = source[i]
            copy(at(source, w.first_lane + i * m), at(own, power * (1 + m) + 1), m)
        clear(at(own, (degree + 1) * (1 + m)), (MOST_ORDER - degree) * (1 + m))


@kernel
def _open(w: Work, p: Past, t: float) -> None:
    p.count, p.has_guess = p.count + 1, 0
    line = _record(p, p.count)
    line[START], line[ORDER] = t, SMOOTH
    clear(at(line, HEAD), w.m)


@kernel
def mark(w: Work, p: Past, order: int) -> None:
    """Note a break at the present time. A jump's time has the time's own sensitivities."""
    line = _record(p, p.count)
    if order <= p.most_order:
        line[START], line[ORDER] = w.t, min(line[ORDER], order)
    for j in range(w.m if order == 0 else 0):
        line[HEAD + j] = w.fixed_lanes[j] if w.fixed_lanes[j] != 0 else line[HEAD + j]


@kernel
def begin(w: Work, p: Past) -> None:
    """Forget the last solve, and take the present states for those before the start."""
    p.width, p.mask = HEAD + w.m + p.n_kept * _TERMS * (1 + w.m), 1
    while (2 * p.mask + 3) * p.width <= p.room:
        p.mask = 2 * p.mask + 1
    p.count, p.due, p.along_time[0] = 0, -1, 1.0
    _fill(w, p, 0, 0)
    _open(w, p, w.t)
    mark(w, p, 0)
    for k in range(p.n_moments):
        p.first[k], p.following[k], p.cursor[k] = 0, 1, 0
        p.early[k], p.since[k], p.speeds[k] = 1.0, -math.inf, 1.0


@kernel
def guess(w: Work, p: Past) -> None:
    """Let look-ups within the open step read its last attempt, whose `dense` must be filled in."""
    _fill(w, p, p.count, w.degree)
    p.has_guess = 1


@kernel
def keep(w: Work, p: Past, end: float) -> None:
    """Keep the step that is being accepted, as far as `end`."""
    _fill(w, p, p.count, w.degree)
    _open(w, p, end)


@kernel
def _find_moments(w: Work, p: Past, y: Doubles, m: int) -> None:
    f = p.moments
    if m:
        f.slopes(w.slots, y, p.moment, w.entries)
        push(f, w.entries, m, w.fixed_lanes, at(y, w.first_lane), at(p.moment, p.n_moments))
    else:
        f.values(w.slots, y, p.moment)


@kernel
def _seek(w: Work, p: Past, k: int) -> None:
    """Move the k-th cursor to the record of its moment, or to the nearest in its segment."""
    moment, first, last = p.moment[k], p.first[k], p.following[k] - 1
    if not _has_edge(p, k):
        last = p.count if p.has_guess or first == p.count else p.count - 1
        p.overlaps |= moment > _record(p, p.count)[START] + slack(w, moment)
    number = min(max(p.cursor[k], first), last)
    while number < last and moment >= _record(p, number + 1)[START]:
        number += 1
    while number > first and moment < _record(p, number)[START]:
        number -= 1
    p.cursor[k] = number


@entry
def recall(w: Work, p: Past, y: Doubles, m: int) -> None:
    """Set the past values for the time in the slots, with m lanes of their sensitivities."""
    if w.slots[RESTING]:
        return
    _find_moments(w, p, y, m)
    for k in range(p.n_moments):
        _seek(w, p, k)
    each, row = 1 + w.m, 1 + w.constants.n_outputs - p.n_values
    for v in range(p.n_values):
        k, i = p.moment_of[v], p.kept[p.kept_of[v]]
        line = _record(p, p.cursor[k])
        own = at(line, HEAD + w.m + p.kept_of[v] * _TERMS * each)
        part = max((p.moment[k] - line[START]) / line[LENGTH], 0.0)
        value, slope = own[MOST_ORDER * each], 0.0
        for power in range(MOST_ORDER - 1, -1, -1):
            slope, value = value + part * slope, own[power * each] + part * value
        slope /= line[LENGTH]
        # Noise of the wrong sign would make a root or a power impossible.
        is_noise = -w.rtol * w.scale[i] < min(value, w.lowest[i])
        w.fixed[row + v - 1] = max(value, 0.0) if is_noise else value
        p.along_time[row + v] = slope * p.speeds[k]
        for j in range(0, m, WIDTH):
            lanes = load(own, MOST_ORDER * each + 1 + j)
            for power in range(MOST_ORDER - 1, -1, -1):
                lanes = plus(load(own, power * each + 1 + j), part, lanes)
            moved = scaled(slope, load(p.moment, p.n_moments + k * m + j))
            store(w.fixed_lanes, (row + v) * m + j, plus(lanes, 1.0, moved))
    w.cost += 8 * p.n_moments + p.n_values * (6 + m)


@inlined
def _reach(w: Work, p: Past) -> float:
    """Return how near to a break a moment counts as being on it."""
    return 2 * slack(w, w.t) + (0.0 if p.are_fixed else _NEAR_BREAK * w.span)


@kernel
def _plan_moment(w: Work, p: Past, k: int) -> None:
    moment, speed, reach = p.moment[k], p.speeds[k], _reach(w, p)
    while p.following[k] < p.count and not _has_edge(p, k):
        p.following[k] += 1
    if not moment <= w.t + reach:
        w.status = Cause.NEGATIVE_DELAY
    if max(p.cursor[k], 1) <= p.count - p.mask:
        w.status = Cause.LONG_DELAY
    ahead = _record(p, p.following[k])[START] - moment if _has_edge(p, k) else math.inf
    behind = moment - p.since[k]
    if ahead < (reach if speed >= 0 else -reach) or (ahead == 0 and speed >= 0):
        p.due, p.is_backward = k, 0
    elif behind < (reach if speed < 0 else -reach):
        p.due, p.is_backward = k, 1
    elif speed != 0:
        p.until = min(p.until, w.t + (ahead if speed > 0 else -behind) / speed)
    if p.first[k] and speed > 0:
        _seek(w, p, k)
        p.shortest = min(p.shortest, (w.t - moment) / speed)
        if p.cursor[k] + _MOST_COVERED < p.count:
            covered = _record(p, p.cursor[k] + _MOST_COVERED)[START] - moment
            p.longest = min(p.longest, max(covered / speed, 100 * reach))


@kernel
def plan(w: Work, p: Past) -> None:
    """Find out what limits the next step, or which moment must pass a break first."""
    p.due, p.has_guess, p.overlaps = -1, 0, 0
    p.until = p.longest = p.shortest = math.inf
    if _record(p, p.count)[ORDER] < SMOOTH:
        _fill(w, p, p.count, 0)
    w.slots[TIME] = w.t
    if p.are_fixed:
        _find_moments(w, p, w.y, 0)
    else:
        rates_at(w, w.t, w.y, w.trial)
        p.moments.slopes(w.slots, w.y, p.moment, w.entries)
        push_one(p.moments, w.entries, w.along_time, w.trial, p.speeds)
    for k in range(p.n_moments):
        _plan_moment(w, p, k)


@kernel
def share_before_break(w: Work, p: Past, t_new: float) -> float:
    """Return one, or the share of the attempted step after which a lag that varies met a break."""
    share, reach, w.slots[TIME] = 1.0, _reach(w, p), t_new
    p.moments.values(w.slots, w.y_new, p.moment)
    w.slots[TIME] = w.t
    for k in range(p.n_moments):
        reached = p.moment[k]
        edge = _record(p, p.following[k])[START] if _has_edge(p, k) else math.inf
        if not p.since[k] - reach <= reached <= edge + reach:
            p.moments.values(w.slots, w.y, p.earlier)
            gap = (edge if reached > edge else p.since[k]) - p.earlier[k]
            share = min(share, min(max(gap / (reached - p.earlier[k]), 0.1), 0.999))
    return share


@kernel
def due_break(w: Work, p: Past, delay: Doubles) -> int:
    """Return the order of the break that is due. Write the sensitivities of the time at which the
    moment meets it to `delay`."""
    k, w.slots[TIME] = p.due, w.t
    line = _record(p, p.first[k] if p.is_backward else p.following[k])
    _find_moments(w, p, w.y, w.m)
    for j in range(w.m):
        lead = line[HEAD + j] - p.moment[p.n_moments + k * w.m + j]
        delay[j] = lead / p.speeds[k] if p.speeds[k] != 0 else 0.0
    return int(line[ORDER])


@kernel
def pass_break(w: Work, p: Past, order: int) -> None:
    """Move the moment that is due into its next segment."""
    k, p.due = p.due, -1
    if p.is_backward:
        p.following[k], p.first[k] = p.first[k], p.first[k] - 1
        while p.first[k] and _record(p, p.first[k])[ORDER] == SMOOTH:
            if p.first[k] <= p.count - p.mask:
                w.status = Cause.LONG_DELAY
                return
            p.first[k] -= 1
    else:
        p.first[k], p.following[k] = p.following[k], p.following[k] + 1
    p.since[k] = _record(p, p.first[k])[START] if p.first[k] else -math.inf
    p.early[k] = p.first[k] == 0
    mark(w, p, order + 1)
