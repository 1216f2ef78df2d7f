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


def test_correlated_noise(tmp_path):
    results = quick("correlated_noise", tmp_path, "corner")
    assert results["AR(1)"].trustworthy and not results["AR(1), SVI"].trustworthy
    # The residuals are correlated, so independent noise is too sure of the rates.
    assert (results["AR(1)"]["rho"] > 0.2).mean() > 0.95
    assert results["AR(1)"]["alpha"].std() > 1.2 * results["independent"]["alpha"].std()


def test_model_choice(tmp_path):
    table = quick("model_choice", tmp_path, "sir", "staged", "corner")
    assert sorted(table.index) == ["sir", "staged"]
    assert table["weight"].sum() == pytest.approx(1, abs=0.01)


def test_rebound_pendulum(tmp_path):
    posterior = quick("rebound_pendulum", tmp_path, "map", "corner")
    assert posterior.verified
    assert posterior.run["bundle_share"] > 0.9
    assert abs(posterior["k"].mean() - 3.5) < 4 * posterior["k"].std()


def test_curriculum(tmp_path):
    assert len(set(quick("curriculum", tmp_path, "nullclines").values())) == 3


def test_efficiency(tmp_path):
    errors = quick("efficiency", tmp_path, "efficiency")
    assert errors[-1] < errors[0]


def test_asteroid(tmp_path):
    grid, mcmc = (r.summary() for r in quick("asteroid", tmp_path, "grid", "mcmc").values())
    assert ((grid["mean"] - mcmc["mean"]).abs() < 0.15 * mcmc["sd"]).all()


def test_forecast(tmp_path):
    assert quick("forecast", tmp_path, "forecast") >= 6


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
