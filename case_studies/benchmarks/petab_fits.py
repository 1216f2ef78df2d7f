"""`fit --minutes 10` on PEtab problems, from their files alone: no nominal value is a start.

    python case_studies/benchmarks/petab_fits.py PETAB [CASE ...]

PETAB has a folder for each case, with its YAML file. It prints the rows of a Markdown table.
"""

import csv
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from measure import python

import bayesbundle as bb

MINUTES, SEED = 10, 7
HEADER = ("problem", "parameters", "seconds", "MB", "least ESS", "trusted", "best draw")
BEST_OF = 400


def without_nominal(folder, to):
    """Return the path of a copy of the problem in which no estimated value has a nominal one."""
    path = next(Path(shutil.copytree(folder, to)).glob("*.yaml"))
    for name in np.atleast_1d(yaml.safe_load(path.read_text())["parameter_file"]):
        table = pd.read_csv(to / name, sep="\t", dtype=str)
        table.loc[table["estimate"].astype(float) == 1, "nominalValue"] = ""
        table.to_csv(to / name, sep="\t", index=False)
    return path


def best_draw(path, out):
    posterior, names = bb.Posterior.load(out), bb.Model.from_file(path).parameters
    step = posterior[names[0]].size // BEST_OF + 1
    return bb.log_likelihood(path, values={k: posterior[k].ravel()[::step] for k in names}).max()


def row(folder, scratch):
    path, out = without_nominal(folder, scratch / "problem"), scratch / "results"
    flags = ("--out", out, "--minutes", MINUTES, "--seed", SEED, "--no-plots")
    usage, names = (
        python("-m", "bayesbundle", "fit", path, *flags),
        bb.Model.from_file(path).parameters,
    )
    with open(out / "summary.csv", encoding="utf-8") as file:
        ess = min(
            float(x["ess_bulk"] or 0) for x in csv.DictReader(file) if x["parameter"] in names
        )
    print(folder.name, *json.loads((out / "run.json").read_text())["problems"], file=sys.stderr)
    return (
        *(folder.name, len(names), f"{usage.seconds:.0f}", f"{usage.megabytes:,.0f}"),
        *(f"{ess:,.0f}", "yes" if usage.status == 0 else "no", f"{best_draw(path, out):.1f}"),
    )


if __name__ == "__main__":
    cases = Path(sys.argv[1])
    print("|", " | ".join(HEADER), "|")
    for case in sys.argv[2:] or sorted(x.name for x in cases.iterdir() if x.is_dir()):
        with tempfile.TemporaryDirectory() as name:
            print("|", " | ".join(map(str, row(cases / case, Path(name)))), "|", flush=True)
