"""`fit --minutes 10` on PEtab problems, and what `map` reaches without their nominal values.

    python case_studies/benchmarks/petab_fits.py PETAB [CASE ...]

PETAB has a folder for each case, with its YAML file. It prints the rows of a Markdown table.
MAP_MINUTES=0 leaves `map` out.
"""

import csv
import json
import os
import sys
import tempfile
import tomllib
from pathlib import Path

import tomli_w
from measure import python

import bayesbundle as bb

MINUTES, MAP_MINUTES = 10, float(os.environ.get("MAP_MINUTES", 1))
HEADER = (
    *("problem", "parameters", "seconds", "MB", "least ESS", "trusted"),
    *("log likelihood: nominal", "best draw", "`map` without nominal"),
)
BEST_OF = 500


def command(*arguments):
    return python("-m", "bayesbundle", *arguments)


def best_draw(path, out):
    posterior, names = bb.Posterior.load(out), bb.Model.from_file(path).parameters
    step = posterior[names[0]].size // BEST_OF + 1
    return bb.log_likelihood(path, values={k: posterior[k].ravel()[::step] for k in names}).max()


def without_nominal(path, out):
    command("import", path, "--out", out)
    tables = tomllib.loads((out / "model.toml").read_text("utf-8"))
    tables.pop("nominal", None)
    (out / "model.toml").write_text(tomli_w.dumps(tables), "utf-8")
    command("map", out / "model.toml", out / "data.csv", "--out", out, "--minutes", MAP_MINUTES)
    return bb.log_likelihood(path, values=json.loads((out / "map.json").read_text())["parameters"])


def row(path, out):
    usage = command("fit", path, "--out", out, "--minutes", MINUTES)
    names = bb.Model.from_file(path).parameters
    with open(out / "summary.csv", encoding="utf-8") as file:
        ess = min(
            float(x["ess_bulk"] or 0) for x in csv.DictReader(file) if x["parameter"] in names
        )
    print(
        path.parent.name, *json.loads((out / "run.json").read_text())["problems"], file=sys.stderr
    )
    return (
        *(path.parent.name, len(names), f"{usage.seconds:.0f}", f"{usage.megabytes:,.0f}"),
        *(f"{ess:,.0f}", "yes" if usage.status == 0 else "no"),
        *(f"{bb.log_likelihood(path):.1f}", f"{best_draw(path, out):.1f}"),
        f"{without_nominal(path, out / 'map'):.1f}" if MAP_MINUTES else "",
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    print("|", " | ".join(HEADER), "|")
    for case in sys.argv[2:] or sorted(x.name for x in folder.iterdir() if x.is_dir()):
        with tempfile.TemporaryDirectory() as name:
            cells = row(next((folder / case).glob("*.yaml")), Path(name))
        print("|", " | ".join(map(str, cells)), "|", flush=True)
