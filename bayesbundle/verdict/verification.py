"""Judging draws by the solver: the differences in log density are importance weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.runtime.types import Array
from bayesbundle.verdict.importance import resample, smooth

# Errors this small, which move no mean by more than this many sd, are left alone.
_NEGLIGIBLE_SD, _NEGLIGIBLE_SHIFT, _NEGLIGIBLE_WORST = 0.1, 0.02, 2.0
# A spot check takes every fourth draw, within these limits, and a third as many unlikely ones.
_FEWEST_SPACED, _MOST_SPACED = 400, 1500
_MOST_UNSOLVED = 0.001
# A correction's largest Pareto k, and the least share of effective draws that it must leave.
# A guide's tails are usually too thin, and with k over 0.5 the weights fail to restore them.
LIMITS, GUIDE_LIMITS = (0.7, 0.5), (0.5, 0.3)


@dataclass(frozen=True, eq=False)
class Verification:
    """`errors` are the solver's log density minus the sampler's, NaN where not checked.
    `outcome` is "kept", "corrected" (use the draws `chosen`) or "failed" (for `reason`)."""

    errors: Array
    outcome: str
    reason: str = ""
    error_sd: float = np.nan
    pareto_k: float = np.nan
    ess_share: float = np.nan
    shift: float = np.nan
    chosen: Array | None = None

    @property
    def passed(self) -> bool:
        return self.outcome != "failed"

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
    levels: Array,
    reference: Callable[[Array], Array],
    probe_errors: Array,
    rng: np.random.Generator,
    limits: tuple[float, float] = LIMITS,
) -> Verification:
    """Judge draws whose log density was taken to be `levels`. `reference(rows)` is the truth.

    A spot check comes first, and includes the outlying draws, where a bundle is at its worst.
    It is enough only if every error is well inside the negligible; otherwise all are solved.
    """
    errors, count = np.full(len(points), np.nan), len(points)

    def solve(rows: Array) -> None:
        errors[rows] = np.nan_to_num(reference(rows) - levels[rows], nan=-np.inf, neginf=-np.inf)

    size = min(max(count // 4, _FEWEST_SPACED), _MOST_SPACED)
    spaced = np.arange(0, count, max(count // size, 1))
    rows = np.union1d(spaced, np.argsort(levels, kind="stable")[: size // 3])
    solve(rows)
    if len(rows) < count and errors[rows].max() < errors[rows].min() + 1:
        check = _judge(points[spaced], errors[spaced], probe_errors, rng, limits)
        if check.outcome == "kept" and check.error_sd <= _NEGLIGIBLE_SD / 2:
            return replace(check, errors=errors)
    solve(np.flatnonzero(np.isnan(errors)))
    return _judge(points, errors, probe_errors, rng, limits)


def with_spreads_checked(check: Verification, points: Array) -> Verification:
    """A correction can serve the bulk and yet rest each variance on a few far draws. So it must
    pass for each squared deviation too, by its own Pareto k (Vehtari et al. 2024)."""
    if check.outcome != "corrected":
        return check
    squares = ((points - points.mean(0)) / (points.std(0) + 1e-300)) ** 2
    if max(smooth(check.errors + np.log(np.hypot(1, x)))[1] for x in squares.T) < LIMITS[0]:
        return check
    reason = "their tails are too thin to correct"
    return replace(check, outcome="failed", reason=reason, chosen=None)


def _judge(
    points: Array,
    errors: Array,
    probe_errors: Array,
    rng: np.random.Generator,
    limits: tuple[float, float],
) -> Verification:
    """`points` are (draws, dimension). `probe_errors` are at posterior points that were found
    without the bundle: where it wrongly says "unlikely", the sampler's own draws never look."""
    solved = np.isfinite(errors)
    if 1 - solved.mean() > _MOST_UNSOLVED:
        reason = f"the solver rejects {1 - solved.mean():.1%} of the draws"
        return Verification(errors, "failed", reason)
    if np.any(probe_errors > errors[solved].max() + 1):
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
    if k < limits[0] and share >= limits[1]:
        return Verification(errors, "corrected", "", sd, k, share, shift, resample(weights, rng))
    reason = f"the log likelihood is off by {sd:.2g} nats, too unevenly to correct"
    return Verification(errors, "failed", reason, sd, k, share, shift)
