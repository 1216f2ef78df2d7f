"""Lynx-hare: one Pyro gradient through the bundle and through torchdiffeq, and emcee's speed."""

import time

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from measure import CASES, show
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torchdiffeq import odeint

import bayesbundle as bb

FILES = (CASES / "lynx_hare" / "model.toml", CASES / "lynx_hare" / "data.csv")
DATA = pd.read_csv(FILES[1], comment="#").astype(float)
TIMES, PELTS = torch.tensor(DATA["time"]), torch.tensor(DATA[["hare", "lynx"]].values)
NAMES = ("alpha", "beta", "gamma", "delta", "hare0", "lynx0")
PRIOR = dist.LogNormal(torch.tensor([1, 0.05, 1, 0.05, 10, 10.0]).double().log(), 1.0).to_event(1)
NOISE_PRIOR = dist.LogNormal(-torch.ones(2).double(), 1.0).to_event(1)


def model(bundle):
    theta, sigma = pyro.sample("theta", PRIOR), pyro.sample("sigma", NOISE_PRIOR)

    def noise(x):
        return dist.LogNormal(x.log(), sigma).to_event(2)

    if bundle:
        likelihood = bb.BundleLikelihood(bundle, TIMES, dict(zip(NAMES, theta, strict=True)), noise)
    else:
        # In matrix form, which takes the fewest torch operations.
        growth = torch.stack([theta[0], -theta[2]])
        coupling = torch.stack([-theta[1], theta[3]])
        x = odeint(
            lambda t, x: x * (growth + coupling * x.flip(0)), theta[4:], TIMES, rtol=1e-6, atol=1e-6
        )
        likelihood = noise(x)
    pyro.sample("pelts", likelihood, obs=PELTS)


def gradient_seconds(posterior, bundle, repeats):
    medians = torch.tensor(posterior.summary()["q50"].to_numpy())
    start = init_to_value(values={"theta": medians[:6], "sigma": medians[6:]})
    point, potential, _, _ = initialize_model(model, (bundle,), init_strategy=start)
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        potential_grad(potential, point)
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]


def main():
    torch.set_num_threads(1)
    pyro.enable_validation(False)
    posterior = bb.fit(*FILES, seed=1)
    ours, theirs = (
        gradient_seconds(posterior, posterior.bundle, 500),
        gradient_seconds(posterior, None, 15),
    )
    show("Pyro gradient, bundle", 1e3 * ours, "ms")
    show("Pyro gradient, torchdiffeq (dopri5, 1e-6)", 1e3 * theirs, "ms")
    show("ratio", theirs / ours, "times", least=50)
    ensembles = bb.fit(*FILES, sampler="emcee", bundle=posterior.bundle, seed=1)
    show("emcee, smallest bulk ESS", ensembles.summary()["ess_bulk"].min(), "", least=2000)
    show("emcee, sampling", ensembles.run["seconds"]["sample"], "s", most=10)


if __name__ == "__main__":
    main()
