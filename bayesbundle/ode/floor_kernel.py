"""The floor under each state's tolerance, which is `Work.least`.

A purely relative tolerance would follow every fast decay through hundreds of decades, so a state's
floor is usually `rtol` times its peak. A state far below its floor has *faded*, and its value is
noise. That is harmless unless it grows again, or a switch reads it. So the faded states are
watched, and such a one becomes *deep*: the solve starts again, and its floor follows it down.

The floor also rises where no step could meet the tolerance, as when a rate has rounding noise.
"""

import math
from typing import Any

import numpy as np

from bayesbundle.native.kernels import Struct, add, buffers, clear, inlined, kernel
from bayesbundle.native.signatures import Doubles, Ints
from bayesbundle.ode.failure_kernel import ABANDONED, SOLVED, Cause
from bayesbundle.ode.lu_kernel import Pattern, factorise
from bayesbundle.ode.map_kernel import HUGE, pull
from bayesbundle.ode.search_kernel import SearchState
from bayesbundle.ode.work_kernel import (
    DEEP,
    FADED,
    SHALLOW,
    UNDERFLOWED,
    Work,
    deepen,
    has_faded,
    move_to,
    rates_at,
)

# Faded states are tested for growth this often in a span, and whenever one comes back.
_LOOKS = 16
# A deep state's floor falls by at most this factor in a step, so that it can cross zero.
_FASTEST_FALL = 0.01
# No floor is lower than this, so that a tolerance's reciprocal stays finite. A deep state below it
# has underflowed.
_DEEPEST = 1e-290
# A state that has underflowed fails the solve if it can grow by this many nats within the span. It
# would need about 650 to matter again, but its rate of growth is only seen at the ends of steps.
_MOST_REGROWTH = 50.0
# A state that grows by this factor in one step or one jump was filled from outside.
_REFILLED = 1e15
# A faded state is passing zero if, at its present rate, it would move this share of its peak.
_LINGERING = 0.01
# A state is small if it is under this share of the largest, and its tolerance may then be widened.
_SMALL = 1e-6

# A rate's noise shows in its fourth differences, whose sd is `_NOISE_GAIN` times as large (Moré and
# Wild 2011).
_DIFFERENCE = (1.0, -4.0, 6.0, -4.0, 1.0)
_NOISE_GAIN = math.sqrt(70)
# Noise counts only if it shows in each of this many stretches of the last step. A kink lies in one.
_STRETCHES = 3
# The rates are sampled this share of the last step apart, so that their smooth part cancels,
_SPACING = 1 / 240
# and at least this share of each state apart, so that their rounding differs.
_LEAST_SPACING = 1e-12
# A tolerance is widened to the noise of this many of the last steps.
_NOISY_STEPS = 30.0
# It is never widened beyond this share of the state's own peak or, for a state that is nothing but
# noise, the second share of the largest peak. A noisier rate has no solution worth giving.
_MOST_NOISE, _MOST_SHARED_NOISE = 1e-5, 1e-12


class FloorState(Struct):
    """Which states have faded, and work space for the tests."""

    # Each state has flags that say whether it had faded or underflowed at the last step, and
    # whether the last test found that it can grow.
    faded: Ints
    underflowed: Ints
    growing: Ints
    n_faded: int
    # This flags each state whose rate has a root of it, so that it can reach zero in a finite time.
    runs_out: Ints
    # This flags each state that a delay reads.
    is_delayed: Ints
    next_look: float
    # A deep state had this size after the last step.
    last_size: Doubles
    # This is the sd of the rounding noise in each rate, as last measured.
    noise: Doubles
    pattern: Pattern
    lu_cost: float
    lu: Doubles
    # These are room for a number for each state and hub, for each fixed variable, and for each
    # switch.
    row: Doubles
    fixed: Doubles
    sides: Doubles

    def __init__(self, w: Work, pattern: Any, n_switches: int, **fields: Any) -> None:
        rows, fixed = w.n + w.rates.n_hubs, w.rates.first_hub + w.rates.n_hubs
        own = buffers(noise=w.n, last_size=w.n, lu=pattern.starts[-1], row=rows, fixed=fixed)
        own |= buffers(sides=n_switches)
        own |= buffers(np.int64, faded=w.n, underflowed=w.n, growing=w.n)
        super().__init__(**own, **fields, pattern=pattern)


@kernel
def track_peaks(w: Work) -> bool:
    """Raise each state's peak and floor to its present size. Return whether any has faded."""
    y, peak, least, faded = w.y, w.peak, w.least, False
    for i in range(w.n):
        peak[i] = max(peak[i], abs(y[i]))
        least[i] = max(least[i], w.rtol * (peak[i] if w.depth[i] == SHALLOW else abs(y[i])))
        w.scale[i], w.lowest[i] = peak[i] + least[i], min(w.lowest[i], y[i])
        faded |= has_faded(w, i, y[i])
    return faded


@kernel
def _mark_growing(w: Work, s: FloorState, among: Ints, horizon: float) -> None:
    """Set `growing` for the states `among` that can grow within the horizon, alone or by feeding
    each other.

    Where they feed each other at positive rates, their Jacobian J has an eigenvalue above
    1 / horizon just if I - horizon J has a pivot that is not positive.
    """
    f, p = w.rates, s.pattern
    move_to(w, w.t, w.y, 0)
    f.slopes(w.slots, w.y, w.trial, w.entries)
    for i in range(w.n):
        s.growing[i] = 0
    for row in range(f.n_hubs + w.n):
        i = row - f.n_hubs
        for e in range(f.starts[2 * row], f.starts[2 * row + 2]):
            of_state = e >= f.starts[2 * row + 1]
            if (i >= 0 and not among[i]) or (of_state and not among[f.columns[e]]):
                w.entries[e] = 0.0
            elif of_state and f.columns[e] == i and 1 < horizon * w.entries[e] < horizon * HUGE:
                s.growing[i] = 1
    factorise(p, w.entries, horizon, s.lu, s.row)
    for r in range(p.size):
        if s.lu[p.pivots[r]] < 0:
            # A hub is no state, and stands for them all.
            is_hub = p.order[r] >= w.n
            for i in range(0 if is_hub else p.order[r], w.n if is_hub else p.order[r] + 1):
                s.growing[i] |= among[i]
    w.cost += w.slopes_cost + s.lu_cost


@inlined
def _horizon(w: Work) -> float:
    return max(w.span, abs(w.t - w.start))


@kernel
def follow_deep_states(w: Work, s: FloorState, after_step: bool) -> None:
    """Lower the floors of the deep states, after a step or a jump. Fail if one can grow back from
    underflow."""
    any_underflowed = 0
    for i in range(w.n):
        size = abs(w.y[i])
        if w.depth[i] == UNDERFLOWED and size > _REFILLED * max(s.last_size[i], _DEEPEST):
            w.depth[i] = DEEP
        if w.depth[i] == DEEP and 0 < size < _DEEPEST:
            w.depth[i] = UNDERFLOWED
        # A jump may cut a state by any factor. One that it leaves alone may be passing zero.
        is_gradual = after_step or not size < s.last_size[i]
        s.last_size[i], s.underflowed[i] = size, w.depth[i] == UNDERFLOWED
        any_underflowed |= s.underflowed[i]
        if w.depth[i] != SHALLOW and size > 0 and not w.sliding:
            lowest = max(w.rounding[i], _DEEPEST, _FASTEST_FALL * w.least[i] if is_gradual else 0.0)
            w.least[i] = max(w.rtol * size, lowest)
    if any_underflowed:
        _mark_growing(w, s, s.underflowed, _horizon(w) / _MOST_REGROWTH)
        for i in range(w.n):
            if s.growing[i] and w.status == SOLVED:
                w.status, w.culprit = Cause.UNDERFLOW, i


@inlined
def _is_suspect(w: Work, s: FloorState, i: int) -> bool:
    return s.faded[i] != 0 and w.depth[i] == SHALLOW


@kernel
def _deepen_sources(w: Work, s: FloorState, horizon: float) -> None:
    """Deepen the faded states whose noise would be felt by a deep one, and their own sources."""
    weights, influence, known = w.error, w.slope_new, 0
    w.rates.slopes(w.slots, w.y, w.trial, w.entries)
    while known < w.n_deep:
        known = w.n_deep
        for i in range(w.n):
            weights[i] = 0.0 if w.depth[i] == SHALLOW else horizon / (abs(w.y[i]) + w.least[i])
        clear(influence, w.n)
        pull(w.rates, w.entries, weights, s.fixed, influence)
        for i in range(w.n):
            if _is_suspect(w, s, i) and FADED * abs(influence[i]) * w.least[i] > 1:
                deepen(w, i)
        w.cost += w.slopes_cost


@kernel
def _deepen_compared(w: Work, s: FloorState, search: SearchState, horizon: float) -> None:
    """Deepen the faded states whose noise could flip a switch. A state that runs out, passes zero
    or rests there has no such noise. In a model without events, a comparison with zero is taken
    for a guard, across which the rates do not jump."""
    f = search.crossing.sides
    rates_at(w, w.t, w.y, w.trial)
    f.slopes(w.slots, w.y, s.sides, w.entries)
    for k in range(search.crossing.count):
        for e in range(f.starts[2 * k + 1], f.starts[2 * k + 2]):
            i = f.columns[e]
            lingers = w.y[i] != 0 and abs(w.trial[i]) * horizon < _LINGERING * w.peak[i]
            is_near = abs(s.sides[k]) < abs(w.entries[e]) * w.least[i]
            is_guard = s.sides[k] == w.entries[e] * w.y[i] and not search.finds_instants
            if _is_suspect(w, s, i) and lingers and is_near and not (is_guard or s.runs_out[i]):
                deepen(w, i)


@kernel
def watch_faded_states(w: Work, s: FloorState, search: SearchState, after_step: bool) -> None:
    """Note which states have faded. After a step, test them if that is due, and abandon the solve
    if any must become deep."""
    due, known = w.t >= s.next_look, w.n_deep
    for i in range(w.n):
        now = has_faded(w, i, w.y[i])
        # Every state that starts at zero passes its floor once, which is no coming back.
        due |= s.faded[i] != 0 and not now and w.peak[i] > abs(w.y[i])
        s.faded[i] |= now
    if due and after_step:
        horizon = _horizon(w)
        s.next_look = w.t + horizon / _LOOKS
        _mark_growing(w, s, s.faded, horizon)
        for i in range(w.n):
            # The Jacobian does not show what a state's past will do.
            may_return = s.is_delayed[i] and w.peak[i] > abs(w.y[i])
            if (s.growing[i] or may_return) and _is_suspect(w, s, i):
                deepen(w, i)
        if search.crossing.count and not w.sliding:
            _deepen_compared(w, s, search, horizon)
        if w.n_deep:
            _deepen_sources(w, s, horizon)
        if w.n_deep > known and w.status == SOLVED:
            w.status = ABANDONED
    s.n_faded = 0
    for i in range(w.n):
        s.faded[i] = has_faded(w, i, w.y[i])
        s.n_faded += s.faded[i]


@kernel
def _largest_peak(w: Work) -> float:
    largest = 0.0
    for i in range(w.n):
        largest = max(largest, w.peak[i])
    return largest


@kernel
def excuse_small_states(w: Work) -> None:
    """Widen the tolerance of small states that failed a step as short as the clock's rounding. A
    state that is just rising from zero cannot be followed more finely. One that blows up is not
    small."""
    largest = _largest_peak(w)
    for i in range(w.n):
        if abs(w.error[i]) * w.weight[i] > 1:
            w.least[i] = max(w.least[i], min(10 * abs(w.error[i]) / w.rtol, _SMALL * largest))
            w.scale[i] = w.peak[i] + w.least[i]


@kernel
def _fourth_difference(w: Work, first: int, out: Doubles) -> None:
    """Write a fourth difference of the rates, from their `first` sample back along the last step,
    whose start is in `y_new`."""
    clear(out, w.n)
    for k in range(len(_DIFFERENCE)):
        back = (first + k) * _SPACING
        for i in range(w.n):
            # Irregular steps keep two states from rounding alike.
            nudge = (first + k) * _LEAST_SPACING * (1 + (i * i * 7 + i) % 11 / 11)
            w.trial[i] = w.y[i] + back * (w.y_new[i] - w.y[i]) + nudge * w.y[i]
        rates_at(w, w.t - back * w.h, w.trial, w.error)
        add(out, _DIFFERENCE[k], w.error, w.n)
    w.cost += len(_DIFFERENCE) * (w.rates_cost + 3 * w.n)


@kernel
def allow_for_noise(w: Work, s: FloorState) -> None:
    """Measure the rounding noise in each rate, and widen any tolerance that it would exceed. A step
    must just have been accepted."""
    f, noise, largest = w.rates, s.noise, _largest_peak(w)
    for stretch in range(_STRETCHES):
        _fourth_difference(w, 2 * stretch * len(_DIFFERENCE), s.row)
        _fourth_difference(w, (2 * stretch + 1) * len(_DIFFERENCE), w.slope_new)
        for i in range(w.n):
            seen = max(abs(s.row[i]), abs(w.slope_new[i])) / _NOISE_GAIN
            noise[i] = seen if stretch == 0 else min(noise[i], seen)
    move_to(w, w.t, w.y, 0)
    f.slopes(w.slots, w.y, w.trial, w.entries)
    for i in range(w.n):
        # Noise adds up only for as long as the state takes to forget it.
        memory, row = _NOISY_STEPS * w.h, f.n_hubs + i
        for e in range(f.starts[2 * row + 1], f.starts[2 * row + 2]):
            memory = min(memory, 1 / abs(w.entries[e])) if f.columns[e] == i else memory
        most = max(_MOST_NOISE * w.peak[i], _MOST_SHARED_NOISE * largest)
        floor = min(noise[i] * memory, most) / w.rtol
        # A deep state forgets earlier noise, which may lie far above it by now.
        earlier = w.rounding[i] if w.depth[i] == SHALLOW else 0.0
        w.rounding[i] = max(earlier, floor if floor > abs(w.y[i]) else 0.0)
        w.least[i] = max(w.least[i], w.rounding[i])
