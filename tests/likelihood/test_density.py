"""The compiled log density against torch, with the ODE's closed form."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributions as td
from scipy import stats

import bayesbundle as bb
from bayesbundle.bundle.bundle import bundle_core
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.prediction import pointwise, solve_groups
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of
from bayesbundle.ode.solver import TIGHT
from tests.distributions import ALL, CONTINUOUS, text
from tests.problems import decay_data, decay_model


def density_of(model, data, **options):
    return Density(Coordinates.of(bind(spec_of(model), data)), rtol=TIGHT, **options)


def assert_equal_to_torch(density, log_density, points, tolerance=1e-6):
    values, gradients = Evaluator(density).with_gradients(points)
    for point, value, gradient in zip(points, values, gradients, strict=True):
        q = torch.tensor(point, requires_grad=True)
        expected = log_density(q)
        assert value == pytest.approx(expected.item(), rel=tolerance, abs=tolerance)
        slopes = torch.autograd.grad(expected, q)[0].numpy()
        np.testing.assert_allclose(
            gradient, slopes, rtol=0, atol=tolerance * (1 + abs(slopes).max())
        )


def tensors(values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


@pytest.mark.parametrize("kind", ALL)
def test_every_observation_family(kind):
    args, twin, torch_twin = ALL[kind]
    moved = 1 if kind in ("Binomial", "Uniform", "LogUniform") else 0
    arguments = [f"{a}*(0.9 + 0.2*x)" if i == moved else a for i, a in enumerate(args)]
    t, y = np.arange(5.0), twin(*args).ppf([0.1, 0.3, 0.45, 0.6, 0.8])
    model = bb.Model(
        equations={"x": "-exp(a)*x"},
        initial={"x": 1},
        priors={"a": "Normal(0, 1)"},
        observations={"y": text(kind, arguments)},
    )

    def log_density(q):
        given = tensors(args)
        given[moved] = given[moved] * (0.9 + 0.2 * torch.exp(-q.exp() * torch.tensor(t)))
        prior = td.Normal(*tensors([0, 1])).log_prob(q)
        return torch_twin(*given).log_prob(torch.tensor(y)).sum() + prior.sum()

    points = np.random.default_rng(0).normal(size=(4, 1))
    assert_equal_to_torch(density_of(model, {"t": t, "y": y}), log_density, points)


@pytest.mark.parametrize("kind", CONTINUOUS)
def test_every_prior_family(kind):
    args, twin, torch_twin = CONTINUOUS[kind]
    model = bb.Model(
        equations={"x": "a"},
        initial={"x": 0},
        priors={"a": text(kind, args)},
        observations={"y": "Normal(x, 1)"},
    )
    low, high = twin(*args).support()
    c = td.constraints
    support = c.real if np.isinf(low) else c.positive if np.isinf(high) else c.interval(low, high)
    transform = td.biject_to(support)
    if kind == "LogUniform":
        logit = td.biject_to(c.interval(np.log(low), np.log(high)))
        transform = td.ComposeTransform([logit, td.ExpTransform()])

    def log_density(q):
        a = transform(q)
        prior = torch_twin(*tensors(args)).log_prob(a) + transform.log_abs_det_jacobian(q, a)
        return (prior + td.Normal(2 * a, 1).log_prob(torch.tensor(0.5))).sum()

    points = np.random.default_rng(0).normal(size=(4, 1))
    assert_equal_to_torch(density_of(model, {"t": [2], "y": [0.5]}), log_density, points)


@pytest.mark.parametrize("centred", [0.0, 0.4, 1.0])
def test_groups_with_a_hierarchy_and_a_covariate(centred):
    data = {"g": [2, 1, 1, 10], "t": [1, 3, 0.5, 2], "y": [1, 2, 3, 4], "d": [4, 5, None, 6]}
    model = bb.Model(
        equations={"x": "-k*x"},
        initial={"x": "d"},
        priors={"mu": "Normal(0, 1)", "tau": "HalfNormal(1)"},
        groups={"column": "g", "priors": {"k": "LogNormal(mu + 0.1*d, tau)"}},
        observations={"y": "Normal(x, tau)"},
    )
    d, t, y = tensors([[5, 4, 6], data["t"], data["y"]])

    def log_density(q):
        mu, tau, own = q[0], q[1].exp(), [1, 0, 0, 2]
        location = mu + 0.1 * d
        k = torch.exp(location + tau ** (1 - centred) * (q[2:] - centred * location))
        jacobian = q[1] + (k.log() + (1 - centred) * q[1]).sum()
        prior = td.Normal(0, 1).log_prob(mu) + td.HalfNormal(1).log_prob(tau)
        prior = prior + td.LogNormal(location, tau).log_prob(k).sum()
        return prior + jacobian + td.Normal(d[own] * torch.exp(-k[own] * t), tau).log_prob(y).sum()

    coordinates = Coordinates.of(bind(spec_of(model), data), centred)
    points = np.random.default_rng(0).normal(0, 0.5, (4, 5))
    assert_equal_to_torch(Density(coordinates, rtol=TIGHT), log_density, points)
    np.testing.assert_allclose(coordinates.points(coordinates.values(points)), points)


def test_change_spans_the_time_before_even_if_its_cell_is_empty():
    model = decay_model(observations={"y": "Poisson(-change(x))"})
    with pytest.warns(UserWarning, match="accrued"):
        density = density_of(model, {"t": [3, 1, 2, 3], "y": [1, 2, None, 0]}, jacobian=False)
    x = 5 * np.exp(-0.5 * np.arange(4))
    expected = stats.poisson([x[2] - x[3], x[0] - x[1], x[2] - x[3]]).logpmf([1, 2, 0])
    prior = stats.lognorm(1).logpdf(0.5) + stats.truncnorm(-5 / 3, np.inf, 5, 3).logpdf(5)
    point = np.log([0.5, 5])
    assert Evaluator(density).values(point) == pytest.approx(expected.sum() + prior)
    values = density.coordinates.values(point)
    terms = pointwise(density.dataset, values, solve_groups(density.dataset, values, TIGHT))
    np.testing.assert_allclose(terms["y"], expected, rtol=1e-7)


def test_row_order_gaps_and_unused_columns_change_nothing():
    clean = pd.concat([decay_data(0), decay_data(1)])
    messy = pd.concat([clean, pd.DataFrame({"time": [2.2, 9.0], "y": np.nan})])
    messy = messy.sample(frac=1, random_state=0).assign(note="=1+1")
    point = np.log([0.6, 5])
    assert (
        len({float(Evaluator(density_of(decay_model(), d)).values(point)) for d in (clean, messy)})
        == 1
    )


def test_a_failed_solve_is_a_rejected_point_and_is_counted():
    evaluator = Evaluator(density_of(decay_model(equations={"x": "k*x^2"}), decay_data()))
    values = evaluator.values(np.log([[1, 5], [0.001, 5]]))
    assert values[0] == -np.inf
    assert np.isfinite(values[1])
    assert evaluator.context.failures == 1


def test_the_kernel_agrees_with_the_torch_bundle_and_leaves_the_outside_to_the_solver(decay_fit):
    data, bundle = decay_data(), decay_fit.bundle
    exact = density_of(decay_model(), data)
    density = exact.through([bundle_core(bundle)])

    def log_density(q):
        x = bundle(data["time"], k=q[0].exp(), x0=q[1].exp())[:, 0]
        prior = td.LogNormal(0, 1).log_prob(q[0].exp()) + td.Normal(5, 3).log_prob(q[1].exp())
        likelihood = td.Normal(x, 0.3).log_prob(torch.tensor(data["y"])).sum()
        return likelihood + prior + q.sum() - stats.norm.logcdf(5 / 3)

    points = np.log([decay_fit["k"][0, :5], decay_fit["x0"][0, :5]]).T
    assert_equal_to_torch(density, log_density, points, tolerance=3e-5)
    evaluator, outside = Evaluator(density), np.log([5.0, 1.0])
    evaluator.values(points)
    assert evaluator.values(outside) == Evaluator(exact).values(outside)
    assert (evaluator.context.by_bundle, evaluator.context.by_solver) == (5, 1)
