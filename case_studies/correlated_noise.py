"""Lynx and hare with AR(1) noise, which a model file cannot express: a Pyro program of our own,
fitted in one call. A normal guide from SVI comes out too narrow, and `verify` refuses it."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value

import bayesbundle as bb
from case_studies.options import HERE, run

FILES = (HERE / "lynx_hare" / "model.toml", HERE / "lynx_hare" / "data.csv")
RATES = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}


def pelts():
    """The times, and the logs of the counts (species, times)."""
    data = pd.read_csv(FILES[1], comment="#").astype(float)
    return torch.tensor(data["time"]), torch.tensor(data[["hare", "lynx"]].values.T).log()


def priors():
    """Those of the model file: the equations' inputs, and each species' noise."""
    inputs = {}
    for name, (mean, sd) in RATES.items():
        # A positive normal, up to a constant.
        inputs[name] = pyro.sample(name, dist.HalfNormal(2.0 * mean).mask(False))
        pyro.factor(f"{name}_prior", -0.5 * ((inputs[name] - mean) / sd) ** 2)
    for name in ("hare0", "lynx0"):
        inputs[name] = pyro.sample(name, dist.LogNormal(np.log(10), 1.0))
    return inputs, pyro.sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))


def model(source, t, log_pelts):
    """`source` is the equations, or a bundle for them."""
    inputs, sigma = priors()
    rho = pyro.sample("rho", dist.Beta(2.0, 2.0))
    # The Cholesky factor of an AR(1) correlation at evenly spaced times.
    lags = (t[:, None] - t).clamp(min=0)
    factor = (rho[..., None, None] ** lags).tril()
    factor = factor * torch.where(t == t[0], 1.0, (1 - rho[..., None, None] ** 2).sqrt())

    def noise(x):
        scale = sigma[..., None, None] * factor[..., None, :, :]
        return dist.MultivariateNormal(x.log().mT, scale_tril=scale, validate_args=False)

    pyro.sample("log_pelts", bb.BundleLikelihood(source, t, inputs, noise), obs=log_pelts)


def unconstrained(posterior):
    """The draws (draws, numbers) as a guide sees them: the sites in order, on the real line."""
    draws = {key: torch.tensor(posterior[key]).flatten(0, 1) for key in posterior.names}
    return torch.column_stack([x.logit() if k == "rho" else x.log() for k, x in draws.items()])


def trained_guide(args, posterior, steps):
    """It starts with the posterior's own mean and covariance, so what it loses is SVI's doing."""
    pyro.set_rng_seed(1)
    pyro.clear_param_store()
    draws = unconstrained(posterior)
    start = {key: torch.tensor(posterior[key][0, 0]).float() for key in posterior.names}
    guide = AutoMultivariateNormal(model, init_to_value(values=start))
    guide(*args)
    factor = torch.linalg.cholesky(draws.T.cov()).float()
    guide.loc.data, guide.scale = draws.mean(0).float(), factor.diag()
    guide.scale_tril = factor / factor.diag()[:, None]
    optimiser = pyro.optim.ClippedAdam({"lr": 0.02, "lrd": 0.1 ** (1 / steps)})
    elbo = Trace_ELBO(32, max_plate_nesting=0, vectorize_particles=True)
    svi = SVI(model, guide, optimiser, elbo)
    for _ in range(steps):
        svi.step(*args)
    return guide


def main(out, quick):
    options = {"draws": 1000 if quick else None, "seed": 1}
    correlated = bb.fit(model, args=(bb.Model.from_file(FILES[0]), *pelts()), **options)
    args = (correlated.bundle, *pelts())
    guide = trained_guide(args, correlated, 60 if quick else 600)
    results = {
        "independent": bb.fit(*FILES, **options),
        "AR(1)": correlated,
        "AR(1), SVI": bb.verify(model, guide, args=args, guide_draws=100 if quick else 4000),
    }
    for title, posterior in results.items():
        print(f"\n{title}\n{posterior}")
    widths = (guide.get_posterior().stddev / unconstrained(correlated).std(0)).detach().numpy()
    print(f"\nThe guide's sds are {widths.min():.0%} to {widths.max():.0%} of the posterior's.")
    bb.plot_corner(results, names=list(RATES)).savefig(out / "corner.png", dpi=150)
    return results, widths


if __name__ == "__main__":
    run(main, "correlated_noise")
