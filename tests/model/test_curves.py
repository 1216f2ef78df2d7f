"""Unknown curves, against NumPy's and SciPy's interpolation and a random walk's closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import bayesbundle as bb
from tests.problems import SEED, assert_matches

KNOTS, VALUES = np.array([1, 2, 4, 5.0]), np.array([0.5, 0.6, 3, 3.1])
TIMES = np.linspace(0.05, 6.05, 25)


def curve_model(**keys):
    curve = {"of": "t", "knots": KNOTS.tolist(), "first": "Normal(0, 1)", "step": 0.5} | keys
    tables = {"equations": {"x": "1"}, "initial": {"x": 0}, "observations": {"y": "Normal(u, 0.1)"}}
    return bb.Model(curves={"u": curve}, **tables)


def drawn(values=VALUES, **keys):
    given = {f"u[{i + 1}]": x for i, x in enumerate(values)}
    return bb.simulate(curve_model(**keys), TIMES, values=given)["u"].to_numpy()


@pytest.mark.parametrize("of", ["t", "x"])
def test_a_curve_passes_through_its_values_and_is_level_outside_its_knots(of):
    np.testing.assert_allclose(drawn(of=of), np.interp(TIMES, KNOTS, VALUES))
    steps = VALUES[np.maximum(np.searchsorted(KNOTS, TIMES) - 1, 0)]
    np.testing.assert_allclose(drawn(of=of, interpolation="step"), steps)


def test_a_smooth_curve_follows_a_parabola_between_its_inner_knots():
    inner = (TIMES > 2) & (TIMES < 4)
    np.testing.assert_allclose(drawn(KNOTS**2, interpolation="smooth")[inner], TIMES[inner] ** 2)


def test_an_increasing_smooth_curve_never_falls():
    found, inner = drawn(interpolation="smooth", increasing=True), (TIMES > 2) & (TIMES < 4)
    assert np.diff(found).min() >= 0
    expected = interpolate.PchipInterpolator(KNOTS, VALUES)(TIMES[inner])
    np.testing.assert_allclose(found[inner], expected)


def test_a_curve_s_posterior_is_a_smoother_s_and_it_walks_on_in_a_forecast():
    prior = 1 + 0.25 * np.minimum.outer(range(4), range(4))
    covariance = np.linalg.inv(np.linalg.inv(prior) + 100 * np.eye(4))
    mean, sds = covariance @ (100 * VALUES), np.sqrt(np.diag(covariance))
    posterior = bb.fit(curve_model(), pd.DataFrame({"time": KNOTS, "y": VALUES}), seed=SEED)
    assert_matches(posterior, {f"u[{i + 1}]": (mean[i], sds[i], 3) for i in range(4)})
    later = bb.propagate(posterior.model, [5, 9], inputs=posterior, seed=SEED)["u"]
    assert later.std(0) == pytest.approx([sds[-1], np.hypot(sds[-1], 1)], rel=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"knots": [2, 1]}, "ascend"), ({"interpolation": "cubic"}, "smooth")],
)
def test_a_bad_curve_is_refused_at_its_line(keys, message):
    with pytest.raises(bb.InputError, match=rf"\[curves\] u.*{message}"):
        curve_model(**keys)


def test_a_curve_of_itself_is_refused():
    with pytest.raises(bb.InputError, match="circle: u -> u"):
        curve_model(of="u")


def test_regular_knots_lie_at_their_times_as_typed():
    model = curve_model(knots={"from": 0, "to": 1, "every": 0.1}, interpolation="step")
    found = bb.simulate(model, [0.3, 0.6, 0.7], values={f"u[{i + 1}]": i for i in range(11)})
    assert list(found["u"]) == [3, 6, 7]


def test_a_curve_walks_on_under_its_prior_too():
    later = bb.propagate(curve_model(), [9], seed=SEED)["u"]
    assert later.std() == pytest.approx(np.sqrt(1 + 7 * 0.25), rel=0.05)


def test_a_derived_quantity_cannot_look_far_past_the_knots():
    with pytest.raises(bb.InputError, match="Add knots"):
        bb.Model(**curve_model().to_dict() | {"derived": {"late": "at(u, 12)"}})
