"""Verifying draws with the solver.

A sampler follows a network, or the solver at its working tolerance. The draws are solved again far
more accurately, and the differences in log density are importance weights. Those show whether the
draws can be kept as they are, can be corrected by resampling, or must be taken again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesbundle.runtime.types import Array
from bayesbundle.verdict.importance import resample, smooth

# Draws are solved again at a tolerance this many times tighter than the one they were taken at.
TIGHTER = 100
# Draws are kept as they are if the errors' sd is at most this many nats,
_NEGLIGIBLE_SD = 0.1
# no draw's log density is too low by more than this many nats,
_NEGLIGIBLE_WORST = 2.0
# and reweighting would move no mean by more than this many posterior sds.
_NEGLIGIBLE_SHIFT = 0.02
# A spot check is enough if the errors' sd is at most this.
SPOT_CHECK_SD = _NEGLIGIBLE_SD / 2
# It solves about every fourth draw, but enough to see a part with 1% of the mass,
_FEWEST_SPACED = 400
# and no more than this, so that it stays cheap.
_MOST_SPACED = 1500
# Errors that differ by this many nats are no longer noise, but a place where the sampler was wrong.
_UNEVEN = 1.0
# The accurate solver may fail on this share of the draws, which resampling then drops.
_MOST_UNSOLVED = 0.001
# Importance weights are unreliable beyond this Pareto k (Vehtari et al. 2024).
MOST_PARETO_K = 0.7


class CorrectionLimits(NamedTuple):
    most_pareto_k: float
    # The share of the draws that must remain effective under the weights.
    least_ess_share: float


CHAIN_LIMITS = CorrectionLimits(MOST_PARETO_K, 0.5)
# A guide's tails are usually too thin, and with k over 0.5 the weights fail to restore them.
GUIDE_LIMITS = CorrectionLimits(0.5, 0.3)


@dataclass(frozen=True, eq=False)
class Verification:
    # The solver's log density minus the sampler's at each draw, or NaN where it was not solved.
    errors: Array
    # It is "kept", "corrected" (use the draws `chosen`) or "failed" (for the `reason`).
    outcome: str
    reason: str = ""
    error_sd: float = np.nan
    pareto_k: float = np.nan
    ess_share: float = np.nan
    # The largest change that the weights make to a mean, in posterior sds.
    shift: float = np.nan
    chosen: Array | None = None

    @property
    def passed(self) -> bool:
        return self.outcome != "failed"

    def corrected(self, array: Array) -> Array:
        """Return an array (chains, draws, ...) as it is after resampling, if there was any."""
        if self.chosen is None:
            return array
        return array.reshape(-1, *array.shape[2:])[self.chosen].reshape(array.shape)

    def record(self) -> dict[str, Any]:
        return {
            "outcome": self.outcome,
            "draws_checked": int(np.sum(~np.isnan(self.errors))),
            "log_likelihood_error_sd": self.error_sd,
            "largest_shift_sd": self.shift,
            "pareto_k": self.pareto_k,
            "ess_share": self.ess_share,
        }


def verify(
    points: Array,
    lp: Array,
    reference: Callable[[Array], Array],
    probe_errors: Array,
    rng: np.random.Generator,
    limits: CorrectionLimits = CHAIN_LIMITS,
) -> Verification:
    """Compare the log densities `lp` of draws (draws, dimension) with the true `reference(rows)`.

    A spot check comes first, and includes the least likely draws, where a network is at its worst.
    It is enough only if the errors are well inside the negligible. Otherwise all draws are solved.

    `probe_errors` are the errors at likely points that were found without the network. Where that
    wrongly calls a region unlikely, the draws themselves never go there and cannot show it.
    """
    count = len(points)
    errors = np.full(count, np.nan)

    def solve(rows: Array) -> None:
        errors[rows] = np.nan_to_num(reference(rows) - lp[rows], nan=-np.inf, neginf=-np.inf)

    size = min(max(count // 4, _FEWEST_SPACED), _MOST_SPACED)
    spaced = np.arange(0, count, max(count // size, 1))
    rows = np.union1d(spaced, np.argsort(lp, kind="stable")[: size // 3])
    solve(rows)
    if len(rows) < count and errors[rows].max() < errors[rows].min() + _UNEVEN:
        spot = _outcome(points[spaced], errors[spaced], probe_errors, rng, limits)
        if spot.outcome == "kept" and spot.error_sd <= SPOT_CHECK_SD:
            return replace(spot, errors=errors)
    solve(np.flatnonzero(np.isnan(errors)))
    return _outcome(points, errors, probe_errors, rng, limits)


def with_spreads_checked(verification: Verification, points: Array) -> Verification:
    """Refuse a correction that serves the bulk but rests some variance on a few far draws.

    Each squared deviation must pass by its own Pareto k (Vehtari et al. 2024).
    """
    if verification.outcome != "corrected":
        return verification
    squares = ((points - points.mean(0)) / (points.std(0) + 1e-300)) ** 2
    ks = [smooth(verification.errors + np.log(np.hypot(1, x)))[1] for x in squares.T]
    if max(ks) < MOST_PARETO_K:
        return verification
    reason = "their tails are too thin to correct"
    return replace(verification, outcome="failed", reason=reason, chosen=None)


def _outcome(
    points: Array,
    errors: Array,
    probe_errors: Array,
    rng: np.random.Generator,
    limits: CorrectionLimits,
) -> Verification:
    solved = np.isfinite(errors)
    if 1 - solved.mean() > _MOST_UNSOLVED:
        reason = f"the solver rejects {1 - solved.mean():.1%} of the draws"
        return Verification(errors, "failed", reason)
    if np.any(probe_errors > errors[solved].max() + _UNEVEN):
        return Verification(errors, "failed", "the sampler was kept out of part of the posterior")
    weights, k = smooth(np.where(solved, errors, -np.inf))
    share = float(1 / (len(weights) * (weights @ weights)))
    shift = float(np.max(np.abs(weights @ points - points.mean(0)) / (points.std(0) + 1e-300)))
    centred = errors[solved] - errors[solved].mean()
    sd = float(centred.std())
    if (
        solved.all()
        and sd <= _NEGLIGIBLE_SD
        and centred.max() <= _NEGLIGIBLE_WORST
        and shift <= _NEGLIGIBLE_SHIFT
    ):
        return Verification(errors, "kept", "", sd, k, share, shift)
    if k < limits.most_pareto_k and share >= limits.least_ess_share:
        return Verification(errors, "corrected", "", sd, k, share, shift, resample(weights, rng))
    reason = f"the log likelihood is off by {sd:.2g} nats, too unevenly to correct"
    return Verification(errors, "failed", reason, sd, k, share, shift)
