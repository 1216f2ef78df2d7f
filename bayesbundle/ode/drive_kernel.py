"""Stepping between scheduled changes: step size control, the choice of method, and stopping at a
flip or a break."""

import math
from typing import Any

from bayesbundle.native.kernels import Struct, add, at, copy, entry, inlined, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints
from bayesbundle.ode import explicit_kernel
from bayesbundle.ode.course_kernel import Course, is_due, write_at
from bayesbundle.ode.diagnosis_kernel import check_finite, explain_vanishing, fastest_state
from bayesbundle.ode.error_kernel import add_lanes_error, lanes_norm, norm, rough_power
from bayesbundle.ode.failure_kernel import SOLVED, Cause
from bayesbundle.ode.floor_kernel import (
    FloorState,
    allow_for_noise,
    excuse_small_states,
    follow_deep_states,
    track_peaks,
    watch_faded_states,
)
from bayesbundle.ode.linear_kernel import LinearState
from bayesbundle.ode.past_kernel import Past, guess, keep, plan, share_before_break
from bayesbundle.ode.peak_kernel import Peaks
from bayesbundle.ode.record_kernel import CUT, record
from bayesbundle.ode.root_kernel import Roots, anchor_roots
from bayesbundle.ode.search_kernel import SearchState, is_resolved
from bayesbundle.ode.stiff_kernel import DIVERGED, StiffState
from bayesbundle.ode.work_kernel import RESTING, TAPED, Work, evaluate, interpolate, slack

# A step under this share of the time itself hardly moves the clock, so the solve fails.
_SHORTEST = 5e-16
# The sensitivities cannot reject a step under this share of the time. A square root's slope is
# infinite at zero, and they would never get past it.
_SHORTEST_FOR_LANES = 1e-13
# The stiff method takes over once the step times the Jacobian's spectral radius exceeds this,
_NEAR_STABILITY = 0.8
# but only if this many steps are left, over which it can repay its start at order one.
_STEPS_LEFT = 60
# The spectral radius costs about as much as a step, so it is estimated once in this many.
_CHECK_EVERY = 20
# Each scheduled change allows this many more steps. A solve that runs out of steps with more than
# one flip in this many is blamed on its switches.
_STEPS_A_CHANGE = 100
# Measuring the rates' noise costs about ten steps, so it is done once in this many.
NOISE_CHECK_EVERY = 300
# The stiff method takes at least this many steps between changes. It sees the rates only at its
# steps' ends, and would miss a bump that is zero at both ends of a single step.
_FEWEST_STIFF_STEPS = 8
# The checks and bookkeeping around each scheduled change cost about this much.
_ADVANCE_COST = 50
# A step is stretched by up to this factor rather than leave a sliver before a stop.
_STRETCH = 1.01
# A step that is longer than a lag reads itself. It is repeated up to this often,
_MOST_REPEATS = 8
# until its end moves by less than this share of the tolerance.
_SETTLED = 0.1
# It is worth that only if it is over this many times as long as the lag.
_OVERLAP_GAIN = 3.0


class Stepper(Struct):
    """The methods that advance the solution, and the count of their steps."""

    advance: Function[[Work, "Stepper", Course, Doubles, float, float], None]
    explicit: explicit_kernel.ExplicitState
    stiff: StiffState
    # This is null unless the system is linear.
    linear: LinearState
    search: SearchState
    floors: FloorState
    # These are null unless the system has delays, algebraic states with a guess, or peaks.
    past: Past
    roots: Roots
    peaks: Peaks
    # Another thread sets this flag to end the solve early.
    stop: Ints
    steps: int
    # The next tests for stiffness and for rounding noise come at these steps.
    next_check: int
    next_noise_check: int

    def __init__(self, w: Work, **fields: Any) -> None:
        super().__init__(**fields, explicit=explicit_kernel.ExplicitState(w), advance=advance)


@kernel
def _update_floors(w: Work, s: Stepper, after_step: bool) -> None:
    """Move the floors of the tolerances along with the states, after a step or a jump."""
    any_faded = track_peaks(w)
    if w.n_deep:
        follow_deep_states(w, s.floors, after_step)
    if any_faded or s.floors.n_faded:
        watch_faded_states(w, s.floors, s.search, after_step)
    if after_step and s.steps >= s.next_noise_check and not w.sliding:
        s.next_noise_check = s.steps + NOISE_CHECK_EVERY
        allow_for_noise(w, s.floors)


@kernel
def _count_step(w: Work, s: Stepper, course: Course) -> None:
    """Count a step, and fail if there have been too many or the solve has been told to stop."""
    s.steps += 1
    spent = s.steps > w.max_steps + _STEPS_A_CHANGE * course.n_changes or s.stop[0]
    if spent and w.status == SOLVED:
        w.status, w.culprit = Cause.TOO_MANY_STEPS, fastest_state(w, w.error)
        if s.search.n_flips * _STEPS_A_CHANGE > s.steps:
            w.status, w.culprit = Cause.ENDLESS_FLIPS, s.search.owners[s.search.last_flipped]


@kernel
def _dense(w: Work, s: Stepper, count: int) -> None:
    """Fill in the step's polynomial for the first `count` numbers of the solution vector."""
    if w.stiff:
        s.stiff.fill_dense(w, s.stiff, count)
    else:
        explicit_kernel.fill_dense(w, s.explicit, count)


@inlined
def _keeps_past(w: Work, s: Stepper) -> bool:
    return bool(s.past) and not w.slots[RESTING]


@kernel
def _try_step(w: Work, s: Stepper, h: float, t_new: float) -> None:
    """Fill `y_new` by the present method, and set the step's `ratio` and `growth`."""
    with_lanes, w.h = h > _SHORTEST_FOR_LANES * abs(w.t) + 1e-25 * w.span, h
    if s.roots:
        s.roots.is_within_step = 1
    if w.stiff:
        s.stiff.attempt(w, s.stiff, t_new, int(with_lanes))
    else:
        w.ratio = explicit_kernel.attempt(w, s.explicit, h, t_new)
        if w.m and w.ratio == w.ratio:
            add_lanes_error(w, 1.0, with_lanes)
        w.growth = 0.9 * rough_power(abs(w.ratio) + 1e-10, -0.2)
    if s.roots:
        s.roots.is_within_step = 0
    w.restart = 0


@kernel
def _settle_overlap(w: Work, s: Stepper, h: float, t_new: float) -> None:
    """Repeat a step that read itself, with each attempt as the next one's past."""
    past, change = s.past, s.past.earlier
    for _ in range(_MOST_REPEATS):
        if not w.ratio < DIVERGED:
            return
        _dense(w, s, w.size)
        guess(w, past)
        copy(w.y_new, change, w.size)
        _try_step(w, s, h, t_new)
        add(change, -1.0, w.y_new, w.size)
        if norm(w, change) < _SETTLED and (
            not w.m or lanes_norm(w, at(change, w.first_lane), w.y_new) < 1
        ):
            return
    w.ratio, w.growth = DIVERGED, 0.5


@kernel
def _attempt(w: Work, s: Stepper, h: float, t_new: float) -> bool:
    """Attempt a step, and return whether it is accurate and hides no pulse. If not, `growth` is the
    share of it to try next."""
    search = s.search
    _try_step(w, s, h, t_new)
    if _keeps_past(w, s) and s.past.overlaps:
        _settle_overlap(w, s, h, t_new)
    if _keeps_past(w, s) and not s.past.are_fixed and w.ratio <= 1:
        share = share_before_break(w, s.past, t_new)
        if share < 1:
            w.growth = share / _STRETCH
            return False
    if not w.ratio <= 1:
        w.growth = w.growth if w.growth > 0.1 else 0.1
        return False
    if search.crossing.count or search.resolved.n_states:
        _dense(w, s, w.n)
    if search.resolved.routine and not is_resolved(w, search, t_new):
        _dense(w, s, w.n)
        growth = w.growth
        search.shorten(w, search, t_new)
        if w.growth < 1:
            return False
        w.growth = growth
    return True


@kernel
def _accept(w: Work, s: Stepper, course: Course, out: Doubles, t_new: float) -> None:
    """Move to the end of the step, or to a flip within it, and write the outputs on the way."""
    search, end, s.search.flipped = s.search, t_new, -1
    if search.crossing.count:
        search.find_flip(w, search, search.crossing, t_new)
        end = search.past_flip if search.flipped >= 0 else t_new
    if search.flipped >= 0 or is_due(w, course, end) or s.past or s.peaks:
        _dense(w, s, w.size if w.m else w.n)
    if _keeps_past(w, s):
        keep(w, s.past, end)
    if s.peaks:
        s.peaks.watch(w, s.peaks, end)
    while is_due(w, course, end):
        interpolate(w, course.times[w.next_time], w.trial, w.size)
        write_at(w, course.times[w.next_time], w.trial, out)
    if w.stiff:
        s.stiff.accept(w, s.stiff, t_new)
    if search.flipped >= 0:
        interpolate(w, end, w.y_new, w.size)
        record(w, CUT, 0, 0.0, end, w.y_new)
    w.t, w.y, w.y_new, w.slope, w.slope_new = end, w.y_new, w.y, w.slope_new, w.slope
    if s.roots:
        anchor_roots(w, s.roots)
    _update_floors(w, s, True)


@kernel
def _choose_method(w: Work, s: Stepper, h: float, stop: float) -> None:
    """Turn to the stiff method when stability, not accuracy, keeps many more steps short."""
    if s.steps >= s.next_check and stop - w.t > _STEPS_LEFT * h:
        s.next_check = s.steps + _CHECK_EVERY
        if h * explicit_kernel.spectral_radius(w) > _NEAR_STABILITY:
            w.stiff = w.restart = 1


@entry
def advance(w: Work, s: Stepper, course: Course, out: Doubles, stop: float, longest: float) -> None:
    """Advance to `stop` in steps no longer than `longest`. Return early at a flip, which is left in
    the search's `flipped`, or at a break in the past, which is then `due`."""
    search, past, most_growth, s.search.flipped = s.search, s.past, 5.0, -1
    longest_stiff = max((stop - w.t) / _FEWEST_STIFF_STEPS, slack(w, stop))
    _count_step(w, s, course)
    w.cost += _ADVANCE_COST
    if w.restart:
        check_finite(w, w.y)
        _update_floors(w, s, False)
        search.resolved_until, search.look_ahead = w.t, 0.0
    if s.linear and longest < math.inf and w.mode != TAPED and w.status == SOLVED:
        s.linear.advance(w, s.linear, course, out, stop)
        check_finite(w, w.y)
    while w.t < stop and w.status == SOLVED and search.flipped < 0:
        if w.restart and s.roots:
            anchor_roots(w, s.roots)
        if w.restart:
            evaluate(w, w.rates, w.t, w.y, w.slope)
            check_finite(w, w.slope)
            if w.status != SOLVED:
                return
        wanted = min(w.next_h, min(longest, longest_stiff) if w.stiff else longest)
        until = stop
        if _keeps_past(w, s):
            plan(w, past)
            if past.due >= 0 or w.status != SOLVED:
                return
            until = past.until if past.until < stop - slack(w, stop) else stop
            wanted = min(wanted, past.longest)
            wanted = (
                min(wanted, past.shortest) if wanted < _OVERLAP_GAIN * past.shortest else wanted
            )
        last = w.t + _STRETCH * wanted >= until
        h = until - w.t if last else wanted
        if _attempt(w, s, h, until if last else w.t + h):
            _accept(w, s, course, out, until if last else w.t + h)
            growth = w.growth if w.stiff else min(w.growth, most_growth)
            w.next_h, most_growth = max(h * growth, wanted if last else 0.0), 5.0
            if not w.stiff and search.flipped < 0:
                _choose_method(w, s, h, stop)
        else:
            w.next_h, most_growth = h * w.growth, 1.0
            if h < slack(w, w.t):
                excuse_small_states(w)
            if w.next_h < max(_SHORTEST * abs(w.t), 1e-30 * w.span):
                if s.roots and s.roots.was_lost:
                    w.status, w.culprit = Cause.NO_ROOT, s.roots.states[0]
                explain_vanishing(w, search)
        _count_step(w, s, course)
