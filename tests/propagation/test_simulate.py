import numpy as np
import pandas as pd
import pytest

import bayesbundle as bb
from tests.cli.running import run
from tests.problems import DECAY, decay_model, write_model

MORE = {"constants": {"c": 2}, "definitions": {"rate": "k*c", "double": "c*x + t"}}


def test_columns_rows_and_the_values_that_stand_in():
    model = decay_model(equations={"x": "-rate*x"}, nominal={"x0": 4}, **MORE)
    table = bb.simulate(model, [2, 0, 1, 2])
    assert list(table) == ["time", "x", "rate", "double", "c"]
    t = np.array([2, 0, 1, 2])
    x = 4 * np.exp(-2 * t)
    np.testing.assert_allclose(table, np.stack([t, x, 2 + 0 * t, 2 * x + t, 2 + 0 * t], 1))


@pytest.mark.parametrize(
    ("values", "x0", "rate"),
    [({"k": 0.3, "x0": 1}, 1, 0.6), ({"c": 5, "x": 7}, 7, 5), ({"rate": 0.1, "x0": 2}, 2, 0.1)],
)
def test_values_set_parameters_constants_definitions_and_initial_states(values, x0, rate):
    table = bb.simulate(decay_model(equations={"x": "-rate*x"}, **MORE), [1.5], values=values)
    assert list(table) == ["time", "x", "rate", "double", "c"]
    assert table.loc[0, "x"] == pytest.approx(x0 * np.exp(-1.5 * rate))
    assert (table.loc[0, "rate"], table.loc[0, "c"]) == (rate, values.get("c", 2))


def test_data_give_rows_groups_doses_and_columns():
    data = pd.DataFrame(
        {
            "id": ["b", "a", "b", "a"],
            "time": [0, 0, 2, 3],
            "mg": [10, 20, np.nan, np.nan],
            "minutes": [30, 0, np.nan, np.nan],
            "kg": [2, 4, 2, 4],
            "gain": [1, 2, 3, 4],
        }
    )
    model = bb.Model(
        equations={"x": "-k*x"},
        initial={"x": 0},
        definitions={"signal": "gain*x"},
        doses={"x": {"amount": "mg", "factor": "1/kg", "lag": "minutes/60"}},
        groups={"column": "id", "priors": {"k": "LogNormal(log(kg/10), 1)"}},
        observations={"y": "Normal(x, 1)"},
    )
    table = bb.simulate(model, data=data, values={"k[b]": 1})
    x = np.array([0, 0, 5 * np.exp(-1.5), 5 * np.exp(-0.4 * 3)])
    assert list(table["id"]) == list(data["id"])
    np.testing.assert_allclose(table[["x", "signal"]], np.stack([x, x * data["gain"]], 1))
    at_times = bb.simulate(model, [3, 1], data=data, values={"k": 0})
    assert at_times[["id", "time", "x"]].to_numpy().tolist() == [
        [key, time, 5] for key in "ab" for time in (3, 1)
    ]


def test_a_definition_reads_an_input_at_its_lag():
    inputs = {"u": {"times": [-1, 1], "values": [0, 4], "lag": "delay"}}
    model = bb.Model(equations={"x": "u"}, initial={"x": 0}, inputs=inputs, definitions={"v": "u"})
    table = bb.simulate(model, [0, 1, 5, 0.5], values={"delay": 1.5})
    np.testing.assert_allclose(table[["x", "v"]], [[0, 0], [0.25, 1], [14, 4], [0, 0]], atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {}, "there are no times"),
        ({}, {"times": [-1]}, "before the start"),
        ({}, {"times": [1], "values": {"kk": 1}}, "no 'kk'. Did you mean 'k'"),
        ({}, {"times": [1], "values": {"k": [1, 2]}}, "one number for each"),
        ({}, {"times": [1], "values": {"k": "fast"}}, "'k' must be a finite number"),
        ({"equations": {"x": "-q*x"}}, {"times": [1]}, r"\[equations\] x: nothing gives .* 'q'"),
        (
            {"equations": {"x": "k*x^2"}},
            {"times": [1], "values": {"x0": 2}},
            "'x' blows up at time 0.5",
        ),
    ],
)
def test_bad_input(changes, arguments, message):
    with pytest.raises(bb.InputError, match=message):
        bb.simulate(decay_model(**changes), **arguments)


def test_the_command(tmp_path):
    model = write_model(tmp_path / "model.toml", DECAY)
    options = ("--times", "0:0.3:0.1", "2", "inf", "--set", "k=0.5", "x0=2", "--out", tmp_path)
    assert run("simulate", model, *options).status == 0
    table = pd.read_csv(tmp_path / "simulation.csv")
    assert list(table["time"]) == [0, 0.1, 0.2, 0.3, 2, np.inf]
    np.testing.assert_allclose(table["x"], 2 * np.exp(-0.5 * table["time"]), atol=1e-12)
    for bad in (("--times", "0:1:0"), ("--times", "1", "--set", "k")):
        done = run("simulate", model, *bad, "--out", tmp_path)
        assert (done.status, bad[-2] in done.err) == (2, True)


def test_a_column_that_only_definitions_read_holds_at_other_times_if_it_has_one_value():
    model = bb.Model(
        equations={"x": "-k*x"},
        initial={"x": 1},
        priors={"k": "LogNormal(0, 1)"},
        groups={"column": "gel"},
        definitions={
            "y": "choose(i, 10, 20, 30)*x",
            "z": "choose(j, 1, 2)*x",
            "w": "where(i > 1.5, where(j > 1, x, 0), 7)",
        },
    )
    data = {"gel": [*"aabb"], "time": [1, 2] * 2, "i": [1, 1, 2, None], "j": [1, 2, 2, 2]}
    x, nan = np.exp(-3), np.nan
    found = bb.simulate(model, [3], data=data)[["y", "z", "w"]]
    np.testing.assert_allclose(found, [[10 * x, nan, 7], [20 * x, 2 * x, x]], rtol=1e-7)
    assert bb.simulate(model, data=data)["y"].isna().tolist() == [False, False, False, True]
    forecast = bb.propagate(model, [3], inputs={"k": np.ones(8)}, data=data, engine="solver")
    np.testing.assert_allclose([forecast[f"y[{g}]"].mean() for g in "ab"], [10 * x, 20 * x], 1e-5)
    assert any(note.startswith("z is left out") for note in forecast.run["notes"])
