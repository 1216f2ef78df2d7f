"""The machine code of a traced program, against Pyro's own potential."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

from bayesbundle.bundle import audit
from bayesbundle.inference.program import opened
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.ode.solver import TIGHT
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
            level, slopes = pyros(PROGRAMS[name], evaluated.program, point)
            found = evaluator.with_gradients(point)
            assert found[0] == pytest.approx(level, rel=tolerance, abs=tolerance)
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
        level, slopes = here.with_gradients(point)
        assert level == pytest.approx(there.values(centred.points(own.values(point))) + volume)
        np.testing.assert_allclose(slopes, np.subtract(*here.values(around)) / 2e-5, 1e-4, 1e-4)


def test_bundles_answer_as_they_do_in_pyro():
    model = PROGRAMS["two_bundles"]
    with opened(model, (), {}, np.random.default_rng(0)) as coordinates:
        evaluated, point = coordinates.evaluated, np.array([0.3, -0.4])
        evaluator = Evaluator(evaluated.density(coordinates).through(evaluated.bundles))
        level, slopes = evaluator.with_gradients(point)
        assert (evaluator.context.by_bundle, evaluator.context.by_solver) == (2, 0)
        potential = initialize_model(model)[1]
        wanted, energy = potential_grad(potential, evaluated.program.split(torch.tensor(point)))
        assert level == pytest.approx(-float(energy), abs=1e-3)
        np.testing.assert_allclose(slopes, [-wanted["share"], -wanted["x0"]], 1e-3)
