"""The stiff method: numerical differentiation formulas of order 1 to 5, on backward differences
at a step that stays constant for a while (Shampine and Reichelt 1997).

One LU serves many steps. The sensitivities follow each step of the states, with the same matrix.
"""

import math

import numpy as np

from bayesbundle.native.kernels import at, clear, copy, entry, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.lanes_kernel import WIDTH, load, plus, scaled, store, zeros
from bayesbundle.ode.lu_kernel import factorise, substitute, substitute_lanes
from bayesbundle.ode.map_kernel import push
from bayesbundle.ode.state_kernel import (
    MOST_ORDER,
    START,
    STEP,
    TIME,
    Work,
    lanes_norm,
    norm,
    rates_at,
    record,
    rough_power,
    weigh,
)

_ORDERS = np.arange(MOST_ORDER + 2)
_KAPPA = np.array([0, -0.185, -1 / 9, -0.0823, -0.0415, 0, 0])
HARMONIC = np.cumsum([0, *(1 / _ORDERS[1:])])
LEADING = (1 - _KAPPA) * HARMONIC
# The errors of a multistep method add up to more than a Runge-Kutta's at the same tolerance.
_STRICTNESS = 2.0
_ERROR = _STRICTNESS * (_KAPPA * HARMONIC + 1 / (_ORDERS + 1))


def _dense_table() -> np.ndarray:
    """[j, k]: the share of the j-th difference, as it was before the step, in the factor of
    s^(k + 1) of the step's polynomial."""
    terms = [np.polynomial.polynomial.polyfromroots(1 - _ORDERS[:j]) for j in _ORDERS[:-1]]
    table = [np.pad(x, (0, MOST_ORDER - j)) / math.factorial(j) for j, x in enumerate(terms)]
    return np.ascontiguousarray(np.cumsum(table, axis=0)[:, 1:])


DENSE = _dense_table()
# A new step's length aims at this share of the tolerance, and is taken only for such a gain.
_AIM, _LEAST_GAIN = 0.2, 1.2
# The matrix is made anew after so many steps, or when its gamma is off by this share.
_MOST_AGE, _MOST_DRIFT = 40, 0.25
_NEWTON_TOLERANCE, _MOST_ITERATIONS = 0.1, 4
# The error ratio that stands for a failure of Newton's iteration.
_DIVERGED = 1e3


@kernel
def mix(mixing: Doubles, order: int, factor: float) -> None:
    """mixing[i * 8 + j]: the share of the i-th difference in the j-th, at `factor` times the
    spacing. It is zero for j > i."""
    for j in range(order + 1):
        value = 1.0
        for i in range(1, order + 1):
            value *= (i - 1 - j * factor) / i
            mixing[i * 8 + j] = value
    for i in range(1, order + 1):
        row = at(mixing, i * 8)
        for level in range(1, i + 1):
            for j in range(i, level - 1, -1):
                row[j] = row[j - 1] - row[j]


@kernel
def _predict(w: Work, h: float) -> None:
    """The prediction goes to `trial`, and the history's part of the formula to `slope_new`."""
    size, order, differences = w.size, w.order, w.differences
    if h != w.history_h:
        mix(w.mixing, order, h / w.history_h)
        for j in range(1, order + 1):
            for i in range(0, size, WIDTH):
                value = zeros()
                for k in range(j, order + 1):
                    value = plus(value, w.mixing[k * 8 + j], load(differences, k * size + i))
                store(differences, j * size + i, value)
        w.history_h, w.equal_steps = h, 0
    y, prediction, history, scale = w.y, w.trial, w.slope_new, 1 / LEADING[order]
    for i in range(0, size, WIDTH):
        rise, weighted = zeros(), zeros()
        for j in range(1, order + 1):
            rise = plus(rise, 1.0, load(differences, j * size + i))
            weighted = plus(weighted, HARMONIC[j], load(differences, j * size + i))
        store(prediction, i, plus(rise, 1.0, load(y, i)))
        store(history, i, scaled(scale, weighted))


@kernel
def _factorise(w: Work, gamma: float) -> None:
    factorise(w.pattern, w.jacobian, gamma, w.lu, w.row)
    w.lu_gamma, w.lu_age = gamma, 0
    w.cost += w.lu_cost


@kernel
def _residual(w: Work, gamma: float, first: int, last: int, side: Doubles) -> None:
    """From the rates in `slope`. It makes up for a matrix that has another gamma."""
    scale = 2 / (1 + gamma / w.lu_gamma)
    rates, history, correction = w.slope, w.slope_new, w.error
    for i in range(first, last, WIDTH):
        known = plus(load(history, i), 1.0, load(correction, i))
        store(side, i - first, scaled(-scale, plus(known, -gamma, load(rates, i))))


@kernel
def _correct(w: Work, first: int, last: int, side: Doubles) -> None:
    correction, y_new, prediction = w.error, w.y_new, w.trial
    for i in range(first, last, WIDTH):
        value = plus(load(correction, i), 1.0, load(side, i - first))
        store(correction, i, value)
        store(y_new, i, plus(value, 1.0, load(prediction, i)))


@kernel
def _converged(w: Work, gamma: float, moved: float, before: float) -> bool:
    """Most steps take one iteration, on the strength of how fast earlier ones converged."""
    if before > 0:
        w.contraction = moved / before
    drift = abs(gamma - w.lu_gamma) / (gamma + w.lu_gamma)
    return moved * _ERROR[w.order] * min(max(w.contraction, drift), 1.0) <= _NEWTON_TOLERANCE


@kernel
def _solve_states(w: Work, gamma: float, t: float, renew: bool) -> bool:
    side, before, count = w.side, 0.0, w.first_lane
    clear(w.error, count)
    for iteration in range(_MOST_ITERATIONS):
        y = w.y_new if iteration else w.trial
        if renew and not iteration:
            w.slots[TIME] = t
            w.rates.slopes(w.slots, y, w.slope, w.jacobian)
            _factorise(w, gamma)
            w.cost += w.slopes_cost
        else:
            rates_at(w, t, y, w.slope)
        _residual(w, gamma, 0, count, side)
        clear(at(side, w.n), w.rates.n_hubs)
        substitute(w.pattern, w.lu, side)
        _correct(w, 0, count, side)
        w.cost += w.rates_cost + w.solve_cost
        moved = norm(w, side)
        if _converged(w, gamma, moved, before):
            return True
        if not moved < (2 * before if iteration else math.inf):
            break
        before = moved
    return False


@kernel
def _solve_lanes(w: Work, gamma: float, t: float) -> None:
    """Their equations are linear, so one iteration with a new matrix is exact."""
    first, m, side, before = w.first_lane, w.m, w.side, 0.0
    w.slots[TIME] = t
    w.rates.slopes(w.slots, w.y_new, w.slope, w.jacobian)
    each = m // WIDTH * (w.push_cost + w.solve_cost)
    w.cost += w.slopes_cost
    clear(at(w.error, first), w.size - first)
    for iteration in range(_MOST_ITERATIONS):
        exact = w.lu_cost < each or iteration == _MOST_ITERATIONS - 1
        if exact:
            _factorise(w, gamma)
        lanes = at(w.y_new if iteration else w.trial, first)
        push(w.rates, w.jacobian, m, w.fixed_lanes, lanes, at(w.slope, first))
        _residual(w, gamma, first, w.size, side)
        clear(at(side, w.n * m), w.rates.n_hubs * m)
        substitute_lanes(w.pattern, w.lu, m, side)
        _correct(w, first, w.size, side)
        w.cost += each
        if exact:
            return
        moved = lanes_norm(w, side, w.y_new)
        if _converged(w, gamma, moved, before):
            return
        before = moved


@kernel
def _growth(order: int, ratio: float) -> float:
    return rough_power((ratio + 1e-30) / _AIM, -1 / (order + 1))


@entry
def stiff_step(w: Work, h: float, t_new: float, with_lanes: int) -> None:
    """Fill y_new, and `error` with its distance from the prediction. Sets `ratio`, and `growth`
    for a step that fails. The sensitivities count toward the ratio if `with_lanes`."""
    if w.fresh:
        record(w, START, 0, h, w.t, w.y)
        for i in range(w.size):
            w.differences[w.size + i] = h * w.slope[i]
        w.order, w.history_h, w.equal_steps, w.lu_gamma, w.contraction = 1, h, 0, 0.0, 1.0
    _predict(w, h)
    weigh(w, w.trial)
    w.cost += 40 + 2 * w.size
    gamma = h / LEADING[w.order]
    w.lu_age += 1
    w.contraction = 1.3 * w.contraction + 0.003
    drifted = abs(gamma - w.lu_gamma) > _MOST_DRIFT * w.lu_gamma
    renew = drifted or w.lu_age > _MOST_AGE or w.sliding > 0
    solved = _solve_states(w, gamma, t_new, renew)
    if not (solved or renew):
        solved = _solve_states(w, gamma, t_new, True)
    if not solved:
        w.ratio, w.growth, w.contraction = _DIVERGED, 0.25, 1.0
        return
    w.ratio = _ERROR[w.order] * norm(w, w.error)
    if w.m and w.ratio <= 1:
        _solve_lanes(w, gamma, t_new)
        of_lanes = _ERROR[w.order] * lanes_norm(w, at(w.error, w.first_lane), w.y_new)
        if not of_lanes <= (w.ratio if with_lanes else math.inf):
            w.ratio = of_lanes
    if not w.ratio <= 1:
        w.growth = _growth(w.order, abs(w.ratio))
        # A second failure in a row suggests a kink, which a lower order passes more easily.
        if w.equal_steps == 0 and w.order > 1 and not w.ratio < 4:
            w.order -= 1


@entry
def stiff_dense(w: Work, count: int) -> None:
    size, order = w.size, w.order
    w.degree = order
    for k in range(order):
        for i in range(0, count, WIDTH):
            value = scaled(DENSE[order, k], load(w.error, i))
            for j in range(k + 1, order + 1):
                value = plus(value, DENSE[j, k], load(w.differences, j * size + i))
            store(w.dense, k * size + i, value)


@kernel
def _growth_at(w: Work, order: int, difference: Doubles) -> float:
    """What a step of this order could grow by."""
    ratio = norm(w, difference)
    if w.m:
        ratio = max(ratio, lanes_norm(w, at(difference, w.first_lane), w.y_new))
    return _growth(order, _ERROR[order] * ratio)


@entry
def stiff_accept(w: Work, t_new: float) -> None:
    """Take the step into the history, and choose the next one's order and `growth`."""
    size, order, differences, correction = w.size, w.order, w.differences, w.error
    record(w, STEP, order, w.history_h, t_new, w.y_new)
    w.equal_steps += 1
    may_change, beyond = w.equal_steps > order, at(differences, (order + 1) * size)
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
        best, w.order = (lower, order - 1) if lower > higher else (higher, order + 1)
        w.equal_steps = 0
    if best > _LEAST_GAIN or best < 0.9:
        w.growth = min(best, 100.0 if order == 1 else 10.0)
    elif w.order == order:
        # Look again in a few steps.
        w.equal_steps = order - 1
