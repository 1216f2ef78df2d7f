"""The machine code of a traced program, against Pyro's own potential."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

from bayesbundle.bundle import audit
from bayesbundle.inference.program import opened
from bayesbundle.likelihood.tape.tape import Tape
from bayesbundle.likelihood.tape.tape_kernel import log_density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.ode.solver import TIGHT
from bayesbundle.pyro.tracing import trace
from tests.pyro.collection import PROGRAMS

# These have a site or a constant in single precision.
SINGLE = ("module_in_single_precision", "robust_noise")


def pyros(model, program, point):
    """Its log density and gradient. Pyro fixes a support at its first trace, so start it there."""
    nodes = program.trace_at(torch.tensor(point)).nodes
    start = init_to_value(values={key: nodes[key]["value"] for key in program.latent})
    with audit.running(audit.Audit(exact=True)):
        potential = initialize_model(model, max_plate_nesting=3, init_strategy=start)[1]
        slopes, energy = potential_grad(potential, program.split(torch.tensor(point)))
    return -float(energy), -torch.cat([slopes[key].ravel() for key in program.latent]).numpy()


@pytest.mark.parametrize("name", PROGRAMS)
def test_density_and_gradient(name):
    rng, tolerance = np.random.default_rng(0), 1e-4 if name in SINGLE else 1e-6
    with opened(PROGRAMS[name], (), {}, rng) as loose:
        evaluated, centred = loose.evaluated, loose.recentred(1)
        assert evaluated.route == "compiled", evaluated.untraceable
        evaluator = Evaluator(replace(evaluated.density(centred), rtol=TIGHT))
        for point in rng.uniform(-1, 1, (3, loose.dimension)):
            log_density, slopes = pyros(PROGRAMS[name], evaluated.program, point)
            found = evaluator.with_gradients(point)
            assert found[0] == pytest.approx(log_density, rel=tolerance, abs=tolerance)
            # Pyro's has no term for a support that moves.
            if name != "supports_that_move_or_have_no_end":
                np.testing.assert_allclose(found[1], slopes, 0, tolerance * np.abs(slopes).max())


@pytest.mark.parametrize(
    "name", ["nested_plates", "correlated_effects", "supports_that_move_or_have_no_end"]
)
def test_any_centring_is_a_change_of_variables(name):
    rng = np.random.default_rng(0)
    with opened(PROGRAMS[name], (), {}, rng) as loose:
        own, d = loose.recentred(rng.random(loose.dimension)), loose.dimension
        centred, point = loose.recentred(1), rng.uniform(-1, 1, d)
        assert own.hierarchical.any() == ("supports" not in name)
        np.testing.assert_allclose(own.points(own.values(point)), point)
        around = point + 1e-5 * np.stack([np.eye(d), -np.eye(d)])
        volume = np.linalg.slogdet(np.subtract(*centred.points(own.values(around))) / 2e-5)[1]
        here, there = (
            Evaluator(replace(loose.evaluated.density(x), rtol=1e-11)) for x in (own, centred)
        )
        log_density, slopes = here.with_gradients(point)
        assert log_density == pytest.approx(
            there.values(centred.points(own.values(point))) + volume
        )
        np.testing.assert_allclose(slopes, np.subtract(*here.values(around)) / 2e-5, 1e-4, 1e-4)


def test_bundles_answer_as_they_do_in_pyro():
    model = PROGRAMS["two_bundles"]
    with opened(model, (), {}, np.random.default_rng(0)) as coordinates:
        evaluated, point = coordinates.evaluated, np.array([0.3, -0.4])
        evaluator = Evaluator(evaluated.density(coordinates).through(evaluated.bundles))
        log_density, slopes = evaluator.with_gradients(point)
        assert (evaluator.context.by_bundle, evaluator.context.by_solver) == (2, 0)
        potential = initialize_model(model)[1]
        wanted, energy = potential_grad(potential, evaluated.program.split(torch.tensor(point)))
        assert log_density == pytest.approx(-float(energy), abs=1e-3)
        np.testing.assert_allclose(slopes, [-wanted["share"], -wanted["x0"]], 1e-3)


F = torch.nn.functional
# Of a positive matrix (3, 4) and a signed one.
OPERATIONS = {
    "roots": lambda a, b: a.rsqrt() + a.log2() + a.log10() + b.exp2() + a.hypot(b) + a.reciprocal(),
    "angles": lambda a, b: b.atan2(b.roll(1)) + b.tan() + b.asinh() + (b / 9).acos() + b.cosh(),
    "steps": lambda a, b: (3 * b).floor() * b.ceil() + b.trunc() + b.sign() + b % a + b.fmod(a),
    "casts": lambda a, b: (3 * b).long() + (b > 0).float() + b.div(a, rounding_mode="floor"),
    "special": lambda a, b: b.erfc() + a.digamma() + torch.special.log_ndtr(b) + (a / 9).logit(),
    "activations": lambda a, b: F.elu(b) + F.silu(b) + F.leaky_relu(b) + F.logsigmoid(b) + b.relu(),
    "more": lambda a, b: (
        F.gelu(b, approximate="tanh") + F.hardtanh(b) + F.softplus(b, 2) + F.selu(b)
    ),
    "mixes": lambda a, b: (
        a.lerp(b, 0.3) + a.addcmul(a, b, value=2) + b.addcdiv(b, a) + a.add(b, alpha=3)
    ),
    "logic": lambda a, b: a.where(((b > 0) ^ (a > 1)) | ~(b < 0.5) & (b != a), b).masked_fill(
        b > 1, 2
    ),
    "not numbers": lambda a, b: b.log().nan_to_num(3.0).nansum() + b.sqrt().isnan().any(0),
    "reductions": lambda a, b: a.prod(0) + b.amin(0) + b.std(0) + b.mean() + a.norm(3, 0) + b.min(),
    "running": lambda a, b: a.cumprod(1) + b.cumsum(0) + b.log_softmax(0) + b.logsumexp((0, 1)),
    "moves": lambda a, b: (
        F.pad(a, (1, 0), value=2).diff().triu() + b.gather(0, torch.ones(3, 4).long())
    ),
    "in place": lambda a, b: (
        a.clone().index_put_((torch.tensor([0, 0]),), b[:2], True).mul_(b).T[1:].fill_(4) * a[0, 0]
    ),
    "products": lambda a, b: (
        torch.addmm(a.T @ b, b.T, a, beta=2) @ b[0] + a.repeat(3, 3).mm(b.repeat(4, 2)).sum()
    ),
    "factors": lambda a, b: torch.linalg.cholesky(
        a @ a.T + torch.eye(3), upper=True
    ).cholesky_inverse(upper=True),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_at_other_points_than_the_traced(name):
    def function(x):
        result = OPERATIONS[name](x[:12].reshape(3, 4).exp(), x[12:].reshape(3, 4)).ravel()
        return {
            "all": torch.stack(
                [
                    0 * x[0],
                    0 * x[0],
                    result.double() @ torch.arange(1.0, len(result) + 1).double().sin(),
                ]
            )
        }

    example, *points = np.random.default_rng(0).uniform(-1.5, 1.5, (6, 24))
    recording, inputs, results = trace(function, example)
    tape = Tape(recording, inputs, 24, results["all"], checked=True)
    target = SimpleNamespace(dimension=24, function=log_density, context=lambda: tape.context([]))
    for point in points:
        expected = function(x := torch.tensor(point, requires_grad=True))["all"][2]
        found, slopes = (
            Evaluator(target).with_gradients(point),
            torch.autograd.grad(expected, x)[0],
        )
        assert found[0] == pytest.approx(expected.item(), rel=1e-7)
        known = slopes.isfinite().numpy()
        np.testing.assert_allclose(found[1][known], slopes[known], 1e-6, 1e-7)
