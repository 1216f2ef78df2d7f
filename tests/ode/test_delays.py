"""Delay equations against the method of steps, in SciPy, and against closed forms."""

import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import bayesbundle as bb
from tests.ode.checks import assert_solves, failure_of
from tests.problems import SEED


def by_steps(rates, x0, lags, times, history=None, doses=None, method="DOP853", order=5):
    """`rates(t, x, past)` gets the solution so far as a function of time."""
    pieces, doses, x = [], doses or {}, np.array(x0, float)
    sums = {sum(own) for k in range(order) for own in itertools.product(lags, repeat=k)}
    ends = {origin + later for origin in (0, *doses) for later in sums}
    ends = np.unique(np.round([*ends, *np.arange(0, times[-1], min(lags))], 13))
    ends = np.append(ends[ends < times[-1]], times[-1])

    def past(t):
        if t <= 0 or not pieces:
            return np.array(history(t) if history else x0, float)
        return pieces[min(np.searchsorted(ends, t) - 1, len(pieces) - 1)](t)

    for begin, end in itertools.pairwise(ends):

        def inside(t, x, begin=begin, end=end):
            return rates(np.clip(t, begin + 1e-12, end - 1e-12), x, past)

        x = x + doses.get(begin, 0)
        own = integrate.solve_ivp(
            inside, (begin, end), x, method, dense_output=True, rtol=1e-11, atol=1e-13
        )
        pieces.append(own.sol)
        x = own.y[:, -1]
    return np.array([past(t) for t in times])


@pytest.mark.parametrize("seed", range(4))
def test_a_random_system_with_two_lags_follows_the_method_of_steps(seed):
    rng = np.random.default_rng([SEED, seed])
    values = dict(zip(("a", "b", "p", "q", "x0", "h"), rng.uniform(0.6, 1.6, 6), strict=True))
    times = np.sort(rng.uniform(0, 6, 7))

    def truth(a, b, p, q, x0, h):
        def rates(t, x, past):
            return [a / (1 + past(t - p)[1] ** 2) - x[0], b * past(t - q)[0] * np.cos(t - q) - x[1]]

        return by_steps(rates, [x0, 1], [p, q], times, lambda t: [h * np.exp(t), 1])

    equations = {"x": "a/(1 + delay(y, p)^2) - x", "y": "b*delay(x*cos(t), q) - y"}
    tables = {"initial": {"x": "x0", "y": 1}, "history": {"x": "h*exp(t)"}}
    assert_solves(truth, times, values, 1e-4, equations=equations, **tables)


def test_a_stiff_system_with_a_delay():
    times = [0.5, 1.7, 3.1, 5]

    def truth(k, tau):
        def rates(t, x, past):
            return [-k * (x[0] - past(t - tau)[1]), np.sin(t) - x[0]]

        return by_steps(rates, [1, 1], [tau], times, method="LSODA")

    equations = {"x": "-k*(x - delay(y, tau))", "y": "sin(t) - x"}
    values = {"k": 3e4, "tau": 1.3}
    assert_solves(truth, times, values, 1e-3, equations=equations, initial={"x": 1, "y": 1})


def test_a_lag_far_shorter_than_the_steps():
    times = np.array([1.0, 4, 9])

    def truth(a, tau):
        return np.exp(-a * times)

    tables = {"equations": {"x": "-a*exp(-a*tau)*delay(x, tau)"}, "history": {"x": "exp(-a*t)"}}
    assert_solves(truth, times, {"a": 0.3, "tau": 1e-4}, initial={"x": 1}, **tables)


def test_a_dose_comes_back_after_the_lag():
    times = [0.9, 1.5, 2.2, 3.3, 6]

    def truth(k, tau):
        def rates(t, x, past):
            return [-x[0], k * past(t - tau)[0] - past(t - tau)[1]]

        return by_steps(rates, [0, 1], [tau], times, doses={1.0: [5, 0], 2.5: [5, 0]}, order=8)

    equations = {"x": "-x", "y": "k*delay(x, tau) - delay(y, tau)"}
    tables = {"initial": {"x": 0, "y": 1}, "doses": {"x": {"times": [1, 2.5], "amount": 5}}}
    assert_solves(truth, times, {"k": 2, "tau": 0.83}, 1e-4, equations=equations, **tables)


def test_a_lag_that_grows_with_time_gives_the_pantograph_series():
    times = np.array([0.5, 2, 4])

    def truth(a, q):
        factors = [a * q**n / (n + 1) for n in range(40)]
        return np.polyval(np.cumprod([1, *factors])[::-1], times)

    equations = {"x": "a*delay(x, (1 - q)*t)"}
    assert_solves(truth, times, {"a": -1.2, "q": 0.5}, equations=equations, initial={"x": 1})


def test_a_lag_that_depends_on_a_state():
    """With y = 1 + c*t as the lag, x = t until the moment passes zero."""
    times = np.array([1, 2, 2.5])

    def truth(c):
        since = np.maximum(times - 1 / (1 - c), 0)
        return np.stack([1 + times + (1 - c) * since**2 / 2, 1 + c * times], 1)

    equations = {"x": "delay(x, y)", "y": "c"}
    assert_solves(truth, times, {"c": 0.3}, equations=equations, initial={"x": 1, "y": 1})


def test_a_steady_start_is_the_past_too():
    times = np.array([0.5, 1.5])

    def truth(a, tau):
        return a + times - np.maximum(times - tau, 0) ** 2 / 2

    tables = {"constants": {"extra": 1}, "steady_start": {"extra": 0}, "initial": {"x": 0}}
    equations = {"x": "a + extra - delay(x, tau)"}
    assert_solves(truth, times, {"a": 2, "tau": 0.9}, equations=equations, **tables)


def test_a_negative_lag_fails_by_name():
    tables = {"equations": {"x": "-delay(x, tau)"}, "initial": {"x": 1}}
    assert "negative" in failure_of([1.0], {"tau": -0.5}, **tables)


@pytest.mark.parametrize("shape", [1, 4])
def test_a_gamma_delay_spreads_a_step_as_the_gamma_distribution_does(shape):
    model = bb.Model(
        equations={"x": 0},
        initial={"x": 1},
        history={"x": 0},
        definitions={"seen": f"gamma_delay(x, 3, {shape})"},
    )
    times = [0.5, 3, 7]
    expected = stats.gamma(shape, scale=3 / shape).cdf(times)
    np.testing.assert_allclose(bb.simulate(model, times)["seen"], expected, 1e-5)


def test_a_program_gets_the_gradient_in_the_lag():
    model = bb.Model(equations={"x": "-delay(x, tau)"}, initial={"x": 1})
    tau = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    x = bb.solve(model, torch.tensor([1.2], dtype=torch.float64), tau=tau).sum()
    x.backward()
    assert (x.item(), tau.grad.item()) == pytest.approx((1 - 1.2 + 0.4**2 / 2, -0.4), abs=1e-5)


@pytest.mark.parametrize(
    ("equation", "tables", "message"),
    [
        ("-N(t - 2)", {}, r"delay\(N, 2\)"),
        ("-delay(N, -1)", {}, "negative"),
        ("-delay(N, delay(N, 1))", {}, "not supported"),
        ("-delay(N, 1)", {"noise": {"N": 1}}, "not supported together with delay"),
        ("-delay(N, 1)", {"history": {"N": "N"}}, "changes with time"),
        ("-gamma_delay(N, 1, 2.5)", {}, "whole number"),
    ],
)
def test_what_cannot_be_delayed_is_refused(equation, tables, message):
    with pytest.raises(bb.InputError, match=message):
        bb.Model(equations={"N": equation}, initial={"N": 1}, **tables)


def test_a_condition_of_the_steady_start_lasts_for_the_lag():
    times = np.array([0.5, 2])

    def truth(s, tau):
        return 1 + (s - 1) * -np.expm1(-np.maximum(times - tau, 0))

    tables = {"equations": {"x": "delay(s, tau) - x"}, "steady_start": {"s": 1}}
    assert_solves(truth, times, {"s": 2, "tau": 0.9}, initial={"x": 0}, **tables)


def test_a_delayed_system_settles_only_if_it_is_stable():
    tables = {"equations": {"x": "1 - delay(x, tau)"}, "initial": {"x": 0}}
    found = bb.simulate(bb.Model(**tables, constants={"tau": 0.3}), [np.inf])
    assert found["x"][0] == pytest.approx(1)
    assert failure_of([1.0, np.inf], {"tau": 2}, **tables)


def test_a_gamma_delay_with_a_negative_mean_fails():
    assert failure_of([1.0], {"m": -1}, equations={"x": "gamma_delay(x, m, 2)"}, initial={"x": 1})
