"""One step of Dormand and Prince's 5(4) Runge-Kutta pair, with its dense output."""

import math

from bayesbundle._native import Doubles, at, call, kernel
from bayesbundle.ode.lanes_kernel import WIDTH
from bayesbundle.ode.map_kernel import push_one
from bayesbundle.ode.state_kernel import TIME, Work, evaluate, norm, weigh


@kernel
def explicit_step(w: Work, h: float, t_new: float) -> float:
    """Fill y_new, slope_new and error. Returns the states' error over its tolerance."""
    size, t, y, trial, y_new, f = w.size if w.m else w.n, w.t, w.y, w.trial, w.y_new, w.rates
    k1, k2, k7, error = w.slope, w.stages, w.slope_new, w.error
    k3, k4, k5, k6 = at(k2, w.size), at(k2, 2 * w.size), at(k2, 3 * w.size), at(k2, 4 * w.size)
    for i in range(size):
        trial[i] = y[i] + h / 5 * k1[i]
    evaluate(w, f, t + h / 5, trial, k2)
    for i in range(size):
        trial[i] = y[i] + h * (3 / 40 * k1[i] + 9 / 40 * k2[i])
    evaluate(w, f, t + 3 / 10 * h, trial, k3)
    for i in range(size):
        trial[i] = y[i] + h * (44 / 45 * k1[i] - 56 / 15 * k2[i] + 32 / 9 * k3[i])
    evaluate(w, f, t + 4 / 5 * h, trial, k4)
    for i in range(size):
        early = 19372 / 6561 * k1[i] - 25360 / 2187 * k2[i] + 64448 / 6561 * k3[i]
        trial[i] = y[i] + h * (early - 212 / 729 * k4[i])
    evaluate(w, f, t + 8 / 9 * h, trial, k5)
    for i in range(size):
        early = 9017 / 3168 * k1[i] - 355 / 33 * k2[i] + 46732 / 5247 * k3[i]
        trial[i] = y[i] + h * (early + 49 / 176 * k4[i] - 5103 / 18656 * k5[i])
    evaluate(w, f, t_new, trial, k6)
    for i in range(size):
        early = 35 / 384 * k1[i] + 500 / 1113 * k3[i] + 125 / 192 * k4[i]
        y_new[i] = y[i] + h * (early - 2187 / 6784 * k5[i] + 11 / 84 * k6[i])
    evaluate(w, f, t_new, y_new, k7)
    for i in range(size):
        early = 71 / 57600 * k1[i] - 71 / 16695 * k3[i] + 71 / 1920 * k4[i]
        error[i] = h * (early - 17253 / 339200 * k5[i] + 22 / 525 * k6[i] - 1 / 40 * k7[i])
    w.cost += 40 + 6 * (w.slopes_cost + w.m // WIDTH * w.push_cost if w.m else w.rates_cost)
    w.cost += 3 * size
    weigh(w, y_new)
    return norm(w, error)


@kernel
def fastest_rate(w: Work) -> float:
    """The Jacobian's spectral radius, roughly, by power iteration."""
    vector: Doubles = w.error
    image, log_growth = w.trial, 0.0
    w.slots[TIME] = w.t
    call(w.rates.slopes, (w.slots, w.y, image, w.entries))
    for i in range(w.n):
        vector[i] = (1.0 + (i * i * 7 + i) % 11) * (1 - 2 * (i % 2)) / w.weight[i]
    for iteration in range(8):
        push_one(w.rates, w.entries, w.along_time, vector, image)
        length = 1e-300
        for i in range(w.n):
            length += abs(image[i]) * w.weight[i]
        for i in range(w.n):
            vector[i] = image[i] / length
        if iteration >= 4:
            log_growth += math.log(length)
    return math.exp(log_growth / 4)


_D1, _D3 = -12715105075 / 11282082432, 87487479700 / 32700410799
_D4, _D5 = -10690763975 / 1880347072, 701980252875 / 199316789632
_D6, _D7 = -1453857185 / 822651844, 69997945 / 29380423


@kernel
def explicit_dense(w: Work, h: float, count: int) -> None:
    """The cubic through both ends and their slopes, plus a quartic bump."""
    size, k1, k, k7, dense = w.size, w.slope, w.stages, w.slope_new, w.dense
    w.degree = 4
    for i in range(count):
        middle = _D3 * k[size + i] + _D4 * k[2 * size + i] + _D5 * k[3 * size + i]
        bump = h * (_D1 * k1[i] + middle + _D6 * k[4 * size + i] + _D7 * k7[i])
        rise, first, last = w.y_new[i] - w.y[i], h * k1[i], h * k7[i]
        dense[i] = first
        dense[size + i] = 3 * rise - 2 * first - last + bump
        dense[2 * size + i] = first + last - 2 * rise - 2 * bump
        dense[3 * size + i] = bump
