import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats

import bayesbundle as bb
from tests.problems import decay_data, decay_model

T = torch.tensor(decay_data()["time"])
Y = torch.tensor(decay_data()["y"])


def leaf(*values):
    return torch.tensor(
        values[0] if len(values) == 1 else values, dtype=torch.float64, requires_grad=True
    )


def normal(x):
    return dist.Normal(x[..., 0], 0.3)


@pytest.fixture
def likelihood(decay_fit):
    def make(k, x0=5.0, noise=normal, t=T):
        return bb.BundleLikelihood(decay_fit.bundle, t, {"k": k, "x0": x0}, noise)

    return make


def test_inside_it_equals_the_plain_bundle(likelihood, decay_fit):
    k, x0 = leaf(0.66, 0.72), leaf(5.05)
    fast = likelihood(k, x0).log_prob(Y)
    plain = normal(decay_fit.bundle(T, k=k, x0=x0)).log_prob(Y).sum(-1)
    torch.testing.assert_close(fast, plain)
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), (k, x0)) for v in (fast, plain)))


@pytest.mark.parametrize(("rate", "stretch"), [(4.0, 1), (0.7, 3)])
def test_outside_the_region_or_span_it_equals_the_closed_form(likelihood, rate, stretch):
    def ours(k):
        return likelihood(k, t=stretch * T).log_prob(Y)

    def exact(k):
        return dist.Normal(5 * torch.exp(-k * stretch * T), 0.3).log_prob(Y).sum()

    derivatives = (
        lambda f, k: f(k),
        torch.autograd.functional.jacobian,
        torch.autograd.functional.hessian,
    )
    for derive in derivatives:
        torch.testing.assert_close(
            derive(ours, leaf(rate)), derive(exact, leaf(rate)), rtol=1e-4, atol=0
        )


@pytest.mark.parametrize(
    "noise",
    [normal, lambda x: dist.LogNormal(x[..., 0].log(), 0.3), lambda x: dist.Poisson(x[..., 0])],
)
def test_missing_values_count_in_neither_value_nor_gradient(likelihood, noise):
    y, k, seen = Y.abs().ceil(), leaf(0.7), torch.arange(12) % 3 > 0
    gappy = likelihood(k, noise=noise).log_prob(torch.where(seen, y, torch.nan))
    short = likelihood(k, noise=noise, t=T[seen]).log_prob(y[seen])
    torch.testing.assert_close(gappy, short)
    torch.testing.assert_close(*(torch.autograd.grad(v, k) for v in (gappy, short)))


def test_missing_values_in_correlated_noise_are_marginalised(likelihood):
    covariance, seen = 0.1 * 0.6 ** (T[:, None] - T).abs(), torch.arange(12) % 3 > 0
    ours = likelihood(0.7, noise=lambda x: dist.MultivariateNormal(x[..., 0], covariance))
    theirs = stats.multivariate_normal(ours.mean[seen], covariance[seen][:, seen])
    assert ours.log_prob(torch.where(seen, Y, torch.nan)) == pytest.approx(theirs.logpdf(Y[seen]))


def test_shapes_sampling_and_pickling(likelihood):
    torch.manual_seed(0)
    batch = likelihood(torch.full((3, 1), 0.7), torch.full((2,), 5.0))
    assert (batch.batch_shape, batch.event_shape) == ((3, 2), (12,))
    assert likelihood(0.7, noise=lambda x: dist.Normal(x, 1)).event_shape == (12, 1)
    only_noise = likelihood(0.7, noise=lambda x: dist.Normal(x[..., 0], torch.ones(4, 1)))
    assert (only_noise.batch_shape, only_noise.event_shape) == ((4,), (12,))
    draws = batch.expand((5, 3, 2)).sample((100,))
    assert draws.shape == (100, 5, 3, 2, 12)
    assert (draws - 5 * torch.exp(-0.7 * T)).std() == pytest.approx(0.3, rel=0.02)
    assert torch.equal(pickle.loads(pickle.dumps(batch)).log_prob(Y), batch.log_prob(Y))
    with pytest.raises(bb.InputError, match=r"shape \(12, 1\)"):
        batch.log_prob(Y[:, None])


def test_plates_particles_and_predictive(likelihood):
    def model(y=None):
        sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 0.01))
        with pyro.plate("subjects", 3):
            k = pyro.sample("k", dist.Uniform(0.6, 0.8))
            noise = likelihood(k, noise=lambda x: dist.Normal(x[..., 0], sigma[..., None]))
            pyro.sample("y", noise, obs=y)

    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    guide, y = AutoNormal(model, init_scale=0.02), Y.expand(3, 12)
    losses = [
        Trace_ELBO(60, max_plate_nesting=1, vectorize_particles=together).loss(model, guide, y)
        for together in (True, False)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=0.05)
    for parallel in (True, False):
        assert Predictive(model, num_samples=7, parallel=parallel)()["y"].shape == (7, 3, 12)


def test_a_failed_solve_is_rejected_and_spoils_no_other():
    model = decay_model(equations={"x": "-k*x^2"})
    bundle, k = bb.fit(model, decay_data(), draws=1000).bundle, leaf(0.3, -5.0)
    values = bb.BundleLikelihood(bundle, T, {"k": k, "x0": 5}, normal).log_prob(Y)
    assert values[1] == -np.inf
    assert torch.autograd.grad(values[0], k)[0].isfinite().all()
