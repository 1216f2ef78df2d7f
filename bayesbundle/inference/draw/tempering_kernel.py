"""One ladder of tempered chains, with delayed acceptance: the network proposes, the solver decides.

A move runs a reversible sequence of NUTS transitions and jumps on the chain's own density. If
there is a judge, one evaluation of it accepts or rejects the end point (Christen and Fox 2005;
Liu's surrogate transitions), so the chain has the judge's distribution whatever the network.
Neighbouring rungs swap their points, evens and odds in turn (Syed et al. 2022).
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
from bayesbundle.native.kernels import Struct, at, clear, copy, entry, kernel
from bayesbundle.native.signatures import Address, Doubles, Function

STATS = ("lp", "energy", "tree_depth", "n_steps", "diverging", "acceptance_rate", "step_size")
_N_STATS = len(STATS)
# Kinds of move under a judge. Short trajectories get on where the network or the metric is poor.
# Jumps and walks are blind: they use no network, and so free a chain from where it is wrong.
LONG, SHORT, INDEPENDENCE, RANDOM_WALK, KINDS = range(5)
# The share of blind moves that are jumps, and how many after each trajectory are kept as examples.
_INDEPENDENCE_SHARE, METROPOLIS_KEPT = 0.6, 1
# With `mixed_steps`, this share of moves takes steps shorter by up to this factor, and so passes
# narrow necks. Only a divergence in spite of much shorter steps then shows an unreached one.
_SHORTENED_SHARE, _SHORTEST, _MUCH_SHORTER = 0.25, 1 / 16, 1 / 4
# A network that is too low by so many nats traps a chain, and trajectories this deep free it.
_UNDERRATED, RESCUE_DEPTH = 2.5, 5
# The longest step: of any, and in a local metric, where it is not tuned but drawn.
_LONGEST_STEP, _LOCAL_STEP = 2.0, 0.6


class Replicas(Struct):
    chain: Chain
    transition: Function[[Chain, float, int], None]
    exact: TargetFunction
    exact_context: Address
    mixture: CompiledMixture
    propose: Function[[CompiledMixture, Chain, Doubles, Doubles], None]
    lend_metric: Function[[CompiledMixture, Chain, Doubles], None]
    metric_ratio: Function[[CompiledMixture, Chain, Doubles], None]
    n_independence: int
    repeats: int
    mixed_steps: int
    # Under a judge: the chance of a short trajectory, a long one's usual depth, the blind
    # moves that follow each, and the chance that a trapped chain is rescued before it.
    short_chance: float
    usual_depth: float
    n_metropolis: int
    rescue_chance: float
    # The acceptance rate that steps are tuned to, or zero to keep them.
    acceptance: float

    # For each rung. The first has a heat of one.
    n_replicas: int
    betas: Doubles
    factors: Doubles
    factors_transposed: Doubles
    steps: Doubles
    adaptations: Doubles
    points: Doubles
    priors: Doubles
    likelihoods: Doubles
    # Tries and expected successes: of each kind of move on the first rung, and of each swap.
    moves: Doubles
    swaps: Doubles

    # If there is room, each solve is kept: [rung, log prior, log likelihood, point, entries].
    examples: Doubles
    n_examples: int
    most_examples: int
    entries: Doubles
    n_entries: int
    # The rung whose point is the chain's `current`, with its gradient, or -1.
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
        s.propose(s.mixture, c, c.current, c.left)
        gain = evaluate(c, c.left, 0) - c.current[2 * d + LP] + s.mixture.log_ratio
        if math.log(uniform(c)) < gain:
            copy(c.left, c.current, 2 * d + NUMBERS)
            moved = True
    # A point may have a value and no gradient, and no trajectory could leave it.
    if moved and not math.isfinite(evaluate(c, c.current, 1)):
        copy(c.right, c.current, 2 * d + NUMBERS)


@kernel
def _own_metric(s: Replicas, k: int) -> None:
    c = s.chain
    first = k * (c.d * c.d if c.dense else c.d)
    c.factor, c.factor_transposed = at(s.factors, first), at(s.factors_transposed, first)


@kernel
def _transition(s: Replicas, k: int, step: float, depth: int) -> float:
    """Returns the acceptance rate."""
    c, stats = s.chain, s.stats
    s.transition(c, step, depth)
    rate = c.accepted / c.n_steps
    if k == 0:
        stats[1], stats[2], stats[5], stats[6] = c.current[2 * c.d + ENERGY], c.depth, rate, step
        stats[3] += c.n_steps
    return rate


@kernel
def _travel_far(s: Replicas, k: int) -> None:
    """Move the chain's `current`. The sequence reads the same backward, so it is reversible."""
    c, shrink = s.chain, 1.0
    if s.mixed_steps and uniform(c) < _SHORTENED_SHARE:
        shrink = _SHORTEST ** uniform(c)
    step = s.steps[k] * shrink
    _independence_moves(s)
    for _ in range(s.repeats):
        rate = _transition(s, k, step, MAX_DEPTH)
        if k == 0 and c.diverged and (shrink < _MUCH_SHORTER or not s.mixed_steps):
            s.stats[4] = 1
        if s.acceptance and shrink == 1:
            # Robbins and Monro's rule, on the log of the step.
            s.adaptations[k] += 1
            change = 2 * (rate - s.acceptance) * (s.adaptations[k] + 2) ** -0.65
            s.steps[k] = min(s.steps[k] * math.exp(change), _LONGEST_STEP)
        _independence_moves(s)


@kernel
def _travel_near(s: Replicas, k: int, point: Doubles) -> float:
    """A short trajectory from `point`, in a local metric if there are any. Returns the log
    Hastings ratio for that choice."""
    c, depth = s.chain, 1 + int(uniform(s.chain) * s.usual_depth)
    if not s.n_independence:
        _transition(s, k, s.steps[k], depth)
        return 0.0
    s.lend_metric(s.mixture, c, point)
    evaluate(c, c.current, 1)
    _transition(s, k, _LOCAL_STEP * _SHORTEST ** uniform(c), max(depth, int(s.usual_depth) - 2))
    s.metric_ratio(s.mixture, c, c.current)
    return s.mixture.log_ratio


@kernel
def _solve(s: Replicas, k: int, point: Doubles, kept: bool) -> None:
    """Leave the judge's log prior and log likelihood in the chain's `out`."""
    c, d, out = s.chain, s.chain.d, s.chain.out
    s.exact(s.exact_context, point, 0.0, 0, out, c.gradient)
    s.exact_cost += out[COST]
    if kept and s.n_examples < s.most_examples and math.isfinite(out[LOG_DENSITY]):
        row = at(s.examples, s.n_examples * (3 + d + s.n_entries))
        row[0], row[1], row[2] = k, out[LOG_DENSITY], out[LOG_LIKELIHOOD]
        copy(point, at(row, 3), d)
        copy(s.entries, at(row, 3 + d), s.n_entries)
        s.n_examples += 1


@kernel
def _decide(s: Replicas, k: int, kind: int, log_ratio: float, kept: bool) -> None:
    """Accept or reject `trial`, whose log Hastings ratio is given."""
    c, chance = s.chain, 0.0
    if math.isfinite(log_ratio):
        _solve(s, k, s.trial, kept)
        prior, likelihood = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
        gain = prior - s.priors[k] + c.beta * (likelihood - s.likelihoods[k])
        chance = math.exp(min(gain + log_ratio, 0.0)) if math.isfinite(prior) else 0.0
    if uniform(c) < chance:
        copy(s.trial, at(s.points, k * c.d), c.d)
        s.priors[k], s.likelihoods[k] = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
    if k == 0:
        s.moves[2 * kind] += 1
        s.moves[2 * kind + 1] += chance


@kernel
def _metropolis_move(s: Replicas, k: int, kept: bool) -> None:
    """A jump, or a random walk of any length."""
    c, d, point = s.chain, s.chain.d, at(s.points, k * s.chain.d)
    if s.n_independence and uniform(c) < _INDEPENDENCE_SHARE:
        s.propose(s.mixture, c, point, s.trial)
        _decide(s, k, INDEPENDENCE, s.mixture.log_ratio, kept)
        return
    if s.n_independence:
        s.lend_metric(s.mixture, c, point)
    length = 3 / math.sqrt(d) * 0.03 ** (uniform(c) ** 2)
    normals(c, c.spare)
    transform(c.factor, c.spare, s.trial, d, c.dense)
    for i in range(d):
        s.trial[i] = point[i] + length * s.trial[i]
    if s.n_independence:
        s.metric_ratio(s.mixture, c, s.trial)
    _decide(s, k, RANDOM_WALK, s.mixture.log_ratio if s.n_independence else 0.0, kept)


@kernel
def _is_underrated(c: Chain, likelihood: float) -> bool:
    """Whether the network, just evaluated at `current`, is far too low there."""
    return not c.beta * (likelihood - c.current[2 * c.d + LIKELIHOOD]) < _UNDERRATED


@kernel
def _rescue(s: Replicas, k: int) -> None:
    """Where the network is far too low, the solver rejects nearly every way out. So move on the
    solver's own gradients, toward the edge of that region. Staying within it keeps this exact."""
    c, d, point = s.chain, s.chain.d, at(s.points, k * s.chain.d)
    function, context = c.function, c.context
    c.function, c.context = s.exact, s.exact_context
    if math.isfinite(evaluate(c, c.current, 1)):
        s.transition(c, s.steps[k] * _SHORTEST ** uniform(c), RESCUE_DEPTH)
    c.function, c.context = function, context
    _solve(s, k, c.current, True)
    prior, likelihood = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
    evaluate(c, c.current, 1)
    if math.isfinite(prior) and _is_underrated(c, likelihood):
        copy(c.current, point, d)
        s.priors[k], s.likelihoods[k] = prior, likelihood
    else:
        copy(point, c.current, d)
        evaluate(c, c.current, 1)


@kernel
def _move(s: Replicas, k: int) -> None:
    c, d, point = s.chain, s.chain.d, at(s.points, k * s.chain.d)
    c.beta = s.betas[k]
    _own_metric(s, k)
    if s.loaded != k:
        copy(point, c.current, d)
        evaluate(c, c.current, 1)
    if s.exact and uniform(c) < s.rescue_chance and _is_underrated(c, s.likelihoods[k]):
        _rescue(s, k)
    before, log_ratio = c.current[2 * d + LP], -math.inf
    kind = SHORT if (s.exact or s.mixed_steps) and uniform(c) < s.short_chance else LONG
    if math.isfinite(before) and kind == SHORT:
        log_ratio = _travel_near(s, k, point)
    elif math.isfinite(before):
        _travel_far(s, k)
        log_ratio = 0.0
    s.loaded = -1
    if s.exact:
        copy(c.current, s.trial, d)
        _decide(s, k, kind, log_ratio + before - c.current[2 * d + LP], True)
        for number in range(s.n_metropolis):
            _metropolis_move(s, k, number < METROPOLIS_KEPT)
    elif math.log(uniform(c)) < log_ratio:
        copy(c.current, point, d)
        s.loaded, s.likelihoods[k] = k if kind == LONG else -1, c.current[2 * d + LIKELIHOOD]
        s.priors[k] = c.current[2 * d + LP] - c.beta * s.likelihoods[k]


@kernel
def _swap(s: Replicas, first: int) -> None:
    d = s.chain.d
    for k in range(first, s.n_replicas - 1, 2):
        gain = (s.betas[k] - s.betas[k + 1]) * (s.likelihoods[k + 1] - s.likelihoods[k])
        chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
        s.swaps[2 * k] += 1
        s.swaps[2 * k + 1] += chance
        if uniform(s.chain) < chance:
            for i in range(k * d, (k + 1) * d):
                s.points[i], s.points[i + d] = s.points[i + d], s.points[i]
            s.priors[k], s.priors[k + 1] = s.priors[k + 1], s.priors[k]
            s.likelihoods[k], s.likelihoods[k + 1] = s.likelihoods[k + 1], s.likelihoods[k]
            s.loaded = -1


@entry
def run(
    s: Replicas, count: int, thin: int, n_replicas: int, draws: Doubles, stats: Doubles
) -> None:
    """`count` draws of the first `n_replicas`, with `thin` sweeps to each. A sweep moves the first
    rung and one of the others, so that half of the work goes to the draws themselves."""
    c, d, tempered = s.chain, s.chain.d, s.n_replicas - 1
    for k in range(s.n_replicas):
        if s.exact:
            _solve(s, k, at(s.points, k * d), False)
        else:
            c.function(c.context, at(s.points, k * d), 0.0, 0, c.out, c.gradient)
        s.priors[k], s.likelihoods[k] = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
    s.loaded, s.n_examples, sweep = -1, 0, int(2 * tempered * uniform(c))
    for row in range(count):
        s.stats = at(stats, row * _N_STATS)
        clear(s.stats, _N_STATS)
        for _ in range(thin):
            if c.stop[0]:
                return
            if tempered:
                _move(s, 1 + sweep % tempered)
                _swap(s, sweep % 2)
            _move(s, 0)
            sweep += 1
        s.stats[0] = s.priors[0] + s.likelihoods[0]
        copy(s.points, at(draws, row * n_replicas * d), n_replicas * d)
