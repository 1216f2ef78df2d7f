"""Fit the models in case_studies/field_studies, whose data this project may not pass on.

    python field_studies.py DATA [NAME...] [--out FOLDER]

DATA has a folder for each study, with its data.csv and any other table that the model reads.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import pandas as pd

import bayesbundle as bb

MODELS = Path(__file__).parents[1] / "field_studies"
# Didinium's first rows are a transient, and are left out.
TRANSIENT = 10
# It was sampled every half day. The table's own times are rough, and one is out of order.
SPACING = 0.5


def study(name: str, folder: Path) -> tuple[bb.Model, pd.DataFrame]:
    with tempfile.TemporaryDirectory() as beside:
        for table in (folder / name).glob("*.csv"):
            shutil.copy(table, beside)
        model = bb.Model.from_file(shutil.copy(MODELS / f"{name}.toml", beside))
    data = pd.read_csv(folder / name / "data.csv")
    if name == "didinium":
        data = data[TRANSIENT:].assign(time=[SPACING * i for i in range(len(data) - TRANSIENT)])
    return model, data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", default=sorted(x.stem for x in MODELS.glob("*.toml")))
    parser.add_argument("--out", type=Path, help="a folder for the results")
    options = parser.parse_args()
    for name in options.names:
        model, data = study(name, options.data)
        began = time.perf_counter()
        posterior = bb.fit(model, data, minutes=5)
        seconds, summary = time.perf_counter() - began, posterior.summary()
        print(f"{name}: {seconds:.0f} s, least ESS {summary['ess_bulk'].min():.0f}")
        print(posterior.verdict, summary.round(3).to_string(), sep="\n", flush=True)
        if options.out:
            posterior.save(options.out / name)


if __name__ == "__main__":
    main()
