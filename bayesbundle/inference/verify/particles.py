"""Weighing the draws of a Kalman filter that is only approximate, by a particle filter."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.inference.attempt import Setup
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.noise.estimates import ParticleLikelihood
from bayesbundle.likelihood.noise.step_counts import MOST_STEPS, MOST_UNRESOLVED
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.likelihood.target_kernel import LOG_DENSITY, LOG_LIKELIHOOD
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.verification import Verification, verify

# Noise of this variance in the log weights costs a twentieth of the effective draws.
_VARIANCE = 0.05


def _log_densities(
    density: Density, likelihood: ParticleLikelihood, seed: int, rows: Array
) -> Arrays:
    """Each row is a draw's number, and then its point."""
    points, evaluator = rows[:, 1:], Evaluator(density)
    out, rng = evaluator.run(points)[0], np.random.default_rng([seed, int(rows[:1, 0].sum())])
    found = likelihood(density.coordinates.values(points), rng) if len(rows) else 0.0
    return {
        "lp": out[:, LOG_DENSITY] - out[:, LOG_LIKELIHOOD] + found,
        "cost": np.array(evaluator.cost + likelihood.cost * len(rows)),
    }


def verify_by_particles(
    jobs: Jobs, setup: Setup, chains: Chains, rng: np.random.Generator
) -> Verification:
    """Return the draws' verification against the model's own likelihood. Its estimates are noisy
    but unbiased, and so are the weights."""
    density, points, seed = setup.exact, chains.flat_points, int(rng.integers(2**62))
    assert isinstance(density, Density) and density.dataset.unfiltered
    values = density.coordinates.values(points)
    likelihood = ParticleLikelihood(density.dataset.unfiltered, values, _VARIANCE)
    if likelihood.unresolved > MOST_UNRESOLVED:
        reason = (
            f"the process noise needs over {MOST_STEPS:,} steps between two rows. Make the fastest "
            "states slower, or write a state that runs out on a log scale"
        )
        return Verification(np.full(len(points), np.nan), "failed", reason)
    job_for = partial(partial, _log_densities, density, likelihood, seed)
    jobs.tell("weighing by particles", likelihood.cost * len(points))

    def reference(rows: Array) -> Array:
        return jobs.each(job_for, np.column_stack([rows, points[rows]]), likelihood.cost)["lp"]

    found = verify(points, chains.stats["lp"].ravel(), reference, np.zeros(0), rng)
    reason = (
        f"a particle filter finds that {found.reason}. The hidden path is too far from normal "
        "between the rows: write the states on a scale where their noise is even, such as a log"
    )
    return found if found.passed else replace(found, reason=reason)
