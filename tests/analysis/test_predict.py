"""Forecasts and scenarios, against closed forms. Most hold draw by draw."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.analysis.forecast.scores import crps
from tests.analysis import linear
from tests.analysis.linear import SD, quick_fit
from tests.problems import ERRORS

# A fit's draws are worth at least so many independent ones.
ESS = 2000
ERROR = ERRORS / np.sqrt(ESS)


def draws(posterior, *names):
    return [posterior[name].reshape(-1, 1) for name in names]


def close(found, expected):
    np.testing.assert_allclose(found, expected + 0 * found, rtol=2e-6, atol=1e-7)


def test_an_observation_is_forecast_with_its_noise(line):
    (mean, covariance), row = linear.posterior(), np.array([1, 9])
    forecast = bb.predict(line, [9])
    found, spread = forecast.summary().loc[9].loc["y"], np.sqrt(row @ covariance @ row + SD**2)
    assert forecast.trustworthy and forecast.names == ("y", "x")
    assert abs(found["mean"] - row @ mean) < ERROR * spread
    assert abs(found["q95"] - stats.norm.ppf(0.95, row @ mean, spread)) < 2.2 * ERROR * spread
    a, b = draws(line, "a", "b")
    close(forecast["x"], a + 9 * b)


def test_a_far_decayed_tail_is_right_on_its_own_scale():
    """The rate is so uncertain that the spread dwarfs the 5% quantile."""
    priors = {"k": "LogNormal(0, 1)"}
    model = linear.model(equations={"x": "-k*x - dose*x^2"}, initial={"x": 1}, priors=priors)
    posterior = quick_fit(model, {"time": [0.01], "y": [1]})
    (k,) = draws(posterior, "k")
    exact, forecast = k * np.exp(-10 * k) / (k - np.expm1(-10 * k)), bb.predict(posterior, [10])
    found, low = forecast.summary().loc[10].loc["x"], np.quantile(exact, 0.05, method="hazen")
    assert forecast.trustworthy and low < 1e-15 * found["sd"]
    assert found["q05"] == pytest.approx(low, rel=0.02, abs=0)
    choice = bb.choose(posterior, "x > 1e-22", {"dose": [1]}, [10], draws=len(exact))
    assert choice.chance == pytest.approx(np.mean(exact > 1e-22), abs=1e-3)


def test_a_forecast_of_chaos_is_not_trusted():
    lorenz = {"x": "10*(v - x)", "v": "x*(28 - w) - v", "w": "x*v - 8/3*w"}
    start, priors = {"x": "a", "v": 1, "w": 1}, {"a": "Normal(1, 1)"}
    model = linear.model(equations=lorenz, initial=start, priors=priors)
    with pytest.warns(bb.UntrustworthyWarning, match="chaotic"):
        forecast = bb.predict(quick_fit(model, {"time": [0], "y": [1]}), [60], draws=8)
    assert not forecast.trustworthy


def test_by_default_it_goes_on_at_the_spacing_of_the_data(line):
    assert bb.predict(line, draws=10).times.tolist() == [7, 8]
    assert bb.predict(line, ahead=3, draws=10).times.tolist() == [7, 8, 9]


@pytest.mark.parametrize(
    ("values", "since", "expected"),
    [
        ({"dose": 1.5}, None, lambda a, b, t: a + 1.5 * b * t),
        ({"dose": 0}, 7.5, lambda a, b, t: a + b * np.minimum(t, 7.5)),
        ({"b": "2*b"}, 7.5, lambda a, b, t: a + b * t + b * np.maximum(t - 7.5, 0)),
        ({"b": 2, "a": "a + 1"}, None, lambda a, b, t: a + 1 + 2 * t),
        ({"x": "3*x"}, None, lambda a, b, t: 3 * a + b * t),
        ({"x": "x/2"}, 7.5, lambda a, b, t: a + b * t - (a + 7.5 * b) / 2 * (t > 7.5)),
    ],
)
def test_a_scenario_changes_each_draw(line, values, since, expected):
    times, (a, b) = np.array([7.0, 10]), draws(line, "a", "b")
    scenario, usual = bb.predict(line, times, values=values, since=since), bb.predict(line, times)
    close(scenario["x"], expected(a, b, times))
    # The noise is paired too.
    close(scenario["y"] - scenario["x"], usual["y"] - usual["x"])
    change, found = expected(a, b, times) - a - b * times, scenario.difference()
    close(found.xs("y", level="state")["mean"].to_numpy(), change.mean(0))
    pd.testing.assert_frame_equal(found, scenario.difference(usual))


def test_a_scenario_that_changes_nothing_says_so(line):
    assert "changes nothing" in bb.predict(line, [8], values={"a": 3}, since=2, draws=10).verdict


def test_later_data_are_scored_and_fitted_ones_are_not(line):
    later = {"time": [*linear.TIMES, 7, 8, 9], "y": [*linear.VALUES, 4.6, 9, 5.7]}
    forecast, (mean, covariance) = bb.predict(line, data=later), linear.posterior()
    rows = linear.rows([7, 8, 9])
    spreads = np.sqrt(np.diag(rows @ covariance @ rows.T) + SD**2)
    z = (later["y"][-3:] - rows @ mean) / spreads
    exact = spreads * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    found = forecast.scores().loc["y"]
    assert forecast.times.tolist() == [7, 8, 9] and found["cells"] == 3
    assert found["coverage_90"] == pytest.approx(2 / 3)
    assert found["crps"] == pytest.approx(exact.mean(), abs=ERROR * spreads.max())
    assert bb.predict(line, data=later, ahead=1, draws=50).scores()["cells"].item() == 1


def test_the_score_is_the_mean_distance_less_half_that_between_draws():
    x = np.random.default_rng(0).gamma(2, size=40)
    between = np.abs(x[:, None] - x).sum() / (40 * 39)
    assert crps(x, 1.3) == pytest.approx(np.abs(x - 1.3).mean() - between / 2)


@pytest.fixture(scope="module")
def counts():
    model = bb.Model(
        time={"column": "day", "start": "2021-03-01"},
        equations={"total": "rate"},
        initial={"total": 0},
        priors={"rate": "Gamma(2, 0.1)"},
        observations={"cases": "Poisson(share*change(total))"},
    )
    days = pd.date_range("2021-03-03", periods=5, freq="2D")
    return quick_fit(
        model, {"day": days, "cases": [18, 25, 21, 9, 12], "share": [1, 1, 1, 0.5, 0.5]}
    )


def test_counts_start_from_the_last_observation_and_have_dates(counts, tmp_path):
    # The rate's posterior is Gamma(87, 8.1), so a count is negative binomial.
    forecast = bb.predict(counts, ["2021-03-14", "2021-03-15"])
    assert forecast.times.tolist() == [13, 14] and str(forecast.dates[0]) == "2021-03-14 00:00:00"
    for found, exposure in zip(forecast["cases"].T, (1.5, 0.5), strict=True):
        exact = stats.nbinom(87, 8.1 / (8.1 + exposure))
        assert abs(found.mean() - exact.mean()) < ERROR * exact.std()
        assert abs(found.std() / exact.std() - 1) < ERROR
    assert any("share" in note for note in forecast.run["notes"])
    assert forecast.totals().loc["cases", "mean"] == pytest.approx(forecast["cases"].sum(1).mean())
    forecast.save(tmp_path)
    assert pd.read_csv(tmp_path / "summary.csv")["date"][0] == "2021-03-14"
    assert json.loads((tmp_path / "run.json").read_text())["trustworthy"]


def test_later_dates_count_from_the_fits_first_day(counts):
    later = {"day": ["2021-03-13", "2021-03-17"], "share": [1, 2]}
    forecast = bb.predict(counts, data=later, values={"rate": "2*rate"}, since="2021-03-13")
    (rate,) = draws(counts, "rate")
    assert forecast.times.tolist() == [12, 16]
    assert forecast.totals().loc["cases", "change"] == pytest.approx(2 * 4 * rate.mean())


def superposed(k, doses, times):
    return sum(x * np.exp(-k * (times - t)) * (times > t) for t, x in doses.items())


@pytest.mark.parametrize(
    ("options", "doses"),
    [
        ({}, {0: 10, 6: 10}),
        ({"data": {"time": [2, 9], "y": [6, 7]}}, {0: 10, 6: 10}),
        ({"data": {"time": [10], "dose": [5]}}, {0: 10, 6: 10, 10: 5}),
        ({"data": {"time": [4, 10], "dose": [1, 5]}}, {0: 10, 4: 1, 10: 5}),
        ({"data": {"time": [0, 2], "dose": [None, 7]}}, {2: 7}),
        ({"values": {"dose": "3*dose"}}, {0: 30, 6: 30}),
        ({"values": {"dose": 4}, "since": 5}, {0: 10, 6: 4}),
        ({"data": {"time": [10], "dose": [5]}, "values": {"dose": 8}}, {0: 10, 6: 10, 10: 8}),
    ],
)
def test_new_doses_take_over_from_their_first_row(dosed, options, doses):
    times = np.array([7.0, 12])
    close(bb.predict(dosed, times, **options)["x"], superposed(*draws(dosed, "k"), doses, times))


def test_typed_doses_and_inputs_can_change():
    model = bb.Model(
        equations={"x": "u - k*x"},
        initial={"x": 0},
        inputs={"u": {"times": [0], "values": [0]}},
        doses={"x": {"amount": 10, "every": 6, "count": 2}},
        priors={"k": "LogNormal(log(0.2), 0.1)"},
        observations={"x": "Normal(x, 0.5)"},
    )
    fit, times = quick_fit(model, {"time": [1, 3], "x": [8.2, 5.5]}), np.array([13.0])
    (k,) = draws(fit, "k")
    infused = 2 / k * -np.expm1(-k * 3)
    for values, since, expected in [
        ({"x.amount": "amount/2"}, 5, superposed(k, {0: 10, 6: 5}, times)),
        ({"x.every": 4, "x.count": 3}, None, superposed(k, {0: 10, 4: 10, 8: 10}, times)),
        ({"u": 2}, 10, superposed(k, {0: 10, 6: 10}, times) + infused),
    ]:
        close(bb.predict(fit, times, values=values, since=since)["x (model)"], expected)


def test_correlated_noise_goes_on_from_the_last_residual():
    model = linear.model(observations={"y": f"Normal(x, {SD}, correlation_time=4)"})
    fit = quick_fit(model, linear.DATA)
    forecast, (a, b) = bb.predict(fit, [7, 9]), draws(fit, "a", "b")
    kept, noise = np.exp(-np.array([1, 3]) / 4), forecast["y"] - forecast["x"]
    fresh = (noise - kept * (linear.VALUES[-1] - a - 6 * b)) / (SD * np.sqrt(1 - kept**2))
    assert np.abs(fresh.mean(0)).max() < ERROR and np.abs(fresh.std(0) - 1).max() < ERROR
    assert abs(np.corrcoef(fresh[:, 0], (a + 6 * b).ravel())[0, 1]) < ERROR


def test_a_random_path_goes_on_from_the_data():
    model = bb.Model(
        equations={"x": "drift*b"},
        initial={"x": 0},
        constants={"drift": 1},
        noise={"x": 0.5},
        priors={"b": "Normal(0, 1)"},
        observations={"y": "Normal(x, 0.01)"},
    )
    fit = quick_fit(model, linear.DATA)
    (b,) = draws(fit, "b")
    for options, span in (({}, 4), ({"values": {"drift": 0}, "since": 7}, 1)):
        fresh = bb.predict(fit, [10], **options)["y"] - linear.VALUES[-1] - span * b
        assert abs(fresh.mean()) < ERROR and abs(fresh.std() - 1) < ERROR
    assert "start afresh" in str(bb.predict(fit, [10], values={"drift": 2}, draws=20))


def test_a_hazard_is_forecast_as_the_chance_of_an_event():
    model = bb.Model(
        equations={"x": 0},
        initial={"x": 0},
        groups={"column": "id"},
        priors={"h": "Gamma(2, 1)"},
        observations={"died": "Hazard(h)"},
    )
    fit = quick_fit(model, {"id": [1, 2, 3], "time": [1, 2, 4], "died": [1, 1, 0]})
    forecast = bb.predict(fit, [5, 7], data={"id": [3, 9], "time": [5, 5]})
    # The hazard's posterior is Gamma(4, 8).
    for name, spans in (("died[3]", [1, 3]), ("died[9]", [5, 7])):
        exact = 1 - (8 / (8 + np.array(spans))) ** 4
        np.testing.assert_allclose(forecast[name].mean(0), exact, atol=ERROR / 2)


def test_time_may_run_backward():
    model = linear.model(time={"start": 8, "direction": "backward"})
    fit = quick_fit(model, linear.DATA)
    (a, b), forecast = draws(fit, "a", "b"), bb.predict(fit, values={"dose": 2}, since=0)
    assert forecast.times.tolist() == [0, -1, -2]
    close(forecast["x"], a - 8 * b + 2 * b * forecast.times)


def test_a_fitted_subject_keeps_its_history_and_a_new_one_gets_fresh_effects(study, study_table):
    k, typical, omega, own = draws(study, "k", "TV", "omega", "V[2]")
    rows = {"ID": [2, "new"], "TIME": [24, 0], "AMT": [50, 70], "WT": [study_table.WT[5], 35]}
    forecast, times = bb.predict(study, [30], data=rows), np.array([30.0])
    close(forecast["C[2]"], superposed(k, {0: 400, 12: 400, 24: 50}, times) / own)
    effect = np.log(superposed(k, {0: 70}, times) / forecast["C[new]"] / (typical / 2)) / omega
    assert stats.kstest(effect.ravel(), "norm").statistic < ERROR / 2
    assert abs(np.corrcoef(effect.ravel(), np.log(own).ravel())[0, 1]) < ERROR


@pytest.mark.parametrize(
    "values", [{"TV": "2*TV"}, {"reference": 35}, {"WT": "2*WT"}, {"V": "2*V"}]
)
@pytest.mark.parametrize("since", [None, 20])
def test_a_subject_follows_its_population(study, values, since):
    options = {"times": [19, 22], "data": {"ID": [2], "TIME": [19]}, "draws": 200}
    usual, changed = (
        bb.predict(study, **options, **x) for x in ({}, {"values": values, "since": since})
    )
    close(changed["C[2]"], usual["C[2]"] * [1 if since else 0.5, 0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": {"dsoe": 1}}, "Did you mean 'dose'"),
        ({"values": {"b": "2*c"}}, "the model has no 'c'"),
        ({"values": {"b": [1, 2]}}, "finite number"),
        ({"since": 3}, "there are none"),
        ({"times": ["2020-01-01"]}, "the fit's times were numbers"),
        ({"values": {"dose": "2020-01-01"}}, "the fit's times were numbers"),
        ({"times": ["2:00:00"]}, "Give the time since the start as a number"),
        ({"times": [-1]}, "before the start"),
        ({"times": [8], "ahead": 2}, "Give one"),
        ({"ahead": -2}, "positive"),
        ({"data": {"time": [7], "y": ["seven"]}}, "row 0, column 'y'"),
    ],
)
def test_bad_input_is_refused(line, options, message):
    with pytest.raises(bb.InputError, match=message):
        bb.predict(line, **options)


def test_a_forecast_that_blows_up_is_not_trusted():
    model = linear.model(
        equations={"x": "b*x^2"}, initial={"x": 1}, priors={"b": "Normal(0.1, 0.02)"}
    )
    fit = quick_fit(model, {"time": [1], "y": [1.1]})
    with pytest.warns(bb.UntrustworthyWarning, match="no finite value"):
        assert not bb.predict(fit, [10], draws=300).trustworthy


def test_a_new_regimen_stops_the_additional_doses_of_the_fitted_one():
    model = bb.Model(
        data={"format": "events", "rules": "nonmem"},
        equations={"x": "-k*x"},
        initial={"x": 0},
        priors={"k": "LogNormal(-2, 0.3)"},
        observations={"DV": "Normal(x, 1)"},
    )
    rows = {"ID": 1, "TIME": [0, 5], "AMT": [10, 0], "ADDL": [9, 0], "II": [6, 0], "DV": [None, 5]}
    posterior, times = quick_fit(model, rows), np.array([20.0, 40])
    for first, kept in ((12, (0, 6)), (13, (0, 6, 12))):
        forecast = bb.predict(posterior, times, data={"ID": [1], "TIME": [first], "AMT": [3]})
        doses = dict.fromkeys(kept, 10) | {first: 3}
        close(forecast["x[1]"], superposed(*draws(posterior, "k"), doses, times))
    with pytest.raises(bb.InputError, match="row 0: this changes the dose"):
        bb.update(posterior, rows | {"ADDL": [19, 0]})


def test_changes_are_made_together_and_a_linear_input_keeps_its_past():
    model = bb.Model(
        equations={"x": "k*feed", "z": 0},
        initial={"x": 4, "z": 1},
        inputs={"feed": {"column": "feed"}},
        priors={"k": "Normal(1, 0.1)"},
        observations={"y": "Normal(x, 1)"},
    )
    posterior = quick_fit(model, {"time": [0, 10], "feed": [0, 10], "y": [4, 54]})
    (k,) = draws(posterior, "k")
    forecast = bb.predict(posterior, [4, 9], data={"time": [8], "feed": [1]})
    close(forecast["x"], 4 + k * np.array([8, 33]))
    for since, before in ((None, 4 + 0 * k), (2, 4 + 2 * k)):
        moved = bb.predict(posterior, [4], values={"x": "0.5*x", "z": "z + 0.5*x"}, since=since)
        close(moved["z"], 1 + before / 2)


def test_a_lagged_input_is_held_only_once_its_last_value_has_arrived():
    inputs = {"feed": {"times": [0, 6], "values": [0, 6], "lag": 2}}
    model = linear.model(equations={"x": "b*feed"}, inputs=inputs, constants={})
    posterior = quick_fit(model, linear.DATA)
    early, late = (bb.predict(posterior, [time], draws=10).run["notes"] for time in (8, 9))
    assert not early and "feed keeps its last value" in late[0]


def test_an_empty_row_among_later_counts_ends_an_interval(counts):
    later = {"day": ["2021-03-12", "2021-03-13", "2021-03-14"], "cases": [5, None, 6], "share": 0.5}
    assert bb.predict(counts, data=later).times.tolist() == [11, 12, 13]


def test_a_label_that_the_fit_did_not_have_is_refused():
    model = bb.Model(
        data={"format": "events", "rules": "nonmem"},
        equations={"x": "-k*where(SEX == 'F', 2, 1)*x"},
        initial={"x": 0},
        priors={"k": "LogNormal(-2, 0.3)"},
        observations={"DV": "Normal(x, 1)"},
    )
    rows = {"ID": [1, 1, 2, 2], "TIME": [0, 5] * 2, "AMT": [10, 0] * 2, "DV": [None, 3, None, 5]}
    posterior = quick_fit(model, rows | {"SEX": list("FFMM")})
    patient = {"ID": ["P"], "TIME": [0], "AMT": [10]}
    forecast = bb.predict(posterior, [5], data=patient | {"SEX": ["M"]})
    close(forecast["x[P]"], 10 * np.exp(-5 * draws(posterior, "k")[0]))
    with pytest.raises(bb.InputError, match="no SEX of 'Female'"):
        bb.predict(posterior, [5], data=patient | {"SEX": ["Female"]})
