"""Training an emulator on solves, and on from where it was as more come in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbundle.bundle.emulator import Emulator
from bayesbundle.bundle.network import Network
from bayesbundle.runtime.types import Array
from bayesbundle.training.regression import Regression, ridge

DEPTH, BATCH = 4, 256
# The peak learning rate times the width: for a new network, and for one that is trained on.
_FIRST_RATE, _LATER_RATE = 1.2, 0.4
# A quantity's unit is this quantile of its noise, which may vary by decades with a scale parameter.
_UNIT = 0.005
# The output's principal components: at most so many, and enough to leave this many nats.
_MOST_TERMS, _LEFT_OUT = 96, 0.005
# Errors under this many nats count by their square and larger ones by their size, so that a few
# far points do not rule the loss.
_SMALL_ERROR = 0.03


@dataclass(frozen=True, eq=False)
class Examples:
    """Solves, with `weights` up to one. `typical` are the quantities of some that lie in the
    posterior, and `precisions` the likelihood's there."""

    inputs: Array
    quantities: Array
    weights: Array
    typical: Array
    precisions: Array


def step_cost(width: int) -> float:
    return 3e5 + 220 * width * width


def _whitening(inputs: Array, weights: Array) -> tuple[Array, Array]:
    centre = weights @ inputs / weights.sum()
    offsets = (inputs - centre) * np.sqrt(weights / weights.sum())[:, None]
    sizes = np.linalg.norm(offsets, axis=0) + 1e-14 * np.abs(centre) + 1e-300
    correlation = (offsets / sizes).T @ (offsets / sizes) + 1e-10 * np.eye(len(centre))
    return centre, np.linalg.inv(np.linalg.cholesky(correlation)) / sizes


def _scales(examples: Examples) -> tuple[Array, Array]:
    """Each quantity's unit, which is about its noise, and the nats that a step of one in
    asinh(quantity / unit) costs."""
    size = np.abs(examples.typical).max(0) + 1e-100
    with np.errstate(all="ignore"):
        noise = np.nan_to_num(examples.precisions**-0.5, nan=np.inf, posinf=np.inf)
    noise = np.clip(noise, 1e-12 * size, 1e3 * size)
    unit = np.quantile(noise, _UNIT, axis=0)
    return unit, np.quantile(np.hypot(examples.typical, unit) / noise, 0.7, axis=0)


def _components(targets: Array, weights: Array, rng: np.random.Generator) -> Array:
    """(quantities, terms), orthonormal."""
    rows = rng.choice(len(targets), min(len(targets), 3000), replace=False)
    weighted = targets[rows] * (weights[rows] / np.linalg.norm(weights[rows]))[:, None]
    span = np.eye(weighted.shape[1]) if weighted.shape[1] <= 2 * _MOST_TERMS else None
    if span is None:
        span = rng.standard_normal((weighted.shape[1], 2 * _MOST_TERMS))
        for _ in range(2):
            span = np.linalg.qr(weighted.T @ (weighted @ span))[0]
    squares, axes = np.linalg.eigh((weighted @ span).T @ (weighted @ span))
    count = np.clip(np.sum(np.cumsum(squares) > _LEFT_OUT**2), 1, _MOST_TERMS)
    return span @ axes[:, ::-1][:, :count]


def _carried_over(old: Emulator, centre: Array, whitening: Array, new: Sequence[Array]) -> None:
    """Write the old hidden layers into the new ones, which may be wider, so that they compute
    the same from the newly whitened inputs."""
    turn = (old.whitening @ np.linalg.inv(whitening)).T
    shift, d = old.whitening @ (centre - old.centre), len(centre)
    for before, layer in zip(old.network.layers[:-1], new, strict=True):
        below, own = len(before) - d - 1, layer[:, : before.shape[1]]
        own[:] = 0
        own[:below] = before[:below]
        own[-d - 1], own[-d:] = before[below] + shift @ before[-d:], turn @ before[-d:]


def _features(network: Network, z: Array) -> Array:
    return np.column_stack([network.hidden(z), np.ones(len(z), np.float32), z])


def _last_layer(features: Array, targets: Array, weights: Array, penalty: float) -> Array:
    """By iteratively reweighted least squares, for the loss that training has."""
    shares = weights[:, None] ** 2
    for _ in range(3):
        layer = ridge(features, targets, shares, penalty)
        errors = np.linalg.norm(features @ layer.astype(np.float32) - targets, axis=1)
        shares = (weights / np.hypot(errors, _SMALL_ERROR))[:, None]
    return layer


def train_emulator(
    old: Emulator | None, examples: Examples, width: int, steps: int, seed: int
) -> Emulator:
    rng, weights = np.random.default_rng(seed), examples.weights
    centre, whitening = _whitening(examples.inputs, weights**2)
    z = ((examples.inputs - centre) @ whitening.T).astype(np.float32)
    unit, gain = _scales(examples)
    offset = np.median(np.arcsinh(examples.typical / unit), axis=0)
    changes = (np.arcsinh(examples.quantities / unit) - offset) * gain
    axes = _components(changes, weights, rng)
    targets = (changes @ axes).astype(np.float32)

    network = Network.random(rng, len(centre), (width,) * DEPTH, axes.shape[1], skip=True)
    network.layers[0][1:] *= 0.5
    *hidden, last = network.layers
    if old:
        _carried_over(old, centre, whitening, hidden)
    # The hidden layers learn what a line leaves, in units of its size.
    line = np.column_stack([np.ones(len(z), np.float32), z])
    rest = targets - line @ _last_layer(line, targets, weights, 1e-10).astype(np.float32)
    size = np.average(np.linalg.norm(rest, axis=1), weights=weights) + 1e-12
    size /= np.sqrt(axes.shape[1])
    if old:
        last[:] = _last_layer(_features(network, z), rest, weights, 1e-5) / size
    rest, rate = rest / np.float32(size), _LATER_RATE if old else _FIRST_RATE
    Regression(network, z, rest, weights, BATCH, rate / width, _SMALL_ERROR / size).train(
        steps, rng
    )
    last[:] = _last_layer(_features(network, z), targets, weights, 1e-9)
    floor = np.where((examples.quantities >= 0).all(0), 0, -np.inf)
    return Emulator(centre, whitening, network, axes.T / gain, offset, unit, floor)
