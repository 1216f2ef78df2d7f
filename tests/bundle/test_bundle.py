import json
import pickle

import numpy as np
import pytest
import safetensors.numpy
import torch

import bayesbundle as bb
from bayesbundle.runtime.array_files import pack, read_arrays


def test_a_bundle_broadcasts_is_exact_at_the_start_and_is_as_good_as_it_says(decay_fit):
    bundle, t = decay_fit.bundle, np.linspace(0, 5, 41)
    k, x0 = np.array([[0.65], [0.7], [0.75]]), np.array([4.9, 5.1])
    x = bundle(t, k=k, x0=x0).numpy()
    assert x.shape == (3, 2, 41, 1)
    assert np.all(x[:, :, 0, 0] == x0)
    error = np.abs(x[..., 0] - x0[:, None] * np.exp(-k[..., None] * t))
    assert error.max() < bundle.error["x"]["max"] < 0.05


def test_gradients_in_inputs_and_time(decay_fit):
    t, k, x0 = (
        torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([0.3, 2.2], 0.7, 5)
    )
    assert torch.autograd.gradcheck(lambda t, k, x0: decay_fit.bundle(t, k=k, x0=x0), (t, k, x0))
    start = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(decay_fit.bundle(start, k=k, x0=x0).sum(), start)
    assert slope.item() == pytest.approx(-3.5, rel=0.01)


@pytest.mark.parametrize(
    ("t", "inputs", "message"),
    [
        (1, {"k": 9, "x0": 5}, r"k = 9 is outside the bundle's range, 0\.\d+ to"),
        (1, {"k": -1, "x0": 5}, "k = -1 is outside"),
        (1, {"k": np.nan, "x0": 5}, "k = nan is outside"),
        (6, {"k": 0.7, "x0": 5}, "t = 6 is outside the time span, 0 to 5"),
        ([[1]], {"k": 0.7, "x0": 5}, "flat list"),
        (1, {"kk": 0.7, "x0": 5}, "Did you mean 'k'"),
        (1, {"k": 0.7}, "'x0' is missing"),
        (1, {"k": [0.7] * 2, "x0": [5] * 3}, "broadcast"),
    ],
)
def test_a_bundle_never_extrapolates(decay_fit, t, inputs, message):
    with pytest.raises(bb.InputError, match=message):
        decay_fit.bundle(t, **inputs)


def test_the_corners_around_an_ellipsoid_are_outside(decay_fit):
    corner = {"k": decay_fit.bundle.ranges["k"][0], "x0": decay_fit.bundle.ranges["x0"][1]}
    assert not decay_fit.bundle.contains(**corner)
    with pytest.raises(bb.InputError, match="together"):
        decay_fit.bundle(1, **corner)


def test_a_bundle_survives_its_file_and_pickling(decay_fit, tmp_path):
    original = decay_fit.bundle
    original.save(tmp_path / "b")
    for copy in (bb.Bundle.load(tmp_path / "b"), pickle.loads(pickle.dumps(original))):
        assert torch.equal(copy([1, 2], k=0.7, x0=5), original([1, 2], k=0.7, x0=5))
        assert repr(copy) == repr(original)


def test_bad_files_are_refused(decay_fit, tmp_path):
    path = tmp_path / "b.safetensors"
    decay_fit.bundle.save(path)
    whole, (arrays, notes) = path.read_bytes(), read_arrays(path, "bundle")
    newer = {"bayesbundle": json.dumps({**notes, "format": 3})}
    cases = [
        (whole[:-40], "cut short"),
        (b"", "cut short"),
        (pickle.dumps(arrays), "not a bundle"),
        (whole[:-40] + bytes(range(40)), "checksum"),
        (safetensors.numpy.save(arrays), "not a bayesbundle bundle"),
        (safetensors.numpy.save(arrays, newer), "format 3.*Upgrade"),
    ]
    for content, message in cases:
        path.write_bytes(content)
        with pytest.raises(bb.InputError, match=f"b.safetensors: .*{message}"):
            bb.Bundle.load(path)
    del notes["checksum"]
    path.write_bytes(pack("bundle", arrays | {"layer.1": arrays["layer.1"][:5]}, notes))
    with pytest.raises(bb.InputError, match="do not fit together"):
        bb.Bundle.load(path)
