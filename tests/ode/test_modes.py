"""Small linear systems at the working tolerance, against the matrix exponential."""

import numpy as np
import pytest
from scipy import linalg

import bayesbundle as bb
from bayesbundle.model.model import spec_of
from bayesbundle.ode.solver import WORKING, solve

TIMES = np.array([0, 0.01, 1, 2, 2.5, 4, 30])


def matrices(n, rng):
    """Compartments over five decades, some one-way; then equal rates, and a rotation."""
    for _ in range(60):
        flows = 10 ** rng.uniform(-3, 2, (n, n)) * (rng.random((n, n)) < 0.6)
        yield flows - np.diag(flows.sum(0) + np.diag(flows))
    for gap in (0, 1e-9, 1e-5, 1e-3):
        yield np.eye(n, k=-1) - np.diag(1 + gap * np.arange(n))
        yield np.ones((n, n)) - np.diag(4 + gap * np.arange(n))
    yield np.eye(n, k=-1) - np.eye(n, k=1)


def exact(matrix, t):
    """From ones, with a bolus of 3 at time 1 and an infusion of 5 from 2 to 3."""
    n = len(matrix)
    x = np.ones(n + 1)
    for begin, end, bolus, rate in ((0, 1, 0, 0), (1, 2, 3, 0), (2, 3, 0, 5), (3, np.inf, 0, 0)):
        if t > begin:
            whole, x[0] = np.pad(matrix, (0, 1)), x[0] + bolus
            whole[0, n] = rate
            x = linalg.expm(whole * (min(t, end) - begin)) @ x
    return x[:n]


@pytest.mark.parametrize("n", [1, 2, 3])
def test_random_systems_with_doses(n):
    model = bb.Model(
        equations={f"x{i}": " + ".join(f"a{i}{j}*x{j}" for j in range(n)) for i in range(n)},
        initial={f"x{i}": 1 for i in range(n)},
        doses={"x0": {"amount": [3, 5], "times": [1, 2], "duration": [0, 1]}},
    )
    spec = spec_of(model)
    for matrix in matrices(n, np.random.default_rng(n)):
        inputs = [matrix[int(key[1]), int(key[2])] for key in spec.system.inputs]
        found = solve(spec.system, TIMES, np.array(inputs), spec.regimen.schedule(), WORKING).states
        np.testing.assert_allclose(found, [exact(matrix, t) for t in TIMES], rtol=1e-6, atol=1e-8)
