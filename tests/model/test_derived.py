"""Quantities of a whole trajectory, for each draw, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import bayesbundle as bb
from tests.problems import SEED

TABLES = {
    "dimensions": {"i": 2, "j": "i"},
    "constants": {"C[i, j]": [[1, 2], [3, 2]]},
    "equations": {"a": "-k*a", "x": "k*(a - x)"},
    "initial": {"a": 1, "x": 0},
    "priors": {"k": "LogNormal(0, 0.1)"},
    "observations": {"y": "Normal(x, 0.1)"},
}
# With u = k*t, x is u*exp(-u).
EXACT = {
    "maximum(x)": lambda k: np.exp(-1) + 0 * k,
    "time_of_maximum(x)": lambda k: 1 / k,
    "minimum(x, 2, 4)": lambda k: 4 * k * np.exp(-4 * k),
    "maximum(x, 0, 0.25)": lambda k: k / 4 * np.exp(-k / 4),
    "integral(a, 1, 2)": lambda k: (np.exp(-k) - np.exp(-2 * k)) / k,
    "at(a, time_of_maximum(x))": lambda k: np.exp(-1) + 0 * k,
    "at(a, 20)": lambda k: np.exp(-20 * k),
    "first_time(a < 0.5)": lambda k: np.log(2) / k,
    "first_time(x > 1)": lambda k: np.inf + k,
    "spectral_radius(k*C[i, j], i, j)": lambda k: 4 * k,
}
DATA = pd.DataFrame({"time": [1, 5], "y": [0.37, 0.03]})


def test_each_quantity_is_right_in_every_draw_and_survives_storing(tmp_path):
    derived = {f"q{i}": text for i, text in enumerate(EXACT)}
    bb.fit(bb.Model(**TABLES, derived=derived), DATA, seed=SEED).save(tmp_path)
    posterior = bb.Posterior.load(tmp_path)
    for key, text in derived.items():
        expected = EXACT[text](posterior["k"])
        np.testing.assert_allclose(posterior[key], expected, 1e-4, err_msg=text)
    assert "infinite" in " ".join(posterior.run["notes"])


def test_a_model_cannot_read_what_is_derived_from_it():
    tables = TABLES | {"derived": {"top": "maximum(x)"}, "observations": {"y": "Normal(top, 1)"}}
    with pytest.raises(bb.InputError, match=r"top is in \[derived\]"):
        bb.Model(**tables)


@pytest.mark.parametrize("time", [0, 3])
def test_the_time_of_a_peak_after_a_bolus_is_on_the_peak_s_side(time):
    derived = {"top": "at(C, time_of_maximum(C))"}
    derived["half"] = "first_time(C < maximum(C)/2, time_of_maximum(C), 10)"
    tables = {"equations": {"C": "-C"}, "initial": {"C": 0}, "derived": derived}
    found = bb.simulate(bb.Model(**tables, doses={"C": {"amount": 1, "times": time}}), [10]).iloc[0]
    assert [found["top"], found["half"]] == pytest.approx([1, time + np.log(2)])


def test_a_first_time_is_seen_before_an_event_undoes_it():
    tables = {"equations": {"C": 1}, "initial": {"C": 0}, "derived": {"q": "first_time(C >= 2)"}}
    model = bb.Model(**tables, events={"empty": {"when": "C >= 2", "set": {"C": 0}}})
    assert bb.simulate(model, [5])["q"][0] == pytest.approx(2)


def test_a_subject_who_starts_late_is_refused_and_not_integrated_from_zero():
    tables = TABLES | {"data": {"format": "events"}, "derived": {"area": "integral(a)"}}
    data = {"ID": [1, 1, 2, 2], "TIME": [0, 2, 10, 12], "AMT": 0, "EVID": 0, "y": 1}
    with pytest.raises(bb.InputError, match="late first row"):
        bb.simulate(bb.Model(**tables), data=pd.DataFrame(data))
