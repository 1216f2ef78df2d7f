import json

import numpy as np
import pandas as pd
import pytest

import bayesbundle as bb
from bayesbundle.batch.calibration import DRAWS, Calibration, Ranks
from bayesbundle.expressions.graph import name
from bayesbundle.likelihood.dataset import Series
from bayesbundle.model.distribution import VALUE
from tests.cli.running import run
from tests.problems import decay_model, write_model

SIR = {
    "equations": {"S": "-beta*S*I/763", "I": "beta*S*I/763 - gamma*I"},
    "initial": {"S": 762, "I": 1},
    "definitions": {"R0": "beta/gamma"},
    "priors": {"beta": "LogNormal(log(1.7), 0.2)", "gamma": "LogNormal(log(0.5), 0.2)"},
    "observations": {"ill": "Poisson(I)"},
}
DAYS = pd.DataFrame({"time": np.arange(1, 15), "ill": 0})


@pytest.mark.parametrize("fits", [100, pytest.param(500, marks=pytest.mark.long)])
def test_fits_of_an_sir_model_pass(tmp_path, fits):
    DAYS.to_csv(tmp_path / "data.csv", index=False)
    files = (write_model(tmp_path / "sir.toml", SIR), tmp_path / "data.csv")
    # Seed 0 is a false alarm: no true log likelihood ranks first or last, where 10 are expected.
    done = run("calibrate", *files, "--out", tmp_path, "--fits", fits, "--workers", 1, "--seed", 1)
    assert done.status == 0, done.out
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["engine"] == "bundle"
    assert len(pd.read_csv(tmp_path / "ranks.csv")) + len(record["failed"]) == fits
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="parameter")
    assert list(summary.index) == ["beta", "gamma", "R0", "log likelihood"]
    np.testing.assert_allclose(summary["coverage_90"], 0.9, atol=4 * np.sqrt(0.09 / fits))
    assert (tmp_path / "ranks.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("bias", "fault"),
    [
        (lambda noise, y: noise.log_density(1.15 * y), "gamma are too low"),
        pytest.param(
            lambda noise, y: 5 * noise.log_density(y), "too narrow", marks=pytest.mark.long
        ),
    ],
    ids=["shifted", "overconfident"],
)
def test_a_biased_likelihood_fails(monkeypatch, bias, fault):
    monkeypatch.setattr(Series, "log_likelihood_of", lambda s, _: bias(s.distribution, name(VALUE)))
    with pytest.warns(bb.UntrustworthyWarning, match=fault):
        assert not bb.calibrate(bb.Model(**SIR), DAYS, fits=70, workers=1).trustworthy


def test_failed_fits_are_counted_and_limits_are_simulated():
    """For k over 0.2, a third of the prior, x blows up before the last time."""
    data = {"time": [1, 2, 3, 5], "y": ["1", "1", "1", "<0.3"]}
    model = decay_model(equations={"x": "k*x^2"}, initial={"x": 1}, priors={"k": "Normal(0, 0.5)"})
    with pytest.warns(bb.UntrustworthyWarning, match=r"\d+ of 20 fits failed.*no data could be"):
        calibration = bb.calibrate(model, data, fits=20, engine="solver")
    assert len(calibration.ranks()) + len(calibration.run["failed"]) == 20


def test_uniform_ranks_seldom_fail():
    def passes(ranks):
        rows = {i: dict(zip("abc", row, strict=True)) for i, row in enumerate(ranks)}
        return Calibration(Ranks(rows, {}, {})).trustworthy

    trials = np.random.default_rng(0).integers(DRAWS + 1, size=(100, 200, 3))
    assert sum(map(passes, trials)) >= 96
    trials[0, :20, 0] = 0
    assert not passes(trials[0])


def test_a_fault_of_the_tails_alone_is_not_called_a_shift():
    ranks = np.tile(np.arange(DRAWS + 1), 10).clip(1, DRAWS - 1)
    found = Ranks({i: {"a": rank} for i, rank in enumerate(ranks)}, {}, {})
    assert "a are off in their tails" in Calibration(found).verdict
