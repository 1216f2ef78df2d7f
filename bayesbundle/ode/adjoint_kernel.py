"""The gradient of a weighted sum of outputs, by running the tape of a stiff solve backward.

This discrete adjoint is the transpose of the steps that forward sensitivities would take, so its
cost does not grow with the number of inputs. It has no error control of its own. The adjoints of
the time, the constants and the hubs gather in `Work.fixed_lanes`.
"""

import math

from bayesbundle.native.kernels import Struct, add, at, buffers, clear, copy, dot, entry, kernel
from bayesbundle.native.signatures import Doubles, Function
from bayesbundle.ode import record_kernel as records
from bayesbundle.ode.course_kernel import Course
from bayesbundle.ode.jump_kernel import JumpState
from bayesbundle.ode.lu_kernel import factorise, substitute_transposed
from bayesbundle.ode.map_kernel import Map, pull
from bayesbundle.ode.record_kernel import HEAD, INDEX, KIND, LENGTH, OUTPUTS
from bayesbundle.ode.stiff_kernel import DENSE, HARMONIC, LEADING, StiffState, mix
from bayesbundle.ode.work_kernel import MOST_ORDER, TIME, StepTape, Work


class AdjointState(Struct):
    """The adjoints of the stiff method's variables, each of which has n numbers."""

    run_backward: Function[[Work, "AdjointState", Course, Doubles, Doubles, Doubles], None]
    # The adjoint transposes these methods' steps, and borrows their work space.
    stiff: StiffState
    jumps: JumpState
    # This holds the adjoints of the states, and then of each backward difference.
    bars: Doubles
    # The outputs within a step add this to `bars` before the step.
    output_bars: Doubles
    # This is the adjoint of the step's correction, with the hubs after the states.
    correction_bar: Doubles

    def __init__(self, w: Work, stiff: StiffState, jumps: JumpState, capacity: int) -> None:
        """Allocate the work space, and give `w` a tape with room for `capacity` records."""
        size, width = (MOST_ORDER + 2) * w.n, HEAD + w.n_moving + w.n
        w.tape = StepTape(**buffers(records=capacity * width), width=width, capacity=capacity)
        own = buffers(bars=size, output_bars=size, correction_bar=w.n + w.rates.n_hubs)
        super().__init__(**own, stiff=stiff, jumps=jumps, run_backward=run_backward)


@kernel
def _pull(w: Work, f: Map, y: Doubles, weights: Doubles, states: Doubles) -> None:
    """Add the gradient of sum(weights * f(y)) to `states` and to the fixed variables' adjoints."""
    f.slopes(w.slots, y, w.error, w.entries)
    pull(f, w.entries, weights, w.fixed_lanes, states)


@kernel
def _pull_output(w: Work, s: AdjointState, order: int, part: float, weights: Doubles) -> None:
    """Add the adjoint of an output that lies this `part` of the way through a step. The output is a
    weighted sum of the states and differences before the step, and of the step's correction."""
    add(s.output_bars, 1.0, weights, w.n)
    for j in range(1, order + 1):
        share = 0.0
        for k in range(order - 1, -1, -1):
            share = (share + DENSE[j, k]) * part
        add(at(s.output_bars, j * w.n), share, weights, w.n)
        if j == order:
            add(s.correction_bar, share, weights, w.n)


@kernel
def _step(w: Work, s: AdjointState, order: int, h: float, y: Doubles) -> None:
    """Turn the adjoints after a step into those before it, still at the step's own spacing."""
    n, stiff, bars, side, gamma = w.n, s.stiff, s.bars, s.correction_bar, h / LEADING[order]
    for j in range(1, order + 2):
        add(at(bars, j * n), 1.0, at(bars, (j - 1) * n), n)
    add(side, 1.0, at(bars, (order + 1) * n), n)
    clear(at(bars, (order + 1) * n), n)
    w.rates.slopes(w.slots, y, w.slope, stiff.jacobian)
    factorise(stiff.pattern, stiff.jacobian, gamma, stiff.lu, stiff.row)
    substitute_transposed(stiff.pattern, stiff.lu, side)
    for i in range(n):
        w.slope[i], w.trial[i] = gamma * side[i], 0.0
    pull(w.rates, stiff.jacobian, w.slope, w.fixed_lanes, w.trial)
    for i in range(n):
        bars[i] += w.trial[i] + s.output_bars[i]
    for j in range(1, order + 1):
        share = HARMONIC[j] / LEADING[order]
        for i in range(n):
            bars[j * n + i] += w.trial[i] - share * side[i] + s.output_bars[j * n + i]
    w.cost += 40 + 6 * n + w.slopes_cost + stiff.lu_cost + stiff.solve_cost + w.push_cost


@kernel
def _respace(w: Work, s: AdjointState, order: int, factor: float) -> None:
    """Apply the transpose of changing the differences' spacing by `factor`."""
    mix(s.stiff.mixing, order, factor)
    for k in range(order, 0, -1):
        own = at(s.bars, k * w.n)
        for i in range(w.n):
            own[i] *= s.stiff.mixing[k * 8 + k]
        for j in range(1, k):
            add(own, s.stiff.mixing[k * 8 + j], at(s.bars, j * w.n), w.n)


@kernel
def _jump(w: Work, s: AdjointState, kind: int, index: int, speed: float, y: Doubles) -> None:
    """Transpose a jump, or one of the shifts around it. Between the two shifts, the adjoint of the
    jump's delay gathers in that of the time."""
    n, bar, fixed, search = w.n, s.bars, w.fixed_lanes, s.jumps.search
    if kind == records.JUMP:
        copy(bar, w.trial, n)
        clear(bar, n)
        _pull(w, s.jumps.jump, y, w.trial, bar)
        return
    w.rates.values(w.slots, y, w.slope)
    flow = dot(w.slope, bar, n)
    if kind == records.AFTER:
        fixed[TIME] = -flow
    elif kind == records.BEFORE_CHANGE:
        fixed[1 + n + index] += fixed[TIME] + flow
    elif kind == records.BEFORE_FLIP:
        switches = search.timed if index < search.timed.count else search.crossing
        clear(s.jumps.speeds, switches.count)
        s.jumps.speeds[index - switches.first] = -(fixed[TIME] + flow) / speed
        _pull(w, switches.sides, y, s.jumps.speeds, bar)


@entry
def run_backward(
    w: Work, s: AdjointState, course: Course, inputs: Doubles, weights: Doubles, gradient: Doubles
) -> None:
    """Add the gradient of sum(weights * outputs) in the inputs to `gradient`. The last solve must
    have been TAPED, and its tape must not have overflowed."""
    n, width, bars = w.n, w.tape.width, s.bars
    clear(bars, (MOST_ORDER + 2) * n)
    clear(w.fixed_lanes, 1 + w.constants.n_outputs + w.rates.n_hubs)
    later_h, later_order, cut_at = 0.0, 0, math.inf
    for number in range(w.tape.count - 1, -1, -1):
        line = at(w.tape.records, number * width)
        kind, index, h = int(line[KIND]), int(line[INDEX]), line[LENGTH]
        y, t = at(line, HEAD + w.n_moving), line[HEAD + TIME]
        copy(at(line, HEAD), w.slots, w.n_moving)
        if later_order and kind in (records.STEP, records.START):
            _respace(w, s, later_order, later_h / h)
            later_order = 0
        if kind == records.STEP:
            clear(s.output_bars, (1 + index) * n)
            clear(s.correction_bar, n + w.rates.n_hubs)
            if cut_at < t:
                _pull_output(w, s, index, 1 + (cut_at - t) / h, bars)
                clear(bars, n)
            earlier = at(line, -width)
            for k in range(int(earlier[OUTPUTS]), int(line[OUTPUTS])):
                _pull_output(w, s, index, 1 + (course.times[k] - t) / h, at(weights, k * n))
            _step(w, s, index, h, y)
            later_h, later_order, cut_at = h, index, math.inf
        elif kind == records.START:
            for i in range(n):
                w.trial[i] = h * bars[n + i]
            clear(at(bars, n), (MOST_ORDER + 1) * n)
            _pull(w, w.rates, y, w.trial, bars)
        elif kind == records.OUTPUT:
            add(bars, 1.0, at(weights, int(line[OUTPUTS] - 1) * n), n)
        elif kind == records.CUT:
            cut_at = t
        else:
            _jump(w, s, kind, index, h, y)
    add(at(w.fixed_lanes, 1), 1.0, bars, n)
    w.constants.slopes(w.slots, inputs, w.fixed, w.entries)
    pull(w.constants, w.entries, at(w.fixed_lanes, 1), w.along_time, gradient)
