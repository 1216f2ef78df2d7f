"""Profile likelihoods, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize, stats

import bayesbundle as bb
from bayesbundle.analysis.profiles import surface
from tests.analysis import linear
from tests.problems import SEED

T = np.arange(1.0, 7)
Y = np.array([6.9, 4.3, 3.2, 1.9, 1.5, 0.7])
FALL = stats.chi2.ppf(0.95, 1) / 2


def decay(**changes):
    tables = {
        "equations": {"x": "-k*x"},
        "initial": {"x": "x0"},
        "observations": {"y": "Normal(x, 0.3)"},
    }
    return bb.Model(
        **tables | {"priors": {"k": "LogUniform(0.01, 10)", "x0": "LogUniform(1, 100)"}} | changes
    )


def interval(profile, low, high):
    """The ends of a profile with one peak between these two values."""
    top = optimize.minimize_scalar(
        lambda x: -profile(x), bounds=(low, high), options={"xatol": 1e-9}
    )
    return [
        optimize.brentq(lambda x: profile(x) + top.fun + FALL, *ends)
        for ends in ((low, top.x), (top.x, high))
    ]


def of_shape(shape):
    """The highest log likelihood of a multiple of this shape."""
    return -0.5 * (Y @ Y - (shape @ Y) ** 2 / (shape @ shape)) / 0.09


def ends(profile, name):
    return profile.summary().loc[name, ["low", "high"]].to_numpy(float)


def test_a_linear_model_has_the_intervals_of_least_squares(line):
    rows, names = (
        linear.rows(linear.TIMES),
        {"a": [1, 0], "b": [0, 1], "a - 9*b": [1, -9], "at(x, 9)": [1, 9]},
    )
    estimate, covariance = (
        np.linalg.lstsq(rows, linear.VALUES)[0],
        np.linalg.inv(rows.T @ rows) * linear.SD**2,
    )
    found = bb.profile(line, names=list(names), level=0.8, seed=SEED)
    for name, weights in names.items():
        error = np.sqrt(weights @ covariance @ weights)
        exact = weights @ estimate + error * stats.norm.ppf([0.5, 0.1, 0.9])
        np.testing.assert_allclose(found.summary().loc[name], exact, atol=0.005 * error)
    curve = found.curve("b")
    fall = found.run["log_likelihood"] - curve["log_likelihood"]
    np.testing.assert_allclose(
        fall, (curve["value"] - estimate[1]) ** 2 / covariance[1, 1] / 2, atol=0.01
    )


def test_definitions_and_derived_quantities_are_profiled_and_priors_do_not_count():
    model = decay(
        priors={"k": "LogNormal(log(2), 0.05)", "x0": "HalfNormal(1)"},
        definitions={"half_life": "log(2)/k"},
        derived={"area": "integral(x, 0, 6)"},
    )
    found, of_k = (
        bb.profile(model, {"time": T, "y": Y}, seed=SEED),
        interval(lambda k: of_shape(np.exp(-k * T)), 0.1, 1),
    )

    def of_area(area):
        def misfit(k):
            return np.sum((area * k / -np.expm1(-6 * k) * np.exp(-k * T) - Y) ** 2) / 0.18

        return -optimize.minimize_scalar(misfit, bounds=(0.1, 1), options={"xatol": 1e-9}).fun

    assert found.trustworthy and list(found.summary().index) == ["k", "x0", "half_life", "area"]
    np.testing.assert_allclose(ends(found, "k"), of_k, rtol=1e-3)
    np.testing.assert_allclose(ends(found, "half_life"), np.log(2) / np.flip(of_k), rtol=1e-3)
    np.testing.assert_allclose(ends(found, "area"), interval(of_area, 15, 30), rtol=1e-3)


def test_the_factors_of_a_product_are_open_and_the_product_is_not():
    priors = {"a": "LogNormal(0, 1)", "b": "LogNormal(0, 1)", "x0": "LogNormal(2, 1)"}
    found = bb.profile(
        decay(equations={"x": "-a*b*x"}, priors=priors),
        {"time": T, "y": Y},
        names=["a", "a*b", "a/b"],
        seed=SEED,
    )
    assert np.isnan([ends(found, "a"), ends(found, "a/b")]).all()
    assert "a and a/b no limit at all" in str(found)
    np.testing.assert_allclose(
        ends(found, "a*b"), interval(lambda k: of_shape(np.exp(-k * T)), 0.1, 1), rtol=1e-3
    )


@pytest.mark.parametrize("prior", ["LogNormal(-3, 1)", "HalfNormal(1)", "Uniform(0, 5)"])
def test_a_parameter_that_has_run_to_zero_comes_back(prior):
    """The best offset is zero, but a faster decay fits best with one."""
    values = 10 * np.exp(-0.42 * T) - [0, 0, 0, 0, 0.1, 0.2]

    def of_k(k):
        columns = np.column_stack([np.exp(-k * T), np.ones(6)])
        return -(optimize.nnls(columns, values)[1] ** 2) / 0.18

    priors = {"k": "LogUniform(0.01, 10)", "x0": "LogUniform(1, 100)", "c": prior}
    model = decay(priors=priors, observations={"y": "Normal(x + c, 0.3)"})
    found = bb.profile(model, {"time": T, "y": values}, seed=SEED)
    np.testing.assert_allclose(ends(found, "k"), interval(of_k, 0.1, 2), rtol=2e-3)
    assert np.isnan(ends(found, "c")[0]) and found.summary().loc["c", "estimate"] < 1e-3


def test_two_peaks_share_one_interval():
    model = decay(
        equations={"x": "-k^2*x"}, priors={"k": "Normal(0, 1)", "x0": "LogUniform(1, 100)"}
    )
    found = bb.profile(model, {"time": T, "y": Y}, names="k", seed=SEED)
    high = np.sqrt(interval(lambda k: of_shape(np.exp(-k * T)), 0.1, 1)[1])
    np.testing.assert_allclose(ends(found, "k"), [-high, high], rtol=1e-3)
    assert "several peaks" in found.verdict


def test_a_profile_that_finds_a_better_optimum_begins_again(monkeypatch):
    def poor(self, jobs, draws):
        point = self.coordinates.points({"a": np.array([1.5]), "b": np.array([0.2])})
        return [surface.Point(point, float(surface.outputs(self.density, point)[0]))]

    fit = linear.quick_fit(linear.model(), linear.DATA)
    expected = bb.profile(fit).summary()
    monkeypatch.setattr(surface.Surface, "optima_from", poor)
    found = bb.profile(fit)
    np.testing.assert_allclose(found.summary(), expected, atol=2e-3)
    assert "all began again" in str(found)


def test_an_end_at_failing_solves_is_open():
    priors = {"k": "Uniform(-1, 1)", "x0": "Uniform(0.99, 1.01)"}
    model = decay(
        equations={"x": "k*x^2"}, priors=priors, observations={"y": "Normal(min(x, 2), 2)"}
    )
    found = bb.profile(model, {"time": [2], "y": [2]}, names="k", seed=SEED)
    assert np.isnan(ends(found, "k")).all() and "Solves fail" in found.verdict


def test_a_prior_that_names_another_parameter_counts_only_by_its_support():
    priors = {"x0": "LogNormal(2, 1)", "k": "LogNormal(log(x0), 1)"}
    found = bb.profile(decay(priors=priors), {"time": T, "y": Y}, names="k", seed=SEED)
    exact = interval(lambda k: of_shape(np.exp(-k * T)), 0.1, 1)
    assert found.trustworthy
    np.testing.assert_allclose(ends(found, "k"), exact, rtol=2e-3)


def test_what_has_no_profile_is_refused(study, line):
    with pytest.raises(bb.InputError, match="random effect"):
        bb.profile(study)
    with pytest.raises(bb.InputError, match="no 'c'"):
        bb.profile(line, names=["c"])
    with pytest.raises(bb.InputError, match="between 0 and 1"):
        bb.profile(line, level=95)


def test_a_swap_of_two_rates_is_found_however_unlikely_the_priors_make_it():
    model = bb.Model(
        equations={"gut": "-ka*gut", "x": "ka*gut - ke*x"},
        initial={"gut": 100, "x": 0},
        priors={
            "ka": "LogNormal(0.4, 0.4)",
            "ke": "LogNormal(-1.6, 0.4)",
            "V": "LogNormal(2.3, 0.4)",
        },
        observations={"y": "Normal(x/V, 0.2)"},
    )
    data = {"time": T, "y": 10 * 1.5 / 1.3 * (np.exp(-0.2 * T) - np.exp(-1.5 * T))}
    found = bb.profile(model, data, names=["ka", "ke"], seed=SEED)
    np.testing.assert_allclose(ends(found, "ka"), ends(found, "ke"), 0.01)
    assert ends(found, "ka")[0] < 0.2 and "profile_gaps" in str(found.run["findings"])


def test_a_formula_may_change_its_sign_or_be_flat_at_the_optimum():
    model = decay(priors={"k": "LogNormal(log(0.8), 0.2)", "x0": "LogUniform(1, 100)"})
    low, high = interval(lambda k: of_shape(np.exp(-k * T)), 0.1, 1)
    for formula, expected in (
        ("k - 0.39", [low - 0.39, high - 0.39]),
        ("max(k, 0.44)", [np.nan, high]),
    ):
        found = bb.profile(model, {"time": T, "y": Y}, names=[formula], seed=SEED)
        np.testing.assert_allclose(ends(found, formula), expected, atol=1e-3)


@pytest.mark.parametrize("level", [0.1, 0.95])
def test_every_point_of_a_curve_is_on_the_profile(level):
    curve = bb.profile(decay(), {"time": T, "y": Y}, level=level, seed=SEED).curve("k")
    exact = [of_shape(np.exp(-k * T)) for k in curve["value"]]
    assert np.ptp(curve["log_likelihood"] - exact) < 0.03


def test_an_end_is_open_though_another_parameter_must_follow_it_very_far():
    """Only a/b^2 is determined, so `a` falls through twice as many decades as `b`."""
    priors = {"a": "LogNormal(0, 1)", "b": "LogNormal(0, 1)", "x0": "LogUniform(1, 100)"}
    model = decay(equations={"x": "-a/b^2*x"}, priors=priors)
    found = bb.profile(model, {"time": T, "y": Y}, names=["b", "2*b"], seed=SEED).summary()
    assert found[["low", "high"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("rate", "prior"), [("a*exp(-b)", "Normal(0, 1)"), ("(b - a)", "LogNormal(0, 1)")]
)
def test_a_ridge_does_not_end_where_it_becomes_hard_to_follow(rate, prior):
    priors = {"a": "LogNormal(0, 1)", "b": prior, "x0": "LogUniform(1, 100)"}
    model = decay(equations={"x": f"-{rate}*x"}, priors=priors)
    found = bb.profile(model, {"time": T, "y": Y}, names=["b"], seed=SEED)
    assert np.isnan(found.summary()["high"]["b"]) and found.trustworthy
