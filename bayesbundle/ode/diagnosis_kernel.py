"""Finding the cause of a failed solve, and the state to blame."""

import math

from bayesbundle.native.kernels import copy, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.failure_kernel import SOLVED, Cause
from bayesbundle.ode.map_kernel import UNBOUNDED
from bayesbundle.ode.search_kernel import SearchState, first_mismatch
from bayesbundle.ode.work_kernel import Work, evaluate

# A state is blowing up if it would double in this share of the time span,
_INSTANT = 1e-9
# and if its rate per unit never falls as it is made larger by this factor, so many times over.
_LARGER = 1.25
_ENLARGEMENTS = 300
# By then that rate must have risen by this factor, or the growth is only exponential.
_FASTER_THAN_EXPONENTIAL = 1.5
# A state is running out if its rate would take it to zero in this share of the span.
_RUNNING_OUT = 1e-3
# A state this large cannot be enlarged for that test, since its rates would overflow.
_NEAR_OVERFLOW = 1e100


@kernel
def _fail(w: Work, status: int, y: Doubles, first: int, each: int, limit: float) -> None:
    """Fail with `status` if a number is not under `limit` in size. From y[first] on, each state has
    `each` numbers, and the first state with such a number is blamed."""
    for k in range(w.n * each):
        if w.status == SOLVED and not abs(y[first + k]) < limit:
            w.status, w.culprit = status, k // each


@kernel
def check_finite(w: Work, y: Doubles) -> None:
    """Fail if a solution vector has a state that is not finite or a sensitivity that is
    unbounded."""
    _fail(w, Cause.NOT_FINITE, y, 0, 1, math.inf)
    _fail(w, Cause.NO_DERIVATIVE, y, w.first_lane, w.m, UNBOUNDED)


@kernel
def fastest_state(w: Work, rates: Doubles) -> int:
    """Return the state whose entry in `rates` is largest relative to the state's scale."""
    best, largest = 0, 0.0
    for i in range(w.n):
        if abs(rates[i]) / (abs(w.y[i]) + w.least[i]) > largest:
            best, largest = i, abs(rates[i]) / (abs(w.y[i]) + w.least[i])
    return best


@kernel
def _outlasts_its_fuel(w: Work, state: int, instant: float) -> bool:
    """Return whether the state would grow in next to no time even with every other state at zero
    that is running out."""
    copy(w.y, w.trial, w.size)
    for i in range(w.n):
        w.trial[i] *= 0.0 if 0 < -w.y[i] / w.slope[i] < _RUNNING_OUT * w.span else 1.0
    evaluate(w, w.rates, w.t, w.trial, w.error)
    return 0 < w.y[state] / w.error[state] < instant


@kernel
def _blows_up(w: Work, search: SearchState, state: int) -> bool:
    """Return whether the state is on its way to infinity, given the rates in `slope`. That is so if
    it grows in next to no time, and would grow ever faster as all such states got larger (Osgood's
    condition). A fast reaction that levels off does not, and nor does one that meets a switch."""
    instant = _INSTANT * max(abs(w.t), w.span)
    first = last = w.slope[state] / w.y[state]
    if not (0 < 1 / first < instant and _outlasts_its_fuel(w, state, instant)):
        return False
    if abs(w.y[state]) > _NEAR_OVERFLOW:
        return True
    copy(w.y, w.trial, w.size)
    for _ in range(_ENLARGEMENTS):
        for i in range(w.n):
            w.trial[i] *= _LARGER if 0 < w.y[i] / w.slope[i] < instant else 1.0
        if search.crossing.count and first_mismatch(w, search, search.crossing, w.t, w.trial) >= 0:
            return False
        evaluate(w, w.rates, w.t, w.trial, w.error)
        growth = w.error[state] / w.trial[state]
        if not last <= growth < math.inf:
            return growth == math.inf
        last = growth
    return last > _FASTER_THAN_EXPONENTIAL * first


@kernel
def explain_vanishing(w: Work, search: SearchState) -> None:
    """Set the status once the step has shrunk to nothing. Unless a state blows up, look a little
    way ahead for a rate that is NaN or has no derivative. Failing that, a state meets a pole."""
    evaluate(w, w.rates, w.t, w.y, w.slope)
    check_finite(w, w.slope)
    fastest, h = fastest_state(w, w.slope), 1e-16 * max(abs(w.t), w.span)
    # This comes first, since a look past a blow-up finds rates that overflow.
    for i in range(w.n):
        is_suspect = i == fastest or abs(w.y[i]) > _NEAR_OVERFLOW
        if w.status == SOLVED and is_suspect and _blows_up(w, search, i):
            w.status, w.culprit = Cause.BLOW_UP, i
    for _ in range(8):
        for i in range(w.size):
            w.trial[i] = w.y[i] + h * w.slope[i]
        evaluate(w, w.rates, w.t + h, w.trial, w.error)
        for i in range(w.n):
            if w.status == SOLVED and math.isnan(w.error[i]):
                w.status, w.culprit = Cause.LEFT_DOMAIN, i
        if abs(w.slope[fastest]) * h < abs(w.y[fastest]) + w.least[fastest]:
            _fail(w, Cause.NO_DERIVATIVE, w.error, w.first_lane, w.m, UNBOUNDED)
        h *= 10
    if w.status == SOLVED:
        w.status, w.culprit = Cause.STEP_VANISHED, fastest
