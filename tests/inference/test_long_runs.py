"""Time limits, checkpoints and clusters. None of them may change a result of a set length."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import bayesbundle as bb
from bayesbundle.inference import pipeline, plan
from bayesbundle.inference.learn import joint_runner
from bayesbundle.inference.settings import FULL
from bayesbundle.runtime import checkpoint, jobs
from bayesbundle.runtime import progress as progress_lines
from bayesbundle.verdict.facts import SearchFacts
from tests.cli.running import run
from tests.problems import DECAY, assert_matches, decay_answer, decay_data, decay_model, write_model

# Two modes, so that every stage of the pipeline has work to do.
TABLES = DECAY | {
    "definitions": {"k": "r^2"},
    "priors": {"r": "Normal(0.3, 1)", "x0": "Normal(5, 3)"},
}
OPTIONS = {"draws": 1000, "evidence": True}
pytestmark = pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")


def fit(**options):
    return bb.fit(bb.Model(**TABLES), decay_data(), **OPTIONS | options)


@pytest.fixture(scope="module")
def whole():
    return fit()


@pytest.fixture
def files(tmp_path):
    decay_data().to_csv(tmp_path / "data.csv", index=False)
    return write_model(tmp_path / "model.toml", TABLES), tmp_path / "data.csv"


def assert_same(posterior, other):
    np.testing.assert_array_equal(posterior["r"], other["r"])
    assert posterior.run["log_evidence"] == other.run["log_evidence"]


def running_out_in(stage, monkeypatch, calls=3, minutes=60):
    """A `progress` that puts the clock forward, a little way into the stage."""
    seen, clock = [], time.monotonic

    def progress(name, done):
        seen.append(name)
        if seen.count(stage) == calls:
            monkeypatch.setattr(time, "monotonic", lambda: clock() + 60 * minutes)

    return progress


def test_run_json_lists_the_plans(whole):
    *earlier, last = whole.run["plans"]
    assert (earlier[0]["surrogate"], earlier[0]["replicas"]) == ("none", 1)
    assert earlier[0]["ended"] == "several_modes"
    assert not any(x["used"] for x in earlier)
    assert (last["sampler"], last["ended"], last["used"]) == ("nuts", "finished", True)
    assert last["replicas"] == len(whole.run["heats"]) == 5
    assert last["delayed_acceptance"] == whole.run["delayed_acceptance"]
    assert [x["ended"] for x in bb.fit(decay_model(), decay_data(), draws=20).run["plans"]][
        -1
    ] == "no_remedy"


@pytest.mark.parametrize(
    ("stage", "calls", "buys"),
    [
        ("locate", 1, "rest of the search"),
        ("locate", 9, "rest of the search"),
        ("train", 3, "exact and verified"),
        ("sample", 4, "more effective draws"),
        ("verify", 1, "verification"),
        ("evidence", 1, "log evidence"),
    ],
)
def test_a_fit_that_runs_out_of_time_says_so_and_resumes(
    whole, monkeypatch, tmp_path, stage, calls, buys
):
    with monkeypatch.context() as patch:
        cut = fit(
            minutes=30, checkpoint=tmp_path / "c", progress=running_out_in(stage, patch, calls)
        )
    assert not cut.trustworthy
    assert buys in cut.verdict
    assert cut.verified == (stage == "evidence")
    cut.save(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "run.json").read_text())["log_evidence"] is None
    assert bb.Posterior.load(tmp_path / "out").verdict == cut.verdict in repr(cut)
    resumed = fit(checkpoint=tmp_path / "c", resume=True)
    assert_same(resumed, whole)
    assert resumed.trustworthy
    assert ("checkpoint" in " ".join(resumed.run["notes"])) == (calls > 1 or stage != "locate")


@pytest.mark.parametrize(("minutes", "checked"), [(301, True), (340, False)])
def test_chains_that_have_converged_when_time_runs_out_are_checked(monkeypatch, minutes, checked):
    clock, tell, ticks = time.monotonic, jobs.Jobs.tell, []

    def telling(self, detail, cost_left):
        if self.current_stage == "sample" and detail.startswith("ESS"):
            ticks.append(detail)
            monkeypatch.setattr(time, "monotonic", lambda: clock() + 60 * minutes)
        tell(self, detail, cost_left)

    monkeypatch.setattr(jobs.Jobs, "tell", telling)
    monkeypatch.setattr(sys.modules["bayesbundle.inference.fit"], "FULL", replace(FULL, ess=20_000))
    cut = bb.fit(decay_model(), decay_data(), minutes=300)
    assert len(ticks) == 1
    assert cut.trustworthy == cut.verified == cut.run["finished"] == checked
    assert ("Time ran out" in " ".join(cut.run["notes"])) == checked
    if checked:
        assert_matches(cut, decay_answer(decay_data()))


def test_an_emulators_training_resumes_too(monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "_FEW_DIMENSIONS", 0)
    with monkeypatch.context() as patch:
        cut = fit(minutes=30, checkpoint=tmp_path, progress=running_out_in("train", patch, 12))
    assert cut.run["plans"][-1]["surrogate"] == "emulator"
    assert_same(fit(checkpoint=tmp_path, resume=True), fit())


def fit_cut_short_in_its_second_plan(monkeypatch, model):
    """The first plan's draws converge, but more are sought. Time runs out on tempered chains."""
    clock, sample = time.monotonic, joint_runner.JointRunner.sample

    def sampling(self):
        if self.plan.is_adapted:
            monkeypatch.setattr(time, "monotonic", lambda: clock() + 60 * 301)
        return sample(self)

    monkeypatch.setattr(plan, "_NEARLY", 1000)
    monkeypatch.setattr(joint_runner.JointRunner, "sample", sampling)
    cut = bb.fit(model, decay_data(), engine="solver", minutes=300)
    assert [x["ended"] for x in cut.run["plans"]] == ["few_effective_draws", "out_of_time"]
    assert [x["replicas"] for x in cut.run["plans"]] == [1, 5]
    return cut


def test_earlier_draws_that_stand_keep_their_own_plan(monkeypatch):
    cut = fit_cut_short_in_its_second_plan(monkeypatch, decay_model())
    assert cut.trustworthy
    assert [x["used"] for x in cut.run["plans"]] == [True, False]
    assert cut.run["heats"] == [1.0]
    assert_matches(cut, decay_answer(decay_data()))


def test_a_time_limit_does_not_bring_back_draws_that_later_chains_dispute(monkeypatch):
    """The search is made to miss a mode, which only the tempered chains then find."""
    locate = pipeline.locate

    def half_blind(search):
        located = locate(search)
        return replace(located, modes=located.modes[:1])

    monkeypatch.setattr(pipeline, "locate", half_blind)
    monkeypatch.setattr(pipeline.Fit, "_measure_coverage", lambda *_: None)
    cut = fit_cut_short_in_its_second_plan(monkeypatch, bb.Model(**TABLES))
    assert [x["code"] for x in cut.run["findings"]] == ["out_of_time"]
    assert not (cut.trustworthy or cut.run["converged"])
    assert 0 < np.mean(cut["r"] > 0) < 1


def test_draws_that_fail_a_check_in_overtime_can_be_resumed(monkeypatch, tmp_path):
    monkeypatch.setattr(joint_runner, "search_facts", lambda *_: SearchFacts(runs=40, successes=1))
    with monkeypatch.context() as patch:
        progress = running_out_in("verify", patch, 1, minutes=301)
        cut = fit(draws=None, minutes=300, checkpoint=tmp_path, progress=progress)
    assert not cut.run["finished"]
    assert "its limit of 300 minutes" in cut.verdict
    assert_same(fit(draws=None, checkpoint=tmp_path, resume=True), fit(draws=None))


@pytest.mark.parametrize("sampler", ["pyro", "emcee"])
def test_the_other_samplers_resume_too(monkeypatch, tmp_path, sampler):
    def other(**options):
        given = {"sampler": sampler, "draws": 60, "chains": 2, "engine": "solver"}
        return bb.fit(decay_model(), decay_data(), **given | options)

    with monkeypatch.context() as patch:
        cut = other(minutes=30, checkpoint=tmp_path, progress=running_out_in("sample", patch, 8))
    assert not cut.run["finished"]
    np.testing.assert_array_equal(other(checkpoint=tmp_path, resume=True)["k"], other()["k"])


def test_without_minutes_the_work_is_bounded_and_each_run_gets_further(
    whole, monkeypatch, tmp_path
):
    monkeypatch.setattr(jobs, "MOST_COST", 0.1 * jobs.SECOND)
    runs = [fit(checkpoint=tmp_path)]
    assert "limit on the work" in runs[0].verdict
    while not runs[-1].run["finished"] and len(runs) < 100:
        runs.append(fit(checkpoint=tmp_path, resume=True))
    assert_same(runs[-1], whole)


def test_a_killed_command_resumes_and_refuses_anything_else(whole, files, tmp_path):
    out = tmp_path / "out"
    options = ["--out", out, "--draws", "1000", "--evidence", "--no-plots"]
    eager = f"import {checkpoint.__name__} as c; c._SECONDS_APART = 0; import bayesbundle.cli as x"
    eager += "; x.main()"
    process = subprocess.Popen(
        [sys.executable, "-c", eager, "fit", *files, *options], stderr=subprocess.PIPE, text=True
    )
    next(line for line in process.stderr if line.startswith("train"))
    process.kill()
    process.communicate()
    saved = sorted((out / "checkpoint").glob("part-*"))

    decay_data(1).to_csv(tmp_path / "other.csv", index=False)
    model = write_model(tmp_path / "other.toml", TABLES | {"observations": {"y": "Normal(x, 0.4)"}})
    for arguments, what in (
        ((files[0], tmp_path / "other.csv"), "table of data"),
        ((model, files[1]), "model"),
        ((*files, "--seed", 1), "seed"),
    ):
        refused = run("fit", *arguments, *options, "--resume")
        assert (refused.status, f"has another {what}" in refused.err) == (2, True)
    assert sorted((out / "checkpoint").glob("part-*")) == saved

    done = run("fit", *files, *options, "--resume")
    assert (done.status, "went on from a checkpoint" in done.out) == (0, True)
    assert_same(bb.Posterior.load(out), whole)
    assert not (out / "checkpoint").exists()
    assert "no checkpoint" in run("fit", *files, *options, "--resume").err


def test_a_damaged_checkpoint_is_refused_or_replaced(whole, tmp_path):
    (tmp_path / "part-000000.safetensors").write_text("cut short")
    with pytest.raises(bb.InputError, match="cut short"):
        fit(checkpoint=tmp_path, resume=True)
    assert_same(fit(checkpoint=tmp_path), whole)


@pytest.mark.parametrize(("command", "record"), [("fit", "run.json"), ("map", "map.json")])
def test_spent_minutes_exit_3_with_what_there_is(files, tmp_path, command, record):
    done = run(command, *files, "--out", tmp_path, "--minutes", 1e-6)
    assert (done.status, "More time would buy" in done.out) == (3, True)
    assert json.loads((tmp_path / record).read_text())["trustworthy"] is False
    assert "minutes is -1" in run(command, *files, "--out", tmp_path, "--minutes", -1).err


def test_map_returns_its_best_point_so_far(monkeypatch):
    best = bb.find_map(decay_model(), decay_data())
    cut = bb.find_map(
        decay_model(), decay_data(), minutes=30, progress=running_out_in("polish", monkeypatch, 1)
    )
    assert not cut.trustworthy
    assert [finding["code"] for finding in cut.findings] == ["out_of_time"]
    assert cut.log_posterior == pytest.approx(best.log_posterior, abs=0.05)


def test_a_long_fit_is_not_silent(monkeypatch, capsys):
    monkeypatch.setattr(jobs, "_QUIET", 0)
    monkeypatch.setattr(progress_lines, "_SECONDS_APART", 0)
    fit(draws=None)
    lines = capsys.readouterr().err.splitlines()
    assert any(all(part in line for part in ("sample", "ESS", "R-hat", "left")) for line in lines)


def test_on_dask_with_a_worker_killed_midway(whole):
    import distributed

    given = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **given) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def progress(stage, done):
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if stage == "train" and busy and not killed:
                killed.append(busy[0])
                os.kill(pids[busy[0]], signal.SIGKILL)

        assert_same(fit(scheduler=cluster.scheduler_address, progress=progress), whole)
        assert killed
        cluster.scale(1)
        model = bb.Model(**TABLES)
        assert bb.find_map(model, decay_data(), scheduler=client) == bb.find_map(
            model, decay_data()
        )


def test_unfinished_draws_are_credited_to_the_plan_that_took_them(monkeypatch):
    def out_of_time(*_):
        raise jobs.OutOfTime("it was told to")

    monkeypatch.setattr(joint_runner.phases, "adapt", out_of_time)
    monkeypatch.setattr(plan, "_FEW_DIMENSIONS", 0)
    run = fit().run
    assert [(x["replicas"], x["used"]) for x in run["plans"]] == [(1, True), (5, False)]
    assert run["heats"] == [1.0]
