"""Dates in a model's formulas, which would otherwise be read as arithmetic."""

import datetime

import pytest

import bayesbundle as bb

START = {"start": "2023-03-06"}


def jumps_at(day, **tables):
    """Whether x goes from 0 to 1 between just before that day and just after it."""
    model = bb.Model(equations={"x": 0}, initial={"x": 0}, **tables)
    return bb.simulate(model, times=[day - 0.01, day + 0.01])["x"].tolist() == [0, 1]


def event(when):
    return {"campaign": {"when": when, "set": {"x": 1}}}


@pytest.mark.parametrize(
    "tables",
    [
        {"events": event("t >= 2023-05-01")},
        {"events": event("t >= '2023-05-01'")},
        {"events": event("t-2023-05-01 >= 0")},
        {"events": event("t >= 2023-06-01-2023-04-06")},
        {"events": event("t >= day"), "constants": {"day": "2023-05-01"}},
        {"events": event("t >= day"), "constants": {"day": datetime.date(2023, 5, 1)}},
        {"doses": {"x": {"amount": 1, "times": [datetime.date(2023, 5, 1)]}}},
    ],
)
def test_a_date_is_its_time_since_the_start(tables):
    assert jumps_at(56, time=START, **tables)
    assert jumps_at(8, time=START | {"unit": "weeks"}, **tables)


@pytest.mark.parametrize(
    "date",
    [
        "01/05/2023",
        "1/5/2023",
        "2023/05/01",
        "2023-5-1",
        "1-5-2023",
        "2023/5/1",
        "5/1/23",
        "2023–05–01",
        "2023-05-01T12:00+02",
    ],
)
def test_other_spellings_are_refused(date):
    with pytest.raises(bb.InputError, match=r"\[events\] campaign: .* looks like a date"):
        jumps_at(56, time=START, events=event(f"t >= {date}"))


def test_a_date_needs_a_start_that_is_one():
    with pytest.raises(bb.InputError, match="does not start on one"):
        jumps_at(56, events=event("t >= 2023-05-01"))


@pytest.mark.parametrize(
    ("text", "day"),
    [("2023 - 5 - 1", 2017), ("2020-1900", 120), ("1000/4/2000", 0.125), ("30/2/60", 0.25)],
)
def test_arithmetic_stays_arithmetic(text, day):
    assert jumps_at(day, time=START, events=event(f"t >= {text}"))


def test_a_label_may_look_like_a_date():
    model = bb.Model(
        equations={"x": 0},
        initial={"x": "where(batch == '2023-05-01', 2, 1)"},
        observations={"y": "Normal(x, 1)"},
    )
    data = {"time": [1], "y": [0], "batch": ["2023-05-01"]}
    assert bb.simulate(model, data=data)["x"].tolist() == [2]


def test_a_date_in_a_question():
    model = bb.Model(
        equations={"x": "a"}, initial={"x": 0}, priors={"a": "Normal(0, 1)"}, time=START
    )
    found = bb.probability(model, "at(x, 2023-03-08) > 2", 5)
    assert found.value == pytest.approx(0.1587, rel=0.15)
