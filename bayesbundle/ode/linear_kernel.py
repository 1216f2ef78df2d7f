"""The exact solution of x' = A x + b, with its sensitivities.

Level k holds the flow over 2^k base steps, and is the square of the level before. Any time is a
sum of those and a remainder, which a Taylor series covers. A matrix has n + 1 columns, the last
for b, and then the lanes of each of its entries.
"""

import math

from bayesbundle.native.kernels import at, clear, copy, entry, inlined, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.lanes_kernel import WIDTH, load, plus, scaled, store, zeros
from bayesbundle.ode.map_kernel import UNBOUNDED, push
from bayesbundle.ode.modal_kernel import MOST_MODAL, find_modes, move_by_modes
from bayesbundle.ode.output_kernel import is_due, write
from bayesbundle.ode.state_kernel import SCHEDULED, TIME, Course, Work, combine, evaluate, slack

# The generator and a spare copy come before the levels.
MOST_LEVELS, BEFORE_LEVELS = 40, 2
# The longest step of a Taylor series, times the norm of A: with levels, and without.
_REACH, _REACH_ALONE = 0.125, 2.0
# The last term that it needs, relative to the first.
_LAST_TERM = 1e-13
# Rounding errors grow with the norm of A times the span, and must stay this far within tolerance.
_ROUNDING = 1e-15
# Stepping would cost about as much as so many terms of a series.
_USUAL_TERMS = 3000
# A tighter tolerance than this is one for checking.
_TIGHTEST_MODAL = 1e-6


@kernel
def _matrix(w: Work, level: int) -> Doubles:
    return at(w.matrices, (level + BEFORE_LEVELS) * w.n * (w.n + 1) * (1 + w.m))


@kernel
def _apply(w: Work, matrix: Doubles, x: Doubles, one: float, out: Doubles) -> None:
    """out = matrix @ [x, one]."""
    n, m = w.n, w.m
    lanes, x_lanes = at(matrix, n * (n + 1)), at(x, w.first_lane)
    for i in range(n):
        total = one * matrix[n * n + i]
        for j in range(n):
            total += matrix[j * n + i] * x[j]
        out[i] = total
        for lane in range(0, m, WIDTH):
            own, passed = scaled(one, load(lanes, (n * n + i) * m + lane)), zeros()
            for j in range(n):
                own = plus(own, x[j], load(lanes, (j * n + i) * m + lane))
                passed = plus(passed, matrix[j * n + i], load(x_lanes, j * m + lane))
            store(out, w.first_lane + i * m + lane, plus(own, 1.0, passed))
    w.cost += _apply_cost(w)


@inlined
def _apply_cost(w: Work) -> float:
    return 8 + 0.8 * w.n * w.n * (1 + w.m // WIDTH)


@inlined
def _term_cost(w: Work) -> float:
    return 8 + (w.slopes_cost + w.m // WIDTH * w.push_cost if w.m else w.rates_cost)


@kernel
def _taylor(w: Work, x: Doubles, one: float, h: float, out: Doubles) -> None:
    """x after a short time, by Horner's rule. Its change is left in `slope`, over h."""
    terms, size = 1, 1.0
    # The end of a chain of states first moves at the order of its length.
    while size > _LAST_TERM or terms <= w.n:
        size *= w.matrix_norm * h / terms
        terms += 1
    evaluate(w, w.affine, one, x, w.slope)
    for k in range(terms - 1, 1, -1):
        combine(w, x, h / k, (1.0,), (w.slope,), w.slope_new)
        evaluate(w, w.affine, one, w.slope_new, w.slope)
    combine(w, x, h, (1.0,), (w.slope,), out)
    w.cost += terms * _term_cost(w)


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
                w.gaps[j] = w.base_step * w.slope[j]
        else:
            copy(at(before, j * n), x, n)
            copy(at(before, own_lanes), at(x, w.first_lane), n * m)
            _apply(w, before, x, j == n, out)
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
def _prepare(w: Work) -> None:
    """For the present slots."""
    n, m, f, new, old = w.n, w.m, w.generator, _matrix(w, -2), _matrix(w, -1)
    lanes = n * (n + 1)
    if m:
        f.slopes(w.slots, w.y, new, w.entries)
        push(f, w.entries, m, w.fixed_lanes, w.y, at(new, lanes))
    else:
        f.values(w.slots, w.y, new)
    same = w.base_step > 0 and not _differs(new, old, 0, n * n)
    same = same and not _differs(new, old, lanes, lanes + n * n * m)
    driven = _differs(new, old, n * n, lanes)
    driven = driven or _differs(new, old, lanes + n * n * m, lanes * (1 + m))
    copy(new, old, lanes * (1 + m))
    if not same:
        _plan(w)
    for i in range(lanes * (1 + m)):
        if not abs(old[i]) < UNBOUNDED:
            w.base_step, w.n_levels = -1.0, 0
    for level in range(w.n_levels if driven else 0):
        _build(w, level, n)


@kernel
def _plan(w: Work) -> None:
    """Choose between modes, Taylor steps alone, levels, and stepping."""
    n, generator, size = w.n, _matrix(w, -1), 1e-300
    w.modal = n <= MOST_MODAL and not w.m and w.rtol >= _TIGHTEST_MODAL and find_modes(w, generator)
    if w.modal:
        w.base_step, w.n_levels = w.span, 0
        return
    for j in range(n):
        column = 0.0
        for i in range(n):
            column += abs(generator[j * n + i])
        size = max(size, column)
    reach = size * w.span
    levels = math.log2(1 + reach / _REACH)
    alone = reach / _REACH_ALONE * 20 * _term_cost(w)
    squaring = (n + 1) * (10 * _term_cost(w) + levels * _apply_cost(w))
    w.matrix_norm, w.n_levels, w.squares = size, 0, squaring < alone
    # Checking takes other steps than working.
    w.base_step = (_REACH if w.squares else _REACH_ALONE) / size / (1 + 0.01 * w.least_steps)
    accurate = _ROUNDING * reach < w.rtol and levels < MOST_LEVELS - 1
    if not (accurate and min(alone, squaring) < _USUAL_TERMS * _term_cost(w)):
        w.base_step = -1.0


@kernel
def _move(w: Work, t: float) -> None:
    left = t - w.t
    whole = math.floor(left / w.base_step)
    level, w.t = 0, t
    if not w.squares:
        for _ in range(whole + 1):
            _taylor(w, w.y, 1.0, left / (whole + 1), w.y)
        return
    _taylor(w, w.y, 1.0, abs(left - whole * w.base_step), w.y)
    while whole > 0:
        if level == w.n_levels:
            _build(w, level, 0)
            w.n_levels += 1
        if whole & 1:
            _apply(w, _matrix(w, level), w.y, 1.0, w.y_new)
            w.y, w.y_new = w.y_new, w.y
        whole, level = whole >> 1, level + 1


@inlined
def _keep_prepared(w: Work) -> None:
    stale = w.base_step == 0
    for i in range(w.n_read):
        stale |= w.last_read[i] != w.slots[w.read_slots[i]]
        w.last_read[i] = w.slots[w.read_slots[i]]
    if stale:
        _prepare(w)


@entry
def hurry(w: Work, course: Course, out: Doubles, stop: float) -> None:
    """By modes through the first track's rows before `stop`, with none of the usual checks between
    them. A state that is not finite stays so, and the usual way finds it afterwards."""
    track, slots = course.tracks[0], at(w.slots, SCHEDULED)
    while w.cursors[0] < track.n_rows and track.times[w.cursors[0]] < stop:
        _keep_prepared(w)
        if not (w.modal and w.base_step > 0):
            return
        time, b = track.times[w.cursors[0]], at(_matrix(w, -1), w.n * w.n)
        while is_due(w, course, time + slack(w, time)):
            move_by_modes(w, b, min(max(course.times[w.next_time], w.t), time))
            write(w, w.y, out)
        if time > w.t:
            move_by_modes(w, b, time)
        copy(at(track.rows, w.cursors[0] * track.width), slots, track.width)
        w.slots[TIME] = w.t
        w.jump.values(w.slots, w.y, w.y_new)
        w.y, w.y_new = w.y_new, w.y
        clear(at(slots, track.width - track.n_boluses), track.n_boluses)
        w.cursors[0] += 1


@entry
def advance_exactly(w: Work, course: Course, out: Doubles, stop: float) -> None:
    """To `stop`, with the outputs on the way; or not at all, if stepping is better."""
    _keep_prepared(w)
    while w.t < stop and w.base_step > 0:
        due = is_due(w, course, stop)
        t = max(course.times[w.next_time], w.t) if due else stop
        if w.modal:
            move_by_modes(w, at(_matrix(w, -1), w.n * w.n), t)
        else:
            _move(w, t)
        w.fresh = 1
        if due:
            write(w, w.y, out)
