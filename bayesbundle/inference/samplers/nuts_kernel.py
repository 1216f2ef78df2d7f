"""Multinomial NUTS (Betancourt 2017), a whole run of transitions in compiled code.

Libraries return to Python for each gradient or draw, which costs more than the gradient itself;
the compiled ones are private or report no divergences.

Momenta are standard normal, and the metric enters as `factor`, with covariance factor factor'.
"""

import math

from bayesbundle._native import (
    Address,
    Doubles,
    Struct,
    at,
    call,
    call_for_float,
    copy,
    dot,
    entry,
    kernel,
)

MAX_DEPTH = 10
STATS = ("lp", "energy", "tree_depth", "n_steps", "diverging", "acceptance_rate", "step_size")
_N_STATS = len(STATS)
_DIVERGENCE = 1000.0


class Chain(Struct):
    function: Address
    context: Address
    # NumPy's generator: double random(void *state).
    random: Address
    random_state: Address
    d: int
    dense: int
    factor: Doubles
    factor_transposed: Doubles
    step: float
    acceptance: float
    # With several modes: their centres, factors, inverse factors and log volumes.
    n_modes: int
    centres: Doubles
    factors: Doubles
    inverses: Doubles
    log_volumes: Doubles

    stop: int
    done: int
    n_steps: int
    diverged: int
    accepted: float
    # A state is [position, whitened gradient, log density, energy, momentum].
    current: Doubles
    left: Doubles
    right: Doubles
    # A subtree is [its chosen state without momentum, first momentum, last, their sum, weight].
    trees: Doubles
    gradient: Doubles
    spare: Doubles
    out: Doubles


@kernel
def _uniform(c: Chain) -> float:
    return call_for_float(c.random, (c.random_state,))


@kernel
def _transform(matrix: Doubles, x: Doubles, out: Doubles, d: int, dense: int) -> None:
    for i in range(d):
        out[i] = dot(at(matrix, i * d), x, d) if dense else matrix[i] * x[i]


@kernel
def _evaluate(c: Chain, state: Doubles) -> None:
    call(c.function, (c.context, state, 1, c.out, c.gradient))
    state[2 * c.d] = c.out[0]
    _transform(c.factor_transposed, c.gradient, at(state, c.d), c.d, c.dense)


@kernel
def _leapfrog(c: Chain, state: Doubles, step: float) -> float:
    """Returns the new energy."""
    d, velocity = c.d, c.spare
    gradient, p = at(state, d), at(state, 2 * d + 2)
    for i in range(d):
        p[i] += 0.5 * step * gradient[i]
    _transform(c.factor, p, velocity, d, c.dense)
    for i in range(d):
        state[i] += step * velocity[i]
    _evaluate(c, state)
    for i in range(d):
        p[i] += 0.5 * step * gradient[i]
    state[2 * d + 1] = 0.5 * dot(p, p, d) - state[2 * d]
    return state[2 * d + 1]


@kernel
def _kick(c: Chain) -> float:
    """Draw a momentum and set both ends of the trajectory. Returns the energy."""
    d, p = c.d, at(c.current, 2 * c.d + 2)
    for i in range(0, d, 2):
        length, angle = math.sqrt(-2 * math.log(1 - _uniform(c))), 2 * math.pi * _uniform(c)
        p[i], p[i + 1] = length * math.cos(angle), length * math.sin(angle)
    c.current[2 * d + 1] = 0.5 * dot(p, p, d) - c.current[2 * d]
    copy(c.current, c.left, 3 * d + 2)
    copy(c.current, c.right, 3 * d + 2)
    return c.current[2 * d + 1]


@kernel
def _leaf(tree: Doubles, state: Doubles, weight: float, d: int) -> None:
    copy(state, tree, 3 * d + 2)
    for i in range(2 * d + 2, 3 * d + 2):
        tree[i + d] = tree[i + 2 * d] = state[i]
    tree[5 * d + 2] = weight


@kernel
def _merge(c: Chain, old: Doubles, new: Doubles, favour_new: bool) -> bool:
    """Append `new` to `old`. Returns whether the whole has yet to turn back."""
    d = c.d
    first, last, total, weight = 2 * d + 2, 3 * d + 2, 4 * d + 2, 5 * d + 2
    if _uniform(c) * (old[weight] + (0.0 if favour_new else new[weight])) < new[weight]:
        copy(new, old, first)
    old[weight] += new[weight]
    # Each half is also tested with the other's nearest point, or a turn at the seam is missed.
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
def _grow(c: Chain, end: Doubles, step: float, depth: int, energy: float) -> bool:
    """Build 2^depth more states into the second subtree. Returns whether it may be used."""
    size, top = 5 * c.d + 3, 0
    for leaf in range(1 << depth):
        error = _leapfrog(c, end, step) - energy
        c.n_steps += 1
        if not error < _DIVERGENCE or c.stop:
            c.diverged = 1
            return False
        weight = math.exp(min(-error, 600.0))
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


@kernel
def _transition(c: Chain) -> int:
    """Move `current`. Returns the tree's depth."""
    d, tree, energy = c.d, c.trees, _kick(c)
    c.n_steps, c.diverged, c.accepted = 0, 0, 0.0
    _leaf(tree, c.current, 1.0, d)
    depth, heading = 0, True
    while depth < MAX_DEPTH:
        forward = _uniform(c) < 0.5
        if forward != heading:
            heading = forward
            for i in range(2 * d + 2, 3 * d + 2):
                tree[i], tree[i + d] = tree[i + d], tree[i]
        end, step = (c.right, c.step) if forward else (c.left, -c.step)
        if not _grow(c, end, step, depth, energy):
            break
        depth += 1
        if not _merge(c, tree, at(tree, 5 * d + 3), True):
            break
    copy(tree, c.current, 2 * d + 2)
    return depth


@kernel
def _standardise(c: Chain, mode: int, point: Doubles) -> float:
    """Put the point's standard form in `spare`. Returns minus its log density under the mode."""
    d = c.d
    for i in range(d):
        c.gradient[i] = point[i] - c.centres[mode * d + i]
    _transform(at(c.inverses, mode * (d * d if c.dense else d)), c.gradient, c.spare, d, c.dense)
    return 0.5 * dot(c.spare, c.spare, d) + c.log_volumes[mode]


@kernel
def _nearest(c: Chain, point: Doubles) -> int:
    best, least = 0, math.inf
    for mode in range(c.n_modes):
        cost = _standardise(c, mode, point)
        if cost < least:
            best, least = mode, cost
    return best


@kernel
def _jump(c: Chain) -> None:
    """A Metropolis move to the matching point of another mode, which weighs the modes."""
    d, proposal, here = c.d, c.left, _nearest(c, c.current)
    # Staying put is a choice too, or two equal modes would alternate in lockstep.
    there = int(_uniform(c) * c.n_modes)
    if there == here:
        return
    _standardise(c, here, c.current)
    _transform(at(c.factors, there * (d * d if c.dense else d)), c.spare, proposal, d, c.dense)
    for i in range(d):
        proposal[i] += c.centres[there * d + i]
    if _nearest(c, proposal) == there:
        _evaluate(c, proposal)
        gain = proposal[2 * d] - c.current[2 * d] + c.log_volumes[there] - c.log_volumes[here]
        if math.log(_uniform(c)) < gain:
            copy(proposal, c.current, 2 * d + 1)


@kernel
def _rough_step(c: Chain) -> None:
    """Double or halve the step until one leapfrog is accepted about half the time."""
    growing = True
    for attempt in range(60):
        energy = _kick(c)
        good = _leapfrog(c, c.right, c.step) - energy < 0.7
        if attempt and good != growing:
            return
        growing = good
        c.step *= 2.0 if good else 0.5


@entry
def run(c: Chain, count: int, adapt: int, points: Doubles, slopes: Doubles, stats: Doubles) -> None:
    """`count` transitions. With `adapt` it tunes the step by dual averaging (Hoffman and Gelman
    2014) and records whitened gradients in `slopes`."""
    d = c.d
    _evaluate(c, c.current)
    if adapt:
        _rough_step(c)
    anchor, shortfall, average = math.log(2 * c.step), 0.0, math.log(c.step)
    for k in range(count):
        if c.stop:
            return
        if c.n_modes > 1:
            _jump(c)
        depth = _transition(c)
        rate, row = c.accepted / c.n_steps, at(stats, k * _N_STATS)
        copy(c.current, at(points, k * d), d)
        copy(at(c.current, 2 * d), row, 2)
        row[2], row[3], row[4], row[5], row[6] = depth, c.n_steps, c.diverged, rate, c.step
        if adapt:
            copy(at(c.current, d), at(slopes, k * d), d)
            shortfall += (c.acceptance - rate - shortfall) / (k + 11)
            log_step = anchor - math.sqrt(k + 1) / 0.1 * shortfall
            average += (log_step - average) * (k + 1.0) ** -0.75
            c.step = math.exp(log_step if k + 1 < count else average)
        c.done += 1
