"""Models from torch functions and from SymPy, against those libraries' own values."""

import math

import numpy as np
import pytest
import sympy
import torch

import bayesbundle as bb
from bayesbundle.expressions.arrays import evaluate_stacked
from bayesbundle.model.model import spec_of
from tests.problems import SEED

MATRIX = torch.tensor([[-1.0, 0.5], [0.25, -2.0]])


def rates_of(model, **values):
    # The model must survive being stored as text.
    return evaluate_stacked(spec_of(bb.Model(**model.to_dict())).system.rates, values)


def in_place(t, y, k):
    out = torch.zeros_like(y)
    out[0] = y[..., 1] * torch.sin(t)
    out[1:] -= k * y[:1] ** 3
    return out


def unpacked(t, y, k, power=2):
    a, b = y
    return torch.where(a > b, a.clamp(max=0.5), b**power), -k * y.norm() / (1 + y.sum().exp())


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, k: torch.stack([y[1], -k * y[0]]),
        lambda t, y, **p: p["k"] * (MATRIX @ y) + torch.cat([y.flip(0)[:1], torch.ones(1)]),
        lambda t, y, k: k * y[[1, 0]] * y.cumsum(0) * y.max(),
        lambda t, y, k: torch.tensor([k * y[1], -y[0] * (t % 2 < 1) + t // 0.3]),
        lambda t, y, k: k * ((t > -0.5) + (y > 0)).int() + torch.atan2(y, t) + torch.hypot(y, k),
        lambda t, y, k: torch.index_put(k * y.float(), (y < 0.3,), torch.tensor(0.0)),
        lambda t, y, k: torch.asarray([k * y[1], -y[0]]),
        in_place,
        unpacked,
    ],
)
def test_a_function(f):
    model = bb.Model.from_function(f, initial={"x": 1, "v": 0}, priors={"k": "LogNormal(0, 1)"})
    for t, x, v, k in np.random.default_rng(SEED).normal(size=(5, 4)).astype(np.float32):
        expected = [float(r) for r in f(torch.tensor(t), torch.tensor([x, v]), k=torch.tensor(k))]
        np.testing.assert_allclose(rates_of(model, t=t, x=x, v=v, k=k), expected, 1e-5, 1e-5)


class Learned(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.k, self.gain = torch.nn.Parameter(torch.tensor([0.3])), 2.0
        layers = torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 16), torch.nn.SiLU()
        self.net = torch.nn.Sequential(*layers, torch.nn.Linear(16, 2))

    def forward(self, t, y):
        return self.gain * self.net(y) - self.k * y


def test_a_module_keeps_its_weights_but_for_those_that_have_priors():
    torch.manual_seed(SEED)
    module, y = Learned(), torch.tensor([0.4, -1.0])
    priors = {"k": "Normal(0, 1)", "gain": "Normal(0, 1)"}
    model = bb.Model.from_function(module, initial={"a": 1, "b": 0}, priors=priors)
    expected = (3 * module.net(y) - 0.7 * y).detach()
    np.testing.assert_allclose(rates_of(model, a=0.4, b=-1, k=0.7, gain=3), expected, atol=1e-5)
    assert module.k.item() == pytest.approx(0.3) and module.k.dtype == torch.float32


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t, y: -y if t > 1 else y, "branch"),
        (lambda t, y: y * math.exp(t), "Python number"),
        (lambda t, y: y.clone().apply_(math.exp), "Python number"),
        (lambda t, y: float(np.interp(t, [2000, 2010], [0, 1])) - y, "an array"),
        (lambda t, y: y[y > 0].sum(), "index"),
        (lambda t, y: y * torch.rand(1), "random"),
        (lambda t, y: y.sort()[0], "sort"),
        (lambda t, y: torch.cat([y, y]), "2 rates for 1 states"),
        (lambda t, y: y[3], "failed for a state of shape"),
        (lambda t, y, x: y, "'x' is a parameter, and a state"),
    ],
)
def test_what_cannot_be_traced_is_refused(f, message):
    with pytest.raises(bb.InputError, match=message):
        bb.Model.from_function(f, initial={"x": 1})


class Holder:
    k = 1.0

    def __init__(self):
        self.fixed = -self.k

    def live(self, t, y, **rest):
        return -self.k * y

    def stale(self, t, y):
        return self.fixed * y


def test_an_attribute_follows_its_table_or_is_refused():
    model = bb.Model.from_function(Holder().live, initial={"x": 1}, constants={"k": 2})
    assert rates_of(model, x=3) == -6
    with pytest.raises(bb.InputError, match="nothing reads 'k'"):
        bb.Model.from_function(Holder().stale, initial={"x": 1}, constants={"k": 2})


t, k, big_e = sympy.symbols("t k E")
x = sympy.Function("x")(t)


@pytest.mark.parametrize(
    "rate",
    [
        -k * x**2 / (3 * big_e + x) ** sympy.Rational(3, 2),
        sympy.E * sympy.exp(-t) * sympy.sqrt(x) - sympy.pi / k + 2**-x,
        sympy.Piecewise((x, (t > 1) & (k < 1)), (sympy.Max(k, x, 1), True)),
        sympy.Heaviside(t - 1) * sympy.Abs(sympy.log(x, 2)) + sympy.sign(k - 1),
    ],
)
def test_sympy(rate):
    model = bb.Model(equations={x.diff(t): rate}, initial={x: sympy.Rational(1, 2)})
    for point in np.random.default_rng(SEED).uniform(0.1, 2, (8, 4)):
        expected = rate.subs(list(zip((x, t, k, big_e), point, strict=True)))
        found = rates_of(model, **dict(zip("xtkE", point, strict=True)))
        assert found[0] == pytest.approx(float(expected))


@pytest.mark.parametrize(
    "rate", [x.subs(t, t - 1), x.subs(t, k), sympy.besselj(0, x), sympy.I * x, sympy.Symbol("a+b")]
)
def test_sympy_without_a_formula_is_refused(rate):
    with pytest.raises(bb.InputError, match=r"\[equations\]: .*(no formula|no name)"):
        bb.Model(equations={"x": rate}, initial={"x": 1})
