import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import bayesbundle as bb
from tests.problems import assert_matches, decay_answer, decay_data, decay_model


@pytest.mark.parametrize("sampler", [pytest.param("pyro", marks=pytest.mark.long), "emcee"])
def test_the_other_samplers_give_the_same_posterior(decay_fit, sampler):
    options = {"sampler": sampler, "bundle": decay_fit.bundle, "chains": 2, "draws": 2400}
    posterior = bb.fit(decay_model(), decay_data(), **options)
    assert_matches(posterior, decay_answer(decay_data()))
    assert posterior["k"].shape == (2, 2400)
    assert posterior.run["bundle_share"] > 0.9


def test_arviz_gets_every_group(decay_fit):
    data, (t, y) = decay_fit.to_arviz(), decay_data().to_numpy().T
    curve = decay_fit["x0"][..., None] * np.exp(-decay_fit["k"][..., None] * t)
    np.testing.assert_allclose(
        data.log_likelihood["observed"], stats.norm(curve, 0.3).logpdf(y), atol=1e-4
    )
    np.testing.assert_array_equal(data.observed_data["observed"], y)
    assert float((data.posterior_predictive["observed"] - curve).std()) == pytest.approx(0.3, 0.02)
    assert stats.kstest(data.prior["k"].values.ravel(), stats.lognorm(1).cdf).pvalue > 0.001
    assert data.prior_predictive["observed"].shape == (1, 1000, 12)
    assert {"diverging", "energy", "tree_depth"} <= set(data.sample_stats.data_vars)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_loo_prefers_the_true_model_and_traces_plot(decay_fit):
    wrong = bb.fit(decay_model(equations={"x": "-k"}), decay_data(), draws=1000)
    assert az.compare({"line": wrong.to_arviz(), "decay": decay_fit.to_arviz()}).index[0] == "decay"
    az.plot_trace(wrong.to_arviz())
    assert pyplot.get_fignums()
    pyplot.close("all")


def test_a_folder_loads_back_whole(decay_fit, tmp_path):
    decay_fit.save(tmp_path)
    again = bb.Posterior.load(tmp_path)
    pd.testing.assert_frame_equal(again.summary(), decay_fit.summary())
    assert (again.verdict, again.model.to_dict()) == (decay_fit.verdict, decay_model().to_dict())
    assert again.bundle.error == decay_fit.bundle.error
    stored = az.from_netcdf(tmp_path / "posterior.nc")
    for group in ("posterior", "log_likelihood"):
        xr.testing.assert_equal(stored[group], again.to_arviz()[group])


def test_arviz_reads_from_the_file_what_it_is_handed_in_memory(tmp_path):
    model = decay_model(
        priors={"k": "LogNormal(0, 1)"}, groups={"column": "id", "priors": {"x0": "Normal(5, 3)"}}
    )
    posterior = bb.fit(model, decay_data().assign(id=["é", "b"] * 6), engine="solver")
    posterior.save(tmp_path)
    stored, handed = az.from_netcdf(tmp_path / "posterior.nc"), posterior.to_arviz()
    for group in ("posterior", "sample_stats", "log_likelihood", "observed_data", "prior"):
        xr.testing.assert_equal(stored[group], handed[group])
    assert stored["sample_stats"]["diverging"].dtype == bool


def test_a_bad_folder_or_name_is_refused(decay_fit, tmp_path):
    (tmp_path / "posterior.nc").write_text("nothing")
    with pytest.raises(bb.InputError, match="damaged"):
        bb.Posterior.load(tmp_path)
    with pytest.raises(bb.InputError, match="Did you mean 'x0'"):
        decay_fit["x_0"]


@pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")
def test_a_result_loads_though_only_an_unused_definition_reads_a_column(tmp_path):
    model = bb.Model(
        equations={"x": "-k*x"},
        initial={"x": 1},
        definitions={"amount": "x*volume"},
        priors={"k": "LogNormal(0, 1)"},
        observations={"y": "Normal(x, 0.1)"},
    )
    data = {"t": [1, 2], "y": [0.4, 0.1], "volume": [2, 2]}
    (posterior := bb.fit(model, data, engine="solver", draws=10)).save(tmp_path)
    np.testing.assert_array_equal(bb.Posterior.load(tmp_path)["k"], posterior["k"])
