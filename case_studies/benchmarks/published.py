"""Whole commands on published problems, on each of the SEEDS.

    python case_studies/benchmarks/published.py FOLDER [COMMAND:CASE ...]

FOLDER has a folder for each case, with model.toml and data.csv, and a script `compare CASE DIR`
that holds a result against an outside answer.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import CASES, python, show

import bayesbundle as bb

EASIER = ("boehm", "bertozzi", "bruno", "rahman", "swiss_covid", "soil_carbon", "flat_prior")
FAULTS = (
    *("trough_times", "short_window", "daily_lamp", "steep_switch", "log_of_zero"),
    *("draining_tank", "sliding_switch", "stiff_bounce", "lagged_dose", "weekly_deaths"),
)
# The seconds that each may take.
TARGETS = (
    {("fit", case): 120 for case in EASIER}
    | {("fit", case): 90 for case in FAULTS}
    | {("map", case): 240 for case in ("sneyd", "fiedler", "crauste")}
    | {("fit", case): 600 for case in ("sneyd", "fiedler")}
)
SEEDS = os.environ.get("SEEDS", "1").split()
# Where a posterior has mass far from its best-known mode: a parameter and its range there.
FAR = {
    "swiss_covid": ("eta", 0, 0.1),
    "rahman": ("lg_behavioural_change_rate", -9, -6.6),
    "boehm": ("lg_k_exp_homo", -1.2, 5),
}


def far_mass(out: Path, name: str, low: float, high: float) -> str:
    draws = bb.Posterior.load(out)[name]
    far = (draws > low) & (draws < high)
    whole, rest = (f"{x.mean():.3f} ± {x.std():.3f}" for x in (draws, draws[~far]))
    return f"{far.mean():.2%} has {name} in ({low}, {high}): it is {whole}, and {rest} without"


def run(folder: Path, command: str, case: str, seed: str, out: Path) -> None:
    source = folder / case if (folder / case).is_dir() else CASES.parent / "tests" / "faults" / case
    files, options = (
        (source / "model.toml", source / "data.csv"),
        ["--evidence"] * (command == "fit"),
    )
    usage = python("-m", "bayesbundle", command, *files, "--out", out, "--seed", seed, *options)
    show(f"{command} {case}, seed {seed}", usage.seconds, "s", most=TARGETS.get((command, case), 0))
    facts = [f"exit {usage.status}", f"{usage.megabytes:.0f} MB"]
    if command == "fit" and usage.status in (0, 3):
        record = json.loads((out / "run.json").read_text())
        with open(out / "summary.csv", encoding="utf-8") as file:
            facts.append(f"ESS {min(float(row['ess_bulk']) for row in csv.DictReader(file)):,.0f}")
        facts += [f"{stage} {seconds:.0f} s" for stage, seconds in record["seconds"].items()]
        facts.append(f"log evidence {record['log_evidence']:.2f} ± {record['log_evidence_se']:.2f}")
        facts += record["problems"] + ([far_mass(out, *FAR[case])] if case in FAR else [])
    if command == "map" or "posterior" in json.loads((source / "expected.json").read_text()):
        compared = subprocess.run(
            [sys.executable, folder / "compare", source, out], capture_output=True, text=True
        )
        facts += compared.stdout.splitlines()[-1:]
    print("   ", ", ".join(facts), flush=True)


if __name__ == "__main__":
    for command, case in [word.split(":") for word in sys.argv[2:]] or TARGETS:
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as name:
                run(Path(sys.argv[1]), command, case, seed, Path(name))
