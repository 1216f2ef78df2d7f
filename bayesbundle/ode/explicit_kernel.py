"""One step of Dormand and Prince's 5(4) Runge-Kutta pair, with its dense output."""

import math

from bayesbundle._native import at, call, kernel
from bayesbundle.ode.state_kernel import Work, error_norm, run


@kernel
def explicit_step(w: Work, h: float) -> float:
    """Fill y_new and slope_new. Returns the error over its tolerance."""
    size, m, t, y, trial, y_new = w.size, w.m, w.t, w.y, w.trial, w.y_new
    k1, k2, k7, error = w.slope, w.stages, w.slope_new, w.error
    k3, k4, k5, k6 = at(k2, size), at(k2, 2 * size), at(k2, 3 * size), at(k2, 4 * size)
    for i in range(size):
        trial[i] = y[i] + h / 5 * k1[i]
    run(w.rates, w, m, t + h / 5, trial, k2)
    for i in range(size):
        trial[i] = y[i] + h * (3 / 40 * k1[i] + 9 / 40 * k2[i])
    run(w.rates, w, m, t + 3 / 10 * h, trial, k3)
    for i in range(size):
        trial[i] = y[i] + h * (44 / 45 * k1[i] - 56 / 15 * k2[i] + 32 / 9 * k3[i])
    run(w.rates, w, m, t + 4 / 5 * h, trial, k4)
    for i in range(size):
        early = 19372 / 6561 * k1[i] - 25360 / 2187 * k2[i] + 64448 / 6561 * k3[i]
        trial[i] = y[i] + h * (early - 212 / 729 * k4[i])
    run(w.rates, w, m, t + 8 / 9 * h, trial, k5)
    for i in range(size):
        early = 9017 / 3168 * k1[i] - 355 / 33 * k2[i] + 46732 / 5247 * k3[i]
        trial[i] = y[i] + h * (early + 49 / 176 * k4[i] - 5103 / 18656 * k5[i])
    run(w.rates, w, m, t + h, trial, k6)
    for i in range(size):
        early = 35 / 384 * k1[i] + 500 / 1113 * k3[i] + 125 / 192 * k4[i]
        y_new[i] = y[i] + h * (early - 2187 / 6784 * k5[i] + 11 / 84 * k6[i])
    run(w.rates, w, m, t + h, y_new, k7)
    for i in range(size):
        early = 71 / 57600 * k1[i] - 71 / 16695 * k3[i] + 71 / 1920 * k4[i]
        error[i] = h * (early - 17253 / 339200 * k5[i] + 22 / 525 * k6[i] - 1 / 40 * k7[i])
    return error_norm(w, error, y_new)


@kernel
def fastest_rate(w: Work) -> float:
    """The Jacobian's spectral radius, roughly, by power iteration."""
    vector, image, log_growth = w.error, w.stages, 0.0
    for i in range(w.n):
        vector[i] = math.sin(1.0 + i * i) / w.weight[i]
    w.slots[0] = w.t
    for iteration in range(8):
        call(w.rates, (1, w.slots, w.y, w.no_directions, vector, w.trial, image))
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
def explicit_dense(w: Work, h: float) -> None:
    """The cubic through both ends and their slopes, plus a quartic bump."""
    size, k1, k, k7, dense = w.size, w.slope, w.stages, w.slope_new, w.dense
    for i in range(size):
        middle = _D3 * k[size + i] + _D4 * k[2 * size + i] + _D5 * k[3 * size + i]
        bump = h * (_D1 * k1[i] + middle + _D6 * k[4 * size + i] + _D7 * k7[i])
        rise, first, last = w.y_new[i] - w.y[i], h * k1[i], h * k7[i]
        dense[i] = first
        dense[size + i] = 3 * rise - 2 * first - last + bump
        dense[2 * size + i] = first + last - 2 * rise - 2 * bump
        dense[3 * size + i] = bump
