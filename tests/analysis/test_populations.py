"""The pharmacologist's tables and checks, on a study whose logs are jointly normal."""

import numpy as np
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.analysis.populations.doses import dosing_of, times_after_dose
from bayesbundle.analysis.populations.npde import npde
from bayesbundle.analysis.populations.vpc import is_after_dose, predictive_check
from bayesbundle.dataset.binding import bind
from bayesbundle.model.model import spec_of
from bayesbundle.posterior.effects import covariates_of
from bayesbundle.posterior.posterior import posterior_core
from bayesbundle.report.population_plots import plot_effects
from tests.problems import ERRORS, SEED

TIMES = np.array([2, 13, 18])


def amounts(k, times=TIMES):
    return np.exp(-k * times) + np.exp(-k * (times - 12)) * (times > 12)


def test_records_have_the_predictions_and_errors_of_the_closed_form(study, study_table):
    table, samples = bb.records(study, seed=SEED), study_table.dropna(subset="DV")
    k, typical, omega = (np.median(study[key]) for key in ("k", "TV", "omega"))
    doses, weights = np.resize([100, 400], 30)[:, None], samples["WT"].to_numpy().reshape(30, 3)
    shaped = {key: table[key].to_numpy().reshape(30, 3) for key in table}
    np.testing.assert_array_equal(table["DV"], samples["DV"])
    assert table["time_after_dose"].tolist() == [2, 1, 6] * 30
    np.testing.assert_allclose(
        shaped["PRED"], doses * amounts(k) / (typical * weights / 70), rtol=0.03
    )
    volumes = np.median(study["V"], (0, 1))[:, None]
    np.testing.assert_allclose(shaped["IPRED"], doses * amounts(k) / volumes, rtol=0.03)
    np.testing.assert_allclose(
        table["IWRES"], np.log(table["DV"] / table["IPRED"]) / 0.1, atol=0.35
    )
    factor = np.linalg.cholesky(omega**2 + 0.01 * np.eye(3))
    exact = np.linalg.solve(factor, np.log(shaped["DV"] / shaped["PRED"]).astype(float).T).T
    assert np.sqrt(np.mean((shaped["NPDE"] - exact) ** 2)) < 0.15
    assert table.attrs["trustworthy"] and "as close to 0 and 1" in table.attrs["run"]["notes"][0]


def test_exposure_is_over_the_last_dosing_interval_or_a_given_span(study):
    k, volume = (study[key].ravel() for key in ("k", "V[2]"))
    peak = 400 * (1 + np.exp(-12 * k)) / volume
    exact = {"AUC": peak * -np.expm1(-12 * k) / k, "Cmax": peak, "Cmin": peak * np.exp(-12 * k)}
    found = bb.exposure(study).set_index("group").loc["2"]
    assert found[["start", "end"]].tolist() == [12, 24] and found["Tmax"] < 1e-6
    for key, draws in exact.items():
        assert abs(found[key] - np.median(draws)) < 0.3 * draws.std()
        assert abs(found[f"{key}_q95"] - np.quantile(draws, 0.95)) < 0.5 * draws.std()
    whole = exact["AUC"] + 400 * -np.expm1(-12 * k) / k / volume
    found = bb.exposure(study, start=0, end=24).set_index("group").loc["2"]
    assert abs(found["AUC"] - np.median(whole)) < 0.3 * whole.std() and found[
        "Tmax"
    ] == pytest.approx(12)


def test_the_time_after_dose_knows_steady_and_additional_doses_and_no_reset(study):
    table = {
        "TIME": [0, 1, 9, 20, 30, 31, 40, 40],
        "AMT": [0, 50, 0, 0, 0, 0, 50, 0],
        "DV": [1, None, 1, 1, None, 1, None, 1],
        "EVID": [0, 1, 0, 0, 3, 0, 1, 0],
        "SS": [0, 0, 0, 0, 0, 0, 1, 0],
        "ADDL": [0, 2, 0, 0, 0, 0, 0, 0],
        "II": [0, 6, 0, 0, 0, 0, 8, 0],
    } | {"ID": 1, "WT": 70}
    dataset = bind(spec_of(study.model), table)
    found = times_after_dose(dataset, dataset.series[0], dosing_of(dataset))
    np.testing.assert_allclose(found, [np.nan, 2, 7, 18, 0], atol=1e-6)


def test_the_predictive_check_is_by_time_if_a_group_has_no_doses(study):
    dosed = {"TIME": [0, 1, 6, 7], "AMT": [50, 0, 50, 0], "DV": [None, 1, None, 1], "WT": 70}
    both = {key: x * 2 for key, x in dosed.items()} | {"WT": 70, "ID": [1] * 4 + [2] * 4}
    control = both | {"AMT": [50, 0, 50, 0] + [0] * 4, "DV": [None, 1, None, 1] + [1] * 4}
    assert is_after_dose(bind(spec_of(study.model), both), None)
    assert not is_after_dose(bind(spec_of(study.model), control), None)


def test_the_predictive_check_is_corrected_binned_and_stratified(study, study_table):
    result = posterior_core(study)
    (check,) = predictive_check(result, result.dataset, True, None, None, None)
    (plain,) = predictive_check(result, result.dataset, True, False, None, [0, 4, 8])
    assert check.is_corrected and check.middles.tolist() == [1, 2, 6] and len(plain.middles) == 2
    # With the doses and weights taken out, the spread is that of the effect and the noise.
    sd = np.hypot(np.median(study["omega"]), 0.1)
    widths = np.log(check.bands.mean(0)[2] / check.bands.mean(0)[0])
    np.testing.assert_allclose(widths, 2 * stats.norm.ppf(0.9) * sd, rtol=0.15)
    early = study_table.query("TIME in (2, 13)")["DV"]
    np.testing.assert_allclose(plain.observed[:, 0], np.percentile(early, [10, 50, 90]))
    titles = [ax.get_title() for ax in bb.plot_vpc(study, by="SEX").axes]
    assert titles == ["SEX F", "SEX M"]
    with pytest.raises(bb.InputError, match="Did you mean 'WT'"):
        bb.plot_vpc(study, by="wt")


def test_the_covariate_plot_takes_typical_values_and_says_what_it_left_out(study):
    result = posterior_core(study)
    np.testing.assert_array_equal(covariates_of(result.dataset)["ALB"], 52 + np.arange(30))
    figure = plot_effects(result)
    assert [ax.get_xlabel() for ax in figure.axes[1:]] == ["WT", "SEX", "ALB"]
    assert figure.get_supxlabel().endswith("nor a few labels: NOTE.")


def test_censoring_leaves_the_npde_standard_normal():
    rng, model = np.random.default_rng(SEED), {"equations": {"x": 0}, "initial": {"x": 0}}
    model |= {"groups": {"column": "id", "priors": {"a": "Normal(0, 1)"}}}

    def studies(count):
        return np.repeat(rng.normal(0, 1, (count, 200)), 3, 1) + rng.normal(0, 0.1, (count, 600))

    values = [f"{x:.4f}" if x > -0.5 else "<-0.5" for x in studies(1)[0]]
    table = {"id": np.repeat(range(200), 3), "time": [1, 2, 3] * 200, "y": values}
    dataset = bind(spec_of(bb.Model(**model, observations={"y": "Normal(a, 0.1)"})), table)
    errors = npde(dataset, {"y": studies(500)}, rng)["y"]
    assert abs(errors.std() - 1) < ERRORS / np.sqrt(2 * 200)
