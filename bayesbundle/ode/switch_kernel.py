"""Rates that jump. Each step() or where() is frozen during a step, so the step is smooth; the
moment it should flip is then found on the dense output, and the sensitivities jump with it."""

from bayesbundle._native import Doubles, at, call, kernel
from bayesbundle.ode.state_kernel import Work, run


@kernel
def interpolate(w: Work, s: float, out: Doubles, count: int) -> None:
    size, d, y = w.size, w.dense, w.y
    for i in range(count):
        out[i] = y[i] + s * (d[i] + s * (d[size + i] + s * (d[2 * size + i] + s * d[3 * size + i])))


@kernel
def _first_wrong(w: Work, t: float, y: Doubles) -> int:
    """The first switch that is set the wrong way for this state, or -1."""
    settings = at(w.slots, 1 + w.n_inputs + w.n_scheduled)
    run(w.tests, w, 0, t, y, w.test_values)
    for k in range(w.n_switches):
        if w.test_values[k] != settings[k]:
            return k
    return -1


@kernel
def settle(w: Work) -> None:
    """Set every switch. One may depend on those before it."""
    for _ in range(w.n_switches):
        k = _first_wrong(w, w.t, w.y)
        if k < 0:
            return
        w.slots[1 + w.n_inputs + w.n_scheduled + k] = w.test_values[k]


@kernel
def _flips_by(w: Work, s: float, h: float) -> bool:
    interpolate(w, s, w.trial, w.n)
    return _first_wrong(w, w.t + s * h, w.trial) >= 0


@kernel
def find_flip(w: Work, h: float) -> float:
    """The share of the step that is just past the first flip, or 2 if there is none."""
    for quarter in range(1, 5):
        low, high = (quarter - 1) / 4, quarter / 4
        if _flips_by(w, high, h):
            for _ in range(44):
                middle = (low + high) / 2
                if _flips_by(w, middle, h):
                    high = middle
                else:
                    low = middle
            return high
    return 2.0


@kernel
def flip(w: Work) -> None:
    """Flip at (t, y). An input that delays the flip lets the old rates act for longer."""
    n, count, tangents, before = w.n, w.n_switches, at(w.test_values, w.n_switches), w.slope_new
    k = max(_first_wrong(w, w.t, w.y), 0)
    run(w.rates, w, 0, w.t, w.y, before)
    call(w.tests, (1, w.slots, w.y, w.time_direction, before, w.test_values, tangents))
    speed = tangents[k]
    call(w.tests, (w.m, w.slots, w.y, w.input_directions, at(w.y, n), w.test_values, tangents))
    for j in range(w.m):
        w.delays[j] = -tangents[j * count + k] / speed if speed != 0 else 0.0
    settle(w)
    run(w.rates, w, 0, w.t, w.y, w.slope)
    for j in range(w.m):
        for i in range(n):
            w.y[n + j * n + i] += (before[i] - w.slope[i]) * w.delays[j]
