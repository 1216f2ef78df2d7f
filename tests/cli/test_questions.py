"""The commands that ask questions of a fit: their files, their exit status, and users' text in
them."""

import json
import xml.etree.ElementTree as ET

import pandas as pd
import pytest

import bayesbundle as bb
from bayesbundle.cli.arguments import read_options
from tests.cli.running import run
from tests.problems import DECAY, write_model

LABEL = "<b>$k$</b> =1 \\frac"


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("questions")
    tables = DECAY | {"labels": {"k": {"text": LABEL, "unit": "1/d"}, "y": LABEL}}
    table = "time,y\n2021-05-01,5.2\n2021-05-02,2.4\n2021-05-03,1.4\n2021-05-04,0.5\n"
    (folder / "data.csv").write_text(table)
    model = write_model(folder / "model.toml", tables)
    done = run(
        "fit",
        model,
        folder / "data.csv",
        "--out",
        folder / "fit",
        "--engine",
        "solver",
        "--no-plots",
    )
    assert done.status == 0, done.err
    return folder / "fit"


def texts_of(svg):
    return " ".join(" ".join(ET.parse(svg).getroot().itertext()).split())


def test_a_scenario_in_dates_with_vector_figures(fit, tmp_path):
    options = [
        "--times",
        "2021-05-05:2021-05-07:1",
        "2021-05-09",
        "--set",
        "k=k/2",
        "--since",
        "2021-05-04",
    ]
    options += ["--name", "x", "--name", "y"]
    done = run("predict", fit, *options, "--figures", "svg", "--draws", 300, "--out", tmp_path)
    assert done.status == 0, done.err
    assert "x" in done.out.split() and "x" in texts_of(tmp_path / "forecast.svg").split()
    difference = pd.read_csv(tmp_path / "difference.csv").query("state == 'y'")
    assert difference["date"].tolist() == [f"2021-05-0{day}" for day in (5, 6, 7, 9)]
    assert (difference["higher"] == 1).all()
    assert LABEL in texts_of(tmp_path / "forecast.svg")
    assert "<b>" not in (tmp_path / "report.html").read_text("utf-8")

    # Another answer replaces this one whole, and leaves the user's own files alone.
    (tmp_path / "profile.png").write_text("mine")
    done = run("design", fit, "--times", "0:6:2", "--out", tmp_path, "--no-plots")
    assert done.status == 0, done.err
    names = {"summary.csv", "candidates.csv", "run.json", "profile.png"}
    assert {path.name for path in tmp_path.iterdir()} == names
    done = run("profile", fit, "--name", "k", "--out", tmp_path)
    assert done.status == 2 and "profile.png: this is no earlier result" in done.err
    assert json.loads((tmp_path / "run.json").read_text())["question"] == "design"


def test_the_papers_figures_take_labels_from_a_file(fit, tmp_path):
    labels = write_model(tmp_path / "labels.toml", {"labels": {"x0": "At first"}})
    done = run("report", fit, "--labels", labels, "--figures", "svg", "--out", tmp_path / "paper")
    assert done.status == 0, done.err
    shown = texts_of(tmp_path / "paper" / "priors.svg")
    # The label of a logarithmic axis is set letter by letter.
    assert "At first" in shown and f"{LABEL}(1/d)".replace(" ", "") in shown.replace(" ", "")
    methods = (tmp_path / "paper" / "methods.txt").read_text("utf-8")
    assert DECAY["priors"]["k"] in methods and f"bayesbundle {bb.__version__}" in methods
    assert "(Vehtari et al. 2021)" in methods and "Bayesian Analysis" in methods


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["predict", "--set", "k"], "NAME=VALUE"),
        (["predict", "--figures", "gif"], "Choose from: png, pdf, svg"),
        (["choose", "--target", "k < 1", "--vary", "k=1:0:1"], "--vary: cannot use"),
        (["predict", "--since", "07/08/2023"], "--since: '07/08/2023' is no date that"),
        (["predict", "--times", "17/07/2023:07/08/2023:7"], "YYYY-MM-DD"),
        (["predict", "--times", "2021-05-09:2021-05-01:1"], "use '2021-05-09:2021-05-01:1'"),
        (["predict", "--set", "kk=1"], "--set: the model has no"),
        (["choose", "--target", "k < 1", "--vary", "kk=1,2"], "--vary: the model has no"),
        (["predict", "--name", "xx", "--draws", 2], "--name: the forecast has no 'xx'"),
        (["diagnose", "--bins", "many"], "--bins"),
    ],
)
def test_bad_options_get_one_error(fit, tmp_path, arguments, message):
    done = run(arguments[0], fit, *arguments[1:], "--out", tmp_path / "out")
    assert done.status == 2 and message in done.err and not (tmp_path / "out").exists()


def test_a_range_of_dates_is_varied_as_dates(fit):
    found = read_options(["day=2021-05-02:2021-05-06:2,2021-05-09T12:00"], bb.Posterior.load(fit))
    assert found == {"day": ["2021-05-02", "2021-05-04", "2021-05-06", "2021-05-09T12:00"]}


def test_no_answer_replaces_the_fit(fit, tmp_path):
    (tmp_path / "more.csv").write_text("time,y\n2021-05-05,0.3\n")
    for arguments in (["predict", fit], ["update", fit, tmp_path / "more.csv"]):
        done = run(*arguments, "--out", fit, "--no-plots")
        assert done.status == 2 and "would be overwritten" in done.err


def test_a_label_for_an_unknown_name_is_refused():
    with pytest.raises(bb.InputError, match=r"\[labels\] kk: .* Did you mean 'k'"):
        bb.Model(**DECAY, labels={"kk": "Rate"})
