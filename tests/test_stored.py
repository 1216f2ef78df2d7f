"""Files of each format, which every release must open. They are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.inference.draw.moves_kernel import STATS
from bayesbundle.inference.old_checkpoints import migrated
from bayesbundle.posterior.posterior import posterior_core
from bayesbundle.report.fit_plot import time_label
from bayesbundle.runtime.errors import InputWarning
from bayesbundle.training.checkpoint import TrainingCheckpoint

FORMAT_1 = Path(__file__).parent / "stored" / "format_1"
T = np.linspace(0, 4, 9)


def first_state(bundle, **inputs):
    pytest.importorskip("torch", reason="calling a bundle needs torch")
    return bundle(T, **inputs)[:, 0]


def clock_of(posterior):
    """The fit's figure has a calendar, and the words for its time give the unit and the origin."""
    assert "2020" in bb.plot_fit(posterior).axes[0].format_xdata(1)
    return time_label(posterior_core(posterior).dataset)


def test_a_result_folder():
    folder = FORMAT_1 / "fit"
    posterior, summary = bb.Posterior.load(folder), pd.read_csv(folder / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(posterior.summary(), summary)
    assert (
        posterior.run["verification"]
        == json.loads((folder / "run.json").read_text())["verification"]
    )
    assert posterior["x0[b]"].mean() == pytest.approx(summary.loc["x0[b]", "mean"])
    assert posterior.to_arviz().observed_data["observed"].size == 7
    assert clock_of(posterior) == "days since 2020-03-01"
    k, x0 = posterior["k"].mean(), posterior["x0"].mean()
    expected = x0 * np.exp(-k * T) + 2 * (T > 2.5) * np.exp(-k * (T - 2.5))
    np.testing.assert_allclose(first_state(posterior.bundle, k=k, x0=x0), expected, atol=0.01)


def test_a_pointwise_bundle():
    bundle = bb.Bundle.load(FORMAT_1 / "pointwise.safetensors")
    assert (bundle.form, bundle.ranges) == ("pointwise", {"k": (0.5, 1.0)})
    np.testing.assert_allclose(first_state(bundle, k=0.7), np.exp(-0.7 * T), atol=0.005)


def test_a_checkpoint(tmp_path):
    assert_resumes_training(shutil.copy(FORMAT_1 / "pointwise.checkpoint", tmp_path))


def assert_resumes_training(path, **more):
    assert 0 < TrainingCheckpoint.load(path, {}).counters["steps"] < 600
    model = bb.Model(
        equations={"x": "-k*x"}, initial={"x": 1}, time={"end": 4}, ranges={"k": [0.5, 1]}
    )
    options = {"method": "residual", "steps": 600, "width": 12, "depth": 2}
    bundle = bb.train(model, checkpoint=path, resume=True, **options, **more)
    np.testing.assert_allclose(first_state(bundle, k=0.7), np.exp(-0.7 * T), atol=0.005)


def test_a_checkpoint_of_a_fit(tmp_path):
    assert_resumes_a_fit(shutil.copytree(FORMAT_1.with_name("fit_checkpoint_1"), tmp_path / "copy"))


def assert_resumes_a_fit(folder):
    """It was stopped while it learned. The mirrored modes hold equal mass."""
    model = bb.Model(
        equations={"x": "-r^2*x"},
        initial={"x": 1},
        priors={"r": "Normal(0, 1)"},
        observations={"y": "Normal(x, 0.05)"},
    )
    data = {"time": [1, 2, 3], "y": [0.5, 0.25, 0.12]}
    posterior = bb.fit(model, data, checkpoint=folder, resume=True)
    assert posterior.trustworthy
    assert "The run went on from a checkpoint." in posterior.run["notes"]
    assert np.mean(posterior["r"] > 0) == pytest.approx(0.5, abs=0.05)
    assert np.median(posterior["r"] ** 2) == pytest.approx(np.log(2), abs=0.02)


def test_a_folder_of_many_fits():
    assert_opens_many_fits(FORMAT_1 / "many")


def assert_opens_many_fits(folder):
    fits = bb.Fits.load(folder)
    summary = pd.read_csv(folder / "summary.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(fits.summary(), summary)
    assert "findings" not in fits.run
    trusted = len(fits) - len(fits.run["untrustworthy"])
    assert fits.verdict.startswith(f"{trusted} of {len(fits)} data sets have a posterior")
    assert fits["b"]["k"].mean() == pytest.approx(summary.loc[("b", "k"), "mean"])


def test_format_2():
    folder = FORMAT_1.with_name("format_2") / "fit"
    posterior, summary = bb.Posterior.load(folder), pd.read_csv(folder / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(posterior.summary(), summary)
    assert posterior.run["format"] == json.loads((folder / "run.json").read_text())["format"] == 2
    assert clock_of(posterior) == "hours since 2020-03-01"
    k, bundle = posterior["k"].mean(), bb.Bundle.load(folder / "bundle.safetensors")
    np.testing.assert_allclose(first_state(bundle, k=k), np.exp(-k * T), atol=0.005)


def test_checkpoints_and_many_fits_of_format_2(tmp_path):
    folder = shutil.copytree(FORMAT_1.with_name("format_2"), tmp_path / "copy")
    assert_resumes_training(folder / "pointwise.checkpoint", batch=96)
    assert_resumes_a_fit(folder / "fit_checkpoint")
    assert_opens_many_fits(folder / "many")


def test_a_checkpoint_of_format_3(tmp_path):
    folder = FORMAT_1.with_name("format_3") / "fit_checkpoint"
    assert_resumes_a_fit(shutil.copytree(folder, tmp_path / "copy"))


@pytest.mark.parametrize(
    ("job", "steps", "expected"),
    [("draw", [0.5], [2, 80]), ("draw", [0.5, 0.1], [2, 2]), ("adapt", [0.5, 0.1], [2, 80])],
)
def test_old_results_gain_the_counts_of_divergences(job, steps, expected):
    stats = np.zeros((80, len(STATS)))
    stats[:2, STATS.index("diverging")] = 1
    stats[:, STATS.index("step_size")] = np.resize(steps, 80)
    label, result = migrated(f"{job} (4, 2) 1.5 80", {"stats": stats})
    assert (label, result["divergences"].tolist()) == (f"{job} (4, 2) 1.5 80", expected)


def test_a_fit_that_keeps_its_event_table():
    """Format 2 has this as an optional group, beside the log priors."""
    posterior = bb.Posterior.load(FORMAT_1.with_name("format_2_with_events") / "fit")
    assert "k" in posterior.to_arviz().log_prior and "prior_sensitive" in posterior.run
    later = {"ID": [1], "TIME": [6], "AMT": [5]}
    k = posterior["k"].reshape(-1, 1)
    found = bb.predict(posterior, [8], data=later)["x[1]"]
    np.testing.assert_allclose(found, 10 * np.exp(-8 * k) + 5 * np.exp(-2 * k), rtol=1e-6)


def opened(name):
    folder = FORMAT_1.parent / name
    posterior, summary = bb.Posterior.load(folder), pd.read_csv(folder / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(posterior.summary(), summary)
    assert posterior.run["findings"] == json.loads((folder / "run.json").read_text())["findings"]
    return posterior


# These examples have few draws, to keep them small.
FEW_DRAWS = pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")


@FEW_DRAWS
def test_a_fit_with_indices_a_curve_an_array_file_and_labels():
    """The array's file is not kept, since the fit holds its numbers."""
    posterior = opened("format_2_with_indices/fit")
    assert posterior.to_arviz().posterior["gain"]["site"].values.tolist() == ["a", "b"]
    assert bb.plot_fit(posterior).axes[0].get_xlabel() == "Time since the start (h)"
    fed = posterior["feed[1]"] + posterior["feed[2]"]
    exact = fed * (posterior["gain[a]"] + 0.5 * posterior["gain[b]"])
    np.testing.assert_allclose(bb.predict(posterior, [2])["x[a]"].ravel(), exact.ravel(), rtol=1e-6)


def test_a_fit_that_was_updated_with_more_rows():
    posterior, times = opened("format_2_updated/rows"), np.arange(1, 5)
    assert posterior.run["update"]["method"] == "moves"
    values = posterior.to_arviz().observed_data["observed"].values
    assert values.tolist() == [0.4, 1.1, 1.5, 2.1]
    exact = times @ values / (times @ times + (0.3 / 5) ** 2)
    assert posterior["b"].mean() == pytest.approx(exact, abs=0.01)


@FEW_DRAWS
def test_a_new_patients_posterior_remembers_its_study():
    posterior = opened("format_2_updated/patient")
    found = bb.predict(posterior, [3])["x[P]"]
    np.testing.assert_allclose(found.ravel(), 3 * posterior["b[P]"].ravel(), rtol=1e-6)
    with pytest.warns(InputWarning, match="already rests on rows of 2"):
        bb.update(posterior, {"id": [2], "time": [1], "y": [1.1]})


def test_a_fit_of_a_pyro_program():
    posterior = opened("format_2_of_a_program/fit")
    found, a = posterior.to_arviz(), posterior["a"]
    assert found.observed_data["y"].values.tolist() == [1, -1]
    np.testing.assert_allclose(found.log_likelihood["y"], stats.norm(a).logpdf([1, -1]), rtol=1e-5)
    np.testing.assert_allclose(found.log_prior["a"], stats.norm.logpdf(a), rtol=1e-5)


@pytest.mark.parametrize("question", ["predict", "profile"])
def test_an_answers_folder_is_replaced_whole(question, tmp_path):
    """Of an answer, only the run.json is read again, for the files that are its own."""
    folder = shutil.copytree(FORMAT_1.with_name("answers_1") / question, tmp_path / "copy")
    (folder / "mine.csv").write_text("1")
    model = bb.Model(
        equations={"x": "b"},
        initial={"x": 0},
        priors={"b": "Normal(0, 5)"},
        observations={"y": "Normal(x, 1)"},
    )
    bb.identifiability(model, {"time": [1], "y": [1]}).save(folder)
    assert {x.name for x in folder.glob("[!.]*")} == {"mine.csv", "run.json", "summary.csv"}
