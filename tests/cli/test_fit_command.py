import json
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

from tests.cli.running import run
from tests.problems import DECAY, LYNX_HARE, decay_data, write_model


@pytest.fixture
def files(tmp_path):
    decay_data().to_csv(tmp_path / "data.csv", index=False)
    return write_model(tmp_path / "model.toml", DECAY), tmp_path / "data.csv"


def test_the_demo_writes_everything(tmp_path):
    done = run("fit", LYNX_HARE / "model.toml", LYNX_HARE / "data.csv", "--out", tmp_path)
    assert done.status == 0
    assert "can be trusted" in done.out
    assert "sample" in done.err
    expected = "bundle.safetensors corner.png fit.png posterior.nc report.html run.json summary.csv"
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(expected.split())
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert ",".join(summary) == "parameter,mean,sd,q05,q50,q95,ess_bulk,ess_tail,r_hat"
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["verified"], record["engine"], record["seed"]) == (True, "bundle", 0)
    assert set(record["seconds"]) == {"locate", "train", "sample", "verify"}
    assert "numba" in record["versions"]


def test_too_few_draws_exit_3_with_results_and_no_stale_pictures(files, tmp_path):
    run("fit", *files, "--out", tmp_path, "--draws", 10, "--no-plots")
    (tmp_path / "corner.png").write_text("from that fit")
    done = run("fit", *files, "--out", tmp_path, "--draws", 20, "--no-plots")
    assert done.status == 3
    assert "Do not trust" in done.out
    assert (tmp_path / "summary.csv").exists()
    assert not (tmp_path / "corner.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--engine", "solvr"], "Did you mean 'solver'"),
        (["--chains", "0"], "chains is 0"),
        (["--seed", "-1"], "seed is -1"),
        (["--bundle", "nowhere"], "nowhere: cannot be read"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_leaves_nothing(files, tmp_path, options, message):
    done = run("fit", *files, "--out", tmp_path / "out", *options)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err
    assert not (tmp_path / "out").exists()


def test_a_bad_folder_is_refused_before_the_work(files):
    done = run("fit", *files, "--out", files[1] / "out")
    assert done.status == 2
    assert "locate" not in done.err


def test_another_command_does_not_overwrite_a_fit(files, tmp_path):
    assert run("fit", *files, "--out", tmp_path, "--no-plots").status == 0
    before = (tmp_path / "summary.csv").read_text()
    done = run("propagate", files[0], "--times", 1, "--out", tmp_path)
    assert (done.status, "would be overwritten" in done.err) == (2, True)
    assert (tmp_path / "summary.csv").read_text() == before


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send one process a SIGINT")
def test_ctrl_c_stops_the_chains(files, tmp_path):
    options = [
        "--out",
        tmp_path / "out",
        "--draws",
        "10000000",
        "--chains",
        "1",
        "--engine",
        "solver",
    ]
    process = subprocess.Popen(
        [sys.executable, "-m", "bayesbundle", "fit", *files, *options],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        next(line for line in process.stderr if line.startswith("sample"))
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert (process.returncode, "Traceback" in said, "--resume" in said) == (130, False, True)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["checkpoint"]
