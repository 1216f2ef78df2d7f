"""Training an emulator on solves, anew or onward from an earlier one as more solves come in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbundle.bundle.emulator import Emulator
from bayesbundle.runtime.types import Array
from bayesbundle.training import regression

# The hidden layers. A later emulator may be wider but is never deeper, so that it can start from
# the one before.
DEPTH = 4
# The examples in a step. `step_cost` assumes this number.
_BATCH = 256
# The peak learning rate times the width, for a new network.
_FIRST_RATE = 1.2
# The same for a network that is trained onward, which should keep what it has learned.
_LATER_RATE = 0.4
# A quantity's unit is this low quantile of its noise, which may vary by decades with a scale
# parameter.
_UNIT = 0.005
# The most principal components of the output. Each adds to the cost of every evaluation.
_MOST_TERMS = 96
# Components are kept until those left out amount to this many nats, far less than a fit can notice.
_LEFT_OUT = 0.005
# Errors under this many nats count by their square and larger ones by their size, so that a few far
# points do not rule the loss.
_SMALL_ERROR = 0.03


@dataclass(frozen=True, eq=False)
class Examples:
    """What an emulator learns from: a row of `inputs` and of `quantities` for each solve, with
    `weights` of at most one. `typical` holds the quantities of some solves that lie in the
    posterior, and `precisions` holds the likelihood's precision in each of those."""

    inputs: Array
    quantities: Array
    weights: Array
    typical: Array
    precisions: Array


def step_cost(width: int) -> float:
    """Return the cost of one training step, in the unit of `cost_of`."""
    return 3e5 + 220 * width * width


def _whitening(inputs: Array, weights: Array) -> tuple[Array, Array]:
    """Return the inputs' weighted mean, and the matrix that makes their covariance the identity."""
    centre = weights @ inputs / weights.sum()
    offsets = (inputs - centre) * np.sqrt(weights / weights.sum())[:, None]
    sizes = np.linalg.norm(offsets, axis=0) + 1e-14 * np.abs(centre) + 1e-300
    correlation = (offsets / sizes).T @ (offsets / sizes) + 1e-10 * np.eye(len(centre))
    return centre, np.linalg.inv(np.linalg.cholesky(correlation)) / sizes


def _scales(examples: Examples) -> tuple[Array, Array]:
    """Return each quantity's unit, which is about its noise, and the nats that an error of one in
    asinh(quantity / unit) costs."""
    size = np.abs(examples.typical).max(0) + 1e-100
    with np.errstate(all="ignore"):
        noise = np.nan_to_num(examples.precisions**-0.5, nan=np.inf, posinf=np.inf)
    noise = np.clip(noise, 1e-12 * size, 1e3 * size)
    unit = np.quantile(noise, _UNIT, axis=0)
    return unit, np.quantile(np.hypot(examples.typical, unit) / noise, 0.7, axis=0)


def _components(targets: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return the leading principal axes (quantities, terms) of a sample of the targets. With many
    quantities, a randomised range finder first narrows the space to search."""
    rows = rng.choice(len(targets), min(len(targets), 3000), replace=False)
    weighted = targets[rows] * (weights[rows] / np.linalg.norm(weights[rows]))[:, None]
    if weighted.shape[1] <= 2 * _MOST_TERMS:
        span = np.eye(weighted.shape[1])
    else:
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


def _robust_fit(features: Array, targets: Array, weights: Array, penalty: float) -> Array:
    """Return the linear coefficients that minimise the training loss, by iteratively reweighted
    least squares."""
    shares = weights[:, None] ** 2
    for _ in range(3):
        layer = regression.least_squares(features, targets, shares, penalty)
        errors = np.linalg.norm(features @ layer.astype(np.float32) - targets, axis=1)
        shares = (weights / np.hypot(errors, _SMALL_ERROR))[:, None]
    return layer


def train_emulator(
    old: Emulator | None, examples: Examples, width: int, steps: int, seed: int
) -> Emulator:
    """Return an emulator of this `width` after so many `steps`, starting from `old` if there is
    one. The targets are scaled so that their errors are about in nats of log likelihood."""
    rng, weights = np.random.default_rng(seed), examples.weights
    centre, whitening = _whitening(examples.inputs, weights**2)
    z = ((examples.inputs - centre) @ whitening.T).astype(np.float32)
    unit, gain = _scales(examples)
    offset = np.median(np.arcsinh(examples.typical / unit), axis=0)
    changes = (np.arcsinh(examples.quantities / unit) - offset) * gain
    axes = _components(changes, weights, rng)
    targets = (changes @ axes).astype(np.float32)

    network = regression.starting_network(rng, len(centre), (width,) * DEPTH, axes.shape[1])
    *hidden, last = network.layers
    # The hidden layers learn what a linear fit leaves, in units of its size.
    rest = regression.nonlinear_part(z, targets, lambda x, y: _robust_fit(x, y, weights, 1e-10))
    size = np.average(np.linalg.norm(rest, axis=1), weights=weights) + 1e-12
    size /= np.sqrt(axes.shape[1])
    if old:
        _carried_over(old, centre, whitening, hidden)
        last[:] = _robust_fit(regression.features_of(z, network), rest, weights, 1e-5) / size
    rest /= np.float32(size)
    rate = (_LATER_RATE if old else _FIRST_RATE) / width
    loss = regression.Regression(network, z, rest, weights, _BATCH, rate, _SMALL_ERROR / size)
    loss.train(steps, rng)
    last[:] = _robust_fit(regression.features_of(z, network), targets, weights, 1e-9)
    floor = np.where((examples.quantities >= 0).all(0), 0, -np.inf)
    return Emulator(centre, whitening, network, axes.T / gain, offset, unit, floor)
