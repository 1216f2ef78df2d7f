"""The log evidence, by bridge sampling (Meng and Wong 1996) on the solver's density.

The bridge runs between the posterior and a Gaussian mixture. The mixture is fitted to the first
half of each chain and the bridge uses the second, since using one half for both biases it.
"""

import numpy as np
from scipy import special

from bayesbundle.inference.mixture import Mixture
from bayesbundle.likelihood.target import Target, densities_by_jobs
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.diagnostics import mean_ess

# Each end of the bridge gets as many solves as this cost allows,
FULL_COST = 8 * SECOND
# or this, if the evidence is needed only to within some tenths of a nat,
ROUGH_COST = 0.02 * SECOND
# within these limits, of which the lower still gives a usable standard error.
_SOLVE_COUNT_LIMITS = (500, 40_000)
# More draws would slow the mixture's fit without improving it.
_MOST_FITTED = 6000


def bridge(at_draws: Array, at_proposals: Array) -> tuple[float, float]:
    """Return the log evidence and its standard error (Frühwirth-Schnatter 2004), given the log
    ratio of the density to the proposal's at draws (chains, draws) and at independent proposals."""
    from scipy import optimize

    ess, count = min(mean_ess(at_draws), at_draws.size), len(at_proposals)

    def terms(log_evidence: float) -> tuple[Array, Array]:
        shift = np.log(ess / count) - log_evidence
        return special.expit(-at_draws - shift), special.expit(at_proposals + shift)

    def imbalance(log_evidence: float) -> float:
        draws, proposals = terms(log_evidence)
        return float(ess * draws.mean() - proposals.sum())

    both = np.concatenate([at_draws.ravel(), at_proposals])
    both = both[np.isfinite(both)]
    if not np.isfinite(at_proposals).any():
        return np.nan, np.nan
    found = optimize.brentq(imbalance, both.min() - 50, both.max() + 50, maxiter=2000)
    draws, proposals = terms(found)
    with np.errstate(all="ignore"):
        variance = proposals.var() / proposals.mean() ** 2 / count
        variance += draws.var() / draws.mean() ** 2 / min(mean_ess(draws), draws.size)
    return float(found), float(np.sqrt(variance))


def log_evidence(
    jobs: Jobs,
    target: Target,
    points: Array,
    rng: np.random.Generator,
    cost_each: float,
    cost: float,
) -> tuple[float, float]:
    """Return the log evidence and its standard error, from draws (chains, draws, dimension)."""
    chains, half, d = len(points), points.shape[1] // 2, points.shape[2]
    count = int(np.clip(cost / (cost_each + 1), *_SOLVE_COUNT_LIMITS))
    shown = rng.permutation(points[:, :half].reshape(-1, d))[:_MOST_FITTED]
    mixture = Mixture.fit(shown, rng)
    draws = points[:, half :: chains * half // count + 1].reshape(-1, d)
    both = np.vstack([draws, mixture.draw(rng, min(count, 4 * len(draws)))])
    ratios = densities_by_jobs(jobs, target, both, cost_each) - mixture.log_density(both)
    at_draws = np.maximum(ratios[: len(draws)], -1e100).reshape(chains, -1)
    return bridge(at_draws, ratios[len(draws) :])
