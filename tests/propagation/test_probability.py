"""Probabilities, against closed forms."""

import numpy as np
import pytest
import torch.distributions as td
from scipy import stats

import bayesbundle as bb
from case_studies.benchmarks.orbit import TEN_TURNS, low_orbit
from tests.problems import ERRORS, SEED

NORMAL = stats.norm()
# At time 1, x is a + b, which has an sd of 5.
LINE = bb.Model(
    equations={"x": "b", "y": 0},
    initial={"x": "a", "y": "c"},
    priors={"a": "Normal(0, 3)", "b": "Normal(0, 4)", "c": "Normal(0, 1e-3)"},
    derived={"area": "integral(x, 0, 2)"},
)
SWING = bb.Model(
    equations={"x": "v", "v": "-x"},
    initial={"x": "a", "v": "b"},
    priors={"a": "Normal(0, 1)", "b": "Normal(0, 1)"},
)


def assert_is(found, exact):
    assert found.trustworthy and found.standard_error < 0.06 * exact
    assert abs(found.value - exact) < ERRORS * found.standard_error


@pytest.mark.parametrize(
    ("condition", "exact"),
    [
        ("x > 2", NORMAL.sf(0.4)),
        ("x > 30", NORMAL.sf(6)),
        ("abs(x) > 22", 2 * NORMAL.sf(4.4)),
        ("20 < x < 20.01", NORMAL.sf(4) - NORMAL.sf(4.002)),
        ("x > 15 and not y < 0.003", NORMAL.sf(3) ** 2),
        ("x > 20 or y > 0.004", 2 * NORMAL.sf(4)),
        ("x > 20 or abs(y - 0.001) < 2e-7", NORMAL.sf(4) + 4e-4 * NORMAL.pdf(1)),
        ("x < 0 or log(x) > 3", 0.5 + NORMAL.sf(np.exp(3) / 5)),
        ("area > 40", NORMAL.sf(4)),
        # The margin rises toward the unlikelier of two ways in.
        ("max(x/5 - 5, 1000*(-y*1000 - 4)) > 0", NORMAL.sf(5) + NORMAL.sf(4)),
        ("step(x - 20) > 0.5", NORMAL.sf(4)),
    ],
)
def test_at_a_time(condition, exact):
    assert_is(bb.probability(LINE, condition, 1, seed=SEED), exact)


def test_ever_in_a_span():
    assert_is(bb.probability(SWING, "x > 4.5", (1, 8), seed=SEED), np.exp(-(4.5**2) / 2))


def test_many_inputs():
    model = bb.Model(
        dimensions={"i": 40},
        equations={"x": "sum(a[i], i)"},
        initial={"x": 0},
        priors={"a[i]": "Normal(0, 1)"},
    )
    assert_is(bb.probability(model, "x > 4*sqrt(40)", 1, seed=SEED), NORMAL.sf(4))


def test_process_noise():
    model = bb.Model(equations={"x": 0}, initial={"x": 0}, noise={"x": 1})
    assert_is(bb.probability(model, "x > 2", 4, seed=SEED), NORMAL.sf(1))


def test_given_points_count_as_a_sample():
    a = np.random.default_rng(SEED).standard_normal(1000)
    found = bb.probability(SWING, "x > 1", 0, inputs={"a": a, "b": 0})
    assert found.value == pytest.approx(np.mean(a > 1))
    assert found.standard_error == pytest.approx(np.std(a > 1) / np.sqrt(1000))
    with pytest.warns(bb.UntrustworthyWarning, match="Too few of the given draws"):
        assert bb.probability(SWING, "x > 9", 0, inputs={"a": a, "b": 0}).value == 0


def test_an_impossible_condition_and_failing_solves_are_said():
    with pytest.warns(bb.UntrustworthyWarning, match="may be impossible"):
        assert bb.probability(LINE, "step(x) > 2", 1, seed=SEED).value == 0
    blowing = bb.Model(equations={"x": "x^2"}, initial={"x": "a"}, priors={"a": "Normal(0, 0.4)"})
    with pytest.warns(bb.UntrustworthyWarning, match="no solution"):
        bb.probability(blowing, "x > 5", 1, seed=SEED)


@pytest.mark.parametrize(
    ("condition", "time", "message"),
    [
        ("z > 1", 1, "no 'z'"),
        ("x > 1", [1, 2, 3], "or a pair"),
        ("x", 1, "condition"),
        ("x == 1", [0, 1], "an instant"),
    ],
)
def test_bad_input(condition, time, message):
    with pytest.raises(bb.InputError, match=message):
        bb.probability(LINE, condition, time)


@pytest.mark.long
def test_a_low_orbit():
    """Importance sampling with SciPy's solver gives 1.45e-5 with a standard error of 0.05e-5, and
    1.79e-4 with one of 0.06e-4."""
    orbit, start = low_orbit(low="step(6999.36 - r)")
    found = bb.probability(orbit, "r < 6999.22", TEN_TURNS, inputs=start, seed=SEED)
    assert found.trustworthy and found.value == pytest.approx(1.45e-5, rel=0.3)
    result = bb.propagate(orbit, [TEN_TURNS], inputs=start, draws=2**19, seed=SEED)
    assert 1.2e-4 < result.summary().loc[TEN_TURNS].loc["low", "mean"] < 2.5e-4


def test_a_span_holds_its_own_first_time_though_a_dose_is_given_then():
    model = bb.Model(
        equations={"x": "-k*x"},
        initial={"x": 0},
        doses={"x": {"amount": 1, "times": [0, 2]}},
        priors={"k": "Normal(1, 0.1)"},
    )
    assert_is(bb.probability(model, "x < exp(-2.6)", (2, 3), seed=SEED), NORMAL.sf(3))


@pytest.mark.parametrize(
    ("given", "exact"),
    [(td.Gamma(2.0, 1.0), stats.gamma(2).sf(16)), (td.Gumbel(0.0, 1.0), stats.gumbel_r.sf(16))],
)
def test_the_tails_of_torch_distributions(given, exact):
    assert_is(bb.probability(SWING, "x > 16", 0, inputs={"a": given}, seed=SEED), exact)
    with pytest.raises(bb.InputError, match="no quantile function"):
        bb.probability(SWING, "x > 1", 0, inputs={"a": td.VonMises(0.0, 1.0)})


def test_a_condition_that_rounding_decides_is_not_trusted():
    with pytest.warns(bb.UntrustworthyWarning, match="disagree"):
        bb.probability(LINE, "x - a > b", 1, seed=SEED)
