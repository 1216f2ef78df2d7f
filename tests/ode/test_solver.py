import functools
import re

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from bayesbundle.ode.compiled import compile_system
from bayesbundle.ode.solver import TIGHT, WORKING, solve
from bayesbundle.ode.system import System
from tests.ode.checks import assert_solves, failure_of, parts_of


def by_scipy(rates, x0, times, p, method):
    return solve_ivp(
        rates, (0, times[-1]), x0, method, times, args=tuple(p), rtol=1e-12, atol=1e-22
    ).y.T


def robertson(t, x, k1, k3, k2):
    a, b, c = x
    return [-k1 * a + k3 * b * c, k1 * a - k3 * b * c - k2 * b * b, k2 * b * b]


CASES = {
    "predator and prey": (
        System({"h": "a*h - b*h*l", "l": "0.024*h*l - 0.8*l"}, {"h": 34, "l": 6}),
        lambda t, x, a, b: [a * x[0] - b * x[0] * x[1], 0.024 * x[0] * x[1] - 0.8 * x[1]],
        [34, 6],
        np.arange(21.0),
        [0.55, 0.028],
        "DOP853",
    ),
    "robertson": (
        System(
            {"a": "-k1*a + k3*b*c", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2"},
            {"a": 1, "b": 0, "c": 0},
        ),
        robertson,
        [1, 0, 0],
        np.logspace(-4, 7, 12),
        [0.04, 1e4, 3e7],
        "LSODA",
    ),
    "stiff and driven": (
        System({"x": "-k*(x - 2 - sin(w*t))"}, {"x": 0}),
        lambda t, x, k, w: -k * (x - 2 - np.sin(w * t)),
        [0],
        np.linspace(0, 10, 11),
        [1e5, 1.3],
        "LSODA",
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("rtol", [WORKING, TIGHT])
def test_states_and_sensitivities_match_scipy(case, rtol):
    system, rates, x0, times, p, method = CASES[case]
    p = np.array(p)
    solution = solve(system, times, p, rtol=rtol, sensitivities=True)
    expected = by_scipy(rates, x0, times, p, method)
    np.testing.assert_allclose(solution.states, expected, rtol=50 * rtol, atol=1e-16)
    for j, step in enumerate(1e-4 * np.diag(p)):
        up, down = (by_scipy(rates, x0, times, p + s * step, method) for s in (1, -1))
        miss = solution.sensitivities[:, j] * p[j] - (up - down) / 2e-4
        assert np.all(np.abs(miss) <= 2e-4 * np.abs(expected).max(0))


@pytest.mark.parametrize("seed", range(6))
def test_random_linear_systems_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, units, clock = 4, 10.0 ** rng.uniform(-15, 15, 4), 10.0 ** rng.uniform(-6, 6)
    core = rng.normal(size=(n, n)) - np.diag(10.0 ** rng.uniform(0, 1 + seed, n))
    matrix, x0 = core * units[:, None] / units / clock, units * [1, 0, 0, 1]
    rows = (" + ".join(f"({a:.17g})*x{j}" for j, a in enumerate(row)) for row in matrix)
    names = [f"x{i}" for i in range(n)]
    system = System(dict(zip(names, rows, strict=True)), dict(zip(names, x0.tolist(), strict=True)))
    times = np.array([1e-7, 1e-3, 0.1, 1.0])
    expected = np.array([expm(core * t) @ (x0 / units) for t in times])
    got = solve(system, times * clock, np.zeros(0)).states / units
    assert np.all(np.abs(got - expected) <= 1e-6 * np.abs(expected).max(0))


def test_times_in_any_order_with_repeats_and_batches():
    system, times = System({"x": "-k*x"}, {"x": 2}, start=1), np.array([3, 1, 2, 3.0])
    k = np.linspace(0.1, 2, 600).reshape(2, 300, 1)
    states = solve(system, times, k).states
    np.testing.assert_allclose(states[..., 0], 2 * np.exp(-k * (times - 1)), rtol=1e-8)


def test_sensitivities_are_right_where_the_state_stands_still():
    system, times = System({"x": "v", "v": "-x"}, {"x": "x0", "v": 0}), np.linspace(0, 30, 7)
    solution = solve(system, times, np.zeros(1), sensitivities=True)
    np.testing.assert_allclose(solution.sensitivities[:, 0, 0], np.cos(times), atol=1e-6)


def test_a_switch_in_time_has_its_jump_in_the_gradient():
    system = System({"x": "-where(t < on, 0.1, k)*x"}, {"x": 1})
    solution = solve(system, [3.0], np.array([1.2, 0.8]), sensitivities=True)
    x = np.exp(-0.1 * 1.2 - 0.8 * 1.8)
    assert system.inputs == ("on", "k")
    np.testing.assert_allclose(solution.states[0], [x], rtol=1e-8)
    np.testing.assert_allclose(solution.sensitivities[0, :, 0], [0.7 * x, -1.8 * x], rtol=1e-7)


def test_a_switch_in_a_state_has_its_jump_in_the_gradient():
    system = System({"x": "where(x < 1, a, b)"}, {"x": 0})
    solution = solve(system, [2.0], np.array([0.8, 3.0]), sensitivities=True)
    np.testing.assert_allclose(solution.states[0], [1 + 3 * (2 - 1 / 0.8)])
    np.testing.assert_allclose(solution.sensitivities[0, :, 0], [3 / 0.8**2, 2 - 1 / 0.8])


def test_a_short_pulse_is_not_stepped_over():
    system = System({"x": "step(t - 50)*step(50.001 - t)"}, {"x": 0})
    assert solve(system, [100.0], np.zeros(0), rtol=WORKING).states == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        ("k*x^2", "'x' blows up at time 1$"),
        ("k*exp(x)", "'x' blows up at time 0.367"),
        ("-k*(x - 2)^2", "'x' blows up at time 1$"),
        ("k/(2 - x)", "'x' changes (too abruptly|so fast)"),
        ("log(-k*x)", "'x' or its rate is not a finite number at time 0$"),
        ("k*sin(1e7*t)", "'x' changes so fast .* too many steps at time 0.0"),
        ("k*step(sin(1e9*t))", "a switch that moves 'x' keeps flipping at time"),
        ("sqrt(3*k - t)", "the equation of 'x' leaves its domain at time 3$"),
        ("sqrt(2*k - clock)", "the equation of 'x' leaves its domain at time 2"),
        ("log(2*k - clock)^2*0.1 + sqrt(clock - 1)", "'x' or its rate is not a finite number"),
    ],
)
def test_a_failure_names_the_state_the_time_and_the_cause(rate, cause):
    tables = {"equations": {"clock": 1, "x": rate}, "initial": {"clock": 0, "x": 1}}
    assert re.search(cause, failure_of([0.1, 5.0], {"k": 1}, **tables))


def test_a_derivative_that_does_not_exist_is_laid_to_its_equation():
    tables = {"equations": {"y": "-y", "x": "sqrt(k - 1)"}, "initial": {"y": 1, "x": 1}}
    cause = failure_of([1.0], {"k": 1}, sensitivities=True, **tables)
    assert cause == "the equation of 'x' has a value and no derivative at time 0"


@pytest.mark.parametrize("seed", range(5))
def test_linear_systems_are_solved_exactly(seed):
    """With rates over six decades, an inflow and a chain whose matrix has no eigenbasis."""
    rng, times = np.random.default_rng(seed), np.array([1e-6, 0.01, 0.7, 30])
    values = dict(zip("abq", 10 ** rng.uniform(-2, 4, 3), strict=True))
    equations = {"x": "q - a*x + b*y", "y": "a*x - b*y - y", "z": "y - z", "u": "z - u"}
    system, inputs, _ = parts_of(values, equations=equations, initial=dict.fromkeys("xyzu", 1))

    def truth(q, a, b):
        rows = [[-a, b, 0, 0, q], [a, -b - 1, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 1, -1, 0], [0] * 5]
        return np.array([expm(np.array(rows) * t)[:4].sum(1) for t in times])

    solution = solve(system, times, inputs, rtol=1e-3, sensitivities=True)
    np.testing.assert_allclose(solution.states, truth(*inputs), rtol=1e-9)
    for j, step in enumerate(1e-30j * np.eye(3)):
        slopes = truth(*(inputs + step)).imag * 1e30 * inputs[j] / solution.states
        found = solution.sensitivities[:, j] * inputs[j] / solution.states
        np.testing.assert_allclose(found, slopes, atol=1e-8)


def test_an_exact_decay_keeps_its_digits_beside_a_fast_rate():
    system = System({"x": "-k*x", "y": "-1e6*y"}, {"x": 1, "y": 1})
    states = solve(system, [100.0], np.array([2.0]), rtol=WORKING).states
    assert states[0, 0] == pytest.approx(np.exp(-200), rel=1e-11, abs=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_stiff_random_network_with_a_sum_that_every_equation_reads(seed):
    rng, n, times = np.random.default_rng(seed), 40, np.array([0.01, 3])
    partners, speeds = rng.integers(n, size=(2, n)), 10 ** rng.uniform(-1, 4, n)
    equations = {
        f"x{i}": f"{speeds[i]}*(a*x{j}/(1 + x{k}) + b - x{i}*total/{n})"
        for i, (j, k) in enumerate(partners.T)
    }

    def truth(a, b):
        def rates(t, x):
            return speeds * (a * x[partners[0]] / (1 + x[partners[1]]) + b - x * x.mean())

        return solve_ivp(rates, (0, 3), np.ones(n), "LSODA", times, rtol=1e-11, atol=1e-13).y.T

    total = {"total": " + ".join(equations)}
    tables = {"equations": equations, "initial": dict.fromkeys(equations, 1), "definitions": total}
    assert_solves(functools.cache(truth), times, {"a": 0.7, "b": 0.3}, nudge=1e-3, **tables)
    assert compile_system(parts_of({"a": 0.7, "b": 0.3}, **tables)[0]).n_filled < n * n / 4


def test_a_long_chain_whose_code_is_cut_into_pieces():
    n, times = 400, np.array([1.0, 3.0])
    equations = {f"x{i}": f"k*(x{i - 1} - x{i})*(1 + 1e-300*x{i})" for i in range(1, n)}
    equations = {"x0": "-k*x0", **equations}
    system = System(equations, {key: int(key == "x0") for key in equations})
    solution = solve(system, times, np.array([100.0]), rtol=1e-8, sensitivities=True)
    expected = stats.poisson(100 * times[:, None]).pmf(np.arange(n))
    np.testing.assert_allclose(solution.states, expected, atol=1e-8)
    slopes = expected * (np.arange(n) / 100 - times[:, None])
    np.testing.assert_allclose(solution.sensitivities[:, 0], slopes, atol=1e-8)


def test_systems_are_compared_by_meaning():
    system = System({"x": "-k*x*c"}, {"x": 1}, {"c": 2})
    assert system.difference(System({"x": "c * r"}, {"x": 1.0}, {"c": 2}, {"r": "x*(-k)"})) is None
    assert "constant c" in system.difference(System({"x": "-k*x*c"}, {"x": 1}, {"c": 3}))
    assert "initial value" in system.difference(System({"x": "-k*x*c"}, {"x": 2}, {"c": 2}))


def test_a_stepwise_input_keeps_the_exact_solution():
    inputs = {"u": {"times": [0, 1, 3], "values": [2, 0.5, 1], "interpolation": "step"}}
    tables = {"equations": {"x": "-k*u*x"}, "initial": {"x": 1}, "inputs": inputs}
    system, values, schedule = parts_of({"k": 1.3}, **tables)
    solution = solve(system, np.array([2.0, 9.0]), values, schedule, rtol=1e-3)
    np.testing.assert_allclose(solution.states[:, 0], np.exp(-1.3 * np.array([2.5, 9])), rtol=1e-9)
