"""Switches that slide, and states at the edge of their equations' domain."""

import numpy as np
import pytest
from scipy.special import gammainc, lambertw

from bayesbundle.ode.failure_kernel import Cause
from bayesbundle.ode.solver import solve
from tests.ode.checks import assert_solves, parts_of

TIMES = np.array([0.3, 1.1, 2.9, 4.7, 7.3, 12.1, 19.0])


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_of_constant_outflows_in_which_empty_tanks_pass_on_what_they_get(seed):
    rng = np.random.default_rng(seed)

    def truth(a, b, c):
        first = np.minimum(a * TIMES, 10)
        second = np.minimum(b * TIMES, first)
        third = np.minimum(c * TIMES, second)
        return np.stack([11 - first, 1 + first - second, 1 + second - third, third], 1)

    assert_solves(
        truth,
        TIMES,
        dict(
            zip(
                "abc",
                np.sort(rng.uniform(0.6, 3, 3))[[[0, 1, 2], [1, 0, 2]][seed % 2]],
                strict=True,
            )
        ),
        equations={
            "x": "-where(x > 1, a, 0)",
            "y": "where(x > 1, a, 0) - where(y > 1, b, 0)",
            "z": "where(y <= 1, 0, b) - c*step(z - 1)",
            "out": "c*step(z - 1)",
        },
        initial={"x": 11, "y": 1, "z": 1, "out": 0},
    )


def test_a_thermostat_holds_until_its_heater_is_too_weak():
    def truth(power, k):
        # The loss is k t, so the net heating is power - k t.
        reached = (power - np.sqrt(power**2 - 2 * k * 5)) / k
        lost = power / k
        rising = 15 + power * TIMES - k * TIMES**2 / 2
        x = np.where(reached > TIMES, rising, 20 - k * np.maximum(TIMES - lost, 0) ** 2 / 2)
        return np.stack([x, x - 15 + k * TIMES**2 / 2], 1)

    assert_solves(
        truth,
        TIMES,
        {"power": 4, "k": 0.4},
        equations={"x": "where(x < 20, power, 0) - k*t", "used": "power*(1 - step(x - 20))"},
        initial={"x": 15, "used": 0},
    )


def test_dry_friction_stops_a_spring_off_its_centre():
    def truth(x0, mu):
        swings = np.minimum(TIMES // np.pi, np.ceil((x0 - mu) / (2 * mu)))
        still, sign = swings < TIMES // np.pi, (-1) ** swings
        reach = x0 - 2 * mu * swings
        still |= reach <= mu
        phase = np.where(still, 0, TIMES - np.pi * swings)
        return np.stack(
            [sign * (mu + (reach - mu) * np.cos(phase)), -sign * (reach - mu) * np.sin(phase)], 1
        )

    equations = {"x": "v", "v": "-x - mu*sign(v)"}
    initial = {"x": "x0", "v": 0}
    assert_solves(truth, TIMES, {"x0": 3.3, "mu": 0.5}, equations=equations, initial=initial)


@pytest.mark.parametrize("spare", [1e-5, 1e-4, 1e-3])
def test_sliding_that_barely_holds(spare):
    def truth(a):
        return np.stack([a * TIMES, 0 * TIMES], 1)

    equations = {"out": f"where(x > 0, {1 + spare}, 0)", "x": f"a - where(x > 0, {1 + spare}, 0)"}
    assert_solves(truth, TIMES, {"a": 1}, equations=equations, initial={"out": 0, "x": 0})


def test_a_late_and_steep_onset_down_a_cascade():
    """At first each state is far too small to follow to a relative tolerance."""
    times, n = np.array([2000.5, 2003]), 6

    def truth(k):
        return [[1e9, *(1e9 * gammainc(i + 1, k * (t - 2000)) for i in range(n))] for t in times]

    rates = {f"x{i + 1}": f"k*(x{i}*step(t - 2000) - x{i + 1})*x0/1e9" for i in range(n)}
    equations = {"x0": 0} | rates | {"slow": "1e-30*x6 - 1e7*slow"}
    initial = dict.fromkeys(equations, 0) | {"x0": 1e9}
    system, inputs, schedule = parts_of({"k": 2}, equations=equations, initial=initial)
    found = solve(system, times, inputs, schedule, 1e-11)
    assert not found.status, found.failure()
    np.testing.assert_allclose(found.states[:, :-1], truth(2), rtol=1e-6)


def test_sliding_along_a_surface_of_two_states():
    def truth(a, b):
        met = np.minimum(TIMES, 4 / (2 * a - b))
        shared = b / 2 * (TIMES - met)
        return np.stack([4 + (b - a) * met + shared, a * met + shared], 1)

    equations = {"x": "b - where(x > y, a, 0)", "y": "where(x > y, a, 0)"}
    assert_solves(truth, TIMES, {"a": 1, "b": 0.7}, equations=equations, initial={"x": 4, "y": 0})


@pytest.mark.parametrize(
    ("outflow", "level"),
    [
        ("k*sqrt(h)", 0),
        ("k*h^0.5", 0),
        ("sqrt(k^2*h)", 0),
        ("k*sqrt(h - 3)", 3),
        ("where(h > 0, k*sqrt(h), 0)", 0),
        ("k*sqrt(max(h, 0))", 0),
    ],
)
def test_a_tank_drains_and_stays_empty(outflow, level):
    def truth(k):
        h = np.maximum(2 - k * TIMES / 2, 0) ** 2
        return np.stack([level + h, 4 - h], 1)

    equations = {"h": f"-{outflow}", "out": outflow}
    assert_solves(
        truth, TIMES, {"k": 0.41}, equations=equations, initial={"h": 4 + level, "out": 0}
    )


@pytest.mark.parametrize("n", [0.3, 0.6])
def test_a_reaction_of_fractional_order_runs_out(n):
    """What is left of its sensitivity is about the tolerance to the power 2 n."""
    assert_solves(
        lambda k, n: np.maximum(1 - (1 - n) * k * TIMES, 0) ** (1 / (1 - n)),
        TIMES,
        {"k": 0.3, "n": n},
        equations={"x": "-k*x^n"},
        initial={"x": 1},
    )


def test_a_state_that_is_pushed_past_its_edge_stays_on_it_until_it_is_drawn_back():
    def truth(leak, on):
        since = np.maximum(times - on, 1e-9)
        return (1 + lambertw(-np.exp(-1 - since / 2)).real) ** 2 * (times > on)

    times = np.array([4.0, 5.5, 9.0])
    equations = {"h": "where(t > on, 1 + leak, 0) - leak - sqrt(h)"}
    assert_solves(truth, times, {"leak": 0.5, "on": 5}, equations=equations, initial={"h": 4})


def test_an_edge_above_the_state():
    def truth(k):
        return np.sin(np.minimum(k * TIMES, np.pi / 2))

    equations = {"x": "k*sqrt(1 - x^2)"}
    assert_solves(truth, TIMES, {"k": 0.3}, equations=equations, initial={"x": 0})


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10])
def test_a_state_that_fades_is_never_negative_but_one_that_swings_is(rtol):
    """A culture eats all its food, and a spring is damped almost critically."""
    equations = {"X": "X*S/(K + S)", "S": "-X*S/(K + S)", "x": "v", "v": "-x - 1.8*v"}
    initial = {"X": 0.01, "S": 10, "x": 1, "v": 0}
    system, _, schedule = parts_of({"K": 0.1}, equations=equations, initial=initial)
    t, half_saturations = np.linspace(1, 40, 40), np.geomspace(0.01, 3, 40)[:, None]
    states = solve(system, t, half_saturations, schedule, rtol).states
    assert states[..., 1].min() >= 0 and states[:, -1, 1].max() < 100 * rtol**2
    turn = np.sqrt(1 - 0.9**2)
    swing = np.exp(-0.9 * t) * (np.cos(turn * t) + 0.9 / turn * np.sin(turn * t))
    assert np.all(np.sign(states[:, :12, 2]) == np.sign(swing[:12])) and swing[:12].min() < 0


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10])
def test_a_blow_up_that_is_followed_until_the_rates_overflow_is_still_one(rtol):
    equations = {"p": "k*p^2 - 1e-6*e*p", "e": "0.6*e*p - 2e-5*e^2", "n": "-0.1*n*p"}
    system, inputs, _ = parts_of({"k": 0.13}, equations=equations, initial=dict.fromkeys("pen", 1))
    assert "blows up" in solve(system, [20.0], inputs, rtol=rtol).failure()[0]


@pytest.mark.parametrize(
    ("equations", "tables", "blows_up"),
    [
        ({"x": "k*c*exp(x)", "c": "-c"}, {}, True),
        ({"x": "k*c*exp(x)", "c": "-k*c*exp(x)/1000"}, {}, False),
        ({"x": "k*exp(x)", "c": 0}, {"events": {"e": {"when": "x > 200", "set": {"x": 0}}}}, False),
        ({"x": "where(x < 200, k*exp(x), 0)", "c": 0}, {}, False),
    ],
)
def test_a_runaway_that_something_would_end_is_no_blow_up(equations, tables, blows_up):
    tables = tables | {"equations": equations, "initial": {"x": 0, "c": 1}}
    system, inputs, _ = parts_of({"k": 2}, **tables)
    assert (solve(system, [3.0], inputs).status == Cause.BLOW_UP) == blows_up
