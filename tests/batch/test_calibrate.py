import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline
from scipy.stats import norm

import bayesbundle as bb
from bayesbundle.batch.calibrate import _Simulator
from bayesbundle.batch.calibration import Calibration
from bayesbundle.dataset.binding import bind
from bayesbundle.dataset.dataset import Series
from bayesbundle.expressions.graph import name
from bayesbundle.model.distribution import VALUE
from bayesbundle.model.model import spec_of
from bayesbundle.verdict.calibration import DRAWS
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


# Right fits fail `calibrate` at one seed in a hundred. The tests here allow far less.
CHANCE = 1e-5


@functools.cache
def log_ill():
    """For each day, a spline of SciPy's log I over the logs of the rates, less their medians."""
    axis = np.linspace(-1.2, 1.2, 49)
    beta, gamma = (x.ravel() for x in np.meshgrid(1.7 * np.exp(axis), 0.5 * np.exp(axis)))

    def rates(_, logs):
        s, i = np.exp(logs.reshape(2, -1)) / 763
        return np.concatenate([-beta * i, beta * s - gamma])

    start = np.repeat(np.log([762, 1]), beta.size)
    logs = solve_ivp(rates, (0, 14), start, t_eval=DAYS["time"], rtol=1e-8, atol=1e-8).y
    days = logs[beta.size :].reshape(len(axis), len(axis), -1).T
    return [RectBivariateSpline(axis, axis, day, kx=5, ky=5) for day in days]


def exact_quantiles(seed, fits):
    """By quadrature: the posterior mass below each true value, in each simulated data set."""
    design = bind(spec_of(bb.Model(**SIR)), DAYS)
    simulator, rows = _Simulator(design.columns, None, seed), []
    # The truth is the middle point, and the grid is finest there.
    steps = 0.01 * np.sinh(np.linspace(-5.5, 5.5, 121))
    for fit in fits:
        dataset = simulator(design.spec, (fit,))
        truth, _ = simulator.truth(dataset, fit)
        b, g = (
            np.log(truth["beta"].item() / 1.7) + steps,
            np.log(truth["gamma"].item() / 0.5) + steps,
        )
        logs = np.stack([day(b, g) for day in log_ill()], -1)
        likelihood = logs @ dataset.series[0].values - np.exp(logs).sum(-1)
        b, g = np.meshgrid(b, g, indexing="ij")
        mass = np.exp(likelihood - likelihood.max() - (b**2 + g**2) / (2 * 0.2**2))
        mass *= np.outer(np.gradient(steps), np.gradient(steps))
        sides = [np.sign((x - x[60, 60]).round(9)) for x in (b, g, b - g, likelihood)]
        rows.append([np.average((1 - side) / 2, weights=mass) for side in sides])
    return np.array(rows)


def departures(ranks, seed):
    """Each quantity's shift and stretch from the exact posteriors, in standard errors.

    Given the data, a right rank is binomial about the exact quantile. That leaves out the luck of
    the simulation, and so shows a bias several times smaller than uniformity can.
    """
    exact = exact_quantiles(seed, ranks.index)
    misses, variances = ranks.to_numpy() - DRAWS * exact, DRAWS * exact * (1 - exact)
    weights = np.stack([np.ones_like(exact), exact - 0.5])
    return (weights * misses).sum(1) / np.sqrt((weights**2 * variances).sum(1))


def agree(scores):
    return np.abs(scores).max() < norm.isf(CHANCE / 2 / scores.size)


# The quick calibration is the manual's example, which must end with status 0.
@pytest.mark.long
@pytest.mark.parametrize("fits", [60, 500])
def test_fits_of_an_sir_model_are_calibrated(tmp_path, fits):
    DAYS.to_csv(tmp_path / "data.csv", index=False)
    files = (write_model(tmp_path / "sir.toml", SIR), tmp_path / "data.csv")
    done = run("calibrate", *files, "--out", tmp_path, "--fits", fits, "--workers", 1)
    record = json.loads((tmp_path / "run.json").read_text())
    assert record["engine"] == "bundle"
    ranks = pd.read_csv(tmp_path / "ranks.csv", index_col="fit")
    assert len(ranks) + len(record["failed"]) == fits
    assert len(ranks) >= 0.95 * fits
    assert agree(departures(ranks, record["seed"]))
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="parameter")
    assert list(summary.index) == ["beta", "gamma", "R0", "log likelihood"]
    overall = len(summary) * summary["p_value"].min()
    assert overall > CHANCE
    assert done.status == (3 if overall < 0.01 else 0), done.out
    np.testing.assert_allclose(summary["coverage_90"], 0.9, atol=4 * np.sqrt(0.09 / fits))
    assert (tmp_path / "ranks.png").stat().st_size > 5000


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")
@pytest.mark.parametrize(
    "bias",
    [lambda noise, y: noise.log_density(1.005 * y), lambda noise, y: 1.6 * noise.log_density(y)],
    ids=["shifted", "overconfident"],
)
def test_quadrature_shows_a_slight_bias(monkeypatch, bias):
    monkeypatch.setattr(Series, "log_likelihood_of", lambda s, _: bias(s.distribution, name(VALUE)))
    calibration = bb.calibrate(bb.Model(**SIR), DAYS, fits=100, engine="solver", workers=1)
    assert not agree(departures(calibration.ranks(), 0))


@pytest.mark.long
@pytest.mark.parametrize(
    ("bias", "fault"),
    [
        (lambda noise, y: noise.log_density(1.15 * y), "gamma are too low"),
        (lambda noise, y: 5 * noise.log_density(y), "too narrow"),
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
    assert calibration.run["findings"][-1]["code"] == "failed_fits"


def test_uniform_ranks_seldom_fail():
    def passes(ranks):
        rows = {i: dict(zip("abc", row, strict=True)) for i, row in enumerate(ranks)}
        return Calibration(rows).trustworthy

    trials = np.random.default_rng(0).integers(DRAWS + 1, size=(100, 200, 3))
    assert sum(map(passes, trials)) >= 96
    trials[0, :20, 0] = 0
    assert not passes(trials[0])


def test_a_fault_of_the_tails_alone_is_not_called_a_shift():
    ranks = np.tile(np.arange(DRAWS + 1), 10).clip(1, DRAWS - 1)
    calibration = Calibration({i: {"a": rank} for i, rank in enumerate(ranks)})
    assert "a are off in their tails" in calibration.verdict
    assert [finding["code"] for finding in calibration.run["findings"]] == ["miscalibrated"]
