"""Tables that may mean something else get a warning, and their plain twins get none."""

import datetime
import warnings

import pytest

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.model.model import spec_of
from bayesbundle.runtime.errors import InputWarning
from tests.data.exports import save_workbook
from tests.data.test_layouts import PLAIN, cells, spec, workbook

BY_ID, EVENTS = {"groups": {"column": "id"}}, {"data": {"format": "events"}}
DOSED = {"doses": {"x": {"amount": "AMT"}}}


@pytest.fixture
def bound(tmp_path):
    def bound(rows, observations=None, **tables):
        (tmp_path / "data.csv").write_text(rows.replace("; ", "\n"))
        observations = observations or {"y": "Normal(x, 1)"}
        priors = {"k": "LogNormal(0, 1)"}
        model = bb.Model(
            equations={"x": "k"},
            initial={"x": 1},
            priors=priors,
            observations=observations,
            **tables,
        )
        with warnings.catch_warnings(action="ignore"):
            return bind(spec_of(model), tmp_path / "data.csv")

    return bound


def assert_says(dataset, words):
    assert [words in doubt for doubt in dataset.doubts] == [True] * bool(words), dataset.doubts


@pytest.mark.parametrize(
    ("rows", "tables", "words"),
    [
        ("id,time,y; A,0:00,1; A,8:00,1; B,0:00,1; B,4:00,1", BY_ID, ""),
        ("id,time,y; A,0:00,1; B,0:00,1; B,20:00,1; A,8:00,1; B,4:00,1", BY_ID, "line 6"),
        ("time,y; 0:00,1; 2:00,1; 0:00,1; 2:00,1", {}, ""),
        ("time,y; 0:00,1; 12:00,1; 0:00,1; 12:00,1", {}, "midnight"),
        ("time,y; 0:00,1; 2:00,1; 6:00,1; 0:00,1", {}, "midnight"),
        ("time,y; 0:00,1; 26:00,1; 2:00,1", {}, ""),
        ("time,y; 0:00,1; 59:30,1; 1:00:00,1", {}, "minutes and seconds"),
        ("day,time,y; 1,0:00,1; 2,6:00,1", {}, "'day' is not read"),
        ("time,y; 2300,1; 0100,1", {}, "write a colon"),
        ("time,y; 0:00,1; 24:00,1; 0:00,1; 24:00,1", {}, ""),
        ("time,y; 0:00,1; 12:00,1; 24:00,1; 12:00,1", {}, "midnight"),
        ("time,y; 21,1; 22,1; 23,1; 0,1; 1,1", {}, "line 5, column 'time': the time goes back"),
        ("time,y; 22.30,1; 23.30,1; 00.30,1; 01.30,1", {}, "as a clock does"),
        ("time,y; 2200,1; 2300,1; 0,1; 100,1", {}, "as a clock does"),
        ("time,y; 0,1; 8,1; 16,1; 0,1; 8,1; 16,1", {}, ""),
        ("time,y; 4,1; 6,1; 8,1; 1,1; 2,1", {}, ""),
        ("time,y; 23,1; 12,1; 1,1", {}, ""),
        ("time,y; 1900-01-01 22:00,1; 1900-01-01 2:00,1", {}, "midnight"),
        ("time,y; 2024-05-02 22:00,1; 2024-05-01 2:00,1", {}, ""),
    ],
)
def test_clocks_that_may_start_again(bound, rows, tables, words):
    assert_says(bound(rows, **tables), words)


def test_a_workbook_s_clocks(tmp_path):
    hours, path = [0, 13, 26, 50], tmp_path / "a.xlsx"
    for own in (hours, hours[2:]):
        save_workbook([["time", "y"], *([datetime.timedelta(hours=x), 1] for x in own)], path)
        assert [cell[1] for cell in cells(PLAIN, path)] == pytest.approx(own)
    workbook(path, ["time", "y"], *([datetime.time(x % 24), 1] for x in hours[:3]))
    with pytest.warns(InputWarning, match="row 4.*midnight"):
        bind(PLAIN, path)
    workbook(path, ["time", "y"], *([datetime.datetime(year, 1, 5), 1] for year in (1900, 1901)))
    assert [cell[1] for cell in cells(spec(), path)] == [0, 365]


@pytest.mark.parametrize(
    ("function", "rows", "tables", "words"),
    [
        ("change", "time,y; 7,1; 14,1; 21,1", {}, ""),
        ("change", "time,y; 10,1; 17,1; 24,1", {}, "from time 0 to 10"),
        ("change", "time,y; 31,1; 59,1", {}, ""),
        ("change", "time,AMT,y; 0,1,; 0,,5; 1,,1", EVENTS | DOSED, "is zero"),
        ("change", "time,y; 20,; 21,1; 22,1", {}, ""),
        ("change", "time,y; 1,; 21,1; 22,1", {}, "from time 1 to 21"),
        ("accrued", "time,y; 20,; 21,1; 22,1", {}, "write change() instead"),
        ("change", "time,y; 0,5; 1,1", {}, "is zero"),
        ("change", "time,y; 0,0; 1,1", {}, ""),
        ("change", "id,time,y; A,1,1; A,2,1; B,9,1", BY_ID, "line 4"),
    ],
)
def test_a_first_count_of_another_length(bound, function, rows, tables, words):
    assert_says(bound(rows, {"y": f"Normal({function}(x), 1)"}, **tables), words)


@pytest.mark.parametrize(
    ("rows", "tables", "labels", "words"),
    [
        ("id,time,y; #1,0,1; #2,0,1", BY_ID, ["#1", "#2"], ""),
        ("id,time,y; A,0,1; #2,0,1", BY_ID, ["#2", "A"], "so it is read"),
        ("ID,time,y; # 3 subjects, 1 lost; #1,0,1; ##1,1,5; #2,0,1", EVENTS, ["#1", "#2"], ""),
        ("ID,time,y; A,0,1; #A,1,1; #2,0,1", EVENTS, ["#2", "A"], "so it is read"),
        ("ID,time,y; 1,0,1; #1,1,1", EVENTS, ["1"], ""),
        ("ID,time,y; 1,0,1; #2,1,1", EVENTS, ["1"], "is left out"),
        ("sample,ID,time,y; #1,1,0,1; #2,2,0,1", EVENTS, ["1", "2"], ""),
    ],
)
def test_subjects_whose_names_begin_with_a_comment_sign(bound, rows, tables, labels, words):
    dataset = bound(rows, **tables)
    assert [group.label for group in dataset.groups] == labels
    assert len(dataset.series[0].row) == len(labels)
    assert_says(dataset, words)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("time,y,z,dose; 0,1,,1; 1,2,NA,", "'z' has no values"),
        ("time,y,z,dose; 0,1,1,1; 1,>=0,2,", "line 3, column 'y': this value is not used"),
        ("time,y,z,dose,EVID; 0,3,,1,1; 1,2,2,,0", "line 2, column 'y': this value is not used"),
        ("time,y,z,dose,EVID; 0,0,,1,1; 1,2,2,,0; 2,,4,,2", "line 4, column 'z': this value is"),
        ("time,y,z,dose,MDV; 0,0,0,1,1; 1,2,2,,0; 2,5,5,,1", ""),
        ("time,y,z,dose,EVID,MDV; 0,3,3,1,1,1; 1,2,2,0,0,0; 2,5,5,0,0,1", ""),
        ("time,dose,name,value; 0,1,y,1; 1,,z,1; 2,,Y,1", "line 4, column 'name': 'Y'"),
        ("time,dose,name,value; 0,1,y,1; 1,,z,1; 2,,,1", "line 4, column 'name': ''"),
        ("time,dose,name,value; 0,1,y,1; 1,,z,1; 2,,w,1", ""),
        ("time,y,z,dose; 0,1,1,1; #WERT!,1,1,", "line 3: this looks like data"),
        ("time,y,z,dose; 0,1,1,1; #5,1,1,", ""),
        ("s,time,y; a,0,1; s,time,y,z,dose; b,1,1,1,1", "line 1: this header has fewer"),
    ],
)
def test_values_that_are_not_used(bound, rows, words):
    observations = dict.fromkeys("yz", "Poisson(x)")
    assert_says(bound(rows, observations, doses={"x": {"amount": "dose"}}), words)


def test_a_value_that_mdv_marks_beside_a_dose_is_listed(bound):
    dataset = bound("time,y,AMT,MDV; 0,3,1,1; 1,2,,0; 2,5,,1", **DOSED)
    assert dataset.omitted.lines == {"marked by EVID or MDV": [4], "a value that MDV marks": [2]}


@pytest.mark.parametrize(
    ("rows", "data", "words"),
    [
        ("TIME,AMT,y,z; 0,1,.,.; 1,.,2,.", {}, "'z' has no values"),
        ("TIME,AMT,y,z; 0,1,.,.; 1,.,2,2; 2,.,>=0,2", {}, "line 4, column 'y': this value is not"),
        ("TIME,AMT,y,z,EVID; 0,1,.,.,1; 1,.,2,2,0; 2,.,.,3,2", {}, "line 4, column 'z'"),
        ("TIME,AMT,y,z,EVID; 0,1,.,<3,1; 1,.,2,2,0", {}, "line 2, column 'z'"),
        ("TIME,AMT,y,z,MDV; 0,1,0,4,1; 1,.,2,2,0; 2,.,3,>=0,1", {}, ""),
        ("TIME,AMT,y,z,EVID; 0,1,.,.,1; 1,.,2,2,0; 2,.,3,3,2", {"ignore": "EVID == 2"}, ""),
        ("TIME,AMT,y,z; 0,1,.,.; 1,.,2,.; 2,.,3,3", {"accept": "TIME < 2"}, "'z' has no values"),
        ("TIME,AMT,DVID,DV; 0,1,.,.; 1,.,1,2; 1,.,2,2", {"dvid": {"y": 1, "z": 2}}, ""),
    ],
)
def test_values_of_an_event_table_that_are_not_used(bound, rows, data, words):
    observations = dict.fromkeys("yz", "Poisson(x)")
    assert_says(bound(rows, observations, data={"format": "events"} | data, **DOSED), words)


@pytest.mark.parametrize("ignore", ["y > 5", "value > 5", ["name == z", "time == 1"]])
def test_rows_of_a_long_table_are_left_out_without_a_warning(bound, ignore):
    dataset = bound("time,name,value; 0,y,1; 1,y,7; 2,z,3; 2,y,4", data={"ignore": ignore})
    assert dataset.series[0].values.tolist() == [1, 4]
    assert_says(dataset, "")


@pytest.mark.parametrize(
    ("rows", "tables", "words"),
    [
        ("id,time,AMT,y; A,0,50,; B,0,50,; A,1,,1; B,1,,1", {}, "added up to 100"),
        ("id,time,AMT,y; A,0,50,; B,0,50,; A,1,,1; B,1,,1", BY_ID, ""),
        ("time,AMT,y; 0,50,1; 0,,1; 1,50,1", {}, ""),
    ],
)
def test_doses_on_replicate_rows(bound, rows, tables, words):
    assert_says(bound(rows, **DOSED, **tables), words)


@pytest.mark.parametrize(
    ("days", "words"),
    [
        ([7 * week for week in range(1, 16) if week != 8], "covers a time of 14, and most cover 7"),
        ([7 * week for week in range(1, 16)], ""),
        ([day for day in range(1, 30) if day % 7 not in (0, 6)], ""),
    ],
)
def test_a_report_without_its_row(bound, days, words):
    rows = "time,y; " + "; ".join(f"{day},1" for day in days)
    assert_says(bound(rows, {"y": "Poisson(change(x))"}), words)
