"""The written-out gradient and optimisers, held to published ones."""

import numpy as np
import pytest
import torch
from pytorch_optimizer import SOAP

from bayesbundle.bundle.network import Network
from bayesbundle.training.backpropagation import Pass, ShardedPass
from bayesbundle.training.optimisers import Adam, Soap, learning_rate
from bayesbundle.training.workers import TrainingThreads, shards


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


def test_the_sharded_float32_gradient_equals_that_of_torchs_layers():
    rng, rows = np.random.default_rng(0), 4001
    network = Network.random(rng, 3, (96, 96), 2)
    network.layers[-1][:] = rng.normal(size=network.layers[-1].shape)
    z, bar = rng.standard_normal((rows, 3), np.float32), rng.standard_normal((rows, 2), np.float32)
    assert len(shards(rows, network.size)) > 2
    with TrainingThreads() as workers:
        gradients = ShardedPass(network, z, workers).gradients(bar)
    first, middle, last = tensors = [
        torch.tensor(layer, dtype=torch.float64, requires_grad=True) for layer in network.layers
    ]
    linear, silu = torch.nn.functional.linear, torch.nn.functional.silu
    hidden = silu(linear(torch.tensor(z).double(), first[1:].T, first[0]))
    hidden = silu(linear(hidden, middle[:-1].T, middle[-1]))
    total = (linear(hidden, last[:-1].T, last[-1]) * torch.tensor(bar)).sum()
    for ours, theirs in zip(gradients, torch.autograd.grad(total, tensors), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * float(theirs.abs().max()))


def test_adam_equals_torchs():
    ours, theirs = np.ones((3, 2)), torch.ones(3, 2, dtype=torch.float64)
    mine, reference = Adam([ours]), torch.optim.Adam([theirs], 0.01)
    for gradient in np.random.default_rng(0).normal(size=(20, 3, 2)):
        mine.step([gradient], 0.01)
        theirs.grad = torch.tensor(gradient)
        reference.step()
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_soap_equals_pytorch_optimizers_while_the_eigenvectors_stay():
    """The two renew their bases differently: ours exactly, and theirs by one power iteration. So
    these gradients share their singular vectors, and their singular values keep their order."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(5, 5)))[0] for _ in range(2))
    values = 2.0 ** -np.arange(5) * rng.uniform(0.8, 1.2, (45, 5)) * rng.choice([-1, 1], (45, 5))
    # Off the diagonal, both would divide rounding errors by their own size.
    ours, theirs = np.zeros((5, 5)), torch.zeros(5, 5, dtype=torch.float64)
    mine = Soap([ours], (0.95, 0.99, 20))
    reference = SOAP([theirs], 0.01, (0.95, 0.99), weight_decay=0, precondition_frequency=20)
    # Their first step only finds the basis.
    theirs.grad = torch.tensor(left * values[0] @ right)
    reference.step()
    for gradient in (left * row @ right for row in values):
        mine.step([gradient], 0.01)
        theirs.grad = torch.tensor(gradient)
        reference.step()
    diagonals = [np.diag(left.T @ np.asarray(weights) @ right.T) for weights in (ours, theirs)]
    np.testing.assert_allclose(*diagonals, atol=1e-6)


def test_soap_descends_like_pytorch_optimizers_and_far_faster_than_adam():
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.logspace(0, -2, 8)
    hessian, answer = mixing @ mixing.T, rng.normal(size=(8, 8))
    layers = np.zeros((3, 8, 8))
    soap, adam, theirs = Soap([layers[0]]), Adam([layers[1]]), torch.from_numpy(layers[2])
    reference = SOAP([theirs], betas=(0.95, 0.99), weight_decay=0, precondition_frequency=20)
    for step in range(400):
        rate, gradients = learning_rate(0.05, step / 400), hessian @ (layers - answer)
        soap.step([gradients[0]], rate)
        adam.step([gradients[1]], rate)
        theirs.grad, reference.param_groups[0]["lr"] = torch.tensor(gradients[2]), rate
        reference.step()
    by_soap, by_adam, by_reference = np.linalg.norm(layers - answer, axis=(1, 2))
    assert by_soap < 2 * by_reference < by_adam / 10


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
