"""Toy problems whose answers owe nothing to bayesbundle, and the tolerances for meeting them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesbundle as bb

ROOT = Path(__file__).parent.parent
LYNX_HARE = ROOT / "case_studies" / "lynx_hare"
REFERENCE = ROOT.parent / "shared" / "reference"
needs_reference = pytest.mark.skipif(not REFERENCE.is_dir(), reason="no reference problems here")
FAULTS = Path(__file__).parent / "faults"
# Set by `make test-seeds`.
SEED = int(os.environ.get("TEST_SEED", 0))

# How many Monte Carlo standard errors an estimate may be off.
ERRORS = 4.5

DECAY = {
    "equations": {"x": "-k*x"},
    "initial": {"x": "x0"},
    "priors": {"k": "LogNormal(0, 1)", "x0": "Normal(5, 3, low=0)"},
    "observations": {"y": "Normal(x, 0.3)"},
}


def decay_model(**changes):
    return bb.Model(**{**DECAY, **changes})


def decay_data(seed=0, k=0.7, x0=5.0):
    t = np.linspace(0, 5, 12)
    noise = np.random.default_rng(seed).normal(0, 0.3, len(t))
    return pd.DataFrame({"time": t, "y": x0 * np.exp(-k * t) + noise})


def quadrature(log_density, **ranges):
    """Each parameter's mean, sd and kurtosis, from a density on a grid."""
    axes = [np.linspace(*ends, 401) for ends in ranges.values()]
    grids = np.meshgrid(*axes, indexing="ij")
    logs = log_density(*(grid[..., None] for grid in grids))
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    answers = {}
    for name, grid in zip(ranges, grids, strict=True):
        mean = np.sum(weights * grid)
        variance, fourth = (np.sum(weights * (grid - mean) ** power) for power in (2, 4))
        answers[name] = (mean, np.sqrt(variance), fourth / variance**2)
    return answers


def log_integral(log_density, **ranges):
    axes = [np.linspace(*ends, 801) for ends in ranges.values()]
    logs = log_density(*(grid[..., None] for grid in np.meshgrid(*axes, indexing="ij")))
    return special.logsumexp(logs) + sum(np.log(axis[1] - axis[0]) for axis in axes)


def decay_prior(k, x0):
    return (stats.lognorm(1).logpdf(k) + stats.norm(5, 3).logpdf(x0))[..., 0]


def decay_answer(data):
    def log_density(k, x0):
        curve = x0 * np.exp(-k * data["time"].to_numpy())
        return stats.norm(curve, 0.3).logpdf(data["y"].to_numpy()).sum(-1) + decay_prior(k, x0)

    return quadrature(log_density, k=(0.1, 2.0), x0=(2.0, 8.0))


def assert_matches(posterior, answers):
    """The posterior is trusted, and its means and sds are right within Monte Carlo error."""
    assert posterior.trustworthy, posterior.verdict
    for name, (mean, sd, kurtosis) in answers.items():
        row = posterior.summary().loc[name]
        ess = min(row["ess_bulk"], row["ess_tail"])
        assert abs(row["mean"] - mean) < ERRORS * sd / np.sqrt(ess), name
        # Squares mix about half as fast as the draws themselves.
        assert abs(row["sd"] / sd - 1) < ERRORS * np.sqrt((kurtosis - 1) / (2 * ess)), name


def assert_passes_reference(case, folder):
    command = [sys.executable, REFERENCE / "compare", case, folder]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def write_model(path, tables):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {value(v)}" for k, v in item.items()) + "}"
        return json.dumps(item)

    sections = (
        f"[{name}]\n" + "".join(f"{json.dumps(k)} = {value(v)}\n" for k, v in table.items())
        for name, table in tables.items()
    )
    path.write_text("\n".join(sections), encoding="utf-8")
    return path
