from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLaplaceApproximation, AutoNormal, init_to_value

import bayesbundle as bb
from bayesbundle.bundle.bundle import bundle_core
from tests.problems import assert_matches, decay_answer, decay_data

T, Y = (torch.tensor(decay_data()[key]) for key in ("time", "y"))
ANSWER = decay_answer(decay_data())
START = init_to_value(values={"k": torch.tensor(0.7), "x0": torch.tensor(5.0)})


def model(bundle, direct=False):
    inputs = {"k": pyro.sample("k", dist.LogNormal(0.0, 1.0))}
    inputs["x0"] = pyro.sample("x0", dist.Normal(5.0, 3.0))
    if direct:
        noise = dist.Normal(bundle(T, **inputs)[..., 0], 0.3).to_event(1)
    else:
        noise = bb.BundleLikelihood(bundle, T, inputs, lambda x: dist.Normal(x[..., 0], 0.3))
    pyro.sample("y", noise, obs=Y)


@pytest.fixture(autouse=True)
def seeded():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


@pytest.mark.long
def test_pyros_nuts_through_a_biased_bundle_is_corrected(decay_fit, tmp_path):
    good = bundle_core(decay_fit.bundle)
    bundle = bb.Bundle(replace(good, form=replace(good.form, mean=good.form.mean * 1.02)))
    kernel = NUTS(model, full_mass=True, init_strategy=START)
    mcmc = MCMC(kernel, 2200, 150, disable_progbar=True)
    mcmc.run(bundle)
    posterior = bb.verify(model, mcmc, args=[bundle])
    assert posterior.run["verification"]["outcome"] == "corrected"
    assert_matches(posterior, ANSWER)
    posterior.save(tmp_path)
    assert bb.Posterior.load(tmp_path).to_arviz().log_likelihood["y"].shape == (1, 2200, 12)


def test_a_bundle_that_is_called_directly_is_checked_too(decay_fit):
    good = bundle_core(decay_fit.bundle)
    bad = bb.Bundle(replace(good, form=replace(good.form, mean=good.form.mean * 1.3)))
    draws = {key: decay_fit[key][:2, :150] for key in ("k", "x0")}
    with pytest.warns(bb.UntrustworthyWarning, match="could not be verified"):
        assert not bb.verify(model, draws, args=[bad], kwargs={"direct": True}).verified


def test_a_good_guide_passes_and_a_narrow_one_does_not(decay_fit):
    guide = AutoLaplaceApproximation(model, init_loc_fn=START)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.02}), Trace_ELBO())
    for _ in range(150):
        svi.step(decay_fit.bundle)
    laplace = guide.laplace_approximation(decay_fit.bundle)
    # At its own width, its Pareto k is near the limit.
    laplace.scale = 1.3 * laplace.scale
    assert_matches(bb.verify(model, laplace, args=[decay_fit.bundle], guide_draws=2000), ANSWER)
    elsewhere = init_to_value(values={"k": torch.tensor(0.9), "x0": torch.tensor(4.5)})
    narrow = AutoNormal(model, init_loc_fn=elsewhere, init_scale=0.03)
    with pytest.warns(bb.UntrustworthyWarning, match="guide is too far"):
        bb.verify(model, narrow, args=[decay_fit.bundle], guide_draws=300)


def test_bad_calls_are_refused(decay_fit):
    with pytest.raises(bb.InputError, match="no site 'x0'"):
        bb.verify(model, {"k": np.ones(50)}, args=[decay_fit.bundle])
    with pytest.raises(bb.InputError, match="calls no bundle"):
        bb.verify(lambda: pyro.sample("k", dist.Normal(0.0, 1.0)), {"k": np.ones(50)})
