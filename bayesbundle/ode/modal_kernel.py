"""The closed form of x' = A x + b for a few states, as a sum over the eigenvalues of A.

It gives values only, and only at a working tolerance, so verification takes another way. A is held
column by column, with b after it.
"""

import math

from bayesbundle.native.kernels import at, clear, inlined, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.state_kernel import Work

MOST_MODAL = 3
# Eigenvalues that are close make large terms that cancel. Their size, relative to the states'.
_MOST_CANCELLING = 1e5
_MODE_COST = 15


@kernel
def _is_triangular(a: Doubles, n: int) -> bool:
    """In some order of the states: no flow leads round in a circle."""
    found = n < 3 or (a[1] * a[5] * a[6] == 0 and a[2] * a[3] * a[7] == 0)
    for i in range(n):
        for j in range(i):
            found = found and a[j * n + i] * a[i * n + j] == 0
    return found


@kernel
def _eigenvalues(a: Doubles, n: int, out: Doubles) -> None:
    """NaN if they are not real."""
    if _is_triangular(a, n):
        for i in range(n):
            out[i] = a[i * n + i]
    elif n == 2:
        half = (a[0] + a[3]) / 2
        out[0] = half + math.copysign(math.sqrt((a[0] - a[3]) ** 2 / 4 + a[1] * a[2]), half)
        out[1] = (a[0] * a[3] - a[1] * a[2]) / out[0]
    else:
        trace, minor = a[0] + a[4] + a[8], a[4] * a[8] - a[5] * a[7]
        minors = minor + a[0] * (a[4] + a[8]) - a[1] * a[3] - a[2] * a[6]
        volume = a[0] * minor - a[1] * (a[3] * a[8] - a[5] * a[6])
        volume += a[2] * (a[3] * a[7] - a[4] * a[6])
        radius = math.sqrt(trace * trace - 3 * minors) / 3
        angle = math.acos((2 * trace**3 - 9 * trace * minors + 27 * volume) / (54 * radius**3))
        for i in range(3):
            x = trace / 3 + 2 * radius * math.cos((angle + 2 * math.pi * i) / 3)
            # Newton's step restores a small root's digits.
            out[i] = x - (((x - trace) * x + minors) * x - volume) / (
                (3 * x - 2 * trace) * x + minors
            )


@kernel
def find_modes(w: Work, a: Doubles) -> bool:
    """Fill `modes` with the eigenvalues and their projectors (Sylvester), if that is accurate."""
    n, rates, size, fastest = w.n, w.modes, 0.0, 0.0
    _eigenvalues(a, n, rates)
    for k in range(n):
        fastest = max(fastest, abs(rates[k]))
    for k in range(n):
        projector = at(w.modes, n + k * n * n)
        clear(projector, n * n)
        for j in range(n):
            column = at(projector, j * n)
            column[j] = 1.0
            for other in range(n):
                for i in range(n * (other != k)):
                    w.gaps[i] = -rates[other] * column[i]
                    for source in range(n):
                        w.gaps[i] += a[source * n + i] * column[source]
                for i in range(n * (other != k)):
                    column[i] = w.gaps[i] / (rates[k] - rates[other])
            for i in range(n):
                size += abs(column[i])
        cancelling = 1.0
        for other in range(n):
            cancelling *= fastest / abs(rates[k] - rates[other]) if other != k else 1.0
        size += cancelling
    w.cost += _MODE_COST * n * n
    return size < _MOST_CANCELLING


@inlined
def move_by_modes(w: Work, b: Doubles, t: float) -> None:
    n, h, y, out, w.t = w.n, t - w.t, w.y, w.y_new, t
    driven = False
    for i in range(n):
        out[i], driven = 0.0, driven or b[i] != 0
    for k in range(n):
        rate, projector = w.modes[k], at(w.modes, n + k * n * n)
        growth, gain = math.exp(rate * h), h
        if driven and rate != 0:
            gain = math.expm1(rate * h) / rate
        for j in range(n):
            part = growth * y[j] + gain * b[j]
            for i in range(n):
                out[i] += projector[j * n + i] * part
    w.y, w.y_new = out, y
    w.cost += _MODE_COST * n
