"""The gradient of a weighted sum of outputs, by running the tape of a stiff solve backward.

It is the transpose of the steps that forward sensitivities would take, so its cost does not grow
with the number of inputs. It has no error control of its own.
"""

import math

from bayesbundle.native.kernels import at, clear, copy, dot, entry, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.lu_kernel import factorise, substitute_transposed
from bayesbundle.ode.map_kernel import Map, pull
from bayesbundle.ode.state_kernel import (
    AFTER,
    BEFORE_CHANGE,
    BEFORE_FLIP,
    CUT,
    HEAD,
    INDEX,
    JUMP,
    KIND,
    LENGTH,
    MOST_ORDER,
    OUTPUT,
    OUTPUTS,
    START,
    STEP,
    TIME,
    Course,
    Work,
)
from bayesbundle.ode.stiff_kernel import DENSE, HARMONIC, LEADING, mix


@kernel
def _add(target: Doubles, factor: float, source: Doubles, count: int) -> None:
    for i in range(count):
        target[i] += factor * source[i]


@kernel
def _pull(w: Work, f: Map, y: Doubles, weights: Doubles, states: Doubles) -> None:
    f.slopes(w.slots, y, w.error, w.entries)
    pull(f, w.entries, weights, w.fixed_lanes, states)


@kernel
def _interpolated(w: Work, order: int, s: float, weights: Doubles) -> None:
    """An output at the share s of a step: the start plus a sum of the differences before the step
    and of its correction."""
    _add(w.earlier, 1.0, weights, w.n)
    for j in range(1, order + 1):
        share = 0.0
        for k in range(order - 1, -1, -1):
            share = (share + DENSE[j, k]) * s
        _add(at(w.dense, (j - 1) * w.n), share, weights, w.n)
        if j == order:
            _add(w.side, share, weights, w.n)


@kernel
def _step(w: Work, order: int, h: float, y: Doubles) -> None:
    """From the adjoints of the differences after a step to those before it, but at its spacing.
    What outputs within the step add is in `earlier`, `dense` and `side`."""
    n, bars, side, gamma = w.n, w.differences, w.side, h / LEADING[order]
    for j in range(1, order + 2):
        _add(at(bars, j * n), 1.0, at(bars, (j - 1) * n), n)
    _add(side, 1.0, at(bars, (order + 1) * n), n)
    clear(at(bars, (order + 1) * n), n)
    w.rates.slopes(w.slots, y, w.slope, w.jacobian)
    factorise(w.pattern, w.jacobian, gamma, w.lu, w.row)
    substitute_transposed(w.pattern, w.lu, side)
    for i in range(n):
        w.slope[i], w.trial[i] = gamma * side[i], 0.0
    pull(w.rates, w.jacobian, w.slope, w.fixed_lanes, w.trial)
    for i in range(n):
        bars[i] += w.trial[i] + w.earlier[i]
    for j in range(1, order + 1):
        own, output, share = at(bars, j * n), at(w.dense, (j - 1) * n), HARMONIC[j] / LEADING[order]
        for i in range(n):
            own[i] += w.trial[i] - share * side[i] + output[i]
    w.cost += 40 + 6 * n + w.slopes_cost + w.lu_cost + w.solve_cost + w.push_cost


@kernel
def _respace(w: Work, order: int, factor: float) -> None:
    mix(w.mixing, order, factor)
    for k in range(order, 0, -1):
        own = at(w.differences, k * w.n)
        for i in range(w.n):
            own[i] *= w.mixing[k * 8 + k]
        for j in range(1, k):
            _add(own, w.mixing[k * 8 + j], at(w.differences, j * w.n), w.n)


@kernel
def _jump(w: Work, kind: int, index: int, speed: float, y: Doubles) -> None:
    """The adjoint of a jump's delay gathers in that of the time."""
    n, bar, fixed = w.n, w.differences, w.fixed_lanes
    if kind == JUMP:
        copy(bar, w.trial, n)
        clear(bar, n)
        _pull(w, w.jump, y, w.trial, bar)
        return
    w.rates.values(w.slots, y, w.slope)
    flow = dot(w.slope, bar, n)
    if kind == AFTER:
        fixed[TIME] = -flow
    elif kind == BEFORE_CHANGE:
        fixed[1 + n + index] += fixed[TIME] + flow
    elif kind == BEFORE_FLIP:
        switches = w.timed if index < w.timed.count else w.crossing
        clear(w.speeds, switches.count)
        w.speeds[index - switches.first] = -(fixed[TIME] + flow) / speed
        _pull(w, switches.sides, y, w.speeds, bar)


@entry
def run_backward(
    w: Work, course: Course, inputs: Doubles, weights: Doubles, gradient: Doubles
) -> None:
    """Add the gradient of sum(weights * outputs) in the inputs, after a TAPED solve."""
    n, width, bars = w.n, HEAD + w.n_moving + w.n, w.differences
    clear(bars, (MOST_ORDER + 2) * n)
    clear(w.fixed_lanes, 1 + w.constants.n_outputs + w.rates.n_hubs)
    later_h, later_order, cut_at = 0.0, 0, math.inf
    for number in range(w.taped - 1, -1, -1):
        line = at(w.tape, number * width)
        kind, index, h = int(line[KIND]), int(line[INDEX]), line[LENGTH]
        y, t = at(line, HEAD + w.n_moving), line[HEAD + TIME]
        copy(at(line, HEAD), w.slots, w.n_moving)
        if later_order and kind in (STEP, START):
            _respace(w, later_order, later_h / h)
            later_order = 0
        if kind == STEP:
            clear(w.earlier, n)
            clear(w.dense, index * n)
            clear(w.side, n + w.rates.n_hubs)
            if cut_at < t:
                _interpolated(w, index, 1 + (cut_at - t) / h, bars)
                clear(bars, n)
            earlier = at(line, -width)
            for k in range(int(earlier[OUTPUTS]), int(line[OUTPUTS])):
                _interpolated(w, index, 1 + (course.times[k] - t) / h, at(weights, k * n))
            _step(w, index, h, y)
            later_h, later_order, cut_at = h, index, math.inf
        elif kind == START:
            for i in range(n):
                w.trial[i] = h * bars[n + i]
            clear(at(bars, n), (MOST_ORDER + 1) * n)
            _pull(w, w.rates, y, w.trial, bars)
        elif kind == OUTPUT:
            _add(bars, 1.0, at(weights, int(line[OUTPUTS] - 1) * n), n)
        elif kind == CUT:
            cut_at = t
        else:
            _jump(w, kind, index, h, y)
    _add(at(w.fixed_lanes, 1), 1.0, bars, n)
    w.constants.slopes(w.slots, inputs, w.fixed, w.entries)
    pull(w.constants, w.entries, at(w.fixed_lanes, 1), w.along_time, gradient)
