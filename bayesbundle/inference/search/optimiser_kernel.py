"""Local maximisation in compiled code, by L-BFGS and by Gauss-Newton with Levenberg's damping.

SciPy's optimisers stop at the first rejected point, and prior draws lead to many. These back away
from them. Gauss-Newton steps also respect bounds on the coordinates. A run pauses when it has spent
its share of a job, and `state` holds all that it needs to go on.
"""

import math

from bayesbundle.inference.cholesky_kernel import factorise, solve_lower, solve_transposed
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY, TargetFunction
from bayesbundle.native.kernels import Struct, add, at, copy, dot, entry, kernel
from bayesbundle.native.signatures import Address, Doubles, Function, Ints

# L-BFGS remembers this many steps. That is more than usual, as they cost little beside a solve.
MEMORY = 24
# A state begins with the log density, the steps left, the stalls in a row, the number of L-BFGS
# updates and the damping. At HEAD follows the point. For L-BFGS the last MEMORY moves come next,
# and then the fall in the gradient over each.
LP, STEPS_LEFT, STALLS, UPDATES, DAMPING, HEAD = range(6)
# A step spans at most this many typical distances. Longer ones land on plateaus, or where solving
# is slow.
_LONGEST = 2.0
# A step that gains less than the tolerance is a stall. One may be chance, so this many are allowed.
_MOST_STALLS = 3
# Wolfe's first condition: a step must gain this share of what the initial slope promises.
_ENOUGH_GAIN = 1e-4
# Wolfe's second condition: the slope must fall below this share of the initial one.
_STILL_STEEP = 0.9
# A kink may keep the second from ever holding, so it is dropped after this many tries.
_STRICT_TRIES = 12
# After this many tries a step is too short to matter, and the line search fails.
_MOST_TRIES = 25
# Damping grows no further than this, so that a matrix with NaN in it cannot cause an endless loop.
_MOST_DAMPING = 1e100
# More damping is pointless once the predicted gain is under this share of the tolerance.
_NEGLIGIBLE = 0.1
# A step goes at most this share of the way to a bound, so that every point is strictly inside.
_TO_BOUND = 0.995
# A step is solved again at most this many times, with the coordinates that overshot a bound held.
_MOST_PASSES = 4
# This multiple of a coordinate's own curvature holds it in place.
_HOLD = 1e8


class Optimiser(Struct):
    """The target, the run that is being advanced, and work space."""

    function: TargetFunction
    context: Address
    # Gauss-Newton steps use this function, which also fills `matrix`. `information` is its context.
    with_matrix: Function[[Address, Doubles, Doubles, Doubles], None]
    information: Address
    matrix: Doubles
    cholesky: Doubles
    d: int
    tolerance: float
    stop: Ints
    # This holds a typical distance along each coordinate.
    scale: Doubles
    low: Doubles
    high: Doubles
    # Damping and bounds add this to the diagonal of `matrix`.
    diagonal: Doubles
    state: Doubles
    cost: float
    gradient: Doubles
    direction: Doubles
    trial: Doubles
    trial_gradient: Doubles
    shares: Doubles
    out: Doubles


@kernel
def _evaluate(c: Optimiser, point: Doubles, with_gradient: int, gradient: Doubles) -> float:
    """Return the log density at the point, and count its cost."""
    c.function(c.context, point, 1.0, with_gradient, c.out, gradient)
    c.cost += c.out[COST]
    return c.out[LOG_DENSITY]


@kernel
def _length(c: Optimiser) -> float:
    """Return the direction's largest component, in typical distances."""
    length = 1e-300
    for i in range(c.d):
        length = max(length, abs(c.direction[i]) / c.scale[i])
    return length


@kernel
def _goes_on(c: Optimiser, most_cost: float) -> bool:
    """Return whether to take another step in this job. A run ends for good once it has stalled, or
    if its start was rejected."""
    if c.state[STALLS] > _MOST_STALLS or not math.isfinite(c.state[LP]):
        c.state[STEPS_LEFT] = 0
    return c.state[STEPS_LEFT] > 0 and c.cost < most_cost and not c.stop[0]


@kernel
def _accept(c: Optimiser, lp: float) -> None:
    """Move to `trial`, whose log density is `lp`."""
    state = c.state
    state[STALLS] = state[STALLS] + 1 if lp - state[LP] < c.tolerance else 0
    state[LP] = lp
    copy(c.trial, at(state, HEAD), c.d)


@kernel
def _choose_direction(c: Optimiser, moves: Doubles, falls: Doubles, count: int) -> None:
    """Set `direction` by the two-loop recursion (Nocedal 1980), after `count` updates. The initial
    inverse Hessian is a multiple of scale^2, and a first step is 0.3 typical distances long."""
    d, direction, scale = c.d, c.direction, c.scale
    copy(c.gradient, direction, d)
    oldest = max(count - MEMORY, 0)
    for k in range(count - 1, oldest - 1, -1):
        move, fall = at(moves, k % MEMORY * d), at(falls, k % MEMORY * d)
        share = c.shares[k % MEMORY] = dot(move, direction, d) / dot(move, fall, d)
        add(direction, -share, fall, d)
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
        add(direction, share, move, d)


@kernel
def _search_line(c: Optimiser, slope: float) -> bool:
    """Look along `direction` for a point that meets the weak Wolfe conditions, and leave it in
    `trial`. Return whether one was found. The bracketing is that of Lewis and Overton (2013),
    which copes with kinks."""
    d, longest = c.d, _LONGEST / _length(c)
    low, high, step = 0.0, math.inf, min(1.0, longest)
    for attempt in range(_MOST_TRIES):
        for i in range(d):
            c.trial[i] = c.state[HEAD + i] + step * c.direction[i]
        strict = step != longest and attempt <= _STRICT_TRIES
        needed = c.state[LP] + _ENOUGH_GAIN * step * slope
        if not _evaluate(c, c.trial, 1, c.trial_gradient) > needed:
            high = step
        elif dot(c.trial_gradient, c.direction, d) < _STILL_STEEP * slope or not strict:
            return True
        else:
            low = step
        step = min(4 * step, longest) if high == math.inf else low + 0.3 * (high - low)
    return False


@entry
def lbfgs(c: Optimiser, most_cost: float) -> None:
    """Advance the run by L-BFGS steps, until it ends or has cost about `most_cost`."""
    d, state = c.d, c.state
    point, moves, falls = at(state, HEAD), at(state, HEAD + d), at(state, HEAD + d + MEMORY * d)
    state[LP] = _evaluate(c, point, 1, c.gradient)
    most_cost += c.cost
    while _goes_on(c, most_cost):
        state[STEPS_LEFT] -= 1
        count = int(state[UPDATES])
        _choose_direction(c, moves, falls, count)
        slope = dot(c.gradient, c.direction, d)
        if not (slope > 0 and _search_line(c, slope)):
            # Forget the memory and try the gradient. If that was the gradient, the run is over.
            state[STALLS] += 2 if count else _MOST_STALLS + 1
            state[UPDATES] = 0
            continue
        curvature = 0.0
        for i in range(d):
            curvature += (c.trial[i] - point[i]) * (c.gradient[i] - c.trial_gradient[i])
        if curvature > 0:
            for i in range(d):
                moves[count % MEMORY * d + i] = c.trial[i] - point[i]
                falls[count % MEMORY * d + i] = c.gradient[i] - c.trial_gradient[i]
            state[UPDATES] += 1
        _accept(c, c.out[LOG_DENSITY])
        copy(c.trial_gradient, c.gradient, d)


@kernel
def _room(c: Optimiser, i: int, slope: float) -> float:
    """Return the distance from the point to the bound toward which `slope` leads coordinate i."""
    here = c.state[HEAD + i]
    return max(c.high[i] - here if slope > 0 else here - c.low[i], 1e-100)


@kernel
def _damped_direction(c: Optimiser, damping: float) -> bool:
    """Solve (matrix + damping / scale^2) direction = gradient within the bounds. Return whether the
    direction is finite and no longer than a step may be.

    The affine scaling of Coleman and Li (1996) slows a coordinate as its gradient takes it toward a
    bound. One that the others would push over a bound, against its own gradient, is held.
    """
    d, lower, x = c.d, c.cholesky, c.direction
    for i in range(d):
        c.diagonal[i] = damping / c.scale[i] ** 2 + abs(c.gradient[i]) / _room(c, i, c.gradient[i])
    for _ in range(_MOST_PASSES):
        copy(c.matrix, lower, d * d)
        copy(c.gradient, x, d)
        for i in range(d):
            lower[i * d + i] += c.diagonal[i]
        factorise(lower, d)
        solve_lower(lower, x, d)
        solve_transposed(lower, x, d)
        settled = True
        for i in range(d):
            room = _TO_BOUND * _room(c, i, x[i])
            if abs(x[i]) > room:
                if x[i] * c.gradient[i] < 0:
                    c.diagonal[i] += _HOLD * (c.matrix[i * d + i] + c.diagonal[i])
                    settled = False
                x[i] = math.copysign(room, x[i])
        if settled:
            break
    return math.isfinite(dot(x, x, d)) and _length(c) <= _LONGEST


@kernel
def _predicted_gain(c: Optimiser) -> float:
    """Return the gain that the quadratic model expects of a step along `direction`."""
    gain = dot(c.gradient, c.direction, c.d)
    for i in range(c.d):
        gain -= 0.5 * c.direction[i] * dot(at(c.matrix, i * c.d), c.direction, c.d)
    return gain


@kernel
def _linearise(c: Optimiser, point: Doubles) -> float:
    """Return the log density, and fill `gradient` and `matrix`. The cost includes factorising."""
    c.with_matrix(c.information, point, c.out, c.gradient)
    c.cost += c.out[COST] + c.d * c.d * c.d / 4
    return c.out[LOG_DENSITY]


@entry
def gauss_newton(c: Optimiser, most_cost: float) -> None:
    """Advance the run by damped Gauss-Newton steps, until it ends or has cost about `most_cost`.
    A trial costs only a solve without sensitivities. The damping follows Nielsen (1999)."""
    d, state, point = c.d, c.state, at(c.state, HEAD)
    state[LP] = _linearise(c, point)
    most_cost += c.cost
    while _goes_on(c, most_cost):
        state[STEPS_LEFT] -= 1
        damping, growth, gain, predicted = state[DAMPING], 2.0, 0.0, 1.0
        while not _damped_direction(c, damping) and damping < _MOST_DAMPING:
            damping *= 4
        for _ in range(10):
            predicted = _predicted_gain(c)
            for i in range(d):
                c.trial[i] = point[i] + c.direction[i]
            gain = _evaluate(c, c.trial, 0, c.trial_gradient) - state[LP]
            if gain > 0 or 0 <= predicted < _NEGLIGIBLE * c.tolerance:
                break
            damping, growth = damping * growth, 2 * growth
            _damped_direction(c, damping)
        lp = _linearise(c, c.trial) if gain > 0 else -math.inf
        if not math.isfinite(lp):
            state[STEPS_LEFT] = 0
            return
        _accept(c, lp)
        quality = gain / max(predicted, gain)
        state[DAMPING] = max(damping * max(0.2, 1 - (2 * quality - 1) ** 3), 1e-12)
