"""Parallel tempering: each replica moves at its own inverse temperature, and neighbours swap their
points, with even and odd pairs in turn (Syed et al. 2022)."""

import math

from bayesbundle.inference.draw.moves_kernel import (
    N_STATS,
    STAT_DIVERGING,
    STAT_LP,
    STAT_STEPS,
    Replicas,
    evaluate_exact,
    move,
)
from bayesbundle.inference.draw.nuts_kernel import uniform
from bayesbundle.likelihood.target_kernel import LOG_DENSITY, LOG_LIKELIHOOD
from bayesbundle.native.kernels import at, copy, entry, kernel
from bayesbundle.native.signatures import Doubles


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
        evaluate_exact(s, at(s.points, k * d))
        s.priors[k], s.likelihoods[k] = c.out[LOG_DENSITY], c.out[LOG_LIKELIHOOD]
        s.direct_due[k] = uniform(c) if s.delayed else 0.0
    s.loaded, sweep = -1, int(2 * tempered * uniform(c))
    for row in range(count):
        s.stats = at(stats, row * N_STATS)
        # A draw that took no trajectory keeps the statistics of the last one.
        copy(at(stats, max(row - 1, 0) * N_STATS), s.stats, N_STATS)
        s.stats[STAT_STEPS] = s.stats[STAT_DIVERGING] = 0
        for _ in range(thin):
            if c.stop[0]:
                return
            if tempered:
                move(s, 1 + sweep % tempered, True)
                _swap(s, sweep % 2)
            move(s, 0, row > 0)
            sweep += 1
        s.stats[STAT_LP] = s.priors[0] + s.likelihoods[0]
        copy(s.points, at(draws, row * n_replicas * d), n_replicas * d)
