"""Each case study's quick mode runs, draws its figures and finds what it must."""

import importlib

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")


def quick(name, folder, *figures):
    result = importlib.import_module(f"case_studies.{name}").main(folder, True)
    for figure in figures:
        assert (folder / f"{figure}.png").stat().st_size > 5000
    return result


@pytest.mark.long
def test_correlated_noise(tmp_path):
    results, widths = quick("correlated_noise", tmp_path, "corner")
    correlated = results["AR(1)"]
    assert correlated.trustworthy
    # The residuals are correlated, so independent noise is too sure of the rates.
    assert (correlated["rho"] > 0.2).mean() > 0.95
    for rate in ("beta", "delta"):
        assert correlated[rate].std() > 1.4 * results["independent"][rate].std()
    # The guide began as wide as the posterior. SVI keeps its centre, and narrows the noise's sites.
    assert widths[-3:].mean() < 0.9
    for name in ("alpha", "beta", "gamma", "delta", "rho"):
        shift = results["AR(1), SVI"][name].mean() - correlated[name].mean()
        assert abs(shift) < correlated[name].std(), name


@pytest.mark.long
def test_model_choice(tmp_path):
    fits, table = quick("model_choice", tmp_path, "one", "two")
    one, two = table.loc["one"], table.loc["two"]
    # Both measures choose two compartments, far beyond their own errors.
    assert two["loo_behind"] == 0
    assert one["loo_behind"] > 5 * one["loo_behind_se"] > 0
    assert two["log_evidence"] - one["log_evidence"] > 40
    assert table["log_evidence_se"].max() < 1
    misfits = [n for n, fit in fits.items() if any("systematically" in x for x in fit.advice)]
    assert misfits == ["one"]


def test_rebound_pendulum(tmp_path):
    posterior = quick("rebound_pendulum", tmp_path, "map", "corner")
    assert posterior.verified
    assert posterior.run["bundle_share"] > 0.9
    assert abs(posterior["k"].mean() - 3.5) < 4 * posterior["k"].std()


def test_curriculum(tmp_path):
    errors = quick("curriculum", tmp_path, "nullclines")
    # The default loss follows the first spike. The paper's makes for the fixed point, at v = -0.5.
    assert errors["default loss"]["first spike"] < 0.3
    assert errors["paper's loss, curriculum"]["first spike"] > 0.7


def test_efficiency(tmp_path):
    found = quick("efficiency", tmp_path, "efficiency")
    # Twice the steps divide each method's error by 2 to the power of its order.
    for method, order in {"Euler": 1, "RK4": 4}.items():
        *_, coarse, fine = found[method, "operations"].values()
        assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)
    # A network beats a larger table, and loses to RK4 with fewer operations.
    assert found["default loss", "bytes"][1544] < found["lookup table", "bytes"][2048]
    for loss in ("paper's loss", "default loss"):
        assert found["RK4", "operations"][480] < found[loss, "operations"][804]


def test_asteroid(tmp_path):
    grid, mcmc = (r.summary() for r in quick("asteroid", tmp_path, "grid", "mcmc").values())
    assert ((grid["mean"] - mcmc["mean"]).abs() < 0.15 * mcmc["sd"]).all()


def test_forecast(tmp_path):
    assert quick("forecast", tmp_path, "forecast") >= 6


@pytest.mark.long
def test_subjects(tmp_path):
    posterior = quick("subjects", tmp_path, "subjects", "corner", "parameters")
    assert posterior.trustworthy
    # Pinheiro and Bates's estimates for this model, from R's nlme.
    for name, published in {"lKe": -2.455, "mu_lKa": 0.466, "mu_lCl": -3.227}.items():
        assert abs(posterior[name].mean() - published) < 0.5 * posterior[name].std()


def test_petab_problem(tmp_path):
    posterior = quick("petab_problem", tmp_path, "fit")
    assert posterior.verified
    for name, truth in importlib.import_module("case_studies.petab_problem").TRUTH.items():
        logs = np.log(posterior[name] / truth)
        assert abs(logs.mean()) < 4 * logs.std() < 8, name
