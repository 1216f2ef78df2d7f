"""Multinomial NUTS (Betancourt 2017) in compiled code, with reflection at bounds.

Libraries return to Python for each gradient or draw, which costs more than the gradient itself.
Those that are compiled are private or report no divergences.

Momenta are standard normal. The metric enters as `factor`, where the covariance is
`factor @ factor.T`. A transition is reversible, which delayed acceptance relies on.
"""

import math

from bayesbundle.likelihood.target_kernel import (
    BLOWN_UP,
    COST,
    LOG_DENSITY,
    LOG_LIKELIHOOD,
    TargetFunction,
)
from bayesbundle.native.kernels import Struct, add, at, copy, dot, entry, kernel
from bayesbundle.native.signatures import Address, Doubles, Function, Ints

# A trajectory doubles at most this many times, as in Stan.
MAX_DEPTH = 10
# A state holds a position, its whitened gradient, these scalars and a momentum, in that order.
LP, LIKELIHOOD, ENERGY, NUMBERS = range(4)
# A step whose energy error reaches this is a divergence, as in Stan.
_DIVERGENCE = 1000.0
# States whose energy error is under this are spread much as draws are.
_FAIR_ERROR = 2.0
# A step that needs this many reflections counts as a divergence, so that it cannot run forever.
_MAX_REFLECTIONS = 100
# A state's log weight is capped here, so that a trajectory's total weight cannot overflow.
_MAX_LOG_WEIGHT = 600.0


class Chain(Struct):
    """The target, metric and work space of one chain, and statistics of its last transition."""

    transition: Function[["Chain", float, int], None]
    function: TargetFunction
    context: Address
    # This is NumPy's generator of uniform numbers.
    random: Function[[Address], float]
    random_state: Address
    stop: Ints
    d: int
    bounded: int
    low: Doubles
    high: Doubles
    dense: int
    factor: Doubles
    factor_transposed: Doubles
    beta: float
    # While the chain `is_observed`, this is called with each state that a trajectory could end in.
    observe: Function[[Address, Doubles], None]
    observer: Address
    is_observed: int

    cost: float
    depth: int
    n_steps: int
    diverged: int
    accepted: float
    current: Doubles
    left: Doubles
    right: Doubles
    # This is a stack of subtrees. Each holds its sampled state without the momentum, its first
    # and last momenta, the sum of its momenta, and its weight.
    trees: Doubles
    gradient: Doubles
    spare: Doubles
    out: Doubles


@kernel
def uniform(c: Chain) -> float:
    return c.random(c.random_state)


@kernel
def normals(c: Chain, out: Doubles, count: int) -> None:
    """Write standard normals to `out` by the Box–Muller method, and one more if `count` is odd."""
    for i in range(0, count, 2):
        length, angle = math.sqrt(-2 * math.log(1 - uniform(c))), 2 * math.pi * uniform(c)
        out[i], out[i + 1] = length * math.cos(angle), length * math.sin(angle)


@kernel
def transform(matrix: Doubles, x: Doubles, out: Doubles, d: int, dense: int) -> None:
    """Multiply x by a d × d matrix, of which only the diagonal is given unless it is dense."""
    for i in range(d):
        out[i] = dot(at(matrix, i * d), x, d) if dense else matrix[i] * x[i]


@kernel
def evaluate(c: Chain, state: Doubles, with_gradient: int) -> float:
    """Evaluate the target at the state's position, update the state and return the log density."""
    d = c.d
    c.function(c.context, state, c.beta, with_gradient, c.out, c.gradient)
    state[2 * d + LP], state[2 * d + LIKELIHOOD] = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
    c.cost += c.out[COST] + 60 + (d * d if c.dense else 4 * d)
    if with_gradient:
        transform(c.factor_transposed, c.gradient, at(state, d), d, c.dense)
    return c.out[LOG_DENSITY]


@kernel
def _drift(c: Chain, x: Doubles, p: Doubles, step: float) -> bool:
    """Move x for the time `step`, reflecting at the bounds (Neal 2011, section 5.1). Return
    whether the step was completed."""
    d, velocity = c.d, c.spare
    for _ in range(_MAX_REFLECTIONS):
        transform(c.factor, p, velocity, d, c.dense)
        fraction, bound = 1.0, -1
        for i in range(d if c.bounded else 0):
            move = step * velocity[i]
            room = (c.high[i] if move > 0 else c.low[i]) - x[i]
            if abs(room) < fraction * abs(move):
                fraction, bound = abs(room / move), i
        for i in range(d):
            x[i] = min(max(x[i] + fraction * step * velocity[i], c.low[i]), c.high[i])
        if bound < 0:
            return True
        step *= 1 - fraction
        if c.dense:
            normal = at(c.factor, bound * d)
            add(p, -2 * velocity[bound] / dot(normal, normal, d), normal, d)
        else:
            p[bound] = -p[bound]
    return False


@kernel
def _leapfrog(c: Chain, state: Doubles, step: float) -> float:
    """Advance the state by one leapfrog step, and return its energy."""
    d = c.d
    gradient, p = at(state, d), at(state, 2 * d + NUMBERS)
    add(p, 0.5 * step, gradient, d)
    if not _drift(c, state, p, step):
        return math.inf
    lp = evaluate(c, state, 1)
    add(p, 0.5 * step, gradient, d)
    state[2 * d + ENERGY] = 0.5 * dot(p, p, d) - lp
    return state[2 * d + ENERGY]


@kernel
def _leaf(tree: Doubles, state: Doubles, weight: float, d: int) -> None:
    """Make `tree` the subtree that holds only this state."""
    first = 2 * d + NUMBERS
    copy(state, tree, first + d)
    for i in range(first, first + d):
        tree[i + d] = tree[i + 2 * d] = state[i]
    tree[first + 3 * d] = weight


@kernel
def _merge(c: Chain, old: Doubles, new: Doubles, favour_new: bool) -> bool:
    """Append the subtree `new` to `old`, and return whether the result has made no U-turn."""
    d, first = c.d, 2 * c.d + NUMBERS
    last, total, weight = first + d, first + 2 * d, first + 3 * d
    if uniform(c) * (old[weight] + (0.0 if favour_new else new[weight])) < new[weight]:
        copy(new, old, first)
    old[weight] += new[weight]
    # Each half is also tested with the other's nearest point, to catch a U-turn between them.
    a = b = e = f = g = h = 0.0
    for i in range(d):
        whole = old[total + i] + new[total + i]
        early, late = old[total + i] + new[first + i], new[total + i] + old[last + i]
        a, b = a + whole * old[first + i], b + whole * new[last + i]
        e, f = e + early * old[first + i], f + early * new[first + i]
        g, h = g + late * old[last + i], h + late * new[last + i]
        old[total + i], old[last + i] = whole, new[last + i]
    return min(a, b, e, f, g, h) > 0


@kernel
def _grow(c: Chain, end: Doubles, step: float, energy: float) -> bool:
    """Build a subtree of 2^depth states beyond `end`, in the second place of `trees`. Return
    whether it is free of divergences and U-turns."""
    size, top = 5 * c.d + NUMBERS + 1, 0
    for leaf in range(1 << c.depth):
        was_fair = abs(end[2 * c.d + ENERGY] - energy) < _FAIR_ERROR
        error = _leapfrog(c, end, step) - energy
        c.n_steps += 1
        if not error < _DIVERGENCE or c.stop[0]:
            # The model itself ends where a state blows up, so a sound step past that is no fault.
            c.diverged = not (was_fair and end[2 * c.d + LIKELIHOOD] == BLOWN_UP)
            return False
        if c.is_observed and abs(error) < _FAIR_ERROR:
            c.observe(c.observer, end)
        weight = math.exp(min(-error, _MAX_LOG_WEIGHT))
        c.accepted += min(weight, 1.0)
        top += 1
        _leaf(at(c.trees, top * size), end, weight, c.d)
        # Each trailing one in the leaf's number completes a subtree.
        pending = leaf
        while pending & 1:
            top, pending = top - 1, pending >> 1
            if not _merge(c, at(c.trees, top * size), at(c.trees, (top + 1) * size), False):
                return False
    return True


@entry
def transition(c: Chain, step: float, max_depth: int) -> None:
    """Make one NUTS transition from `current`, which must have been evaluated with its gradient."""
    d, tree, first = c.d, c.trees, 2 * c.d + NUMBERS
    p = at(c.current, first)
    normals(c, p, d)
    energy = c.current[2 * d + ENERGY] = 0.5 * dot(p, p, d) - c.current[2 * d + LP]
    copy(c.current, c.left, first + d)
    copy(c.current, c.right, first + d)
    _leaf(tree, c.current, 1.0, d)
    c.depth, c.n_steps, c.diverged, c.accepted = 0, 0, 0, 0.0
    heading = True
    while c.depth < max_depth:
        forward = uniform(c) < 0.5
        if forward != heading:
            heading = forward
            for i in range(first, first + d):
                tree[i], tree[i + d] = tree[i + d], tree[i]
        if not _grow(c, c.right if forward else c.left, step if forward else -step, energy):
            break
        c.depth += 1
        if not _merge(c, tree, at(tree, first + 3 * d + 1), True):
            break
    copy(tree, c.current, first)
