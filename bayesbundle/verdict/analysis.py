"""The checks of the answers to questions after a fit, and the sentences that state their
verdicts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesbundle.runtime.errors import counted, listed
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.findings import Finding, caveat, note, problem
from bayesbundle.verdict.propagation import (
    MOST_UNSOLVED,
    check_noise_steps,
    check_solver,
    check_unsolved,
)

# A forecast's intervals miss too often if chance would give so many misses this seldom.
_POOR_COVERAGE_LEVEL = 0.01
# An interval is unlike the fitted ones if it is this factor beyond their usual range, which
# months of 28 and 31 days are not.
_OTHER_SPACING = 1.25
# That range leaves out this share of them at each end, such as the few after a missed report.
_ODD_INTERVALS = 0.1
# The best option is no real choice if its chance is under this.
_POOR_CHANCE = 0.5
# A measurement that gains fewer nats than this narrows no interval by even a percent.
_LITTLE_GAIN = 0.01
# A tight solve may change the log likelihood at a profile's optimum and ends by this many nats.
_MOST_PROFILE_ERROR = 0.05
# A better optimum than the search's is worth a mention if it gains this many nats.
_NOTABLE_GAIN = 0.1
# One fit predicts better than another if it leads by so many standard errors, and so many nats.
_CLEAR_ERRORS, _CLEAR_NATS = 2.0, 4.0
# The evidence prefers a fit if it leads by so many nats, which are odds of 3 to 1 and 20 to 1.
_SOME_EVIDENCE, _STRONG_EVIDENCE = 1.1, 3.0
# NPDE are far from standard normal if their mean or their sd is off by this much, a size that
# matters,
_NPDE_OFF = 0.15
# and also by so many standard errors.
_NPDE_ERRORS = 3.5
# An area under a curve may change by this share when half its points are dropped.
_MOST_AREA_ERROR = 0.01


def check_source(source: Mapping[str, Any]) -> Iterator[Finding]:
    if not source["trustworthy"]:
        yield problem("untrusted_inputs", "It comes from a posterior that is not trustworthy.")


def check_forecast(
    source: Mapping[str, Any],
    error: float,
    unsolved: Mapping[str, float],
    undefined: Mapping[str, float],
    unresolved: float,
) -> Iterator[Finding]:
    """`source` is the run.json of the posterior, and `error` the solver's on a spot check.
    `unsolved` has each name's share of the draws without a value, and `undefined` that of derived
    quantities."""
    yield from check_source(source)
    yield from check_solver(error, "The forecast's tolerance", "Ask for earlier times.")
    yield from check_unsolved(unsolved)
    yield from check_noise_steps(unresolved)
    for key, share in ((key, share) for key, share in undefined.items() if share):
        text = f"{key} has no finite value for {share:.1%} of the draws, which it leaves out."
        yield note("undefined_quantity", text)


def check_scenario(changes_nothing: bool) -> Iterator[Finding]:
    if changes_nothing:
        yield caveat(
            "idle_scenario",
            "The scenario changes nothing at these times. Check that the model reads these names "
            "after the time from which they hold.",
        )


class Spacing(NamedTuple):
    """The lengths of the intervals of a count's fitted cells, and of its other forecast ones."""

    fitted: Array
    forecast: Array


def _range_text(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys([f"{low:.3g}", f"{high:.3g}"]))


def check_spacing(spacings: Mapping[str, Spacing]) -> Iterator[Finding]:
    """`spacings` has the counts whose noise is not Poisson."""
    columns: dict[tuple[str, str], list[str]] = {}
    for column, spacing in spacings.items():
        fitted, forecast = (np.sort(x[x > 0]) for x in spacing)
        if not len(fitted):
            continue
        odd = int(_ODD_INTERVALS * len(fitted))
        low, high = fitted[odd], fitted[-1 - odd]
        unlike = forecast[(forecast < low / _OTHER_SPACING) | (forecast > high * _OTHER_SPACING)]
        if len(unlike):
            lengths = _range_text(low, high), _range_text(unlike[0], unlike[-1])
            columns.setdefault(lengths, []).append(column)
    for (usual, other), names in columns.items():
        yield caveat(
            "other_spacing",
            f"The noise of {listed(names)} was fitted to counts over spans of {usual}, and is "
            f"applied here to spans of {other}. So the spread of these counts and of their totals "
            "depends on the spacing, and may be wrong. Ask for times at the spacing of the data.",
        )


def check_earlier_effect(begins: str | None) -> Iterator[Finding]:
    """`begins` is when the totals begin, if the scenario has changed anything by then."""
    if begins:
        yield note(
            "earlier_effect",
            f"The scenario already changes things before {begins}, and the totals leave that out. "
            "So their change is not the whole effect, such as all the cases averted. It may even "
            "have the opposite sign, as when an outbreak is delayed. For the whole effect, ask "
            "for times that begin before the scenario does.",
        )


def check_scores(scores: Mapping[str, Mapping[str, float]]) -> Iterator[Finding]:
    """`scores` has each column's row of `Prediction.scores`."""
    for column, row in scores.items():
        count, misses = int(row["cells"]), round(row["cells"] * (1 - row["coverage_90"]))
        text = (
            f"Of {counted(count, 'later value')} of {column}, {row['coverage_90']:.0%} lie in the "
            f"90% interval and {row['coverage_50']:.0%} in the 50% one. The mean CRPS is "
            f"{row['crps']:.3g}."
        )
        if special.bdtrc(misses - 1, count, 0.1) < _POOR_COVERAGE_LEVEL:
            remedy = (
                "That is too few: the model may lack something, or things changed after the fit."
            )
            yield caveat("poor_coverage", f"{text} {remedy}")
        else:
            yield note("scores", text)


def check_choice_made(
    chance: float, on_edge: Sequence[str], as_good: int, count: int
) -> Iterator[Finding]:
    """`as_good` of the `count` options cannot be told from the best, which has this `chance`."""
    if chance < _POOR_CHANCE:
        text = (
            "No option is likely to meet the target. Widen it, try others, or measure more first."
        )
        yield caveat("unlikely_target", text)
    if on_edge and chance > 0:
        text = (
            f"The best {listed(on_edge)} is at an end of the values tried, so one beyond may be "
            "better."
        )
        yield caveat("best_on_edge", text)
    if as_good and chance > 0:
        yield note("ties", f"It is nearly tied with {as_good} more of the {count} options.")


def check_design(reweighted: int, count: int, first_gain: float) -> Iterator[Finding]:
    """Of `count` picks, the first so many were found by reweighting."""
    if reweighted < count:
        which = f"After the first {reweighted}, the picks" if reweighted else "These measurements"
        yield caveat(
            "linearised_gain",
            f"{which} would say too much for reweighting, so their gains are from a linear "
            "approximation, and may be far off.",
        )
    if first_gain < _LITTLE_GAIN:
        text = (
            "No candidate would teach much, so their order means little. Try other times or "
            "conditions."
        )
        yield caveat("little_gain", text)


class ProfileFacts(NamedTuple):
    """The names of the profiles of each kind, and by how many nats they raised the optimum."""

    solver_error: float
    unfinished: list[str]
    cut_off: list[str]
    with_gaps: list[str]
    open_below: list[str]
    open_above: list[str]
    gained: float


def check_profiles(
    facts: ProfileFacts, is_approximate: bool, source: Mapping[str, Any] | None
) -> Iterator[Finding]:
    """`source` is the run.json of the fit whose draws stood in for a search, if any did."""
    yield from check_source(source) if source else ()
    if facts.unfinished:
        yield problem(
            "unfinished_profiles",
            f"The profiles of {listed(facts.unfinished)} were not finished, so their ends are "
            "missing or may be too close. Give more minutes, or narrow the priors' supports.",
        )
    if facts.solver_error > _MOST_PROFILE_ERROR:
        yield problem(
            "solver_disagrees",
            f"A tighter solve changes the log likelihood by {facts.solver_error:.2g} nats at an "
            "end of an interval. Narrow the priors' supports to where the equations are well "
            "behaved.",
        )
    if is_approximate:
        text = (
            "This is the likelihood of an extended Kalman filter, which only approximates the "
            "model's."
        )
        yield caveat("approximate_filter", text)
    if facts.cut_off:
        yield caveat(
            "profile_cut_off",
            f"Solves fail before the likelihood of {listed(facts.cut_off)} has fallen, so those "
            "ends count as open.",
        )
    if facts.with_gaps:
        yield caveat(
            "profile_gaps",
            f"The likelihood of {listed(facts.with_gaps)} has several peaks, and the interval "
            "spans them all, with values between that it rules out. Look at the curves.",
        )
    both = [key for key in facts.open_below if key in facts.open_above]
    for names, what in (
        (both, "no limit at all"),
        ([key for key in facts.open_below if key not in both], "no lower limit"),
        ([key for key in facts.open_above if key not in both], "no upper limit"),
    ):
        if names:
            yield note(
                "open_interval",
                f"Within the priors' supports, the data give {listed(names)} {what}.",
            )
    if facts.gained > _NOTABLE_GAIN:
        text = (
            f"A profile found an optimum {facts.gained:.3g} nats higher, and all began again from "
            "there."
        )
        yield note("better_optimum", text)


def check_rank(is_clear: bool) -> Iterator[Finding]:
    if not is_clear:
        yield caveat(
            "unclear_rank",
            "Some parameters have so small an effect that it cannot be told from none, so the line "
            "between the two is uncertain. Give [nominal] values near a good fit, or use profile.",
        )


def check_comparison(
    fits: Mapping[str, Mapping[str, float]], untrusted: Sequence[str], left_out: str
) -> Iterator[Finding]:
    """`fits` has each fit's row of the table, and `left_out` says what leave-one-out leaves out."""
    if untrusted:
        yield problem("untrusted_inputs", f"The fit {listed(untrusted)} is not trustworthy.")
    lacking = [key for key, row in fits.items() if np.isnan(row["log_evidence"])]
    if lacking:
        kind = caveat if left_out else problem
        remedy = "Fit it with evidence=True, or --evidence."
        yield kind("no_evidence", f"No evidence could be found for {listed(lacking)}. {remedy}")
    if not left_out:
        text = (
            "Leave-one-out needs fits of one kind, whose observations are independent of each "
            "other."
        )
        yield note("no_leave_one_out", text)
    elif shaky := [key for key, row in fits.items() if row["unreliable"]]:
        yield caveat(
            "thin_weights",
            f"Leave-one-out is unreliable for some of the {left_out}s of {listed(shaky)}, on which "
            "the fit rests heavily, so its elpd may be too high.",
        )


def check_records(source: Mapping[str, Any], unsolved: float, errors: Arrays) -> Iterator[Finding]:
    """`errors` are each column's NPDE, and `unsolved` the share of simulated cells with no
    value."""
    yield from check_exposure(source, 0.0, unsolved)
    for column, own in errors.items():
        own, missing = own[~np.isnan(own)], int(np.isnan(own).sum())
        if missing:
            text = (
                f"{missing:,} values of {column} have no NPDE, since their groups have too many "
                "cells."
            )
            yield caveat("no_npde", text)
        if len(own) < 2:
            continue
        text = (
            f"The NPDE of {column} have a mean of {own.mean():.2f} and an sd of "
            f"{own.std(ddof=1):.2f}."
        )
        misses = np.abs([own.mean(), own.std(ddof=1) - 1])
        if np.any(misses > np.maximum(_NPDE_OFF, _NPDE_ERRORS / np.sqrt([len(own), 2 * len(own)]))):
            yield note("npde_off", f"{text} They should be 0 and 1, so the model misses something.")
        else:
            yield note("npde", f"{text} That is as close to 0 and 1 as can be expected.")


def check_exposure(source: Mapping[str, Any], error: float, unsolved: float) -> Iterator[Finding]:
    yield from check_source(source)
    if unsolved > MOST_UNSOLVED:
        yield problem("unsolved_draws", f"{unsolved:.1%} of the solves failed. Narrow the priors.")
    if error > _MOST_AREA_ERROR:
        yield problem(
            "rough_area",
            f"The curve changes too quickly for its grid, so an area may be off by {error:.0%}. "
            "Give a shorter span, or use integral() in [derived].",
        )


def _of_comparison(run: Mapping[str, Any]) -> str:
    fits, sentences = run["fits"], []
    if not any(np.isnan(row["log_evidence"]) for row in fits.values()):
        best, second = sorted(fits, key=lambda key: -fits[key]["log_evidence"])[:2]
        lead = fits[best]["log_evidence"] - fits[second]["log_evidence"]
        how = "strongly favours" if lead > _STRONG_EVIDENCE else "favours"
        how = how if lead > _SOME_EVIDENCE else "hardly favours"
        sentences.append(f"The evidence {how} {best} over {second}, by {lead:.3g} nats.")
    if run["left_out"]:
        best, second = sorted(fits, key=lambda key: -np.nan_to_num(fits[key]["elpd"], nan=-np.inf))[
            :2
        ]
        lead, error = abs(fits[second]["elpd_difference"]), fits[second]["difference_se"]
        is_clear = lead > max(_CLEAR_ERRORS * error, _CLEAR_NATS)
        how = "better than" if is_clear else "not clearly better than"
        sentences.append(
            f"{best} predicts a left-out {run['left_out']} {how} {second}: by {lead:.3g} ± "
            f"{error:.2g} nats in all."
        )
    return " ".join(sentences)


def _of_identifiability(run: Mapping[str, Any]) -> str:
    if not (names := run["undetermined"]):
        return "With little enough noise, these measurements would determine every parameter."
    text = f"These measurements cannot determine {listed(names)}, even without noise."
    if run["combinations"]:
        text += f" They determine only {listed(run['combinations'])}."
    return (
        f"{text} The rest would come from the priors, and a fit may be slow. Fix a value, or "
        "measure more."
    )


def _grounds(run: Mapping[str, Any]) -> str:
    match run["question"]:
        case "predict":
            return (
                "This forecast can be trusted as far as the model can: it passed its numerical "
                "checks."
            )
        case "choose":
            best = ", ".join(f"{key} = {value}" for key, value in run["best"].items())
            mean = f", on average over {run['groups']:,} groups" * (run["groups"] > 1)
            return (
                f"The best option is {best}. It meets the target with a chance of "
                f"{run['chance']:.0%}{mean}."
            )
        case "design":
            return (
                "These measurements are expected to teach most about "
                f"{run['target'] or 'the parameters'}."
            )
        case "profile":
            return (
                f"These {100 * run['level']:.4g}% intervals can be trusted: other starts did not "
                f"widen them, and a tighter solve confirms their ends to {run['error']:.2g} nats."
            )
        case "compare":
            return _of_comparison(run)
        case "identifiability":
            return _of_identifiability(run)
    return "These figures can be trusted."


def answer_verdict(run: Mapping[str, Any]) -> str:
    """Return the verdict that an answer's run.json records, in sentences, with its caveats last."""
    sentences = [_grounds(run)] if run["trustworthy"] else ["Do not trust this.", *run["problems"]]
    return " ".join([*sentences, *run["caveats"]])
