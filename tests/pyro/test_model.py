"""The Pyro model's log joint against the compiled density, in value and gradient."""

import pickle

import numpy as np
import pyro
import pytest
import torch
import torch.distributions as td
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.mcmc.util import initialize_model

import bayesbundle as bb
from bayesbundle.bundle.bundle import bundle_core
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of
from bayesbundle.ode.solver import TIGHT
from tests.distributions import ALL, CONTINUOUS, text
from tests.problems import DECAY, LYNX_HARE, decay_data, decay_model


def assert_agree(model, data, bundle=None, centre=0.0, spread=0.5, tolerance=1e-5):
    """Pyro's potential, at our coordinates. They are Pyro's own but for a bounded log."""
    pyro.set_rng_seed(0)
    _, potential, transforms, _ = initialize_model(bb.pyro_model(model, data, bundle))
    coordinates = Coordinates.of(bind(spec_of(model), data), 1.0)
    bundles = (bundle_core(bundle),) if bundle else ()
    evaluator = Evaluator(Density(coordinates, bundles=bundles, rtol=TIGHT))
    for point in np.random.default_rng(0).normal(centre, spread, (3, coordinates.dimension)):
        free = {
            key: torch.tensor(q if key in coordinates.spec.local else q[0], requires_grad=True)
            for key, q in coordinates.split(point).items()
        }
        theirs, value = dict(free), 0
        for key, prior in coordinates.spec.priors.items():
            if (
                prior.kind in ("LogNormal", "LogLaplace", "LogUniform")
                and prior.support[1] is not None
            ):
                ends = [bound.value for bound in prior.support]
                logit = td.biject_to(td.constraints.interval(*np.log(ends)))
                change = td.ComposeTransform([logit, td.ExpTransform(), transforms[key]])
                theirs[key] = change(free[key])
                value += change.log_abs_det_jacobian(free[key], theirs[key]).sum()
        value = value - potential(theirs)
        slopes = dict(zip(free, torch.autograd.grad(value, list(free.values())), strict=True))
        expected, gradient = evaluator.with_gradients(point)
        assert value.item() == pytest.approx(expected, rel=tolerance, abs=tolerance)
        ours = coordinates.join({key: np.atleast_1d(slope) for key, slope in slopes.items()})
        np.testing.assert_allclose(ours, gradient, atol=tolerance * (1 + abs(gradient).max()))


@pytest.mark.parametrize("kind", CONTINUOUS)
@pytest.mark.parametrize("bounds", [(None, None), (0.3, 0.8)])
def test_every_prior(kind, bounds):
    args = CONTINUOUS[kind][0]
    prior = text(kind, args) if "Uniform" in kind else text(kind, args, *bounds)
    assert_agree(decay_model(priors={**DECAY["priors"], "k": prior}), decay_data())


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("censored", [False, True])
def test_every_observation(kind, censored):
    args, twin, _ = ALL[kind]
    moved = 1 if kind in ("Binomial", "Uniform", "LogUniform") else 0
    arguments = [f"{a}*(1 + 0.1*x)" if i == moved else a for i, a in enumerate(args)]
    y = [str(value) for value in twin(*args).ppf([0.3, 0.45, 0.6, 0.8])]
    y = [f"<{y[0]}", y[1], y[2], f">{y[3]}"] if censored else y
    assert_agree(
        decay_model(observations={"y": text(kind, arguments)}), {"t": [0, 1, 2, 3], "y": y}
    )


def test_groups_doses_forcing_and_change():
    model = bb.Model(
        equations={"x": "u - exp(a)*x"},
        initial={"x": "w"},
        inputs={"u": {"times": [0, 2], "values": [1, 0]}},
        doses={"x": {"amount": "dose", "factor": "F"}},
        definitions={"k": "exp(a)", "G": "2*F"},
        priors={"mu": "Normal(0, 1)", "F": "Gamma(2 + exp(mu), 2, high=4, low=0.1)"},
        groups={"column": "id", "priors": {"a": "StudentT(4, mu*w, F)"}},
        observations={"y": "Normal(change(x) + u, 1)"},
    )
    data = {"id": list("aabbb"), "t": [1, 2, 0.5, 1, 3], "y": [1, 2, None, 0, 1]}
    assert_agree(model, data | {"w": [1, 1, 2, 2, 2], "dose": [3, None, 1, None, None]})


def test_through_a_bundle(lynx_hare_fit):
    centre = np.log(lynx_hare_fit.summary()["q50"].to_numpy())
    files = (LYNX_HARE / "model.toml", LYNX_HARE / "data.csv")
    assert_agree(*files, lynx_hare_fit.bundle, centre, spread=0.01, tolerance=5e-5)


def test_it_pickles_predicts_and_takes_given_values(decay_fit):
    model = bb.pyro_model(decay_model(definitions={"life": "1/k"}), decay_data(), decay_fit.bundle)
    model = pickle.loads(pickle.dumps(model))
    pyro.set_rng_seed(0)
    draws = {key: torch.tensor(decay_fit[key][0, :300]) for key in ("k", "x0")}
    new = Predictive(model, draws, parallel=True)(observe=False)
    torch.testing.assert_close(new["life"].ravel(), 1 / draws["k"])
    curve = draws["x0"][:, None] * torch.exp(
        -draws["k"][:, None] * torch.tensor(decay_data()["time"])
    )
    assert (new["y"] - curve).std() == pytest.approx(0.3, rel=0.05)
    trace = poutine.trace(model).get_trace(given={"k": 0.5})
    assert trace.stochastic_nodes == ["x0"]
    assert trace.nodes["_RETURN"]["value"]["life"] == 2
