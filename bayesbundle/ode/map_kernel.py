"""A function of the solver's slots and states, with its sparse Jacobian.

Sensitivities, Newton's matrix and adjoints all come from that one Jacobian.
"""

from bayesbundle.native.kernels import Struct, at, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints
from bayesbundle.ode.lanes_kernel import WIDTH, load, plus, store, zeros

# This stands for a slope that is infinite or undefined, so that zero times it is still zero.
HUGE = 1e200
# A sensitivity this large can only have come from such a slope.
UNBOUNDED = 1e150


class Map(Struct):
    """A compiled function, and the sparsity pattern of its Jacobian in compressed rows.

    A *hub* is a wide subexpression that many outputs use, such as a sum of all states. It has a row
    of its own and counts as one more variable, which keeps the Jacobian sparse. The hubs' rows come
    before the outputs'. Row r has its entries in the *fixed* variables (the time, the constants and
    the hubs) from starts[2 r], and those in the states from starts[2 r + 1].
    """

    # These take (slots, states, outputs), and `slopes` also fills in the Jacobian's entries.
    values: Function[[Doubles, Doubles, Doubles], None]
    slopes: Function[[Doubles, Doubles, Doubles, Doubles], None]
    # A small map that is called often has this too, which does `slopes` and `push` in one.
    with_lanes: Function[[Doubles, Doubles, Doubles, int, Doubles, Doubles, Doubles], None]
    n_outputs: int
    n_hubs: int
    # The first hub has this index among the fixed variables.
    first_hub: int
    starts: Ints
    columns: Ints


@kernel
def push(f: Map, entries: Doubles, m: int, fixed: Doubles, states: Doubles, out: Doubles) -> None:
    """Multiply the Jacobian by m lanes of tangents. The hubs' tangents are left in `fixed`."""
    starts, columns, hubs = f.starts, f.columns, f.n_hubs
    for row in range(hubs + f.n_outputs):
        target = at(fixed, (f.first_hub + row) * m) if row < hubs else at(out, (row - hubs) * m)
        first, middle, last = starts[2 * row], starts[2 * row + 1], starts[2 * row + 2]
        for lane in range(0, m, WIDTH):
            one, other = zeros(), zeros()
            for e in range(first, middle):
                one = plus(one, entries[e], load(fixed, columns[e] * m + lane))
            for e in range(middle, last):
                other = plus(other, entries[e], load(states, columns[e] * m + lane))
            store(target, lane, plus(one, 1.0, other))


@kernel
def push_one(f: Map, entries: Doubles, fixed: Doubles, states: Doubles, out: Doubles) -> None:
    """Multiply the Jacobian by one tangent. The hubs' tangents are left in `fixed`."""
    for row in range(f.n_hubs + f.n_outputs):
        total = 0.0
        for e in range(f.starts[2 * row], f.starts[2 * row + 1]):
            total += entries[e] * fixed[f.columns[e]]
        for e in range(f.starts[2 * row + 1], f.starts[2 * row + 2]):
            total += entries[e] * states[f.columns[e]]
        if row < f.n_hubs:
            fixed[f.first_hub + row] = total
        else:
            out[row - f.n_hubs] = total


@kernel
def pull(f: Map, entries: Doubles, weights: Doubles, fixed: Doubles, states: Doubles) -> None:
    """Add the gradient of sum(weights * outputs) to `fixed` and `states`."""
    starts, columns, hubs = f.starts, f.columns, f.n_hubs
    for row in range(hubs + f.n_outputs - 1, -1, -1):
        if row < hubs:
            weight, fixed[f.first_hub + row] = fixed[f.first_hub + row], 0.0
        else:
            weight = weights[row - hubs]
        for e in range(starts[2 * row], starts[2 * row + 1]):
            fixed[columns[e]] += weight * entries[e]
        for e in range(starts[2 * row + 1], starts[2 * row + 2]):
            states[columns[e]] += weight * entries[e]
