"""bayesbundle beside its peers, each in a process of its own. It prints a Markdown table.

    python case_studies/benchmarks/peers.py [PROBLEM ...] [--seconds S] [--without PEER ...]

docs/performance.md explains the columns.
"""

import argparse
import json
import math
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from measure import python, show
from peer_samplers import PEERS
from problems import HERE, PROBLEMS

# A first posterior has this many effective draws of every parameter.
ESS = 2000


@dataclass
class Row:
    megabytes: float
    first: float = math.nan
    speed: float = math.nan
    verified_speed: float = math.nan
    ess: float = math.nan
    means: np.ndarray | None = None
    sds: np.ndarray | None = None
    seconds: dict | None = None
    gradient: float = math.nan


def ours(problem, engine, folder):
    """The median of three whole commands, or one if it is slow."""
    data, out, rows = folder / "data.csv", folder / "out", []
    columns = np.column_stack(list(problem.data.values()))
    np.savetxt(data, columns, "%.17g", ",", header=",".join(problem.data), comments="")
    for seed in (1, 2, 3):
        options = ("--out", out, "--engine", engine, "--no-plots", "--seed", seed)
        usage = python("-m", "bayesbundle", "fit", problem.model, data, *options)
        run = json.loads((out / "run.json").read_text())
        if usage.status or run["engine"] != engine:
            raise SystemExit(f"fit exited with {usage.status}:\n{usage.output}")
        table = np.genfromtxt(out / "summary.csv", None, delimiter=",", names=True, encoding="utf8")
        table = table[[list(table["parameter"]).index(name) for name in problem.names]]
        ess, seconds = table["ess_bulk"].min(), run["seconds"]
        speeds = (ess / seconds["sample"], ess / (seconds["sample"] + seconds["verify"]))
        rows.append(
            Row(usage.megabytes, usage.seconds, *speeds, ess, table["mean"], table["sd"], seconds)
        )
        if usage.seconds > 15:
            break
    row = sorted(rows, key=lambda row: row.speed)[len(rows) // 2]
    row.first = np.median([row.first for row in rows])
    return row


def theirs(problem, name, peer, seconds, folder):
    launched, path = time.time(), folder / "draws.npy"
    # An empty cache, so that Stan compiles its model as it would for a new problem.
    with tempfile.TemporaryDirectory() as cache:
        usage = python(HERE / "peer_samplers.py", peer, name, seconds, path, XDG_CACHE_HOME=cache)
    if usage.status:
        return Row(usage.megabytes)
    facts, draws = usage.last_json(), np.load(path)
    if "gradient" in facts:
        return Row(usage.megabytes, gradient=facts["gradient"])
    ess = facts.get("ess") or python("-c", _ESS, path).last_json()
    draws[..., : problem.positive] = np.exp(draws[..., : problem.positive])
    speed, moments = ess / facts["seconds"], (draws.mean((0, 1)), draws.std((0, 1)))
    return Row(
        usage.megabytes, facts["began"] - launched + ESS / speed, speed, speed, ess, *moments
    )


# In a process of its own: a child's peak memory counts that of its parent.
_ESS = """import sys, arviz, numpy
print(min(float(arviz.ess(x)) for x in numpy.load(sys.argv[1]).transpose(2, 0, 1)))"""


def line(name, engine, row, bundle):
    if row.means is None:
        speed = f"{1e3 * row.gradient:,.0f} ms a gradient" if row.gradient > 0 else "failed"
        return f"| {name} | {engine} | | {speed} | | {row.megabytes:,.0f} | | |"
    gap = np.max(np.abs(row.means - bundle.means) / bundle.sds)
    saved = ESS / row.verified_speed - ESS / bundle.verified_speed
    payoff = math.ceil(bundle.seconds["train"] / saved) if saved > 0 else "never"
    compared = "|" if row is bundle else f"{gap:.2f} | {payoff}"
    speeds = " | ".join(f"{x:,.{int(x < 10)}f}" for x in (row.speed, row.verified_speed))
    return (
        f"| {name} | {engine} | {row.first:,.1f} | {speeds} | {row.megabytes:,.0f} | {compared} |"
    )


def ratios(name, rows):
    bundle, outside = rows["bundle"], [rows[p] for p in PEERS if p in rows and rows[p].speed > 0]
    own = 10 * (name in ("fitzhugh-nagumo", "hires"))
    show(f"{name}: sampling, over our solver's", bundle.speed / rows["solver"].speed, "times", own)
    if outside:
        main, fastest = name == "lynx-hare", max(row.speed for row in outside)
        show("  over the fastest peer's", bundle.speed / fastest, "times", 50 if main else 20)
        share = bundle.first / min(row.first for row in outside)
        show("  first posterior, over the fastest peer's", share, "times", most=0.5 * main)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seconds", type=float, default=10, help="of each peer's sampling")
    parser.add_argument("--without", nargs="*", default=[], choices=list(PEERS))
    options, results = parser.parse_args(), {}
    print("| problem | engine | first posterior, s | ESS/s | verified | MB | gap, sd | payoff |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as temporary:
        for name in options.problems:
            problem, folder, rows = PROBLEMS[name](), Path(temporary), results.setdefault(name, {})
            for engine in ("bundle", "solver", *(p for p in PEERS if p not in options.without)):
                if problem.stiff and "torchdiffeq" in engine:
                    continue  # It has no differentiable stiff solver.
                if engine in PEERS:
                    rows[engine] = theirs(problem, name, engine, options.seconds, folder)
                else:
                    rows[engine] = ours(problem, engine, folder)
                print(line(name, engine, rows[engine], rows["bundle"]), flush=True)
    for name, rows in results.items():
        ratios(name, rows)


if __name__ == "__main__":
    main()
