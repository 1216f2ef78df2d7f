"""Small models, each of a kind that is easy to get wrong, against their closed forms."""

import json
import warnings

import pytest

import bayesbundle as bb
from tests.problems import ERRORS, FAULTS, assert_matches, decay_answer, decay_data, decay_model

CASES = [
    *("trough_times", "short_window", "daily_lamp", "steep_switch", "log_of_zero"),
    *("draining_tank", "sliding_switch", "stiff_bounce", "lagged_dose", "weekly_deaths"),
    "dose_rows",
]
SOLVER_CASES = sorted(f"solver/{x.name}" for x in (FAULTS / "solver").iterdir())
# None of these posteriors has a larger kurtosis.
KURTOSIS = 9


def files_and_answers(case):
    answers = json.loads((FAULTS / case / "expected.json").read_text())["posterior"]
    return (FAULTS / case / "model.toml", FAULTS / case / "data.csv"), answers


def assert_right(posterior, answers):
    for name, answer in answers.items():
        row = posterior.summary().loc[name]
        # The answers have an error of their own, as of 10,000 draws.
        error = ERRORS * (1 / min(row["ess_bulk"], row["ess_tail"]) + 1e-4) ** 0.5
        assert abs(row["mean"] - answer["mean"]) < error * answer["sd"], name
        assert abs(row["sd"] / answer["sd"] - 1) < error * ((KURTOSIS - 1) / 4) ** 0.5, name


pytestmark = pytest.mark.filterwarnings("ignore:.*looks like a NONMEM")


# Sliding is slow to sample, and the solver's own tests cover it quickly.
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=pytest.mark.long) if x == "sliding_switch" else x
        for x in CASES + SOLVER_CASES
    ],
)
def test_fit(case):
    files, answers = files_and_answers(case)
    posterior = bb.fit(*files, draws=1000)
    assert posterior.trustworthy, posterior.verdict
    assert_right(posterior, answers)


@pytest.mark.parametrize(
    "case", [*CASES[:2], *(pytest.param(x, marks=pytest.mark.long) for x in CASES[2:])]
)
def test_map_and_emcee_are_right_or_say_that_they_are_not(case):
    files, answers = files_and_answers(case)
    with warnings.catch_warnings(action="ignore", category=bb.UntrustworthyWarning):
        estimate = bb.find_map(*files)
        posterior = bb.fit(*files, sampler="emcee", draws=1000, chains=2)
    for name, answer in answers.items() if estimate.trustworthy else ():
        assert abs(estimate.parameters[name] - answer["mean"]) < 1.5 * answer["sd"], name
    if posterior.trustworthy:
        assert_right(posterior, answers)
    assert estimate.trustworthy or posterior.trustworthy


def test_emcee_is_trusted_and_right_on_a_plain_case():
    data = decay_data()
    assert_matches(posterior := bb.fit(decay_model(), data, sampler="emcee"), decay_answer(data))
    assert posterior.trustworthy


def test_map_crosses_a_deep_trough():
    files, _ = files_and_answers("solver/deep_trough")
    # This is where SciPy's Nelder-Mead ends, on the equation for log I.
    expected = {"beta": 0.4515927, "mu": 3.945142e-5}
    assert bb.find_map(*files).parameters == pytest.approx(expected, rel=1e-4)
