"""The explicit method: the 5(4) Runge-Kutta pair of Dormand and Prince (1980)."""

import math

import numpy as np

from bayesbundle.native.kernels import Struct, at, buffers, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.error_kernel import norm, weigh
from bayesbundle.ode.lanes_kernel import WIDTH, load, plus, scaled, store, zeros
from bayesbundle.ode.map_kernel import push_one
from bayesbundle.ode.work_kernel import Work, combine, evaluate, move_to

# These are the rows of the Butcher tableau.
_TO_SECOND = (1 / 5,)
_TO_THIRD = (3 / 40, 9 / 40)
_TO_FOURTH = (44 / 45, -56 / 15, 32 / 9)
_TO_FIFTH = (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729)
_TO_SIXTH = (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656)
# These two leave out the second stage, whose weight is zero.
_TO_END = (35 / 384, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
_TO_ERROR = (71 / 57600, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# The dense output is the Hermite cubic through both ends of the step, plus s^2 (1 - s)^2 times this
# combination of the stages. Like the error, it leaves out the second stage.
_BUMP = np.array(
    [
        -12715105075 / 11282082432,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)
# These are the stages' weights in the change over a step, and in the slopes at its two ends.
_RISE = np.array([*_TO_END, 0])
_FIRST = np.eye(6)[0]
_LAST = np.eye(6)[-1]
# The stages have these weights in the dense output's coefficients of s^2, s^3 and s^4.
_SQUARE = tuple((3 * _RISE - 2 * _FIRST - _LAST + _BUMP).tolist())
_CUBE = tuple((_FIRST + _LAST - 2 * _RISE - 2 * _BUMP).tolist())
_FOURTH = tuple(_BUMP.tolist())


class ExplicitState(Struct):
    """The explicit method's work space. Its first and last stages are the slopes in `Work`."""

    # This holds the second to the sixth stage.
    stages: Doubles
    # This solution vector stays zero.
    zero: Doubles

    def __init__(self, w: Work) -> None:
        super().__init__(**buffers(stages=5 * w.size, zero=w.size))


@kernel
def attempt(w: Work, s: ExplicitState, h: float, t_new: float) -> float:
    """Fill `y_new`, `slope_new` and `error`. Return the states' error over their tolerance."""
    t, trial, f, k1, k2, k7 = w.t, w.trial, w.rates, w.slope, s.stages, w.slope_new
    k3, k4, k5, k6 = at(k2, w.size), at(k2, 2 * w.size), at(k2, 3 * w.size), at(k2, 4 * w.size)
    combine(w, w.y, h, _TO_SECOND, (k1,), trial)
    evaluate(w, f, t + h / 5, trial, k2)
    combine(w, w.y, h, _TO_THIRD, (k1, k2), trial)
    evaluate(w, f, t + 3 / 10 * h, trial, k3)
    combine(w, w.y, h, _TO_FOURTH, (k1, k2, k3), trial)
    evaluate(w, f, t + 4 / 5 * h, trial, k4)
    combine(w, w.y, h, _TO_FIFTH, (k1, k2, k3, k4), trial)
    evaluate(w, f, t + 8 / 9 * h, trial, k5)
    combine(w, w.y, h, _TO_SIXTH, (k1, k2, k3, k4, k5), trial)
    evaluate(w, f, t_new, trial, k6)
    combine(w, w.y, h, _TO_END, (k1, k3, k4, k5, k6), w.y_new)
    evaluate(w, f, t_new, w.y_new, k7)
    combine(w, s.zero, h, _TO_ERROR, (k1, k3, k4, k5, k6, k7), w.error)
    w.cost += 60 + 6 * (w.slopes_cost + w.m // WIDTH * w.push_cost if w.m else w.rates_cost)
    w.cost += 3 * w.size
    weigh(w, w.y_new)
    return norm(w, w.error)


@kernel
def spectral_radius(w: Work) -> float:
    """Estimate the Jacobian's spectral radius by power iteration."""
    vector: Doubles = w.error
    image, log_growth = w.trial, 0.0
    move_to(w, w.t, w.y, 0)
    w.rates.slopes(w.slots, w.y, image, w.entries)
    # An irregular start is unlikely to be orthogonal to the dominant eigenvector.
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


@kernel
def fill_dense(w: Work, s: ExplicitState, count: int) -> None:
    """Fill in the step's polynomial for the first `count` numbers of the solution vector."""
    size, k, h, dense = w.size, s.stages, w.h, w.dense
    slopes = (w.slope, at(k, size), at(k, 2 * size), at(k, 3 * size), at(k, 4 * size), w.slope_new)
    w.degree = 4
    for i in range(0, count, WIDTH):
        square = cube = fourth = zeros()
        for j in range(len(slopes)):
            lanes = scaled(h, load(slopes[j], i))
            square, cube = plus(square, _SQUARE[j], lanes), plus(cube, _CUBE[j], lanes)
            fourth = plus(fourth, _FOURTH[j], lanes)
        store(dense, i, scaled(h, load(w.slope, i)))
        store(dense, size + i, square)
        store(dense, 2 * size + i, cube)
        store(dense, 3 * size + i, fourth)
