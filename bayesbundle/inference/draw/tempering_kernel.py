"""Parallel tempering with delayed acceptance: a surrogate proposes, and the exact density decides.

A move is a reversible sequence of NUTS transitions and independence proposals on the chain's own
density. If an exact density is given, one evaluation of it accepts or rejects the end point
(Christen and Fox 2005; Liu's surrogate transitions). The chain then has the exact distribution,
however poor the surrogate is. Neighbouring replicas swap their points, with even and odd pairs
in turn (Syed et al. 2022).
"""

import math

from bayesbundle.inference.draw.mixture_kernel import CompiledMixture
from bayesbundle.inference.draw.nuts_kernel import (
    ENERGY,
    LIKELIHOOD,
    LP,
    MAX_DEPTH,
    NUMBERS,
    Chain,
    evaluate,
    normals,
    transform,
    uniform,
)
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY, LOG_LIKELIHOOD, TargetFunction
from bayesbundle.native.kernels import Struct, at, copy, entry, kernel
from bayesbundle.native.signatures import Address, Doubles

# These statistics are recorded for each draw. The second line names their columns.
STATS = ("lp", "energy", "tree_depth", "n_steps", "diverging", "acceptance_rate", "step_size")
_LP, _ENERGY, _TREE_DEPTH, _N_STEPS, _DIVERGING, _ACCEPTANCE_RATE, _STEP_SIZE, _N_STATS = range(8)
# These are the kinds of move under delayed acceptance. Short trajectories make progress where the
# surrogate or the metric is poor. The last two, the Metropolis moves, do not use the surrogate,
# so they can free a chain from a region where it is wrong.
LONG, SHORT, INDEPENDENCE, RANDOM_WALK, KINDS = range(5)
# Given a mixture, this share of Metropolis moves are independence proposals, not random walks.
_INDEPENDENCE_SHARE = 0.6
# Of the Metropolis moves after each trajectory, this many are kept as training examples.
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
# A chain is trapped where the surrogate's tempered log likelihood is too low by this many nats.
_UNDERESTIMATE = 2.5
# Trajectories that free a trapped chain are at most this deep, as each step costs a solve.
RESCUE_DEPTH = 5
# Adaptation stops at this step size, beyond which leapfrog is unstable on a standard normal.
_LONGEST_STEP = 2.0
# In a local metric the step size is not adapted, but is this size shortened at random.
_LOCAL_STEP = 0.6


class Replicas(Struct):
    """The state of one parallel-tempering run. Its replicas take turns to use one `chain`."""

    chain: Chain
    # If this is set, moves are corrected by delayed acceptance.
    exact: TargetFunction
    exact_context: Address
    mixture: CompiledMixture
    # A long move has `repeats` transitions, with this many independence proposals around each.
    n_independence: int
    repeats: int
    mixed_steps: int
    # With delayed acceptance or `mixed_steps`, a move is short with this probability. Its depth
    # is drawn up to the usual depth of a long move.
    short_chance: float
    usual_depth: float
    # With delayed acceptance, each move is followed by this many Metropolis moves, and a trapped
    # chain is first rescued with this probability.
    n_metropolis: int
    rescue_chance: float
    # With this probability, Metropolis moves take the place of a move's trajectory.
    skip_chance: float
    # Step sizes adapt toward this acceptance rate. If it is zero, they stay fixed.
    acceptance: float

    # These arrays have an entry for each replica. The first replica has a beta of one.
    n_replicas: int
    betas: Doubles
    factors: Doubles
    factors_transposed: Doubles
    steps: Doubles
    adaptations: Doubles
    points: Doubles
    priors: Doubles
    likelihoods: Doubles
    # These hold pairs of proposals made and expected acceptances: for each kind of move of the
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
    # The chain's `current` holds this replica's point and gradient, or no replica's if it is -1.
    loaded: int
    exact_cost: float
    stats: Doubles
    trial: Doubles


@kernel
def _independence_moves(s: Replicas) -> None:
    c, d = s.chain, s.chain.d
    moved = False
    copy(c.current, c.right, 2 * d + NUMBERS)
    for _ in range(s.n_independence):
        s.mixture.propose(s.mixture, c, c.current, c.left)
        log_accept = evaluate(c, c.left, 0) - c.current[2 * d + LP] + s.mixture.log_ratio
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
        stats[_ACCEPTANCE_RATE], stats[_STEP_SIZE] = rate, step
        stats[_N_STEPS] += c.n_steps
    return rate


@kernel
def _long_move(s: Replicas, k: int) -> None:
    """Move the chain's `current` by full NUTS transitions between independence proposals. The
    sequence is a palindrome, so it is reversible."""
    c, shrink = s.chain, 1.0
    if s.mixed_steps and uniform(c) < _SHORTENED_SHARE:
        shrink = _SHORTEST ** uniform(c)
    step = s.steps[k] * shrink
    _independence_moves(s)
    for _ in range(s.repeats):
        rate = _transition(s, k, step, MAX_DEPTH)
        if k == 0 and (shrink < _MUCH_SHORTER or not s.mixed_steps):
            s.n_countable += 1
            if c.diverged:
                s.n_divergent += 1
                s.stats[_DIVERGING] = 1
        if s.acceptance and shrink == 1:
            # The log step size follows Robbins and Monro's stochastic approximation.
            s.adaptations[k] += 1
            change = 2 * (rate - s.acceptance) * (s.adaptations[k] + 2) ** -0.65
            s.steps[k] = min(s.steps[k] * math.exp(change), _LONGEST_STEP)
        _independence_moves(s)


@kernel
def _short_move(s: Replicas, k: int, point: Doubles) -> float:
    """Make a short NUTS transition from `point`, in a local metric if there is a mixture. Return
    the log Hastings ratio for the choice of metric."""
    c, depth = s.chain, 1 + int(uniform(s.chain) * s.usual_depth)
    if not s.n_independence:
        _transition(s, k, s.steps[k], depth)
        return 0.0
    s.mixture.lend_metric(s.mixture, c, point)
    evaluate(c, c.current, 1)
    _transition(s, k, _LOCAL_STEP * _SHORTEST ** uniform(c), max(depth, int(s.usual_depth) - 2))
    s.mixture.metric_ratio(s.mixture, c, c.current)
    return s.mixture.log_ratio


@kernel
def _evaluate_exact(s: Replicas, k: int, point: Doubles, kept: bool) -> None:
    """Write the exact log prior and log likelihood to the chain's `out`. If `kept`, also store
    them as a training example."""
    c, d, out = s.chain, s.chain.d, s.chain.out
    if s.exact:
        s.exact(s.exact_context, point, 0.0, 0, out, c.gradient)
    else:
        c.function(c.context, point, 0.0, 0, out, c.gradient)
    s.exact_cost += out[COST]
    if kept and s.n_examples < s.most_examples and math.isfinite(out[LOG_DENSITY]):
        row = at(s.examples, s.n_examples * (3 + d + s.n_entries))
        row[0], row[1], row[2] = k, out[LOG_DENSITY], out[LOG_LIKELIHOOD]
        copy(point, at(row, 3), d)
        copy(s.entries, at(row, 3 + d), s.n_entries)
        s.n_examples += 1


@kernel
def _accept_or_reject(s: Replicas, k: int, kind: int, log_ratio: float, kept: bool) -> None:
    """Accept or reject `trial` by the exact density, given the proposal's log Hastings ratio."""
    c, probability = s.chain, 0.0
    if math.isfinite(log_ratio):
        _evaluate_exact(s, k, s.trial, kept)
        prior, likelihood = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
        log_accept = prior - s.priors[k] + c.beta * (likelihood - s.likelihoods[k])
        probability = math.exp(min(log_accept + log_ratio, 0.0)) if math.isfinite(prior) else 0.0
    if uniform(c) < probability:
        copy(s.trial, at(s.points, k * c.d), c.d)
        s.priors[k], s.likelihoods[k] = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
    if k == 0:
        s.moves[2 * kind] += 1
        s.moves[2 * kind + 1] += probability


@kernel
def _metropolis_move(s: Replicas, k: int, kept: bool) -> None:
    """Make an independence proposal or a random-walk proposal, on the exact density alone."""
    c, d, point = s.chain, s.chain.d, at(s.points, k * s.chain.d)
    if s.n_independence and uniform(c) < _INDEPENDENCE_SHARE:
        s.mixture.propose(s.mixture, c, point, s.trial)
        _accept_or_reject(s, k, INDEPENDENCE, s.mixture.log_ratio, kept)
        return
    if s.n_independence:
        s.mixture.lend_metric(s.mixture, c, point)
    # The scale is random, so that some proposals suit a region far narrower than the metric.
    length = 3 / math.sqrt(d) * 0.03 ** (uniform(c) ** 2)
    normals(c, c.spare)
    transform(c.factor, c.spare, s.trial, d, c.dense)
    for i in range(d):
        s.trial[i] = point[i] + length * s.trial[i]
    if s.n_independence:
        s.mixture.metric_ratio(s.mixture, c, s.trial)
    _accept_or_reject(s, k, RANDOM_WALK, s.mixture.log_ratio if s.n_independence else 0.0, kept)


@kernel
def _is_underestimated(c: Chain, likelihood: float) -> bool:
    """Return whether the surrogate's log likelihood at `current` is far below this exact one."""
    return not c.beta * (likelihood - c.current[2 * c.d + LIKELIHOOD]) < _UNDERESTIMATE


@kernel
def _rescue(s: Replicas, k: int) -> None:
    """Move a trapped chain by NUTS on the exact density.

    Where the surrogate is far too low, delayed acceptance rejects nearly every way out. This move
    lets the chain reach the edge of that region. It is made only from within the region, so it
    must also end there to leave the distribution invariant.
    """
    c, d, point = s.chain, s.chain.d, at(s.points, k * s.chain.d)
    function, context = c.function, c.context
    c.function, c.context = s.exact, s.exact_context
    if math.isfinite(evaluate(c, c.current, 1)):
        c.transition(c, s.steps[k] * _SHORTEST ** uniform(c), RESCUE_DEPTH)
    c.function, c.context = function, context
    _evaluate_exact(s, k, c.current, True)
    prior, likelihood = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
    evaluate(c, c.current, 1)
    if math.isfinite(prior) and _is_underestimated(c, likelihood):
        copy(c.current, point, d)
        s.priors[k], s.likelihoods[k] = prior, likelihood
    else:
        copy(point, c.current, d)
        evaluate(c, c.current, 1)


@kernel
def _move(s: Replicas, k: int, may_skip: bool) -> None:
    """Update replica k by a long or a short move, and then by any Metropolis moves. If it
    `may_skip` the trajectory, it sometimes makes Metropolis moves alone."""
    c, d, point = s.chain, s.chain.d, at(s.points, k * s.chain.d)
    c.beta = s.betas[k]
    _use_replica_metric(s, k)
    if may_skip and s.skip_chance and uniform(c) < s.skip_chance:
        for _ in range(_IN_PLACE_OF_TRAJECTORY):
            _metropolis_move(s, k, False)
        s.loaded = -1
        return
    if s.loaded != k:
        copy(point, c.current, d)
        evaluate(c, c.current, 1)
    if s.exact and uniform(c) < s.rescue_chance and _is_underestimated(c, s.likelihoods[k]):
        _rescue(s, k)
    before, log_ratio = c.current[2 * d + LP], -math.inf
    kind = SHORT if (s.exact or s.mixed_steps) and uniform(c) < s.short_chance else LONG
    if math.isfinite(before) and kind == SHORT:
        log_ratio = _short_move(s, k, point)
    elif math.isfinite(before):
        _long_move(s, k)
        log_ratio = 0.0
    s.loaded = -1
    if s.exact:
        copy(c.current, s.trial, d)
        _accept_or_reject(s, k, kind, log_ratio + before - c.current[2 * d + LP], True)
        for number in range(s.n_metropolis):
            _metropolis_move(s, k, number < METROPOLIS_KEPT)
    elif math.log(uniform(c)) < log_ratio:
        copy(c.current, point, d)
        s.loaded, s.likelihoods[k] = k if kind == LONG else -1, c.current[2 * d + LIKELIHOOD]
        s.priors[k] = c.current[2 * d + LP] - c.beta * s.likelihoods[k]


@kernel
def _swap(s: Replicas, first: int) -> None:
    """Propose a swap in every other pair of neighbouring replicas, starting at `first`."""
    d = s.chain.d
    for k in range(first, s.n_replicas - 1, 2):
        log_accept = (s.betas[k] - s.betas[k + 1]) * (s.likelihoods[k + 1] - s.likelihoods[k])
        probability = 0.0 if math.isnan(log_accept) else math.exp(min(log_accept, 0.0))
        s.swaps[2 * k] += 1
        s.swaps[2 * k + 1] += probability
        if uniform(s.chain) < probability:
            for i in range(k * d, (k + 1) * d):
                s.points[i], s.points[i + d] = s.points[i + d], s.points[i]
            s.priors[k], s.priors[k + 1] = s.priors[k + 1], s.priors[k]
            s.likelihoods[k], s.likelihoods[k + 1] = s.likelihoods[k + 1], s.likelihoods[k]
            s.loaded = -1


@entry
def run(
    s: Replicas, count: int, thin: int, n_replicas: int, draws: Doubles, stats: Doubles
) -> None:
    """Record `count` draws of the first `n_replicas`, with `thin` sweeps for each. A sweep moves
    the first replica and one other, so that half of the work goes to the untempered draws."""
    c, d, tempered = s.chain, s.chain.d, s.n_replicas - 1
    for k in range(s.n_replicas):
        _evaluate_exact(s, k, at(s.points, k * d), False)
        s.priors[k], s.likelihoods[k] = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
    s.loaded, s.n_examples, sweep = -1, 0, int(2 * tempered * uniform(c))
    for row in range(count):
        s.stats = at(stats, row * _N_STATS)
        # A draw that took no trajectory keeps the statistics of the last one.
        copy(at(stats, max(row - 1, 0) * _N_STATS), s.stats, _N_STATS)
        s.stats[_N_STEPS] = s.stats[_DIVERGING] = 0
        for _ in range(thin):
            if c.stop[0]:
                return
            if tempered:
                _move(s, 1 + sweep % tempered, True)
                _swap(s, sweep % 2)
            _move(s, 0, row > 0)
            sweep += 1
        s.stats[_LP] = s.priors[0] + s.likelihoods[0]
        copy(s.points, at(draws, row * n_replicas * d), n_replicas * d)
