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
        facts += record["problems"]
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
