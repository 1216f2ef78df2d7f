"""Whole fits of models with events and steady states, against quadrature of their closed forms."""

import numpy as np
import pytest
from scipy import stats

import bayesbundle as bb
from tests.problems import ERRORS

TIMES, DOSES = np.linspace(0.2, 4, 8), np.geomspace(0.1, 10, 8)
BINDING = {"equations": {"x": "dose*(1 - x) - k*x"}, "initial": {"x": 0}}
CASES = {
    "a cell divides": (
        {"equations": {"x": "k*x"}, "initial": {"x": 1}}
        | {"events": {"division": {"when": "x > 2", "set": {"x": "x/2"}}}},
        "x",
        lambda k: np.exp(np.mod(k * TIMES, np.log(2))),
    ),
    "a steady start": (
        BINDING | {"constants": {"dose": 0}, "steady_start": {"dose": 2}},
        "x",
        lambda k: 2 / (2 + k) * np.exp(-k * TIMES),
    ),
    "a steady state": (
        BINDING | {"groups": {"column": "well"}},
        "steady(x)",
        lambda k: DOSES / (DOSES + k),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_fit(case, tmp_path):
    tables, seen, truth = CASES[case]
    y = truth(0.6) + np.random.default_rng(0).normal(0, 0.03, 8)
    model = bb.Model(
        **tables, priors={"k": "LogNormal(-0.5, 0.3)"}, observations={"y": f"Normal({seen}, 0.03)"}
    )
    data = {"time": TIMES, "well": range(8), "dose": DOSES, "y": y}
    bb.fit(model, data, draws=1000).save(tmp_path)
    posterior, k = bb.Posterior.load(tmp_path), np.linspace(0.3, 1, 20_000)
    weights = stats.norm(truth(k[:, None]), 0.03).pdf(y).prod(1)
    weights *= stats.lognorm(0.3, scale=np.exp(-0.5)).pdf(k)
    mean = np.average(k, weights=weights)
    sd, row = np.average((k - mean) ** 2, weights=weights) ** 0.5, posterior.summary().loc["k"]
    assert posterior.trustworthy
    assert abs(row["mean"] - mean) < ERRORS * sd / row["ess_bulk"] ** 0.5
    assert abs(row["sd"] / sd - 1) < ERRORS / row["ess_tail"] ** 0.5
