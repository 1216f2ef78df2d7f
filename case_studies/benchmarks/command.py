"""The whole `fit` command on lynx-hare: the first after installing, later ones, and the first on a
processor other than the one that built the package. Building needs a package index."""

import csv
import json
import statistics
import tempfile
from pathlib import Path

from measure import CASES, Usage, python, show

from bayesbundle.native import archive


def fit(case: str, folder: Path, *options: object) -> tuple[Usage, float]:
    """The command's usage, and its smallest bulk ESS per second of sampling and verification."""
    files = (CASES / case / "model.toml", CASES / case / "data.csv")
    command = ("-P", "-m", "bayesbundle", "fit", *files, "--out", folder / "out", *options)
    usage = python(*command, PYTHONPATH=str(folder / "site"), XDG_CACHE_HOME=str(folder / "cache"))
    if usage.status:
        raise SystemExit(f"fit exited with {usage.status}:\n{usage.output}")
    with open(folder / "out" / "summary.csv", encoding="utf-8") as file:
        ess = min(float(row["ess_bulk"]) for row in csv.DictReader(file))
    seconds = json.loads((folder / "out" / "run.json").read_text())["seconds"]
    return usage, ess / (seconds["sample"] + seconds["verify"])


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        install = python("-m", "pip", "install", "--no-deps", "-t", folder / "site", CASES.parent)
        if install.status:
            raise SystemExit(f"pip exited with {install.status}:\n{install.output}")
        show("pip install, without dependencies", install.seconds, "s")
        first, _ = fit("lynx_hare", folder)
        show("lynx-hare, first command, with empty caches", first.seconds, "s", most=12)
        usages, speeds = zip(
            *(fit("lynx_hare", folder, "--seed", seed) for seed in (1, 2, 3)), strict=True
        )
        show("  later, median of 3", statistics.median(usage.seconds for usage in usages), "s")
        show("  peak memory", max(usage.megabytes for usage in (first, *usages)), "MB", most=1024)
        show("  sampling and verification, median of 3", statistics.median(speeds), "ESS/s")
        # On another processor model, only the baseline's kernels fit.
        (folder / "site" / "bayesbundle" / archive.file_name()).unlink()
        elsewhere, _ = fit("lynx_hare", folder)
        show("  first command with the baseline's kernels", elsewhere.seconds, "s", most=12)


if __name__ == "__main__":
    main()
