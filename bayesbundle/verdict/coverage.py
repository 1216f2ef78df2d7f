"""Checks for parts of the posterior that the draws may have missed."""

from collections.abc import Iterator

import numpy as np

from bayesbundle.runtime.errors import listed
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.convergence import LEAST_MODE_SHARE, converged_ess
from bayesbundle.verdict.facts import Facts
from bayesbundle.verdict.findings import Finding, caveat, problem
from bayesbundle.verdict.optimum import ENOUGH_RUNS

# A region that only one run of the search reached was found by luck.
_LEAST_SUCCESSES = 2
# With fewer successful runs than `ENOUGH_RUNS`, the search could well have missed a mode. For a
# population's chains the limit is lower, because each costs more.
ENOUGH_CHAINS = 3
# A user would ask why the draws miss a peak whose log density is higher by this many nats.
_MUCH_HIGHER = 5
# Fitting a few parameters to pure noise explains about this share of its scatter.
_LEAST_EXPLAINED = 0.1
# Sound chains leave about one effective draw's worth of mass beyond their reach in a heavy tail.
# This many are more than chance,
_MISSED_DRAWS = 5
# and matter to a summary if they are also this share of the posterior.
_NOTABLE_MISSED = 0.001
# With twice as many, and this share, the posterior is wrong.
_MOST_MISSED = 0.005
# If this many optima near the best were each reached once, the search had not finished.
MANY_SEEN_ONCE = 4
# If a larger share of steps out from the draws meet failed solves, more than a tail is cut off.
_MOST_CUT_OFF = 0.005
# A log density counts as high down to one nat under this quantile of the draws' own.
_HIGH_QUANTILE = 0.001


def check_search(facts: Facts) -> Iterator[Finding]:
    if not (search := facts.search):
        return
    count = f"Only {search.successes}" if search.successes else "None"
    runs = "chains from separate starts" if search.by_chains else "local optimisations"
    reached = f"{count} of {search.runs} {runs} reached these draws"
    if search.successes < _LEAST_SUCCESSES:
        yield problem(
            "found_by_luck",
            f"{reached}, so luck found them, and a better mode may well have been missed. Narrow "
            "the priors to the plausible orders of magnitude, or compare other seeds.",
        )
    elif search.successes < (ENOUGH_CHAINS if search.by_chains else ENOUGH_RUNS):
        yield caveat(
            "seldom_found", f"{reached}, so a better mode may exist: compare another seed."
        )


def check_best_optimum(facts: Facts) -> Iterator[Finding]:
    if not (search := facts.search):
        return
    if search.narrow_peak > _MUCH_HIGHER:
        yield caveat(
            "narrow_peak",
            f"A peak that is {search.narrow_peak:.0f} nats higher was left out, since it seems "
            "too narrow to hold any mass under these priors. `map` finds it. If it is the fit that "
            "you expect, narrow the priors around it.",
        )
    elif search.plateau:
        yield caveat(
            "plateau",
            f"The best fit lies on a plateau, where {listed(search.plateau)} can change with "
            f"little effect. {search.runs} local optimisations found no peak beside it, but a very "
            "narrow one could have been missed.",
        )


def check_constant(facts: Facts) -> Iterator[Finding]:
    if facts.explained_share < _LEAST_EXPLAINED:
        yield caveat(
            "no_better_than_constant",
            "The draws fit the data no better than a constant would. If the data do change, the "
            "model cannot follow them, or does so only in a narrow peak: look at the fit.",
        )


def check_modes_left_out(facts: Facts) -> Iterator[Finding]:
    if facts.search and facts.search.mass_left_out > LEAST_MODE_SHARE:
        yield problem(
            "too_many_modes",
            f"The posterior has more than {facts.search.modes} modes, and not all were sampled. "
            "Narrow the priors, or remove a symmetry such as a phase that may wrap around.",
        )


def check_rival_modes(facts: Facts) -> Iterator[Finding]:
    if facts.search and facts.search.rival_share > LEAST_MODE_SHARE:
        yield problem(
            "rival_mode",
            f"About {facts.search.rival_share:.0%} of the posterior lies in another mode, where "
            "two shared parameters swap roles or one changes sign. Only the heavier mode was "
            "sampled. Rule the other out with the priors.",
        )


def notable_share(facts: Facts) -> float:
    """Return the least share of missed mass that matters, and that chance does not explain."""
    return max(_MISSED_DRAWS / max(converged_ess(facts), 1), _NOTABLE_MISSED)


def missed_notably(facts: Facts) -> bool:
    return bool(facts.coverage and facts.coverage.missed > notable_share(facts))


def missed_too_much(facts: Facts) -> bool:
    limit = max(2 * _MISSED_DRAWS / max(converged_ess(facts), 1), _MOST_MISSED)
    return bool(facts.coverage and facts.coverage.missed > limit)


def check_missed_mass(facts: Facts) -> Iterator[Finding]:
    if not (facts.coverage and missed_notably(facts)):
        return
    share, names = facts.coverage.missed, listed(facts.coverage.parameters)
    where = f"About {share:.1%} of the posterior lies where the draws never went"
    where += f", at other values of {names}."
    if missed_too_much(facts):
        yield problem("missed_mass", f"{where} Use the default sampler, or narrow the priors.")
    else:
        yield caveat("thin_part_missed", where)


def check_second_estimate(facts: Facts) -> Iterator[Finding]:
    """Without a second estimate, only the search can have found a mode that lies apart."""
    search, coverage = facts.search, facts.coverage
    if not (search and coverage) or coverage.has_second_estimate:
        return
    runs = "chains from separate starts" if search.by_chains else "local optimisations"
    text = (
        "The independent second check for other good fits would have taken too long. So those "
        f"were sought only by a scan along each shared parameter, and by {search.runs} {runs}, of "
        f"which {search.successes} led to this posterior."
    )
    if search.seen_once >= MANY_SEEN_ONCE:
        text += f" They were still finding new optima: {search.seen_once} were reached only once."
    yield caveat("search_only", text)


def high_density_floor(lp: Array) -> float:
    """Return the log density above which a failed solve cuts the posterior off."""
    return float(np.quantile(lp, _HIGH_QUANTILE) - 1)


def check_failure_edge(facts: Facts) -> Iterator[Finding]:
    if not (edge := facts.failure_edge):
        return
    if edge.is_blow_up:
        yield caveat(
            "blow_up",
            f"The posterior ends where the equations have no solution: next to some of the draws, "
            f"{edge.cause}. Such values were given no probability.",
        )
    elif edge.share > _MOST_CUT_OFF:
        yield problem(
            "cut_off",
            f"The posterior is cut off where its density is still high, because there "
            f"{edge.cause}. What lies beyond is missing. {edge.remedy}, or exclude that region by "
            "the priors.",
        )
    else:
        text = f"A thin tail may be missing: next to a few of the draws, {edge.cause}."
        yield caveat("thin_tail_cut_off", text)
