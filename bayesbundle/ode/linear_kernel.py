"""The exact solution of x' = A x + b, with its sensitivities.

Level k holds the flow over 2^k base steps, and is the square of the level before. Any time is a
sum of those and a remainder, which a Taylor series covers. A matrix has n + 1 columns, the last
for b, and then the lanes of each of its entries.
"""

import math

from bayesbundle._native import Doubles, at, call, clear, copy, entry, kernel
from bayesbundle.ode.lanes_kernel import WIDTH, load, plus, scaled, store, zeros
from bayesbundle.ode.map_kernel import push
from bayesbundle.ode.output_kernel import is_due, write
from bayesbundle.ode.state_kernel import Course, Work

# The generator and a spare copy come before the levels.
MOST_LEVELS, BEFORE_LEVELS = 40, 2
# The base step times the norm of A, and the terms that then reach the rounding error.
_REACH, _TERMS = 0.125, 9
# Rounding errors grow with the norm of A times the span, and must stay this far within tolerance.
_ROUNDING = 1e-15
# Stepping would take about so many steps.
_USUAL_STEPS = 300


@kernel
def _matrix(w: Work, level: int) -> Doubles:
    return at(w.matrices, (level + BEFORE_LEVELS) * w.n * (w.n + 1) * (1 + w.m))


@kernel
def _apply(w: Work, matrix: Doubles, scale: float, x: Doubles, one: float, out: Doubles) -> None:
    """out = scale * matrix @ [x, one]."""
    n, m = w.n, w.m
    lanes, x_lanes = at(matrix, n * (n + 1)), at(x, w.first_lane)
    for i in range(n):
        total = one * matrix[n * n + i]
        for j in range(n):
            total += matrix[j * n + i] * x[j]
        out[i] = scale * total
        for lane in range(0, m, WIDTH):
            own, passed = scaled(one, load(lanes, (n * n + i) * m + lane)), zeros()
            for j in range(n):
                own = plus(own, x[j], load(lanes, (j * n + i) * m + lane))
                passed = plus(passed, matrix[j * n + i], load(x_lanes, j * m + lane))
            store(out, w.first_lane + i * m + lane, scaled(scale, plus(own, 1.0, passed)))
    w.cost += 4 + 0.5 * n * n * (1 + m // 2)


@kernel
def _taylor(w: Work, x: Doubles, one: float, h: float, rise: Doubles) -> None:
    """The change of x over a time up to the base step."""
    generator, inner, count = _matrix(w, -1), w.slope_new, w.size if w.m else w.n
    # The end of a chain of states first moves at the order of its length.
    terms = max(_TERMS, w.n + 3)
    _apply(w, generator, h / terms, x, one, rise)
    for k in range(terms - 1, 0, -1):
        for i in range(count):
            inner[i] = x[i] + rise[i]
        _apply(w, generator, h / k, inner, one, rise)


@kernel
def _build(w: Work, level: int, first_column: int) -> None:
    """A diagonal entry near one also keeps its gap from one, which squaring would round away."""
    n, m, x, out = w.n, w.m, w.trial, w.error
    matrix, before = _matrix(w, level), _matrix(w, level - 1)
    for j in range(first_column, n + 1):
        own_lanes = n * (n + 1) + j * n * m
        if level == 0:
            clear(x, w.size)
            if j < n:
                x[j] = 1.0
            _taylor(w, x, j == n, w.base_step, out)
            if j < n:
                w.gaps[j] = out[j]
                out[j] += 1.0
        else:
            copy(at(before, j * n), x, n)
            copy(at(before, own_lanes), at(x, w.first_lane), n * m)
            _apply(w, before, 1.0, x, j == n, out)
            if j < n:
                gap = w.gaps[j] * (2 + w.gaps[j])
                for k in range(n):
                    gap += before[k * n + j] * x[k] if k != j else 0.0
                w.gaps[j], out[j] = (gap, 1 + gap) if abs(gap) < 0.5 else (out[j] - 1, out[j])
        copy(out, at(matrix, j * n), n)
        copy(at(out, w.first_lane), at(matrix, own_lanes), n * m)


@kernel
def _differs(a: Doubles, b: Doubles, first: int, last: int) -> bool:
    found = False
    for i in range(first, last):
        found |= a[i] != b[i]
    return found


@kernel
def _prepare(w: Work) -> bool:
    """For the present slots. Returns whether the exact solution is accurate, and cheap enough."""
    n, m, f, new, old = w.n, w.m, w.generator, _matrix(w, -2), _matrix(w, -1)
    lanes = n * (n + 1)
    if m:
        call(f.slopes, (w.slots, w.y, new, w.entries))
        push(f, w.entries, m, w.fixed_lanes, w.y, at(new, lanes))
    else:
        call(f.values, (w.slots, w.y, new))
    if _differs(new, old, 0, n * n) or _differs(new, old, lanes, lanes + n * n * m):
        w.n_levels = 0
    moved = _differs(new, old, n * n, lanes) or _differs(
        new, old, lanes + n * n * m, lanes * (1 + m)
    )
    copy(new, old, lanes * (1 + m))
    for level in range(w.n_levels if moved else 0):
        _build(w, level, n)
    size = 1e-300
    for j in range(n):
        column = 0.0
        for i in range(n):
            column += abs(old[j * n + i])
        size = column if not column <= size else size
    # Verification takes other steps.
    w.base_step = _REACH / size / (1 + math.sqrt(w.least_steps) / 100)
    levels = math.log2(2 + w.span / w.base_step)
    stepping = _USUAL_STEPS * (w.rates_cost + w.solve_cost + 100)
    accurate = _ROUNDING * size * w.span < w.rtol and levels < MOST_LEVELS - 1
    return accurate and (levels + n) * n**3 / 2 < stepping


@kernel
def _move(w: Work, t: float) -> None:
    left = t - w.t
    whole = math.floor(left / w.base_step)
    left, level, w.t = left - whole * w.base_step, 0, t
    while whole > 0:
        if level == w.n_levels:
            _build(w, level, 0)
            w.n_levels += 1
        if whole & 1:
            _apply(w, _matrix(w, level), 1.0, w.y, 1.0, w.y_new)
            w.y, w.y_new = w.y_new, w.y
        whole, level = whole >> 1, level + 1
    _taylor(w, w.y, 1.0, left, w.error)
    for i in range(w.size if w.m else w.n):
        w.y[i] += w.error[i]
    for i in range(w.n):
        w.peak[i] = max(w.peak[i], abs(w.y[i]))


@entry
def advance_exactly(w: Work, course: Course, out: Doubles, stop: float) -> None:
    """To `stop`, with the outputs on the way; or not at all, if stepping is better."""
    if not _prepare(w):
        return
    while w.t < stop:
        due = is_due(w, course, stop)
        _move(w, max(course.times[w.next_time], w.t) if due else stop)
        if due:
            write(w, w.y, out)
    w.fresh = 1
