"""A whole solve: its constants and lanes, the steady start, the schedule with its cycles, and the
steady end."""

import math
from typing import Any

import numpy as np

from bayesbundle.native.kernels import Struct, add, at, buffers, clear, copy, entry, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints
from bayesbundle.ode.adjoint_kernel import AdjointState
from bayesbundle.ode.course_kernel import CompiledTrack, Course, Cycle, is_due, write
from bayesbundle.ode.drive_kernel import Stepper
from bayesbundle.ode.error_kernel import lanes_norm, weigh
from bayesbundle.ode.failure_kernel import SOLVED, Cause
from bayesbundle.ode.jump_kernel import JumpState
from bayesbundle.ode.lanes_kernel import WIDTH
from bayesbundle.ode.record_kernel import OUTPUT, record
from bayesbundle.ode.search_kernel import holds_at_flip
from bayesbundle.ode.work_kernel import (
    FORWARD,
    RESTING,
    SCHEDULED,
    TAPED,
    TIME,
    TOLERANCE,
    VALUES,
    Work,
    slack,
)

# A state that starts at zero has no scale of its own, so it borrows this share of the largest.
_BORROWED_SCALE = 1e-12
# A steady state counts only after this many further waits or repeats, as a slow start looks steady.
_FEWEST_WAITS = 3
# Each wait is four times the last, so this many reach 10^23 spans, beyond any real time scale.
_MOST_WAITS = 40
# Changes and net rates within this many tolerances may be the solver's error, and count as steady.
_STEADY = 10.0
# A state is not steady while a switch in time is still due within this many spans.
_EVER = 1e12
# A dosing cycle that has not settled after this many repeats is taken to have no steady state.
_MOST_REPEATS = 2000
# After this many repeats, rounding may be all that moves a cycle, so its test is not tightened for
# slow convergence.
_MANY_REPEATS = 60
# A cycle's changes count as a geometric series when two successive ratios between them agree to
# this share of their gap to one.
_SAME_RATIO = 0.02
# A series with a ratio closer to one is not summed, since that would magnify its error too much.
_HIGHEST_RATIO = 1 - 1e-6


class Solver(Struct):
    """One thread's solver: the shared `Work`, each method's state, and a place in the schedule."""

    solve: Function[["Solver", Course, Doubles, int, Doubles], None]
    work: Work
    stepper: Stepper
    jumps: JumpState
    # This is null unless the solver has a tape.
    adjoint: AdjointState

    # Each input has a flag that says whether its sensitivities are wanted, and a lane or -1.
    wanted: Ints
    lane_of: Ints
    # Each state's `Work.least` begins at this value.
    floor: Doubles
    # A solve remembers the next row of each track.
    n_tracks: int
    cursors: Ints
    # This was the solution vector before the last wait for a steady state, or before a cycle's last
    # repeat.
    earlier: Doubles
    # While a cycle repeats, these keep the schedule's cursors and slots, and the last change.
    kept_cursors: Ints
    kept_slots: Doubles
    drift: Doubles

    def __init__(self, w: Work, n_tracks: int, **fields: Any) -> None:
        own = buffers(floor=w.n, earlier=w.size, kept_slots=w.n_moving, drift=w.n)
        own |= buffers(np.int64, lane_of=w.n_inputs, cursors=n_tracks, kept_cursors=n_tracks)
        super().__init__(**fields, **own, work=w, n_tracks=n_tracks, solve=solve)


@kernel
def _set_constants(w: Work, s: Solver, inputs: Doubles) -> None:
    """Compute the constants, and give a lane to each wanted input that moves any of them."""
    f, n_live = w.constants, 0
    if w.mode == VALUES:
        f.values(w.slots, inputs, w.fixed)
    else:
        f.slopes(w.slots, inputs, w.fixed, w.entries)
    if w.mode == FORWARD:
        for j in range(w.n_inputs):
            s.lane_of[j] = -1
        for e in range(f.starts[2 * f.n_outputs]):
            j = f.columns[e]
            if w.entries[e] != 0 and s.wanted[j] and s.lane_of[j] < 0:
                s.lane_of[j], w.input_of[n_live] = n_live, j
                n_live += 1
    m = w.m = (n_live + WIDTH - 1) // WIDTH * WIDTH
    w.n_live, w.size = n_live, w.first_lane + w.n * m
    clear(w.fixed_lanes, (1 + f.n_outputs) * m)
    for row in range(f.n_outputs if m else 0):
        for e in range(f.starts[2 * row], f.starts[2 * row + 2]):
            if s.lane_of[f.columns[e]] >= 0:
                w.fixed_lanes[(1 + row) * m + s.lane_of[f.columns[e]]] = w.entries[e]
    for j in range(m):
        # An input has no effect worth resolving if doubling it moves the states by under 0.1%.
        value = abs(inputs[w.input_of[j]]) if j < n_live else 0.0
        w.lane_floor[j] = 1e-3 / value if value > 0 else 1e-3


@kernel
def _write_due(w: Work, course: Course, out: Doubles) -> None:
    """Write the outputs that are wanted at the present time."""
    while w.status == SOLVED and is_due(w, course, w.t + slack(w, w.t)):
        write(w, w.y, out)
        record(w, OUTPUT, 0, 0.0, w.t, w.y)


@kernel
def _run_until(s: Solver, course: Course, out: Doubles, stop: float, longest: float) -> None:
    """Advance to `stop`, and flip every switch on the way. Switches that depend on the time alone
    are located before stepping."""
    w, search = s.work, s.stepper.search
    limit, until, past, timed, searched = w.open_until, w.t, w.t, -1, False
    while w.status == SOLVED and (w.t < stop or searched or search.timed.count):
        if not searched:
            until, timed, w.open_until = stop, -1, limit
            if search.timed.count:
                search.find_flip(w, search, search.timed, stop + slack(w, stop))
                timed, past = search.flipped, search.past_flip
                until = search.before_flip if timed >= 0 else min(search.before_flip, stop)
            if timed >= 0 and holds_at_flip(w, search, timed, past):
                w.open_until = min(limit, until - slack(w, until))
        s.stepper.advance(w, s.stepper, course, out, until, longest)
        searched = search.flipped >= 0
        if searched:
            s.jumps.flip(w, s.jumps, search.flipped)
        elif timed >= 0 and w.status == SOLVED:
            _write_due(w, course, out)
            w.t = past
            s.jumps.flip(w, s.jumps, timed)
        elif w.t >= stop:
            break
    w.open_until = limit


@kernel
def _unsteady_state(w: Work, s: Solver) -> int:
    """Return the first state that has moved since `earlier`, or whose net rate is not negligible
    beside its flows, or -1. If only the sensitivities have moved, the first state is blamed."""
    f = w.rates
    w.slots[TIME] = w.t
    f.slopes(w.slots, w.y, w.trial, w.entries)
    weigh(w, w.y)
    add(s.earlier, -1.0, w.y, w.size)
    for i in range(w.n):
        row, flows = f.n_hubs + i, 0.0
        for e in range(f.starts[2 * row + 1], f.starts[2 * row + 2]):
            flows += abs(w.entries[e]) / w.weight[f.columns[e]]
        if abs(w.trial[i]) > _STEADY * flows or abs(s.earlier[i]) * w.weight[i] > _STEADY:
            return i
    return 0 if w.m and not lanes_norm(w, at(s.earlier, w.first_lane), w.y) < _STEADY else -1


@kernel
def _equilibrate(w: Work, s: Solver, course: Course, out: Doubles) -> None:
    """Find the steady state by integrating for ever longer times. Unlike root finding, this keeps
    conserved quantities and gives the steady state that the system really reaches."""
    search, began, wait, w.open_until = s.stepper.search, w.t, w.span, -math.inf
    for count in range(_MOST_WAITS):
        copy(w.y, s.earlier, w.size)
        _run_until(s, course, out, began + wait, math.inf)
        if w.status == SOLVED:
            w.culprit, wait = _unsteady_state(w, s), 4 * wait
        if w.status == SOLVED and w.culprit < 0 and search.timed.count:
            search.find_flip(w, search, search.timed, began + _EVER * w.span)
            w.culprit = search.owners[search.flipped] if search.flipped >= 0 else -1
        if w.status != SOLVED or (w.culprit < 0 and count >= _FEWEST_WAITS):
            break
    ran_away = w.status == Cause.TOO_MANY_STEPS or w.status == Cause.STEP_VANISHED
    if ran_away or (w.status == SOLVED and w.culprit >= 0):
        w.status = Cause.NO_STEADY_STATE
    w.open_until = math.inf


@kernel
def _set_clock(w: Work, s: Solver, t: float) -> None:
    """Move the clock to `t`, and forget when the switches last flipped and the events fired."""
    w.t, w.next_h, w.restart = t, 0.01 * w.span, 1
    for k in range(s.stepper.search.timed.count + s.stepper.search.crossing.count):
        s.jumps.last_flip[k], s.jumps.last_speed[k] = -math.inf, 0.0
    for k in range(s.jumps.n_events):
        s.jumps.last_fired[k] = -math.inf


@kernel
def _start(w: Work, s: Solver, course: Course, out: Doubles) -> None:
    """Reset every method, and set the states and slots for the start, which may be steady."""
    stepper, w.status, w.open_until = s.stepper, SOLVED, math.inf
    # The adjoint transposes only the stiff method's steps.
    w.stiff, stepper.next_check = w.mode == TAPED, 10
    stepper.steps = stepper.search.n_flips = w.next_time = w.sliding = w.tape.count = 0
    if stepper.linear:
        stepper.linear.base_step = 0.0
    clear(w.slots, w.n_moving)
    w.slots[TOLERANCE], w.slots[RESTING] = w.rtol, w.fixed[w.n + s.n_tracks]
    for i in range(w.n):
        w.y[i], w.least[i], w.peak[i], w.lowest[i] = w.fixed[i], s.floor[i], 0.0, 0.0
        if not math.isfinite(w.y[i]) and w.status == SOLVED:
            w.status, w.culprit = Cause.NOT_FINITE, i
    copy(at(w.fixed_lanes, w.m), at(w.y, w.first_lane), w.n * w.m)
    _set_clock(w, s, w.start)
    for k in range(s.n_tracks):
        track, offset, row = course.tracks[k], w.fixed[w.n + k], 0
        if math.isnan(offset):
            w.status, w.culprit = Cause.NEGATIVE_LAG, k
        while row < track.n_rows and track.times[row] + offset < w.start:
            row += 1
        s.cursors[k] = row
        # The forcings take their starting values before any dose is given.
        row += k == 0 and row < track.n_rows and track.times[row] == w.start
        if row:
            last = at(track.rows, (row - 1) * track.width)
            copy(last, at(w.slots, SCHEDULED + track.first), track.width - track.n_boluses)
    for k in range(s.jumps.n_events):
        s.jumps.held[k] = 1 - s.jumps.at_start[k]
    if w.slots[RESTING] and w.status == SOLVED:
        _update_switches(w, s, course)
        _equilibrate(w, s, course, out)
        w.slots[RESTING] = 0.0
        if w.status == SOLVED:
            _set_clock(w, s, w.start)
    _update_switches(w, s, course)


@kernel
def _update_switches(w: Work, s: Solver, course: Course) -> None:
    """Bring the switches and events into line with the states and slots."""
    if s.jumps.change:
        s.jumps.change(w, s.jumps, course.tracks[0], 0, -1)


@kernel
def _next_change(w: Work, s: Solver, tracks: list[CompiledTrack]) -> tuple[int, float]:
    """Return the track whose next row comes first, and that row's time, or -1 and infinity."""
    first, soonest = -1, math.inf
    for k in range(s.n_tracks):
        track = tracks[k]
        if s.cursors[k] < track.n_rows and track.times[s.cursors[k]] + w.fixed[w.n + k] < soonest:
            first, soonest = k, track.times[s.cursors[k]] + w.fixed[w.n + k]
    return first, soonest


@kernel
def _run_cycle(w: Work, s: Solver, course: Course, cycle: Cycle, out: Doubles) -> None:
    """Advance through one interval of a cycle. Fail if a lag or duration outlasts it."""
    _set_clock(w, s, cycle.time - cycle.interval)
    last = cycle.tracks[s.n_tracks - 1]
    clear(at(w.slots, SCHEDULED), last.first + last.width)
    for k in range(s.n_tracks):
        s.cursors[k] = 0
    while w.status == SOLVED:
        k, time = _next_change(w, s, cycle.tracks)
        if time > w.t:
            _run_until(s, course, out, min(time, cycle.time), cycle.interval / w.least_steps)
        if time > cycle.time + slack(w, cycle.time) or w.status != SOLVED:
            break
        s.jumps.change(w, s.jumps, cycle.tracks[k], k, s.cursors[k])
        s.cursors[k] += 1
    for k in range(s.n_tracks if w.status == SOLVED else 0):
        track = cycle.tracks[k]
        for i in range(s.cursors[k] * track.width, track.n_rows * track.width):
            if track.rows[i] != w.slots[SCHEDULED + track.first + i % track.width]:
                w.status, w.culprit = Cause.LATE_DOSE, k


@kernel
def _drift_ratio(w: Work, s: Solver) -> float:
    """Turn `earlier` into the last interval's change, and return its ratio to the one before."""
    along = square = 0.0
    weigh(w, w.y)
    for i in range(w.size):
        s.earlier[i] = w.y[i] - s.earlier[i]
    for i in range(w.n):
        along += s.earlier[i] * w.weight[i] * (s.drift[i] * w.weight[i])
        square += (s.drift[i] * w.weight[i]) ** 2
        s.drift[i] = s.earlier[i]
    return along / square


@kernel
def _extrapolate(w: Work, s: Solver, factor: float) -> None:
    """Add `factor` times the last change, which sums the rest of a geometric series (Aitken's
    extrapolation), unless that would take a state across zero."""
    for i in range(w.n):
        if w.y[i] * (w.y[i] + factor * s.earlier[i]) < 0:
            return
    add(w.y, factor, s.earlier, w.size)


@kernel
def _repeat(w: Work, s: Solver, course: Course, cycle: Cycle, out: Doubles) -> None:
    """Repeat a cycle from the initial values, until an interval leaves the states unchanged."""
    last = cycle.tracks[s.n_tracks - 1]
    count, steps, before, slowest = last.first + last.width, s.stepper.steps, math.nan, 0.0
    copy(at(w.slots, SCHEDULED), s.kept_slots, count)
    copy(w.fixed, w.y, w.n)
    copy(at(w.fixed_lanes, w.m), at(w.y, w.first_lane), w.n * w.m)
    clear(s.drift, w.n)
    s.cursors, s.kept_cursors, w.open_until = s.kept_cursors, s.cursors, -math.inf
    # The adjoint cannot handle cycles. An overflowed tape makes the caller use sensitivities.
    w.tape.count += w.tape.capacity + 1
    for repeats in range(_MOST_REPEATS):
        copy(w.y, s.earlier, w.size)
        s.stepper.steps = steps
        _run_cycle(w, s, course, cycle, out)
        if w.status != SOLVED:
            break
        ratio, w.culprit = _drift_ratio(w, s), -1
        allowed = _STEADY * (1 - slowest if repeats < _MANY_REPEATS else 1)
        for i in range(w.n):
            w.culprit = i if abs(s.earlier[i]) * w.weight[i] > allowed else w.culprit
        if w.m and not lanes_norm(w, at(s.earlier, w.first_lane), w.y) < allowed:
            w.culprit = max(w.culprit, 0)
        if w.culprit < 0 and repeats >= _FEWEST_WAITS:
            break
        if 0 < ratio < _HIGHEST_RATIO and abs(ratio - before) < _SAME_RATIO * (1 - ratio):
            _extrapolate(w, s, ratio / (1 - ratio))
            slowest, ratio = max(slowest, ratio), math.nan
        before = ratio
    if w.status == SOLVED and w.culprit >= 0:
        w.status = Cause.NO_STEADY_STATE
    s.cursors, s.kept_cursors, w.open_until = s.kept_cursors, s.cursors, math.inf
    copy(s.kept_slots, at(w.slots, SCHEDULED), count)
    _update_switches(w, s, course)


@kernel
def _integrate(w: Work, s: Solver, course: Course, out: Doubles) -> None:
    """Solve from the start to the last output. An output at the time of a scheduled change gets the
    state before the change."""
    _start(w, s, course, out)
    end = course.times[course.n_times - 1] if course.n_times else w.start
    linear = s.stepper.linear
    if linear and linear.run_doses and w.mode == VALUES and w.status == SOLVED:
        first = course.cycles[0].time if course.n_cycles else end
        stop = min(first, end) - slack(w, end)
        linear.run_doses(w, linear, s.jumps.jump, s.cursors, course, out, stop)
    cycles = 0
    while w.status == SOLVED:
        k, time = _next_change(w, s, course.tracks)
        repeats = cycles < course.n_cycles and course.cycles[cycles].time <= time
        k, time = (0, course.cycles[cycles].time) if repeats else (k, time)
        stop = time if course.settles and k >= 0 else min(time, end)
        _run_until(s, course, out, stop, w.span / w.least_steps)
        _write_due(w, course, out)
        if k < 0 or w.status != SOLVED or (w.next_time == course.n_times and not course.settles):
            break
        if repeats:
            _repeat(w, s, course, course.cycles[cycles], out)
            cycles += 1
            continue
        s.jumps.change(w, s.jumps, course.tracks[k], k, s.cursors[k])
        s.cursors[k] += 1
    if course.settles and w.status == SOLVED:
        _equilibrate(w, s, course, out)
        write(w, w.y, out)
        record(w, OUTPUT, 0, 0.0, w.t, w.y)


@entry
def solve(s: Solver, course: Course, inputs: Doubles, mode: int, out: Doubles) -> None:
    """Solve one experiment, and set `Work.status`. The FORWARD mode fills out[time, 1 + inputs,
    state], and the others fill out[time, state]."""
    w = s.work
    w.mode, w.span = mode, course.span
    _set_constants(w, s, inputs)
    largest = 0.0
    for i in range(w.n):
        largest = max(largest, abs(w.fixed[i]))
    for i in range(w.n):
        s.floor[i] = 1e-250 if w.fixed[i] != 0 else _BORROWED_SCALE * (largest or 1.0)
    # Solve once more if a state stayed so small that its borrowed scale hid its error.
    for _ in range(2):
        _integrate(w, s, course, out)
        too_coarse = False
        for i in range(w.n):
            if 0 < w.peak[i] < 1e3 * s.floor[i]:
                s.floor[i], too_coarse = w.rtol * w.peak[i], True
        if not too_coarse or w.status != SOLVED:
            return


@entry
def solve_many(
    s: Solver, course: Course, count: int, inputs: Doubles, mode: int, out: Doubles, ends: Doubles
) -> None:
    """Solve for `count` rows of inputs. Each row of `ends` gets a solve's status, its culprit, and
    the time that it reached."""
    w = s.work
    block = (course.n_times + course.settles) * w.n * (1 + w.n_inputs * (mode == FORWARD))
    for k in range(count):
        s.solve(s, course, at(inputs, k * w.n_inputs), mode, at(out, k * block))
        ends[3 * k], ends[3 * k + 1], ends[3 * k + 2] = w.status, w.culprit, w.t
