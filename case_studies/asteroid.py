"""The paper's asteroid: two measured positions, and where it may be later. The answer comes once
from a weighted grid and once from MCMC."""

import numpy as np

import bayesbundle as bb
from case_studies.options import run

SEEN = {"time": [0, 0.05], "x": [1.0510, 1.0276], "y": [0.1000, 0.0878]}
NOISE, TIMES = 0.0003, [1, 2, 3, 4, 5]


def model():
    tables = bb.Model.from_file("three_body").to_dict()
    priors = {name: f"Uniform({low}, {high})" for name, (low, high) in tables["ranges"].items()}
    observations = {name: f"Normal({name}, {NOISE})" for name in "xy"}
    return bb.Model(**tables, priors=priors, observations=observations)


def main(out, quick):
    bundle, positions = bb.Bundle.load("three_body"), np.array([SEEN["x"], SEEN["y"]]).T

    def likelihood(inputs):
        misses = bundle(SEEN["time"], **inputs)[..., :2].numpy() - positions
        return np.exp(-0.5 * ((misses / NOISE) ** 2).sum((1, 2)))

    options = {"bundle": bundle, "histograms": [("x", "y")]}
    side = 12 if quick else 40
    # Bins narrower than the grid's spacing would show its rows as stripes.
    lattice = {"design": "grid", "draws": side**4, "bins": 24}
    grid = bb.propagate(model(), TIMES, weights=likelihood, **lattice, **options)
    posterior = bb.fit(model(), SEEN, bundle=bundle, draws=1000 if quick else 50_000, seed=1)
    results = {"grid": grid, "mcmc": bb.propagate(model(), TIMES, inputs=posterior, **options)}
    effective = {"grid": grid.run["effective_draws"], "mcmc": posterior.summary()["ess_bulk"].min()}
    for name, result in results.items():
        print(f"\n{name}: {effective[name]:,.0f} effective draws. {result.verdict}")
        print(result.summary().query("state in ['x', 'y']").round(4))
        bb.plot_density(result, "x", "y").savefig(out / f"{name}.png", dpi=110)
    return results


if __name__ == "__main__":
    run(main, "asteroid")
