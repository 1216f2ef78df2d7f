"""Ordinary Pyro programs that are easy to get wrong, against closed forms and Pyro itself."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormalMessenger, init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import LocScaleReparam
from scipy import stats

import bayesbundle as bb
from bayesbundle.bundle import audit
from bayesbundle.propagation import FlowTransform
from bayesbundle.runtime.errors import InputWarning

BUNDLE = bb.Bundle.load("oscillator")
T = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
Y = torch.tensor([0.7, 0.5, -0.3], dtype=torch.float64)
SHAPE, SD = torch.cos(T), 0.1
# The posterior of x0, under a Normal(0.5, 0.2) prior.
PRECISION = float(SHAPE @ SHAPE) / SD**2 + 25
MEAN = (float(SHAPE @ Y) / SD**2 + 12.5) / PRECISION
pytestmark = pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")


def normal(mean, sd):
    return dist.Normal(torch.tensor(mean, dtype=torch.float64), sd)


def curve(x0):
    return BUNDLE(T, k=1.0, x0=x0, v0=0.0)[..., 0]


def program(name="x0", prior=None, more=lambda x0: None):
    def model():
        x0 = pyro.sample(name, prior or normal(0.5, 0.2))
        pyro.sample("y", dist.Normal(curve(x0), SD).to_event(1), obs=Y)
        more(x0)

    return model


def draws(count=20):
    return torch.tensor(np.random.default_rng(0).normal(MEAN, PRECISION**-0.5, (2, count)))


def test_a_guide_that_runs_the_model():
    pyro.clear_param_store()
    # Too high by most of an sd, and too wide.
    start = init_to_value(values={"x0": torch.tensor(MEAN + 0.06, dtype=torch.float64)})
    guide = AutoNormalMessenger(program(), init_loc_fn=start, init_scale=1.3 * PRECISION**-0.5)
    posterior = bb.verify(program(), guide, guide_draws=1200)
    assert posterior["x0"].mean() == pytest.approx(MEAN, abs=0.015)
    assert posterior["x0"].std() == pytest.approx(PRECISION**-0.5, rel=0.15)


def test_a_flow_transform_is_the_solvers_when_checked():
    flow, x = FlowTransform(BUNDLE, 2.0, {"k": 1.0}), torch.tensor([0.5, 0.0], dtype=torch.float64)
    exact = torch.tensor([0.5 * np.cos(2), -0.5 * np.sin(2)])
    assert (flow(x) - exact).abs().max() > 2e-8
    with audit.running(audit.Audit(exact=True)) as record:
        torch.testing.assert_close(flow(x), exact, atol=2e-9, rtol=0)
        torch.testing.assert_close(flow.inv(exact), x, atol=2e-8, rtol=0)
        assert abs(flow.log_abs_det_jacobian(x, exact)) < 1e-7
    assert (record.by_bundle, record.by_solver > 0) == (0, True)


def test_a_bound_that_is_another_parameter():
    model = bb.Model(
        equations={"x": "0*x"},
        initial={"x": 0},
        priors={"k": "Normal(0, 1)", "above": "Normal(0, 2, low=k)"},
        observations={"y": "Normal(above, 1)"},
    )
    base = bb.pyro_model(model, {"t": [0], "y": [3.0]})
    _, potential, transforms, _ = initialize_model(base)
    for k, above in ((-3.0, -2.5), (0.0, 1.0), (4.0, 4.1), (1.0, 0.5)):
        values = {"k": torch.tensor(k).double(), "above": torch.tensor(above).double()}
        log_density = stats.norm.logpdf(k) + stats.truncnorm.logpdf(above, k / 2, np.inf, 0, 2)
        found = -potential({key: transforms[key](x) for key, x in values.items()})
        assert found == pytest.approx(log_density + stats.norm.logpdf(3, above), abs=1e-5)
    assert bb.find_map(base, starts=2).parameters == pytest.approx(
        bb.find_map(model, {"t": [0], "y": [3.0]}).parameters, abs=1e-3
    )


def test_draws_under_a_moving_support_are_not_trusted():
    model = program(more=lambda x0: pyro.sample("part", dist.Uniform(0 * x0, x0)))
    assert "support of part moves" in bb.verify(model, {"x0": draws(), "part": draws() / 2}).verdict


def test_subsampling_is_refused_and_a_param_is_named():
    def subsampled(x0):
        with pyro.plate("rows", 3, subsample_size=2) as rows:
            pyro.sample("z", dist.Normal(x0, 1), obs=Y[rows])

    with pytest.raises(bb.InputError, match="plate 'rows' is subsampled"):
        bb.find_map(program(more=subsampled))
    with pytest.warns(InputWarning, match="'gain' is held"):
        bb.find_map(program(more=lambda _: pyro.param("gain", torch.ones(()))), starts=1)


def test_the_exported_log_likelihood_is_pyros():
    keep = torch.tensor([True, False, True])

    def more(x0):
        with poutine.scale(scale=0.5), poutine.mask(mask=keep):
            pyro.sample("weighed", dist.Normal(x0, 1), obs=Y)
        pyro.sample("masked", dist.Normal(x0, 1).expand([3]).mask(keep).to_event(1), obs=Y)
        with poutine.scale(scale=torch.tensor([1.0, 2.0])), pyro.plate("twice", 2):
            inputs = {"k": 1.0, "x0": x0, "v0": 0.0}
            noise = bb.BundleLikelihood(BUNDLE, T, inputs, lambda x: dist.Normal(x[..., 0], 1))
            pyro.sample("bundled", noise.has_rsample_(False), obs=Y.expand(2, 3))
        pyro.factor("penalty", -(x0**2))

    model = poutine.reparam(program(more=more), {"x0": LocScaleReparam(0.0)})
    posterior = bb.verify(model, {"x0_decentered": (draws() - 0.5) / 0.2})
    exported, x0 = posterior.to_arviz(), posterior["x0"][0, 0]
    assert set(exported["observed_data"].data_vars) == {"y", "weighed", "masked", "bundled"}
    trace = poutine.trace(
        poutine.condition(program(more=more), {"x0": torch.tensor(x0)})
    ).get_trace()
    trace.compute_log_prob()
    sizes = {"y": 3, "weighed": 2, "masked": 2, "bundled": 6, "penalty": 1}
    for key, size in sizes.items():
        terms = exported["log_likelihood"][key].values[0, 0]
        assert terms.size == size
        assert terms.sum() == pytest.approx(float(trace.nodes[key]["log_prob_sum"]), abs=1e-3)


def test_cells_are_in_one_order_however_a_model_lists_them():
    def cells(*columns):
        model = bb.Model(
            equations={"x": "-k*x"},
            initial={"x": 1},
            priors={"k": "LogNormal(0, 1)"},
            observations=dict.fromkeys(columns, "Normal(x, 0.1)"),
        )
        data = {"t": [1, 2], "a": [0.4, 0.1], "b": [0.3, 0.2]}
        exported = bb.fit(model, data, engine="solver", draws=10).to_arviz()
        k = exported["posterior"]["k"].values[0, 0]
        wanted = stats.norm.logpdf([0.4, 0.1, 0.3, 0.2], np.exp(-k * np.array([1, 2, 1, 2])), 0.1)
        np.testing.assert_allclose(exported["log_likelihood"]["observed"][0, 0], wanted, atol=1e-4)

    cells("a", "b")
    cells("b", "a")


def test_an_improper_prior():
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    best = bb.find_map(program(prior=flat), starts=2).parameters["x0"]
    assert best == pytest.approx(float(SHAPE @ Y / (SHAPE @ SHAPE)), abs=1e-4)


def test_single_precision_in_a_matrix_product():
    def more(_):
        weights = pyro.sample("w", dist.Normal(torch.zeros(2), 1).to_event(1))
        pyro.sample("z", dist.Normal(torch.eye(2) @ weights, 1).to_event(1), obs=torch.ones(2))

    best = bb.find_map(program(more=more), starts=2).parameters
    assert (best["x0"], best["w[0]"]) == pytest.approx((MEAN, 0.5), abs=2e-3)


@pytest.mark.parametrize("name", ["draw", "start/x"])
def test_any_name_is_saved(name, tmp_path):
    posterior = bb.verify(program(name), {name: draws()})
    posterior.save(tmp_path)
    np.testing.assert_array_equal(bb.Posterior.load(tmp_path)[name], posterior[name])
    assert len(posterior.to_arviz()["posterior"].data_vars) == 1


def test_the_constant_entries_of_a_correlation_factor():
    prior = dist.LKJCholesky(2, torch.tensor(2.0, dtype=torch.float64))
    pyro.set_rng_seed(0)
    samples = {"x0": draws(600), "factor": prior.sample((2, 600))}
    posterior = bb.verify(program(more=lambda _: pyro.sample("factor", prior)), samples)
    assert posterior.trustworthy, posterior.verdict


def test_the_users_own_error_is_shown():
    def more(x0):
        pyro.sample("z", dist.Normal(x0.expand(2), 1).to_event(1), obs=Y)

    with pytest.raises(bb.InputError, match=r"site 'z'.*not broadcastable"):
        bb.find_map(program(more=more), starts=1)
