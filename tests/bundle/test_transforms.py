"""Bundles and solutions under `torch.func`, against the oscillator's closed form."""

import pytest
import torch
import torch.distributions as td
from torch import func

import bayesbundle as bb
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.parse import parse

BUNDLE = bb.Bundle.load("oscillator")
MODEL = bb.Model.from_file("oscillator")
T = torch.tensor([0.0, 0.7, 2.0], dtype=torch.float64)
POINTS = torch.tensor([[1.0, 0.5], [1.4, -0.3], [0.8, 0.2], [1.7, 0.6]], dtype=torch.float64)
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")


def exact(p, t=T):
    return p[1] * torch.cos(p[0].sqrt() * t)


def squares(curve):
    return lambda p: -0.5 * (curve(p) ** 2).sum()


def likelihood(source):
    def log_prob(p):
        inputs = {"k": p[0], "x0": p[1], "v0": 0.0}
        noise = bb.BundleLikelihood(source, T, inputs, lambda x: td.Normal(x[..., 0], 1.0))
        return noise.log_prob(0 * T) - td.Normal(0 * T, 1.0).log_prob(0 * T).sum()

    return log_prob


ROUTES = {
    "bundle": squares(lambda p: BUNDLE(T, k=p[0], x0=p[1], v0=0.0)[..., 0]),
    "equations": squares(lambda p: bb.solve(MODEL, T, k=p[0], x0=p[1], v0=0.0)[..., 0]),
    "likelihood": likelihood(BUNDLE),
}
TRANSFORMS = {
    "grad": lambda f: func.grad(f)(POINTS[0]),
    "jacrev": lambda f: func.jacrev(f)(POINTS[0]),
    "jacfwd": lambda f: func.jacfwd(f)(POINTS[0]),
    "vmap": lambda f: func.vmap(f, in_dims=1)(POINTS.T),
    "vmap of vmap": lambda f: func.vmap(func.vmap(f))(POINTS.reshape(2, 2, 2)),
    "vmap of grad": lambda f: func.vmap(func.grad(f))(POINTS),
    "grad of vmap": lambda f: func.grad(lambda p: func.vmap(f)(p).sum())(POINTS),
    "jacrev of jacrev": lambda f: func.jacrev(func.jacrev(f))(POINTS[1]),
    "vmap of hessian": lambda f: func.vmap(func.hessian(f))(POINTS),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_inputs(route, transform):
    found, wanted = (TRANSFORMS[transform](f) for f in (ROUTES[route], squares(exact)))
    torch.testing.assert_close(found, wanted, atol=5e-3, rtol=0)


def test_times():
    def slopes(curve):
        return func.vmap(func.grad(curve))(T)

    found = slopes(lambda t: BUNDLE(t, k=1.4, x0=-0.3, v0=0.0)[0, 0])
    torch.testing.assert_close(found, slopes(lambda t: exact(POINTS[1], t)), atol=5e-3, rtol=0)


def test_formulas_with_derivatives_of_their_own():
    def formula(p):
        return evaluate([parse("sqrt(a) * erf(b)")], {"a": p[0], "b": p[1]})[0]

    for transform in TRANSFORMS.values():
        wanted = transform(lambda p: p[0].sqrt() * p[1].erf())
        torch.testing.assert_close(transform(formula), wanted)


def test_the_region_is_still_checked():
    with pytest.raises(bb.InputError, match="k = 50 is outside"):
        func.vmap(func.grad(ROUTES["bundle"]))(torch.tensor([[1.0, 0.5], [50.0, 0.5]]))
