import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import bayesbundle as bb
from bayesbundle.batch import shared_bundle
from bayesbundle.batch.workers import Failure, open_workers
from tests.cli.running import run
from tests.problems import DECAY, assert_matches, decay_answer, decay_data, decay_model, write_model

COUNT = 40
SETS = {str(i): decay_data(i, k=0.5 + 0.01 * i, x0=4.5 + i % 3 / 2)[i % 2 :] for i in range(COUNT)}
DATA = pd.concat(SETS, names=["site"]).reset_index("site").sort_values("time", kind="stable")


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    return bb.fit_many(decay_model(), DATA, by="site", out=tmp_path_factory.mktemp("m"), workers=1)


def test_each_data_set_gets_its_own_right_posterior(fits):
    assert fits.trustworthy
    assert fits.run["findings"] == []
    assert list(fits) == list(SETS)
    assert fits.status()["ess"].min() >= 400
    assert fits.status()["bundle_share"].min() > 0.9
    for label in list(SETS)[::5]:
        assert_matches(fits[label], decay_answer(SETS[label]))
    pd.testing.assert_frame_equal(fits.summary().loc["7"], fits[7].summary())
    assert fits["7"].to_arviz().observed_data["observed"].size == len(SETS["7"])


def test_a_killed_run_resumes_and_two_workers_give_what_one_does(fits, tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    files, out = (write_model(tmp_path / "m.toml", DECAY), tmp_path / "data.csv"), tmp_path / "out"
    command = ["fit-many", *files, "--by", "site", "--out", out]
    process = subprocess.Popen([sys.executable, "-m", "bayesbundle", *command, "--workers", "1"])
    while len(list(out.glob("fits/[!.]*"))) < 3 and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    process.wait()
    finished = {path: path.stat().st_mtime_ns for path in out.glob("fits/[!.]*")}
    assert 3 <= len(finished) < COUNT

    assert run(*command, "--workers", 2).status == 0
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert json.loads((out / "run.json").read_text())["resumed"] == len(finished)
    pd.testing.assert_frame_equal(bb.Fits.load(out).summary(), fits.summary(), check_exact=True)
    header = "site,parameter,mean,sd,q05,q50,q95,ess_bulk,ess_tail,r_hat\n"
    assert (out / "summary.csv").read_text().startswith(header)

    refused = run(*command, "--seed", 1)
    assert (refused.status, "another seed" in refused.err) == (2, True)


def test_a_failure_stops_no_other_and_only_what_changed_is_fitted_again(
    fits, tmp_path, monkeypatch
):
    good = DATA[DATA["site"].isin(list("0123"))].reset_index(drop=True)
    bad = good.astype({"y": object})
    bad.loc[bad.index[bad["site"] == "1"][0], "y"] = "oops"
    options = {"by": "site", "out": tmp_path, "bundle": fits.bundle}
    fit = shared_bundle.Fitter.fit
    with (
        monkeypatch.context() as patch,
        pytest.warns(bb.UntrustworthyWarning, match="Failed: 1, 2"),
    ):
        patch.setattr(
            shared_bundle.Fitter, "fit", lambda s, i: 1 / 0 if i.label == "2" else fit(s, i)
        )
        first = bb.fit_many(decay_model(), bad, **options)
    assert list(first.status()["status"]) == ["trustworthy", "failed", "failed", "trustworthy"]
    assert first.run["findings"] == [
        {"code": "failed_fits", "severity": "problem", "text": "Failed: 1, 2."}
    ]
    assert "'oops' is not a finite number" in first.status().loc["1", "remarks"]
    with pytest.raises(bb.InputError, match="ZeroDivisionError"):
        first["2"]

    good.loc[good["site"] == "3", "y"] += 0.1
    second = bb.fit_many(decay_model(), good, **options)
    assert (second.trustworthy, second.run["resumed"]) == (True, 1)
    assert second["3"]["x0"].mean() > fits["3"]["x0"].mean()
    np.testing.assert_array_equal(second["2"]["k"], fits["2"]["k"])


def test_a_data_set_outside_the_bundle_is_still_right(fits):
    data = decay_data(k=1.3, x0=7.0)
    far = bb.fit_many(decay_model(), data.assign(site="far"), by="site", bundle=fits.bundle)
    assert_matches(far["far"], decay_answer(data))


def test_too_few_draws_exit_3(tmp_path):
    DATA[DATA["site"] == "0"].to_csv(tmp_path / "data.csv", index=False)
    files = (write_model(tmp_path / "m.toml", DECAY), tmp_path / "data.csv")
    done = run("fit-many", *files, "--by", "site", "--out", tmp_path / "out", "--draws", 20)
    assert (done.status, "Do not trust: 0" in done.out) == (3, True)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"by": "sites"}, "Did you mean 'site'"),
        (DATA.drop(columns="y"), {}, "no column 'y'"),
        (DATA.assign(site=None), {}, "the label is missing"),
        (DATA, {"workers": 0}, "workers is 0"),
        (DATA, {"scheduler": 5}, "address, or a Client"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_of_the_whole_table_stops_the_run(tmp_path, data, options, message):
    with pytest.raises(bb.InputError, match=message):
        bb.fit_many(decay_model(), data, **{"by": "site", "out": tmp_path / "out"} | options)
    assert not (tmp_path / "out").exists()


def test_a_job_that_kills_its_worker_fails_alone():
    def work(number):
        return os._exit(1) if number == 2 else -number

    with open_workers(2, None, 5) as pool:
        results = dict(pool.map(work, range(5), 5))
    assert isinstance(results.pop(2), Failure)
    assert results == {0: 0, 1: -1, 3: -3, 4: -4}


@pytest.mark.long
def test_on_dask_with_a_worker_killed_midway(fits):
    import distributed

    given = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **given) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def progress(stage, done):
            if stage == "fit" and done > 0.2 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        found = bb.fit_many(
            decay_model(), DATA, by="site", scheduler=cluster.scheduler_address, progress=progress
        )
    assert not victims
    pd.testing.assert_frame_equal(found.summary(), fits.summary(), check_exact=True)
