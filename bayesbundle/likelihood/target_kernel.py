"""Evaluating a compiled log density at many points in one call."""

from bayesbundle.native.kernels import at, copy, entry
from bayesbundle.native.signatures import Address, Doubles, Function

# These are the places of a target's results in `out`, and their number.
LOG_DENSITY, LOG_LIKELIHOOD, COST, N_OUT = range(4)
# A point that is rejected because a state blows up has this log likelihood, in place of -inf.
BLOWN_UP = -1e300
# A target's function takes (context, point, beta, with_gradient, out, gradient).
TargetFunction = Function[[Address, Doubles, float, int, Doubles, Doubles], None]


@entry
def evaluate_each(
    function: TargetFunction,
    context: Address,
    count: int,
    d: int,
    points: Doubles,
    beta: float,
    with_gradient: int,
    out: Doubles,
    gradients: Doubles,
    n_entries: int,
    x: Doubles,
    entries: Doubles,
) -> None:
    for k in range(count):
        point, gradient = at(points, k * d), at(gradients, k * d * with_gradient)
        function(context, point, beta, with_gradient, at(out, N_OUT * k), gradient)
        copy(x, at(entries, k * n_entries), n_entries)
