"""Doses, forcing, detection limits, groups and stiffness, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import torch
from pyro import poutine
from scipy import integrate, stats

import bayesbundle as bb
from tests.problems import ERRORS, assert_matches, decay_model, quadrature

TIMES = np.arange(0.5, 8.1, 0.5)
LEVELS = [2.0, 0.0, 5.0]


def boluses(t, k, times, amounts):
    """A measurement at a dose's own time comes before it."""
    pairs = zip(times, np.broadcast_to(amounts, len(times)), strict=True)
    return sum(a * (t > s) * np.exp(-k * np.maximum(t - s, 0)) for s, a in pairs)


def infusion(t, k, begins, ends, rate):
    since_begun, since_ended = np.maximum(t - begins, 0), np.maximum(t - ends, 0)
    return rate / k * (np.exp(-k * since_ended) - np.exp(-k * since_begun))


def steps(t, k):
    parts = zip([0, 3, 5], [3, 5, np.inf], LEVELS, strict=True)
    return sum(infusion(t, k, *part) for part in parts)


def ramp(t, k):
    """Of the input min(t, 4)."""
    return sum(s * (u / k + np.expm1(-k * u) / k**2) for s, u in ((1, t), (-1, (t - 4).clip(0))))


def column(values):
    return [values.get(time, np.nan) for time in TIMES]


FORCED = {"equations": {"x": "f*u - k*x"}}
# Each has its tables, its extra columns, and x / f as a function of t and k.
REGIMENS = {
    "repeated doses": (
        {"doses": {"x": {"amount": 4, "every": 2, "count": 3, "factor": "f"}}},
        {},
        lambda t, k: boluses(t, k, [0, 2, 4], 4),
    ),
    "doses in the table": (
        {"doses": {"x": {"amount": "mg", "duration": "hours", "factor": "f"}}},
        {"mg": column({1: 5, 4: 6}), "hours": column({4: 1.5})},
        lambda t, k: boluses(t, k, [1], 5) + infusion(t, k, 4, 5.5, 4),
    ),
    "an infusion": (
        {"doses": {"x": {"amount": 9, "times": 0.7, "duration": 3, "factor": "f"}}},
        {},
        lambda t, k: infusion(t, k, 0.7, 3.7, 3),
    ),
    "step forcing": (
        FORCED | {"inputs": {"u": {"column": "feed", "interpolation": "step"}}},
        {"feed": column(dict(zip([0.5, 3, 5], LEVELS, strict=True)))},
        steps,
    ),
    "interpolated forcing": (
        FORCED | {"inputs": {"u": {"times": [0, 4], "values": [0, 4]}}},
        {},
        ramp,
    ),
}
PRIORS = {"k": "LogNormal(0, 1)", "f": "LogNormal(0, 1)"}


def log_prior(k, f):
    return (stats.lognorm(1).logpdf(k) + stats.lognorm(1).logpdf(f))[..., 0]


def regimen(name):
    tables, columns, shape = REGIMENS[name]
    y = shape(TIMES, 0.6) + np.random.default_rng(0).normal(0, 0.3, len(TIMES))
    answers = quadrature(
        lambda k, f: stats.norm(f * shape(TIMES, k), 0.3).logpdf(y).sum(-1) + log_prior(k, f),
        k=(0.2, 1.5),
        f=(0.5, 2.0),
    )
    model = decay_model(initial={"x": 0}, priors=PRIORS, **tables)
    return model, {"time": TIMES, "y": y, **columns}, shape, answers


@pytest.mark.parametrize("name", REGIMENS)
def test_a_regimen_is_fitted_and_carried_forward_as_its_closed_form(name):
    model, data, shape, answers = regimen(name)
    posterior = bb.fit(model, data, seed=1)
    assert_matches(posterior, answers)
    assert posterior.run["bundle_share"] > 0.9
    times = np.array([2, 2 + 1e-9, 3.7, 4, 4.001, 7.3])
    for engine, tolerance in (("solver", 1e-5), ("bundle", 0.01)):
        carried = bb.propagate(model, times, inputs=posterior, engine=engine, draws=500)
        k, f = (carried.inputs[key][:, None] for key in PRIORS)
        assert carried.run["engine"] == engine
        np.testing.assert_allclose(carried["x"], f * shape(times, k), atol=tolerance)


class Trial:
    """Two subjects with their own doses, a forcing and both kinds of limit: all at once."""

    model = decay_model(
        equations={"x": "f*u/10 - k*x"},
        initial={"x": 0},
        priors=PRIORS,
        groups={"column": "id"},
        doses={"x": {"amount": "mg", "factor": "f"}},
        inputs={"u": {"times": [0, 3, 5], "values": LEVELS, "interpolation": "step"}},
    )

    @staticmethod
    def curves(k, f):
        parts = [boluses(TIMES, k, [1, when], 4) + steps(TIMES, k) / 10 for when in (3, 6)]
        return f * np.concatenate(parts, -1)

    y = curves(0.6, 1.0) + np.random.default_rng(1).normal(0, 0.3, 2 * len(TIMES))
    data = pd.DataFrame(
        {
            "id": np.repeat(["a", "b"], len(TIMES)),
            "time": np.tile(TIMES, 2),
            "mg": column({1: 4, 3: 4}) + column({1: 4, 6: 4}),
            "y": np.where(y < 1.2, "<1.2", np.where(y > 3, ">3", y.astype(str))),
        }
    )

    @classmethod
    def log_density(cls, k, f):
        noise, y = stats.norm(cls.curves(k, f), 0.3), cls.y
        terms = np.where(
            y < 1.2, noise.logcdf(1.2), np.where(y > 3, noise.logsf(3), noise.logpdf(y))
        )
        return terms.sum(-1) + log_prior(k, f)


@pytest.mark.parametrize("sampler", ["nuts", pytest.param("pyro", marks=pytest.mark.long), "emcee"])
def test_every_sampler_takes_groups_doses_forcing_and_limits(sampler):
    draws = 700 if sampler == "pyro" else None
    posterior = bb.fit(Trial.model, Trial.data, sampler=sampler, draws=draws, seed=1)
    assert_matches(posterior, quadrature(Trial.log_density, k=(0.2, 1.2), f=(0.5, 1.8)))
    # An emulator serves groups with different doses, and a whole bundle cannot.
    assert (posterior.run["engine"], posterior.bundle) == ("bundle", None)


def test_map_pyro_and_propagate_take_them_too():
    estimate = bb.find_map(Trial.model, Trial.data)
    optimum = np.array([[estimate.parameters[key]] for key in PRIORS])
    assert estimate.log_posterior == pytest.approx(Trial.log_density(*optimum), abs=1e-5)
    for step in 1e-3 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]):
        assert Trial.log_density(*optimum + step[:, None]) < estimate.log_posterior

    values = {key: torch.tensor(x, dtype=torch.float64) for key, x in estimate.parameters.items()}
    given = poutine.condition(bb.pyro_model(Trial.model, Trial.data), values)
    joint = poutine.trace(given).get_trace().log_prob_sum().item()
    assert joint == pytest.approx(estimate.log_posterior, abs=1e-4)

    carried = bb.propagate(Trial.model, TIMES, inputs=estimate.parameters, data=Trial.data)
    paths = np.hstack([carried["x[a]"], carried["x[b]"]])
    np.testing.assert_allclose(paths[0], Trial.curves(*optimum), atol=1e-5)


def test_limits_through_a_bundle():
    t = np.linspace(0, 5, 12)
    y = 5 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.3, 12)
    posterior = bb.fit(
        decay_model(initial={"x": "f"}, priors=PRIORS),
        {"time": t, "y": np.where(y < 1, "<1", y.astype(str))},
    )

    def log_density(k, f):
        noise = stats.norm(f * np.exp(-k * t), 0.3)
        return np.where(y < 1, noise.logcdf(1), noise.logpdf(y)).sum(-1) + log_prior(k, f)

    assert_matches(posterior, quadrature(log_density, k=(0.3, 1.5), f=(3, 7)))
    assert posterior.run["bundle_share"] > 0.9


@pytest.mark.parametrize("noise", [0.03, 4.0], ids=["strong data", "weak data"])
def test_a_hierarchy_needs_no_reparametrising(noise):
    """With x = a exp(-t), each subject's a integrates out in closed form."""
    rng, rows = np.random.default_rng(2), []
    for subject in range(8):
        t, a = rng.uniform(0, 1, 2 + subject % 3), rng.normal(3, 0.7)
        rows += [(subject, s, rng.normal(a * np.exp(-s), noise)) for s in t]
    data = pd.DataFrame(rows, columns=["id", "time", "y"])
    model = bb.Model(
        equations={"x": "-x"},
        initial={"x": "a"},
        priors={"mu": "Normal(0, 5)", "tau": "HalfNormal(1)"},
        groups={"column": "id", "priors": {"a": "Normal(mu, tau)"}},
        observations={"y": f"Normal(x, {noise})"},
    )
    weight = np.exp(-2 * data["time"]).groupby(data["id"]).sum().to_numpy()
    alone = (data["y"] * np.exp(-data["time"])).groupby(data["id"]).sum().to_numpy() / weight

    def log_density(mu, tau):
        marginal = stats.norm(mu, np.sqrt(tau**2 + noise**2 / weight)).logpdf(alone).sum(-1)
        return marginal + (stats.norm(0, 5).logpdf(mu) + stats.norm.logpdf(tau))[..., 0]

    posterior = bb.fit(model, data, seed=1)
    assert_matches(posterior, quadrature(log_density, mu=(-6, 12), tau=(0.006, 4.806)))
    assert posterior.run["divergences"] <= 2
    assert posterior.run["bundle_share"] > 0.9
    assert posterior["a"].shape[2] == 8
    np.testing.assert_array_equal(posterior["a[3]"], posterior["a"][..., 3])


def test_robertsons_kinetics_over_ten_decades():
    t, truth = np.geomspace(1e-4, 1e6, 21), np.log([0.04, 3e7, 1e4])

    def logs(point):
        k1, k2, k3 = np.exp(point)

        def rates(_, y):
            forward, back, away = k1 * y[0], k3 * y[1] * y[2], k2 * y[1] ** 2
            return [back - forward, forward - back - away, away]

        y = integrate.odeint(rates, [1, 0, 0], [0, *t], tfirst=True, rtol=1e-10, atol=1e-18)
        return np.log(y[1:, :2])

    y = logs(truth) + np.random.default_rng(0).normal(0, 0.03, (len(t), 2))
    model = bb.Model(
        equations={"A": "k3*B*C - k1*A", "B": "k1*A - k3*B*C - k2*B^2", "C": "k2*B^2"},
        initial={"A": 1, "B": 0, "C": 0},
        priors={"k1": "LogUniform(1e-3, 1)", "k2": "LogUniform(1e6, 1e9)"}
        | {"k3": "LogUniform(1e3, 1e5)"},
        observations={key: f"LogNormal(log({key}), 0.03)" for key in "AB"},
    )
    posterior = bb.fit(model, {"time": t, "A": np.exp(y[:, 0]), "B": np.exp(y[:, 1])}, seed=1)
    assert posterior.trustworthy

    # The posterior of the logs is so narrow that it is the Gaussian of least squares.
    point = truth
    for _ in range(2):
        slopes = np.array([(logs(point + h) - logs(point - h)).ravel() for h in np.eye(3) / 1e3])
        slopes = slopes.T * 500
        point = point + np.linalg.lstsq(slopes, (y - logs(point)).ravel())[0]
    sds = 0.03 * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    ess = posterior.summary()["ess_bulk"].min()
    for name, mean, sd in zip(model.parameters, point, sds, strict=True):
        assert abs(np.log(posterior[name]).mean() - mean) < ERRORS * sd / np.sqrt(ess)
        assert abs(np.log(posterior[name]).std() / sd - 1) < ERRORS / np.sqrt(ess)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"doses": {"X": {"amount": 1}}}, "Did you mean 'x'"),
        ({"doses": {"x": {"times": 1}}}, "`amount` is missing"),
        ({"doses": {"x": {"amount": 1, "every": 2}}}, "`count`"),
        ({"doses": {"x": {"amount": 1, "times": -1}}}, "before the start"),
        ({"doses": {"x": {"amount": [1, 2], "times": [1, 2, 3]}}}, "one for each time"),
        ({"doses": {"x": {"amount": 1, "every": 1, "count": 10**9}}}, "Lower `count`"),
        ({"inputs": {"u": {"times": [1, 1], "values": [1, 2]}}}, "two different values"),
        ({"inputs": {"u": {"column": "y", "interpolation": "cubic"}}}, "interpolation cannot"),
    ],
)
def test_a_bad_regimen_is_refused(tables, message):
    with pytest.raises(bb.InputError, match=message):
        bb.fit(decay_model(**tables), {"time": [1], "y": [1]})
