"""Climbs in compiled code: by L-BFGS, and by Gauss-Newton steps with Levenberg's damping.

SciPy's optimisers stop at the first rejected point, and prior draws lead to many. These back away
from them. The line search is Lewis and Overton's, for the weak Wolfe conditions, and copes with
kinks. A climb pauses when it has spent its share, and all that it needs to go on is in `state`.
"""

import math

from bayesbundle.inference.cholesky_kernel import factorise, solve_lower, solve_transposed
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY, TargetFunction
from bayesbundle.native.kernels import Struct, at, copy, dot, entry, kernel
from bayesbundle.native.signatures import Address, Doubles, Function, Ints

MEMORY = 24
# A state is these numbers, the point, and for L-BFGS the last MEMORY moves and falls in gradient.
HEIGHT, STEPS_LEFT, STALLS, COUNT, DAMPING, HEAD = range(6)
# In typical distances. Longer leaps land on plateaus, or where solving is slow.
_LONGEST = 2.0
_MOST_STALLS = 3
# Wolfe's conditions: the share of the first slope that a step must gain, and may keep. After so
# many of a line's tries, the first alone will do.
_ENOUGH_GAIN, _STILL_STEEP, _FUSSY_TRIES, _MOST_TRIES = 1e-4, 0.9, 12, 25
# Damping grows no further than this, nor once a step could gain only this share of the tolerance.
_MOST_DAMPING, _NO_HOPE = 1e100, 0.1


class Climber(Struct):
    function: TargetFunction
    context: Address
    # For Gauss-Newton steps: a function that also fills `matrix`, and its context.
    with_matrix: Function[[Address, Doubles, Doubles, Doubles], None]
    information: Address
    matrix: Doubles
    cholesky: Doubles
    d: int
    tolerance: float
    stop: Ints
    # A typical distance along each coordinate.
    scale: Doubles
    state: Doubles
    cost: float
    gradient: Doubles
    direction: Doubles
    trial: Doubles
    trial_gradient: Doubles
    shares: Doubles
    out: Doubles


@kernel
def _evaluate(c: Climber, point: Doubles, with_gradient: int, gradient: Doubles) -> float:
    c.function(c.context, point, 1.0, with_gradient, c.out, gradient)
    c.cost += c.out[COST]
    return c.out[LOG_DENSITY]


@kernel
def _reach(c: Climber) -> float:
    reach = 1e-300
    for i in range(c.d):
        reach = max(reach, abs(c.direction[i]) / c.scale[i])
    return reach


@kernel
def _goes_on(c: Climber, most_cost: float) -> bool:
    if c.state[STALLS] > _MOST_STALLS:
        c.state[STEPS_LEFT] = 0
    return c.state[STEPS_LEFT] > 0 and c.cost < most_cost and not c.stop[0]


@kernel
def _arrive(c: Climber, height: float) -> None:
    state = c.state
    state[STALLS] = state[STALLS] + 1 if height - state[HEIGHT] < c.tolerance else 0
    state[HEIGHT] = height
    copy(c.trial, at(state, HEAD), c.d)


@kernel
def _choose_direction(c: Climber, moves: Doubles, falls: Doubles, count: int) -> None:
    d, direction, scale = c.d, c.direction, c.scale
    copy(c.gradient, direction, d)
    oldest = max(count - MEMORY, 0)
    for k in range(count - 1, oldest - 1, -1):
        move, fall = at(moves, k % MEMORY * d), at(falls, k % MEMORY * d)
        share = c.shares[k % MEMORY] = dot(move, direction, d) / dot(move, fall, d)
        for i in range(d):
            direction[i] -= share * fall[i]
    last = at(falls, (count - 1) % MEMORY * d) if count else c.gradient
    length = 1e-300
    for i in range(d):
        length += (last[i] * scale[i]) ** 2
    size = 0.3 / math.sqrt(length)
    if count:
        size = dot(at(moves, (count - 1) % MEMORY * d), last, d) / length
    for i in range(d):
        direction[i] *= size * scale[i] ** 2
    for k in range(oldest, count):
        move, fall = at(moves, k % MEMORY * d), at(falls, k % MEMORY * d)
        share = c.shares[k % MEMORY] - dot(fall, direction, d) / dot(move, fall, d)
        for i in range(d):
            direction[i] += share * move[i]


@kernel
def _search_line(c: Climber, slope: float) -> bool:
    """Leave a higher point in `trial`, if one is found."""
    d, longest = c.d, _LONGEST / _reach(c)
    low, high, step = 0.0, math.inf, min(1.0, longest)
    for attempt in range(_MOST_TRIES):
        for i in range(d):
            c.trial[i] = c.state[HEAD + i] + step * c.direction[i]
        needed, fussy = _ENOUGH_GAIN * step * slope, step != longest and attempt <= _FUSSY_TRIES
        if not _evaluate(c, c.trial, 1, c.trial_gradient) > c.state[HEIGHT] + needed:
            high = step
        elif dot(c.trial_gradient, c.direction, d) < _STILL_STEEP * slope or not fussy:
            return True
        else:
            low = step
        step = min(4 * step, longest) if high == math.inf else low + 0.3 * (high - low)
    return False


@entry
def lbfgs(c: Climber, most_cost: float) -> None:
    d, state = c.d, c.state
    point, moves, falls = at(state, HEAD), at(state, HEAD + d), at(state, HEAD + d + MEMORY * d)
    state[HEIGHT] = _evaluate(c, point, 1, c.gradient)
    if not math.isfinite(state[HEIGHT]):
        state[STEPS_LEFT] = 0
    most_cost += c.cost
    while _goes_on(c, most_cost):
        state[STEPS_LEFT] -= 1
        count = int(state[COUNT])
        _choose_direction(c, moves, falls, count)
        slope = dot(c.gradient, c.direction, d)
        if not (slope > 0 and _search_line(c, slope)):
            state[STALLS] += 2 if count else _MOST_STALLS + 1
            state[COUNT] = 0
            continue
        curvature = 0.0
        for i in range(d):
            curvature += (c.trial[i] - point[i]) * (c.gradient[i] - c.trial_gradient[i])
        if curvature > 0:
            for i in range(d):
                moves[count % MEMORY * d + i] = c.trial[i] - point[i]
                falls[count % MEMORY * d + i] = c.gradient[i] - c.trial_gradient[i]
            state[COUNT] += 1
        _arrive(c, c.out[LOG_DENSITY])
        copy(c.trial_gradient, c.gradient, d)


@kernel
def _damped_direction(c: Climber, damping: float) -> bool:
    """Solve (matrix + damping / scale^2) direction = gradient. Returns whether that is short."""
    d, lower, x = c.d, c.cholesky, c.direction
    copy(c.matrix, lower, d * d)
    copy(c.gradient, x, d)
    for i in range(d):
        lower[i * d + i] += damping / c.scale[i] ** 2
    factorise(lower, d)
    solve_lower(lower, x, d)
    solve_transposed(lower, x, d)
    return math.isfinite(dot(x, x, d)) and _reach(c) <= _LONGEST


@kernel
def _linearise(c: Climber, point: Doubles) -> float:
    c.with_matrix(c.information, point, c.out, c.gradient)
    c.cost += c.out[COST] + c.d * c.d * c.d / 4
    return c.out[LOG_DENSITY]


@entry
def gauss_newton(c: Climber, most_cost: float) -> None:
    """A trial costs a solve without sensitivities. The damping follows Nielsen (1999)."""
    d, state, point = c.d, c.state, at(c.state, HEAD)
    state[HEIGHT] = _linearise(c, point)
    if not math.isfinite(state[HEIGHT]):
        state[STEPS_LEFT] = 0
    most_cost += c.cost
    while _goes_on(c, most_cost):
        state[STEPS_LEFT] -= 1
        damping, growth, gain, hoped = state[DAMPING], 2.0, 0.0, 1.0
        while not _damped_direction(c, damping) and damping < _MOST_DAMPING:
            damping *= 4
        for _ in range(10):
            hoped = 0.5 * dot(c.gradient, c.direction, d)
            for i in range(d):
                c.trial[i] = point[i] + c.direction[i]
                hoped += 0.5 * damping * (c.direction[i] / c.scale[i]) ** 2
            gain = _evaluate(c, c.trial, 0, c.trial_gradient) - state[HEIGHT]
            if gain > 0 or hoped < _NO_HOPE * c.tolerance:
                break
            damping, growth = damping * growth, 2 * growth
            _damped_direction(c, damping)
        height = _linearise(c, c.trial) if gain > 0 else -math.inf
        if not math.isfinite(height):
            state[STEPS_LEFT] = 0
            return
        _arrive(c, height)
        state[DAMPING] = max(damping * max(0.2, 1 - (2 * gain / hoped - 1) ** 3), 1e-12)
