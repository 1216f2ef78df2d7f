"""The stiff method: the numerical differentiation formulas of order 1 to 5, in backward
differences at a quasi-constant step (Shampine and Reichelt 1997).

One LU serves many steps. The sensitivities are solved after the states in each step, with the same
matrix. Within a step, the vectors of `Work` have these roles: `trial` is the prediction, `error`
the correction to it, and `slope_new` the history's part of the formula.
"""

import math
from typing import Any

import numpy as np

from bayesbundle.native.kernels import Struct, at, buffers, clear, copy, entry, kernel
from bayesbundle.native.signatures import Doubles, Function
from bayesbundle.ode.error_kernel import add_lanes_error, lanes_norm, norm, rough_power, weigh
from bayesbundle.ode.lanes_kernel import WIDTH, load, plus, scaled, store, zeros
from bayesbundle.ode.lu_kernel import Pattern, factorise, substitute, substitute_lanes
from bayesbundle.ode.map_kernel import push
from bayesbundle.ode.record_kernel import START, STEP, record
from bayesbundle.ode.work_kernel import MOST_ORDER, Work, move_to, rates_at

# The tables below are indexed by the order. Kappa is what sets an NDF apart from the BDF.
_ORDERS = np.arange(MOST_ORDER + 2)
_KAPPA = np.array([0, -0.185, -1 / 9, -0.0823, -0.0415, 0, 0])
HARMONIC = np.cumsum([0, *(1 / _ORDERS[1:])])
# A step of length h has Newton's matrix I - gamma J, with gamma = h / LEADING[order].
LEADING = (1 - _KAPPA) * HARMONIC
# The errors of a multistep method add up to more than a Runge-Kutta's at the same tolerance.
_STRICTNESS = 2.0
# The local error is this multiple of the correction.
_ERROR = _STRICTNESS * (_KAPPA * HARMONIC + 1 / (_ORDERS + 1))


def _dense_table() -> np.ndarray:
    """Return the table whose [j, k] is the weight of the j-th difference, as it was before the
    step, in the coefficient of s^(k + 1) of the step's polynomial."""
    terms = [np.polynomial.polynomial.polyfromroots(1 - _ORDERS[:j]) for j in _ORDERS[:-1]]
    table = [np.pad(x, (0, MOST_ORDER - j)) / math.factorial(j) for j, x in enumerate(terms)]
    return np.ascontiguousarray(np.cumsum(table, axis=0)[:, 1:])


# The dense output and its adjoint both read this table.
DENSE = _dense_table()
# A new step length aims at this share of the tolerance, since a rejected step is costly.
_AIM = 0.2
# A longer step is taken only for this gain, since it respaces the history and may need a new LU.
_LEAST_GAIN = 1.2
# Newton's matrix is renewed after this many steps, as its Jacobian goes stale,
_MOST_AGE = 40
# or when its gamma is off by this share, which slows convergence.
_MOST_DRIFT = 0.25
# Newton's iteration ends when its own error adds less than this share to the step's tolerance.
_NEWTON_TOLERANCE = 0.1
# After this many iterations, a new matrix or a shorter step is the better remedy.
_MOST_ITERATIONS = 4
# This error ratio stands for a failure of Newton's iteration.
DIVERGED = 1e3


class StiffState(Struct):
    """The stiff method's history of the solution, and its factorised Newton matrix."""

    attempt: Function[[Work, "StiffState", float, int], None]
    fill_dense: Function[[Work, "StiffState", int], None]
    accept: Function[[Work, "StiffState", float], None]
    pattern: Pattern
    # The costs of a factorisation and of a solve with it.
    lu_cost: float
    solve_cost: float

    # The j-th solution vector in `differences` is the j-th backward difference at `spacing`.
    order: int
    differences: Doubles
    spacing: float
    # The order and the spacing may change once this count of steps exceeds the order.
    equal_steps: int
    # `mix` fills this matrix to change the spacing.
    mixing: Doubles

    # These are the factors of I - lu_gamma * jacobian, and the number of steps that they have
    # served.
    jacobian: Doubles
    lu: Doubles
    lu_gamma: float
    lu_age: int
    # An iteration is estimated to shrink the error by this factor.
    contraction: float
    # These hold the right-hand side of a solve, in which the hubs follow the states, and a row of
    # the LU.
    side: Doubles
    row: Doubles

    def __init__(self, w: Work, n_entries: int, **shared: Any) -> None:
        hubs, filled = w.rates.n_hubs, shared["pattern"].starts[-1]
        own = buffers(differences=(MOST_ORDER + 2) * w.size, mixing=64, jacobian=n_entries)
        own |= buffers(lu=filled, side=w.size + hubs * (1 + w.m), row=w.n + hubs)
        super().__init__(**shared, **own, attempt=attempt, fill_dense=fill_dense, accept=accept)


@kernel
def mix(mixing: Doubles, order: int, factor: float) -> None:
    """Set mixing[i * 8 + j], for j <= i, to the weight of the i-th difference in the j-th
    difference at `factor` times the spacing."""
    for j in range(order + 1):
        value = 1.0
        for i in range(1, order + 1):
            value *= (i - 1 - j * factor) / i
            mixing[i * 8 + j] = value
    for i in range(1, order + 1):
        row = at(mixing, i * 8)
        for first in range(1, i + 1):
            for j in range(i, first - 1, -1):
                row[j] = row[j - 1] - row[j]


@kernel
def _predict(w: Work, s: StiffState, h: float) -> None:
    """Respace the history to `h`. Fill in the prediction and the history's part of the formula."""
    size, order, differences = w.size, s.order, s.differences
    if h != s.spacing:
        mix(s.mixing, order, h / s.spacing)
        for j in range(1, order + 1):
            for i in range(0, size, WIDTH):
                value = zeros()
                for k in range(j, order + 1):
                    value = plus(value, s.mixing[k * 8 + j], load(differences, k * size + i))
                store(differences, j * size + i, value)
        s.spacing, s.equal_steps = h, 0
    y, prediction, history, scale = w.y, w.trial, w.slope_new, 1 / LEADING[order]
    for i in range(0, size, WIDTH):
        rise, weighted = zeros(), zeros()
        for j in range(1, order + 1):
            rise = plus(rise, 1.0, load(differences, j * size + i))
            weighted = plus(weighted, HARMONIC[j], load(differences, j * size + i))
        store(prediction, i, plus(rise, 1.0, load(y, i)))
        store(history, i, scaled(scale, weighted))


@kernel
def _factorise(w: Work, s: StiffState, gamma: float) -> None:
    factorise(s.pattern, s.jacobian, gamma, s.lu, s.row)
    s.lu_gamma, s.lu_age = gamma, 0
    w.cost += s.lu_cost


@kernel
def _residual(w: Work, s: StiffState, gamma: float, first: int, last: int, side: Doubles) -> None:
    """Write the formula's residual for the numbers from `first` to `last`, given their rates in
    `slope`. It is scaled to make up for a matrix that was factorised with another gamma."""
    scale = 2 / (1 + gamma / s.lu_gamma)
    rates, history, correction = w.slope, w.slope_new, w.error
    for i in range(first, last, WIDTH):
        known = plus(load(history, i), 1.0, load(correction, i))
        store(side, i - first, scaled(-scale, plus(known, -gamma, load(rates, i))))


@kernel
def _correct(w: Work, first: int, last: int, side: Doubles) -> None:
    """Add Newton's update `side` to the correction, and bring `y_new` up to date."""
    correction, y_new, prediction = w.error, w.y_new, w.trial
    for i in range(first, last, WIDTH):
        value = plus(load(correction, i), 1.0, load(side, i - first))
        store(correction, i, value)
        store(y_new, i, plus(value, 1.0, load(prediction, i)))


@kernel
def _converged(s: StiffState, gamma: float, moved: float, before: float) -> bool:
    """Return whether Newton's iteration may stop, given the norms of its last two updates. Most
    steps take one iteration, on the strength of how fast earlier steps converged."""
    if before > 0:
        s.contraction = moved / before
    drift = abs(gamma - s.lu_gamma) / (gamma + s.lu_gamma)
    return moved * _ERROR[s.order] * min(max(s.contraction, drift), 1.0) <= _NEWTON_TOLERANCE


@kernel
def _solve_states(w: Work, s: StiffState, gamma: float, t: float, renew: bool) -> bool:
    """Correct the states by Newton's method, with a new matrix if `renew`. Return whether it
    converged."""
    side, before, count = s.side, 0.0, w.first_lane
    clear(w.error, count)
    for iteration in range(_MOST_ITERATIONS):
        y = w.y_new if iteration else w.trial
        if renew and not iteration:
            move_to(w, t, y, 0)
            w.rates.slopes(w.slots, y, w.slope, s.jacobian)
            _factorise(w, s, gamma)
            w.cost += w.slopes_cost
        else:
            rates_at(w, t, y, w.slope)
        _residual(w, s, gamma, 0, count, side)
        clear(at(side, w.n), w.rates.n_hubs)
        substitute(s.pattern, s.lu, side)
        _correct(w, 0, count, side)
        w.cost += w.rates_cost + s.solve_cost
        moved = norm(w, side)
        if _converged(s, gamma, moved, before):
            return True
        if not moved < (2 * before if iteration else math.inf):
            break
        before = moved
    return False


@kernel
def _solve_lanes(w: Work, s: StiffState, gamma: float, t: float) -> None:
    """Correct the sensitivities. Their equations are linear, so one iteration with a new matrix is
    exact. The old matrix is tried first unless a new one costs less than an iteration."""
    first, m, side, before = w.first_lane, w.m, s.side, 0.0
    move_to(w, t, w.y_new, m)
    w.rates.slopes(w.slots, w.y_new, w.slope, s.jacobian)
    each = m // WIDTH * (w.push_cost + s.solve_cost)
    w.cost += w.slopes_cost
    clear(at(w.error, first), w.size - first)
    for iteration in range(_MOST_ITERATIONS):
        exact = s.lu_cost < each or iteration == _MOST_ITERATIONS - 1
        if exact:
            _factorise(w, s, gamma)
        lanes = at(w.y_new if iteration else w.trial, first)
        push(w.rates, s.jacobian, m, w.fixed_lanes, lanes, at(w.slope, first))
        _residual(w, s, gamma, first, w.size, side)
        clear(at(side, w.n * m), w.rates.n_hubs * m)
        substitute_lanes(s.pattern, s.lu, m, side)
        _correct(w, first, w.size, side)
        w.cost += each
        if exact:
            return
        moved = lanes_norm(w, side, w.y_new)
        if _converged(s, gamma, moved, before):
            return
        before = moved


@kernel
def _growth(order: int, ratio: float) -> float:
    """Return the factor on the step length that would bring an error ratio to its aim."""
    return rough_power((ratio + 1e-30) / _AIM, -1 / (order + 1))


@entry
def attempt(w: Work, s: StiffState, t_new: float, with_lanes: int) -> None:
    """Attempt a step to `t_new`. Fill `y_new` and set the step's `ratio`, and its `growth` if it
    fails. The sensitivities count toward the ratio if `with_lanes`."""
    h = w.h
    if w.restart:
        record(w, START, 0, h, w.t, w.y)
        for i in range(w.size):
            s.differences[w.size + i] = h * w.slope[i]
        s.order, s.spacing, s.equal_steps, s.lu_gamma, s.contraction = 1, h, 0, 0.0, 1.0
    _predict(w, s, h)
    weigh(w, w.trial)
    w.cost += 40 + 2 * w.size
    gamma = h / LEADING[s.order]
    s.lu_age += 1
    # Convergence is presumed to slow with each step, until a second iteration measures it again.
    s.contraction = 1.3 * s.contraction + 0.003
    drifted = abs(gamma - s.lu_gamma) > _MOST_DRIFT * s.lu_gamma
    renew = drifted or s.lu_age > _MOST_AGE or w.sliding > 0
    solved = _solve_states(w, s, gamma, t_new, renew)
    if not (solved or renew):
        solved = _solve_states(w, s, gamma, t_new, True)
    if not solved:
        w.ratio, w.growth, s.contraction = DIVERGED, 0.25, 1.0
        return
    w.ratio = _ERROR[s.order] * norm(w, w.error)
    if w.m and w.ratio <= 1:
        _solve_lanes(w, s, gamma, t_new)
        add_lanes_error(w, _ERROR[s.order], with_lanes != 0)
    if not w.ratio <= 1:
        w.growth = _growth(s.order, abs(w.ratio))
        # A second failure in a row suggests a kink, which a lower order passes more easily.
        if s.equal_steps == 0 and s.order > 1 and not w.ratio < 4:
            s.order -= 1


@entry
def fill_dense(w: Work, s: StiffState, count: int) -> None:
    """Fill in the step's polynomial for the first `count` numbers of the solution vector."""
    size, order, dense = w.size, s.order, w.dense
    w.degree = order
    for k in range(order):
        for i in range(0, count, WIDTH):
            value = scaled(DENSE[order, k], load(w.error, i))
            for j in range(k + 1, order + 1):
                value = plus(value, DENSE[j, k], load(s.differences, j * size + i))
            store(dense, k * size + i, value)


@kernel
def _growth_at(w: Work, order: int, difference: Doubles) -> float:
    """Return the growth that another order would allow, given the difference that is its error."""
    ratio = norm(w, difference)
    if w.m:
        ratio = max(ratio, lanes_norm(w, at(difference, w.first_lane), w.y_new))
    return _growth(order, _ERROR[order] * ratio)


@entry
def accept(w: Work, s: StiffState, t_new: float) -> None:
    """Take the step into the history, and choose the next step's order and `growth`."""
    size, order, differences, correction = w.size, s.order, s.differences, w.error
    record(w, STEP, order, s.spacing, t_new, w.y_new)
    s.equal_steps += 1
    may_change, beyond = s.equal_steps > order, at(differences, (order + 1) * size)
    if may_change:
        for i in range(0, size, WIDTH):
            store(w.trial, i, plus(load(correction, i), -1.0, load(beyond, i)))
    copy(correction, beyond, size)
    for i in range(0, size, WIDTH):
        value = load(correction, i)
        for j in range(order, 0, -1):
            value = plus(value, 1.0, load(differences, j * size + i))
            store(differences, j * size + i, value)
    w.growth = 1.0
    if not may_change:
        return
    best = _growth(order, w.ratio)
    lower = _growth_at(w, order - 1, at(differences, order * size)) if order > 1 else 0.0
    higher = _growth_at(w, order + 1, w.trial) if order < MOST_ORDER else 0.0
    if max(lower, higher) > best:
        best, s.order = (lower, order - 1) if lower > higher else (higher, order + 1)
        s.equal_steps = 0
    if best > _LEAST_GAIN or best < 0.9:
        w.growth = min(best, 100.0 if order == 1 else 10.0)
    elif s.order == order:
        # Nothing changed, so look again in two steps.
        s.equal_steps = order - 1
