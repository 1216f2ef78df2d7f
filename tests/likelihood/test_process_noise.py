"""Process noise, against Gaussian closed forms and a filter on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.noise.filtered import filtered
from bayesbundle.likelihood.noise.particles import HiddenPath
from tests.problems import ERRORS, SEED, assert_matches

T = np.array([0.4, 1, 1, 2.5, 3, 4.2, 6, 6.5])
Y = np.array([1.9, 1.0, 1.3, 0.2, 0.9, -0.3, 0.4, 0.1])
RELAXING = {
    "equations": {"x": "-k*x"},
    "noise": {"x": "s"},
    "initial": {"x": 2},
    "priors": {"k": "LogNormal(log(0.5), 0.001)", "s": "LogNormal(log(0.7), 0.001)"},
    "observations": {"y": "Normal(x, 0.2)"},
}


def relaxing_covariance(t, k=0.5, s=0.7):
    return s**2 / (2 * k) * (np.exp(-k * np.abs(t - t[:, None])) - np.exp(-k * (t + t[:, None])))


def test_a_linear_model_s_likelihood_is_exact_with_doses_and_groups():
    dose = {"x": {"times": [2], "amount": 1}}
    model = bb.Model(**RELAXING, doses=dose, groups={"column": "id"})
    group = np.array([1, 1, 1, 2, 1, 2, 1, 2])
    mean = 2 * np.exp(-0.5 * T) + (T > 2) * np.exp(-0.5 * (T - 2))
    covariance = relaxing_covariance(T) * (group == group[:, None]) + 0.04 * np.eye(len(T))
    found = bb.log_likelihood(model, pd.DataFrame({"time": T, "y": Y, "id": group}))
    assert found == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(Y), abs=1e-5)


def test_what_accrues_between_rows_carries_the_noise():
    tables = RELAXING | {"equations": {"x": "k - 0.5"}}
    tables["observations"] = {"y": "Normal(change(x), 0.2)"}
    t, y = np.delete(T, 2), np.delete(Y, 2)
    expected = stats.norm(0, np.sqrt(0.49 * np.diff(t, prepend=0) + 0.04)).logpdf(y).sum()
    found = bb.log_likelihood(bb.Model(**tables), pd.DataFrame({"time": t, "y": y}))
    assert found == pytest.approx(expected, abs=1e-5)


def test_the_path_is_smoothed_within_the_data_and_carries_the_noise_beyond():
    posterior = bb.fit(bb.Model(**RELAXING), pd.DataFrame({"time": T, "y": Y}), seed=SEED)
    times = np.array([1, 2, 6.5, 9])
    joint, n = relaxing_covariance(np.concatenate([T, times])), len(T)
    gain = joint[n:, :n] @ np.linalg.inv(joint[:n, :n] + 0.04 * np.eye(n))
    mean = 2 * np.exp(-0.5 * times) + gain @ (Y - 2 * np.exp(-0.5 * T))
    sd = np.sqrt(np.diag(joint[n:, n:] - gain @ joint[:n, n:]))
    paths = bb.propagate(posterior.model, times, inputs=posterior, draws=4000, seed=SEED)["x"]
    assert np.abs((paths.mean(0) - mean) / sd).max() < ERRORS / np.sqrt(len(paths)) + 0.01
    np.testing.assert_allclose(paths.std(0), sd, ERRORS / np.sqrt(2 * len(paths)) + 0.01)


def test_noise_in_proportion_to_the_state_is_ito_s():
    model = bb.Model(equations={"x": "0.2*x"}, noise={"x": "0.5*x"}, initial={"x": 1})
    logs = np.log(bb.propagate(model, [3.0], draws=8192, seed=SEED)["x"][:, 0])
    exact = stats.norm(3 * (0.2 - 0.125), 0.5 * np.sqrt(3))
    assert stats.kstest(logs, exact.cdf).statistic < 2.5 / np.sqrt(len(logs)) + 0.005


def test_one_source_of_noise_conserves_what_it_moves():
    noise = {"a": {"flow": "-0.3"}, "b": {"flow": "0.3"}}
    model = bb.Model(equations={"a": "-a", "b": "a"}, noise=noise, initial={"a": 1, "b": 0})
    found = bb.propagate(model, [2.0], draws=256, seed=SEED)
    assert found["a"].std() > 0.1
    np.testing.assert_allclose(found["a"] + found["b"], 1)


@pytest.mark.long
def test_small_counts_get_the_posterior_of_a_filter_on_a_grid():
    """The Kalman filter alone is only approximate here."""
    counts = np.array([0, 3, 0, 0, 9, 1, 0, 0, 4, 0, 14, 2])
    x, scales = np.linspace(-12, 8, 500), np.exp(np.linspace(np.log(0.2), np.log(8), 150))

    def log_likelihood(s):
        spread = s * np.sqrt(-np.expm1(-2) / 2)
        moves = stats.norm(x[:, None] / np.e, spread).pdf(x) * (x[1] - x[0])
        weights = stats.norm(0, spread).pdf(x) * (x[1] - x[0])
        for count in counts:
            weights = (seen := weights * stats.poisson(np.exp(x)).pmf(count)) @ moves
        return np.log(seen.sum())

    weights = np.exp(list(map(log_likelihood, scales))) * stats.norm(0.5, 0.5).pdf(np.log(scales))
    mean = np.average(scales, weights=weights)
    second, fourth = (np.average((scales - mean) ** k, weights=weights) for k in (2, 4))
    model = bb.Model(
        equations={"x": "-x"},
        noise={"x": "s"},
        initial={"x": 0},
        priors={"s": "LogNormal(0.5, 0.5)"},
        observations={"y": "Poisson(exp(x))"},
    )
    posterior = bb.fit(model, pd.DataFrame({"time": range(1, 13), "y": counts}), seed=SEED)
    assert_matches(posterior, {"s": (mean, np.sqrt(second), fourth / second**2)})


def test_what_needs_one_trajectory_refuses_noise_by_name():
    model = bb.Model(**RELAXING)
    for run in (lambda: bb.solve(model, [1.0], k=1.0, s=1.0), lambda: bb.train(model, steps=1)):
        with pytest.raises(bb.InputError, match=r"\[noise\] is not supported"):
            run()


def test_the_search_s_first_stretch_of_a_filter_reads_only_times_that_it_keeps():
    model = bb.Model(**RELAXING | {"observations": dict.fromkeys("yz", "Normal(x, 0.2)")})
    whole = filtered(bind(model._spec, pd.DataFrame({"time": T, "y": Y, "z": Y})))
    early = whole.until(2.5)
    assert sum(len(series.row) for series in early.series) >= 6
    assert max(series.time.max() for series in early.series) < len(early.groups[0].times)


@pytest.mark.parametrize(
    "noise",
    ["where(t > 0.3 and t < 0.34, 5, 0)", "where(t > on and t < on + 0.04, 5, 0)"],
)
@pytest.mark.filterwarnings("ignore:.*no step is short enough")
def test_noise_in_a_brief_window_is_not_stepped_over(noise):
    tables = {"equations": {"x": 0}, "initial": {"x": 0}, "priors": {"on": "Uniform(0.3, 0.4)"}}
    found = bb.propagate(bb.Model(**tables, noise={"x": noise}), [1], draws=4096, seed=SEED)
    assert found["x"].std() == pytest.approx(1, abs=0.07)


def test_a_window_in_the_rates_is_followed_with_noise():
    tables = {"equations": {"x": "where(mod(t, 1) > 0.3 and mod(t, 1) < 0.4, 10, 0)"}}
    found = bb.simulate(bb.Model(**tables, initial={"x": 0}, noise={"x": 1e-4}), [8])
    assert found["x"][0] == pytest.approx(8, abs=0.005)


def test_a_few_paths_that_blow_up_do_not_shorten_the_steps_of_all():
    model = bb.Model(**RELAXING | {"equations": {"x": "-k*x + where(x < -0.2, -x^6, 0)"}})
    dataset = bind(model._spec, pd.DataFrame({"time": 2.0 * np.arange(1, 9), "y": 0.8}))
    values = {"k": np.linspace(0.4, 0.6, 48), "s": np.full(48, 0.7)}
    path = HiddenPath(dataset.spec, dataset.groups[0], np.zeros(0), values, dataset)
    assert np.median(path.step_counts.counts) <= 128 and path.step_counts.unresolved < 0.03
