"""Pyro programs: `fit` beside Pyro's NUTS on the same program and bundle, and beside a model file.

`fit` is timed whole, with its tracing, search and verification. Pyro's NUTS is given the mode to
start from, a dense metric and no validation, and is credited with a chain on every core.
"""

import os
import sys
import time

import arviz
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from measure import CASES, show
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import bayesbundle as bb

sys.path.insert(0, str(CASES.parent))
from case_studies import correlated_noise

WARMUP, DRAWS = 300, 700


def independent(source, t, log_pelts):
    """The lynx-hare model file."""
    inputs, sigma = correlated_noise.priors()
    noise = bb.BundleLikelihood(source, t, inputs, lambda x: dist.Normal(x.log(), sigma))
    pyro.sample("log_pelts", noise, obs=log_pelts.T)


def theophylline(source, dose, t, rows, conc):
    """The theophylline model file. Its data are strong, so the centred form suits NUTS."""
    one = torch.ones((), dtype=torch.float64)
    inputs = {"Dose": dose, "lKe": pyro.sample("lKe", dist.Normal(-2.5 * one, 0.5))}
    subjects = pyro.plate("subjects", len(dose))
    for name, (mean, sd) in {"lKa": (0.5, 0.5), "lCl": (-3, 1)}.items():
        middle = pyro.sample(f"mu_{name}", dist.Normal(mean * one, sd))
        spread = pyro.sample(f"tau_{name}", dist.HalfNormal(one))
        with subjects:
            inputs[name] = pyro.sample(name, dist.Normal(middle, spread))
    sigma, x = pyro.sample("sigma", dist.HalfNormal(2 * one)), bb.solve(source, t, **inputs)
    pyro.sample("conc", dist.Normal(x[(*rows, 1)], sigma).to_event(1), obs=conc)


def theophylline_data():
    data = pd.read_csv(CASES / "theophylline" / "data.csv", comment="#")
    times, when = np.unique(data["Time"], return_inverse=True)
    rows = (torch.tensor(data["Subject"].to_numpy() - 1), torch.tensor(when))
    doses = data.groupby("Subject")["Dose"].first().to_numpy()
    return torch.tensor(doses), torch.tensor(times), rows, torch.tensor(data["conc"].to_numpy())


def least_ess(draws):
    return min(float(x.min()) for x in arviz.ess(arviz.convert_to_dataset(draws)).values())


def ours(title, program, args):
    began = time.perf_counter()
    posterior = bb.fit(program, args=args, seed=1)
    seconds, ess = (
        time.perf_counter() - began,
        least_ess({k: posterior[k] for k in posterior.names}),
    )
    assert posterior.trustworthy and posterior.run["evaluation"] == "compiled"
    show(f"{title}: ESS {ess:,.0f} in {seconds:.1f} s", ess / seconds, "ESS/s")
    return posterior, ess / seconds


def beside_pyro(title, program, model, data):
    learned, _ = ours(f"{title}, fit from equations", program, (bb.Model.from_file(model), *data))
    args = (learned.bundle, *data)
    posterior, rate = ours(f"{title}, fit with that bundle", program, args)
    start = {k: torch.tensor(np.median(posterior[k], axis=(0, 1))) for k in posterior.names}
    pyro.set_rng_seed(1)
    kernel = NUTS(program, full_mass=True, init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, DRAWS, WARMUP, disable_progbar=True, disable_validation=True)
    began = time.perf_counter()
    mcmc.run(*args)
    seconds, draws = time.perf_counter() - began, mcmc.get_samples(group_by_chain=True)
    ess = len(os.sched_getaffinity(0)) * least_ess({key: x.numpy() for key, x in draws.items()})
    show(f"{title}, Pyro's NUTS: ESS {ess:,.0f} in {seconds:.0f} s", ess / seconds, "ESS/s")
    show(f"{title}: ratio", rate * seconds / ess, "times", least=100)


def beside_model_file():
    args, rates = (bb.Model.from_file(correlated_noise.FILES[0]), *correlated_noise.pelts()), {}
    for seed in range(5):
        fits = {
            "program": bb.fit(independent, args=args, seed=seed),
            "model file": bb.fit(*correlated_noise.FILES, seed=seed),
        }
        for key, fit in fits.items():
            rate = fit.summary()["ess_bulk"].min() / fit.run["seconds"]["sample"]
            rates.setdefault(key, []).append(rate)
    for key, own in rates.items():
        show(f"lynx-hare as a {key}, sampling, median of 5", np.median(own), "ESS/s")
    show("ratio", np.median(rates["program"]) / np.median(rates["model file"]), "", least=0.5)


def main():
    torch.set_num_threads(1)
    beside_model_file()
    beside_pyro(
        "AR(1)", correlated_noise.model, correlated_noise.FILES[0], correlated_noise.pelts()
    )
    beside_pyro(
        "theophylline", theophylline, CASES / "theophylline/model.toml", theophylline_data()
    )


if __name__ == "__main__":
    main()
