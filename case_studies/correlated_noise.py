"""Lynx and hare with AR(1) noise, which a model file cannot express: a Pyro model of our own,
fitted by NUTS and by SVI, and each verified."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value

import bayesbundle as bb
from case_studies.options import HERE, run

RATES = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}


def model(bundle, t, log_pelts):
    inputs = {}
    for name, (mean, sd) in RATES.items():
        # A positive normal, up to a constant.
        inputs[name] = pyro.sample(name, dist.HalfCauchy(1.0).mask(False))
        pyro.factor(f"{name}_prior", -0.5 * ((inputs[name] - mean) / sd) ** 2)
    for name in ("hare0", "lynx0"):
        inputs[name] = pyro.sample(name, dist.LogNormal(np.log(10), 1.0))
    sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))
    rho = pyro.sample("rho", dist.Beta(2.0, 2.0))
    # The Cholesky factor of an AR(1) correlation at evenly spaced times.
    lags = (t[:, None] - t).clamp(min=0)
    factor = (rho[..., None, None] ** lags).tril()
    factor = factor * torch.where(t == t[0], 1.0, (1 - rho[..., None, None] ** 2).sqrt())

    def noise(x):
        scale = sigma[..., None, None] * factor[..., None, :, :]
        return dist.MultivariateNormal(x.log().mT, scale_tril=scale, validate_args=False)

    pyro.sample("log_pelts", bb.BundleLikelihood(bundle, t, inputs, noise), obs=log_pelts)


def main(out, quick):
    path = HERE / "lynx_hare" / "data.csv"
    independent = bb.fit(HERE / "lynx_hare" / "model.toml", path, seed=1)
    data = pd.read_csv(path, comment="#").astype(float)
    args = (
        independent.bundle,
        torch.tensor(data["time"]),
        torch.tensor(data[["hare", "lynx"]].values.T).log(),
    )
    # Pyro's own starting points are far from the posterior, and outside the bundle's region.
    medians = independent.summary()["q50"]
    start = {name: torch.tensor(float(medians[name])) for name in independent.bundle.inputs}
    start = init_to_value(
        values=start | {"sigma": torch.full((2,), 0.25), "rho": torch.tensor(0.5)}
    )

    pyro.set_rng_seed(1)
    pyro.clear_param_store()
    kernel = NUTS(model, full_mass=True, init_strategy=start, max_tree_depth=3 if quick else 7)
    mcmc = MCMC(kernel, *((20, 20) if quick else (1500, 300)), disable_progbar=True)
    mcmc.run(*args)

    guide, steps = AutoMultivariateNormal(model, start, init_scale=0.05), 50 if quick else 2000
    optimiser = pyro.optim.ClippedAdam({"lr": 0.02, "lrd": 0.05 ** (1 / steps)})
    svi = SVI(
        model, guide, optimiser, Trace_ELBO(16, max_plate_nesting=0, vectorize_particles=True)
    )
    for _ in range(steps):
        svi.step(*args)

    results = {
        "AR(1), NUTS": bb.verify(model, mcmc, args=args),
        "AR(1), SVI": bb.verify(model, guide, args=args, guide_draws=100 if quick else 5000),
    }
    for title, posterior in results.items():
        print(f"\n{title}\n{posterior}")
    figure = bb.plot_corner({"independent": independent, **results}, names=list(RATES))
    figure.savefig(out / "corner.png")
    return results


if __name__ == "__main__":
    run(main, "correlated_noise")
