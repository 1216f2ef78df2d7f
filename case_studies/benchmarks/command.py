"""The whole `fit` command on lynx-hare, with the kernels compiling and then cached."""

import csv
import json
import statistics
import tempfile
from pathlib import Path

from measure import CASES, Usage, python, show


def fit(case: str, folder: Path, *options: object) -> tuple[Usage, float]:
    """The command's usage, and its smallest bulk ESS per second of sampling."""
    files = (CASES / case / "model.toml", CASES / case / "data.csv")
    command = ("-m", "bayesbundle", "fit", *files, "--out", folder / "out", *options)
    usage = python(*command, NUMBA_CACHE_DIR=str(folder / "cache"))
    if usage.status:
        raise SystemExit(f"fit exited with {usage.status}:\n{usage.output}")
    with open(folder / "out" / "summary.csv", encoding="utf-8") as file:
        ess = min(float(row["ess_bulk"]) for row in csv.DictReader(file))
    return usage, ess / json.loads((folder / "out" / "run.json").read_text())["seconds"]["sample"]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cold, _ = fit("lynx_hare", folder)
        show("lynx-hare, first command ever", cold.seconds, "s", most=60)
        usages, speeds = zip(
            *(fit("lynx_hare", folder, "--seed", s) for s in (1, 2, 3)), strict=True
        )
        show(
            "lynx-hare, command, median of 3",
            statistics.median(u.seconds for u in usages),
            "s",
            most=15,
        )
        show("lynx-hare, peak memory", max(u.megabytes for u in (cold, *usages)), "MB", most=1024)
        show("lynx-hare, sampling, median of 3", statistics.median(speeds), "ESS/s", least=25_000)


if __name__ == "__main__":
    main()
