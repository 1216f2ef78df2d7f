"""Each export gives what its bundle does, and nothing outside its region."""

import copy
import ctypes
import json
import shutil
import subprocess
import warnings
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import bayesbundle as bb
from bayesbundle.bundle.bundle import bundle_core
from tests.cli.running import run
from tests.problems import SEED


def dosed():
    """It has an ellipsoid, doses, a state learned as a log, and names beyond ASCII."""
    model = bb.Model(
        equations={"x": "-κ*x", "y": "-y"},
        initial={"x": 0, "y": "2 + cos(a)*erf(a) + log1p(a)"},
        doses={"x": {"amount": 5, "times": [0, 1]}},
        priors={"κ": "LogNormal(0, 0.1)", "a": "LogNormal(0, 0.1)"},
    )
    return bb.propagate(model, [0.5, 2], draws=1024, seed=SEED).bundle


def backward(**options):
    model = bb.Model(
        time={"start": 3, "end": 1},
        equations={"x": "k*x"},
        initial={"x": "where(k > 0.1, 1, 2)"},
        ranges={"k": [0.01, 1]},
    )
    return bb.train(model, form="pointwise", steps=150, width=16, depth=2, **options)


MAKERS = {
    "shipped": lambda: bb.Bundle.load("three_body"),
    "dosed": dosed,
    "pointwise": backward,
    "the paper's": lambda: backward(activation="tanh", skip=False, ramp="linear"),
}


@pytest.fixture(scope="module", params=MAKERS)
def case(request):
    """A bundle, with times and inputs of which the last three are outside, and its own states."""
    bundle, rng = MAKERS[request.param](), np.random.default_rng(SEED)
    region, (start, end) = bundle_core(bundle).region, bundle.time_span
    inputs, times = region.decode(region.draw(rng, 20)), start + (end - start) * rng.random(20)
    times[:3] = start, end, (start + end) / 2
    rows = zip(times[:-3], inputs, strict=False)
    states = [bundle(t, **dict(zip(bundle.inputs, x, strict=True)))[0].numpy() for t, x in rows]
    times[-1], inputs[-2, 0], inputs[-3, -1] = end + (end - start) / 100, 99, np.nan
    return bundle, times, inputs, np.vstack([states, np.full((3, len(bundle.states)), np.nan)])


def test_the_module_follows_its_dtype_and_device_and_has_the_bundles_gradients(case):
    bundle, times, inputs, states = case
    module, t, x = copy.deepcopy(bundle.to_torch()), torch.tensor(times), torch.tensor(inputs)
    np.testing.assert_allclose(module(t, x), states, 1e-10, 1e-12)
    ours = torch.autograd.functional.jacobian(module, (t[5:6], x[5:6]))
    theirs = torch.autograd.functional.jacobian(
        lambda t, x: bundle(t, **dict(zip(bundle.inputs, x[0], strict=True))), (t[5:6], x[5:6])
    )
    torch.testing.assert_close(ours, theirs)
    single = module.float()(t.float(), x.float())
    assert single.dtype == torch.float32
    np.testing.assert_allclose(single, states, 1e-4, 1e-4)
    assert module.to("meta")(t.to("meta"), x.to("meta")).shape == states.shape


def test_onnx(case, tmp_path):
    bundle, times, inputs, states = case
    bundle.export(path := tmp_path / "b.onnx")
    onnx.checker.check_model(path, full_check=True)
    session = onnxruntime.InferenceSession(path)
    (found,) = session.run(["states"], {"t": times, "inputs": inputs})
    # The one function in float32 is erf.
    np.testing.assert_allclose(found, states, 1e-7, 1e-9)
    facts = {k: json.loads(x) for k, x in session.get_modelmeta().custom_metadata_map.items()}
    assert tuple(facts["inputs"]) == bundle.inputs and facts["error"] == bundle.error
    assert {key: tuple(x) for key, x in facts["ranges"].items()} == bundle.ranges


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_c(case, tmp_path):
    bundle, times, inputs, states = case
    bundle.export(tmp_path / "b.c")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "b.c", "-o", "b.so", "-lm"], check=True, cwd=tmp_path)
    library, found = ctypes.CDLL(tmp_path / "b.so"), np.zeros_like(states)
    library.bundle.argtypes = [ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p]
    rows = zip(times, inputs, found, strict=True)
    codes = [library.bundle(t, x.ctypes.data, out.ctypes.data) for t, x, out in rows]
    assert codes == [0] * 17 + [1, 1, 2]
    np.testing.assert_allclose(found, states, 1e-10, 1e-12)
    names = (ctypes.c_char_p * len(bundle.inputs)).in_dll(library, "bundle_input_names")
    assert tuple(x.decode() for x in names) == bundle.inputs
    errors = (ctypes.c_double * 3).in_dll(library, "bundle_errors")
    assert list(errors) == list(bundle.error[bundle.states[0]].values())


def test_the_command_replaces_only_its_own_files(tmp_path):
    for name in ("b.c", "b.onnx", "b.c", "b.onnx"):
        assert run("export", "oscillator", "--out", tmp_path / name).status == 0
    (tmp_path / "main.c").write_text("int main(void) {}")
    assert "overwritten" in run("export", "oscillator", "--out", tmp_path / "main.c").err
    assert "neither .onnx nor .c" in run("export", "oscillator", "--out", tmp_path / "b.txt").err


@pytest.mark.parametrize("name", ["three_body", "rebound_pendulum"])
def test_the_error_bound_is_of_use_where_the_papers_is_infinite(name):
    bundle, rng = bb.Bundle.load(name), np.random.default_rng(SEED)
    inputs = {key: rng.uniform(*ends, 500) for key, ends in bundle.ranges.items()}
    times = np.linspace(*bundle.time_span, 30)
    misses = bundle(times, **inputs) - bb.solve(
        bb.Model.from_file(name), times, **inputs, rtol=1e-10
    )
    largest, bound = misses.norm(dim=-1).amax(0).numpy(), bundle.error_bound(times)
    assert (
        np.all(largest <= bound + 1e-12) and bound[-1] < np.ptp(bundle(times, **inputs).numpy()) / 5
    )


def test_a_call_on_numbers_equals_one_on_tensors():
    bundle, inputs = bb.Bundle.load("oscillator"), {"x0": [[0.5], [0.1]], "v0": 0, "k": [1, 1.5]}
    tensors = {key: torch.tensor(x, dtype=torch.float64) for key, x in inputs.items()}
    torch.testing.assert_close(bundle([0, 2], **inputs), bundle([0, 2], **tensors))


def test_a_fast_start_is_within_the_bound_and_a_late_start_widens_no_span():
    tables = {"equations": {"x": "-k*x"}, "initial": {"x": 1}, "ranges": {"k": [500, 2000]}}
    options = {"form": "pointwise", "steps": 200, "width": 16, "depth": 2}
    with warnings.catch_warnings(action="ignore"):
        bundle = bb.train(bb.Model(time={"end": 10}, **tables), **options)
    times, rates = np.geomspace(1e-5, 1e-2, 7), np.linspace(500, 2000, 9)
    misses = bundle(times, k=rates)[..., 0].numpy() - np.exp(-np.outer(rates, times))
    assert np.all(np.abs(misses) <= bundle.error_bound(times))
    core = bundle_core(bundle)
    late = bb.Bundle(replace(core, system=replace(core.system, start=1e9), end=1e9 + 10))
    assert late.to_torch()(torch.tensor([1e9 + 11], dtype=float), torch.tensor([[600.0]])).isnan()
    with pytest.raises(bb.InputError, match="outside the time span"):
        late(1e9 + 11, k=600)


def test_a_traced_module_takes_any_number_of_rows():
    module, t, x = bb.Bundle.load("oscillator").to_torch(), torch.ones(5), torch.full((5, 3), 0.7)
    with warnings.catch_warnings(action="ignore"):
        traced = torch.jit.trace(module, (t[:2], x[:2]))
    torch.testing.assert_close(traced(t, x), module(t, x))
