"""The checks of a probability."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from bayesbundle.verdict.findings import Finding, problem

# A probability's standard error may be this share of it.
_MOST_RELATIVE_ERROR = 0.2
# One draw may carry this share of it. Beyond that, the standard error is itself unreliable.
_MOST_TERM = 0.05
# The draws without a solution may weigh this share of it.
_MOST_UNSOLVED = 0.05
# A tighter tolerance may move it by this many standard errors, and may change the outcome of this
# share of the draws that are nearest to the condition's edge.
_MOST_SHIFT, _MOST_FLIPPED = 0.5, 0.1
# Subset simulation is rough, but is seldom too high by this factor.
_MOST_DISAGREEMENT = 8.0


class ProbabilityFacts(NamedTuple):
    """`walked` is the chance of the rarest event that subset simulation reached. That `is_reached`
    if it is the condition itself, and `is_beyond_reach` if no smaller chance can be found."""

    value: float
    error: float
    largest_term: float
    unsolved: float
    solver_shift: float
    flipped: float
    walked: float
    is_reached: bool
    is_beyond_reach: bool
    has_points: bool
    rtol: float


def is_solver_off(facts: ProbabilityFacts) -> bool:
    return facts.solver_shift > _MOST_SHIFT * facts.error or facts.flipped > _MOST_FLIPPED


def check_probability(facts: ProbabilityFacts, trusted_inputs: bool) -> Iterator[Finding]:
    if not trusted_inputs:
        yield problem("untrusted_inputs", "It comes from a posterior that is not trustworthy.")
    if is_solver_off(facts):
        yield problem(
            "solver_disagrees",
            f"Tolerances of {facts.rtol:g} and far less disagree on which draws meet the "
            "condition, as in a chaotic system, or where rounding decides it. Move its threshold, "
            "ask for an earlier time, or leave any rtol out.",
        )
    if facts.unsolved > _MOST_UNSOLVED * max(facts.value, facts.error):
        yield problem(
            "unsolved_draws",
            f"With a chance of {facts.unsolved:.2g} there is no solution, which counts as not "
            "meeting the condition. Narrow the inputs, or ask for an earlier time.",
        )
    is_rough = facts.error > _MOST_RELATIVE_ERROR * facts.value or facts.largest_term > _MOST_TERM
    if is_rough and facts.has_points:
        yield problem(
            "too_rare",
            "Too few of the given draws meet the condition. Give more, or give distributions.",
        )
    elif is_rough and not (facts.is_beyond_reach and facts.value < facts.walked):
        yield problem(
            "too_rare",
            "Too few draws met the condition for a precise figure. It may be impossible. If not, "
            "write it as a comparison of a smooth quantity, which shows the way to it.",
        )
    if facts.is_reached and facts.walked > _MOST_DISAGREEMENT * (facts.value + facts.error):
        yield problem(
            "estimates_disagree",
            f"A second method gives about {facts.walked:.1g}, so some way to meet the condition "
            "may have been missed. Ask for each way by itself.",
        )


def probability_verdict(run: Mapping[str, Any]) -> str:
    value, error = run["value"], run["standard_error"]
    figure = f"The probability is {value:.3g}, with a standard error of {error:.2g}."
    if not value and error:
        figure = f"No draw met the condition, so its probability is under about {error:.1g}."
    if not run["trustworthy"]:
        return " ".join([figure, "Do not trust it.", *run["problems"]])
    return f"{figure} It can be trusted."
