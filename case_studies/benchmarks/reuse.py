"""What a trained bundle saves in a whole fit, and what a large fixed covariance costs in a program.

    python case_studies/benchmarks/reuse.py FOLDER [PART...]

Bundles are trained into FOLDER once. The parts are fits, calls, supernovae and residual.
"""

import sys
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
from measure import show
from problems import HERE, FitzHughNagumo, Hires

import bayesbundle as bb

GRAVITY = HERE / "models" / "modified_gravity.toml"


def distances():
    """Return noisy comoving distances from redshift 10, at 100 later ones."""
    times = 10 - np.geomspace(3, 0.01, 100)
    solved = bb.simulate(GRAVITY, times, values={"b": 0.6, "Om": 0.3})["I"]
    return {"time": times, "distance": np.random.default_rng(0).normal(solved, 0.01)}


def problems():
    shipped = bb.Model.from_file("fitzhugh_nagumo").to_dict()
    ranges = shipped.pop("ranges")
    data = FitzHughNagumo().data
    shipped["priors"] = {key: f"Uniform({a}, {b})" for key, (a, b) in ranges.items()}
    shipped["priors"]["sigma"] = "LogNormal(log(0.1), 1)"
    shipped["observations"] = {key: f"Normal({key}, sigma)" for key in ("v", "w")}
    yield "FitzHugh-Nagumo", bb.Model(**shipped), data, "fitzhugh_nagumo"
    hires = bb.Model.from_file(Hires.model).to_dict() | {"time": {"end": 300}}
    yield "HIRES", bb.Model(**hires), Hires().data, None
    yield "modified gravity", bb.Model.from_file(GRAVITY), distances(), None


def timed_fit(model, data, **options):
    """Time a fit after a short one that warms the process."""
    with warnings.catch_warnings(action="ignore"):
        bb.fit(model, data, draws=20, minutes=0.1, progress=lambda *_: None, **options)
    began = time.perf_counter()
    posterior = bb.fit(model, data, seed=1, progress=lambda *_: None, **options)
    return time.perf_counter() - began, posterior


def fits(folder):
    for name, model, data, shipped in problems():
        if not (shipped or (path := folder / f"{name}.safetensors").exists()):
            bb.train(model, minutes=1).save(path)
        slow, theirs = timed_fit(model, data, engine="solver")
        quick, ours = timed_fit(model, data, bundle=bb.Bundle.load(shipped or path))
        show(f"{name}: by the solver", slow, "s")
        show("  with the trained bundle", quick, "s")
        show("  the one over the other", slow / quick, "times", least=10)
        gaps = (ours.summary()["mean"] - theirs.summary()["mean"]) / theirs.summary()["sd"]
        show("  largest gap of a mean", gaps.abs().max(), "sd")
        for posterior in (theirs, ours):
            seconds = {key: round(x, 2) for key, x in posterior.run["seconds"].items()}
            print("   ", seconds, [plan["surrogate"] for plan in posterior.run["plans"]])


def calls(folder):
    bundle, times = bb.Bundle.load("oscillator"), np.linspace(0, 5, 50)
    seconds = min(timeit.repeat(lambda: bundle(times, x0=0.5, v0=0.1, k=1.2), number=200)) / 200
    show("one call of a bundle from Python", 1000 * seconds, "ms")


def supernovae(folder):
    import pyro
    import pyro.distributions as dist
    import torch

    rng, count = np.random.default_rng(0), 1590
    redshifts = np.sort(np.exp(rng.uniform(np.log(0.01), np.log(2.3), count)))
    systematics = 0.005 * rng.standard_normal((count, 20))
    covariance = torch.tensor(
        np.diag(rng.uniform(0.1, 0.2, count) ** 2) + systematics @ systematics.T
    )
    universe = bb.Model(
        equations={"d": "1/sqrt(Om*(1 + t)^3 + (1 - Om)*(1 + t)^(3*(1 + w)))"}, initial={"d": 0}
    )

    def moduli(Om, w, offset):
        distances = bb.solve(universe, redshifts, Om=Om, w=w)[..., 0]
        return 5 * torch.log10(torch.tensor(1 + redshifts) * distances) + offset

    noise = torch.linalg.cholesky(covariance) @ torch.tensor(rng.standard_normal(count))
    observed = moduli(0.3, -1.0, 43.16) + noise

    def program():
        matter, w = (
            pyro.sample("Om", dist.Uniform(0.05, 0.6)),
            pyro.sample("w", dist.Uniform(-2.0, 0.0)),
        )
        means = moduli(matter, w, pyro.sample("offset", dist.Normal(43.0, 1.0)))
        pyro.sample("mu", dist.MultivariateNormal(means, covariance), obs=observed)

    began = time.perf_counter()
    posterior = bb.fit(program, progress=lambda *_: None)
    show("1,590 supernovae with a full covariance", time.perf_counter() - began, "s", most=20)
    show("  least ESS", posterior.summary()["ess_bulk"].min(), "")
    print("   ", posterior.verdict, {k: round(x, 2) for k, x in posterior.run["seconds"].items()})


def residual(folder):
    with warnings.catch_warnings(action="ignore"):
        bundle = bb.train(GRAVITY, method="residual", minutes=5)
    for state, error in bundle.error.items():
        show(f"modified gravity from the residual: {state}", error["mean"], "", most=1e-3)


if __name__ == "__main__":
    parts = {x.__name__: x for x in (fits, calls, supernovae, residual)}
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for key in sys.argv[2:] or parts:
        parts[key](Path(sys.argv[1]))
