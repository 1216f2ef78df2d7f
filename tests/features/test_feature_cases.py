"""Each folder here has a model, and an answer that came from elsewhere."""

import json
from pathlib import Path

import numpy as np
import pytest

import bayesbundle as bb
from tests.problems import SEED, assert_matches

CASES = sorted(file.parent for file in Path(__file__).parent.glob("*/expected.json"))
# The answers give no kurtosis. That of a skewed posterior is about this.
KURTOSIS = 5


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_case_has_its_outside_answer(case):
    expected = json.loads((case / "expected.json").read_text())
    model, data = case / "model.toml", case / "data.csv"
    assert expected.keys() & {"simulation", "log_likelihood", "posterior"}
    if "simulation" in expected:
        found = bb.simulate(model, times=expected["simulation"]["time"])
        for key, values in expected["simulation"].items():
            np.testing.assert_allclose(found[key], values, rtol=2e-4)
    if "log_likelihood" in expected:
        assert bb.log_likelihood(model, data) == pytest.approx(expected["log_likelihood"], abs=0.01)
    if "posterior" in expected:
        answers = {k: (x["mean"], x["sd"], KURTOSIS) for k, x in expected["posterior"].items()}
        assert_matches(bb.fit(model, data, seed=SEED), answers)
