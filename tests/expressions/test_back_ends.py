"""NumPy, torch and machine code agree with torch's own functions and autograd."""

import numpy as np
import pytest
import torch
from scipy import special

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient, tangents
from bayesbundle.expressions.graph import ONE
from bayesbundle.expressions.machine_code import Routine
from bayesbundle.expressions.overflow import without_overflow
from bayesbundle.expressions.parse import parse

CASES = {
    "x*y - x/y + (-x)^2": lambda x, y: x * y - x / y + x**2,
    "x^y + x^2.5 + y^-3 + x^0.3": lambda x, y: x**y + x**2.5 + y**-3 + x**0.3,
    "exp(x)*log(y) + sqrt(x*y)": lambda x, y: x.exp() * y.log() + (x * y).sqrt(),
    "sin(x)*cos(y) + tan(x/2) + tanh(y)": lambda x, y: x.sin() * y.cos() + (x / 2).tan() + y.tanh(),
    "abs(x - y) + min(x, y)*max(x, 1)": lambda x, y: (
        (x - y).abs() + torch.minimum(x, y) * x.clamp(min=1)
    ),
    "where(x < y, x*x, y) + step(x - 1)*y": lambda x, y: torch.where(x < y, x * x, y) + (x > 1) * y,
    "asin(x/3)*acos(y/3) + atan(x*y) + atanh(x/3)": lambda x, y: (
        (x / 3).asin() * (y / 3).acos() + (x * y).atan() + (x / 3).atanh()
    ),
    "sinh(x)*cosh(y) + asinh(x)*acosh(1 + y)": lambda x, y: (
        x.sinh() * y.cosh() + x.asinh() * (1 + y).acosh()
    ),
    "erf(x)*lgamma(y) + log1p(x)*expm1(y)": lambda x, y: (
        x.erf() * y.lgamma() + x.log1p() * y.expm1()
    ),
    "mod(x, y) + y*floor(3*x) + ceil(y)*sign(x - 1)": lambda x, y: (
        x % y + y * (3 * x).floor() + y.ceil() * (x - 1).sign()
    ),
}


@pytest.mark.parametrize("text", CASES)
def test_values_and_gradients(text):
    points = np.random.default_rng(0).uniform(0.2, 2, (30, 2))
    x, y = (torch.tensor(column, requires_grad=True) for column in points.T)
    value = CASES[text](x, y)
    expected = torch.stack([value, *torch.autograd.grad(value.sum(), (x, y))], 1).detach().numpy()

    expr = parse(text)
    outputs = [expr, *gradient([expr], ["x", "y"])]
    forward = [expr, *(tangents([expr], {key: ONE})[0] for key in "xy")]
    for exprs in (outputs, forward):
        in_numpy = evaluate(exprs, {"x": points[:, 0], "y": points[:, 1]})
        in_numpy = np.stack(np.broadcast_arrays(*in_numpy), 1)
        np.testing.assert_allclose(in_numpy, expected, rtol=1e-12, atol=1e-14)

    sums, each = np.zeros(3), np.zeros((30, 3))
    Routine([], [["x", "y"]], sums=outputs, each=outputs).run(30, points, sums, each)
    np.testing.assert_allclose(each, expected, rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(sums, expected.sum(0), rtol=1e-12)

    def in_torch(x, y):
        return evaluate([expr], {"x": x, "y": y})[0]

    np.testing.assert_allclose(in_torch(x, y).detach(), expected[:, 0], rtol=1e-12)
    assert torch.autograd.gradcheck(in_torch, (x[:3], y[:3]))
    assert torch.autograd.gradgradcheck(in_torch, (x[:3], y[:3]))


@pytest.mark.parametrize(
    ("text", "slope"), [("where(x > 0, log(x), y)", 1), ("x^y + y", 1), ("y*sqrt(x) + 2*y", 2)]
)
def test_a_singular_part_that_does_not_matter_leaves_the_gradient_finite(text, slope):
    expr, y = parse(text), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert evaluate(gradient([expr], ["y"]), {"x": 0.0, "y": 0.5})[0] == slope
    assert torch.autograd.grad(evaluate([expr], {"x": 0.0, "y": y})[0], y)[0] == slope


@pytest.mark.parametrize(
    "text",
    [
        "log(1 + exp(x))",
        "log1p(exp(x))",
        "x + log(1 + exp(-x))",
        "-log(1/(1 + exp(x)))",
        "log(2*cosh(x/2)) + x/2",
        "log(exp(2*x) + exp(x)) - x",
        "log10(1 + 10^(x/log(10)))*log(10)",
        "log((3 + 3*exp(x))^2/9)/2",
    ],
)
def test_a_steep_softplus_however_it_is_spelt(text):
    x = np.array([-1e4, -800, -30, -1, 0, 0.5, 30, 800, 1e4])
    (expr,) = without_overflow([parse(text)])
    exprs = [expr, *gradient([expr], ["x"]), *tangents([expr], {"x": ONE})]
    expected = np.stack([np.logaddexp(0, x), special.expit(x), special.expit(x)], 1)
    compiled, tensor = np.zeros((len(x), 3)), torch.tensor(x, requires_grad=True)
    Routine([], [["x"]], each=exprs).run(len(x), x, compiled)
    (slopes,) = torch.autograd.grad(evaluate([expr], {"x": tensor})[0].sum(), tensor)
    for found in (compiled, np.stack(evaluate(exprs, {"x": x}), 1)):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-11)
    np.testing.assert_allclose(slopes, expected[:, 1], atol=1e-12)
