"""Random windows and pulses, far shorter than a step, against closed forms."""

import numpy as np
import pytest
from scipy import special

from bayesbundle.ode import solve_kernel
from bayesbundle.ode.solver import WORKING, make_course, make_solver
from bayesbundle.ode.work_kernel import VALUES
from tests.ode.checks import assert_solves, parts_of

# Each has unit area, at c and of width w.
WINDOWS = [
    "where(abs({t} - c) < w/2, 1/w, 0)",
    "step({t} - c + w/2)*step(c + w/2 - {t})/w",
    "where({t} > c - w/2 and not {t} > c + w/2, 1, 0)/w",
    "(1 - where({t} < c or {t} > c + w, 1, 0))/w",
    "step(w^2/4 - ({t} - c)^2)/w",
    "(sign({t} - c) - sign({t} - c - w))/(2*w)",
    "max(0, 1 - abs({t} - c)/w)/w",
    "max(0, min({t} - c + w, c + w - {t}))/w^2",
    "(relu({t} - c + w) - 2*relu({t} - c) + relu({t} - c - w))/w^2*step(c + 2*w - {t})",
    "1.5*relu({t} - c)*relu(c + 2*w - {t})/(2*w^3)",
]
PULSES = [
    "exp(-(({t} - c)/w)^2)/(w*sqrt(pi))",
    "exp(-({t} - c)*({t} - c)/(2*w*w))/(w*sqrt(2*pi))",
    "exp(-abs({t} - c)/w)/(2*w)",
    "(tanh(({t} - c)/w) - tanh(({t} - c - 3*w)/w))/(6*w)",
    "(1/(1 + exp((c - {t})/w)) - 1/(1 + exp((c + w - {t})/w)))/w",
    "exp(({t} - c)/w)/(1 + exp(({t} - c)/w))^2/w",
    "(1/(1 + exp((c - {t})/w)))*(1 - 1/(1 + exp((c - {t})/w)))/w",
    "1/(2*w*cosh(({t} - c)/w)^2)",
    "(erf(({t} - c)/w) - erf(({t} - c - w)/w))/(2*w)",
    "8/(3*pi*w)/(1 + (({t} - c)/w)^2)^3",
]


@pytest.mark.parametrize(("clock", "slow"), [("t", 1), ("t", 0), ("age", 0)])
@pytest.mark.parametrize("shape", WINDOWS + PULSES)
def test_a_pulse_leaves_its_area(shape, clock, slow):
    """In the time, or in a state that keeps time. Something slow may run beside it."""
    rng = np.random.default_rng([*shape.encode(), len(clock), slow])
    span = 10 ** rng.uniform(-1, 4)
    width = span * 10 ** rng.uniform(-5, -3)
    values = {"a": rng.uniform(0.1, 3), "shift": 1.0, "w": width}
    times = span * np.array([0.1, 1])
    assert_solves(
        lambda a, shift, w: np.stack(
            [times, 1 + a * np.array([0, 1]) + slow * np.sin(times / span)], 1
        ),
        times,
        values,
        equations={"age": 1, "x": f"a*({shape.format(t=clock)}) + {slow}*cos(t/span)/span"},
        initial={"age": 0, "x": 1},
        constants={"span": span},
        definitions={"c": f"{span * rng.uniform(0.3, 0.9)} + shift*{width}"},
    )


@pytest.mark.parametrize(
    "lamp",
    [
        "step(cos(2*pi*(t - on - w/2)/p) - cos(pi*w/p))",
        "where(mod(t - on, p) < w, 1, 0)",
        "floor((t - on)/p) - floor((t - on - w)/p)",
        "where(ceil((t - on)/p)*p - (t - on) > p - w, 1, 0)",
    ],
)
@pytest.mark.parametrize("loss", ["k*x", "k*x*(1 + 1e-300*x)"], ids=["linear", "stepped"])
def test_a_lamp_that_comes_on_briefly_every_day(lamp, loss):
    rng = np.random.default_rng([*lamp.encode()])
    values = {
        "k": 0.02,
        "on": rng.uniform(3, 9),
        "w": rng.uniform(0.05, 1),
        "p": rng.uniform(20, 28),
    }
    times = np.sort(rng.uniform(0, 400, 6))

    def truth(k, on, w, p):
        starts = np.minimum(on + p * np.arange(30), times[:, None])
        ends = np.minimum(on + w + p * np.arange(30), times[:, None])
        return (np.exp(k * (ends - times[:, None])) - np.exp(k * (starts - times[:, None]))).sum(
            1
        ) / k

    assert_solves(truth, times, values, equations={"x": f"{lamp} - {loss}"}, initial={"x": 0})


@pytest.mark.parametrize("n", [0.7, 4.5, 3000])
def test_a_gamma_pulse_whose_slopes_are_zero_times_infinity_at_the_start(n):
    times = np.array([0.5, 1, 2, 500])
    assert_solves(
        lambda n, mean: special.gammainc(n + 1, (n + 1) / mean * times),
        times,
        {"n": n, "mean": 1.3},
        equations={"x": "exp(log(k) + n*log(k*t) - k*t - lgamma(n + 1))"},
        definitions={"k": "(n + 1)/mean"},
        initial={"x": 0},
    )


@pytest.mark.parametrize(
    "switch",
    [
        "1/(1 + exp(-z))",
        "exp(z)/(1 + exp(z))",
        "1 - 1/(1 + exp(z))",
        "(1 + exp(-z))^-1",
        "(1 + tanh(z/2))/2",
        "exp(z/2)/(exp(z/2) + exp(-z/2))",
        "exp(z/2)/(2*cosh(z/2))",
        "exp(z - log(1 + exp(z)))",
        "exp(-log1p(exp(-z)))",
        "10^(z/log(10))/(1 + 10^(z/log(10)))",
        "3*exp(z)/(3*exp(z) + 3)",
    ],
)
def test_a_steep_logistic_however_it_is_spelt(switch):
    times = np.array([1, 9.4, 9.5, 20])
    assert_solves(
        lambda k, s, on: np.exp(-k * np.logaddexp(0, s * (times - on)) / s),
        times,
        {"k": 0.3, "s": 200, "on": 9.45},
        equations={"x": f"-k*x*({switch})"},
        definitions={"z": "s*(t - on)"},
        initial={"x": 1},
    )


@pytest.mark.parametrize("area", [0, 2])
def test_an_implicit_equation_takes_few_steps_and_still_sees_a_pulse(area):
    rate = f"({area}*exp(-((t - 3.3)/0.001)^2)/(0.001*sqrt(pi)) - k*x)"
    implicit = {"x": f"(d(x) - {rate})*(1 + 1e-12*d(x)^2)"}
    system, inputs, schedule = parts_of({"k": 0.4}, implicit=implicit, initial={"x": 1})
    solver, found = make_solver(system, WORKING), np.zeros(1)
    solve_kernel.solve(
        solver, make_course(system, np.array([9.0]), schedule), inputs, VALUES, found
    )
    assert solver.stepper.steps < 2000
    assert found[0] == pytest.approx(np.exp(-3.6) + area * np.exp(-0.4 * 5.7), rel=1e-4)
