import pickle

import pytest

import bayesbundle as bb
from tests.problems import DECAY, LYNX_HARE, decay_model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": {}}, r"\[equations\] is missing"),
        ({"equations": {"x": "-k*"}}, r"\[equations\] x: cannot read"),
        ({"initial": {}}, "no value for 'x'"),
        ({"initial": {"x": 1, "X": 2}}, "Did you mean 'x'"),
        ({"initial": {"x": "x"}}, "changes with time"),
        ({"constants": {"k": 1}}, "has this name too"),
        ({"constants": {"c": "k"}}, r"\[constants\] c: expected a number"),
        ({"constants": {"c": float("nan")}}, r"\[constants\] c"),
        ({"priors": {"my k": "Normal(0, 1)"}}, "not a name"),
        ({"priors": {"k": "Normal(muu, 1)", "mu": "Normal(0, 1)"}}, "Did you mean 'mu'"),
        ({"priors": {"a": "Normal(b, 1)", "b": "Normal(a, 1)"}}, "circle"),
        ({"priors": {"k": "Poisson(1)"}}, "continuous"),
        ({"priors": {"k": "Normal(x, 1)"}}, "changes with time"),
        ({"priors": {"draw": "Normal(0, 1)"}}, "results use this name"),
        ({"observations": {"y": "Poisson(change(change(x)))"}}, "inside itself"),
        ({"time": {"strat": 1}}, "Did you mean 'start'"),
        ({"time": {"start": 2, "end": 2}}, "not after the start"),
        ({"ranges": {"k": [2, 1]}}, "low below high"),
        ({"ranges": {"kk": [1, 2]}}, "Did you mean 'k'"),
        ({"groups": {"priors": {}}}, "`column` is missing"),
        ({"priors": [1]}, "expected a table"),
        ({"equations": {f"x{i}": 1 for i in range(2001)}, "priors": {}}, "limit is 2,000"),
    ],
)
def test_a_bad_model_is_refused_with_its_place(changes, message):
    with pytest.raises(bb.InputError, match=message):
        decay_model(**changes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[equations]\nx = -k*x", "not valid TOML.*line 2.*quotes"),
        ("[prior]\nk = 1", "Did you mean 'priors'"),
        ("x = 1", "before any table"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    (tmp_path / "m.toml").write_text(content)
    with pytest.raises(bb.InputError, match=f"m.toml: .*{message}"):
        bb.Model.from_file(tmp_path / "m.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_saved_on_windows_load(tmp_path, encoding):
    text = "# Lièvres\n" + (LYNX_HARE / "model.toml").read_text()
    (tmp_path / "m.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    clean = bb.Model.from_file(LYNX_HARE / "model.toml")
    assert bb.Model.from_file(tmp_path / "m.toml").to_dict() == clean.to_dict()


def test_a_model_copies_pickles_and_prints():
    model = pickle.loads(pickle.dumps(bb.Model(**decay_model().to_dict())))
    assert model.to_dict() == DECAY
    assert (model.states, model.parameters) == (("x",), ("k", "x0"))
    assert "dx/dt = -k*x" in repr(model)
