"""The whole `fit` command on theophylline, and how one gradient's cost grows with the data."""

import tempfile
import time
from pathlib import Path

import numpy as np
from command import fit
from measure import CASES, show

import bayesbundle as bb
from bayesbundle.bundle.bundle import bundle_core
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of

MODEL = CASES / "theophylline" / "model.toml"
SHARED = {
    "lKe": -2.45,
    "mu_lKa": 0.5,
    "mu_lCl": -3.2,
    "tau_lKa": 0.5,
    "tau_lCl": 0.15,
    "sigma": 0.7,
}


def gradient_seconds(subjects, rows_each, bundle):
    """At the true parameters of simulated subjects."""
    rng = np.random.default_rng(0)
    lka, lcl = rng.normal([0.5, -3.2], [0.5, 0.15], (subjects, 1, 2)).transpose(2, 0, 1)
    t, dose = rng.uniform(0, 24, (subjects, rows_each)), rng.uniform(4, 5.5, (subjects, 1))
    ka, ke = np.exp(lka), np.exp(SHARED["lKe"])
    conc = dose * ka * ke / np.exp(lcl) / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))
    columns = {"Subject": np.arange(subjects)[:, None], "Time": t, "Dose": dose}
    columns["conc"] = rng.normal(conc, 0.7)
    data = {key: np.broadcast_to(x, t.shape).ravel() for key, x in columns.items()}
    coordinates = Coordinates.of(bind(spec_of(MODEL), data))
    values = {key: np.array([x]) for key, x in SHARED.items()} | {"lKa": lka.T, "lCl": lcl.T}
    points = np.tile(coordinates.points(values), (27_000 // t.size, 1))
    evaluator, best = Evaluator(Density(coordinates).through([bundle] if bundle else [])), np.inf
    for _ in range(7):
        began = time.perf_counter()
        evaluator.with_gradients(points)
        best = min(best, (time.perf_counter() - began) / len(points))
    return best


def main():
    with tempfile.TemporaryDirectory() as name:
        fit("theophylline", Path(name))
        usage, _ = fit("theophylline", Path(name))
        show("theophylline, whole command", usage.seconds, "s", most=30)
        bundle = bundle_core(bb.Bundle.load(Path(name) / "out" / "bundle.safetensors"))
    for engine, given in (("bundle", bundle), ("solver", None)):
        for sizes in (((12, 11), (120, 11), (1200, 11)), ((1, 1000), (1, 10_000))):
            before = None
            for subjects, rows in sizes:
                seconds = gradient_seconds(subjects, rows, given)
                show(f"{engine}, {subjects:,} subject(s) of {rows:,} rows", 1e6 * seconds, "µs")
                if before:
                    show("  growth for ten times the data", seconds / before, "times", most=10)
                before = seconds


if __name__ == "__main__":
    main()
