"""Indexed models, held to their written-out twins."""

import numpy as np
import pandas as pd
import pytest

import bayesbundle as bb
from tests.problems import SEED, write_model


def twins(rng):
    """A chain of patches that mix by a matrix, with a boundary at each end."""
    n = int(rng.integers(3, 7))
    mixing, sizes = rng.uniform(0, 0.3, (n, n)).tolist(), rng.uniform(1, 2, n).tolist()
    growth = "r[patch]*x[patch]*(1 - sum(C[patch, other]*x[other], other))"
    indexed = bb.Model(
        dimensions={"patch": n, "other": "patch"},
        constants={"C[patch, other]": mixing, "size[patch]": sizes},
        equations={
            "x[patch]": f"{growth} + D*(x[patch - 1] - x[patch + 1])",
            "x[1]": "r[1] - D*x[2]",
            f"x[{n}]": f"D*x[{n - 1}] - r[{n}]/9",
        },
        initial={"x[patch]": "size[patch]/patch"},
        priors={"r[patch]": "LogNormal(0, 1)", "D": "LogNormal(-2, 1)"},
        observations={"y[patch]": "Normal(x[patch], 0.1*size[patch])"},
    )
    each, equations = range(1, n + 1), {}
    for i in each:
        crowd = " + ".join(f"{mixing[i - 1][j - 1]}*x{j}" for j in each)
        equations[f"x{i}"] = f"r{i}*x{i}*(1 - ({crowd})) + D*(x{i - 1} - x{i + 1})"
    written = bb.Model(
        equations=equations | {"x1": "r1 - D*x2", f"x{n}": f"D*x{n - 1} - r{n}/9"},
        initial={f"x{i}": sizes[i - 1] / i for i in each},
        priors={f"r{i}": "LogNormal(0, 1)" for i in each} | {"D": "LogNormal(-2, 1)"},
        observations={f"y{i}": f"Normal(x{i}, {0.1 * sizes[i - 1]})" for i in each},
    )
    return indexed, written, each


@pytest.mark.parametrize("seed", range(4))
def test_an_indexed_model_is_its_written_out_twin_on_long_and_wide_tables(seed):
    rng = np.random.default_rng([SEED, seed])
    indexed, written, each = twins(rng)
    wide = pd.DataFrame({"time": [0.5, 1, 2]} | {f"y{i}": rng.uniform(0, 2, 3) for i in each})
    long = pd.wide_to_long(wide, "y", "time", "patch").reset_index().sample(frac=1, random_state=0)
    rates = dict(zip(each, rng.uniform(0.5, 1.5, len(each)), strict=True))
    expected = bb.log_likelihood(written, wide, values={f"r{i}": x for i, x in rates.items()})
    for data in (long, wide):
        found = bb.log_likelihood(indexed, data, values={f"r[{i}]": x for i, x in rates.items()})
        assert found == pytest.approx(expected, rel=1e-9)


AGES = {
    "dimensions": {"age": ["young", "old"]},
    "equations": {"x[age]": "-k[age]*x[age]"},
    "initial": {"x[age]": 5},
    "priors": {"k[age]": "LogNormal(0, 1)"},
    "observations": {"y[age]": "Normal(x[age], 0.05)"},
}


def test_a_result_keeps_its_dimensions_when_it_is_stored(tmp_path):
    t = np.linspace(0.2, 3, 8)
    data = pd.DataFrame({"time": t, "y[young]": 5 * np.exp(-t), "y_old": 5 * np.exp(-0.3 * t)})
    bb.fit(bb.Model(**AGES), data, seed=SEED).save(tmp_path)
    posterior = bb.Posterior.load(tmp_path)
    rates = posterior.to_arviz().posterior["k"]
    assert rates.dims == ("chain", "draw", "age")
    assert float(rates.sel(age="old").mean()) == pytest.approx(0.3, abs=0.01)
    assert posterior.summary().loc["k[young]", "mean"] == pytest.approx(1, abs=0.02)


def test_a_matrix_file_is_matched_by_its_labels_and_stored_with_the_model(tmp_path):
    (tmp_path / "c.csv").write_text(",old,young\nold,4,3\nyoung,2,1\n")
    tables = {
        "dimensions": {"age": ["young", "old"], "other": "age"},
        "constants": {"C[age, other]": {"file": "c.csv"}},
        "equations": {"x[age]": "C[age, young] + 10*C[age, old]"},
        "initial": {"x[age]": 0},
    }
    stored = bb.Model.from_file(write_model(tmp_path / "model.toml", tables)).to_dict()
    found = bb.simulate(bb.Model(**stored), [1]).iloc[0]
    assert [found["x[young]"], found["x[old]"]] == pytest.approx([21, 43])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": {"x[age]": "-x[age + 1]"}}, r"\[equations\] x\[age\].*old.*out of range"),
        ({"equations": {"x[age]": "-x[yuong]"}}, r"x\[age\].*yuong.*young"),
        ({"equations": {"x[age]": "-x"}}, r"x\[age\]"),
        ({"initial": {"x[young]": 1}}, r"x\[old\]"),
        ({"constants": {"N[age]": [1, 2, 3]}}, r"N\[age\].*3"),
        ({"dimensions": {"age": 10**9}}, "10,?000"),
    ],
)
def test_an_error_names_the_line_as_it_was_typed(changes, message):
    with pytest.raises(bb.InputError, match=message):
        bb.Model(**AGES | changes)


def test_a_label_that_the_model_lacks_is_refused():
    data = pd.DataFrame({"time": [1, 1, 1], "age": ["young", "old", "Old"], "y": [1, 2, 3]})
    with pytest.raises(bb.InputError, match="Old"):
        bb.log_likelihood(bb.Model(**AGES), data)


def test_the_new_words_may_still_be_a_model_s_own_names():
    names = ("sum", "delay", "maximum", "integral", "at", "history", "noise")
    model = bb.Model(
        equations={"x": " + ".join(names)}, initial={"x": 0}, constants=dict.fromkeys(names, 1)
    )
    assert bb.simulate(model, [1])["x"][0] == pytest.approx(len(names))


def test_a_file_s_column_of_labels_wins_over_its_row_numbers(tmp_path):
    tables = {"dimensions": {"d": 3}, "constants": {"N[d]": {"file": "n.csv", "column": "N"}}}
    path = write_model(tmp_path / "m.toml", tables | {"equations": {"x": 0}, "initial": {"x": 0}})
    (tmp_path / "n.csv").write_text(",d,N\n1,3,30\n2,1,10\n3,2,20\n")
    assert list(bb.simulate(path, [0]).filter(like="N[").iloc[0]) == [10, 20, 30]
    (tmp_path / "n.csv").write_text("d,N\n3,30\n1,10\n5,20\n")
    with pytest.raises(bb.InputError, match="column 'd' does not hold the labels"):
        bb.Model.from_file(path)
