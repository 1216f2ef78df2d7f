"""`fit-many` on simulated lynx-hare tables, and `calibrate` on an SIR model, as whole commands.

    python case_studies/benchmarks/many.py [COUNT ...]

Each data set has its own rates and initial values, spread by 10% around the real table's.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import CASES, python, show
from scipy.integrate import solve_ivp

CENTRE = np.array([0.55, 0.028, 0.8, 0.024, 34, 5.9])


def simulate(count):
    rng, t = np.random.default_rng(0), np.arange(21)
    alpha, beta, gamma, delta, *starts = (CENTRE * rng.lognormal(0, 0.1, (count, 6))).T

    def rates(_, logs):
        hare, lynx = np.exp(logs.reshape(2, -1))
        return np.concatenate([alpha - beta * lynx, delta * hare - gamma])

    logs = solve_ivp(rates, (0, 20), np.log(starts).ravel(), t_eval=t, rtol=1e-9, atol=1e-9).y
    hare, lynx = np.exp(logs + rng.normal(0, 0.25, logs.shape)).reshape(2, -1).round(2)
    sites = np.repeat(np.arange(count), len(t))
    return pd.DataFrame({"site": sites, "time": np.tile(t, count), "hare": hare, "lynx": lynx})


def fit_many(count, folder):
    data, out = folder / "data.csv", folder / str(count)
    simulate(count).to_csv(data, index=False)
    model = CASES / "lynx_hare" / "model.toml"
    usage = python("-m", "bayesbundle", "fit-many", model, data, "--by", "site", "--out", out)
    fits, run = pd.read_csv(out / "fits.csv"), json.loads((out / "run.json").read_text())
    show(f"{count:,} data sets, whole command", usage.seconds, "s", most=100 * (count == 1000))
    show("  of which locating and training", run["seconds"]["train"], "s")
    show("  trustworthy", (fits["status"] == "trustworthy").sum(), "", least=count)
    show("  smallest ESS", fits["ess"].min(), "", least=400)
    show("  evaluations answered by the bundle", 100 * fits["bundle_share"].mean(), "%")
    show("  memory of the largest process", usage.megabytes, "MB")


def calibrate(folder):
    files = (CASES / "outbreak" / "sir.toml", CASES / "outbreak" / "data.csv")
    usage = python("-m", "bayesbundle", "calibrate", *files, "--fits", 500, "--out", folder / "c")
    print(usage.output)
    show("calibration on 500 SIR fits", usage.seconds, "s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for count in map(int, sys.argv[1:] or (1000, 10_000)):
            fit_many(count, Path(name))
        if not sys.argv[1:]:
            calibrate(Path(name))
