import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributions as td
from scipy import stats

import bayesbundle as bb
from bayesbundle.bundle.bundle import bundle_core
from bayesbundle.propagation import sensitivities, shoot, sobol_indices
from bayesbundle.runtime.threads import serial
from tests import problems
from tests.cli.running import run
from tests.problems import decay_model

# log x(t) is normal, with mean 1 - t/2 and variance 0.04 + (0.1 t)^2.
PRIORS = {"k": "Normal(0.5, 0.1)", "x0": "LogNormal(1, 0.2)"}
MODEL = decay_model(priors=PRIORS, observations={}, definitions={"logx": "log(x)"})
TIMES = [0.0, 1.0, 3.0]


def truth(t):
    return stats.lognorm(np.hypot(0.2, 0.1 * t), scale=np.exp(1 - t / 2))


def assert_is_lognormal(result, tolerance):
    assert result.trustworthy
    for t in TIMES:
        x, row = truth(t), result.summary().loc[t, "x"]
        expected = [x.mean(), x.std(), *x.ppf([0.05, 0.5, 0.95])]
        np.testing.assert_allclose(row, expected, rtol=0, atol=tolerance * x.std())


@pytest.fixture(scope="module")
def bundle():
    return bb.propagate(MODEL, TIMES).bundle


@pytest.mark.parametrize(
    ("design", "tolerance"), [("sobol", 0.01), ("random", 0.04), ("grid", 0.02)]
)
def test_priors_by_each_design_with_more_draws_than_are_kept(bundle, design, tolerance):
    # A grid resolves a quantile's level only to one over its side.
    draws = 1000**2 if design == "grid" else 100_000
    result = bb.propagate(
        MODEL, TIMES, bundle=bundle, design=design, draws=draws, histograms=["logx"]
    )
    assert_is_lognormal(result, tolerance)
    # The solver answers for any part of a tail in which the bundle is rough.
    assert result.run["bundle_share"] > 0.8
    assert 0 < result.run["error"] < 0.01
    density, (edges,) = result.histogram("logx", time=1)
    expected = np.diff(stats.norm(0.5, np.hypot(0.2, 0.1)).cdf(edges)) / np.diff(edges)
    np.testing.assert_allclose(density, expected, atol=10 * tolerance)


def test_torch_distributions_singly_and_jointly(bundle):
    each = {"k": td.Normal(0.5, 0.1), "x0": td.LogNormal(1.0, 0.2)}
    assert_is_lognormal(bb.propagate(decay_model(), TIMES, inputs=each, bundle=bundle), 0.01)
    joint = td.MultivariateNormal(
        torch.tensor([3.0, 0.5]), torch.tensor([[0.04, 0.016], [0.016, 0.01]])
    )
    for inputs in (joint, {("x0", "k"): joint}):
        drawn = bb.propagate(MODEL, 1, inputs=inputs, engine="solver").inputs
        np.testing.assert_allclose(
            np.cov(drawn["x0"], drawn["k"]), joint.covariance_matrix, rtol=0.01
        )
    no_quantiles = bb.propagate(
        MODEL, 0, inputs={"x0": td.Gamma(9.0, 3.0), "k": 1}, engine="solver"
    )
    np.testing.assert_allclose(no_quantiles.summary().loc[0, "x"][:2], [3, 1], atol=0.03)


def test_weighted_points_and_a_weight_function(bundle):
    k, x0 = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 1, 200), np.linspace(1, 7, 200)))

    def density(inputs):
        return 1e-200 * stats.norm(0.5, 0.1).pdf(inputs["k"]) * truth(0).pdf(inputs["x0"])

    points = {"k": k, "x0": x0}
    assert_is_lognormal(bb.propagate(MODEL, TIMES, inputs=points, weights=density(points)), 0.03)
    flat = decay_model(priors={}, ranges={"k": [0, 1], "x0": [1, 7]})
    result = bb.propagate(flat, TIMES, weights=density, draws=60_000, histograms=[("x", "x")])
    assert_is_lognormal(result, 0.02)
    density_2d, edges = result.histogram("x", "x", time=3)
    assert density_2d.sum() * np.prod(edges[:, 1] - edges[:, 0]) == pytest.approx(1, abs=0.002)


def test_few_effective_points_give_a_warning(bundle):
    with pytest.warns(bb.UntrustworthyWarning, match="effective points"):
        result = bb.propagate(
            MODEL, 1, bundle=bundle, weights=lambda x: np.exp(-1e8 * (x["k"] - 0.5) ** 2)
        )
    assert [finding["code"] for finding in result.run["findings"]] == ["few_effective_points"]


def test_a_forecast_past_the_data_gets_a_new_bundle(decay_fit):
    result = bb.propagate(decay_model(), [2, 9], inputs=decay_fit)
    x = (decay_fit["x0"] * np.exp(-9 * decay_fit["k"])).ravel()
    assert result.bundle.time_span == (0, 9)
    np.testing.assert_allclose(result["x"][:, 1], x, atol=0.1 * x.std())
    assert "set aside" in result.run["notes"][0]


def test_a_bad_bundle_is_set_aside(bundle):
    good = bundle_core(bundle)
    bad = bb.Bundle(replace(good, form=replace(good.form, mean=good.form.mean * 1.05)))
    result = bb.propagate(MODEL, TIMES, bundle=bad)
    assert_is_lognormal(result, 0.02)
    assert "is off by" in result.run["notes"][0]


def test_solutions_that_blow_up_are_counted():
    model = decay_model(
        equations={"x": "k*x^2"}, initial={"x": 1}, priors={"k": "Uniform(0, 1.25)"}
    )
    with pytest.warns(bb.UntrustworthyWarning, match="no finite value for 20.0%"):
        run = bb.propagate(model, 1, draws=1024).run
    assert run["engine"] == "solver"
    assert [finding["code"] for finding in run["findings"]] == ["unsolved_draws"]


def test_memory_is_flat_and_cores_do_not_matter(bundle):
    peaks = []
    for draws in (150_000, 900_000):
        tracemalloc.start()
        result = bb.propagate(MODEL, TIMES, bundle=bundle, draws=draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
    with serial():
        again = bb.propagate(MODEL, TIMES, bundle=bundle, draws=draws)
    pd.testing.assert_frame_equal(again.summary(), result.summary(), check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [-1]}, "before the start"),
        ({"times": []}, "one or more"),
        ({"inputs": {"kk": 1}}, "Did you mean 'k'"),
        ({"inputs": {"k": [1, 2], "x0": [1]}}, "differ in length"),
        ({"inputs": {"k": [1, 2]}, "weights": [1, -1]}, "not negative"),
        ({"design": "grid", "draws": 4}, "at least 9"),
        ({"histograms": ["y"]}, "no state or definition 'y'"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(bb.InputError, match=message):
        bb.propagate(MODEL, **{"times": 1, **options})


def test_sobol_indices_match_the_product_of_two_lognormals(bundle):
    indices = sobol_indices(MODEL, TIMES, bundle=bundle)
    for t in TIMES:
        parts = {"x0": np.expm1(0.04), "k": np.expm1(0.01 * t * t)}
        both = parts["x0"] * parts["k"]
        whole = sum(parts.values()) + both
        for name, part in parts.items():
            expected = [part / whole, (part + both) / whole]
            np.testing.assert_allclose(indices.loc[t, "x", name], expected, atol=0.005)
    assert len(bb.plot_sobol(indices).axes) == 2
    linked = decay_model(priors={"k": "Normal(1, 0.1)", "x0": "Normal(k, 1)"})
    with pytest.raises(bb.InputError, match="independent"):
        sobol_indices(linked, 1)


def test_sensitivities(bundle):
    t = np.array([3.0, 1.0])
    for source, tolerance in ((MODEL, 1e-7), (bundle, 0.02)):
        slopes = sensitivities(source, t, {"k": 0.5, "x0": [2.5, 3]})
        np.testing.assert_allclose(slopes["k"][1, :, 0], -3 * t * np.exp(-t / 2), tolerance)
        np.testing.assert_allclose(slopes["x0"][0, :, 0], np.exp(-t / 2), tolerance)


def test_shooting_finds_every_solution_and_no_false_one():
    oscillator, inputs = bb.Bundle.load("oscillator"), {"x0": 1, "v0": 0, "k": (0.5, 2)}
    found = [solution["k"] for solution in shoot(oscillator, 6, {"x": 0.5}, inputs, starts=10)]
    np.testing.assert_allclose(found, (np.array([5, 7]) * np.pi / 18) ** 2, rtol=1e-7)
    assert shoot(oscillator, 6, {"x": 1.5}, inputs, starts=4) == []


def test_the_command_with_every_output(tmp_path):
    model = problems.write_model(tmp_path / "m.toml", MODEL.to_dict())
    done = run(
        "propagate", model, "--times", 1, 3, "--out", tmp_path, "--sobol", "--density", "x", "logx"
    )
    assert done.status == 0
    assert (
        (tmp_path / "summary.csv").read_text().startswith("time,state,mean,sd,q05,q50,q95\n1.0,x,")
    )
    assert all(
        (tmp_path / name).exists() for name in ("fan.png", "density.png", "sobol.png", "sobol.csv")
    )
    assert np.load(tmp_path / "draws.npz")["draws"].shape == (16384, 2, 2)
    assert json.loads((tmp_path / "run.json").read_text())["verified"]


@problems.needs_reference
def test_the_asteroid_reference(tmp_path):
    model, fit, later = (
        problems.REFERENCE / "asteroid" / "model.toml",
        tmp_path / "a",
        tmp_path / "b",
    )
    assert run("fit", model, model.with_name("data.csv"), "--out", fit, "--no-plots").status == 0
    done = run(
        "propagate",
        model,
        "--times",
        1,
        2,
        3,
        4,
        5,
        "--posterior",
        fit,
        "--out",
        later,
        "--no-plots",
    )
    assert done.status == 0
    for folder in (fit, later):
        problems.assert_passes_reference("asteroid", folder)
