"""`fit-many` on simulated lynx-hare tables, and `calibrate` on an SIR model, as whole commands.

    python case_studies/benchmarks/many.py [near[=COUNT]] [wide[=COUNT]] [prior[=COUNT]] [calibrate]

Each data set has its own true values. In `near` they are spread by 10% around the real table's,
and in `wide` by 50%. In `prior` they are drawn from the model's priors, so 90% of them should lie
in their 90% intervals. One of those fits can take very long, so the default is `near wide`.
Kernels are compiled beforehand.
"""

import functools
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import CASES, python, show
from problems import LynxHare
from scipy.integrate import odeint
from scipy.stats import truncnorm

TIMES = np.arange(21)


def around(spread, count, rng):
    return np.array(LynxHare.guess) * rng.lognormal(0, spread, (count, len(LynxHare.guess)))


def from_priors(count, rng):
    means, sds = np.array([[1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]])
    rates = truncnorm.rvs(-means / sds, np.inf, means, sds, (count, 4), random_state=rng)
    return np.hstack([rates, rng.lognormal([np.log(10), np.log(10), -1, -1], 1, (count, 4))])


# How the truths are drawn, and how many by default.
SETS = {
    "near": (functools.partial(around, 0.1), 1000),
    "wide": (functools.partial(around, 0.5), 100),
    "prior": (from_priors, 24),
}


def simulate(truths, rng):
    def rates(logs, _, alpha, beta, gamma, delta):
        return alpha - beta * np.exp(logs[1]), delta * np.exp(logs[0]) - gamma

    given = {"rtol": 1e-10, "atol": 1e-10, "mxstep": 100_000}
    logs = [odeint(rates, np.log(p[4:6]), TIMES, tuple(p[:4]), **given) for p in truths]
    hare, lynx = rng.lognormal(logs, truths[:, None, 6:]).reshape(-1, 2).T
    sites, times = np.repeat(np.arange(len(truths)), len(TIMES)), np.tile(TIMES, len(truths))
    return pd.DataFrame({"site": sites, "time": times, "hare": hare, "lynx": lynx})


def fit_many(truths, rng, folder):
    data, out = folder / "data.csv", folder / "out"
    simulate(truths, rng).to_csv(data, index=False)
    usage = python(
        "-m", "bayesbundle", "fit-many", LynxHare.model, data, "--by", "site", "--out", out
    )
    if not (out / "fits.csv").exists():
        raise SystemExit(f"fit-many exited with {usage.status}:\n{usage.output}")
    return usage, out


def coverage(truths, sites, out):
    """The share of these sites' true values that lie in their 90% intervals."""
    summary = pd.read_csv(out / "summary.csv", index_col=["site", "parameter"])
    rows = summary.loc[pd.MultiIndex.from_product([sites, LynxHare.names])]
    values = truths[sites].ravel()
    return np.mean((rows["q05"] <= values) & (values <= rows["q95"]))


def measure_set(name, count, folder):
    rng = np.random.default_rng(0)
    truths = SETS[name][0](count, rng)
    usage, out = fit_many(truths, rng, folder)
    fits, run = pd.read_csv(out / "fits.csv"), json.loads((out / "run.json").read_text())
    trusted = fits[fits["status"] == "trustworthy"]
    show(f"{name}: {count:,} data sets, whole command", usage.seconds, "s")
    show("  of which locating and training", run["seconds"]["train"], "s")
    for status, number in fits["status"].value_counts().items():
        show(f"  {status}: {number:,}", 100 * number / count, "%")
    if len(trusted):
        show("  least bulk ESS of a trusted fit: median", trusted["ess"].median(), "")
        show("    smallest", trusted["ess"].min(), "")
        inside = coverage(truths, trusted["site"].to_numpy(), out)
        show("  true values in the trusted fits' 90% intervals", 100 * inside, "%")
    show("  evaluations answered by the bundle", 100 * fits["bundle_share"].mean(), "%")
    show("  memory of the largest process", usage.megabytes, "MB")
    for note in run["notes"]:
        print(f"  {note}")


def calibrate(folder):
    files = (CASES / "outbreak" / "sir.toml", CASES / "outbreak" / "data.csv")
    usage = python("-m", "bayesbundle", "calibrate", *files, "--fits", 500, "--out", folder / "out")
    print(usage.output)
    show("calibration on 500 SIR fits", usage.seconds, "s")


def main(requests):
    requests = [request.partition("=") for request in requests]
    if any(name not in (*SETS, "calibrate") for name, _, _ in requests):
        raise SystemExit(__doc__)
    with tempfile.TemporaryDirectory() as temporary:
        rng = np.random.default_rng(1)
        # This compiles the kernels, if they are not cached.
        fit_many(around(0.1, 2, rng), rng, Path(temporary))
        for name, _, count in requests:
            folder = Path(tempfile.mkdtemp(dir=temporary))
            if name in SETS:
                measure_set(name, int(count or SETS[name][1]), folder)
            else:
                calibrate(folder)


if __name__ == "__main__":
    main(sys.argv[1:] or ("near", "wide"))
