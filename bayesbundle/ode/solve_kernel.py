"""A whole solve: its constants and lanes, the steady start, the schedule with its cycles, and the
steady end."""

import math

from bayesbundle.native.kernels import at, clear, copy, entry, kernel
from bayesbundle.native.signatures import Doubles, Ints
from bayesbundle.ode.jump_kernel import CLOSED, FLOOR
from bayesbundle.ode.lanes_kernel import WIDTH
from bayesbundle.ode.output_kernel import is_due, write
from bayesbundle.ode.search_kernel import first_wrong
from bayesbundle.ode.state_kernel import (
    FORWARD,
    LATE_DOSE,
    NEGATIVE_LAG,
    NO_STEADY_STATE,
    NOT_FINITE,
    OUTPUT,
    RESTING,
    SCHEDULED,
    SOLVED,
    STEP_VANISHED,
    TAPED,
    TIME,
    TOLERANCE,
    TOO_MANY_STEPS,
    VALUES,
    CompiledTrack,
    Course,
    Cycle,
    Solve,
    Work,
    lanes_norm,
    record,
    slack,
    weigh,
)

# A state that starts at zero has no scale of its own, so it borrows this share of the largest.
_BORROWED_SCALE = 1e-12
# The wait for a steady state grows fourfold, at least and at most so many times.
_FEWEST_WAITS, _MOST_WAITS = 3, 40
# It is reached when changes and net rates are within so many tolerances, and no switch in time is
# due within so many spans.
_STEADY, _EVER = 10.0, 1e12
# A cycle repeats at most so often. After the second number, rounding may be all that moves it.
_MOST_REPEATS, _MANY_REPEATS = 2000, 60
# Its changes are summed ahead when two ratios between them agree to this share of their gap to one.
_SAME_RATIO, _HIGHEST_RATIO = 0.02, 1 - 1e-6


@kernel
def _begin(w: Work, inputs: Doubles) -> None:
    """The constants, and a lane for each wanted input that moves any of them."""
    f, n_live = w.constants, 0
    if w.mode == VALUES:
        f.values(w.slots, inputs, w.fixed)
    else:
        f.slopes(w.slots, inputs, w.fixed, w.entries)
    if w.mode == FORWARD:
        for j in range(w.n_inputs):
            w.lane_of[j] = -1
        for e in range(f.starts[2 * f.n_outputs]):
            j = f.columns[e]
            if w.entries[e] != 0 and w.wanted[j] and w.lane_of[j] < 0:
                w.lane_of[j], w.input_of[n_live] = n_live, j
                n_live += 1
    m = w.m = (n_live + WIDTH - 1) // WIDTH * WIDTH
    w.n_live, w.size = n_live, w.first_lane + w.n * m
    clear(w.fixed_lanes, (1 + f.n_outputs) * m)
    for row in range(f.n_outputs if m else 0):
        for e in range(f.starts[2 * row], f.starts[2 * row + 2]):
            if w.lane_of[f.columns[e]] >= 0:
                w.fixed_lanes[(1 + row) * m + w.lane_of[f.columns[e]]] = w.entries[e]
    for j in range(m):
        # An effect under a thousandth, for a change by the input's own size, is none.
        value = abs(inputs[w.input_of[j]]) if j < n_live else 0.0
        w.lane_floor[j] = 1e-3 / value if value > 0 else 1e-3


@kernel
def _write_due(w: Work, course: Course, out: Doubles) -> None:
    """The outputs for this very time."""
    while w.status == SOLVED and is_due(w, course, w.t + slack(w, w.t)):
        write(w, w.y, out)
        record(w, OUTPUT, 0, 0.0, w.t, w.y)


@kernel
def _holds_at_flip(w: Work, k: int, t: float) -> bool:
    """Whether the k-th switch has its new level at the very time of its flip, as t >= 5 has."""
    first_wrong(w, w.timed, t, w.y)
    rises = w.readings[k] > w.levels[k]
    return rises == (w.kinds[k] == CLOSED or w.kinds[k] == FLOOR)


@kernel
def _run_until(w: Work, course: Course, out: Doubles, stop: float, longest: float) -> None:
    """Through every flip on the way. Those in time alone are found before stepping."""
    limit, until, past, timed = w.open_until, w.t, w.t, -1
    searched = False
    while w.status == SOLVED and (w.t < stop or searched or w.timed.count):
        if not searched:
            until, timed, w.open_until = stop, -1, limit
            if w.timed.count:
                w.find_flip(w, w.timed, stop + slack(w, stop))
                timed, past = w.flipped, w.past_flip
                until = w.before_flip if timed >= 0 else min(w.before_flip, stop)
            if timed >= 0 and _holds_at_flip(w, timed, past):
                w.open_until = min(limit, until - slack(w, until))
        w.advance(w, course, out, until, longest)
        searched = w.flipped >= 0
        if searched:
            w.last_flipped = w.flipped
            w.flip(w, w.flipped)
        elif timed >= 0 and w.status == SOLVED:
            _write_due(w, course, out)
            w.t, w.last_flipped = past, timed
            w.flip(w, timed)
        elif w.t >= stop:
            break
    w.open_until = limit


@kernel
def _unsteady_state(w: Work) -> int:
    """The first whose net rate is not lost among its flows, or that has moved since `earlier`."""
    f = w.rates
    w.slots[TIME] = w.t
    f.slopes(w.slots, w.y, w.trial, w.entries)
    weigh(w, w.y)
    for i in range(w.size):
        w.earlier[i] -= w.y[i]
    for i in range(w.n):
        row, flows = f.n_hubs + i, 0.0
        for e in range(f.starts[2 * row + 1], f.starts[2 * row + 2]):
            flows += abs(w.entries[e]) / w.weight[f.columns[e]]
        if abs(w.trial[i]) > _STEADY * flows or abs(w.earlier[i]) * w.weight[i] > _STEADY:
            return i
    return 0 if w.m and not lanes_norm(w, at(w.earlier, w.first_lane), w.y) < _STEADY else -1


@kernel
def _equilibrate(w: Work, course: Course, out: Doubles) -> None:
    """By running on, which keeps conserved quantities and finds the state that is reached."""
    began, wait, w.open_until = w.t, w.span, -math.inf
    for count in range(_MOST_WAITS):
        copy(w.y, w.earlier, w.size)
        _run_until(w, course, out, began + wait, math.inf)
        if w.status == SOLVED:
            w.culprit, wait = _unsteady_state(w), 4 * wait
        if w.status == SOLVED and w.culprit < 0 and w.timed.count:
            w.find_flip(w, w.timed, began + _EVER * w.span)
            w.culprit = w.owners[w.flipped] if w.flipped >= 0 else -1
        if w.status != SOLVED or (w.culprit < 0 and count >= _FEWEST_WAITS):
            break
    if w.status in (TOO_MANY_STEPS, STEP_VANISHED) or (w.status == SOLVED and w.culprit >= 0):
        w.status = NO_STEADY_STATE
    w.open_until = math.inf


@kernel
def _set_clock(w: Work, t: float) -> None:
    w.t, w.h, w.fresh = t, 0.01 * w.span, 1
    for k in range(w.timed.count + w.crossing.count):
        w.last_flip[k], w.last_speed[k] = -math.inf, 0.0
    for k in range(w.n_events):
        w.last_fired[k] = -math.inf


@kernel
def _start(w: Work, course: Course, out: Doubles) -> None:
    w.status, w.open_until, w.stiff, w.next_check = SOLVED, math.inf, w.mode == TAPED, 10
    w.steps = w.flips = w.next_time = w.sliding = w.taped = 0
    w.base_step = 0.0
    clear(w.slots, w.n_moving)
    w.slots[TOLERANCE], w.slots[RESTING] = w.rtol, w.fixed[w.n + w.n_tracks]
    for i in range(w.n):
        w.y[i], w.least[i], w.peak[i], w.lowest[i] = w.fixed[i], w.floor[i], 0.0, 0.0
        if not math.isfinite(w.y[i]) and w.status == SOLVED:
            w.status, w.culprit = NOT_FINITE, i
    copy(at(w.fixed_lanes, w.m), at(w.y, w.first_lane), w.n * w.m)
    _set_clock(w, w.start)
    for k in range(w.n_tracks):
        track, offset, row = course.tracks[k], w.fixed[w.n + k], 0
        if math.isnan(offset):
            w.status, w.culprit = NEGATIVE_LAG, k
        while row < track.n_rows and track.times[row] + offset < w.start:
            row += 1
        w.cursors[k] = row
        # Inputs have their values before any dose is given.
        row += k == 0 and row < track.n_rows and track.times[row] == w.start
        if row:
            last = at(track.rows, (row - 1) * track.width)
            copy(last, at(w.slots, SCHEDULED + track.first), track.width - track.n_boluses)
    for k in range(w.n_events):
        w.held[k] = 1 - w.at_start[k]
    if w.slots[RESTING] and w.status == SOLVED:
        _settle(w, course)
        _equilibrate(w, course, out)
        w.slots[RESTING] = 0.0
        if w.status == SOLVED:
            _set_clock(w, w.start)
    _settle(w, course)


@kernel
def _settle(w: Work, course: Course) -> None:
    if w.change:
        w.change(w, course.tracks[0], 0, -1)


@kernel
def _next_change(w: Work, tracks: list[CompiledTrack]) -> tuple[int, float]:
    """Its track and its time."""
    first, soonest = -1, math.inf
    for k in range(w.n_tracks):
        track = tracks[k]
        if w.cursors[k] < track.n_rows and track.times[w.cursors[k]] + w.fixed[w.n + k] < soonest:
            first, soonest = k, track.times[w.cursors[k]] + w.fixed[w.n + k]
    return first, soonest


@kernel
def _go_round(w: Work, course: Course, cycle: Cycle, out: Doubles) -> None:
    """One interval of the cycle, which no lag or duration may outlast."""
    _set_clock(w, cycle.time - cycle.interval)
    last = cycle.tracks[w.n_tracks - 1]
    clear(at(w.slots, SCHEDULED), last.first + last.width)
    for k in range(w.n_tracks):
        w.cursors[k] = 0
    while w.status == SOLVED:
        k, time = _next_change(w, cycle.tracks)
        if time > w.t:
            _run_until(w, course, out, min(time, cycle.time), cycle.interval / w.least_steps)
        if time > cycle.time + slack(w, cycle.time) or w.status != SOLVED:
            break
        w.change(w, cycle.tracks[k], k, w.cursors[k])
        w.cursors[k] += 1
    for k in range(w.n_tracks if w.status == SOLVED else 0):
        track = cycle.tracks[k]
        for i in range(w.cursors[k] * track.width, track.n_rows * track.width):
            if track.rows[i] != w.slots[SCHEDULED + track.first + i % track.width]:
                w.status, w.culprit = LATE_DOSE, k


@kernel
def _drift_ratio(w: Work) -> float:
    """Turn `earlier` into the last interval's change, and compare it with the one before."""
    along = square = 0.0
    weigh(w, w.y)
    for i in range(w.size):
        w.earlier[i] = w.y[i] - w.earlier[i]
    for i in range(w.n):
        along += w.earlier[i] * w.weight[i] * (w.drift[i] * w.weight[i])
        square += (w.drift[i] * w.weight[i]) ** 2
        w.drift[i] = w.earlier[i]
    return along / square


@kernel
def _sum_ahead(w: Work, factor: float) -> None:
    """Aitken's step, unless it would take a state across zero."""
    for i in range(w.n):
        if w.y[i] * (w.y[i] + factor * w.earlier[i]) < 0:
            return
    for i in range(w.size):
        w.y[i] += factor * w.earlier[i]


@kernel
def _repeat(w: Work, course: Course, cycle: Cycle, out: Doubles) -> None:
    """From the initial values, until an interval leaves the states as it found them."""
    last = cycle.tracks[w.n_tracks - 1]
    count, steps, before, slowest = last.first + last.width, w.steps, math.nan, 0.0
    copy(at(w.slots, SCHEDULED), w.kept_slots, count)
    copy(w.fixed, w.y, w.n)
    copy(at(w.fixed_lanes, w.m), at(w.y, w.first_lane), w.n * w.m)
    clear(w.drift, w.n)
    w.cursors, w.kept_cursors, w.open_until = w.kept_cursors, w.cursors, -math.inf
    # The adjoint knows no cycles, and a full tape has the solve carry sensitivities instead.
    w.taped += w.tape_size
    for repeats in range(_MOST_REPEATS):
        copy(w.y, w.earlier, w.size)
        w.steps = steps
        _go_round(w, course, cycle, out)
        if w.status != SOLVED:
            break
        ratio, w.culprit = _drift_ratio(w), -1
        allowed = _STEADY * (1 - slowest if repeats < _MANY_REPEATS else 1)
        for i in range(w.n):
            w.culprit = i if abs(w.earlier[i]) * w.weight[i] > allowed else w.culprit
        if w.m and not lanes_norm(w, at(w.earlier, w.first_lane), w.y) < allowed:
            w.culprit = max(w.culprit, 0)
        if w.culprit < 0 and repeats >= _FEWEST_WAITS:
            break
        if 0 < ratio < _HIGHEST_RATIO and abs(ratio - before) < _SAME_RATIO * (1 - ratio):
            _sum_ahead(w, ratio / (1 - ratio))
            slowest, ratio = max(slowest, ratio), math.nan
        before = ratio
    if w.status == SOLVED and w.culprit >= 0:
        w.status = NO_STEADY_STATE
    w.cursors, w.kept_cursors, w.open_until = w.kept_cursors, w.cursors, math.inf
    copy(w.kept_slots, at(w.slots, SCHEDULED), count)
    _settle(w, course)


@kernel
def _integrate(w: Work, course: Course, out: Doubles) -> None:
    """An output at the time of a change sees the state before it."""
    _start(w, course, out)
    end = course.times[course.n_times - 1] if course.n_times else w.start
    if w.hurry and w.mode == VALUES and w.status == SOLVED:
        first = course.cycles[0].time if course.n_cycles else end
        w.hurry(w, course, out, min(first, end) - slack(w, end))
    cycles = 0
    while w.status == SOLVED:
        k, time = _next_change(w, course.tracks)
        repeats = cycles < course.n_cycles and course.cycles[cycles].time <= time
        k, time = (0, course.cycles[cycles].time) if repeats else (k, time)
        stop = time if course.settles and k >= 0 else min(time, end)
        _run_until(w, course, out, stop, w.span / w.least_steps)
        _write_due(w, course, out)
        if k < 0 or w.status != SOLVED or (w.next_time == course.n_times and not course.settles):
            break
        if repeats:
            _repeat(w, course, course.cycles[cycles], out)
            cycles += 1
            continue
        w.change(w, course.tracks[k], k, w.cursors[k])
        w.cursors[k] += 1
    if course.settles and w.status == SOLVED:
        _equilibrate(w, course, out)
        write(w, w.y, out)
        record(w, OUTPUT, 0, 0.0, w.t, w.y)


@entry
def solve(w: Work, course: Course, inputs: Doubles, mode: int, out: Doubles) -> None:
    """Fill out[time, 1 + inputs, state], or for other modes than FORWARD out[time, state], and set
    `status`."""
    w.mode, w.span = mode, course.span
    _begin(w, inputs)
    largest = 0.0
    for i in range(w.n):
        largest = max(largest, abs(w.fixed[i]))
    for i in range(w.n):
        w.floor[i] = 1e-250 if w.fixed[i] != 0 else _BORROWED_SCALE * (largest or 1.0)
    for _ in range(2):
        _integrate(w, course, out)
        too_coarse = False
        for i in range(w.n):
            if 0 < w.peak[i] < 1e3 * w.floor[i]:
                w.floor[i], too_coarse = w.rtol * w.peak[i], True
        if not too_coarse or w.status != SOLVED:
            return


@entry
def solve_many(
    solver: Solve,
    w: Work,
    course: Course,
    count: int,
    inputs: Doubles,
    mode: int,
    out: Doubles,
    outcomes: Ints,
    ends: Doubles,
) -> None:
    """`outcomes` gets each solve's status and culprit, and `ends` the time that it reached."""
    block = (course.n_times + course.settles) * w.n * (1 + w.n_inputs * (mode == FORWARD))
    for k in range(count):
        solver(w, course, at(inputs, k * w.n_inputs), mode, at(out, k * block))
        outcomes[2 * k], outcomes[2 * k + 1], ends[k] = w.status, w.culprit, w.t
