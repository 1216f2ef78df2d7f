import numpy as np
import pyro.distributions
import pytest
import torch
import torch.distributions as td
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import bayesbundle as bb
from bayesbundle.propagation import FlowTransform, reversed_model

START = {"x": "x0", "v": "v0"}
BOX = {"x0": [0, 2], "v0": [-1, 1]}
LINEAR = bb.Model(
    equations={"x": "v", "v": "-x - c*v"},
    initial=START,
    time={"end": 2},
    ranges={**BOX, "c": [0.4, 0.6]},
)
MEAN, COVARIANCE = np.array([1.0, 0.0]), np.array([[0.04, 0.01], [0.01, 0.03]])
P0 = td.MultivariateNormal(torch.tensor(MEAN), torch.tensor(COVARIANCE))
MAP = expm(2 * np.array([[0, 1], [-1, -0.5]]))
LATER = stats.multivariate_normal(MAP @ MEAN, MAP @ COVARIANCE @ MAP.T)
POINTS = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 50)


@pytest.fixture(scope="module")
def linear_bundle():
    return bb.train(LINEAR, steps=800, width=32, depth=2)


@pytest.mark.parametrize("method", ["jacobian", "liouville"])
@pytest.mark.parametrize("by_bundle", [True, False])
def test_a_linear_gaussian_by_all_three_routes(linear_bundle, method, by_bundle):
    flow = FlowTransform(linear_bundle if by_bundle else LINEAR, 2, {"c": 0.5})
    close, later = {"atol": 0.01 if by_bundle else 1e-6, "rtol": 0}, POINTS @ MAP.T
    along = flow.along(P0, POINTS, method)
    np.testing.assert_allclose(along.log_density, LATER.logpdf(along.later), **close)
    far = np.vstack([later, [[3, 3]]])  # Its preimage is outside the bundle's region.
    np.testing.assert_allclose(
        flow.at(P0, far, method).log_density, LATER.logpdf(far), atol=close["atol"], rtol=1e-7
    )
    end = td.MultivariateNormal(torch.tensor(LATER.mean), torch.tensor(LATER.cov))
    np.testing.assert_allclose(
        flow.back(end, POINTS, method).log_density, P0.log_prob(torch.tensor(POINTS)), **close
    )
    assert np.abs(flow.liouville_gap(POINTS)).max() < close["atol"]
    assert (along.error > 0) == by_bundle


def test_a_reversed_bundle_inverts_too(linear_bundle):
    backward = reversed_model(LINEAR, 2, {"x": (-1, 1), "v": (-1.5, 0.3), "c": (0.4, 0.6)})
    reverse = bb.train(backward, steps=300, width=24, depth=2)
    x, v = MAP @ MEAN
    np.testing.assert_allclose(reverse(2, x_end=x, v_end=v, c=0.5)[0], MEAN, atol=0.01)
    found = FlowTransform(linear_bundle, 2, {"c": 0.5}, reverse=reverse).at(P0, POINTS @ MAP.T)
    np.testing.assert_allclose(found.initial, POINTS, atol=0.002)


def test_as_a_transform_with_gradients():
    def log_prob(c, y):
        return pyro.distributions.TransformedDistribution(
            P0, [FlowTransform(LINEAR, 2, {"c": c})]
        ).log_prob(y)

    def closed_form(c, y):
        m = torch.matrix_exp(
            2 * (torch.tensor([[0, 1], [-1, 0.0]]) - c * torch.tensor([[0, 0], [0, 1.0]]).double())
        )
        return td.MultivariateNormal(m @ P0.mean, m @ P0.covariance_matrix @ m.T).log_prob(y)

    c, y = (
        torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.5, POINTS[:3] @ MAP.T)
    )
    ours, theirs = log_prob(c, y), closed_form(c, y)
    torch.testing.assert_close(ours, theirs, atol=1e-6, rtol=0)
    torch.testing.assert_close(
        *(torch.autograd.grad(v.sum(), (c, y)) for v in (ours, theirs)), atol=1e-4, rtol=1e-5
    )
    torch.manual_seed(0)
    draws = td.TransformedDistribution(P0, FlowTransform(LINEAR, 2, {"c": 0.5})).sample((2000,))
    np.testing.assert_allclose(draws.mean(0), LATER.mean, atol=0.015)


def test_a_dissipative_density_integrates_to_one_and_matches_scipys_histogram():
    model = bb.Model(
        equations={"x": "v", "v": "-x - x^3 - (0.2 + 0.3*x^2)*v"},
        initial=START,
        time={"end": 2},
        ranges=BOX,
    )
    flow = FlowTransform(bb.train(model, steps=1500, width=32, depth=3), 2)
    starts, count = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 40_000), 40_000

    def rates(_, state):
        x, v = state.reshape(2, -1)
        return np.concatenate([v, -x - x**3 - (0.2 + 0.3 * x**2) * v])

    ends = solve_ivp(rates, (0, 2), starts.T.ravel(), t_eval=[2], rtol=1e-7).y.reshape(2, -1)
    counts, *edges = np.histogram2d(*ends, bins=8)
    axes = [e[0] + (np.arange(96) + 0.5) * (e[-1] - e[0]) / 96 for e in edges]
    found = flow.at(P0, np.stack(np.meshgrid(*axes, indexing="ij"), -1))
    assert not found.failed.any()
    masses = np.exp(found.log_density) * np.prod([axis[1] - axis[0] for axis in axes])
    assert masses.sum() == pytest.approx(1, abs=0.01)
    expected = count * masses.reshape(8, 12, 8, 12).sum((1, 3))
    assert np.all(np.abs(counts - expected) < 4.5 * np.sqrt(expected + 1))


def test_no_preimage_is_zero_density_and_a_failure_is_flagged():
    model = bb.Model(equations={"x": "-x^3"}, initial={"x": 1})
    found = FlowTransform(model, 0.5).at(td.Normal(0.0, 1.0), [[0.5], [1.5], [np.nan]])
    x0 = 0.5 / np.sqrt(0.75)
    np.testing.assert_allclose(
        found.log_density, [stats.norm.logpdf(x0) - 1.5 * np.log(0.75), -np.inf, np.nan], 1e-6
    )
    assert found.failed.tolist() == [False, False, True]
    assert FlowTransform(model, 0.5).at(td.Uniform(0.0, 0.1), [0.5]).log_density == -np.inf


def test_volume_preserving_flows_have_exactly_zero():
    hamiltonian = bb.Model(equations={"x": "x^2*v/7 + v", "v": "-(x*v^2)/7 - x"}, initial=START)
    assert not FlowTransform(hamiltonian, 1).log_jacobian(POINTS, "liouville").any()
    orbit = FlowTransform(bb.Model.from_file("three_body"), 5)
    assert orbit.log_jacobian([1.051, 0.1, -0.45, -0.25], "liouville") == 0


def test_rates_that_jump_have_their_jump_in_the_jacobian_and_liouville_refuses():
    flow = FlowTransform(bb.Model(equations={"x": "where(x < 1, 1, 3)"}, initial={"x": 0}), 2)
    assert flow.log_jacobian([0.2]) == pytest.approx(np.log(3))
    with pytest.raises(bb.InputError, match="jump"):
        flow.log_jacobian([0.2], "liouville")


@pytest.mark.filterwarnings("ignore:The mean error")
def test_a_poor_bundle_gives_a_warning():
    flow = FlowTransform(
        bb.train(LINEAR, form="pointwise", steps=30, width=4, depth=1), 2, {"c": 0.5}
    )
    with pytest.warns(bb.UntrustworthyWarning, match="log densities are off"):
        flow.along(P0, POINTS)
