"""Population studies: beside NumPyro, on a simulated drug effect, and as they grow.

    python case_studies/benchmarks/populations.py peers FOLDER [FOLDER ...]
    python case_studies/benchmarks/populations.py effect
    python case_studies/benchmarks/populations.py growth

Each FOLDER is named phenobarbital or warfarin, and has a model.toml and a data.csv.
PEER_PYTHON names another interpreter, if NumPyro is not in this one.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from measure import python, show
from scipy.integrate import solve_ivp

from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of
from bayesbundle.verdict.diagnostics import convergence

HERE = Path(__file__).parent
MODEL = HERE / "models" / "drug_effect.toml"
TARGETS, PEER_DRAWS = {"phenobarbital": 4, "warfarin": 5}, 4000
# Each effect's median and omega.
EFFECTS = {
    **{"Tlag": (0.8, 0.4), "ka": (1.3, 0.6), "V": (8, 0.2), "CL": (0.14, 0.3)},
    **{"R0": (95, 0.08), "kout": (0.05, 0.15), "IC50": (1.2, 0.4), "odds": (12, 0.5)},
}
TRUTH = {"a": 0.25, "b": 0.06, "s": 3.5}
TRUTH |= {
    name: x for k, (m, w) in EFFECTS.items() for name, x in ((f"{k}_pop", m), (f"omega_{k}", w))
}
SAMPLED = {1: [0.5, 1, 2, 4, 8, 24, 48, 72, 120], 2: [0, 24, 36, 48, 72, 96, 144]}


def fit(model, data, out, *more):
    """What it used, and the shared parameters' rows of its summary."""
    usage = python("-m", "bayesbundle", "fit", model, data, "--out", out, *more)
    with open(Path(out) / "summary.csv", encoding="utf-8") as file:
        rows = {x.pop("parameter"): x for x in csv.DictReader(file)}
    return usage, {
        key: {k: float(x) for k, x in rows[key].items()} for key in spec_of(model).shared
    }


def peers(out, *folders):
    for folder in map(Path, folders):
        began = time.perf_counter()
        command = [os.environ.get("PEER_PYTHON", sys.executable), HERE / "peer_populations.py"]
        peer = json.loads(subprocess.check_output([*command, folder, str(PEER_DRAWS)]))
        seconds = time.perf_counter() - began
        ess = convergence(np.stack(list(peer["draws"].values()), -1))["ess_bulk"].min()
        print(f"{folder.name}, NumPyro: {peer['divergent']:.1%} divergent")
        print(f"  ESS {ess:,.0f} in {seconds:.1f} s")
        for flags in (["--no-plots"], []):
            usage, rows = fit(folder / "model.toml", folder / "data.csv", out, *flags)
            ours = min(row["ess_bulk"] for row in rows.values())
            print(f"fit {' '.join(flags)}: exit {usage.status}")
            print(f"  ESS {ours:,.0f} in {usage.seconds:.1f} s")
            ratio = ours / usage.seconds / (ess / seconds)
            show("  ESS a second, over NumPyro's", ratio, "times", least=TARGETS[folder.name])


def simulated(subjects, rng):
    """An event table by SciPy, and each subject's effects."""
    own, rows = {k: rng.lognormal(np.log(m), w, subjects) for k, (m, w) in EFFECTS.items()}, []
    for i, (lag, ka, v, cl, r0, kout, ic50, odds) in enumerate(zip(*own.values(), strict=True)):
        amount = rng.choice([60, 100, 140])

        def conc(t, lag=lag, ka=ka, k=cl / v, size=amount / v):
            since = max(t - lag, 0)
            return size * ka / (ka - k) * (np.exp(-k * since) - np.exp(-ka * since))

        def rate(t, r, r0=r0, kout=kout, ic50=ic50, most=odds / (1 + odds)):
            return kout * (r0 * (1 - most * conc(t) / (conc(t) + ic50)) - r)

        effect = solve_ivp(rate, (0, 144), [r0], t_eval=SAMPLED[2], rtol=1e-8, max_step=2).y[0]
        samples = [
            (t, rng.normal(conc(t), TRUTH["a"] + TRUTH["b"] * conc(t)), 1) for t in SAMPLED[1]
        ]
        samples += [
            (t, rng.normal(r, TRUTH["s"]), 2) for t, r in zip(SAMPLED[2], effect, strict=True)
        ]
        rows += [(i, 0, amount, 0, 0), *((i, t, 0, y, kind) for t, y, kind in sorted(samples))]
    return pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "DVID"]), own


def effect(out):
    simulated(30, np.random.default_rng(0))[0].to_csv(Path(out) / "data.csv", index=False)
    usage, rows = fit(MODEL, Path(out) / "data.csv", out, "--minutes", 10)
    print("trusted" if usage.status == 0 else "NOT TRUSTED")
    show("30 subjects with 8 effects, with the report", usage.seconds, "s", most=600)
    show("  memory", usage.megabytes, "MB")
    show("  the shared parameters' least ESS", min(x["ess_bulk"] for x in rows.values()), "")
    errors = [abs(rows[key]["mean"] - x) / rows[key]["sd"] for key, x in TRUTH.items()]
    show("  the largest error of a mean", max(errors), "sd", most=3.5)
    inside = [rows[key]["q05"] < x < rows[key]["q95"] for key, x in TRUTH.items()]
    print(f"  {sum(inside)} of {len(inside)} true values lie in their 90% intervals")


def growth(_):
    before = None
    for subjects in (12, 120, 1200):
        data, own = simulated(subjects, np.random.default_rng(0))
        tracemalloc.start()
        coordinates = Coordinates.of(bind(spec_of(MODEL), data))
        evaluator = Evaluator(Density(coordinates))
        megabytes = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        point, seconds = coordinates.points({k: np.array([x]) for k, x in TRUTH.items()} | own), []
        for _ in range(7):
            began = time.perf_counter()
            evaluator.with_gradients(np.tile(point, (2400 // subjects, 1)))
            seconds.append((time.perf_counter() - began) / (2400 // subjects))
        now = {"ms a gradient": 1000 * min(seconds), "MB at most, for table and density": megabytes}
        for key, value in now.items() if subjects > 12 else ():
            show(f"{subjects:,} subjects: {key}", value, "")
            if before:
                show("  growth", value / before[key], "times", most=11)
        before = now if subjects > 12 else None


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        {"peers": peers, "effect": effect, "growth": growth}[sys.argv[1]](name, *sys.argv[2:])
