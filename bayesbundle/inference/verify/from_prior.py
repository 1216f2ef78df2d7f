"""A second estimate of the posterior, which owes nothing to the modes that the search found.

It is sequential Monte Carlo (Del Moral, Doucet and Jasra 2006) along a tempering path. The path
starts from a Student's t that is about as wide as the priors. Unlike the priors, that has a known
density in any model, and tails that reach a likelihood which lies far out in theirs.

The particles' total weight in any region is an unbiased estimate of the evidence there. It is far
too noisy to report, but it shows mass that the draws have missed.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from bayesbundle.inference.search.multistart import Search
from bayesbundle.likelihood.target import Evaluator, Target
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.importance import next_step, resample

# Independent islands of particles run as one job each, and seldom all lose the same mode. A light
# fit has fewer than this.
_ISLANDS = 4
# With this many particles on each, a region with 1% of the mass expects eight of them.
_PARTICLES = 200
# The first stage has this many times more, since it alone can hit a narrow peak by chance.
_FIRST_STAGE = 5
# Each stage leaves this share of an island effective.
_KEPT_SHARE = 0.5
# The degrees of freedom of the Student's t.
_DF = 4
# A proposal is the difference of two particles, times a log-uniform factor between this and one.
_SHORTEST = 0.03
# With more coordinates, so few particles say nothing.
MOST_DIMENSIONS = 30
# On a Gaussian, a stage shrinks the logs of the sds by a vector of about this length.
_FOLDS_A_STAGE = 0.8
# An island gives up at this multiple of its share of the budget.
_OVERRUN = 2.0


@dataclass(frozen=True, eq=False)
class Particles:
    """Points in the search's coordinates, with weights whose sum estimates the evidence."""

    points: Array
    log_weights: Array

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weights))


def _moves_per_stage(dimension: int) -> int:
    return 2 + dimension // 2


def _island(target: Target, centre: Array, widths: Array, most_cost: float, seed: int) -> Arrays:
    """Run one island. Its `log_evidence` is NaN if it gave up before reaching the posterior."""
    evaluator, rng, d = Evaluator(target), np.random.default_rng(seed), target.dimension
    constant = special.gammaln((_DF + 1) / 2) - special.gammaln(_DF / 2) - np.log(_DF * np.pi) / 2

    def evaluated(z: Array) -> Array:
        """Return rows of the start's log density, the posterior's log ratio to it, and z."""
        start = (constant - np.log(widths) - (_DF + 1) / 2 * np.log1p(z * z / _DF)).sum(1)
        return np.column_stack([start, evaluator.values(centre + widths * z) - start, z])

    rows = evaluated(rng.standard_t(_DF, (_FIRST_STAGE * _PARTICLES, d)))
    beta = log_evidence = 0.0
    while beta < 1 and evaluator.cost < most_cost and np.isfinite(gains := rows[:, 1]).any():
        check_stop()
        step = next_step(gains, 1 - beta, _KEPT_SHARE, _PARTICLES)
        log_evidence += special.logsumexp(step * gains) - np.log(len(gains))
        rows = rows[resample(special.softmax(step * gains), rng, _PARTICLES)]
        beta = 1.0 if step == 1 - beta else beta + step
        for _ in range(_moves_per_stage(d)):
            # These are the moves of differential evolution (ter Braak 2006), at many scales.
            a, b = rows[rng.integers(_PARTICLES, size=(2, _PARTICLES)), 2:]
            trial = evaluated(rows[:, 2:] + (a - b) * _SHORTEST ** rng.random((_PARTICLES, 1)))
            change = trial[:, :2] - rows[:, :2]
            accepted = change[:, 0] + beta * change[:, 1] > -rng.exponential(size=_PARTICLES)
            rows[accepted] = trial[accepted]
    points = centre + widths * rows[:_PARTICLES, 2:]
    return evaluator.with_cost(
        points=points, log_evidence=np.array(np.nan if beta < 1 else log_evidence)
    )


def from_prior(
    search: Search, widths: Array, budget: float, rng: np.random.Generator
) -> Particles | None:
    """Return the particles, or None if they would cost more than the `budget`. `widths` are the
    posterior's sds, from which the length of the path is foreseen."""
    starts, d = search.starts, search.density.dimension
    stages = 2 + np.linalg.norm(np.log(np.maximum(starts.spread / widths, 1))) / _FOLDS_A_STAGE
    solves = _ISLANDS * _PARTICLES * (_FIRST_STAGE + stages * _moves_per_stage(d))
    if d > MOST_DIMENSIONS or not solves * (search.solve_cost or 0) < budget:
        return None
    islands = max(round(_ISLANDS * np.sqrt(search.patience)), 1)
    island = partial(
        _island, search.scout(), starts.middle, starts.spread, _OVERRUN * budget / _ISLANDS
    )
    results = search.jobs.run(
        [partial(island, seed) for seed in rng.integers(2**62, size=islands).tolist()]
    )
    if not (done := [result for result in results if np.isfinite(result["log_evidence"])]):
        return None
    log_weights = np.repeat([result["log_evidence"] for result in done], _PARTICLES)
    return Particles(np.vstack([x["points"] for x in done]), log_weights - np.log(len(log_weights)))
