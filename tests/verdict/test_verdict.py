"""The findings on a posterior, from facts that are made up for each."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bayesbundle.posterior.core import summarise
from bayesbundle.verdict import coverage
from bayesbundle.verdict.facts import (
    Coverage,
    Divergences,
    Facts,
    FailureEdge,
    ModeVisits,
    SearchFacts,
)
from bayesbundle.verdict.findings import problem
from bayesbundle.verdict.slow_parameters import unmixed
from bayesbundle.verdict.time_limit import still_stand
from bayesbundle.verdict.verdict import verdict_of, verdict_text
from bayesbundle.verdict.verification import Verification

ROOT = Path(__file__).parents[2]
DRAWS = np.random.default_rng(0).standard_normal((4, 1000))
APART = np.arange(4.0)[:, None]


def facts(draws=DRAWS, outcome="kept", **changes):
    verification = Verification(np.zeros(draws.size), outcome)
    summary = summarise({"k": draws}, {}, verification, np.inf)
    stats = {"lp": -(draws**2) / 2}
    return replace(Facts({"k": draws}, summary, np.ones(1, bool), stats, verification), **changes)


def visits(second):
    return ModeVisits(np.stack([~second, second], axis=2), np.log([0.5, 0.5]))


# Each row has the facts, the findings' severities and codes, and whether the chains converged.
TABLE = [
    ({}, "", True),
    ({"draws": DRAWS + APART}, "problem high_r_hat problem low_ess note slow_parameters", False),
    ({"draws": np.ones((4, 1000))}, "problem high_r_hat note slow_parameters", False),
    ({"divergences": Divergences(1, 500)}, "", True),
    # Over all 4,000 draws, the share would be under the limit.
    ({"divergences": Divergences(2, 500)}, "problem divergences", False),
    ({"autocorrelation_times": 49}, "problem short_ensemble", False),
    ({"modes": visits(DRAWS > 0)}, "", True),
    ({"modes": visits(APART + 0 * DRAWS > 1)}, "problem unknown_mode_weights", False),
    ({"outcome": "failed"}, "problem unverified", True),
    ({"search": SearchFacts(42, 1)}, "problem found_by_luck", True),
    ({"search": SearchFacts(42, 3)}, "caveat seldom_found", True),
    ({"search": SearchFacts(8, 3, by_chains=True)}, "", True),
    ({"search": SearchFacts(42, 9, narrow_peak=6)}, "caveat narrow_peak", True),
    ({"search": SearchFacts(42, 9, plateau=["k"])}, "caveat plateau", True),
    ({"search": SearchFacts(42, 9, mass_left_out=0.02)}, "problem too_many_modes", True),
    ({"failure_edge": FailureEdge(0.006, "x blew up", "Bound x")}, "problem cut_off", True),
    ({"failure_edge": FailureEdge(0.004, "x blew up", "")}, "caveat thin_tail_cut_off", True),
    ({"failure_edge": FailureEdge(0.1, "x blew up", "", is_blow_up=True)}, "caveat blow_up", True),
    ({"coverage": Coverage(0.0009, ["k"], 1.0)}, "", True),
    ({"coverage": Coverage(0.003, ["k"], 1.0)}, "caveat thin_part_missed", True),
    ({"coverage": Coverage(0.006, ["k"], 1.0)}, "problem missed_mass", True),
    ({"coverage": Coverage(0, []), "search": SearchFacts(42, 9)}, "caveat search_only", True),
    ({"explained_share": 0.05}, "caveat no_better_than_constant", True),
    ({"log_evidence_se": 0.4}, "caveat no_evidence", True),
    ({"log_evidence_se": 0.2}, "note rough_evidence", True),
    ({"bundle_share": 0.4}, "note bundle_seldom_used", True),
    ({"failed_solves": 3}, "note failed_solves", True),
]


@pytest.mark.parametrize(("changes", "expected", "converged"), TABLE)
def test_findings(changes, expected, converged):
    run = verdict_of(facts(**changes)).record()
    assert " ".join(f"{x['severity']} {x['code']}" for x in run["findings"]) == expected
    assert run["converged"] == converged
    assert run["trustworthy"] == ("problem" not in expected)
    assert [x["text"] for x in run["findings"]] == run["problems"] + run["caveats"] + run["notes"]


def test_unconverged_chains_name_what_has_mixed_and_what_would_help():
    stuck = np.exp(DRAWS[::-1] + 3 * APART)
    draws = {"k": DRAWS, "a": stuck, "b": -2 * np.log(stuck) + 0.1 * DRAWS}
    summary = summarise(draws, {}, Verification(np.zeros(DRAWS.size), "kept"), np.inf)
    given = facts(free=np.ones(3, bool), summary=summary)
    given = replace(given, draws=draws)
    assert sorted(unmixed(given)) == ["a", "b"]
    (text,) = verdict_of(given).record()["notes"]
    assert re.fullmatch(
        r"1 of 3 parameters have mixed, but not (a and b|b and a)\. The draws of a span over 2 "
        r"decades, .*\. (a and b|b and a) move together, .*",
        text,
    )
    assert "only more draws" in verdict_of(facts(DRAWS[:, :90])).record()["notes"][0]


def test_a_new_check_needs_only_its_own_file(monkeypatch):
    def check_sign(facts):
        if facts.draws["k"].min() < 0:
            yield problem("negative", "Some draws are negative.")

    monkeypatch.setattr(coverage, "check_sign", check_sign, raising=False)
    run = verdict_of(facts()).record()
    assert verdict_text(run) == "Do not trust this posterior. Some draws are negative."
    assert run["converged"]
    assert verdict_of(facts(np.abs(DRAWS))).record()["trustworthy"]


def test_findings_are_made_only_in_the_package_verdict_and_the_docs_list_each():
    docs = (ROOT / "docs" / "findings.md").read_text("utf-8")
    codes = set()
    for path in (ROOT / "bayesbundle").rglob("*.py"):
        found = re.findall(r'(?<![.\w])(?:problem|caveat|note)\(\s*"(\w+)",', path.read_text())
        assert path.parent.name == "verdict" or not found
        codes.update(found)
    assert {"high_r_hat", "out_of_time", "miscalibrated"} < codes
    # That one is only ever a warning, and so reaches no file.
    assert {code for code in codes if f"| `{code}` |" not in docs} == {"inaccurate_densities"}


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (DRAWS[::-1, 500:], True),
        (DRAWS[:, :200] + APART, False),
        (DRAWS[:, :200] + 2, False),
        (DRAWS[:, :200] * 5, False),
        (DRAWS[:, :2], True),
        (DRAWS[:, :20] + 0.3 * APART - 0.45, True),
        (DRAWS[:, :2] + 10 * (APART == 0), False),
    ],
)
def test_earlier_draws_stand_only_if_later_chains_agree(later, expected):
    assert still_stand(DRAWS[..., None], later[..., None]) == expected
