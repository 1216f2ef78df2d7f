"""Stepping through a stretch without scheduled changes: step control, the choice of method,
flips, and the cause of a failure."""

import math

from bayesbundle.native.kernels import at, entry, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.explicit_kernel import explicit_dense, explicit_step, fastest_rate
from bayesbundle.ode.map_kernel import UNBOUNDED
from bayesbundle.ode.output_kernel import is_due, write
from bayesbundle.ode.search_kernel import is_well
from bayesbundle.ode.state_kernel import (
    CUT,
    ENDLESS_FLIPS,
    LEFT_DOMAIN,
    NO_DERIVATIVE,
    NOT_FINITE,
    SOLVED,
    STEP_VANISHED,
    TAPED,
    TOO_MANY_STEPS,
    Course,
    Work,
    evaluate,
    interpolate,
    lanes_norm,
    record,
    rough_power,
    slack,
)

# As shares of the time itself: the shortest step, and that under which sensitivities cannot
# reject one. A root's slope is infinite at its edge, and they would never get past it.
_SHORTEST, _SHORTEST_FOR_LANES = 5e-16, 1e-13
# The stiff method takes over when so many steps are left, at this share of the stable length.
_STEPS_LEFT, _NEAR_STABILITY, _CHECK_EVERY = 60, 0.8, 20
_STEPS_A_CHANGE = 100
# A state is small under this share of the largest.
_SMALL = 1e-6
# The stiff method sees the rates at its steps' ends only, and a bump is zero at a stretch's ends.
_FEWEST_STIFF_STEPS = 8


@kernel
def _fail(w: Work, status: int, y: Doubles, first: int, each: int, limit: float) -> None:
    """If any of a state's `each` numbers in y is not under the limit."""
    for k in range(w.n * each):
        if w.status == SOLVED and not abs(y[first + k]) < limit:
            w.status, w.culprit = status, k // each


@kernel
def _check(w: Work, y: Doubles) -> None:
    _fail(w, NOT_FINITE, y, 0, 1, math.inf)
    _fail(w, NO_DERIVATIVE, y, w.first_lane, w.m, UNBOUNDED)


@kernel
def _track_peaks(w: Work) -> None:
    y, peak, least = w.y, w.peak, w.least
    for i in range(w.n):
        peak[i] = max(peak[i], abs(y[i]))
        least[i] = max(least[i], w.rtol * peak[i])
        w.lowest[i] = min(w.lowest[i], y[i])


@kernel
def _largest(w: Work, rates: Doubles) -> int:
    """The state for which it is, relative to the state's scale."""
    best, largest = 0, 0.0
    for i in range(w.n):
        if abs(rates[i]) / (abs(w.y[i]) + w.least[i]) > largest:
            best, largest = i, abs(rates[i]) / (abs(w.y[i]) + w.least[i])
    return best


@kernel
def _explain_vanishing(w: Work) -> None:
    """Look a little way ahead for a rate that is not a number, or has no slope."""
    evaluate(w, w.rates, w.t, w.y, w.slope)
    _check(w, w.slope)
    fastest, h = _largest(w, w.slope), 1e-16 * max(abs(w.t), w.span)
    for _ in range(8):
        for i in range(w.size):
            w.trial[i] = w.y[i] + h * w.slope[i]
        evaluate(w, w.rates, w.t + h, w.trial, w.error)
        for i in range(w.n):
            if w.status == SOLVED and math.isnan(w.error[i]):
                w.status, w.culprit = LEFT_DOMAIN, i
        if abs(w.slope[fastest]) * h < abs(w.y[fastest]) + w.least[fastest]:
            _fail(w, NO_DERIVATIVE, w.error, w.first_lane, w.m, UNBOUNDED)
        h *= 10
    if w.status == SOLVED:
        w.status, w.culprit = STEP_VANISHED, fastest


@kernel
def _excuse_small_states(w: Work) -> None:
    """A state that only now rises from nothing cannot be followed more finely than the clock
    ticks. One that blows up is no longer small."""
    largest = 0.0
    for i in range(w.n):
        largest = max(largest, w.peak[i])
    for i in range(w.n):
        if abs(w.error[i]) * w.weight[i] > 1:
            w.least[i] = max(w.least[i], min(10 * abs(w.error[i]) / w.rtol, _SMALL * largest))


@kernel
def _count_step(w: Work, course: Course) -> None:
    w.steps += 1
    spent = w.steps > w.max_steps + _STEPS_A_CHANGE * course.n_changes or w.stop[0]
    if spent and w.status == SOLVED:
        w.status, w.culprit = TOO_MANY_STEPS, _largest(w, w.error)
        if w.flips * _STEPS_A_CHANGE > w.steps:
            w.status, w.culprit = ENDLESS_FLIPS, w.owners[w.last_flipped]


@kernel
def _dense(w: Work, count: int) -> None:
    if w.stiff:
        w.stiff_dense(w, count)
    else:
        explicit_dense(w, w.dense_h, count)


@kernel
def _is_resolved(w: Work, t_new: float) -> bool:
    """Functions of the time alone are checked for several steps at once."""
    if t_new <= w.resolved_until:
        return True
    ahead = t_new + w.look_ahead * (t_new - w.t)
    if not w.resolved.n_states and is_well(w, w.resolved, w.t, ahead):
        w.resolved_until, w.look_ahead = ahead, 2 * w.look_ahead + 1
        return True
    tried, w.look_ahead = not (w.resolved.n_states or w.look_ahead), 0.0
    return not tried and is_well(w, w.resolved, w.t, t_new)


@kernel
def _attempt(w: Work, h: float, t_new: float) -> bool:
    """Whether the step holds. If not, `growth` is the share of it to try next."""
    with_lanes, w.dense_h = h > _SHORTEST_FOR_LANES * abs(w.t) + 1e-25 * w.span, h
    if w.stiff:
        w.stiff_step(w, h, t_new, int(with_lanes))
        w.fresh = 0
    else:
        w.ratio, w.fresh = explicit_step(w, h, t_new), 0
        if w.m and w.ratio == w.ratio:
            of_lanes = lanes_norm(w, at(w.error, w.first_lane), w.y_new)
            if not of_lanes <= (w.ratio if with_lanes else math.inf):
                w.ratio = of_lanes
        w.growth = 0.9 * rough_power(abs(w.ratio) + 1e-10, -0.2)
    if not w.ratio <= 1:
        w.growth = w.growth if w.growth > 0.1 else 0.1
        return False
    if w.crossing.count or w.resolved.n_states:
        _dense(w, w.n)
    if w.resolved.routine and not _is_resolved(w, t_new):
        _dense(w, w.n)
        growth = w.growth
        w.shorten(w, t_new)
        if w.growth < 1:
            return False
        w.growth = growth
    return True


@kernel
def _accept(w: Work, course: Course, out: Doubles, t_new: float) -> None:
    """Move to the end of the step, or to a flip within it, and write the outputs passed."""
    end, w.flipped = t_new, -1
    if w.crossing.count:
        w.find_flip(w, w.crossing, t_new)
        end = w.past_flip if w.flipped >= 0 else t_new
    if w.flipped >= 0 or is_due(w, course, end):
        _dense(w, w.size if w.m else w.n)
    while is_due(w, course, end):
        interpolate(w, course.times[w.next_time], w.trial, w.size)
        write(w, w.trial, out)
    if w.stiff:
        w.stiff_accept(w, t_new)
    if w.flipped >= 0:
        interpolate(w, end, w.y_new, w.size)
        record(w, CUT, 0, 0.0, end, w.y_new)
    w.t, w.y, w.y_new, w.slope, w.slope_new = end, w.y_new, w.y, w.slope_new, w.slope
    _track_peaks(w)


@kernel
def _choose_method(w: Work, h: float, stop: float) -> None:
    """Turn to the stiff method when stability, not accuracy, keeps many more steps short."""
    if w.steps >= w.next_check and stop - w.t > _STEPS_LEFT * h:
        w.next_check = w.steps + _CHECK_EVERY
        if h * fastest_rate(w) > _NEAR_STABILITY:
            w.stiff = w.fresh = 1


@entry
def advance(w: Work, course: Course, out: Doubles, stop: float, longest: float) -> None:
    """To `stop`, in steps up to `longest`, or to a flip before it, which is left in `flipped`."""
    most_growth, w.flipped = 5.0, -1
    longest_stiff = max((stop - w.t) / _FEWEST_STIFF_STEPS, slack(w, stop))
    _count_step(w, course)
    if w.fresh:
        _check(w, w.y)
        _track_peaks(w)
        w.resolved_until, w.look_ahead = w.t, 0.0
    if w.advance_exactly and longest < math.inf and w.mode != TAPED and w.status == SOLVED:
        w.advance_exactly(w, course, out, stop)
        _check(w, w.y)
    while w.t < stop and w.status == SOLVED and w.flipped < 0:
        if w.fresh:
            evaluate(w, w.rates, w.t, w.y, w.slope)
            _check(w, w.slope)
            if w.status != SOLVED:
                return
        wanted = min(w.h, min(longest, longest_stiff) if w.stiff else longest)
        last = w.t + 1.01 * wanted >= stop
        h = stop - w.t if last else wanted
        if _attempt(w, h, stop if last else w.t + h):
            _accept(w, course, out, stop if last else w.t + h)
            growth = w.growth if w.stiff else min(w.growth, most_growth)
            w.h, most_growth = max(h * growth, wanted if last else 0.0), 5.0
            if not w.stiff and w.flipped < 0:
                _choose_method(w, h, stop)
        else:
            w.h, most_growth = h * w.growth, 1.0
            if h < slack(w, w.t):
                _excuse_small_states(w)
            if w.h < max(_SHORTEST * abs(w.t), 1e-30 * w.span):
                _explain_vanishing(w)
        _count_step(w, course)
