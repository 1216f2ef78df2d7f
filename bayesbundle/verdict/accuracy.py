"""Checks that the log density behind the draws, and the evidence, were computed well."""

from collections.abc import Iterator

from bayesbundle.runtime.errors import counted
from bayesbundle.verdict.facts import Facts
from bayesbundle.verdict.findings import Finding, caveat, note, problem

# A standard error of this many nats rests on about ten draws, and may itself be far too small.
MOST_EVIDENCE_ERROR = 0.3
# One of this many leaves a Bayes factor uncertain by a third or so.
_ROUGH_EVIDENCE = 0.1
# A bundle that answers a smaller share of the evaluations than this saves little time.
_LEAST_BUNDLE_SHARE = 0.5


def check_verification(facts: Facts) -> Iterator[Finding]:
    if not facts.verification.passed:
        text = f"The draws could not be verified: {facts.verification.reason}."
        yield problem("unverified", text)


def check_evidence(facts: Facts) -> Iterator[Finding]:
    if not facts.log_evidence_se < MOST_EVIDENCE_ERROR:
        yield caveat(
            "no_evidence",
            "The log evidence is withheld, since no estimate of it was reliable. Ask for more "
            "draws, or compare models by their predictions.",
        )
    elif facts.log_evidence_se > _ROUGH_EVIDENCE:
        yield note("rough_evidence", "The log evidence is rough: ask for more draws to sharpen it.")


def check_bundle_share(facts: Facts) -> Iterator[Finding]:
    # A bundle is trained around one mode, so the solver is expected to answer in any other.
    if facts.bundle_share < _LEAST_BUNDLE_SHARE and not facts.modes:
        yield note(
            "bundle_seldom_used",
            f"The bundle answered only {facts.bundle_share:.0%} of evaluations: its region, time "
            "span or doses do not cover this fit. The solver answered the rest.",
        )


def check_failed_solves(facts: Facts) -> Iterator[Finding]:
    if count := facts.failed_solves:
        text = f"The sampler rejected {counted(count, 'trial point')} where a solve failed."
        yield note("failed_solves", text)
