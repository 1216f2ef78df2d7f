"""Each case study's quick mode runs, draws its figures and finds what it must."""

import importlib

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")


def quick(name, folder, *figures):
    result = importlib.import_module(f"case_studies.{name}").main(folder, True)
    for figure in figures:
        assert (folder / f"{figure}.png").stat().st_size > 5000
    return result


def test_correlated_noise(tmp_path):
    results = quick("correlated_noise", tmp_path, "corner")
    assert results["AR(1), NUTS"].run["verification"]["log_likelihood_error_sd"] < 0.5
    assert not any(posterior.trustworthy for posterior in results.values())


def test_model_choice(tmp_path):
    table = quick("model_choice", tmp_path, "sir", "staged", "corner")
    assert sorted(table.index) == ["sir", "staged"]
    assert table["weight"].sum() == pytest.approx(1, abs=0.01)
