"""Newton's method for the algebraic states that `algebraic.py` cannot solve outright."""

import math
from typing import Any

from bayesbundle.native.kernels import Struct, at, buffers, copy, entry, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints
from bayesbundle.ode.failure_kernel import SOLVED, Cause
from bayesbundle.ode.work_kernel import Work, move_to

# From a user's guess, or after a jump, the search may take this many iterations.
_MOST_ITERATIONS = 1000
# Within a step it must follow its root in this many, each of them full. Otherwise the step is
# shortened, so that no state leaps to another root.
_MOST_WITHIN_STEP = 8
# It ends once a move is under this share of the solver's tolerance.
_FINE = 0.1
# A move under this share of a state's largest size, which gains nothing, is rounding.
_ROUNDING = 1e-13
# A long search must not leap over a pole, to a root of another branch. So a move takes a state at
# most this share of the way to zero, beyond which a saturating term such as x/(K + x) has its pole,
_TOWARD_ZERO = 0.9
# until the state is under this share of where it began.
_AT_ZERO = 1e-6
# And the residuals may differ from their linear forecast by this share of the forecast's change,
_MOST_BEND = 0.5
# unless the move has been cut to this share, as it may have to be at a kink.
_SHORT_MOVE = 1e-3


class Roots(Struct):
    """The guesses at the roots, which are among the slots, and where they start from."""

    # This maps (slots, states) to the next guesses, then the residuals, then their terms' sizes.
    newton: Function[[Doubles, Doubles, Doubles], None]
    # `newton` holds the switches at their levels in the step. This one reads them as outputs do.
    for_outputs: Function[[Doubles, Doubles, Doubles], None]
    cost: float
    count: int
    states: Ints
    guesses: Doubles
    # These are the roots at the start of the step, and their largest sizes so far.
    anchor: Doubles
    peak: Doubles
    is_within_step: int
    # This is set if a root was lost since the last step.
    was_lost: int

    out: Doubles
    # These are the last guesses that lowered the residuals, the move from there, and the residuals
    # there with their scales.
    best: Doubles
    move: Doubles
    residuals: Doubles
    scales: Doubles

    def __init__(self, **fields: Any) -> None:
        n = fields["count"]
        own = buffers(anchor=n, peak=n, out=3 * n, best=n, move=n, residuals=n, scales=n)
        super().__init__(**fields, **own)


@kernel
def _is_small(r: Roots, share: float, of_peak: float) -> bool:
    """Return whether Newton's next move is under these shares of each root and of its peak."""
    for i in range(r.count):
        if not abs(r.out[i] - r.guesses[i]) <= share * abs(r.out[i]) + of_peak * r.peak[i]:
            return False
    return True


@kernel
def _miss(r: Roots) -> float:
    """Return the residuals' scaled sum of squares, or NaN if there is no next move."""
    total = 0.0
    for i in range(r.count):
        total += (r.out[r.count + i] / (r.scales[i] + 1e-300)) ** 2 + 0.0 * r.out[i]
    return total


@kernel
def _is_straight(r: Roots, share: float, least: float) -> bool:
    """Return whether this share of the move changed the residuals about as it should."""
    bend = 0.0
    for i in range(r.count):
        forecast = (1 - share) * r.residuals[i]
        bend += ((r.out[r.count + i] - forecast) / (r.scales[i] + 1e-300)) ** 2
    return r.is_within_step != 0 or share < _SHORT_MOVE or bend <= (_MOST_BEND * share) ** 2 * least


@kernel
def _first_share(r: Roots) -> float:
    """Return the share of the move to try first."""
    share = 1.0
    for i in range(0 if r.is_within_step else r.count):
        crosses = r.best[i] * (r.best[i] + r.move[i]) < 0
        if crosses and abs(r.best[i]) > _AT_ZERO * abs(r.anchor[i]) > 0:
            share = min(share, -_TOWARD_ZERO * r.best[i] / r.move[i])
    return share


@entry
def find_roots(w: Work, r: Roots, y: Doubles) -> None:
    """Move the guesses onto the roots, by halving any move that makes the residuals worse. They are
    NaN if that fails."""
    copy(r.anchor, r.guesses, r.count)
    least, share = math.inf, 1.0
    for _ in range(_MOST_WITHIN_STEP if r.is_within_step else _MOST_ITERATIONS):
        if w.is_writing:
            r.for_outputs(w.slots, y, r.out)
        else:
            r.newton(w.slots, y, r.out)
        w.cost += r.cost
        if _is_small(r, _FINE * w.rtol, 0.0):
            copy(r.out, r.guesses, r.count)
            return
        is_better = _miss(r) < least and _is_straight(r, share, least)
        if is_better or (least == math.inf and math.isfinite(r.out[0])):
            copy(at(r.out, r.count), r.residuals, r.count)
            copy(at(r.out, 2 * r.count), r.scales, r.count)
            for i in range(r.count):
                r.best[i], r.move[i] = r.guesses[i], r.out[i] - r.guesses[i]
            least, share = _miss(r), _first_share(r)
        elif _is_small(r, 0.0, _ROUNDING):
            return
        elif r.is_within_step or least == math.inf:
            break
        else:
            share /= 2
        for i in range(r.count):
            r.guesses[i] = r.best[i] + share * r.move[i]
    if not _is_small(r, 0.0, _ROUNDING):
        r.guesses[0], r.was_lost = math.nan, 1


@kernel
def begin_roots(w: Work, r: Roots) -> None:
    for i in range(r.count):
        r.anchor[i] = w.fixed[r.states[i]]
        r.peak[i], r.is_within_step = abs(r.anchor[i]), 0


@kernel
def anchor_roots(w: Work, r: Roots) -> None:
    """Let later searches start from the roots at the present states, or fail if there are none."""
    r.was_lost = 0
    move_to(w, w.t, w.y, 0)
    if r.was_lost and w.status == SOLVED:
        w.status, w.culprit = Cause.NO_ROOT, r.states[0]
    for i in range(r.count):
        r.anchor[i], r.peak[i] = r.guesses[i], max(r.peak[i], abs(r.guesses[i]))
