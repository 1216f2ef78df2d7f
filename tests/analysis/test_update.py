"""More rows for a fit, against the closed form of the posterior given all of them."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.runtime.errors import InputWarning
from tests.analysis import linear
from tests.analysis.linear import SD, TIMES, VALUES, quick_fit
from tests.problems import SEED, assert_matches, quadrature


@pytest.fixture(scope="module")
def with_evidence():
    return quick_fit(linear.model(), linear.DATA, evidence=True)


@pytest.mark.parametrize(
    ("time", "value", "method"), [(4, 3.1, "reweighting"), (60, 32, "moves"), (7, 9, "fit")]
)
def test_one_more_row(with_evidence, time, value, method, tmp_path):
    with pytest.warns(InputWarning, match="replicates") if time in TIMES else nullcontext():
        updated = bb.update(with_evidence, {"time": [time], "y": [value]}, seed=SEED)
    times, values = np.append(TIMES, time), np.append(VALUES, value)
    assert updated.run["update"]["method"] == method
    assert_matches(updated, linear.answers(times, values))
    rows = linear.rows(times)
    marginal = stats.multivariate_normal(cov=rows @ rows.T * linear.PRIOR_SD**2 + SD**2 * np.eye(7))
    assert (
        abs(updated.run["log_evidence"] - marginal.logpdf(values))
        < 4.5 * updated.run["log_evidence_se"] + 0.01
    )
    updated.save(tmp_path)
    assert bb.Posterior.load(tmp_path).to_arviz().observed_data["observed"].size == 7


def test_updates_can_follow_each_other_and_copies_count_once(line):
    times, values = np.arange(1.0, 10), np.append(VALUES, [4.6, 5.0, 5.7])
    for count in (7, 8, 9):
        with pytest.warns(InputWarning, match="count once"):
            line = bb.update(line, {"time": times[:count], "y": values[:count]}, seed=SEED)
    assert_matches(line, linear.answers(times, values))
    with pytest.warns(InputWarning), pytest.raises(bb.InputError, match="no observation"):
        bb.update(line, linear.DATA)


def test_a_row_that_revives_a_mode_is_not_merely_reweighted():
    """The first rows all but rule out a negative k. Every draw gives the new one the same low
    weight."""
    observed = {"y": "Normal(x^2, 0.1)", "z": "Normal(where(x > 0, 1, 0), s)"}
    model = bb.Model(
        equations={"x": 0}, initial={"x": "k"}, priors={"k": "Normal(0, 1)"}, observations=observed
    )
    first = quick_fit(model, {"time": [1], "y": [1], "z": [1], "s": [0.2]})
    assert first["k"].min() > 0
    updated = bb.update(first, {"time": [2], "z": [0], "s": [0.1]}, seed=SEED)
    assert updated.trustworthy and updated["k"].max() < 0


@pytest.mark.parametrize(
    "rows",
    [
        {"time": [12, 14], "dose": [10, None], "y": [None, 9.1]},
        {"time": [4, 14], "dose": [1, None], "y": [None, 2.8]},
    ],
)
def test_further_doses_add_to_the_fitted_ones(dosed, rows):
    times = np.array([1, 3, 5, 8, 14.0])
    values = np.append(10 * np.exp(-0.2 * times[:4]) + [0, 0, 0, 10 * np.exp(-0.4)], rows["y"][1])
    doses = {0: 10, 6: 10, rows["time"][0]: rows["dose"][0]}

    def log_density(k):
        curve = sum(x * np.exp(-k * (times - t)) * (times > t) for t, x in doses.items())
        return stats.norm(curve, 0.5).logpdf(values).sum(-1) + stats.lognorm(0.5, scale=0.2).logpdf(
            k[..., 0]
        )

    assert_matches(bb.update(dosed, rows, seed=SEED), quadrature(log_density, k=(0.1, 0.35)))


def moments(x, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(x, weights=weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, weights=weights))


def test_a_fitted_subject_gets_a_further_dose_and_sample(study):
    k, volume = (study[key].ravel() for key in ("k", "V[2]"))
    level = (400 * np.exp(-26 * k) + 400 * np.exp(-14 * k) + 300 * np.exp(-2 * k)) / volume
    value = 1.1 * np.median(level)
    updated = bb.update(study, {"ID": 2, "TIME": [24, 26], "AMT": [300, 0], "DV": [None, value]})
    mean, sd = moments(volume, stats.norm(np.log(level), 0.1).logpdf(np.log(value)))
    assert updated.run["update"]["method"] == "reweighting" and updated["V"].shape[-1] == 30
    assert_matches(updated, {"V[2]": (mean, sd, 3)})


def test_a_patient_can_be_updated_twice(study):
    rows = pd.DataFrame(
        {"ID": "P", "WT": 70, "TIME": [0, 1, 5], "AMT": [100, 0, 0], "DV": [None, 12, 6.5]}
    )
    whole = bb.update(study, rows, seed=SEED)
    twice = bb.update(bb.update(study, rows[:2], seed=SEED), rows[2:], seed=SEED)
    assert twice.trustworthy and twice["V"].shape[-1] == 1
    for name in ("V[P]", "omega"):
        assert abs(twice[name].mean() - whole[name].mean()) < 0.15 * whole[name].std()
        assert twice[name].std() == pytest.approx(whole[name].std(), rel=0.12)


def test_a_bad_row_is_named(line):
    with pytest.raises(bb.InputError, match="row 1, column 'time': time -2 is before"):
        bb.update(line, {"time": [7, -2], "y": [4, 1]})


def test_a_revised_copy_is_refused(line):
    with pytest.raises(bb.InputError, match="row 5: this changes a value"):
        bb.update(line, {"time": TIMES, "y": VALUES + (TIMES == 6)})


def test_a_new_groups_dates_count_from_the_studys_first_day():
    model = bb.Model(
        time={"column": "day"},
        equations={"x": "b"},
        initial={"x": "a"},
        priors={"b": "Normal(1, 0.001)"},
        groups={"column": "site", "priors": {"a": "Normal(1, 100)"}},
        observations={"y": "Normal(x, 0.1)"},
    )
    study = quick_fit(model, {"site": "A", "day": ["2021-03-01", "2021-03-02"], "y": [0, 1]})
    updated = bb.update(study, {"site": ["Z"], "day": ["2021-03-11"], "y": [15]}, seed=SEED)
    assert_matches(updated, {"a[Z]": (5, np.hypot(0.1, 0.01), 3)})
    with pytest.warns(InputWarning, match="already rests on rows of A"):
        bb.update(updated, {"site": ["A"], "day": ["2021-03-02"], "y": [1]})


@pytest.mark.filterwarnings("error::bayesbundle.runtime.errors.InputWarning")
def test_a_new_patient_need_not_have_each_label_that_the_model_tests():
    model = linear.model(equations={"x": "where(sex == 'F', 2, 1)*b"}, groups={"column": "id"})
    rows = {"id": [1, 2], "sex": ["F", "M"], "time": [1, 2], "y": [2.0, 2.1]}
    found = bb.update(quick_fit(model, rows), {"id": [3], "sex": ["M"], "time": [2], "y": [2.2]})
    assert "no row of" not in " ".join(found.run["notes"])
    centre = linear.posterior(np.full(3, 2), np.array([2.0, 2.1, 2.2]))[0] @ [1, 2]
    assert np.mean(found["a"] + 2 * found["b"]) == pytest.approx(centre, abs=0.03)


def test_a_doubtful_number_in_further_events_is_not_read_as_thousands(study, tmp_path):
    (tmp_path / "more.csv").write_text("ID;TIME;AMT;DV\n1;20;0;1,234\n")
    with pytest.raises(bb.InputError, match="Write thousands without a mark"):
        bb.predict(study, data=tmp_path / "more.csv")


def test_further_rows_are_read_as_the_fitted_table_was(tmp_path):
    (tmp_path / "old.csv").write_text("time;y\n30/07/2023;1,1\n31/07/2023;1,2\n")
    (tmp_path / "new.csv").write_text("time;y\n01/08/2023;1,300\n")
    quick_fit(linear.model(), tmp_path / "old.csv").save(tmp_path / "fit")
    forecast = bb.predict(tmp_path / "fit", data=tmp_path / "new.csv", draws=400)
    assert forecast.times.tolist() == [2] and forecast.scores().loc["y", "crps"] < 1
    updated = bb.update(tmp_path / "fit", tmp_path / "new.csv", seed=SEED)
    assert bb.predict(updated, ["02/08/2023"], draws=2).times.tolist() == [3]
