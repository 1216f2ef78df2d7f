"""The main job, and files, folders and kernels, on whatever platform this is.

`make test-platforms` runs these under wine and qemu, where there is no torch.
"""

import ctypes
import importlib
import json
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import bayesbundle as bb
from bayesbundle.cli.quoting import command_text
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import total
from bayesbundle.expressions.machine_code import Formulas, Routine
from bayesbundle.expressions.parse import FUNCTIONS, parse
from bayesbundle.native import kernels, sources
from bayesbundle.runtime.files import make_folder, write_text
from bayesbundle.runtime.folders import holding, new_run, refuse_overwriting, settle

on_windows = pytest.mark.skipif(os.name != "nt", reason="only Windows has this")


def write_run(folder, number):
    with new_run(folder, "calibrate", {"format": 1, "versions": {}, "number": number}) as staging:
        write_text(staging / "summary.csv", str(number))


def numbers_in(folder):
    run = json.loads((folder / "run.json").read_text())
    return run["number"], int((folder / "summary.csv").read_text())


def test_a_fit_is_right_and_survives_saving(tmp_path):
    """The level has a normal prior and normal noise, so its posterior is known."""
    model = bb.Model(
        equations={"x": "-x*(1 + sin(t)^2 + cos(t)^2)/2"},
        initial={"x": "a"},
        priors={"a": "Normal(0, 10)"},
        observations={"y": "Normal(x, 0.1)"},
    )
    shape = np.exp(-(times := np.array([0.5, 1, 2])))
    bb.fit(model, {"time": times, "y": 3 * shape}).save(tmp_path / "a fit é")
    posterior, precision = bb.Posterior.load(tmp_path / "a fit é"), shape @ shape / 0.01 + 0.01
    assert posterior.trustworthy
    assert posterior["a"].mean() == pytest.approx(3, abs=0.15 * precision**-0.5)
    assert posterior["a"].std() == pytest.approx(precision**-0.5, rel=0.1)


def test_every_kernel_loads():
    for path in sources.kernel_files():
        importlib.import_module(sources.module_name(path))
    for module, _, name in (key.rpartition(".") for key in kernels.objects()):
        assert getattr(sys.modules[module], name).address


@pytest.mark.parametrize("pull", ["", " - (x^2 + y^2 - 1)*x", " - 1e6*(x^2 + y^2 - 1)*x"])
def test_linear_plain_and_stiff_equations_follow_a_circle(pull):
    model = bb.Model(equations={"x": f"y{pull}", "y": "-x"}, initial={"x": 0, "y": 1})
    times = np.arange(1.0, 7)
    np.testing.assert_allclose(bb.simulate(model, times)["x"], np.sin(times), atol=1e-5)


def test_generated_code_finds_every_function():
    """LLVM may call others than those written, such as one for a sine with its cosine."""
    calls = [f"{name}(x)" for name, (count, _) in FUNCTIONS.items() if count == 1]
    exprs = [parse(x.replace("cosh(x", "cosh(1 + x")) for x in (*calls, "x^x", "2^x", "10^x")]
    Routine([["x"]], once=exprs).run(0, np.array([0.3]), found := np.zeros(len(exprs)))
    np.testing.assert_allclose(found, evaluate(exprs, {"x": 0.3}), rtol=1e-13)


def test_generated_code_may_keep_many_values_on_the_stack_of_a_thread():
    """Some systems make a function probe a frame that is larger than a page."""
    terms = [parse(f"x + {i}") for i in range(1, 1001)]
    first = total(terms)
    code = Formulas([["x"]], [[total(first * term for term in terms)]])
    function, x = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2)(code.address), np.ones(2)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(function, x.ctypes.data, x[1:].ctypes.data).result()
    assert x[1] == 501_500**2


def test_a_folder_that_cannot_be_written_is_refused_at_once(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    with pytest.raises(bb.InputError, match="cannot write into this folder"):
        make_folder(tmp_path)


def test_only_the_scratch_files_of_ended_processes_are_removed(tmp_path):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass
    names = [f".bayesbundle-{x}-0.csv" for x in (os.getpid(), "mine", ended.pid, 4_999_996)]
    for name in names:
        (tmp_path / name).touch()
    assert sorted(path.name for path in make_folder(tmp_path).iterdir()) == names[:2]


def test_a_held_folder_keeps_others_out(tmp_path):
    with holding(tmp_path), ThreadPoolExecutor(1) as pool:
        assert "another run is writing" in str(pool.submit(write_run, tmp_path, 1).exception())
    write_run(tmp_path, 2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.json", "summary.csv"]


@on_windows
def test_a_result_that_is_open_costs_neither_the_old_run_nor_the_new(tmp_path):
    write_run(tmp_path, 1)
    with open(tmp_path / "summary.csv"):
        for attempt in (
            lambda: refuse_overwriting(tmp_path, "calibrate", ["summary.csv"]),
            lambda: write_text(tmp_path / "summary.csv", "0"),
            lambda: write_run(tmp_path, 2),
            lambda: settle(tmp_path),
        ):
            with pytest.raises(bb.InputError, match="open in another program"):
                attempt()
            assert numbers_in(tmp_path) == (1, 1)
    settle(tmp_path)
    assert numbers_in(tmp_path) == (2, 2)


@on_windows
def test_cmd_reads_a_printed_command(tmp_path):
    words = ["my data\\a b.csv", "R&D\\", "k=1,2", "it's"]
    (script := tmp_path / "show.py").write_text("import sys; print(sys.argv[1:])")
    command = command_text([Path(sys.executable), script, *words])
    assert subprocess.check_output(command, shell=True, text=True).strip() == str(words)


@on_windows
def test_maths_comes_from_one_runtime():
    from llvmlite import binding

    model = bb.Model(equations={"x": "exp(sin(t))*erf(k)"}, initial={"x": 0})
    assert math.isfinite(bb.simulate(model, [1], values={"k": 1})["x"][0])
    for name in ("exp", "sin", "pow", "erf", "log1p"):
        theirs = ctypes.cast(getattr(ctypes.CDLL("ucrtbase"), name), ctypes.c_void_p).value
        assert binding.address_of_symbol(name) == theirs
