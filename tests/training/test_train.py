import inspect
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import torch

import bayesbundle as bb
from bayesbundle.bundle.bundle import bundle_core
from bayesbundle.bundle.flow import Flow
from bayesbundle.model.tables import TRAINING_OPTIONS
from bayesbundle.ode import solver
from bayesbundle.training import loop, propagated_residual, scaling, task, workers
from bayesbundle.training.optimisers import Plateau
from bayesbundle.training.recipe import PRESETS, Phase, make_recipe
from tests import problems
from tests.cli.running import run
from tests.problems import decay_model

BOX = {"time": {"end": 5}, "ranges": {"k": [0.4, 1.1], "x0": [3.5, 6.5]}}
SMALL = {"width": 24, "depth": 2}
T, K, X0 = np.linspace(0, 5, 23), np.linspace(0.4, 1.1, 9)[:, None], np.linspace(3.5, 6.5, 7)
ignore_problems = pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")


def true_error(bundle):
    return np.abs(bundle(T, k=K, x0=X0).numpy()[..., 0] - X0[:, None] * np.exp(-K[..., None] * T))


@pytest.fixture(scope="module")
def pointwise():
    return bb.train(decay_model(**BOX), method="residual", steps=400, activation="tanh", **SMALL)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 1e-3),
        ({"form": "pointwise"}, 5e-3),
        ({"method": "residual"}, 5e-3),
        ({"method": "residual", "form": "basis"}, 5e-3),
        ({"method": "residual", "ramp": "linear", "skip": False}, 2e-2),
        ({"method": "residual", "loss": "plain", "decay": 0.3}, 1e-2),
        ({"method": "residual", "loss": "plain", "decay": "horizon", "curriculum": True}, 3e-2),
        ({"method": "residual", "loss": "plain", "optimiser": "adam", "learning_rate": 0.01}, 0.1),
        ({"method": "residual", "device": "cpu:0"}, 5e-3),
        ({"device": "cpu:0"}, 1e-3),
    ],
    ids=str,
)
def test_each_recipe_learns_the_closed_form_and_knows_its_error(options, most):
    bundle = bb.train(decay_model(**BOX), steps=1500, batch=256, **SMALL, **options)
    errors = true_error(bundle)
    assert errors.mean() < most
    assert errors[..., 0].max() == 0
    # The grid includes the box's edges, where errors are larger.
    assert errors.mean() / 3 < bundle.error["x"]["mean"] < 1.3 * errors.mean()
    assert np.all(errors.max((0, 1)) <= 2 * bundle.error_bound(T))


def test_residual_training_never_calls_the_solver(monkeypatch):
    real_run, calls = loop.Loop.run, []

    def counted(*args, **kwargs):
        calls.append(1)
        return solver.solve(*args, **kwargs)

    def checked_run(*args):
        real_run(*args)
        assert len(calls) == 1  # The held-out points, which only `stamp` looks at.

    monkeypatch.setattr(task, "solve", counted)
    monkeypatch.setattr(scaling, "solve", counted)
    monkeypatch.setattr(loop.Loop, "run", checked_run)
    bundle = bb.train(decay_model(**BOX), method="residual", form="basis", steps=600, **SMALL)
    assert true_error(bundle).mean() < 0.03


@pytest.mark.parametrize("method", ["solver", "residual"])
def test_units_do_not_matter(method):
    ranges = {"k": [0.4e-6, 1.1e-6], "x0": [3.5e9, 6.5e9]}
    model = decay_model(time={"start": 1e6, "end": 6e6}, ranges=ranges)
    plain, scaled = (
        bb.train(m, method=method, steps=400, **SMALL) for m in (decay_model(**BOX), model)
    )
    assert scaled.error["x"]["mean"] / 1e9 == pytest.approx(plain.error["x"]["mean"], rel=0.3)


def test_a_state_that_grows_far_and_a_name_that_is_both_start_and_rate():
    model = bb.Model(
        equations={"x": "r*x*(1 - x/(100*r))"},
        initial={"x": "r"},
        time={"end": 8},
        ranges={"r": [1, 1.2]},
    )
    bundle, t = bb.train(model, method="residual", steps=2000, **SMALL), np.linspace(0, 8, 30)
    assert np.abs(bundle(t, r=1.1)[:, 0].numpy() - 110 / (1 + 99 * np.exp(-1.1 * t))).max() < 2


@pytest.mark.parametrize("loss", ["propagated", "plain"])
def test_an_implicit_equation(loss):
    implicit = {"x": "d(x)^3 + d(x) + (k*x)^3 + k*x"}
    model = bb.Model(implicit=implicit, initial={"x": 1}, time={"end": 2}, ranges={"k": [0.5, 1]})
    bundle, t = bb.train(model, method="residual", loss=loss, steps=300, **SMALL), T * 0.4
    assert np.abs(bundle(t, k=0.8)[:, 0].numpy() - np.exp(-0.8 * t)).max() < 0.005
    assert bundle.error["x"]["mean"] < 0.003


def test_an_implicit_mass_matrix_is_solved_exactly():
    implicit = {"a": "d(b) + d(c) - a", "b": "2*d(a) + d(b) + b"}
    model = bb.Model(equations={"c": 0}, implicit=implicit, initial={"a": 1, "b": 0, "c": 0})
    states = solver.solve(model._spec.system, [1.0], np.zeros(0)).states
    expected = torch.matrix_exp(torch.tensor([[-0.5, -0.5], [1, 0]], dtype=torch.float64))[:, 0]
    np.testing.assert_allclose(states[0, 1:], expected, rtol=1e-7)


def test_ranges_default_to_the_priors_central_mass():
    priors = {"k": "Uniform(0.4, 1.1)", "x0": "Normal(5, 0.5)"}
    bundle = bb.train(decay_model(time={"end": 5}, priors=priors), steps=100, **SMALL)
    assert bundle.ranges["k"] == (0.4, 1.1)
    assert bundle.ranges["x0"] == pytest.approx((5 - 1.288, 5 + 1.288), abs=0.01)


def test_a_pointwise_bundle_serves_a_fit(pointwise):
    posterior = bb.fit(decay_model(), problems.decay_data(), bundle=pointwise)
    problems.assert_matches(posterior, problems.decay_answer(problems.decay_data()))
    assert (posterior.bundle.form, posterior.run["divergences"]) == ("pointwise", 0)
    assert posterior.run["bundle_share"] > 0.99
    assert posterior.to_arviz().sample_stats["n_steps"].mean() < 5


def test_the_flow_equals_autograd_in_every_form(pointwise, decay_fit):
    in_logs = replace(bundle_core(pointwise), logarithmic=np.array([True]))
    for core in (bundle_core(pointwise), bundle_core(decay_fit.bundle), in_logs):
        flow, inputs = Flow(core.system, core.schedule, T, core), np.array([5, 0.7])
        states, jacobian, inside = flow.with_jacobian(inputs)
        plain, tensor = core.at(torch.tensor(T)), torch.tensor(inputs)
        assert inside
        np.testing.assert_allclose(states, plain(tensor), rtol=1e-10)
        np.testing.assert_allclose(
            jacobian, torch.autograd.functional.jacobian(plain, tensor).mT, 1e-9
        )


def test_a_target_error_stops_early_or_warns():
    bundle = bb.train(decay_model(**BOX), target_error=2e-3, steps=20_000, **SMALL)
    assert bundle.error["x"]["mean"] < 2.4e-3
    assert bundle_core(bundle).training["steps"] < 2000
    with pytest.warns(bb.UntrustworthyWarning, match="the target was 1e-12"):
        bb.train(decay_model(**BOX), target_error=1e-12, steps=64, **SMALL)


@pytest.mark.parametrize("method", ["solver", "residual"])
def test_resuming_after_ctrl_c_gives_the_uninterrupted_result(method, tmp_path):
    options = {"method": method, "steps": 200, "checkpoint": tmp_path / "c", **SMALL}

    def interrupt(stage, done):
        if done > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bb.train(decay_model(**BOX), progress=interrupt, **options)
    with pytest.raises(bb.InputError, match="another seed"):
        bb.train(decay_model(**BOX), resume=True, seed=1, **options)
    seen = []
    resumed = bb.train(
        decay_model(**BOX), resume=True, progress=lambda _, x: seen.append(x), **options
    )
    assert min(seen[1:]) > 0.5
    assert not (tmp_path / "c").exists()
    np.testing.assert_array_equal(
        true_error(resumed), true_error(bb.train(decay_model(**BOX), **options))
    )


@ignore_problems
@pytest.mark.parametrize(
    "options",
    [{}, {"form": "pointwise"}, {"method": "residual"}, {"method": "residual", "loss": "plain"}],
    ids=str,
)
def test_a_seed_gives_one_result_on_any_number_of_cores(options, monkeypatch):
    real_run, results, threads = workers.TrainingJob._run, [], []

    def watched(job):
        threads[-1].add(threading.get_ident())
        real_run(job)

    monkeypatch.setattr(workers.TrainingJob, "_run", watched)
    monkeypatch.setattr(workers, "_LEAST_SHARD_WORK", 3e5)
    monkeypatch.setattr("bayesbundle.training.train._VALIDATION_SIZE", 0)
    for cores in (1, 2, 5):
        threads.append(set())
        monkeypatch.setattr(workers, "core_count", lambda cores=cores: cores)
        bundle = bb.train(decay_model(**BOX), steps=25, width=72, depth=3, batch=384, **options)
        results.append(np.concatenate(bundle_core(bundle).network.layers, None))
    assert len(threads[0]) == 1 < len(threads[2])
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])
    assert not any(thread.name.startswith("train") for thread in threading.enumerate())


def test_an_error_in_a_worker_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(workers, "core_count", lambda: 2)
    begun = threading.Event()
    with workers.TrainingThreads() as pool:
        job = pool.start(lambda: begun.set() or 1 / 0)
        begun.wait()
        with pytest.raises(ZeroDivisionError):
            job.result()


def test_the_command_resumes_after_a_kill(tmp_path):
    model = problems.write_model(tmp_path / "m.toml", problems.DECAY | BOX | {"training": SMALL})
    command = ["train", model, "--out", tmp_path / "b", "--steps", 4000]
    code = "import bayesbundle.training.loop as l, bayesbundle.cli as c\n"
    code += "l._SAVE_SECONDS = 0.1; c.main()"
    with subprocess.Popen([sys.executable, "-c", code, *map(str, command)]) as process:
        while not (tmp_path / "b.checkpoint").exists() and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    assert "Add --resume" in run(*command).err
    assert run(*command, "--resume").status == 0
    shown = run("inspect", tmp_path / "b").out
    assert all(part in shown for part in ("dx/dt = -k*x", "k: 0.4 to 1.1", "99th", "estimates"))


def test_a_loss_that_turns_nan_keeps_the_last_good_weights(monkeypatch):
    real = propagated_residual.PropagatedResidual.gradients

    def failing(self, rng, done):
        loss, gradients = real(self, rng, done)
        return (loss, gradients) if done < 0.8 else (np.nan, [g * np.nan for g in gradients])

    monkeypatch.setattr(propagated_residual.PropagatedResidual, "gradients", failing)
    with pytest.warns(bb.UntrustworthyWarning, match="NaN at step 320.*last good weights"):
        bundle = bb.train(decay_model(**BOX), method="residual", steps=400, **SMALL)
    assert true_error(bundle).mean() < 0.05


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"time": {}}, {}, r"Add \[time\] end"),
        ({"priors": {}, "ranges": {"k": [1, 2]}}, {}, "'x0' has no range"),
        ({"training": {"widht": 3}}, {}, r"\[training\].*Did you mean 'width'"),
        ({}, {"minutes": -1}, "positive"),
        ({}, {"curriculum": True}, "residual method"),
        ({}, {"preset": "paper"}, "preset cannot be"),
        ({}, {"device": "abacus"}, "cannot use the device"),
        ({}, {"resume": True, "checkpoint": "nowhere"}, "no checkpoint"),
        ({"equations": {"x": "k*x^2"}}, {}, "solver fails in 100% of the region"),
        (
            {"doses": {"x": {"amount": 1}}},
            {"method": "residual"},
            "need the solver method",
        ),
    ],
)
def test_bad_requests_are_refused(changes, options, message):
    with pytest.raises(bb.InputError, match=message):
        bb.train(decay_model(**BOX | changes), **options)


@ignore_problems
@pytest.mark.parametrize(
    ("preset", "system", "weights"),
    [
        ("paper-three-body", "three_body", 6 * 128 + 7 * 129 * 128 + 129 * 4),
        ("paper-fitzhugh-nagumo", "fitzhugh_nagumo", 8 * 121 + 7 * 129 * 121 + 129 * 2),
        ("paper-oscillator-4", "oscillator", 5 * 4 + 5 * 4 + 5 * 2),
    ],
)
def test_presets_build_the_papers_networks(preset, system, weights):
    core = bundle_core(bb.train(system, preset=preset, steps=2, batch=16))
    assert (core.network.size, core.network.activation) == (weights, "tanh")
    assert (core.form.rate, set(core.form.scale)) == (1, {1})


def test_presets_have_the_papers_schedules():
    assert all(make_recipe({"preset": preset}).phases[-1].until == 1 for preset in PRESETS)
    phases, plateau = make_recipe({"preset": "paper-three-body"}).phases, Plateau()
    rates = [plateau.rate(phases, batch / 36e6, 1.0) for batch in (0, 1e5, 2.1e5, 4.2e5, 5e6, 9e6)]
    assert rates == [1e-3, 1e-3, 5e-4, 2.5e-4, 1e-6, 1e-5]
    falling = Plateau()
    assert {falling.rate([Phase(1, 1, 0.15)], i / 10, 0.4**i) for i in range(10)} == {1}


def test_the_training_table_has_the_options_of_train():
    of_the_call = {"model", "checkpoint", "resume", "seed", "progress"}
    assert inspect.signature(bb.train).parameters.keys() - of_the_call == set(TRAINING_OPTIONS)


def test_the_residual_method_finds_units_for_a_stiff_start_at_rest_and_a_state_that_falls_far():
    """r falls as 1000 exp(-k t). x starts at rest, and soon follows 1/r - 1/1000."""
    model = bb.Model(
        time={"end": 5},
        equations={"r": "-k*r", "x": "300*(1/r - 0.001 - x)"},
        initial={"r": 1000, "x": 0},
        ranges={"k": [1, 1.4]},
    )
    bundle, k = bb.train(model, method="residual", steps=500, **SMALL), 1.2
    r, x = bundle(5.0, k=k)[0].tolist()
    assert r == pytest.approx(1000 * np.exp(-5 * k), rel=0.05)
    assert x == pytest.approx(np.exp(5 * k) / 1000 * 300 / (300 + k) - 0.001, rel=0.05)
