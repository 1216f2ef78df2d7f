"""What the questions after a fit cost: profiles beside pyPESTO, an update, and prior sensitivity.

    python case_studies/benchmarks/questions.py PETAB BUILD [PART...]

PETAB has the folders boehm and bachmann from the PEtab benchmark collection, and AMICI compiles
into BUILD. The parts are boehm, bachmann and updates.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import CASES, show

import bayesbundle as bb
from bayesbundle.posterior.posterior import posterior_core
from bayesbundle.posterior.prior_sensitivity import with_prior_sensitivity

EXAMPLES = Path(bb.__file__).parent / "cli" / "examples"
# Each is fitted without its last row, which is then added.
UPDATED = {
    "lynx-hare": (CASES / "lynx_hare" / "model.toml", CASES / "lynx_hare" / "data.csv"),
    "an outbreak": (EXAMPLES / "sir" / "model.toml", EXAMPLES / "sir" / "data.csv"),
    "theophylline": (CASES / "theophylline" / "model.toml", CASES / "theophylline" / "data.csv"),
}


def timed(work, *args, **options):
    began = time.perf_counter()
    return work(*args, **options), time.perf_counter() - began


def profiled(path):
    """Return the profiles, with the CPU seconds of the search and of the profiles themselves."""
    marks = {}

    def progress(stage, done):
        marks.setdefault(str(stage), time.process_time())

    found = bb.profile(bb.Model.from_file(path), progress=progress)
    return found, marks["profile"] - marks["locate"], time.process_time() - marks["profile"]


def boehm(collection, builds):
    from peer_profiles import peer_intervals

    path = next((collection / "boehm").glob("*.yaml"))
    found, search, ours = profiled(path)
    theirs, intervals = peer_intervals(path, builds / "boehm")
    mine = found.summary().loc[list(intervals), ["low", "high"]].to_numpy()
    peer = np.array(list(intervals.values()))
    show("boehm: our search for the optimum", search, "CPU s")
    show("boehm: our nine profiles", ours, "CPU s")
    show("boehm: pyPESTO's, from the published optimum", theirs, "CPU s")
    show("  theirs over ours", theirs / ours, "times", least=20)
    show("  theirs over ours with our search", theirs / (ours + search), "times")
    show("  ends that only one calls open", np.sum(np.isnan(mine) != np.isnan(peer)), "")
    show("  largest difference of an end", 100 * np.nanmax(np.abs(mine / peer - 1)), "%")


def bachmann(collection, builds):
    (found, *_), seconds = timed(profiled, next((collection / "bachmann").glob("*.yaml")))
    summary = found.summary()
    show(f"bachmann: search and {len(summary)} profiles", seconds, "s", most=600)
    print(
        f"  log likelihood {found.run['log_likelihood']:.3f}, {summary.isna().sum().sum()} open "
        "ends"
    )
    print(f"  {found.verdict}")


def updates(collection, builds):
    for name, (model, path) in UPDATED.items():
        table = pd.read_csv(path, comment="#")
        earlier = bb.fit(model, table[:-1])
        bb.update(earlier, table[-1:])
        whole, fitting = timed(bb.fit, model, table)
        updated, updating = timed(bb.update, earlier, table[-1:])
        _, sensitivity = timed(with_prior_sensitivity, posterior_core(whole))
        mine, theirs = updated.summary(), whole.summary()
        show(f"{name}: a new fit", fitting, "s")
        show(
            f"  one more row, by {updated.run['update']['method']}",
            100 * updating / fitting,
            "%",
            most=10,
        )
        show(
            "  largest gap of a mean",
            ((mine["mean"] - theirs["mean"]) / theirs["sd"]).abs().max(),
            "sd",
        )
        show("  prior sensitivity", 100 * sensitivity / fitting, "%", most=5)


if __name__ == "__main__":
    logging.disable()
    parts = {part.__name__: part for part in (boehm, bachmann, updates)}
    for key in sys.argv[3:] or parts:
        parts[key](*map(Path, sys.argv[1:3]))
