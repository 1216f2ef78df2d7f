"""Posteriors with a part that is easy to miss, against quadrature."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.inference import model_fit, pipeline, plan
from bayesbundle.inference.population.gibbs_runner import GibbsRunner
from bayesbundle.inference.search.model_search import ModelSearch
from bayesbundle.inference.verify.missed import beyond_reach
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.model.model import spec_of
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.verdict.diagnostics import mean_ess
from tests.generated.families import FAMILIES, generate
from tests.generated.quadrature import Marginal
from tests.generated.scoring import MOST_ERRORS, worst_miss
from tests.problems import ERRORS, FAULTS, SEED, decay_data, decay_model

pytestmark = pytest.mark.filterwarnings("ignore:.*looks like a NONMEM")


def case(name):
    folder = FAULTS / "missed" / name
    expected = json.loads((folder / "expected.json").read_text())
    return (folder / "model.toml", folder / "data.csv"), expected


def codes(result):
    return [finding["code"] for finding in result.run["findings"]]


def assert_right(posterior, answers):
    """The sds' errors are from the draws' own kurtosis, since small far modes make it large."""
    assert posterior.trustworthy, posterior.verdict
    for name, answer in answers.items():
        row, draws = posterior.summary().loc[name], posterior[name].ravel()
        error = ERRORS / min(row["ess_bulk"], row["ess_tail"]) ** 0.5
        assert abs(row["mean"] - answer["mean"]) < error * answer["sd"], name
        assert abs(row["sd"] / answer["sd"] - 1) < error * (stats.kurtosis(draws) + 2) ** 0.5 / 2, (
            name
        )
        if "q05" in answer:
            assert abs(np.mean(draws < answer["q05"]) - 0.05) < error * (0.05 * 0.95) ** 0.5, name


@pytest.mark.parametrize(
    "name",
    [
        *(
            "alias",
            "prior_conflict",
            "vague_gamma",
            "funnel_neck",
            pytest.param("subject_flipflop", marks=pytest.mark.long),
            "hidden_tone",
        ),
        pytest.param("evidence_modes", marks=pytest.mark.long),
    ],
)
def test_fit(name):
    files, expected = case(name)
    posterior = bb.fit(
        *files, evidence=name != "hidden_tone", draws=1500 if name != "vague_gamma" else None
    )
    assert_right(posterior, expected["posterior"])
    if "log_evidence" in posterior.run:
        miss = posterior.run["log_evidence"] - expected["log_evidence"]
        assert abs(miss) < ERRORS * posterior.run["log_evidence_se"] + 0.01


def test_fit_many_keeps_every_mode():
    files, expected = case("many_modes")
    (posterior,) = map((fits := bb.fit_many(*files, by="well", workers=1)).__getitem__, fits)
    assert_right(posterior, expected["posterior"])


@pytest.mark.parametrize(
    "family",
    [
        x
        if x in ("vague_prior", "censoring", "heavy_tails", "swapped_rates")
        else pytest.param(x, marks=pytest.mark.long)
        for x in FAMILIES
    ],
)
def test_a_generated_problem(family):
    problem = generate(family, 0)
    posterior = bb.fit(bb.Model(**problem.tables), problem.data, evidence=True)
    assert posterior.trustworthy, posterior.verdict
    errors, what = worst_miss(posterior, *problem.solve())
    assert errors < MOST_ERRORS, what


def test_the_score_fails_draws_that_lack_a_shelf():
    problem = generate("censoring", 0)
    posterior = bb.fit(bb.Model(**problem.tables), problem.data, evidence=True, engine="solver")
    marginals, log_evidence = problem.solve()
    k = marginals["k"]
    shelved = Marginal(np.append(0, k.edges), np.append(0.02, 0.98 * k.masses))
    assert worst_miss(posterior, {"k": shelved}, log_evidence)[0] > MOST_ERRORS
    assert worst_miss(posterior, marginals, log_evidence + 0.1)[0] > MOST_ERRORS


@pytest.fixture
def half_blind(monkeypatch):
    """The first search keeps only its heaviest mode."""
    locate = pipeline.locate
    monkeypatch.setattr(
        pipeline, "locate", lambda x: replace(found := locate(x), modes=found.modes[:1])
    )


def test_without_a_remedy_the_verdict_says_what_is_missing(monkeypatch, half_blind):
    monkeypatch.setattr(plan, "_MOST_WIDENINGS", 0)
    priors = {"r": "Normal(1, 1)", "x0": "Normal(5, 3)"}
    model = decay_model(definitions={"k": "r^2"}, priors=priors)
    with pytest.warns(bb.UntrustworthyWarning, match="never went, at other values of r"):
        posterior = bb.fit(model, decay_data(), engine="solver")
    assert posterior.run["converged"]
    # The likelihood is even in r, so the prior alone weighs the two modes.
    assert posterior.run["missed_mass"] == pytest.approx(
        special.expit(-2 * posterior["r"].mean()), abs=0.1
    )


def test_the_second_estimate_finds_a_mode_in_no_coordinates_direction(half_blind):
    """In the mirror image, both signs change."""
    model = decay_model(
        initial={"x": "a*b"},
        constants={"k": 0.7},
        priors={"a": "Normal(0, 3)", "b": "Normal(0, 3)"},
        observations={"y": "Normal(x, 0.3)", "z": "Normal(a^2, 0.2)"},
    )
    posterior = bb.fit(model, decay_data().assign(z=4.0), engine="solver", draws=1000)
    assert [x["ended"] for x in posterior.run["plans"]] == ["missed_mass", "finished"]
    assert np.mean(posterior["a"] > 0) == pytest.approx(0.5, abs=0.07)


def test_the_second_estimate_agrees_with_the_bridge(decay_fit):
    bridged = bb.fit(decay_model(), decay_data(), evidence=True, engine="solver").run[
        "log_evidence"
    ]
    assert decay_fit.run["log_evidence_from_prior"] == pytest.approx(bridged, abs=0.5)
    assert decay_fit.run["missed_mass"] < 0.001
    assert not decay_fit.run["caveats"]


def test_a_programs_funnel_keeps_its_neck():
    files, expected = case("funnel_neck")
    table = pd.read_csv(files[1])
    t, y = (torch.tensor(table[key].to_numpy().reshape(12, -1).T) for key in ("time", "y"))

    def program():
        mu = pyro.sample("mu", dist.Normal(10.0, 5.0))
        tau = pyro.sample("log_tau", dist.Uniform(np.log(1e-6), np.log(10))).exp()
        with pyro.plate("groups", 12):
            x0 = pyro.sample("x0", dist.Normal(mu, tau))
        pyro.sample("y", dist.Normal(x0 * torch.exp(-0.3 * t), 0.3).to_event(2), obs=y)

    posterior = bb.fit(program)
    assert posterior.trustworthy, posterior.verdict
    in_neck = np.mean(np.exp(posterior["log_tau"]) < expected["posterior"]["tau"]["q05"])
    ess = posterior.summary().loc["log_tau", "ess_tail"]
    assert in_neck == pytest.approx(0.05, abs=ERRORS * (0.05 * 0.95 / ess) ** 0.5)


def test_a_joint_sampler_is_told_that_the_subjects_have_too_many_modes():
    (model, data), _ = case("subject_flipflop")
    density = Density(Coordinates.of(bind(spec_of(model), data)))
    located = pipeline.locate(ModelSearch(density, Jobs(), np.random.default_rng(0), 8, 0.1))
    assert len(located.modes) == 16
    assert located.left_out > 0.5


def test_a_new_subject_gets_both_of_its_modes():
    files, expected = case("subject_flipflop")
    table = pd.read_csv(files[1])
    study = bb.fit(files[0], table[table["id"] != 1])
    answers = {key: expected["posterior"][key] for key in ("s", "ka[1]", "ke[1]")}
    assert_right(bb.update(study, table[table["id"] == 1]), answers)
    assert "were sought only by a scan" in study.verdict


def test_an_evidence_without_overlap_is_withheld(monkeypatch):
    monkeypatch.setattr(pipeline, "log_evidence", lambda *_: (-185.8, 1.1))
    posterior = bb.fit(decay_model(), decay_data(), evidence=True, engine="solver")
    assert np.isnan([posterior.run["log_evidence"], posterior.run["log_evidence_se"]]).all()
    assert codes(posterior) == ["no_evidence"]


def test_a_fit_no_better_than_a_constant_says_so():
    t = np.linspace(0, 20, 40)
    model = decay_model(priors={"k": "LogUniform(1e-4, 1)", "x0": "Normal(5, 3)"})
    posterior = bb.fit(model, {"time": t, "y": 5 + np.sin(3 * t)}, engine="solver")
    assert "no_better_than_constant" in codes(posterior)


def test_the_reach_of_draws():
    rng = np.random.default_rng(SEED)
    draws, fresh = (np.append(x, 20 + x / 100) for x in rng.standard_normal((2, 4000)))
    assert beyond_reach(draws, fresh).mean() < 0.001
    assert beyond_reach(draws, np.array([-8, 10, 19.9, 20.1])).all()


def test_a_subject_whose_data_conflict_with_its_prior():
    y = np.append(7, np.linspace(-1, 1, 7))[:, None] + [-0.02, 0, 0.02]
    model = bb.Model(
        equations={"x": "0"},
        initial={"x": "a"},
        priors={"s": "LogNormal(log(0.05), 0.001)"},
        groups={"column": "id", "priors": {"a": "Normal(0, 1)"}},
        observations={"y": "StudentT(1, x, s)"},
    )
    data = {"id": np.repeat(range(8), 3), "time": np.tile([1, 2, 3], 8), "y": y.ravel()}
    posterior, grid = bb.fit(model, data, draws=1000), np.linspace(-6, 9, 6001)
    logs = stats.cauchy.logpdf(y[0, :, None], grid, 0.05).sum(0) + stats.norm.logpdf(grid)
    assert posterior.trustworthy, posterior.verdict
    assert np.mean(posterior["a[0]"] > 5) == pytest.approx(
        special.softmax(logs) @ (grid > 5), abs=0.07
    )


def test_gibbs_sweeps_take_in_a_mode_that_they_missed(monkeypatch):
    """All chains begin at a positive r, and the likelihood is even in r."""
    monkeypatch.setattr(model_fit, "common_schedule", lambda _: None)
    scouts = GibbsRunner._scouts
    monkeypatch.setattr(
        GibbsRunner, "_scouts", lambda *args: [x for x in scouts(*args) if x.point[0] > 0]
    )
    monkeypatch.setattr(GibbsRunner, "_heaviest_side", lambda _, likely: (likely, 0.0))
    rng, t = np.random.default_rng(0), np.linspace(0.02, 0.5, 8)
    y = rng.normal(5, 0.5, (10, 1)) * np.exp(-4 * t) + rng.normal(0, 0.02, (10, 8))
    model = decay_model(
        definitions={"k": "r^2"},
        priors={"r": "Normal(0.25, 1)", "tau": "HalfNormal(1)"},
        groups={"column": "id", "priors": {"x0": "Normal(5, tau)"}},
        observations={"y": "Normal(x, 0.02)"},
    )
    data = {"id": np.repeat(range(10), 8), "time": np.tile(t, 10), "y": y.ravel()}
    posterior = bb.fit(model, data, draws=1000)
    assert posterior.trustworthy, posterior.verdict
    assert posterior.run["gibbs"]
    assert [x["ended"] for x in posterior.run["plans"]] == ["missed_mass", "finished"]
    expected = special.expit(-0.5 * np.abs(posterior["r"]).mean())
    error = ERRORS * (expected * (1 - expected) / mean_ess(1.0 * (posterior["r"] < 0))) ** 0.5
    assert np.mean(posterior["r"] < 0) == pytest.approx(expected, abs=error)


def test_a_new_subject_gets_a_narrow_mode_far_out_in_its_prior():
    """With Cauchy noise, the samples can also pass for outliers of a usual subject."""
    model = bb.Model(
        equations={"x": "0"},
        initial={"x": "a"},
        priors={"s": "LogNormal(log(0.01), 0.001)"},
        groups={"column": "id", "priors": {"a": "Normal(0, 1)"}},
        observations={"y": "StudentT(1, x, s)"},
    )
    offsets, times = np.array([-0.004, 0, 0.004]), [1, 2, 3]
    y = np.append(offsets, 0.5 + offsets)
    study = bb.fit(model, {"id": np.repeat([1, 2], 3), "time": 2 * times, "y": y}, engine="solver")
    posterior = bb.update(study, {"id": 3, "time": times, "y": 8.3 + offsets})
    grid = np.linspace(-6, 10, 160_001)
    logs = stats.cauchy.logpdf(8.3 + offsets[:, None], grid, 0.01).sum(0) + stats.norm.logpdf(grid)
    expected = special.softmax(logs) @ (grid > 8)
    assert 0.1 < expected < 0.9
    assert posterior.trustworthy, posterior.verdict
    assert np.mean(posterior["a[3]"] > 8) == pytest.approx(expected, abs=0.04)
