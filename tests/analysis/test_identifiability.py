"""Identifiability, on models whose symmetries are known."""

import numpy as np
import pytest

import bayesbundle as bb
from tests.problems import LYNX_HARE, SEED

DATA = {"time": np.arange(1.0, 9), "y": np.arange(8.0, 0, -1)}


def model(equations, names, initial=None, observed="Normal(x, 0.3)", **tables):
    priors = dict.fromkeys(names.split(), "LogNormal(0, 1)") | tables.pop("priors", {})
    initial = dict.fromkeys(equations, 0) | (initial or {"x": 10})
    return bb.Model(
        equations=equations, initial=initial, priors=priors, observations={"y": observed}, **tables
    )


ORAL = {"gut": "-ka*gut", "x": "ka*gut - CL/V*x"}
SIR = {"S": "-beta*S*I", "I": "beta*S*I - g*I", "R": "g*I"}


@pytest.mark.parametrize(
    ("model", "undetermined", "combinations"),
    [
        (model({"x": "-a*b*x"}, "a b x0", {"x": "x0"}), "a b", ["a*b"]),
        (model({"x": "-(a + b)*x"}, "a b"), "a b", ["a + b"]),
        (model({"x": "-(a + b)*x"}, "a", priors={"b": "LogNormal(-8, 1)"}), "a b", ["a + b"]),
        (model({"x": "-30*k*x"}, "a", {"x": "a"}, priors={"k": "Uniform(0, 2)"}), "", []),
        (model({"x": "-k*x*step(t - c)"}, "k", priors={"c": "Uniform(0, 40)"}), "", []),
        (model({"x": "-a^2/b*x"}, "a b"), "a b", ["a/b^(1/2)"]),
        (model({"x": "-(a + b^2)*x"}, "a b"), "a b", ["1 combination of a and b"]),
        (model({"x": "-a*exp(b)*x"}, "a", priors={"b": "Normal(0, 1)"}), "a b", ["log(a) + b"]),
        (model({"x": "-k*x", "z": "c*x"}, "k c"), "c", []),
        (model(ORAL, "ka CL V F", {"gut": "F"}, "Normal(x/V, 0.3)"), "CL V F", ["CL/F", "V/F"]),
        (model(SIR, "beta g", {"S": 3, "I": 1}, "Normal(S + I + R, 1)"), "beta g", []),
        (model(SIR, "beta g", {"S": 3, "I": 1}, "Poisson(change(R))"), "", []),
        (model({"x": "-k*x"}, "k s df", observed="StudentT(df, x, s)"), "", []),
        (model({"x": "-k*x"}, "k s u", observed="Normal(x, s*u)"), "s u", ["s*u"]),
        (model({"x": "-v*x/(K + x)"}, "v K", priors={"K": "LogUniform(1e-5, 1e5)"}), "", []),
        (model({"x": "-k*delay(x, tau)"}, "k tau"), "", []),
        (model({"x": "-k*x"}, "k g", noise={"x": "g"}), "", []),
        (model({"x": "-a*b*x"}, "a", priors={"b": "LogNormal(log(a), 1)"}), "a b", ["a*b"]),
        (model({"x": "-a*x + b"}, "a", priors={"b": "Uniform(0, a)"}), "", []),
        (model({"x": "-k*x"}, "k w", observed="Uniform(x - w, x + w)"), "", []),
        (model({"x": "-a*b*x"}, "a b", observed="Uniform(x - 9, x + 9)"), "a b", ["a*b"]),
    ],
)
def test_what_is_undetermined_and_what_is_left(model, undetermined, combinations):
    found = bb.identifiability(model, DATA, seed=SEED)
    assert found.undetermined == undetermined.split() and found.combinations == combinations
    assert not found.run["caveats"]


def test_too_few_times_leave_parameters_undetermined():
    decay = model({"x": "-k*x"}, "k x0", {"x": "x0"})
    assert bb.identifiability(decay, {"time": [2, 2], "y": [1, 2]}).undetermined == ["k", "x0"]
    assert bb.identifiability(decay, {"time": [0], "y": [1]}).undetermined == ["k"]


@pytest.mark.parametrize(
    ("observed", "undetermined"),
    [
        ("OrderedLogistic(x, 0, a, a + b)", []),
        ("OrderedProbit(x, a, a + b)", ["k", "a"]),
        ("BetaBinomial(5, a*x, b)", ["k", "a"]),
        ("BetaBinomial(1, a*x, b)", ["k", "a", "b"]),
    ],
)
def test_one_cell_shows_its_whole_distribution(observed, undetermined):
    """A score shows the distance to every cut point, whichever value the table has."""
    scored = model({"x": "-k*x"}, "k a b", {"x": 1}, observed)
    assert bb.identifiability(scored, {"time": [1], "y": [0]}).undetermined == undetermined


def test_curves_and_populations_of_shared_parameters_are_random_effects():
    walk = {"k": {"of": "t", "knots": [0, 3, 6], "first": "Normal(0.2, 0.1)", "step": 0.05}}
    assert bb.identifiability(model({"x": "-k*x"}, "", curves=walk), DATA).run["parameters"] == 1
    pair = model({"x": "-a*x + b"}, "m", priors=dict.fromkeys("ab", "LogNormal(log(m), 1)"))
    found = bb.identifiability(pair, DATA)
    assert found.summary().index.tolist() == ["m"] and not found.undetermined


def test_a_sound_model_is_determined():
    assert not bb.identifiability(LYNX_HARE / "model.toml", LYNX_HARE / "data.csv").undetermined


@pytest.mark.parametrize(
    ("volume", "own"),
    [("V", {"V": "LogNormal(log(TV), omega)"}), ("(TV*exp(omega*eta))", {"eta": "Normal(0, 1)"})],
)
def test_random_effects_follow_their_population(volume, own):
    table = {"id": np.repeat([1, 2, 3], 2), "time": [1, 2] * 3, "y": np.ones(6)}
    groups = {"column": "id", "priors": own}
    population = model(
        {"x": "-k*x"}, "k TV omega F", {"x": "F"}, f"Normal(x/{volume}, 0.3)", groups=groups
    )
    found = bb.identifiability(population, table, seed=SEED)
    assert found.undetermined == ["TV", "F"] and found.combinations == ["TV/F"]


def test_a_fit_that_is_stuck_on_a_ridge_says_so(tmp_path, monkeypatch):
    from bayesbundle.inference import pipeline

    def late(self, runner):
        with self.jobs.stage("sample"):
            raise pipeline.OutOfTime("its minutes were spent")

    monkeypatch.setattr(pipeline.Fit, "_draws_of", late)
    for rate, names, is_stuck in (("-a*b*x", "a b", True), ("-a*x + b", "a b", False)):
        with pytest.warns(bb.UntrustworthyWarning):
            fit = bb.fit(
                model({"x": rate}, names),
                DATA,
                engine="solver",
                checkpoint=tmp_path / str(is_stuck),
            )
        assert ("only a*b" in fit.verdict) == is_stuck and ("Resume" in fit.verdict) != is_stuck
