"""The observations that are more than one cell's own distribution, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbundle as bb
from tests.problems import SEED

T = np.array([0.3, 1, 1.2, 2.5, 4])
X = np.exp(-0.4 * T)


def log_likelihood(observations, data, **tables):
    tables |= {"equations": {"x": "-k*x"}, "initial": {"x": 1}, "priors": {"k": "Normal(0.4, 1)"}}
    model = bb.Model(observations=observations, **tables)
    return bb.log_likelihood(model, pd.DataFrame({"time": T} | data))


def test_a_beta_binomial():
    y, n = np.array([0, 3, 5, 2, 9]), np.array([4, 9, 5, 30, 20])
    found = log_likelihood({"y": "BetaBinomial(n, 5*x, 2)"}, {"y": y, "n": n})
    assert found == pytest.approx(stats.betabinom(n, 5 * X, 2).logpmf(y).sum())


@pytest.mark.parametrize(("kind", "error"), [("Logistic", stats.logistic), ("Probit", stats.norm)])
def test_ordered_scores(kind, error):
    y, cuts = np.array([3, 0, 2, 1, 0]), np.array([-np.inf, 0.5, 1, 2.5, np.inf])
    expected = np.log(error.cdf(cuts[y + 1] - 3 * X) - error.cdf(cuts[y] - 3 * X)).sum()
    found = log_likelihood({"y": f"Ordered{kind}(3*x, 0.5, 1, 2.5)"}, {"y": y})
    assert found == pytest.approx(expected)
    with pytest.raises(bb.InputError, match="4"):
        log_likelihood({"y": f"Ordered{kind}(3*x, 0.5, 1, 2.5)"}, {"y": y + 1})


def test_a_multinomial_by_columns_and_by_an_index():
    counts = np.random.default_rng(SEED).integers(0, 9, (5, 3))
    shares = np.stack([X, 1 + 0 * X, X**2], 1) / (1 + X + X**2)[:, None]
    expected = stats.multinomial.logpmf(counts, counts.sum(1), shares).sum()
    lines = {"a": "Multinomial(x)", "b": "Multinomial(1)", "c": "Multinomial(x^2)"}
    data = dict(zip("abc", counts.T, strict=True))
    assert log_likelihood(lines, data) == pytest.approx(expected)
    tables = {"dimensions": {"kind": list("abc")}, "constants": {"power[kind]": [1, 0, 2]}}
    found = log_likelihood({"y[kind]": "Multinomial(x^power[kind])"}, data, **tables)
    assert found == pytest.approx(expected)


def test_noise_that_is_correlated_in_time_skips_empty_cells_and_restarts_in_each_group():
    y, sd = X + np.array([0.1, np.nan, -0.2, 0.05, 0.1]), 0.2 * X + 0.1
    group = np.array([1, 1, 1, 2, 1])
    correlation = np.exp(-np.abs(T - T[:, None]) / 1.5) * (group == group[:, None])
    seen = ~np.isnan(y)
    covariance = (correlation * np.outer(sd, sd))[seen][:, seen]
    line = {"y": "Normal(x, 0.2*x + 0.1, correlation_time=1.5)"}
    found = log_likelihood(line, {"y": y, "id": group}, groups={"column": "id"})
    assert found == pytest.approx(stats.multivariate_normal(X[seen], covariance).logpdf(y[seen]))


@pytest.mark.parametrize("shape", [0.5, 1.7])
def test_a_hazard_gives_weibull_s_likelihood_with_censoring(shape):
    status, times = np.array([1, 0, 1, 1, 0]), stats.weibull_min(shape, scale=2)
    line = {"status": f"Hazard({shape}/2*(t/2)^({shape} - 1))"}
    found = log_likelihood(line, {"status": status, "id": range(5)}, groups={"column": "id"})
    expected = np.where(status, times.logpdf(T), times.logsf(T)).sum()
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_hazard_that_reads_a_state_and_has_repeated_events():
    data = {"status": [1, 1, 0, 1, 1], "id": [1, 1, 1, 2, 2]}
    found = log_likelihood({"status": "Hazard(2*x)"}, data, groups={"column": "id"})
    assert found == pytest.approx(np.log(2 * X[[0, 1, 3, 4]]).sum() - 5 * (1 - X[[2, 4]]).sum())


@pytest.mark.parametrize("size", [2e3, 1e9, 1e18])
def test_a_beta_binomial_keeps_its_digits_near_the_binomial(size):
    y = np.array([0, 3, 5, 2, 9])
    exact = stats.betabinom(10, size, 2 * size) if size < 1e6 else stats.binom(10, 1 / 3)
    found = log_likelihood({"y": f"BetaBinomial(10, {size}*k/0.4, {2 * size})"}, {"y": y})
    assert found == pytest.approx(exact.logpmf(y).sum(), abs=1e-6)


def test_a_hazard_refuses_a_steady_dose_that_would_erase_it():
    tables = {"groups": {"column": "id"}, "doses": {"x": {"amount": 1, "times": 2, "steady": 1}}}
    with pytest.raises(bb.InputError, match=r"Hazard.*steady dose at time 2"):
        log_likelihood({"status": "Hazard(x)"}, {"status": 0, "id": 1}, **tables)


def test_a_multinomial_refuses_a_plain_column_that_differs_between_its_rows():
    data = {"time": [1, 1], "kind": ["a", "b"], "y": [3, 4], "effort": [1, 2]}
    tables = {"dimensions": {"kind": ["a", "b"]}}
    with pytest.raises(bb.InputError, match="'effort' differs"):
        log_likelihood({"y[kind]": "Multinomial(k*effort)"}, data, **tables)
    found = log_likelihood({"y[kind]": "Multinomial(k*effort[kind])"}, data, **tables)
    assert found == pytest.approx(stats.binom(7, 1 / 3).logpmf(3))
