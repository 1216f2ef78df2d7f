"""`fit` from end to end, and its safety net."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.bundle.bundle import bundle_core
from bayesbundle.dataset.binding import bind
from bayesbundle.inference import plan
from bayesbundle.inference.search.scout import can_scout
from bayesbundle.inference.search.starts import ModelStarts
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.model.model import spec_of
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.threads import serial
from tests import problems
from tests.problems import SEED, assert_matches, decay_answer, decay_data, decay_model, quadrature

ANSWER = decay_answer(decay_data())


def spoiled(posterior, factor):
    """The fit's bundle, with every change since the start too large by `factor`."""
    good = bundle_core(posterior.bundle)
    return replace(good, form=replace(good.form, mean=good.form.mean * factor))


def test_the_bundle_engine(decay_fit):
    assert_matches(decay_fit, ANSWER)
    assert decay_fit.run["engine"] == "bundle"
    assert decay_fit.run["bundle_share"] > 0.9
    assert decay_fit.summary()["ess_bulk"].min() > 2000


def test_the_solver_engine():
    posterior = bb.fit(decay_model(), decay_data(), engine="solver")
    assert_matches(posterior, ANSWER)
    assert (posterior.bundle, posterior.run["bundle_share"]) == (None, 0)


def test_one_seed_gives_one_result_on_any_number_of_cores(decay_fit):
    with serial():
        again = bb.fit(decay_model(), decay_data(), seed=1)
    np.testing.assert_array_equal(again["k"], decay_fit["k"])
    assert not np.array_equal(bb.fit(decay_model(), decay_data(), seed=2)["k"], decay_fit["k"])


def test_a_saved_bundle_serves_new_data_at_other_times(decay_fit, tmp_path):
    decay_fit.bundle.save(tmp_path / "b")
    data = decay_data(seed=3).assign(time=lambda d: 0.97 * d["time"])
    posterior = bb.fit(decay_model(), data, bundle=tmp_path / "b")
    assert_matches(posterior, decay_answer(data))
    assert posterior.bundle.error == decay_fit.bundle.error
    assert posterior.run["bundle_share"] > 0.8


def test_data_beyond_a_bundles_time_span_get_a_new_one(decay_fit):
    data = decay_data().assign(time=lambda d: 1.1 * d["time"])
    posterior = bb.fit(decay_model(), data, bundle=decay_fit.bundle)
    assert_matches(posterior, decay_answer(data))
    assert posterior.run["bundle_share"] > 0.8
    assert "before the data do" in posterior.run["notes"][0]


def test_the_priors_are_explored_on_a_bundle_only_if_it_is_right_all_over_them():
    model = bb.Model.from_file("oscillator").to_dict() | {"observations": {"y": "Normal(x, 0.1)"}}
    model["priors"] = {k: f"Uniform({a}, {b})" for k, (a, b) in model["ranges"].items()}
    times, good = np.arange(1.0, 7), bundle_core("oscillator")
    bad = replace(good, form=replace(good.form, functions=0.7 * good.form.functions))

    def scouts(bundle, **priors):
        own = bb.Model(**model | {"priors": model["priors"] | priors})
        dataset = bind(spec_of(own), {"time": times, "y": 0.5 * np.cos(times)})
        density, rng = Density(Coordinates.of(dataset)), np.random.default_rng(SEED)
        starts = ModelStarts(density.coordinates, rng)
        return can_scout(bundle, density, starts, starts.middle[None], Jobs())

    assert scouts(good) and not scouts(bad) and not scouts(good, k="Uniform(0.5, 5)")


def test_a_bundle_for_other_equations_is_refused(decay_fit):
    with pytest.raises(bb.InputError, match="equation of x differs"):
        bb.fit(decay_model(equations={"x": "-k*x^2"}), decay_data(), bundle=decay_fit.bundle)


def test_a_slightly_bad_bundle_is_corrected(decay_fit):
    posterior = bb.fit(decay_model(), decay_data(), bundle=bb.Bundle(spoiled(decay_fit, 1.025)))
    assert posterior.run["verification"]["outcome"] == "corrected"
    assert_matches(posterior, ANSWER)


def test_a_very_bad_bundle_is_replaced(decay_fit):
    posterior = bb.fit(decay_model(), decay_data(), bundle=bb.Bundle(spoiled(decay_fit, 1.12)))
    assert_matches(posterior, ANSWER)
    assert "set aside" in posterior.run["notes"][0]
    assert posterior.run["engine"] == "bundle"


@pytest.mark.parametrize("sampler", ["nuts", "emcee"])
def test_a_bad_bundle_that_slips_through_is_caught_by_its_draws(decay_fit, monkeypatch, sampler):
    monkeypatch.setattr(plan, "USABLE_ERROR", np.inf)
    bundle = bb.Bundle(spoiled(decay_fit, 1.12))
    posterior = bb.fit(decay_model(), decay_data(), bundle=bundle, sampler=sampler)
    assert_matches(posterior, ANSWER)
    assert ("rejected every move" if sampler == "nuts" else "set aside") in posterior.run["notes"][
        0
    ]


def test_a_region_that_misses_half_the_posterior(decay_fit):
    good = bundle_core(decay_fit.bundle)
    half = replace(good, region=replace(good.region, radius=np.sqrt(2 * np.log(2))))
    posterior = bb.fit(decay_model(), decay_data(), bundle=bb.Bundle(half))
    assert_matches(posterior, ANSWER)
    assert 0.3 < posterior.run["bundle_share"] < 0.65


def test_a_model_with_no_solution_for_much_of_its_prior():
    t = np.linspace(0, 1, 8)
    y = 1 / (1 - 0.6 * t) + np.random.default_rng(0).normal(0, 0.3, 8)
    model = decay_model(equations={"x": "k*x^2"}, initial={"x": 1}, priors={"k": "Uniform(0, 5)"})
    answer = quadrature(lambda k: stats.norm(1 / (1 - k * t), 0.3).logpdf(y).sum(-1), k=(0, 0.9))
    assert_matches(bb.fit(model, {"time": t, "y": y}), answer)


def test_a_parameter_outside_the_equations_needs_no_bundle():
    model = decay_model(
        equations={"x": "-x"},
        initial={"x": 1},
        priors={"a": "Normal(0, 1)"},
        observations={"y": "Normal(a*x, 1)"},
    )
    posterior = bb.fit(model, {"time": [0], "y": [2]})
    assert_matches(posterior, {"a": (1, 0.5**0.5, 3)})
    assert posterior.run["engine"] == "solver"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": {"x": "log(-k)"}}, "could not be solved for any prior draw"),
        (
            {"initial": {"x": 0}, "observations": {"y": "LogNormal(log(x), k)"}},
            "row 0, column 'y': no prior draw makes the data possible",
        ),
    ],
)
def test_an_impossible_fit_says_why(changes, message):
    with pytest.raises(bb.InputError, match=message):
        bb.fit(decay_model(**changes), {"time": [0, 1], "y": [1, 2]})


@problems.needs_reference
@pytest.mark.parametrize(
    "case",
    [
        "lynx_hare",
        "boarding_school",
        "cosmic_chronometers",
        "one_comp_mm",
        "theophylline",
        "bertozzi",
    ],
)
def test_reference_posteriors(case, tmp_path):
    folder, draws = problems.REFERENCE / case, 10_000 if case == "one_comp_mm" else None
    posterior = bb.fit(
        folder / "model.toml", folder / "data.csv", draws=draws, seed=1, evidence=True
    )
    posterior.summary().to_csv(tmp_path / "summary.csv")
    (tmp_path / "run.json").write_text(json.dumps(posterior.run))
    problems.assert_passes_reference(case, tmp_path)
    assert posterior.trustworthy
    assert posterior.run["bundle_share"] > 0.9


def test_a_very_long_table_gets_a_whole_bundle():
    t = np.linspace(0, 3, 10_500)
    y = np.random.default_rng(0).normal(2 * np.exp(-t), 0.5)
    model = bb.Model(
        equations={"x": "-x"},
        initial={"x": "x0"},
        priors={"x0": "Normal(0, 10)"},
        observations={"y": "Normal(x, 0.5)"},
    )
    posterior, shape = bb.fit(model, {"time": t, "y": y}, draws=500), np.exp(-t)
    assert posterior._result.bundle is not None
    sd = 0.5 / np.linalg.norm(shape)
    assert posterior["x0"].mean() == pytest.approx(shape @ y / (shape @ shape), abs=0.25 * sd)
    assert posterior["x0"].std() == pytest.approx(sd, rel=0.15)


def test_a_bundle_does_not_hide_a_mode_that_is_too_narrow_for_it_to_have_learned():
    """Only within 0.003 of k = 2.5 can the rate be as low as the data's."""
    model = bb.Model(
        time={"end": 3},
        equations={"x": "-(1.2 + 0.05*(k - 1)^2 - 0.3125*exp(-((k - 2.5)/0.003)^2))*x"},
        initial={"x": 1},
        priors={"k": "Uniform(0.2, 3)"},
        ranges={"k": [0.2, 3]},
        observations={"y": "Normal(x, 0.02)"},
    )
    times, bundle = np.linspace(0.25, 3, 12), bb.train(model, steps=300)
    # This bundle's own record of its errors shows nothing amiss.
    bundle = bb.Bundle(replace(bundle_core(bundle), error={}))
    posterior = bb.fit(model, {"time": times, "y": np.exp(-times)}, bundle=bundle, seed=SEED)
    assert np.mean(posterior["k"] > 2.4) > 0.99
