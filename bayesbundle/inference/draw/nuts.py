"""The default sampler: compiled NUTS, with tempering and delayed acceptance on request."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.inference.draw import tempering
from bayesbundle.inference.draw.adaptation import (
    ChainTuning,
    pooled_factors,
    seeded,
    stacked,
    windows,
    with_pooled_steps,
)
from bayesbundle.inference.draw.interface import Chains, Request, run_until_enough
from bayesbundle.inference.draw.moves_kernel import STATS
from bayesbundle.inference.mixture import Mixture
from bayesbundle.likelihood.target import Target
from bayesbundle.runtime.jobs import JOB_COST, Jobs
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.facts import Divergences

# A job returns all statistics as floats, and these are cast back.
_DTYPES = {"tree_depth": int, "n_steps": int, "diverging": bool}
# The first jobs run this many sweeps, which show what a sweep costs.
_FIRST_SWEEPS = 20


def chains_of(results: list[Arrays]) -> Chains:
    stats = stacked(results, "stats")
    named: Arrays = {k: stats[..., i].astype(_DTYPES.get(k, float)) for i, k in enumerate(STATS)}
    draws = stacked(results, "draws").reshape(*stats.shape[:2], -1)
    divergences = Divergences(*stacked(results, "divergences").sum(0).tolist())
    return Chains(draws, named, stacked(results, "counts").sum(0), divergences)


def warm_up(
    target: Target, request: Request, rng: np.random.Generator, jobs: Jobs
) -> tuple[ChainTuning, Array, float]:
    """Return the tuning, the points (chains, replicas, dimension), and the cost of one sweep."""
    if request.tuned:
        (tuning, points), sizes = request.tuned, [request.warmup // 2]
    else:
        mixture = Mixture.of(request.modes) if len(request.modes) > 1 else None
        tuning = ChainTuning.untempered(request.modes[0].factor, mixture)
        sizes = windows(request.warmup)
        points = request.starts(jobs, target, rng, request.homes)[:, None]
    tuning, cost_each = replace(tuning, acceptance=request.acceptance), JOB_COST / _FIRST_SWEEPS
    for number, size in enumerate(sizes):
        results: list[Arrays] = []
        while size:
            count, before = min(size, max(int(JOB_COST / cost_each), 1)), jobs.cost
            adapt = partial(tempering.adapt, target, request.exact, tuning)
            last = jobs.run([partial(adapt, x, count, seed) for x, seed in seeded(points, rng)])
            tuning, points = with_pooled_steps(tuning, last), stacked(last, "points")
            cost_each = (jobs.cost - before + 1) / count / len(points)
            results, size = results + last, size - count
            request.keep(chains_of(last))
            left = size + sum(sizes[number + 1 :]) + request.first_draws / request.chains
            jobs.tell("warming up", left * cost_each * len(points))
        # The last window only settles the step size.
        if number + 1 < len(sizes):
            tuning = pooled_factors(tuning, results, request.modes)
    return tuning, points, cost_each


def sample(target: Target, request: Request, rng: np.random.Generator, jobs: Jobs) -> Chains:
    tuning, points, cost_each = warm_up(target, request, rng, jobs)

    def advance(count: int, thin: int) -> Chains:
        nonlocal points
        draw = partial(tempering.draw, target, request.exact, tuning)
        results = jobs.run([partial(draw, x, count, thin, seed) for x, seed in seeded(points, rng)])
        points = stacked(results, "points")
        return chains_of(results)

    first = max(request.first_draws // request.chains, 100)
    return run_until_enough(advance, request, first, cost_each, jobs)
