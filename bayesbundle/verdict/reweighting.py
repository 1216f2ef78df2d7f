"""Further checks for draws that were given to `verify`, or reweighted from another posterior."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bayesbundle.runtime.errors import listed
from bayesbundle.verdict.convergence import LEAST_MODE_SHARE
from bayesbundle.verdict.findings import Finding, caveat, note, problem
from bayesbundle.verdict.verification import MOST_PARETO_K

# New rows can raise a region that the old draws never visited by about the exponential of their
# *surprise*: how far they move the posterior, plus how badly they fit, in nats. Beyond this much, a
# region with a ten-thousandth of the old mass could matter, so all rows are fitted anew.
MOST_SURPRISE = 6.0


def of_users_draws(moving_sites: Sequence[str], guide_failed: bool) -> Iterator[Finding]:
    """`moving_sites` are those whose support depends on another site, and was taken as fixed."""
    if moving_sites:
        yield problem(
            "moving_support",
            f"The support of {listed(moving_sites)} moves with another site, and Pyro's samplers "
            "and most guides fix it at their first trace. Sample a share or an excess with a fixed "
            "support, and compute the value from that.",
        )
    if guide_failed:
        text = "The guide is too far from the posterior. Use a richer one, or NUTS."
        yield problem("poor_guide", text)
    text = "No search for other modes was made: only the region of these draws was checked."
    yield note("no_search", text)


def of_update(
    study: Mapping[str, Any], pareto_k: float, left_out: float, converged: bool
) -> Iterator[Finding]:
    """`study` is the run.json of the posterior whose draws were reweighted. `left_out` is the
    largest share of any new group's mass in modes that were not sampled."""
    if left_out > LEAST_MODE_SHARE:
        yield problem(
            "too_many_modes",
            "These samples leave more modes open than could be sampled. Narrow the priors of the "
            "group's own parameters, or add samples.",
        )
    if not study["trustworthy"]:
        yield problem("untrusted_source", "The study's posterior is not trustworthy.")
    if pareto_k > MOST_PARETO_K or not converged:
        yield problem(
            "thin_weights",
            "Too few of the study's draws agree with these samples. Check the samples, or add them "
            "to the study's table and fit again.",
        )
    yield from inherited_caveats(study)


def inherited_caveats(source: Mapping[str, Any]) -> list[Finding]:
    return [caveat("source_caveat", text) for text in source.get("caveats", ())]


def of_left_out_groups(column: str, pareto_ks: Mapping[str, float]) -> Iterator[Finding]:
    if unreliable := [label for label, k in pareto_ks.items() if k > MOST_PARETO_K]:
        yield problem(
            "thin_weights",
            f"The estimate is unreliable for {column} {listed(unreliable)}, without which the "
            "posterior would be very different. Look at those data first.",
        )
