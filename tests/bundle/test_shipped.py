from pathlib import Path

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian

import bayesbundle as bb
from bayesbundle.bundle.bundle import bundle_core
from bayesbundle.model.model import spec_of
from bayesbundle.ode.shipped import SYSTEMS
from bayesbundle.ode.solver import solve
from case_studies.rebound_pendulum import TRUTH, runge_kutta


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_shipped_bundle_is_small_fits_its_model_and_has_its_stated_error(name):
    spec, bundle = spec_of(name), bb.Bundle.load(name)
    bundle_core(bundle, spec.system)
    assert bundle.ranges == spec.ranges
    assert (
        Path(bb.__file__).parent / "bundle" / "trained" / f"{name}.safetensors"
    ).stat().st_size < 1e6
    rng, times = np.random.default_rng(0), np.linspace(0, spec.end, 97)
    inputs = {key: rng.uniform(*spec.ranges[key], 300) for key in bundle.inputs}
    truth = solve(spec.system, times, np.column_stack(list(inputs.values()))).states
    errors = np.abs(bundle(times, **inputs).numpy() - truth).mean((0, 1))
    np.testing.assert_allclose(errors, [e["mean"] for e in bundle.error.values()], rtol=0.35)


def test_pendulum_gradients_are_right_across_the_contact():
    t, point = np.linspace(0.5, 10, 20), np.array(list(TRUTH.values()))
    steps = 1e-4 * np.eye(4)
    expected = (
        np.array([runge_kutta(t, *(point + s)) - runge_kutta(t, *(point - s)) for s in steps]).T
        / 2e-4
    )
    by_solver = solve(spec_of("rebound_pendulum").system, t, point, sensitivities=True)
    np.testing.assert_allclose(by_solver.sensitivities[..., 0], expected, atol=1e-4)
    bundle = bb.Bundle.load("rebound_pendulum")
    by_bundle = jacobian(
        lambda p: bundle(t, **dict(zip(TRUTH, p, strict=True)))[:, 0], torch.tensor(point)
    )
    np.testing.assert_allclose(by_bundle, expected, atol=0.01)
