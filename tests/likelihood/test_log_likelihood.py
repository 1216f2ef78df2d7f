import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.prediction import pointwise, solve_groups
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.ode import solver
from bayesbundle.ode.solver import TIGHT
from tests.problems import decay_data, decay_model


def decay_truth(data, k, x0):
    curve = np.asarray(x0)[..., None] * np.exp(-np.asarray(k)[..., None] * data["time"].to_numpy())
    return stats.norm(curve, 0.3).logpdf(data["y"].to_numpy()).sum(-1)


def test_a_number_or_arrays_also_outside_the_prior():
    model, data = decay_model(), decay_data()
    found = bb.log_likelihood(model, data, values={"x0": 5})
    assert type(found) is float
    assert found == pytest.approx(decay_truth(data, 1, 5))
    k, x0 = np.linspace(-0.2, 2, 9000), np.array([[4], [-1]])
    found = bb.log_likelihood(model, data, values={"k": k, "x0": x0})
    np.testing.assert_allclose(found, decay_truth(data, k, x0))


def test_data_that_have_changed_are_read_again(tmp_path):
    model, data, values = decay_model(), decay_data(), {"k": 0.7, "x0": 5}
    for _ in range(2):
        data.loc[3, "y"] += 1
        data.to_csv(tmp_path / "data.csv", index=False)
        for source in (data, tmp_path / "data.csv"):
            found = bb.log_likelihood(model, source, values=values)
            assert found == pytest.approx(decay_truth(data, **values))


def test_a_failed_solve_is_minus_infinity_and_says_why():
    model = decay_model(equations={"x": "k*x^2"})
    with pytest.warns(UserWarning, match="'x' blows up at time 1"):
        found = bb.log_likelihood(model, decay_data(), values={"k": [-1, 1, -2], "x0": 1})
    assert list(np.isfinite(found)) == [True, False, True]
    assert found[1] == -np.inf


COUNTS = pd.DataFrame(
    {
        "time": [1, 2, 3, 4, 5, 5, 6],
        "daily": [3, 2, 4, 1, 3, 2, 2],
        "weekly": [np.nan, 5, np.nan, np.nan, 9, 7, 2],
    }
)


def counting(weekly):
    observations = {"daily": "Poisson(change(x))", "weekly": f"Poisson({weekly}(x))"}
    return bb.Model(equations={"x": "2*t"}, initial={"x": 1}, observations=observations)


@pytest.mark.parametrize(
    ("weekly", "means"), [("accrued", [4, 21, 21, 11]), ("change", [3, 9, 9, 11])]
)
def test_accrued_counts_since_its_own_last_cell_and_change_warns_of_gaps(weekly, means):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = bb.log_likelihood(counting(weekly), COUNTS)
    expected = stats.poisson(2 * COUNTS["time"] - 1).logpmf(COUNTS["daily"]).sum()
    assert found == pytest.approx(expected + stats.poisson(means).logpmf([5, 9, 7, 2]).sum())
    said = ["'weekly'" in str(x.message) and "accrued()" in str(x.message) for x in caught]
    assert said == [True] * (weekly == "change")


def test_rows_whose_times_are_equal_as_typed_share_an_interval():
    data = pd.DataFrame({"time": [0.1, 0.3, 0.1 + 0.2], "y": [0.0, 0.1, 0.3]})
    model = bb.Model(
        equations={"x": 1}, initial={"x": 0}, observations={"y": "Normal(change(x), 1)"}
    )
    assert bb.log_likelihood(model, data) == pytest.approx(
        stats.norm([0.1, 0.2, 0.2]).logpdf(data["y"]).sum()
    )


def dose_response():
    data = pd.DataFrame(
        {
            "well": list("aabcd"),
            "dose": [1, 1, 1, 3, 0.2],
            "time": [0.5, 0, 2, 0, 1],
            "y": [0.3, np.nan, 0.6, np.nan, 0.2],
            "final": [np.nan, 0.5, np.nan, 0.8, np.nan],
        }
    )
    model = bb.Model(
        equations={"x": "dose*(1 - x) - k*x"},
        initial={"x": 0},
        steady_start={"dose": "basal"},
        groups={"column": "well"},
        priors={"k": "LogNormal(0, 1)", "basal": "LogNormal(-2, 1)"},
        observations={"y": "Normal(x, 0.1)", "final": "Normal(steady(x), 0.1)"},
    )

    def truth(k, basal):
        first, last = basal / (basal + k), data["dose"] / (data["dose"] + k)
        x = last + (first - last) * np.exp(-(data["dose"] + k) * data["time"])
        return np.nansum(stats.norm([x, last], 0.1).logpdf([data["y"], data["final"]]))

    return model, data, truth


def test_steady_states_and_groups_that_share_a_solve():
    model, data, truth = dose_response()
    values = {"k": 0.8, "basal": 0.1}
    assert bb.log_likelihood(model, data, values=values) == pytest.approx(truth(**values))
    dataset, arrays = bind(model._spec, data), {key: np.array([x]) for key, x in values.items()}
    plain = pointwise(dataset, arrays, solve_groups(dataset, arrays, TIGHT))
    assert sum(terms.sum() for terms in plain.values()) == pytest.approx(truth(**values))
    evaluator, point = Evaluator(Density(Coordinates.of(dataset))), np.log([0.8, 0.1])
    assert evaluator.context.n_conditions == 3
    slopes = [truth(*np.exp(point + d)) - truth(*np.exp(point - d)) for d in 1e-5 * np.eye(2)]
    expected = np.array(slopes) / 2e-5 - (point - [0, -2])
    np.testing.assert_allclose(evaluator.with_gradients(point)[1], expected, rtol=1e-4)


@pytest.mark.parametrize("tape", [5000, 20])
def test_the_adjoint_serves_many_parameters_unless_its_tape_is_too_short(monkeypatch, tape):
    monkeypatch.setattr(solver, "_TAPED_STEPS", tape)
    n, rng = 20, np.random.default_rng(0)
    flows = ["dose", *(f"k{i}*x{i}/(1 + x{i})" for i in range(n))]
    model = bb.Model(
        equations={f"x{i}": f"{flows[i]} - {flows[i + 1]}" for i in range(n)},
        initial={f"x{i}": f"1/k{i}" for i in range(n)},
        priors={f"k{i}": "LogNormal(0, 1)" for i in range(n)},
        groups={"column": "id"},
        observations={"y": "Normal(x3*x19 + accrued(x9), 0.1)"},
    )
    data = {
        "id": list("aabbc"),
        "dose": [1, 1, 1, 1, 2],
        "time": [0, 4, 2, 9, 3],
        "y": rng.random(5),
    }
    evaluator = Evaluator(Density(Coordinates.of(bind(model._spec, data)), rtol=1e-8))
    point, steps = rng.normal(size=n), 1e-4 * np.eye(n)
    gradient = evaluator.with_gradients(point)[1]
    assert evaluator.context.work.mode == (2 if tape > 20 else 1)
    up, down = (
        bb.log_likelihood(
            model, data, values=dict(zip(model.parameters, np.exp(x).T, strict=True)), rtol=1e-12
        )
        for x in (point + steps, point - steps)
    )
    expected = (up - down) / 2e-4 - point
    np.testing.assert_allclose(gradient, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("noise", "cell"), [("LogNormal(log(S), 0.1)", "<0.05"), ("Poisson(S)", 0)]
)
def test_nothing_is_surely_seen_of_what_has_run_out(noise, cell):
    model = bb.Model(
        equations={"X": "X*S/(K + S)", "S": "-X*S/(K + S)"},
        initial={"X": 0.01, "S": 10},
        priors={"K": "LogNormal(-2, 1)"},
        observations={"y": noise},
    )
    data = {"time": np.arange(20, 40), "y": [cell] * 20}
    found = bb.log_likelihood(model, data, values={"K": np.geomspace(0.01, 1, 50)})
    np.testing.assert_allclose(found, 0, atol=1e-9)
