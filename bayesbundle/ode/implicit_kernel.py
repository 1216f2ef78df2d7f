"""One step of the three-stage Radau IIA method (order 5), for stiff stretches.

Newton's iteration uses the states' Jacobian for the sensitivities too, so one real and one
complex n-by-n factorisation serve every block.
"""

import math

import numpy as np

from bayesbundle._native import Doubles, Ints, at, call, clear, kernel
from bayesbundle.ode.state_kernel import Work, error_norm, run

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, 4)
# From the stages' increments to the coefficients of their polynomial, and to its slopes.
_TO_POLYNOMIAL = np.linalg.inv(_NODES[:, None] ** _POWERS)
_TO_SLOPES = _POWERS * _NODES[:, None] ** (_POWERS - 1) @ _TO_POLYNOMIAL
_values, _vectors = np.linalg.eig(_TO_SLOPES)
_order = np.argsort(_values.imag)[[1, 2, 0]]
_REAL, _COMPLEX = float(_values[_order[0]].real), complex(_values[_order[1]])
_FROM_MODES = np.ascontiguousarray(_vectors[:, _order])
_TO_MODES = np.linalg.inv(_FROM_MODES)
_ERROR = np.array([-13 - 7 * 6**0.5, -13 + 7 * 6**0.5, -1]) / 3
# The estimate is of order 3, far above the true error.
_SLACK = 5.0


@kernel
def _factorise(a: Doubles, pivots: Ints, n: int) -> None:
    """LU in place, with the reciprocals of U's diagonal."""
    for k in range(n):
        best, largest = k, 0.0
        for i in range(k, n):
            size = abs(a[i * n + k].real) + abs(a[i * n + k].imag)
            if size > largest:
                best, largest = i, size
        pivots[k] = best
        for j in range(n):
            a[k * n + j], a[best * n + j] = a[best * n + j], a[k * n + j]
        pivot = a[k * n + k]
        a[k * n + k] = pivot.conjugate() * (1.0 / (pivot.real**2 + pivot.imag**2))
        for i in range(k + 1, n):
            factor = a[i * n + k] * a[k * n + k]
            a[i * n + k] = factor
            if factor != 0:
                for j in range(k + 1, n):
                    a[i * n + j] -= factor * a[k * n + j]


@kernel
def _substitute(a: Doubles, pivots: Ints, n: int, sides: Doubles, count: int) -> None:
    for block in range(count):
        b = at(sides, block * n)
        for i in range(n):
            value = b[pivots[i]]
            b[pivots[i]] = b[i]
            for j in range(i):
                value -= a[i * n + j] * b[j]
            b[i] = value
        for i in range(n - 1, -1, -1):
            value = b[i]
            for j in range(i + 1, n):
                value -= a[i * n + j] * b[j]
            b[i] = value * a[i * n + i]


@kernel
def _prepare(w: Work, h: float) -> None:
    n = w.n
    w.slots[0] = w.t
    call(w.rates, (n, w.slots, w.y, w.no_directions, w.identity, w.trial, w.jacobian))
    for i in range(n):
        for j in range(n):
            entry = w.jacobian[j * n + i]
            w.real_lu[i * n + j] = -entry if math.isfinite(entry) else 0.0
            w.complex_lu[i * n + j] = w.real_lu[i * n + j]
        w.real_lu[i * n + i] += _REAL / h
        w.complex_lu[i * n + i] += _COMPLEX * (1.0 / h)
    _factorise(w.real_lu, w.pivots, n)
    _factorise(w.complex_lu, at(w.pivots, n), n)


@kernel
def _guess(w: Work, h: float) -> None:
    """Start the stages from the last step's polynomial, carried on."""
    size, dense = w.size, w.dense
    if w.previous_h == 0:
        clear(w.stages, 3 * size)
        return
    for stage in range(3):
        s = 1 + _NODES[stage] * h / w.previous_h
        for i in range(size):
            w.stages[stage * size + i] = (
                (s - 1) * dense[i]
                + (s * s - 1) * dense[size + i]
                + (s * s * s - 1) * dense[2 * size + i]
            )


@kernel
def _newton(w: Work, h: float) -> float:
    """One iteration on the stages. Returns the size of its correction."""
    size, z, real, side, y = w.size, w.stages, w.error, w.complex_side, w.y
    slopes = at(z, 3 * size)
    for stage in range(3):
        for i in range(size):
            w.trial[i] = y[i] + z[stage * size + i]
        run(w.rates, w, w.m, w.t + _NODES[stage] * h, w.trial, at(slopes, stage * size))
    for i in range(size):
        real_sum, complex_sum = 0.0, 0.0j
        for k in range(3):
            rise = _TO_SLOPES[k, 0] * z[i] + _TO_SLOPES[k, 1] * z[size + i]
            miss = slopes[k * size + i] - (rise + _TO_SLOPES[k, 2] * z[2 * size + i]) * (1.0 / h)
            real_sum += _TO_MODES[0, k].real * miss
            complex_sum += _TO_MODES[1, k] * miss
        real[i], side[i] = real_sum, complex_sum
    _substitute(w.real_lu, w.pivots, w.n, real, w.m + 1)
    _substitute(w.complex_lu, at(w.pivots, w.n), w.n, side, w.m + 1)
    for i in range(size):
        moved = 0.0
        for k in range(3):
            change = _FROM_MODES[k, 0].real * real[i] + 2 * (_FROM_MODES[k, 1] * side[i]).real
            z[k * size + i] += change
            moved += abs(change)
        real[i] = moved
        w.y_new[i] = y[i] + z[2 * size + i]
    return error_norm(w, real, w.y_new)


@kernel
def _converges(w: Work, h: float) -> bool:
    before = 0.0
    for iteration in range(9):
        moved = _newton(w, h)
        if moved < 0.01 or (moved < before and moved * moved / (before - moved) < 0.01):
            return True
        # The sensitivities lag the states by one iteration, so judge from the third on.
        if math.isnan(moved) or (iteration > 1 and moved > before):
            return False
        before = moved
    return False


@kernel
def implicit_step(w: Work, h: float) -> float:
    """Fill y_new and slope_new. Returns the error over its tolerance."""
    _prepare(w, h)
    _guess(w, h)
    if not _converges(w, h):
        return 20.0
    size, z, error = w.size, w.stages, w.error
    norm, slope = 0.0, w.slope
    # A second pass filters out the stiff part of a failed estimate (Hairer and Wanner, IV.8).
    for _ in range(2):
        for i in range(size):
            rise = _ERROR[0] * z[i] + _ERROR[1] * z[size + i] + _ERROR[2] * z[2 * size + i]
            error[i] = slope[i] + rise / h
        _substitute(w.real_lu, w.pivots, w.n, error, w.m + 1)
        norm = error_norm(w, error, w.y_new) / _SLACK
        if norm <= 1 or w.previous_h > 0:
            break
        for i in range(size):
            w.trial[i] = w.y[i] + error[i]
        slope = w.slope_new
        run(w.rates, w, w.m, w.t, w.trial, slope)
    run(w.rates, w, w.m, w.t + h, w.y_new, w.slope_new)
    return norm


@kernel
def implicit_dense(w: Work) -> None:
    size, z = w.size, w.stages
    for k in range(3):
        a, b, c = _TO_POLYNOMIAL[k, 0], _TO_POLYNOMIAL[k, 1], _TO_POLYNOMIAL[k, 2]
        for i in range(size):
            w.dense[k * size + i] = a * z[i] + b * z[size + i] + c * z[2 * size + i]
    clear(at(w.dense, 3 * size), size)
