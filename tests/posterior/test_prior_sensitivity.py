"""Sensitivity to the priors' strength, against normal models in which it has a closed form."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bayesbundle as bb
from tests.problems import SEED


def fit(priors, values=(0.0, 0.0), **tables):
    model = bb.Model(
        equations={"x": 0},
        initial={"x": 0},
        priors=priors,
        observations={"y": "Normal(a, 1)", "z": "Normal(b, 1)"},
        **tables,
    )
    return bb.fit(model, {"time": [1], "y": [values[0]], "z": [values[1]]}, seed=SEED)


def test_the_moves_are_those_of_the_closed_form(tmp_path):
    posterior = fit(
        {"a": "Normal(0, 0.7)", "b": "Normal(0, 10)"}, (2, 3), definitions={"twice": "2*a"}
    )
    found = posterior.run["prior_sensitivity"]
    assert posterior.run["prior_sensitive"] == ["a"] and list(found) == ["a", "twice"]
    for key, strength in (("weaker", 0.5), ("stronger", 2)):
        variance = 1 / (1 + strength / 0.49)
        exact = stats.norm.ppf([0.05, 0.5, 0.95], 2 * variance, variance**0.5)
        np.testing.assert_allclose(found["a"][key], exact, atol=0.25)
    assert "rests partly on the priors" in " ".join(posterior.advice)
    assert "moved the posterior of a" in posterior.methods
    posterior.save(tmp_path)
    logs = bb.Posterior.load(tmp_path).to_arviz()["log_prior"]
    np.testing.assert_allclose(logs["a"], stats.norm(0, 0.7).logpdf(posterior["a"]))


def test_a_prior_that_names_another_parameter_is_a_belief_too():
    """Nothing observed tells of c, so however tight its prior is, s stays as its own has it."""
    priors = {"a": "Normal(0, 30)", "b": "Normal(a, 1)", "s": "LogNormal(0, 2)"}
    posterior = fit(priors | {"c": "Normal(0, s)"}, (0, 6), definitions={"z_score": "c/s"})
    found = posterior.run["prior_sensitivity"]
    assert found["b"]["prior"] == "b" and found["s"]["prior"] == "s"
    for key, strength in (("weaker", 0.5), ("stronger", 2)):
        covariance = np.linalg.inv(np.eye(2) + strength * np.array([[1 + 1 / 900, -1], [-1, 1]]))
        exact = stats.norm.ppf([0.05, 0.5, 0.95], 6 * covariance[1, 1], covariance[1, 1] ** 0.5)
        np.testing.assert_allclose(found["b"][key], exact, atol=0.25)
        assert np.log(found["s"][key][1]) == pytest.approx(0, abs=0.5)


def test_a_flat_prior_matters_only_where_the_draws_reach_its_bound():
    posterior = fit({"a": "Uniform(-0.5, 1000)", "b": "Uniform(-5, 1000)"})
    assert posterior.run["prior_sensitive"] == ["a"]


def test_a_program_reports_it_too(tmp_path):
    def program():
        a, b = pyro.sample("a", dist.Normal(0.0, 0.7)), pyro.sample("b", dist.Normal(0.0, 30.0))
        c = pyro.sample("c", dist.Normal(b, 0.1))
        pyro.sample(
            "y", dist.Normal(torch.stack([a, c]), 1.0).to_event(1), obs=torch.tensor([2.0, 3])
        )

    posterior = bb.fit(program, seed=SEED)
    assert posterior.run["prior_sensitive"] == ["a"]
    posterior.save(tmp_path)
    logs = bb.Posterior.load(tmp_path).to_arviz()["log_prior"]
    assert set(logs.data_vars) == {"a", "b"}
    assert logs["b"].values == pytest.approx(stats.norm(0, 30).logpdf(posterior["b"]), rel=1e-5)


def test_a_bound_that_cuts_a_wide_prior_counts():
    priors = {"a": "Normal(0, 100, high=1)", "b": "Normal(0, 100, high=9)"}
    assert fit(priors, (3, 3)).run["prior_sensitive"] == ["a"]
