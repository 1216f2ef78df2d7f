"""The checks of results that are made of many fits: those of `calibrate` and of `fit_many`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayesbundle.runtime.types import Array
from bayesbundle.verdict.findings import Finding, problem

# A rank is among this many evenly spaced draws, so it is one of 100 values.
DRAWS = 99
# The chance that right posteriors fail, over all quantities and tests together.
_FALSE_ALARM = 0.01
# Failed fits have no ranks, so a larger share of them would leave much of the prior untested.
_MOST_FAILED = 0.05
# A verdict names at most this many quantities or data sets, so that it stays readable.
_MOST_NAMED = 5


def p_value(ranks: Array) -> float:
    """Test whether one quantity's ranks are uniform. A Kolmogorov-Smirnov test sees a shift and, on
    folded ranks, a wrong width. It is blunt in the tails, so the outermost 2% are counted too."""
    from scipy import stats

    u = (ranks + np.random.default_rng(0).random(len(ranks))) / (DRAWS + 1)
    tests = [stats.kstest(x, "uniform") for x in (u, np.abs(2 * u - 1))]
    tests.append(stats.binomtest(int(np.isin(ranks, (0, DRAWS)).sum()), len(u), 2 / (DRAWS + 1)))
    return float(min(len(tests) * min(test.pvalue for test in tests), 1))


def _fault(row: Mapping[str, float], count: int) -> str:
    """Say in which way posteriors are wrong, from the summary of `count` ranks."""
    shift, width = row["mean_rank"] - 0.5, row["coverage_50"] - 0.5
    # In standard errors: those of a uniform's mean, and of a fair coin's.
    shifted, stretched = np.abs([shift * 12**0.5, width * 2]) * count**0.5
    if max(shifted, stretched) < 2:
        return "off in their tails"
    if shifted > stretched:
        return "too low" if shift > 0 else "too high"
    return "too wide" if width > 0 else "too narrow"


def check_calibration(
    summary: Mapping[str, Mapping[str, float]], fits: int, failures: Sequence[str]
) -> Iterator[Finding]:
    """`summary` has each quantity's row of summary.csv, and `failures` each failed fit's reason."""
    for name, row in sorted(summary.items(), key=lambda item: item[1]["p_value"])[:_MOST_NAMED]:
        if row["p_value"] * len(summary) < _FALSE_ALARM:
            yield problem(
                "miscalibrated",
                f"The posteriors of {name} are {_fault(row, fits - len(failures))}: their 90% "
                f"intervals hold the truth {row['coverage_90']:.0%} of the time "
                f"(p = {row['p_value']:.1g}).",
            )
    if len(failures) > _MOST_FAILED * fits:
        yield problem(
            "failed_fits",
            f"{len(failures)} of {fits} fits failed or could not be trusted, so much of the prior "
            f"went untested. The first: {failures[0]}",
        )


def calibration_verdict(run: Mapping[str, Any]) -> str:
    failed = f"{len(run['failed'])} of {run['fits']} fits failed"
    if not run["trustworthy"]:
        return " ".join([f"Calibration failed ({failed}).", *run["problems"]])
    return (
        "Calibration passed: the true values fall in their posteriors as often as they "
        f"should. {failed}."
    )


def check_many(run: Mapping[str, Any]) -> Iterator[Finding]:
    """Check `fit_many`'s run.json, by keys that every released format has."""
    for key, heading in (("untrustworthy", "Do not trust"), ("failed", "Failed")):
        if labels := list(run[key]):
            more = f" and {len(labels) - _MOST_NAMED} more" * (len(labels) > _MOST_NAMED)
            yield problem(f"{key}_fits", f"{heading}: {', '.join(labels[:_MOST_NAMED])}{more}.")
    if len(run["finished"]) < run["data_sets"]:
        yield problem("unfinished", "The run was cut short. Repeat it to resume.")


def many_verdict(run: Mapping[str, Any]) -> str:
    good = len(run["finished"]) - len(run["failed"]) - len(run["untrustworthy"])
    if run["trustworthy"]:
        return f"All {good:,} posteriors can be trusted: converged, and verified."
    return (
        f"{good:,} of {run['data_sets']:,} data sets have a posterior that can be trusted. "
        f"{' '.join(x.text for x in check_many(run))} fits.csv, or status(), gives the reasons."
    )
