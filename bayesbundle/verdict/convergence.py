"""Checks that the chains converged. A problem found here makes `converged` false in run.json."""

from collections.abc import Iterator

import numpy as np

from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.diagnostics import convergence, mixing
from bayesbundle.verdict.facts import Facts, ModeVisits
from bayesbundle.verdict.findings import Finding, problem

# Vehtari et al. (2021) recommend this limit for rank-normalised R-hat.
MOST_R_HAT = 1.01
# Past this R-hat the chains have not mixed, and their ESS says nothing of the time that they need.
UNMIXED_R_HAT = 1.1
# Vehtari et al. also ask for this bulk and tail ESS, under which both diagnostics are unreliable.
LEAST_ESS = 400
# A few divergences in a far tail do no harm. A larger share hints at a region that is not entered.
MOST_DIVERGENT = 0.002
# emcee's estimate of the autocorrelation time needs chains that are this many times as long.
LEAST_AUTOCORRELATION_TIMES = 50
# A mode matters if it holds this share of the mass.
LEAST_MODE_SHARE = 0.01
# With this many effective draws, a mode's weight has a standard error of at most 0.05.
_LEAST_WEIGHT_ESS = 100
# A parameter whose sd is under this share of its mean has not moved, but for rounding.
_STUCK = 1e-14
# R-hat and the ESS are unreliable on fewer draws per chain than this.
_FEWEST_DRAWS = 50


def _columns(facts: Facts) -> Arrays:
    """Return the summary without the parameters that their support fixes."""
    rows = len(facts.summary["parameter"])
    varying = np.pad(facts.free, (0, rows - len(facts.free)), constant_values=True)
    return {key: column[varying] for key, column in facts.summary.items()}


def check_r_hat(facts: Facts) -> Iterator[Finding]:
    columns = _columns(facts)
    r_hat = np.nan_to_num(columns["r_hat"], nan=0, posinf=np.inf)
    # A definition may rightly be constant, but a constant parameter means that chains are stuck.
    is_parameter = np.arange(len(r_hat)) < facts.free.sum()
    r_hat[is_parameter & ~(columns["sd"] > _STUCK * np.abs(columns["mean"]))] = np.inf
    if r_hat.max() > MOST_R_HAT:
        name = columns["parameter"][r_hat.argmax()]
        yield problem(
            "high_r_hat",
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {name}, and should be under "
            f"{MOST_R_HAT}. Ask for more draws, or narrow the priors.",
        )


def check_ess(facts: Facts) -> Iterator[Finding]:
    columns = _columns(facts)
    ess = np.minimum(columns["ess_bulk"], columns["ess_tail"])
    if ess.min() < LEAST_ESS:
        name = columns["parameter"][ess.argmin()]
        yield problem(
            "low_ess",
            f"There are only {ess.min():.0f} effective draws of {name}, and {LEAST_ESS} are "
            "needed. Ask for more draws.",
        )


def converged_ess(facts: Facts) -> float:
    """Return the least bulk ESS of any parameter, or zero if R-hat or the ESS fails its check."""
    if any(check_r_hat(facts)) or any(check_ess(facts)):
        return 0.0
    return float(facts.summary["ess_bulk"][np.flatnonzero(facts.free)].min())


def are_apart(facts: Facts) -> bool:
    """Return whether the chains are in different places, and not merely too short."""
    return bool((_columns(facts)["r_hat"] > UNMIXED_R_HAT).any())


def may_have_converged(points: Array) -> bool:
    """Return whether chains that were cut short have a chance to pass the checks above."""
    if points.shape[1] < _FEWEST_DRAWS:
        return False
    state = mixing(points)
    return state.ess >= LEAST_ESS and state.r_hat <= MOST_R_HAT


def check_divergences(facts: Facts) -> Iterator[Finding]:
    if (found := facts.divergences).share > MOST_DIVERGENT:
        yield problem(
            "divergences",
            f"{found.count:,} of {found.countable:,} transitions ({found.share:.1%}) diverged, so "
            "part of the posterior may be missing. Narrow the priors, above all those of scales, "
            "and keep them out of where the equations have no solution.",
        )


def check_ensemble_length(facts: Facts) -> Iterator[Finding]:
    if facts.autocorrelation_times < LEAST_AUTOCORRELATION_TIMES:
        yield problem(
            "short_ensemble",
            f"emcee's chains are only {facts.autocorrelation_times:.0f} autocorrelation times "
            f"long, and {LEAST_AUTOCORRELATION_TIMES} are needed. Use the default sampler.",
        )


def _is_poorly_weighed(modes: ModeVisits) -> Array:
    """Return for each mode whether some chain never entered it, or the chains seldom crossed."""
    ess = convergence(modes.inside * 1.0)["ess_bulk"]
    return ~modes.inside.any(1).all(0) | (ess < _LEAST_WEIGHT_ESS)


def needs_evidence(modes: ModeVisits) -> bool:
    """Return whether `check_mode_weights` needs the log evidence, which takes many solves."""
    return bool((_is_poorly_weighed(modes) & (modes.shares <= LEAST_MODE_SHARE)).any())


def check_mode_weights(facts: Facts) -> Iterator[Finding]:
    """Chains that stay in the modes where they started say nothing about those modes' weights.

    A mode that has hardly any draws may still matter. So the mass that the search estimated for it
    is compared with the evidence, which is the mass around the draws.
    """
    if not (modes := facts.modes):
        return
    poorly_weighed = _is_poorly_weighed(modes)
    heavy = modes.log_masses > facts.log_evidence + np.log(LEAST_MODE_SHARE)
    matters = (modes.shares > LEAST_MODE_SHARE) | (poorly_weighed & heavy)
    if matters.sum() > 1 and (matters & poorly_weighed).any():
        yield problem(
            "unknown_mode_weights",
            f"The posterior has {matters.sum()} separate modes and the chains do not cross "
            "freely between them, so their weights are unknown. Use the default sampler, or "
            "priors that keep one mode.",
        )
