"""Algebraic states, second derivatives and backward time, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import bayesbundle as bb
from tests.ode.checks import assert_solves, failure_of


def test_free_ligand_from_a_nonlinear_balance():
    times = [0, 0.5, 2, 6]

    def truth(k, K):
        def free(x):
            return optimize.brentq(lambda f: f + 3 * f / (K + f) - x, 0, 20, xtol=1e-15)

        x = integrate.solve_ivp(
            lambda t, x: -k * free(x[0]), (0, 6), [5], "DOP853", times, rtol=1e-12, atol=1e-14
        ).y[0]
        return np.stack([x, list(map(free, x))], 1)

    tables = {"equations": {"x": "-k*f"}, "algebraic": {"f": "f + 3*f/(K + f) - x"}}
    assert_solves(truth, times, {"k": 1.1, "K": 0.2}, 1e-5, initial={"x": 5, "f": 1}, **tables)


def test_coupled_roots_follow_a_dose():
    times = np.array([0.5, 1.5, 3])

    def truth(k):
        x = np.exp(-k * times) + 4 * np.exp(-k * (times - 1)) * (times > 1)
        w = special.lambertw(x).real
        return np.stack([x, w, np.exp(w)], 1)

    tables = {"equations": {"x": "-k*x"}, "algebraic": {"w": "w*e - x", "e": "e - exp(w)"}}
    tables["doses"] = {"x": {"times": [1], "amount": 4}}
    assert_solves(truth, times, {"k": 0.7}, initial={"x": 1}, **tables)


@pytest.mark.parametrize("guess", [-3, 0.5])
def test_the_guess_picks_the_root(guess):
    tables = {"equations": {"x": "y"}, "algebraic": {"y": "y^2 - x"}}
    found = bb.simulate(bb.Model(**tables, initial={"x": 4, "y": guess}), [0, 1])
    np.testing.assert_allclose(found["y"], 2 * np.sign(guess) + np.array([0, 0.5]), 1e-6)


def test_a_root_that_ends_fails_the_solve():
    tables = {"equations": {"x": "-k"}, "algebraic": {"y": "y^2 - x"}, "initial": {"x": 1}}
    assert "y" in failure_of([2.0], {"k": 1}, **tables)


def test_an_index_over_one_is_refused():
    with pytest.raises(bb.InputError, match="index is over one"):
        bb.Model(equations={"x": "y"}, algebraic={"y": "x - sin(t)"}, initial={"x": 0})


def test_a_second_derivative():
    times = np.array([0.3, 2, 5])

    def truth(w, v):
        return np.stack([v / w * np.sin(w * times), v * np.cos(w * times)], 1)

    tables = {"equations": {"x''": "-w^2*x"}, "initial": {"x": 0, "x'": "v"}}
    assert_solves(truth, times, {"w": 1.3, "v": 2}, **tables)


BACKWARD = {
    "time": {"name": "z", "start": 10, "end": 0},
    "equations": {"x": "k*z*x"},
    "initial": {"x": 2},
    "priors": {"k": "Normal(0.02, 0.01)"},
    "observations": {"y": "Normal(x + z, 0.1)"},
}


def test_time_that_runs_backward_is_reported_as_the_user_counts_it():
    z, model = np.array([9.0, 5, 0]), bb.Model(**BACKWARD)
    exact = 2 * np.exp(0.02 * (z**2 - 100) / 2)
    found = bb.simulate(model, z)
    np.testing.assert_allclose(found[["time", "x"]], np.stack([z, exact], 1), 1e-6)
    data = pd.DataFrame({"z": z, "y": exact + z + 0.05})
    assert bb.log_likelihood(model, data) == pytest.approx(3 * stats.norm(0, 0.1).logpdf(0.05))
    summary = bb.propagate(model, z, engine="solver", draws=2048).summary()
    assert len(summary) == 3
    with pytest.raises(bb.InputError, match="11"):
        bb.simulate(model, [11])


@pytest.mark.parametrize(("before", "after"), [(5, 0.5), (1, 40), (1e4, 1e-3), (0.01, 0)])
def test_a_root_stays_on_its_side_of_a_pole_through_a_jump(before, after):
    tables = {"equations": {"x": 0}, "algebraic": {"f": "f + 3*f/(0.2 + f) - x"}}
    tables["events"] = {"wash": {"when": "t >= 1", "set": {"x": after}}}
    found = bb.simulate(bb.Model(**tables, initial={"x": before, "f": 1}), [0, 2])["f"]
    expected = [np.roots([1, 3.2 - x, -0.2 * x]).max() for x in (before, after)]
    np.testing.assert_allclose(found, expected, 1e-6, 1e-12)


@pytest.mark.parametrize("right", ["u", "where(t >= 2, -30, where(t >= 1, 10, 2))"])
def test_at_the_time_of_a_step_a_root_is_that_of_the_new_value(right):
    inputs = {"u": {"times": [0, 1, 2], "values": [2, 10, -30], "interpolation": "step"}}
    tables = {"equations": {"x": "z"}, "algebraic": {"z": f"z^3 + z - {right}"}, "inputs": inputs}
    found = bb.simulate(bb.Model(**tables, initial={"x": 0}), [0, 0.5, 1, 2])
    np.testing.assert_allclose(found[["z", "x"]].T, [[1, 1, 2, -3], [0, 0.5, 1, 3]], 1e-6)
