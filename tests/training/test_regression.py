import numpy as np
import pytest
import torch

from bayesbundle.bundle.network import Network
from bayesbundle.training.optimisers import Soap, learning_rate
from bayesbundle.training.regression import Pass


@pytest.mark.parametrize("activation", ["silu", "tanh"])
@pytest.mark.parametrize("skip", [False, True])
def test_the_hand_written_gradient_equals_autograd(activation, skip):
    rng = np.random.default_rng(0)
    shapes = Network.random(rng, 3, (5, 4), 2, activation, skip).layers
    layers = [rng.normal(size=layer.shape) for layer in shapes]
    z, targets, weights = rng.normal(size=(7, 3)), rng.normal(size=(7, 2)), rng.random((7, 1))
    forward = Pass(Network(layers, activation), z)
    gradients = forward.gradients(2 * weights * (forward.outputs - targets) / 7)
    tensors = [torch.tensor(layer, requires_grad=True) for layer in layers]
    error = Network(tensors, activation)(torch.tensor(z)) - torch.tensor(targets)
    expected = (torch.tensor(weights) * error**2).sum(1).mean()
    for ours, theirs in zip(gradients, torch.autograd.grad(expected, tensors), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
def test_soap_solves_a_badly_conditioned_problem(convert):
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.logspace(0, -3, 8)
    hessian, answer = convert(mixing @ mixing.T), convert(rng.normal(size=(8, 3)))
    layer = 0 * answer
    optimiser = Soap([layer])
    for step in range(1000):
        optimiser.step([hessian @ (layer - answer)], learning_rate(0.05, step / 1000))
    assert abs(layer - answer).max() < 0.02
