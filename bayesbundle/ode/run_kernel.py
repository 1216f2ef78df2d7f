"""One thread's solver, and how it runs from one scheduled change to the next."""

import math
from typing import Any

import numpy as np

from bayesbundle.native.kernels import Struct, buffers, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints
from bayesbundle.ode.adjoint_kernel import AdjointState
from bayesbundle.ode.course_kernel import CompiledTrack, Course, write_due
from bayesbundle.ode.drive_kernel import Stepper
from bayesbundle.ode.failure_kernel import SOLVED
from bayesbundle.ode.jump_kernel import JumpState
from bayesbundle.ode.work_kernel import Work, slack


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
    # Each state has a flag that says whether it is one of `System.accumulators`, and the largest
    # change that it has made in a wait or a repeat.
    accumulates: Ints
    largest_change: Doubles
    # This was the solution vector before the last wait for a steady state, or before a cycle's last
    # repeat.
    earlier: Doubles
    # While a cycle repeats, these keep the schedule's cursors and slots, the solution vector before
    # the cycle, and the last change.
    kept_cursors: Ints
    kept_slots: Doubles
    kept_y: Doubles
    drift: Doubles

    def __init__(self, w: Work, n_tracks: int, **fields: Any) -> None:
        own = buffers(floor=w.n, largest_change=w.n, earlier=w.size, drift=w.n)
        own |= buffers(kept_slots=w.n_moving, kept_y=w.size)
        own |= buffers(np.int64, lane_of=w.n_inputs, cursors=n_tracks, kept_cursors=n_tracks)
        super().__init__(**fields, **own, work=w, n_tracks=n_tracks)


@kernel
def run_until(s: Solver, course: Course, out: Doubles, stop: float, longest: float) -> None:
    """Advance to `stop`, and flip every switch on the way. Switches that depend on the time alone
    are located before stepping."""
    w, search, jumps = s.work, s.stepper.search, s.jumps
    limit, until, past, timed, searched = w.open_until, w.t, w.t, -1, False
    while w.status == SOLVED and (w.t < stop or searched or search.timed.count):
        if not searched:
            until, timed, w.open_until = stop, -1, limit
            if search.timed.count:
                search.find_flip(w, search, search.timed, max(stop + slack(w, stop), w.t))
                timed, past = search.flipped, search.past_flip
                until = search.before_flip if timed >= 0 else min(search.before_flip, stop)
            if timed >= 0 and jumps.n_events:
                w.open_until = min(limit, until - slack(w, until))
        s.stepper.advance(w, s.stepper, course, out, until, longest)
        searched = search.flipped >= 0
        if searched:
            jumps.flip(w, jumps, search.flipped, 0)
        elif jumps.past and jumps.past.due >= 0 and w.status == SOLVED:
            jumps.meet_break(w, jumps)
            searched = True
        elif timed >= 0 and w.status == SOLVED:
            w.t, w.open_until = max(w.t, past), limit
            # An output at this time sees the events whose conditions hold exactly then.
            if jumps.n_events:
                jumps.flip(w, jumps, timed, 1)
            write_due(w, course, out)
            jumps.flip(w, jumps, timed, 0)
        elif w.t >= stop:
            break
    w.open_until = limit


@kernel
def set_clock(w: Work, s: Solver, t: float) -> None:
    """Move the clock to `t`, and forget when the switches last flipped and the events fired."""
    w.t, w.next_h, w.restart = t, 0.01 * w.span, 1
    s.stepper.floors.next_look = t
    for k in range(s.stepper.search.timed.count + s.stepper.search.crossing.count):
        s.jumps.last_flip[k], s.jumps.last_speed[k] = -math.inf, 0.0
    for k in range(s.jumps.n_events):
        s.jumps.last_fired[k] = -math.inf


@kernel
def update_switches(w: Work, s: Solver, course: Course) -> None:
    """Bring the switches and events into line with the states and slots."""
    if s.jumps.change:
        s.jumps.change(w, s.jumps, course.tracks[0], 0, -1)


@kernel
def next_change(w: Work, s: Solver, tracks: list[CompiledTrack]) -> tuple[int, float]:
    """Return the track whose next row comes first, and that row's time, or -1 and infinity."""
    first, soonest = -1, math.inf
    for k in range(s.n_tracks):
        track = tracks[k]
        if s.cursors[k] < track.n_rows and track.times[s.cursors[k]] + w.fixed[w.n + k] < soonest:
            first, soonest = k, track.times[s.cursors[k]] + w.fixed[w.n + k]
    return first, soonest
