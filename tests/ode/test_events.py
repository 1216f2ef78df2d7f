"""Random schedules, events and steady states, against closed forms or SciPy stopped at breaks."""

import functools

import numpy as np
import pytest
from scipy.optimize import brentq

import bayesbundle as bb
from tests.ode.checks import assert_solves, by_pieces, failure_of


@pytest.mark.parametrize("seed", range(4))
def test_doses_with_lags_and_durations_that_are_parameters(seed):
    rng = np.random.default_rng(seed)
    given, amounts = np.sort(rng.uniform(0, 8, (2, 3))), rng.uniform(1, 3, (2, 3))
    times, fixed = np.sort(rng.uniform(0, 12, 4)), rng.uniform(0.1, 2)
    values = {"lag": rng.uniform(0.1, 2), "span": rng.uniform(0.1, 4), "f": 0.8, "k": 0.6}
    # Linear systems take another way than the rest.
    saturation = 0.3 * (seed % 2)

    @functools.cache
    def truth(lag, span, f, k):
        boluses, starts = given[0] + lag, [given[1] + 2 * lag, given[0] + lag]

        def rates(t, x, middle):
            flows = [
                amounts[1] @ ((begins < middle) & (middle < begins + length)) / length
                for begins, length in zip(starts, (span, fixed), strict=True)
            ]
            return [flows[1] - x[0], x[0] + f * flows[0] - k * x[1] / (1 + saturation * x[1])]

        def jump(t, x):
            x[0] += f * amounts[0] @ (boluses == t)
            return x

        breaks = [*boluses, *starts[0], *starts[0] + span, *starts[1] + fixed]
        return by_pieces(rates, [0, 0], times, breaks, jump)

    assert_solves(
        truth,
        times,
        values,
        equations={"gut": "-gut", "x": f"gut - k*x/(1 + {saturation}*x)"},
        initial={"gut": 0, "x": 0},
        doses={
            "gut": [
                {"times": given[0], "amount": amounts[0], "lag": "lag", "factor": "f"},
                {"times": given[0], "amount": amounts[1], "lag": "lag", "duration": fixed},
            ],
            "x": {
                **{"times": given[1], "amount": amounts[1], "factor": "f"},
                **{"lag": "2*lag", "duration": "span"},
            },
        },
    )


@pytest.mark.parametrize("interpolation", ["linear", "step"])
@pytest.mark.parametrize("delay", [1.3, -0.6])
def test_an_input_read_at_a_delay_reaches_back_before_the_start(interpolation, delay):
    rng = np.random.default_rng(0)
    knots, levels, times = np.sort(rng.uniform(-2, 6, 6)), rng.uniform(0, 2, 6), [0.5, 3.0, 9.0]

    def reading(t, middle):
        if interpolation == "linear":
            return np.interp(t, knots, levels)
        return levels[max(np.searchsorted(knots, middle) - 1, 0)]

    @functools.cache
    def truth(delay):
        def rates(t, x, middle):
            return reading(t - delay, middle - delay) - reading(t, middle) * x

        return by_pieces(rates, [1], times, [t for t in (*knots, *knots + delay) if t > 0])

    own = {"times": knots, "values": levels, "interpolation": interpolation}
    inputs = {"late": {**own, "lag": "delay"}, "now": own}
    tables = {"equations": {"x": "late - now*x"}, "initial": {"x": 1}, "inputs": inputs}
    assert_solves(truth, times, {"delay": delay}, **tables)


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_at_a_dose_is_a_trough_however_the_times_were_computed(seed):
    rng = np.random.default_rng(seed)
    every, lag, start = (round(x, 2) for x in rng.uniform([0.1, 0.1, -3], [1, 1, 3]))
    typed = [round(start + lag + i * every, 2) for i in range(40)]
    summed = start + lag + np.cumsum([0, *[every] * 39])
    dose = {"amount": 1, "times": start, "every": every, "count": 40}
    for own in (lag, "lag"):
        model = bb.Model(
            time={"start": start},
            equations={"x": "0*x"},
            initial={"x": 0},
            doses={"x": {**dose, "lag": own}},
            priors={"lag": "Uniform(0, 1)"},
        )
        for times in (typed, summed):
            assert list(bb.simulate(model, times, values={"lag": lag})["x"]) == list(range(40))


BALL = {
    "equations": {"h": "v", "v": "-g"},
    "initial": {"h": "h0", "v": 0},
    "events": {"bounce": {"when": "h < 0", "set": {"v": "-e*v"}}},
}


@pytest.mark.parametrize("seed", range(3))
def test_a_ball_bounces(seed):
    rng = np.random.default_rng(seed)
    values = {"g": 9.8, "h0": rng.uniform(1, 20), "e": rng.uniform(0.5, 0.9)}

    def bounces(g, h0, e):
        speeds = np.sqrt(2 * g * h0) * e ** np.arange(200)
        return np.cumsum(2 * speeds / g) - 2 * speeds / g - speeds[0] / g, speeds

    times = np.sort(rng.uniform(0, bounces(**values)[0][12], 8))

    def truth(g, h0, e):
        left, speeds = bounces(g, h0, e)
        k = np.searchsorted(left, times) - 1
        since = times - left[k]
        return np.stack([speeds[k] * since - g * since**2 / 2, speeds[k] - g * since], 1)

    assert_solves(truth, times, values, **BALL)


@pytest.mark.parametrize("e", [0.05, 0.5, 0.95])
def test_bounces_that_pile_up_are_named_and_do_not_fall_through_the_floor(e):
    cause = failure_of([100.0], {"g": 2, "h0": 1, "e": e}, **BALL)
    assert (
        cause == f"the event 'bounce' keeps firing, ever more often at time {(1 + e) / (1 - e):g}"
    )


def test_a_cell_divides_and_a_dose_can_set_it_off():
    times = np.array([0.5, 2.5, 3.5, 9.0])

    def truth(r, size):
        total = np.exp(r * times) * np.where(times > 3, 1.9, 1)
        count = np.floor(np.log2(total / size)) + 1
        return np.stack([total / 2**count, count], 1)

    assert_solves(
        truth,
        times,
        {"r": 0.8, "size": 1.7},
        equations={"m": "r*m", "divisions": 0},
        initial={"m": 1, "divisions": 0},
        doses={"m": {"times": 3, "amount": 0.9, "factor": "m"}},
        events={"divide": {"when": "m >= size", "set": {"m": "m/2", "divisions": "divisions + 1"}}},
    )


def test_events_at_times_that_are_parameters():
    times = np.array([0.4, 2.0, 7.7])

    def truth(p, on, share):
        harvests = np.floor(times / p) + 1
        return np.stack([np.exp(0.3 * times) * share**harvests, np.where(times > on, on**2, 0)], 1)

    events = {
        "harvest": {"when": "mod(t, p) < p/2", "set": {"x": "share*x"}},
        "stamp": {"when": "t > on and x > 0", "set": {"y": "t^2"}},
    }
    tables = {"equations": {"x": "0.3*x", "y": 0}, "initial": {"x": 1, "y": 0}, "events": events}
    assert_solves(truth, times, {"p": 1.5, "on": 1.1, "share": 0.7}, **tables)


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ({"when": "t >= 3*a"}, [0, 0, 1, 1]),
        ({"when": "t >= 2.1"}, [0, 0, 1, 1]),
        ({"when": "t > 3*a"}, [0, 0, 0, 1]),
        ({"when": "not t < 4*a"}, [0, 0, 0, 1]),
        ({"when": "t >= 0"}, [1, 1, 1, 1]),
        ({"when": "t > 0"}, [0, 1, 1, 1]),
        ({"when": "t >= 0", "at_start": False}, [0, 0, 0, 0]),
        ({"when": "x < 5"}, [0, 0, 0, 0]),
        ({"when": "x < 5", "at_start": True}, [1, 1, 1, 1]),
    ],
)
def test_a_sample_sees_an_event_if_its_condition_holds_at_that_time(entry, expected):
    events = {"count": {**entry, "set": {"x": "x + 1"}}}
    model = bb.Model(equations={"x": 0}, initial={"x": 0}, events=events)
    values = {"a": 0.7} if "a" in entry["when"] else None
    assert list(bb.simulate(model, [0, 1, 2.1, 2.8], values=values)["x"]) == expected


@pytest.mark.parametrize("speed", [1e-7, 1, 1e4])
def test_steady_states_before_and_after_with_conserved_totals(speed):
    """However slowly they are reached, compared with the experiment."""

    def truth(on, off, total, basal):
        def bound(ligand):
            return brentq(
                lambda c: on * ligand * (total - c) * (2 - c) - off * c,
                0,
                2,
                rtol=1e-15,
                xtol=1e-15,
            )

        return [[total - c, 2 - c, c] for c in (bound(basal), bound(5))]

    assert_solves(
        truth,
        [0, np.inf],
        {"on": 0.8, "off": 1.7, "total": 3, "basal": 0.2},
        equations={"r": "-v", "s": "-v", "c": "v"},
        definitions={"v": f"{speed}*(on*drive*r*s - off*c)", "drive": "ligand"},
        constants={"ligand": 5},
        initial={"r": "total", "s": 2, "c": 0},
        steady_start={"ligand": "basal"},
    )


def test_the_clock_doses_and_inputs_wait_for_a_steady_start():
    times = np.array([0, 0.5, 2.0])

    def truth(q, k):
        forced = (q + 3) / k * -np.expm1(-k * times) + (times + np.expm1(-k * times) / k) / k
        return (q / 2 + 2 + k) / k * np.exp(-k * times) + forced

    assert_solves(
        truth,
        times,
        {"q": 1.5, "k": 0.7},
        equations={"x": "q + u + t - k*x"},
        initial={"x": 0},
        inputs={"u": {"times": [0, 5], "values": [2, 2]}},
        doses={"x": {"amount": 4, "duration": 4}},
        events={"spike": {"when": "t >= 0", "set": {"x": "x + 1"}}},
        steady_start={"q": "q/2"},
    )


@pytest.mark.parametrize("rests", [True, False])
def test_a_steady_start_for_some_with_events_on_either_side_of_it(rests):
    def truth(k, flag):
        return [[(k + 1 if rests else 7) + 10, 1]]

    assert_solves(
        truth,
        [0],
        {"k": 2, "flag": 1 if rests else -1},
        equations={"x": "k + n - x", "n": 0},
        initial={"x": 7, "n": 0},
        events={
            "first": {"when": "n < 5", "set": {"n": "n + 1"}, "at_start": True},
            "spike": {"when": "t >= 0", "set": {"x": "x + 10"}},
        },
        steady_start={"when": "flag > 0"},
    )


def test_a_steady_state_waits_for_a_late_switch():
    tables = {"equations": {"x": "k*where(t > 1e5, 3, 1) - x"}, "initial": {"x": 0}}
    assert_solves(lambda k: [0, 3 * k], [0, np.inf], {"k": 2}, **tables)


@pytest.mark.parametrize("rates", [("k", "0"), ("k*x", "0"), ("k*y", "-x")])
def test_a_state_that_never_settles_is_named(rates):
    tables = {"equations": dict(zip("xy", rates, strict=True)), "initial": {"x": 1, "y": 1}}
    cause = failure_of([1.0], {"k": 1}, steady_start={}, **tables)
    assert cause.endswith("reaches no steady state")


def test_a_negative_lag_is_named():
    tables = {"equations": {"x": 0}, "initial": {"x": 0}, "doses": {"x": {"amount": 1, "lag": "d"}}}
    assert failure_of([1.0], {"d": -1}, **tables) == "the lag or duration of 'x' is negative"
