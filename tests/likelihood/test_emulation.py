"""The compiled emulator and the Gauss-Newton matrix, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.bundle.emulator import Emulator
from bayesbundle.bundle.network import Network
from bayesbundle.dataset.binding import bind
from bayesbundle.inference.learn.examples import solve_examples
from bayesbundle.inference.learn.surrogates import EmulatorSurrogate
from bayesbundle.likelihood import information
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.emulation import readout_of
from bayesbundle.likelihood.information import information_at
from bayesbundle.likelihood.interface import Emulated
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of
from bayesbundle.ode.solver import TIGHT
from bayesbundle.training import emulator as training

T = np.array([0.5, 1, 2, 3])
DATA = pd.DataFrame(
    {"id": np.repeat([1, 2], 4), "time": np.tile(T, 2), "dose": np.repeat([1.0, 3.0], 4)}
).assign(y=np.linspace(2, 0.2, 8), n=[3, 1, 0, 1, 9, 4, 2, 0])


def density_of(shared, observations, **tables):
    model = bb.Model(
        equations={"x": "-k*x", "z": "k*x"},
        initial={"x": "dose", "z": 0},
        priors=shared,
        observations=observations,
        groups={"column": "id", **tables},
    )
    return Density(Coordinates.of(bind(spec_of(model), DATA)).in_box(), rtol=TIGHT)


def slopes(function, point, step):
    moves = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in moves])


@pytest.fixture
def density():
    priors = {"s": "Normal(1, 1)", "k": "LogUniform(0.1, 10)", "b": "Uniform(-1, 1)"}
    return density_of(priors, {"y": "Normal(s*x/(x + z) + b, 0.3*s)", "n": "Poisson(9*change(z))"})


def test_the_emulator_stands_for_the_least_that_cells_read(density):
    readout, point = readout_of(density.dataset), np.array([[1.2, np.log(0.7), 0.1]])
    evaluator = Evaluator(density)
    entries = evaluator.run(point, x=evaluator.context.x)[2]
    quantities = readout.quantities(density, point, entries)
    left = np.exp(-0.7 * np.array([0, *T]))
    expected = [1.2 * left[1:], 1.2 * left[1:], -np.diff(left), -3 * np.diff(left)]
    np.testing.assert_allclose(quantities[0], np.concatenate(expected), 1e-7)
    assert readout.inputs.tolist() == [0, 1]
    precisions = readout.precisions(density, point, quantities)
    np.testing.assert_allclose(precisions[0, :8], 0.36**-2)


def random_emulator(rng, width=20):
    network = Network.random(rng, 2, [width] * training.DEPTH, 5, skip=True)
    network.layers[-1][:] = rng.normal(0, 0.1, network.layers[-1].shape)
    whitening, basis = np.eye(2) + rng.normal(0, 0.2, (2, 2)), rng.normal(0, 0.3, (5, 16))
    return Emulator(
        rng.normal(size=2),
        whitening,
        network,
        basis,
        np.full(16, 2.0),
        np.full(16, 0.1),
        np.zeros(16),
    )


@pytest.mark.parametrize("beta", [1.0, 0.3])
def test_the_compiled_density_equals_the_plain_one(density, beta):
    emulator = random_emulator(np.random.default_rng(0))

    def plain(q):
        outputs = emulator.network(emulator.whitening @ (q[:2] - emulator.centre)) @ emulator.basis
        u = np.maximum(emulator.unit * np.sinh(emulator.offset + outputs), emulator.floor)
        prior = stats.norm(1, 1).logpdf(q[0]) - np.log(np.log(100)) - np.log(2)
        cells = stats.norm(u[:8] + q[2], 0.3 * q[0]).logpdf(DATA["y"]).sum()
        return prior + beta * (cells + stats.poisson(9 * u[8:]).logpmf(DATA["n"]).sum())

    evaluator = Evaluator(Emulated(density, [emulator]))
    for point in np.random.default_rng(1).uniform([0.8, -1, -0.5], [1.5, 1, 0.5], (5, 3)):
        value, gradient = evaluator.with_gradients(point, beta)
        assert value == pytest.approx(plain(point), rel=1e-5)
        np.testing.assert_allclose(gradient, slopes(plain, point, 1e-5), rtol=1e-3, atol=1e-3)
    assert evaluator.values(np.array([1, 0, 1.01])) == -np.inf


def test_columns_that_depend_on_few_of_many_parameters_get_an_emulator_each():
    """One pathway feeds twelve genes, each with four rates of its own."""
    genes, rng = [f"g{i}" for i in range(12)], np.random.default_rng(0)
    rates = {g: f"{g}a*x + {g}b - {g}c*{g} - {g}d*{g}^2" for g in genes}
    model = bb.Model(
        equations={"x": "-k*x", **rates},
        initial={"x": 1, **dict.fromkeys(genes, 0)},
        priors=dict.fromkeys(["k", *(g + x for g in genes for x in "abcd")], "LogNormal(0, 0.3)"),
        observations={f"y{g}": f"Normal({g}, 0.1)" for g in genes},
    )
    data = {"time": [1.0, 2.0], **{f"y{g}": [0.7, 0.6] for g in genes}}
    density = Density(Coordinates.of(bind(spec_of(model), data)))
    readout, evaluator = density.readout, Evaluator(density)
    assert [len(part.inputs) for part in readout.parts] == [13] * 4

    # Each part's quantities change with its own inputs alone.
    points = np.vstack([np.zeros(49), 0.5 * np.eye(49)])
    found = readout.quantities(density, points, evaluator.run(points, x=evaluator.context.x)[2])
    for inputs, own in readout.parts:
        changed = np.abs(found[1:, own] - found[0, own]).max(1) > 1e-4
        assert np.flatnonzero(changed).tolist() == inputs.tolist()

    surrogate = EmulatorSurrogate(
        density, solve_examples(density, rng.normal(0, 0.05, (600, 49)))["examples"]
    )
    surrogate.adopt(surrogate.training(-np.inf, 16, 0, rng)())
    point = rng.normal(0, 0.02, 49)
    emulated, exact = (Evaluator(x).with_gradients(point) for x in (surrogate.target, density))
    assert emulated[0] == pytest.approx(exact[0], abs=0.5)
    assert np.linalg.norm(emulated[1] - exact[1]) < 0.1 * np.linalg.norm(exact[1])
    plain = slopes(lambda q: float(Evaluator(surrogate.target).values(q)), point, 1e-3)
    np.testing.assert_allclose(emulated[1], plain, rtol=0.01, atol=0.02)


def test_new_whitening_and_more_width_keep_what_was_learned():
    rng = np.random.default_rng(0)
    old, x = random_emulator(rng), rng.normal(size=(30, 2))
    new = replace(random_emulator(rng, 28), centre=old.centre + 1)
    training._carried_over(old, new.centre, new.whitening, new.network.layers[:-1])
    before, after = (e.network.hidden((x - e.centre) @ e.whitening.T) for e in (old, new))
    np.testing.assert_allclose(after[:, :20], before, atol=1e-4)


@pytest.mark.parametrize("centring", [0.0, 0.4])
def test_shared_differences_give_the_gauss_newton_matrix_of_separate_ones(monkeypatch, centring):
    shared = {"b": "Normal(0, 2)", "s": "HalfNormal(1)", "mu": "Normal(0, 1)", "top": "Gamma(9, 1)"}
    own = {"k": "LogNormal(mu, 0.5)", "a": "LogUniform(0.1, 9)", "c": "Uniform(0, top)"}
    density = density_of(shared, {"y": "Normal(a*x + b + c*z, s)"}, priors=own)
    density = density.on(density.coordinates.recentred(centring))
    point = np.random.default_rng(0).normal(0, 0.5, density.dimension)
    matrix, cost = information_at(density, point)
    monkeypatch.setattr(information, "coupled_parameters", lambda *_: {*shared, *own})
    separate, separate_cost = information_at(density, point)
    np.testing.assert_allclose(matrix, separate, rtol=1e-6, atol=1e-6)
    assert cost < separate_cost


def test_the_gauss_newton_matrix_is_least_squares_with_groups():
    density = density_of(
        {"b": "Normal(0, 2)"}, {"y": "Normal(x + b, 0.3)"}, priors={"k": "Normal(1, 0.5)"}
    )

    def residuals(q):
        curves = [dose * np.exp(-k * T) + q[0] for dose, k in zip((1, 3), q[1:], strict=True)]
        return np.concatenate(curves) / 0.3

    point = np.array([0.1, 0.6, 1.3])
    jacobian = slopes(residuals, point, 1e-6)
    expected = jacobian @ jacobian.T + np.diag([1 / 4, 4, 4])
    np.testing.assert_allclose(information_at(density, point)[0], expected, rtol=1e-4, atol=1e-6)
