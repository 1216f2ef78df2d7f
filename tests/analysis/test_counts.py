"""Forecasts of counts: the intervals that they cover, and what is said of those."""

import numpy as np
import pytest

import bayesbundle as bb
from bayesbundle.cli.answers import show_prediction
from tests.analysis.linear import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bayesbundle.runtime.errors.InputWarning")


@pytest.fixture(scope="module")
def reports():
    """Ten a day are reported each week. Both columns miss day 14, and `kept` also day 28."""
    model = bb.Model(
        time={"column": "day", "start": "2023-03-06"},
        equations={"total": "rate*open", "open": "0"},
        initial={"total": 0, "open": 1},
        events={"closing": {"when": "t >= stop", "set": {"open": 0}}},
        constants={"stop": 1000},
        priors={"rate": "Normal(10, 0.001)"},
        observations={"lost": "Normal(change(total), 5)", "kept": "Poisson(accrued(total))"},
    )
    days = ["2023-03-13", "2023-03-20", "2023-03-27", "2023-04-03", "2023-04-10"]
    table = {"day": days, "lost": [70, None, 70, 70, 70], "kept": [70, None, 140, None, 140]}
    return quick_fit(model, table)


def lines(ax, label):
    return [np.round(x.get_ydata()).tolist() for x in ax.lines if x.get_label() == label]


@pytest.mark.parametrize("options", [{"ahead": 14}, {"values": {"rate": 20}}])
def test_the_fit_is_drawn_over_the_intervals_of_the_data(reports, options):
    lost, kept = bb.plot_forecast(bb.predict(reports, draws=20, **options)).axes
    assert lines(lost, "fit") == [[70] * 4] and lines(kept, "fit") == [[70, 140, 140]]
    assert lines(lost, "forecast") == ([[70, 70]] if "ahead" in options else [])
    assert lines(lost, "scenario") == ([] if "ahead" in options else [[140] * 5])


def test_the_first_count_begins_where_it_would_in_a_fit(reports):
    found = bb.predict(reports, [21], draws=400).totals()["mean"]
    np.testing.assert_allclose(found[["lost", "kept"]], [70, 140], atol=4)


@pytest.mark.parametrize(
    "stop",
    [
        "2023-04-17",
        "17/04/2023",
        "17 Apr 2023",
        "2023-04-10 + 7",
        np.datetime64("2023-04-17", "ns"),
    ],
)
def test_a_date_in_a_scenario_is_its_time_since_the_start(reports, stop, tmp_path):
    forecast = bb.predict(reports, [49], values={"stop": stop}, draws=4)
    np.testing.assert_allclose(forecast["total"], 420, rtol=1e-3)
    forecast.save(tmp_path)


@pytest.mark.parametrize(
    ("stop", "message"),
    [("07/08/2023", "YYYY-MM-DD"), ("17/10/23", "a date or a formula"), ("2023-02-30", "no date")],
)
def test_a_doubtful_date_is_refused(reports, stop, message):
    with pytest.raises(bb.InputError, match=f"values: stop: .*{message}"):
        bb.predict(reports, values={"stop": stop})


def test_an_event_is_moved_by_a_constant(reports):
    with pytest.raises(bb.InputError, match=r"Name its day or its size in \[constants\]"):
        bb.predict(reports, values={"closing.when": 42})


def codes(answer):
    return [x["code"] for x in answer.run["findings"]]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"ahead": 14}, []),
        ({"times": [36, 37]}, ["other_spacing"]),
        ({"times": [63]}, ["other_spacing"]),
        ({"values": {"stop": 20}}, []),
        ({"values": {"stop": 20}, "ahead": 7}, ["earlier_effect"]),
        ({"values": {"stop": 38}, "ahead": 7}, []),
        ({"values": {"rate": 5}, "since": 35, "ahead": 7}, []),
    ],
)
def test_what_the_totals_leave_in_doubt_is_said(reports, options, expected):
    forecast = bb.predict(reports, draws=4, **options)
    assert codes(forecast) == expected and "kept" not in forecast.verdict


def test_the_totals_say_what_they_cover(reports, tmp_path, capsys):
    forecast = bb.predict(reports, [21, 28], values={"rate": 3000}, draws=4)
    assert forecast.totals()["from"].astype(str).tolist() == ["2023-03-20", "2023-03-13"]
    show_prediction(bb.predict(reports, ahead=7, values={"rate": 3000}, draws=4), tmp_path)
    shown = capsys.readouterr().out
    assert (
        "Totals from 2023-04-10 to 2023-04-17" in shown and "The first is since 2023-04-10" in shown
    )
    assert " 20930 " in shown and "e+04" not in shown


@pytest.mark.parametrize(
    ("row", "remedy"), [("07/08/2023;70", "as YYYY-MM-DD"), ("2023-08-07;1,234", "as in 1234")]
)
def test_a_doubtful_further_row_has_a_remedy_in_the_row(reports, tmp_path, row, remedy):
    (tmp_path / "more.csv").write_text(f"day;lost\n{row}\n")
    with pytest.raises(bb.InputError, match=remedy):
        bb.update(reports, tmp_path / "more.csv")


def test_a_limit_is_drawn_as_one(reports):
    later = {"day": ["2023-04-17"], "lost": [">60"]}
    ax = bb.plot_forecast(bb.predict(reports, data=later, draws=4), names="lost").axes[0]
    assert lines(ax, "above limit") == [[60]] and not lines(ax, "later data")


def test_the_fit_has_a_calendar(reports):
    ax = bb.plot_fit(reports).axes[0]
    ticks = {x.get_text(): x.get_position()[0] for x in ax.get_xticklabels()}
    assert ticks["Apr"] == 26
