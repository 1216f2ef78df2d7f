"""L-BFGS ascent in compiled code.

SciPy's version stops at the first rejected point, and prior draws lead to many. This line
search (Lewis and Overton's, for the weak Wolfe conditions) backs away from them and copes with
kinks.
"""

import math

from bayesbundle._native import Address, Doubles, Struct, at, call, copy, dot, entry, kernel

MEMORY = 24


class Climber(Struct):
    function: Address
    context: Address
    d: int
    # A typical distance along each coordinate.
    scale: Doubles
    stop: int
    height: float
    point: Doubles
    gradient: Doubles
    direction: Doubles
    trial: Doubles
    trial_gradient: Doubles
    out: Doubles
    # The last MEMORY moves, and the falls in gradient over them.
    moves: Doubles
    falls: Doubles
    shares: Doubles


@kernel
def _choose_direction(c: Climber, count: int) -> None:
    d, direction, scale = c.d, c.direction, c.scale
    copy(c.gradient, direction, d)
    oldest = max(count - MEMORY, 0)
    for k in range(count - 1, oldest - 1, -1):
        move, fall = at(c.moves, k % MEMORY * d), at(c.falls, k % MEMORY * d)
        share = c.shares[k % MEMORY] = dot(move, direction, d) / dot(move, fall, d)
        for i in range(d):
            direction[i] -= share * fall[i]
    last = at(c.falls, (count - 1) % MEMORY * d) if count else c.gradient
    length = 1e-300
    for i in range(d):
        length += (last[i] * scale[i]) ** 2
    size = 0.3 / math.sqrt(length)
    if count:
        size = dot(at(c.moves, (count - 1) % MEMORY * d), last, d) / length
    for i in range(d):
        direction[i] *= size * scale[i] ** 2
    for k in range(oldest, count):
        move, fall = at(c.moves, k % MEMORY * d), at(c.falls, k % MEMORY * d)
        share = c.shares[k % MEMORY] - dot(fall, direction, d) / dot(move, fall, d)
        for i in range(d):
            direction[i] += share * move[i]


@kernel
def _search(c: Climber, slope: float) -> bool:
    """Leave a higher point in `trial`, if one is found."""
    d, reach = c.d, 1e-300
    for i in range(d):
        reach = max(reach, abs(c.direction[i]) / c.scale[i])
    # Long leaps land on plateaus, or where solving is slow.
    longest = 2.0 / reach
    low, high, step = 0.0, math.inf, min(1.0, longest)
    for attempt in range(25):
        for i in range(d):
            c.trial[i] = c.point[i] + step * c.direction[i]
        call(c.function, (c.context, c.trial, 1, c.out, c.trial_gradient))
        if c.stop:
            return False
        if not c.out[0] > c.height + 1e-4 * step * slope:
            high = step
        elif dot(c.trial_gradient, c.direction, d) < 0.9 * slope or step == longest or attempt > 12:
            return True
        else:
            low = step
        step = min(4 * step, longest) if high == math.inf else low + 0.3 * (high - low)
    return False


@entry
def climb(c: Climber, most_steps: int, tolerance: float) -> None:
    """Move `point` uphill until steps gain less than `tolerance`, and set `height`."""
    d, count, stalls = c.d, 0, 0
    call(c.function, (c.context, c.point, 1, c.out, c.gradient))
    c.height = c.out[0]
    if not math.isfinite(c.height):
        return
    for _ in range(most_steps):
        _choose_direction(c, count)
        slope = dot(c.gradient, c.direction, d)
        if not (slope > 0 and _search(c, slope)):
            stalls += 2
            if count == 0 or stalls > 3:
                return
            count = 0
            continue
        curvature = 0.0
        for i in range(d):
            curvature += (c.trial[i] - c.point[i]) * (c.gradient[i] - c.trial_gradient[i])
        if curvature > 0:
            for i in range(d):
                c.moves[count % MEMORY * d + i] = c.trial[i] - c.point[i]
                c.falls[count % MEMORY * d + i] = c.gradient[i] - c.trial_gradient[i]
            count += 1
        stalls = stalls + 1 if c.out[0] - c.height < tolerance else 0
        c.height = c.out[0]
        copy(c.trial, c.point, d)
        copy(c.trial_gradient, c.gradient, d)
        if stalls > 3:
            return
