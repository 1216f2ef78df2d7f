"""The moves of one replica, each of which leaves its tempered density invariant.

A *direct* move is a reversible sequence of NUTS transitions and independence proposals on the exact
density. A *delayed* move is the same on a surrogate, after which one exact evaluation accepts or
rejects the end point (Christen and Fox 2005; Liu's surrogate transitions). So the chain has the
exact distribution, however poor the surrogate is. Some moves stay direct even beside a good
surrogate, since only they can enter and leave a region that it wrongly calls unlikely.
"""

import math

from bayesbundle.inference.draw.batch_kernel import CompiledBatches
from bayesbundle.inference.draw.block_kernel import CompiledBlock
from bayesbundle.inference.draw.mixture_kernel import CompiledMixture, choose
from bayesbundle.inference.draw.nuts_kernel import (
    ENERGY,
    LIKELIHOOD,
    LP,
    NUMBERS,
    Chain,
    evaluate,
    normals,
    transform,
    uniform,
)
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY, LOG_LIKELIHOOD, TargetFunction
from bayesbundle.native.kernels import Struct, at, copy, entry, kernel
from bayesbundle.native.signatures import Address, Doubles, Function

# These statistics are recorded for each draw. The second line names their columns.
STATS = ("lp", "energy", "tree_depth", "n_steps", "diverging", "acceptance_rate", "step_size")
STAT_LP, _ENERGY, _TREE_DEPTH, STAT_STEPS, STAT_DIVERGING, _RATE, _STEP_SIZE, N_STATS = range(8)
# These are the kinds of proposal that the exact density accepts or rejects. The first two are
# delayed moves. Short ones make progress where the surrogate or the metric is poor. The others are
# the Metropolis moves, which need neither a gradient nor a surrogate.
LONG, SHORT, INDEPENDENCE, BLOCK, RANDOM_WALK, BATCHES, KINDS = range(7)
# Given a mixture, this share of Metropolis moves are independence proposals, not random walks.
_INDEPENDENCE_SHARE = 0.6
# Of the Metropolis moves after each delayed move, this many are kept as training examples.
METROPOLIS_KEPT = 1
# This many Metropolis moves can take the place of a trajectory, and cost about one of its steps.
_IN_PLACE_OF_TRAJECTORY = 4
# With `mixed_steps`, this share of moves takes shorter steps, to pass through narrow regions.
_SHORTENED_SHARE = 0.25
# A shortened step is multiplied by a factor that is log-uniform between this and one.
_SHORTEST = 1 / 16
# With `mixed_steps`, a divergence counts only at a factor below this, since the region where
# longer steps diverge may still be reached by shorter ones.
_MUCH_SHORTER = 1 / 4
# Adaptation stops at this step size, beyond which leapfrog is unstable on a standard normal.
_LONGEST_STEP = 2.0
# In a local metric the step size is not adapted, but is this size shortened at random.
_LOCAL_STEP = 0.6


class Mover(Struct):
    """How one density is moved on. `Pace` explains the settings."""

    function: TargetFunction
    context: Address
    steps: Doubles
    repeats: int
    n_proposals: int
    usual_depth: float
    most_depth: int
    full_chance: float

    # This counts how often each replica's step size has adapted.
    adaptations: Doubles
    # These count the first replica's transitions with a full step, and their leapfrog steps.
    n_transitions: int
    n_steps: int


class Replicas(Struct):
    """The state of one parallel-tempering run. Its replicas take turns to use one `chain`.
    `ChainTuning` explains the settings."""

    chain: Chain
    direct: Mover
    delayed: Mover
    direct_share: float
    mixture: CompiledMixture
    n_blocks: int
    blocks: list[CompiledBlock]
    block_weights: Doubles
    block_chance: float
    batches: CompiledBatches
    batch_chance: float
    mixed_steps: int
    short_chance: float
    n_metropolis: int
    skip_chance: float
    # Step sizes adapt toward this acceptance rate. If it is zero, they stay fixed.
    acceptance: float

    # These arrays have an entry for each replica. The first replica has a beta of one.
    n_replicas: int
    betas: Doubles
    factors: Doubles
    factors_transposed: Doubles
    points: Doubles
    priors: Doubles
    likelihoods: Doubles
    # A replica's next move is direct once its `direct_share` has added up to one here.
    direct_due: Doubles
    # These hold pairs of proposals made and expected acceptances: for each kind of proposal in the
    # first replica, and for each pair of neighbours.
    moves: Doubles
    swaps: Doubles
    # These count the first replica's divergences, and the transitions in which one would count.
    n_divergent: int
    n_countable: int

    # While there is room, exact evaluations are kept as training examples. A row holds the
    # replica, the log prior, the log likelihood, the point and a copy of `entries`.
    examples: Doubles
    n_examples: int
    most_examples: int
    entries: Doubles
    n_entries: int
    # If `record` is set, the trail keeps one in every `trail_gap` steps of the first replica's
    # direct trajectories. A row holds the log density, the point and the gradient.
    record: Function[[Address, Doubles], None]
    trail: Doubles
    n_trail: int
    most_trail: int
    trail_gap: int
    n_passed: int

    # The chain's `current` holds this replica's point and exact gradient, or no replica's if -1.
    loaded: int
    # The last independence proposal was of this kind, and had this log Hastings ratio.
    kind: int
    log_ratio: float
    stats: Doubles
    trial: Doubles


@kernel
def _keep_example(s: Replicas, k: int, point: Doubles, prior: float, likelihood: float) -> None:
    """Keep the last exact evaluation as a training example."""
    d = s.chain.d
    if s.n_examples < s.most_examples and math.isfinite(prior):
        row = at(s.examples, s.n_examples * (3 + d + s.n_entries))
        row[0], row[1], row[2] = k, prior, likelihood
        copy(point, at(row, 3), d)
        copy(s.entries, at(row, 3 + d), s.n_entries)
        s.n_examples += 1


@entry
def record(s: Replicas, state: Doubles) -> None:
    """Note a step of a direct trajectory, for the trail and as a training example."""
    c, d = s.chain, s.chain.d
    s.n_passed += 1
    if s.n_passed % s.trail_gap == 0 and s.n_trail < s.most_trail:
        lp, likelihood = state[2 * d + LP], state[2 * d + LIKELIHOOD]
        row = at(s.trail, s.n_trail * (1 + 2 * d))
        row[0] = lp
        copy(state, at(row, 1), d)
        copy(c.gradient, at(row, 1 + d), d)
        s.n_trail += 1
        _keep_example(s, 0, state, lp - likelihood, likelihood)


@kernel
def _count(s: Replicas, kind: int, probability: float) -> None:
    s.moves[2 * kind] += 1
    s.moves[2 * kind + 1] += probability


@kernel
def _propose(s: Replicas, point: Doubles, trial: Doubles) -> None:
    """Write an independence proposal to `trial`, for all coordinates or for a block of them."""
    c = s.chain
    if s.n_blocks and uniform(c) < s.block_chance:
        block = s.blocks[choose(c, s.block_weights, s.n_blocks)]
        block.propose(block, c, point, trial)
        s.kind, s.log_ratio = BLOCK, block.log_ratio
    else:
        s.mixture.propose(s.mixture, c, point, trial)
        s.kind, s.log_ratio = INDEPENDENCE, s.mixture.log_ratio


@kernel
def _independence_moves(s: Replicas, m: Mover, counted: bool) -> None:
    """Move the chain's `current` by independence proposals on the chain's own density."""
    c, d = s.chain, s.chain.d
    moved = False
    copy(c.current, c.right, 2 * d + NUMBERS)
    for _ in range(m.n_proposals if s.mixture else 0):
        if c.stop[0]:
            break
        _propose(s, c.current, c.left)
        log_accept = evaluate(c, c.left, 0) - c.current[2 * d + LP] + s.log_ratio
        if counted:
            _count(s, s.kind, 0.0 if math.isnan(log_accept) else math.exp(min(log_accept, 0.0)))
        if math.log(uniform(c)) < log_accept:
            copy(c.left, c.current, 2 * d + NUMBERS)
            moved = True
    # A point may have a value and no gradient, and no trajectory could leave it.
    if moved and not math.isfinite(evaluate(c, c.current, 1)):
        copy(c.right, c.current, 2 * d + NUMBERS)


@kernel
def _use_replica_metric(s: Replicas, k: int) -> None:
    c = s.chain
    first = k * (c.d * c.d if c.dense else c.d)
    c.factor, c.factor_transposed = at(s.factors, first), at(s.factors_transposed, first)


@kernel
def _transition(s: Replicas, k: int, step: float, depth: int) -> float:
    """Make a NUTS transition for replica k, and return its acceptance rate."""
    c, stats = s.chain, s.stats
    c.transition(c, step, depth)
    rate = c.accepted / c.n_steps
    if k == 0:
        stats[_ENERGY], stats[_TREE_DEPTH] = c.current[2 * c.d + ENERGY], c.depth
        stats[_RATE], stats[_STEP_SIZE] = rate, step
        stats[STAT_STEPS] += c.n_steps
    return rate


@kernel
def _long_move(s: Replicas, m: Mover, k: int, is_direct: bool) -> None:
    """Move the chain's `current` by full NUTS transitions between independence proposals. The
    sequence is a palindrome, so it is reversible."""
    c, shrink, depth = s.chain, 1.0, m.most_depth
    is_countable = not s.mixed_steps
    if s.mixed_steps and uniform(c) < _SHORTENED_SHARE:
        shrink = _SHORTEST ** uniform(c)
        # The usual number of steps will cross a narrow region. Only a trajectory of full length
        # reaches one from afar, though, so only such a one tests for divergences.
        is_full = uniform(c) < m.full_chance
        is_countable = is_full and shrink < _MUCH_SHORTER
        depth = depth if is_full else min(int(m.usual_depth + 0.5), depth)
    step = m.steps[k] * shrink
    _independence_moves(s, m, is_direct and k == 0)
    for _ in range(m.repeats):
        rate = _transition(s, k, step, depth)
        if k == 0 and shrink == 1:
            m.n_transitions += 1
            m.n_steps += c.n_steps
        if k == 0 and is_countable:
            s.n_countable += 1
            if c.diverged:
                s.n_divergent += 1
                s.stats[STAT_DIVERGING] = 1
        if s.acceptance and shrink == 1:
            # The log step size follows Robbins and Monro's stochastic approximation.
            m.adaptations[k] += 1
            change = 2 * (rate - s.acceptance) * (m.adaptations[k] + 2) ** -0.65
            m.steps[k] = min(m.steps[k] * math.exp(change), _LONGEST_STEP)
        _independence_moves(s, m, is_direct and k == 0)


@kernel
def _short_move(s: Replicas, m: Mover, k: int, point: Doubles) -> float:
    """Make a short NUTS transition from `point`, in a local metric if there is a mixture. Return
    the log Hastings ratio for the choice of metric."""
    c, depth = s.chain, 1 + int(uniform(s.chain) * m.usual_depth)
    if not s.mixture:
        _transition(s, k, m.steps[k], depth)
        return 0.0
    s.mixture.lend_metric(s.mixture, c, point)
    evaluate(c, c.current, 1)
    _transition(s, k, _LOCAL_STEP * _SHORTEST ** uniform(c), max(depth, int(m.usual_depth) - 2))
    s.mixture.metric_ratio(s.mixture, c, c.current)
    return s.mixture.log_ratio


@kernel
def evaluate_exact(s: Replicas, point: Doubles) -> None:
    """Write the exact log prior and log likelihood to the chain's `out`."""
    c = s.chain
    s.direct.function(s.direct.context, point, 0.0, 0, c.out, c.gradient)
    c.cost += c.out[COST]


@kernel
def _accept_or_reject(s: Replicas, k: int, kind: int, log_ratio: float, kept: bool) -> None:
    """Accept or reject `trial` by the exact density, given the proposal's log Hastings ratio. If it
    is `kept`, it also becomes a training example."""
    c, probability = s.chain, 0.0
    if math.isfinite(log_ratio):
        evaluate_exact(s, s.trial)
        prior, likelihood = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
        if kept:
            _keep_example(s, k, s.trial, prior, likelihood)
        log_accept = prior - s.priors[k] + c.beta * (likelihood - s.likelihoods[k])
        probability = math.exp(min(log_accept + log_ratio, 0.0)) if math.isfinite(prior) else 0.0
    if uniform(c) < probability:
        copy(s.trial, at(s.points, k * c.d), c.d)
        s.priors[k], s.likelihoods[k] = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
    if k == 0:
        _count(s, kind, probability)


@kernel
def _metropolis_move(s: Replicas, k: int, kept: bool) -> None:
    """Make an independence proposal or a random-walk proposal, on the exact density alone."""
    c, d, point = s.chain, s.chain.d, at(s.points, k * s.chain.d)
    if s.mixture and uniform(c) < _INDEPENDENCE_SHARE:
        _propose(s, point, s.trial)
        _accept_or_reject(s, k, s.kind, s.log_ratio, kept)
        return
    if s.mixture:
        s.mixture.lend_metric(s.mixture, c, point)
    # The scale is random, so that some proposals suit a region far narrower than the metric.
    length = 3 / math.sqrt(d) * 0.03 ** (uniform(c) ** 2)
    normals(c, c.spare, d)
    transform(c.factor, c.spare, s.trial, d, c.dense)
    for i in range(d):
        s.trial[i] = point[i] + length * s.trial[i]
    if s.mixture:
        s.mixture.metric_ratio(s.mixture, c, s.trial)
    _accept_or_reject(s, k, RANDOM_WALK, s.mixture.log_ratio if s.mixture else 0.0, kept)


@kernel
def _trajectory_move(s: Replicas, m: Mover, k: int, is_direct: bool) -> None:
    """Update replica k by a long or a short move. Metropolis moves follow a delayed one."""
    c, d, point = s.chain, s.chain.d, at(s.points, k * s.chain.d)
    c.function, c.context, c.observe = m.function, m.context, s.record
    c.is_observed = is_direct and k == 0 and s.most_trail > 0
    if s.loaded != k or not is_direct:
        copy(point, c.current, d)
        evaluate(c, c.current, 1)
    before, log_ratio = c.current[2 * d + LP], -math.inf
    kind = SHORT if (s.mixed_steps or not is_direct) and uniform(c) < s.short_chance else LONG
    if math.isfinite(before) and kind == SHORT:
        log_ratio = _short_move(s, m, k, point)
    elif math.isfinite(before):
        _long_move(s, m, k, is_direct)
        log_ratio = 0.0
    s.loaded = -1
    if not is_direct:
        copy(c.current, s.trial, d)
        _accept_or_reject(s, k, kind, log_ratio + before - c.current[2 * d + LP], True)
        for number in range(s.n_metropolis):
            _metropolis_move(s, k, number < METROPOLIS_KEPT)
    elif math.log(uniform(c)) < log_ratio:
        copy(c.current, point, d)
        s.loaded, s.likelihoods[k] = k if kind == LONG else -1, c.current[2 * d + LIKELIHOOD]
        s.priors[k] = c.current[2 * d + LP] - c.beta * s.likelihoods[k]


@kernel
def move(s: Replicas, k: int, may_skip: bool) -> None:
    """Update replica k. If it `may_skip` the trajectory, it sometimes makes Metropolis moves alone.
    Which move is made never depends on the point."""
    c = s.chain
    c.beta = s.betas[k]
    _use_replica_metric(s, k)
    if may_skip and s.batches and uniform(c) < s.batch_chance:
        s.batches.propose(s.batches, c, at(s.points, k * c.d), s.trial)
        _accept_or_reject(s, k, BATCHES, s.batches.log_ratio, True)
        s.loaded = -1
        return
    s.direct_due[k] += s.direct_share
    is_direct = s.direct_due[k] >= 1
    s.direct_due[k] -= is_direct
    if may_skip and s.skip_chance and uniform(c) < s.skip_chance:
        for _ in range(_IN_PLACE_OF_TRAJECTORY):
            _metropolis_move(s, k, False)
        s.loaded = -1
    else:
        _trajectory_move(s, s.direct if is_direct else s.delayed, k, is_direct)
