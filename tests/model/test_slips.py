"""Slips in a model file: each is read as it was meant, or gets a message that names its cause."""

import math
import warnings

import pytest

import bayesbundle as bb
from bayesbundle.expressions.parse import parse
from bayesbundle.runtime.errors import InputWarning

DATA = {"time": [1, 2], "y": [0.6, 0.4]}
BASE = {
    "equations": {"x": "-k*x"},
    "initial": {"x": 1},
    "priors": {"k": "LogNormal(0, 1)"},
    "observations": {"y": "Normal(x, 0.1)"},
}


def read(data=DATA, **tables):
    return bb.log_likelihood(bb.Model(**BASE | tables), data)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("ln(2)", math.log(2)),
        ("pow(2, 3) + power(2, 2)", 12),
        ("3² + 2⁻¹ + 2¹⁰", 1033.5),
        ("sign(-2)", -1),
        ("logit(0.75)", math.log(3)),
        ("expit(logit(0.2))", 0.2),
        ("max(1,200)", 200),
    ],
)
def test_other_spellings(text, value):
    assert parse(text).value == pytest.approx(value)


def test_bounds_as_stan_writes_them():
    found = [read(observations={"y": f"Normal(x, 1, {key}=0)"}) for key in ("low", "lower")]
    assert found[0] == found[1] != read(observations={"y": "Normal(x, 1)"})


def test_a_constant_named_pi_is_seen_everywhere():
    tables = {"constants": {"twice": "2*pi", "pi": 0.25}, "definitions": {"again": "pi"}}
    row = bb.simulate(bb.Model(**BASE, **tables), [0]).iloc[0]
    assert (row["twice"], row["again"]) == (0.5, 0.25)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"equations": {"x": "-k*min(x, 1,000)"}}, "1,000.*comma"),
        ({"priors": {"k": "Uniform(0,001)"}}, "0,001"),
        ({"equations": {"x": "k(x - 1)"}}, r"write k\*\("),
        ({"equations": {"x": "-k*sigmoid(x)"}}, r"Write expit\(\)"),
        ({"equations": {"x": "-k*Exp(x)"}}, r"Write exp\(\)"),
        ({"equations": {"x": "-k*sinc(x)"}}, "'sinc' is no function"),
        ({"equations": {"x": "-k*π"}}, "Write pi"),
        ({"equations": {"x": "-k*e^x"}}, r"write exp\(x\)"),
        ({"equations": {"x": "-k*time"}}, r"\[equations\] x: the time is called 't'"),
        ({"definitions": {"a": "b", "b": "a"}}, r"^model: \[definitions\]: .*circle"),
        ({"priors": {"k": "dlnorm(0, 1)"}}, r"Write LogNormal\("),
        ({"priors": {"k": "dnorm(0, 1)"}}, "not a variance or precision"),
        ({"priors": {"k": "student_t(3, 0, 1)"}}, r"Write StudentT\("),
        ({"priors": {"k": "double_exponential(0, 1)"}}, r"Write Laplace\("),
        ({"priors": {"k": "InverseGamma(1, 1)"}}, "Choose from"),
        ({"observations": {"y": "neg_binomial_2(x, 1)"}}, r"Write NegativeBinomial\("),
        ({"time": {"unit": "hour"}}, "Did you mean 'hours'"),
    ],
)
def test_errors(tables, message):
    with pytest.raises(bb.InputError, match=message):
        read(**tables)


@pytest.mark.parametrize(
    ("tables", "more", "message"),
    [
        ({"equations": {"x": "-k*min(x, 1,500)"}}, {}, "1,500 is two numbers"),
        ({"equations": {"x": "-k*min(exp(x), 2,500)"}}, {}, "2,500 is two numbers"),
        ({"constants": {"dose": 1}}, {"dose": [2, 2]}, r"\[constants\] dose hides the column"),
        ({}, {"k": [2, 2]}, r"\[priors\] k hides the column"),
        ({"priors": {"k": "Gamma(2, 2)", "k2": "Gamma(2, 2)"}}, {}, "k2: nothing uses"),
        ({"doses": {"x": {"amount": 1, "times": [0, 24]}}}, {}, "dose at 24 comes after"),
        ({"time": {"start": 20200228}}, {"time": [20200229, 20200301]}, "read as a number"),
        ({"training": {"minuts": 1}}, {}, "Did you mean 'minutes'"),
        ({"equations": {"x": "-k*m*x"}}, {"M": [2, 2]}, "m has no prior"),
    ],
)
def test_warnings(tables, more, message):
    with pytest.warns(InputWarning, match=message):
        read(DATA | more, **tables)


def test_a_sound_model_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        read(DATA | {"note": [["a"], {}]}, doses={"x": {"amount": 1, "every": 1, "count": 9}})


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ('dx/dt = "-k*x"', "Name the state alone"),
        ("x(0) = 1", r"under \[initial\]"),
        ("k ~ Normal(0, 1)", "Write = for ~"),
        ("k = .5", "digit on each side"),
        ("k = 0,5", "with a point"),
        ("k = 1\nk = 2", "given twice"),
        ("k: 1", "Write = between"),
        ("x = -k*x", "straight quotes"),
        ("x = “-k*x”", "Use straight quotes"),
        ('x = "-k*x', "Close the quote"),
        ("α = 1", "beyond A to Z"),
        ("% a remark", "comment with #"),
    ],
)
def test_toml_errors_have_their_own_remedies(line, remedy, tmp_path):
    (tmp_path / "m.toml").write_text(f"[equations]\n{line}\ny = 1\n", "utf-8")
    with pytest.raises(bb.InputError, match=remedy):
        bb.Model.from_file(tmp_path / "m.toml")
