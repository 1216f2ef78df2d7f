"""The codes of the findings of `propagate`, `calibrate` and `fit_many`, at their thresholds."""

from pathlib import Path

import pytest

from bayesbundle.verdict.calibration import check_calibration, check_many, many_verdict
from bayesbundle.verdict.findings import Severity
from bayesbundle.verdict.propagation import check_densities, check_propagation

CODES = Path(__file__).parents[2] / "docs" / "findings.md"


def codes(findings):
    """Each must be a problem, and be listed in the manual."""
    findings = list(findings)
    for finding in findings:
        assert finding.severity == Severity.PROBLEM
        assert f"| `{finding.code}` |" in CODES.read_text("utf-8")
    return [finding.code for finding in findings]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, []),
        ({"trusted": False}, ["untrusted_inputs"]),
        ({"error": 0.021}, ["solver_disagrees"]),
        ({"effective_draws": 399}, ["few_effective_points"]),
        ({"effective_draws": 250, "draws": 1000}, []),
        ({"effective_draws": 10, "weighted": False}, []),
        ({"unsolved": 0.011}, ["unsolved_draws"]),
        ({"trusted": False, "unsolved": 1.0}, ["untrusted_inputs", "unsolved_draws"]),
    ],
)
def test_propagation(change, expected):
    run = {"error": 0.02, "effective_draws": 400, "draws": 4000, "rtol": 1e-7}
    run |= {"unsolved": 0.01, "weighted": True, "trusted": True} | change
    unsolved = {"x": 0.0, "y": run["unsolved"]}
    findings = check_propagation(run, unsolved, run["weighted"], run["trusted"])
    assert codes(findings) == expected


def test_densities():
    assert not list(check_densities(0.05))
    assert [finding.code for finding in check_densities(0.06)] == ["inaccurate_densities"]


@pytest.mark.parametrize(
    ("p_values", "failures", "expected"),
    [
        ([0.006, 0.5], 5, []),
        ([0.5, 0.004], 0, ["miscalibrated"]),
        ([0.0] * 7, 0, ["miscalibrated"] * 5),
        ([0.5], 6, ["failed_fits"]),
        ([], 100, ["failed_fits"]),
    ],
)
def test_calibration(p_values, failures, expected):
    row = {"mean_rank": 0.5, "coverage_50": 0.3, "coverage_90": 0.7}
    summary = {f"k{i}": row | {"p_value": p} for i, p in enumerate(p_values)}
    findings = check_calibration(summary, 100, ["no solution"] * failures)
    assert codes(findings) == expected


def test_many_fits():
    run = {"data_sets": 9, "finished": list("abcdefgh"), "trustworthy": False}
    run |= {"untrustworthy": list("abcdef"), "failed": {"g": "no solution"}}
    expected = ["untrustworthy_fits", "failed_fits", "unfinished"]
    assert codes(check_many(run)) == expected
    assert many_verdict(run) == (
        "1 of 9 data sets have a posterior that can be trusted. Do not trust: a, b, c, d, e and 1 "
        "more. Failed: g. The run was cut short. Repeat it to resume. fits.csv, or status(), gives "
        "the reasons."
    )
