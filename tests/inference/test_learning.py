"""Fits that learn an emulator while they sample, with modes, tempering and evidence."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import bayesbundle as bb
from bayesbundle.inference import pipeline, plan
from bayesbundle.inference.draw import tempering
from bayesbundle.inference.learn import joint_runner, rounds, surrogates
from bayesbundle.inference.samplers import NUTS
from bayesbundle.inference.verify.evidence import bridge
from bayesbundle.posterior import core
from bayesbundle.training import local
from tests.problems import (
    DECAY,
    ERRORS,
    SEED,
    assert_matches,
    decay_answer,
    decay_data,
    decay_model,
    log_integral,
    quadrature,
)

T, Y = decay_data().to_numpy().T
X0 = stats.truncnorm(-5 / 3, np.inf, 5, 3)


def log_likelihood(k, x0):
    return stats.norm(x0 * np.exp(-k * T), 0.3).logpdf(Y).sum(-1)


def assert_evidence(posterior, expected):
    found, error = posterior.run["log_evidence"], posterior.run["log_evidence_se"]
    assert abs(found - expected) < ERRORS * error < 0.1


def spoiled(fault):
    train = surrogates.train_emulator

    def untrained(old, solves, width, steps, seed):
        emulator = train(None, solves, width, 0, seed)
        emulator.network.layers[-1][:] = 0
        return emulator

    def wrong(old, solves, width, steps, seed):
        emulator = train(None, solves, width, 50, seed)
        return replace(emulator, centre=emulator.centre + 1.5 * solves.inputs.std(0))

    return {"untrained": untrained, "wrong": wrong}[fault]


@pytest.mark.parametrize("fault", ["untrained", "wrong"])
def test_a_useless_network_costs_acceptance_and_not_correctness(monkeypatch, fault):
    monkeypatch.setattr(surrogates, "train_emulator", spoiled(fault))
    monkeypatch.setattr(plan, "_CHEAP_GRADIENT", 0)
    monkeypatch.setattr(rounds.Rounds, "surrogate_pays", lambda _: True)
    posterior = bb.fit(decay_model(), decay_data())
    assert (posterior.run["engine"], posterior.run["delayed_acceptance"]) == ("bundle", True)
    assert_matches(posterior, decay_answer(decay_data()))


@pytest.mark.parametrize(("sd", "loosened"), [(0.3, True), (1e-6, False)])
def test_dear_solves_get_a_looser_tolerance_only_if_it_is_harmless(monkeypatch, sd, loosened):
    loosen, tolerances = joint_runner.loosened, []

    def watched(*args):
        exact, cost = loosen(*args)
        tolerances.append(exact.rtol)
        return exact, cost

    monkeypatch.setattr(joint_runner, "loosened", watched)
    monkeypatch.setattr(joint_runner, "DEAR_SOLVE", 0)
    adapted = plan.Plan(NUTS, tolerance=plan.Tolerance.LOOSE, adaptations=1, replicas=5)
    monkeypatch.setattr(pipeline, "first_plan", lambda _: adapted)
    y = 5 * np.exp(-0.7 * T) + sd * np.random.default_rng(SEED).standard_normal(len(T))
    # The solution is the decay plus sin(4 t), so that the tolerance sets the steps.
    model = decay_model(
        equations={"x": "-k*(x - sin(4*t)) + 4*cos(4*t)"},
        observations={"y": f"Normal(x - sin(4*t), {sd})"},
    )
    with warnings.catch_warnings(action="ignore", category=bb.UntrustworthyWarning):
        posterior = bb.fit(model, {"time": T, "y": y}, draws=None if loosened else 20)
    assert (tolerances[0] > 1e-6) == loosened
    if loosened:
        assert_matches(posterior, decay_answer(decay_data().assign(y=y)))
        assert posterior.run["verification"]["log_likelihood_error_sd"] < 0.02


def test_the_solver_takes_over_from_a_network_that_does_not_pay(monkeypatch):
    monkeypatch.setattr(surrogates, "train_emulator", spoiled("untrained"))
    monkeypatch.setattr(plan, "_CHEAP_GRADIENT", 0)
    posterior = bb.fit(decay_model(), decay_data())
    assert (posterior.run["engine"], posterior.bundle) == ("solver", None)
    assert_matches(posterior, decay_answer(decay_data()))


def test_an_easy_problem_needs_no_tempering_and_no_solve_for_each_draw(monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "_CHEAP_GRADIENT", 0)
    posterior = bb.fit(decay_model(), decay_data(), evidence=True)
    assert (posterior.run["heats"], posterior.run["bundle_share"]) == ([1], 1)
    assert_matches(posterior, decay_answer(decay_data()))

    def log_joint(k, x0):
        return log_likelihood(k, x0) + (stats.lognorm(1).logpdf(k) + X0.logpdf(x0))[..., 0]

    assert_evidence(posterior, log_integral(log_joint, k=(0.1, 2), x0=(2, 8)))
    assert "The log evidence is" in repr(posterior)

    # The bundle is whole though an emulator sampled: any state, at any time.
    k, x0, t = posterior["k"][0, :50], posterior["x0"][0, :50], np.array([0.123, 4.9])
    states = posterior.bundle(t, k=k, x0=x0)[..., 0]
    np.testing.assert_allclose(states, x0[:, None] * np.exp(-k[:, None] * t), atol=0.01)
    with pytest.raises(bb.InputError, match="outside"):
        posterior.bundle(t, k=50.0, x0=5.0)
    posterior.save(tmp_path)
    assert bb.Bundle.load(tmp_path / "bundle.safetensors").error == posterior.bundle.error


def two_modes(mean=0.0, squeeze=1):
    """The rate is r^2, or (squeeze r)^2 where r is negative, which makes that mode narrower."""
    priors = {"x0": DECAY["priors"]["x0"], "r": f"Normal({mean}, 1)"}
    return decay_model(definitions={"k": f"where(r < 0, {squeeze}*r, r)^2"}, priors=priors)


@pytest.mark.parametrize(
    ("mean", "squeeze", "engine"), [(0, 1, "bundle"), (0.8, 4, "bundle"), (-2, 20, "solver")]
)
def test_unequal_modes_get_their_true_weights_and_evidence(mean, squeeze, engine):
    def log_joint(r, x0):
        prior = stats.norm(mean, 1).logpdf(r) + X0.logpdf(x0)
        return log_likelihood(np.where(r < 0, squeeze * r, r) ** 2, x0) + prior[..., 0]

    sides = ((-1.3 / squeeze, -0.4 / squeeze), (0.4, 1.3))
    masses = [log_integral(log_joint, r=side, x0=(3, 7)) for side in sides]
    weight = np.exp(masses[0] - np.logaddexp(*masses))
    posterior = bb.fit(two_modes(mean, squeeze), decay_data(), evidence=True, engine=engine)
    assert posterior.trustworthy, posterior.verdict
    error = np.sqrt(weight * (1 - weight) / posterior.summary().loc["r", "ess_bulk"])
    assert abs(np.mean(posterior["r"] < 0) - weight) < ERRORS * error
    assert min(posterior.run["mode_shares"]) == pytest.approx(
        min(weight, 1 - weight), abs=ERRORS * error
    )
    assert_evidence(posterior, np.logaddexp(*masses))
    assert "several modes" in posterior.advice[0]


@pytest.mark.parametrize("chains", [1, 4])
def test_chains_that_cannot_cross_between_modes_are_not_trusted(monkeypatch, chains):
    tuning = tempering._ChainRun

    def unaided(target, exact, given, *rest):
        return tuning(target, exact, replace(given, mixture=None), *rest)

    monkeypatch.setattr(tempering, "_ChainRun", unaided)
    monkeypatch.setattr(plan.Problem, "may_temper", False)
    # The plan for a missed mode would temper, and so cross.
    monkeypatch.setattr(plan, "_MOST_WIDENINGS", 0)
    with pytest.warns(bb.UntrustworthyWarning, match="separate modes"):
        bb.fit(two_modes(), decay_data(), chains=chains, draws=1000, engine="solver")


def test_a_curved_ridge_that_runs_into_bounds():
    """Only the sum of two rates is known, and either may be all but absent."""
    priors = {"a": "Uniform(-4, 1)", "b": "Uniform(-2, 1)"}
    model = decay_model(definitions={"k": "10^a + 10^b"}, initial={"x": 5}, priors=priors)
    posterior = bb.fit(model, decay_data(), evidence=True)

    def log_joint(a, b):
        return log_likelihood(10**a + 10**b, 5) - np.log(15)

    # Cell centres, since the density is not zero at the bounds.
    inner = {"a": (-4 + 4.2 / 802, 0.2 - 4.2 / 802), "b": (-2 + 2.2 / 802, 0.2 - 2.2 / 802)}
    assert_matches(posterior, quadrature(log_joint, **inner))
    fine = {"a": (-4 + 4.2 / 1602, 0.2), "b": (-2 + 2.2 / 1602, 0.2)}
    assert_evidence(posterior, log_integral(log_joint, **fine))
    assert posterior.run["engine"] == "bundle"


def test_the_standard_error_of_the_evidence_is_its_spread():
    """Autocorrelated draws of a standard normal, against a proposal that is off."""
    rng, proposal, scores = np.random.default_rng(SEED), stats.norm(1, 0.8), []
    for _ in range(300):
        draws = rng.standard_normal((4, 400))
        for i in range(1, 400):
            draws[:, i] = 0.8 * draws[:, i - 1] + 0.6 * draws[:, i]
        ratios = (
            7 + stats.norm.logpdf(x) - proposal.logpdf(x) for x in (draws, rng.normal(1, 0.8, 900))
        )
        found, error = bridge(*ratios)
        scores.append((found - 7) / error)
    assert abs(np.mean(scores)) < ERRORS / np.sqrt(300)
    assert abs(np.std(scores) - 1) < ERRORS / np.sqrt(600)


def test_a_ratio_that_a_guard_keeps_from_being_zero_over_zero(monkeypatch):
    monkeypatch.setattr(plan, "_CHEAP_GRADIENT", 0)
    model = decay_model(
        equations={"x": "exp(-k*t)", "z": "1"},
        initial={"x": 0, "z": 0},
        priors={"k": "LogNormal(0, 1)"},
        observations={"y": "Normal(where(t > 0, 5*x/z, 5), 0.3)"},
    )

    def log_density(k):
        curve = 5 * special.exprel(-k * T)
        return stats.norm(curve, 0.3).logpdf(Y).sum(-1) + stats.lognorm(1).logpdf(k)[..., 0]

    posterior = bb.fit(model, decay_data())
    assert posterior.run["engine"] == "bundle"
    assert_matches(posterior, quadrature(log_density, k=(0.5, 6)))


def test_a_rough_bundle_says_so(monkeypatch):
    monkeypatch.setattr(plan, "_CHEAP_GRADIENT", 0)
    monkeypatch.setattr(local, "_SIZES", [((2,), 300, 1)])
    monkeypatch.setattr(core, "USABLE_ERROR", 1e-3)
    posterior = bb.fit(decay_model(), decay_data())
    assert posterior.trustworthy
    with pytest.warns(bb.UntrustworthyWarning, match="bundle is rough"):
        assert posterior.bundle.problems
