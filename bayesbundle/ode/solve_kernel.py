"""A whole solve: its constants and lanes, the steady start, the schedule with its cycles, and the
steady end."""

import math

from bayesbundle.native.kernels import at, clear, copy, entry, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.course_kernel import CompiledTrack, Course, write_at, write_due
from bayesbundle.ode.drive_kernel import NOISE_CHECK_EVERY
from bayesbundle.ode.failure_kernel import SOLVED, Cause
from bayesbundle.ode.lanes_kernel import WIDTH
from bayesbundle.ode.past_kernel import begin
from bayesbundle.ode.record_kernel import OUTPUT, record
from bayesbundle.ode.root_kernel import begin_roots
from bayesbundle.ode.run_kernel import Solver, next_change, run_until, set_clock, update_switches
from bayesbundle.ode.steady_kernel import equilibrate, repeat
from bayesbundle.ode.work_kernel import (
    DEEP,
    FORWARD,
    RESTING,
    SCHEDULED,
    SHALLOW,
    TAPED,
    TOLERANCE,
    VALUES,
    Work,
    deepen,
    slack,
)

# A state that starts at zero has no scale of its own, so it borrows this share of the largest.
_BORROWED_SCALE = 1e-12
# Any other state has this floor until its first step.
_LOWEST_FLOOR = 1e-250
# This share of the span puts a time before the start, which has no slack.
_BEFORE = 1e-20
# After this many solves that each found more states to make deep, all are made so.
_MOST_DEEPENINGS = 3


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
def _hold_row(w: Work, track: CompiledTrack, row: int) -> None:
    """Put a row's values into the slots, without its boluses."""
    values = at(track.rows, row * track.width)
    copy(values, at(w.slots, SCHEDULED + track.first), track.width - track.n_boluses)


@kernel
def _start(w: Work, s: Solver, course: Course, out: Doubles) -> None:
    """Reset every method, and set the states and slots for the start, which may be steady."""
    stepper, w.status, w.open_until = s.stepper, SOLVED, math.inf
    # The adjoint transposes only the stiff method's steps.
    w.stiff, stepper.next_check = w.mode == TAPED, 10
    stepper.next_noise_check, stepper.floors.n_faded = NOISE_CHECK_EVERY, 0
    stepper.steps = stepper.search.n_flips = w.next_time = w.sliding = w.tape.count = 0
    if stepper.linear:
        stepper.linear.base_step = 0.0
    clear(w.slots, w.n_moving)
    w.slots[TOLERANCE], w.slots[RESTING] = w.rtol, w.fixed[w.n + s.n_tracks]
    for i in range(w.n):
        w.y[i], w.least[i], w.peak[i], w.lowest[i] = w.fixed[i], s.floor[i], 0.0, 0.0
        w.scale[i], w.depth[i] = s.floor[i], min(w.depth[i], DEEP)
        stepper.floors.faded[i], w.rounding[i] = 0, 0.0
        if not math.isfinite(w.y[i]) and w.status == SOLVED:
            w.status, w.culprit = Cause.NOT_FINITE, i
    copy(at(w.fixed_lanes, w.m), at(w.y, w.first_lane), w.n * w.m)
    set_clock(w, s, w.start)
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
            _hold_row(w, track, row - 1)
    for k in range(s.jumps.n_events):
        s.jumps.held[k] = 1 - s.jumps.at_start[k]
    if stepper.roots:
        begin_roots(w, stepper.roots)
    if w.slots[RESTING] and w.status == SOLVED:
        update_switches(w, s, course)
        equilibrate(w, s, course, out)
        w.slots[RESTING] = 0.0
        if w.status == SOLVED:
            set_clock(w, s, w.start)
    if stepper.past:
        begin(w, stepper.past)
    for k in range(stepper.peaks.count if stepper.peaks else 0):
        stepper.peaks.highest[k] = -math.inf
    update_switches(w, s, course)


@kernel
def _integrate(w: Work, s: Solver, course: Course, out: Doubles) -> None:
    """Solve from the start to the last output. An output at the time of a scheduled change gets the
    state before the change, and one at the time of a cycle gets the cycle's steady state."""
    _start(w, s, course, out)
    end = course.times[course.n_times - 1] if course.n_times else w.start
    linear, cycles = s.stepper.linear, 0
    while w.status == SOLVED:
        if linear and linear.run_doses and w.mode == VALUES:
            until = min(course.cycles[cycles].time, end) if cycles < course.n_cycles else end
            w.open_until = math.inf
            linear.run_doses(w, linear, s.jumps.jump, s.cursors, course, out, until - slack(w, end))
        k, time = next_change(w, s, course.tracks)
        repeats = cycles < course.n_cycles and course.cycles[cycles].time <= time
        k, time = (0, course.cycles[cycles].time) if repeats else (k, time)
        stop = time if course.settles and k >= 0 else min(time, end)
        # Dependent states read the forcings as they are from this change on, as definitions do.
        reads_row = bool(w.outputs) and k == 0 and not repeats
        w.open_until = (
            time - slack(w, time) - _BEFORE * w.span if repeats or reads_row else math.inf
        )
        run_until(s, course, out, stop, w.span / w.least_steps)
        if reads_row and time <= w.t + slack(w, time):
            _hold_row(w, course.tracks[0], s.cursors[0])
        w.open_until = math.inf if reads_row else w.open_until
        write_due(w, course, out)
        if k < 0 or w.status != SOLVED or (w.next_time == course.n_times and not course.settles):
            break
        if repeats:
            repeat(w, s, course, course.cycles[cycles], out)
            cycles += 1
            continue
        s.jumps.change(w, s.jumps, course.tracks[k], k, s.cursors[k])
        s.cursors[k] += 1
    if course.settles and w.status == SOLVED:
        equilibrate(w, s, course, out)
        write_at(w, w.t, w.y, out)
        record(w, OUTPUT, 0, 0.0, w.t, w.y)


@kernel
def _refine_floors(w: Work, s: Solver) -> bool:
    """Lower the first floor of each state that stayed so small that its borrowed scale hid its
    error. Return whether there was any."""
    found = False
    for i in range(w.n):
        if 0 < w.peak[i] < 1e3 * s.floor[i]:
            s.floor[i], found = max(w.rtol * w.peak[i], _LOWEST_FLOOR), True
    return found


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
        s.floor[i] = _LOWEST_FLOOR if w.fixed[i] != 0 else _BORROWED_SCALE * (largest or 1.0)
        w.depth[i] = SHALLOW
    w.n_deep, deepenings, refined = 0, 0, False
    while True:
        known = w.n_deep
        _integrate(w, s, course, out)
        if w.n_deep > known:
            deepenings += 1
            for i in range(w.n if deepenings == _MOST_DEEPENINGS else 0):
                deepen(w, i)
        elif refined or w.status != SOLVED or not _refine_floors(w, s):
            return
        else:
            refined = True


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
