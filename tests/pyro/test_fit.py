"""`fit` on Pyro programs, by each route, against closed forms and quadrature."""

import re

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import bayesbundle as bb
from bayesbundle.inference.program import opened
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.pyro import evaluation, lowering
from tests.pyro.collection import DECAY, OSCILLATOR, PANEL, T, Y, curve, double, observe

TIMES, DATA = T.numpy(), Y.numpy()


def assert_matches(posterior, name, grid, log_densities):
    """Compare with quadrature of the `log_densities` on the grid."""
    weights, row = special.softmax(log_densities), posterior.summary().loc[name]
    mean = weights @ grid
    sd, error = np.sqrt(weights @ (grid - mean) ** 2), 5 / np.sqrt(row["ess_bulk"])
    assert row["mean"] == pytest.approx(mean, abs=error * sd)
    assert row["sd"] == pytest.approx(sd, rel=1.5 * error)


RATES = np.linspace(0.05, 2, 2000)
CURVES, PRIOR = (
    np.exp(-np.outer(RATES, TIMES)),
    stats.lognorm.logpdf(RATES, 0.4, scale=np.exp(-0.5)),
)
LOG_DENSITIES = PRIOR + stats.norm.logpdf(DATA, CURVES, 0.2).sum(1)


def test_correlated_noise_with_equations_alone(tmp_path):
    def model(t, y, rho):
        k = pyro.sample("k", dist.LogNormal(-0.5, 0.4))
        covariance = 0.01 * rho ** (t[:, None] - t).abs()
        noise = bb.BundleLikelihood(
            DECAY, t, {"k": k, "x0": 1.0}, lambda x: dist.MultivariateNormal(x[..., 0], covariance)
        )
        pyro.deterministic("later", bb.solve(DECAY, 9.0, k=k, x0=1.0)[0, 0])
        pyro.sample("y", noise, obs=y)

    state = torch.get_rng_state()
    posterior = bb.fit(model, args=(T, Y), kwargs={"rho": 0.5}, evidence=True)
    assert torch.get_rng_state().equal(state)
    run, noise = (
        posterior.run,
        stats.multivariate_normal(cov=0.01 * 0.5 ** abs(TIMES[:, None] - TIMES)),
    )
    assert (posterior.trustworthy, run["evaluation"], run["engine"]) == (True, "compiled", "bundle")
    assert "the solver" in posterior.verdict
    log_densities, k = PRIOR + noise.logpdf(DATA - CURVES), posterior["k"]
    assert_matches(posterior, "k", RATES, log_densities)
    evidence = special.logsumexp(log_densities) + np.log(RATES[1] - RATES[0])
    assert run["log_evidence"] == pytest.approx(evidence, abs=0.05)
    np.testing.assert_allclose(posterior["later"], np.exp(-9 * k), 1e-4)
    learned = posterior.bundle(T, k=k[0, 0], x0=1.0)[:, 0]
    np.testing.assert_allclose(learned, np.exp(-k[0, 0] * TIMES), atol=2e-3)
    posterior.save(tmp_path)
    bb.write_report(loaded := bb.Posterior.load(tmp_path), tmp_path / "report.html")
    terms = loaded.to_arviz()["log_likelihood"]["y"].values[0, :5]
    np.testing.assert_allclose(
        terms, noise.logpdf(DATA - np.exp(-k[0, :5, None] * TIMES)), atol=1e-3
    )
    assert "Pyro program model" in (tmp_path / "report.html").read_text()


def test_a_centred_funnel_with_a_given_bundle():
    shape = np.cos(TIMES)
    panel = torch.tensor(np.outer([0.3, 0.36, 0.25, 0.33], shape)) + PANEL[0] - Y

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(double(0.1)))
        with pyro.plate("subjects", 4):
            x0 = pyro.sample("x0", dist.Normal(0.3, spread))
            x = OSCILLATOR(T, k=1.0, x0=x0, v0=0.0)[..., 0]
            pyro.sample("y", dist.Normal(x, 0.1).to_event(1), obs=panel)

    posterior, spreads = bb.fit(model), np.linspace(0, 0.6, 2000)
    assert posterior.trustworthy and posterior.run["bundle_share"] > 0.9
    means, sds = (
        panel.numpy() @ shape / (shape @ shape),
        np.hypot(spreads, 0.1 / np.linalg.norm(shape)),
    )
    log_densities = stats.norm.logpdf(spreads, 0, 0.1) + stats.norm.logpdf(
        means[:, None], 0.3, sds
    ).sum(0)
    assert_matches(posterior, "spread", spreads, log_densities)


@pytest.mark.long
def test_two_modes_through_an_emulator():
    def model():
        u = pyro.sample("u", dist.Normal(double(0.2), 1))
        # With under five parameters, several modes are sampled on the solver.
        pyro.sample("others", dist.Normal(double(0.0), 1).expand([4]).to_event(1))
        observe(curve(u**2), 0.05)

    posterior, u = bb.fit(model), np.linspace(-2, 2, 4001)
    fits = stats.norm.logpdf(DATA, np.exp(-np.outer(u**2, TIMES)), 0.05).sum(1)
    assert posterior.trustworthy and posterior.run["delayed_acceptance"]
    assert_matches(posterior, "u", u, stats.norm.logpdf(u, 0.2) + fits)


def sorting():
    observe(curve().sort(descending=True).values)


def branching():
    k = pyro.sample("k", dist.LogNormal(double(-0.5), 0.4))
    observe(curve(k) if k > 0.6 else torch.exp(-k * T))


@pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")
@pytest.mark.parametrize(
    ("model", "draws", "route", "advice"),
    [
        (sorting, 160, "vmap", r"line \d+ of test_fit.py uses torch's sort"),
        pytest.param(branching, 150, "pyro", "choose with torch.where", marks=pytest.mark.long),
    ],
)
def test_slower_routes(model, draws, route, advice):
    posterior = bb.fit(model, draws=draws)
    assert posterior.run["evaluation"] == route and posterior.verified
    assert posterior["k"].shape == (4, draws)
    assert re.search(advice, " ".join(posterior.run["notes"]))
    assert_matches(posterior, "k", RATES, LOG_DENSITIES)


def changed(change):
    return lambda: observe(change(curve()))


@pytest.mark.parametrize(
    ("change", "route", "cause"),
    [
        (lambda x: x if x[0] > 0 else -x, "pyro", "a branch"),
        (lambda x: x * float(x[0].detach()), "pyro", "Python number"),
        (lambda x: x + torch.tensor(np.sin(x.detach().numpy())), "pyro", "out of torch"),
        (lambda x: x * torch.tensor([x[0].detach()]), "pyro", "out of torch"),
        (lambda x: x * len(x[x > 0.5]), "pyro", "indexes by"),
        (lambda x: x * torch.special.i0(x), "vmap", "uses torch's i0"),
        (lambda x: torch.eye(9).double().to_sparse() @ x, "vmap", "cannot trace"),
        (lambda x: x * x.detach(), "vmap", "disagree"),
        (lambda x: (pyro.deterministic("peak", x.argmax()), x)[1], "compiled", None),
    ],
)
def test_the_route_and_its_reason(change, route, cause):
    with opened(changed(change), (), {}, np.random.default_rng(0)) as coordinates:
        evaluated = coordinates.evaluated
        assert evaluated.route == route
        assert cause in evaluated.untraceable.args[0] if cause else not evaluated.untraceable


def test_machine_code_that_is_wrong_in_the_posterior_is_dropped(monkeypatch):
    monkeypatch.setitem(lowering.LOWERED, "tanh", lambda r, x: r.map(lambda x: 0.9 * x, x))
    monkeypatch.setattr(evaluation.Evaluated, "_agrees", lambda *_: True)
    with opened(changed(torch.tanh), (), {}, rng := np.random.default_rng(0)) as coordinates:
        assert not coordinates.evaluated.holds_at(coordinates, rng.normal(-0.5, 0.1, (50, 1)), rng)
        assert coordinates.evaluated.route == "pyro"


@pytest.mark.parametrize("noise", [lambda x: x, lambda x: x.sort().values])
def test_arguments_out_of_range_reject_a_point(noise):
    def model():
        rate = pyro.sample("rate", dist.Normal(double([1.0]), 1).to_event(1))
        # Without its check, a negative rate would explain a count of zero well.
        pyro.sample("y", dist.Poisson(noise(rate)).to_event(1), obs=double([0.0]))

    with opened(model, (), {}, np.random.default_rng(0)) as coordinates:
        density, rates = coordinates.evaluated.density(coordinates), np.array([[-1.0], [0.5], [2]])
        found = (
            density.evaluate(rates, 1, False).log_densities
            if hasattr(density, "evaluate")
            else Evaluator(density).values(rates)
        )
        np.testing.assert_allclose(found, [-np.inf, *(stats.norm.logpdf([0.5, 2], 1) - [0.5, 2])])


def test_failed_solves_beside_the_mass_are_reported():
    partial = bb.Model(equations={"x": "sqrt(1 - k*t)"}, initial={"x": 1})

    def model():
        x = bb.solve(partial, [0.1, 1.0], k=pyro.sample("k", dist.Normal(double(0.9), 0.1)))
        observe(x[:, 0].tanh(), 1.0, Y[:2])

    with pytest.warns(bb.UntrustworthyWarning, match="cut off.*'x'"):
        bb.fit(model, engine="solver", draws=30, chains=2)


def test_a_checkpoint_knows_its_program(tmp_path):
    def fit(y, **options):
        return bb.fit(lambda: observe(curve(), y=y), checkpoint=tmp_path, **options)

    with pytest.warns(bb.UntrustworthyWarning, match="minute"):
        fit(Y, minutes=1e-6)
    with pytest.raises(bb.InputError, match="another model"):
        fit(Y + 0.01, resume=True)
    np.testing.assert_array_equal(fit(Y, resume=True)["k"], bb.fit(lambda: observe(curve()))["k"])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (changed(lambda x: x + torch.randn(())), {}, "random numbers of its own"),
        (lambda: pyro.sample("n", dist.Poisson(3.0)), {}, "'n' is discrete"),
        (lambda: observe(curve(), y=Y[:4]), {}, "site 'y'.*not broadcastable"),
        (lambda: observe(curve(), y=Y * torch.nan), {}, "site 'y'"),
        (
            lambda: pyro.sample("S", dist.Wishart(double(4.0), torch.eye(2).double())),
            {},
            "LKJCholesky",
        ),
        (sorting, {"data": "table.csv"}, "Pyro model with `args`"),
        (sorting, {"engine": "fast"}, "engine"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(bb.InputError, match=message):
        bb.fit(model, **options)
