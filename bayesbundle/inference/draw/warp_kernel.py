"""A log density in warped coordinates, which `warp.py` describes."""

import math

from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY, LOG_LIKELIHOOD, TargetFunction
from bayesbundle.native.kernels import Struct, entry
from bayesbundle.native.signatures import Address, Doubles

# Each coordinate's spline has this many cells.
CELLS = 256
# Warping one coordinate costs this much.
_COORDINATE_COST = 12


class Warping(Struct):
    """One thread's work space for a warped target."""

    function: TargetFunction
    context: Address
    d: int
    # These are the arrays of a `Warp`.
    spacing: Doubles
    knots: Doubles
    slopes: Doubles
    # Both hold the d lower bounds and then the d upper ones.
    bounds: Doubles
    warped_bounds: Doubles

    point: Doubles
    slope: Doubles
    log_slope_gradient: Doubles


@entry
def log_density(
    w: Warping, u: Doubles, beta: float, with_gradient: int, out: Doubles, grad: Doubles
) -> None:
    """Evaluate the target at the point that u stands for, as `Target` describes. The Jacobian
    counts as part of the prior, so it is not tempered."""
    d, log_jacobian = w.d, 0.0
    for i in range(d):
        if not w.warped_bounds[i] <= u[i] <= w.warped_bounds[d + i]:
            out[LOG_DENSITY], out[LOG_LIKELIHOOD], out[COST] = -math.inf, -math.inf, 0.0
            return
        position = u[i] / w.spacing[i]
        cell = int(min(max(position, 0.0), CELLS - 1.0))
        share, k = min(max(position - cell, 0.0), 1.0), i * (CELLS + 1) + cell
        beyond, change = position - cell - share, w.slopes[k + 1] - w.slopes[k]
        slope = w.slope[i] = w.slopes[k] + change * share
        x = w.knots[k] + w.spacing[i] * (0.5 * (w.slopes[k] + slope) * share + slope * beyond)
        # Rounding must not carry the point past a bound.
        w.point[i] = min(max(x, w.bounds[i]), w.bounds[d + i])
        w.log_slope_gradient[i] = 0.0 if beyond else change / (w.spacing[i] * slope)
        log_jacobian += math.log(slope)
    w.function(w.context, w.point, beta, with_gradient, out, grad)
    out[LOG_DENSITY] += log_jacobian
    out[COST] += _COORDINATE_COST * d
    for i in range(d if with_gradient else 0):
        grad[i] = grad[i] * w.slope[i] + w.log_slope_gradient[i]
