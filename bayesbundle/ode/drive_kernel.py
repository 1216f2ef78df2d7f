"""The solver's main loop: step control, the choice of method, scheduled changes and output."""

import math

from bayesbundle._native import Address, Doubles, Ints, at, call, clear, copy, entry, kernel
from bayesbundle.ode.explicit_kernel import explicit_dense, explicit_step, fastest_rate
from bayesbundle.ode.implicit_kernel import implicit_dense, implicit_step
from bayesbundle.ode.state_kernel import (
    NOT_FINITE,
    SOLVED,
    STEP_VANISHED,
    TOO_MANY_STEPS,
    Course,
    Work,
    run,
)
from bayesbundle.ode.switch_kernel import find_flip, flip, interpolate, settle

_TINY = 1e-30


@kernel
def _restart(w: Work) -> None:
    """Begin a smooth stretch."""
    settle(w)
    run(w.rates, w, w.m, w.t, w.y, w.slope)
    w.previous_h = 0.0
    for i in range(w.size):
        if not math.isfinite(w.y[i] + w.slope[i]):
            w.status = NOT_FINITE
    for i in range(w.n):
        w.peak[i] = max(w.peak[i], abs(w.y[i]))


@kernel
def _choose_method(w: Work, h: float, stop: float) -> None:
    """Turn to the stiff method when stability, not accuracy, keeps many more steps short."""
    if w.steps >= w.next_check and stop - w.t > (100 + 10 * w.n) * h:
        w.stiff = h * fastest_rate(w) > 0.8
        w.next_check = w.steps + 25


@kernel
def _accept(w: Work, course: Course, out: Doubles, h: float, t_new: float) -> None:
    """Move to the end of the step, or to a flip within it, and write the outputs passed."""
    if w.stiff:
        implicit_dense(w)
        w.previous_h = h
    elif w.n_switches or course.times[w.next_time] <= t_new:
        explicit_dense(w, h)
    share = find_flip(w, h) if w.n_switches else 2.0
    if share <= 1:
        interpolate(w, share, w.y_new, w.size)
        t_new = t_new if share == 1 else w.t + share * h
    while w.next_time < course.n_times and course.times[w.next_time] <= t_new:
        s = (course.times[w.next_time] - w.t) / h
        interpolate(w, s, at(out, w.next_time * w.size), w.size)
        w.next_time += 1
    w.t = t_new
    w.y, w.y_new = w.y_new, w.y
    w.slope, w.slope_new = w.slope_new, w.slope
    for i in range(w.n):
        w.peak[i] = max(w.peak[i], abs(w.y[i]))
    if share <= 1:
        flip(w)
        _restart(w)


@kernel
def _advance(w: Work, course: Course, out: Doubles, stop: float) -> None:
    longest = (course.times[course.n_times - 1] - w.start) / w.least_steps
    most_growth = 5.0
    _restart(w)
    while w.t < stop and w.status == SOLVED:
        wanted = min(w.h, longest)
        last = w.t + 1.01 * wanted >= stop
        h = stop - w.t if last else wanted
        error = implicit_step(w, h) if w.stiff else explicit_step(w, h)
        w.steps += 1
        w.cost += w.step_costs[2 * w.stiff] + w.m * w.step_costs[2 * w.stiff + 1]
        factor = 0.9 * math.exp(math.log(error + 1e-10) * (-0.25 if w.stiff else -0.2))
        if error <= 1:
            _accept(w, course, out, h, stop if last else w.t + h)
            w.h = max(h * min(factor, most_growth), wanted if last else 0.0)
            most_growth = 5.0
            if not w.stiff:
                _choose_method(w, h, stop)
        else:
            w.h, most_growth = h * (factor if factor > 0.1 else 0.1), 1.0
            if w.h < max(1e-15 * abs(w.t), _TINY * longest):
                w.status = STEP_VANISHED
        if w.steps > w.max_steps + 100 * course.n_changes or w.stop[0]:
            w.status = TOO_MANY_STEPS


@kernel
def _integrate(w: Work, course: Course, out: Doubles) -> None:
    end = course.times[course.n_times - 1]
    w.status, w.t, w.h = SOLVED, w.start, 0.01 * (end - w.start)
    w.steps = w.stiff = w.next_time = 0
    w.next_check = 25
    scheduled = at(w.slots, 1 + w.n_inputs)
    clear(scheduled, w.n_scheduled + w.n_switches)
    clear(w.peak, w.n)
    run(w.initial, w, w.m, w.t, w.trial, w.y)
    while w.next_time < course.n_times and course.times[w.next_time] <= w.t:
        copy(w.y, at(out, w.next_time * w.size), w.size)
        w.next_time += 1
    change = 0
    while w.t < end and w.status == SOLVED:
        while change < course.n_changes and course.change_times[change] <= w.t:
            copy(at(course.change_values, change * w.n_scheduled), scheduled, w.n_scheduled)
            run(w.bolus, w, w.m, w.t, w.y, w.y_new)
            w.y, w.y_new = w.y_new, w.y
            change += 1
        stop = min(course.change_times[change], end) if change < course.n_changes else end
        _advance(w, course, out, stop)


@entry
def solve(w: Work, course: Course, inputs: Doubles, m: int, out: Doubles) -> None:
    """Fill out[time, 1 + m, state] and set `status`. `m` is zero or the number of inputs."""
    w.m, w.size = m, w.n * (1 + m)
    copy(inputs, at(w.slots, 1), w.n_inputs)
    call(w.constants, (0, inputs, at(w.slots, 1 + w.n_inputs + w.n_scheduled + w.n_switches)))
    # A state that starts at zero has no scale of its own, so it borrows a small one at first.
    run(w.initial, w, 0, w.start, w.trial, w.y)
    largest = 0.0
    for i in range(w.n):
        largest = max(largest, abs(w.y[i]))
    for i in range(w.n):
        w.floor[i] = 1e-250 if w.y[i] != 0 else 1e-12 * (largest if largest > 0 else 1.0)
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
    solver: Address,
    w: Work,
    course: Course,
    count: int,
    inputs: Doubles,
    m: int,
    out: Doubles,
    statuses: Ints,
) -> None:
    block = course.n_times * w.n * (1 + m)
    for k in range(count):
        call(solver, (w, course, at(inputs, k * w.n_inputs), m, at(out, k * block)))
        statuses[k] = w.status
