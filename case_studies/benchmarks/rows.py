"""How the time and memory of the `check` and `fit` commands grow with a table's rows."""

import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
from measure import python, show

MODEL = """[equations]
x = "r*x*(1 - x/K)"
[initial]
x = "x0"
[priors]
r = "LogNormal(0, 1)"
K = "LogNormal(2, 1)"
x0 = "LogNormal(0, 1)"
sigma = "HalfNormal(1)"
[observations]
y = "Normal(x, sigma)"
"""
SIZES = (2_000, 20_000, 200_000)


def usage(command, rows, folder):
    """Every row has a time of its own."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 10, rows))
    y = rng.normal(10 / (1 + 19 * np.exp(-0.9 * t)), 0.3)
    model, data = folder / "model.toml", folder / "data.csv"
    model.write_text(MODEL)
    np.savetxt(data, np.column_stack([t, y]), "%.8g", ",", header="time,y", comments="")
    used = python("-m", "bayesbundle", command, model, data, "--out", folder / "out", "--no-plots")
    assert used.status == 0, used.output
    return used


def main():
    with tempfile.TemporaryDirectory() as folder:
        for command in ("check", "fit"):
            runs = [usage(command, rows, Path(folder)) for rows in SIZES]
            for rows, run in zip(SIZES, runs, strict=True):
                show(f"{command}, {rows:,} rows, in {run.megabytes:.0f} MB", run.seconds, "s")
            for key in ("seconds", "megabytes"):
                growth = max(getattr(b, key) / getattr(a, key) for a, b in pairwise(runs))
                show(f"{command}: most growth in {key} for ten times the rows", growth, "", most=10)


if __name__ == "__main__":
    main()
