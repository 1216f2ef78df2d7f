"""Each group's known values, from a plate's layout or typed in the model."""

import numpy as np
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.runtime.errors import InputWarning

MODEL = """
[time]
unit = "hours"
[equations]
x = "-k*where(kind == 'fast', 2, 1)*x"
[initial]
x = "x0"
[priors]
k = "LogNormal(0, 1)"
[observations]
value = "Normal(x, 0.2)"
[data]
overflow = 3
[groups]
column = "well"
file = "layout.csv"
"""
PLATE = "Reader Type:,Any\n\nOD\nTime,T° OD,A1,A2\n0:00:00,30,1.1,OVRFLW\n1:00:00,30,0.5,1.6\n"
LAYOUT = "Well;x0 (µM);kind\nA02;3,5;fast\nA1;1;slow\n"


@pytest.fixture
def files(tmp_path):
    def write(model=MODEL, plate=PLATE, layout=LAYOUT):
        for name, text in {"model.toml": model, "plate.csv": plate, "layout.csv": layout}.items():
            (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / "model.toml", tmp_path / "plate.csv"

    return write


def exact(k):
    seen = stats.norm.logpdf([1.1, 0.5, 1.6], [1, np.exp(-k), 3.5 * np.exp(-2 * k)], 0.2)
    return seen.sum() + stats.norm.logsf(3, 3.5, 0.2)


def test_a_layout_and_an_overflow_give_the_likelihood_of_the_closed_form(files):
    assert bb.log_likelihood(*files(), values={"k": 0.4}) == pytest.approx(exact(0.4), abs=1e-5)


@pytest.mark.parametrize(
    "layout",
    [
        '"","well","x0","kind"\n"A1","A2",3.5,"fast"\n"A2","A1",1,"slow"\n',
        "Well\tx0\tkind\tnote\nA1\t1\tslow\t\nA2\t3,5\tfast\tnew\n",
    ],
)
def test_other_layouts(files, layout):
    found = bb.log_likelihood(*files(layout=layout), values={"k": 0.4})
    assert found == pytest.approx(exact(0.4), abs=1e-5)


def test_grouped_digits_are_read_as_in_the_data(files):
    model = MODEL.replace('x = "x0"', 'x = "x0/1000"').replace("[data]", '[data]\ndecimal = "."')
    given = files(model, layout="Well\tx0\tkind\nA1\t1,000\tslow\nA2\t3,500\tfast\n")
    assert bb.log_likelihood(*given, values={"k": 0.4}) == pytest.approx(exact(0.4), abs=1e-5)


def test_typed_values_override_the_file(files):
    typed = MODEL + '[groups.values]\n"x0 (µM)" = { A02 = 3.5 }'
    given = files(typed, layout=LAYOUT.replace("3,5", "9"))
    assert bb.log_likelihood(*given, values={"k": 0.4}) == pytest.approx(exact(0.4), abs=1e-5)


def test_a_result_needs_no_layout(files, tmp_path):
    bb.fit(*files(), engine="solver").save(tmp_path / "fit")
    (tmp_path / "layout.csv").unlink()
    posterior = bb.Posterior.load(tmp_path / "fit")
    forecast = bb.predict(posterior, [2], data={"well": ["A2"], "time": [2]})
    assert forecast["x[A2]"].mean() == pytest.approx(3.5 * np.exp(-4 * posterior["k"]).mean(), 0.02)


def test_wells_without_values_are_left_out_with_a_warning(files):
    plate = PLATE.replace("A2\n", "A2,A3\n").replace("FLW", "FLW,0").replace("1.6", "1.6,0")
    with pytest.warns(InputWarning, match="no values for A3"):
        found = bb.log_likelihood(*files(plate=plate), values={"k": 0.4})
    assert found == pytest.approx(exact(0.4), abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"layout": LAYOUT + "A1;2;slow\n"}, "two rows are for 'A1'"),
        ({"layout": LAYOUT + "A01;2;slow\n"}, "two values of .* for one well"),
        ({"layout": "well,x0\nA1,1,\nA2,3,\n"}, "no row of .* is of those groups"),
        ({"model": MODEL + '[doses]\nx = { amount = "x0" }'}, "Add `times`"),
        ({"layout": LAYOUT.replace("A", "B")}, "no row of .* is of those groups"),
        ({"layout": LAYOUT.replace("3,5", "")}, "x0"),
        ({"model": MODEL.replace("overflow = 3", "")}, r"\[data\] overflow = 4"),
        ({"model": MODEL.replace('file = "layout.csv"', "")}, r'\[groups\] file = "layout.csv"'),
    ],
)
def test_errors(files, change, message):
    with pytest.raises(bb.InputError, match=message):
        bb.log_likelihood(*files(**change))
