"""A log density at many points."""

from bayesbundle.native.kernels import Address, Doubles, at, call, copy, entry

# What a target's function puts in `out`.
LOG_DENSITY, LOG_LIKELIHOOD, COST, N_OUT = range(4)


@entry
def evaluate_each(
    function: Address,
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
        call(function, (context, point, beta, with_gradient, at(out, N_OUT * k), gradient))
        copy(x, at(entries, k * n_entries), n_entries)
