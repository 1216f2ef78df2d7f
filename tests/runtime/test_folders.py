"""No output destroys another file, a folder holds one run, and damage is noticed."""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest

import bayesbundle as bb
from bayesbundle.runtime.errors import InputWarning
from bayesbundle.runtime.folders import holding
from tests.cli.running import run
from tests.problems import ROOT

QUICK = ("--no-plots", "--engine", "solver")
RECEPTOR = ROOT / "case_studies" / "receptor" / "problem.yaml"
COMMANDS = {
    "fit": ("model.toml", "data.csv", *QUICK, "--seed"),
    "propagate": ("model.toml", "--times", 1, *QUICK, "--draws", 64, "--seed"),
    "calibrate": ("model.toml", "data.csv", "--fits", 20, "--workers", 1, *QUICK, "--seed"),
    "fit-many": ("model.toml", "many.csv", "--by", "set", "--engine", "solver", "--seed"),
    "map": ("model.toml", "data.csv", "--seed"),
    "simulate": ("model.toml", "--times"),
    "check": ("model.toml", "--no-plots"),
    "train": ("model.toml", "--steps", 20, "--seed"),
    "import": (),
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("new", "decay", ".")
    data = pd.read_csv("data.csv", comment="#")
    pd.concat([data.assign(set=x) for x in "ab"]).to_csv("many.csv", index=False)


def command(name, number, out="out"):
    """Two runs differ by their number."""
    last = {"check": ["", "data.csv", "many.csv"][number], "import": RECEPTOR}.get(name, number)
    out += "/bundle.safetensors" * (name == "train")
    return [name, "--out", out, *map(str, [*COMMANDS[name], last])]


def content(folder):
    files = (x for x in sorted(Path(folder).rglob("*")) if x.is_file())
    return {str(x.relative_to(folder)): x.read_bytes() for x in files}


def test_check_shows_what_was_understood():
    Path("t.csv").write_text("time,y,note\nh,mg,\n0,9,a\n1,,lost\n2,<4,\n")
    Path("m.toml").write_text(
        '[equations]\nx = "-k*x"\n[initial]\nx = 9\n[priors]\nk = "LogNormal(0, 1)"\n'
        '[observations]\ny = "Normal(x, 1)"\n[doses]\nx = { amount = 5, times = [1.5] }\n'
    )
    done = run("check", "m.toml", "t.csv", "--out", "out")
    short = ["Read 2 observations of y, at times 0 to 2.", "line 2: a row of units", "used: note"]
    for said in (*short, "line 4: no observation", "1 of them limits", "doses of x: 5 at 1.5"):
        assert said in done.out
    assert Path("out/cells.csv").read_text().splitlines()[1:] == [
        ",0.0,y,9.0,,3",
        ",2.0,y,4.0,<=,5",
    ]
    assert Path("out/prior_predictive.png").stat().st_size > 5000
    fitted = run("fit", "m.toml", "t.csv", "--out", "out", "--engine", "solver")
    assert all(x in fitted.out and x in Path("out/report.html").read_text() for x in short)


@pytest.mark.parametrize(
    "arguments",
    [
        ("train", "model.toml", "--out", "model.toml"),
        ("train", "model.toml", "--out", "data.csv"),
        ("fit", "model.toml", "summary.csv", "--out", "."),
        ("fit", "model.toml", "data.csv", "--out", "."),
        ("fit-many", "model.toml", "many.csv", "--by", "set", "--out", "."),
        ("check", "model.toml", "cells.csv", "--out", "."),
        ("simulate", "model.toml", "simulation.csv", "--out", "."),
    ],
)
def test_no_other_file_is_replaced(arguments):
    for name in ("summary", "cells", "simulation"):
        shutil.copy("data.csv", f"{name}.csv")
    before, done = content("."), run(*arguments)
    assert (done.status, "overwritten" in done.err, content(".")) == (2, True, before)


def test_a_users_bundle_stays_and_an_earlier_runs_goes(decay_fit):
    decay_fit.save("out")
    assert run(*command("fit", 1)).status == 0 and not Path("out/bundle.safetensors").exists()
    bb.Bundle.load("oscillator").save("out/bundle.safetensors")
    with pytest.warns(InputWarning, match="not from an earlier run"):
        decay_fit.save("out")
    assert run(*command("fit", 1)).status == 0
    assert bb.Bundle.load("out/bundle.safetensors").states == ("x", "v")


def test_one_run_at_a_time():
    with holding("out"):
        done = subprocess.run(
            [sys.executable, "-m", "bayesbundle", *command("fit", 1)], capture_output=True
        )
    assert done.returncode == 2 and b"another run" in done.stderr


# It forks before each run, which is killed at its nth change to a folder.
KILLER = """
import json, os, sys
from bayesbundle.cli import main

def run(arguments, moment):
    def count(event, given):
        writes = event == "open" and isinstance(given[1], str) and "w" in given[1]
        if writes or event in ("os.rename", "os.remove", "os.rmdir"):
            left[0] -= 1
            if left[0] == 0:
                os.kill(os.getpid(), 9)
    left, sys.argv[1:] = [moment], arguments
    sys.addaudithook(count)
    try:
        main()
    except SystemExit:
        pass

first, *others = json.loads(sys.argv[1])
run(*first)
for arguments, moment in others:
    if not os.fork():
        run(arguments, moment)
        os._exit(0)
    print("ended", os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


def results(folder):
    """What tells one run from another, by file. Timings differ."""
    found = {k: x for k, x in content(folder).items() if k.endswith((".csv", ".toml", "map.json"))}
    if Path(folder, "posterior.nc").exists():
        found["posterior.nc"] = bb.Posterior.load(folder)["k"].tobytes()
    elif Path(folder, "bundle.safetensors").exists():
        found["bundle"] = bb.Bundle.load(Path(folder, "bundle.safetensors")).error
    if Path(folder, "run.json").exists():
        found["run.json"] = json.loads(Path(folder, "run.json").read_text()).get("seed")
    return found, [x.name for x in Path(folder).rglob(".*")]


@pytest.mark.parametrize(
    "name",
    [x if x in ("propagate", "map") else pytest.param(x, marks=pytest.mark.long) for x in COMMANDS],
)
def test_a_kill_leaves_one_whole_run(name):
    resumes, changes = name in ("fit-many", "import"), {"import": 9, "train": 4}.get(name, 30)
    moments = random.Random(0).sample(range(1, changes + 1), min(changes, 10))
    moments = [1, 2, 3] if name in ("map", "simulate", "check") else moments
    run(*command(name, 1, "old"))
    for moment in [] if resumes else moments:
        shutil.copytree("old", str(moment))
    plan = [(command(name, 2, "new"), -1), *((command(name, 2, str(x)), x) for x in moments)]
    # Windows cannot fork, so each run has a process of its own, whose status is the signal.
    parts = [plan] if hasattr(os, "fork") else [[step] for step in plan]
    commands = ([sys.executable, "-c", KILLER, json.dumps(part)] for part in parts)
    ended = [subprocess.run(words, capture_output=True) for words in commands]
    assert any(b"ended -9" in x.stdout or x.returncode == 9 for x in ended), ended[-1].stderr
    for folder in map(str, moments):
        if resumes:
            again = run(*command(name, 2, folder))
            assert again.status == 0 or "exists already" in again.err
        # Even before anyone tidies up, no files of two runs stand side by side.
        visible = {k: x for k, x in content(folder).items() if k in content("old")}
        assert len({x == content("old")[k] for k, x in visible.items()}) < 2 or resumes
        # On Windows, a folder has a hidden file for as long as it is held.
        with holding(folder):
            pass
        assert results(folder) in [results("new"), results("old")][: 2 - resumes]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no limit on the size of a process's files")
def test_a_full_disk_leaves_the_old_run():
    run(*command("fit", 1))
    before, code = content("out"), "from bayesbundle.cli import main; main()"
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)); "
    # On a slow machine, a checkpoint would fall due and meet the limit first.
    limit += "from bayesbundle.runtime import checkpoint; checkpoint._SECONDS_APART = 1e9; "
    # Python would leave bytecode that the limit cut short.
    done = subprocess.run(
        [sys.executable, "-B", "-c", limit + code, *command("fit", 2)], capture_output=True
    )
    assert done.returncode == 2 and b"out/posterior.nc: cannot be written" in done.stderr
    assert {k: x for k, x in content("out").items() if "checkpoint" not in k} == before


@pytest.mark.parametrize("out", ["data.csv", "data.csv/below", "x" * 300])
def test_an_unusable_folder(out):
    done = run(*command("fit", 1, out))
    assert done.status == 2 and "cannot write" in done.err and "locate" not in done.err


def test_a_closed_pipe_loses_nothing():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "bayesbundle", *command("fit", 1)], stdout=writer, stderr=writer
    )
    os.close(writer)
    assert done.returncode == 0 and bb.Posterior.load("out").trustworthy


@pytest.mark.long
@pytest.mark.skipif(os.name == "nt", reason="on Windows, SIGTERM kills and cannot be handled")
def test_sigterm_leaves_no_worker():
    arguments = ["calibrate", "model.toml", "data.csv", "--out", "out", "--workers", "2"]
    options = {"stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-m", "bayesbundle", *arguments], **options) as process:
        next(line for line in process.stderr if line.startswith(b"train"))
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 130
    with pytest.raises(ProcessLookupError):
        for _ in range(200):
            os.killpg(process.pid, 0)
            time.sleep(0.1)


@pytest.mark.parametrize("name", ["posterior.nc", "bundle.safetensors"])
def test_damage_is_noticed(name, decay_fit):
    decay_fit.save("out")
    whole, rng = Path("out", name).read_bytes(), random.Random(0)
    for place in [0, 150, 700, len(whole) - 80, len(whole) - 1, *rng.sample(range(len(whole)), 8)]:
        for patch in (bytes([whole[place] ^ 1]), bytes(4096)):
            damaged = (whole[:place] + patch + whole[place + len(patch) :])[: len(whole)]
            Path("out", name).write_bytes(damaged)
            with pytest.raises(bb.InputError, match=name) if damaged != whole else nullcontext():
                bb.Posterior.load("out")


def test_results_of_other_equations_are_named(decay_fit):
    decay_fit.save("out")
    bb.Bundle.load("oscillator").save("out/bundle.safetensors")
    with pytest.warns(InputWarning, match="from another model, in which the states"):
        posterior = bb.Posterior.load("out")
    other = bb.Model(**posterior.model.to_dict() | {"equations": {"x": "-2*k*x"}})
    notes = bb.propagate(other, [1], inputs=posterior, engine="solver").run["notes"]
    assert "another model, in which the equation of x differs" in " ".join(notes)


@pytest.mark.long
def test_many_fits_resume_without_their_bundle():
    folder = shutil.copytree(ROOT / "tests/stored/format_1/many", "many")
    Path(folder, "bundle.safetensors").unlink()
    assert bb.Fits.load(folder)["b"]["k"].size
    options = {"by": "set", "out": "out"}
    first = bb.fit_many("model.toml", "many.csv", **options).summary()
    for path in (Path("out/bundle.safetensors"), next(Path("out/fits").iterdir())):
        path.unlink()
    pd.testing.assert_frame_equal(bb.fit_many("model.toml", "many.csv", **options).summary(), first)


@pytest.mark.parametrize(
    "arguments",
    [
        ("fit", "model.toml", "data.csv", "--chains", 10**6),
        ("fit", "model.toml", "data.csv", "--draws", 10**9),
        ("fit-many", "model.toml", "many.csv", "--by", "set", "--workers", 10**5),
        ("calibrate", "model.toml", "data.csv", "--fits", 10**9),
        ("propagate", "model.toml", "--times", 1, "--draws", 10**12),
        ("propagate", "model.toml", "--times", "0:1:1e-5"),
        ("simulate", "model.toml", "--times", "0:1:2e-6", "1:2:2e-6"),
        ("train", "wide.toml"),
    ],
)
def test_sizes_that_cannot_be_served(arguments):
    Path("wide.toml").write_text(Path("model.toml").read_text() + "[training]\nwidth = 1000000\n")
    done = run(*arguments, "--out", "out")
    assert done.status == 2 and re.search(r"(limit is|at most) [\d,]+", done.err), done.err
