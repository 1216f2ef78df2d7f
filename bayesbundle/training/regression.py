"""Least squares for a network, differentiated by hand so that it needs no torch."""

import numpy as np

from bayesbundle._types import Array, Tensor
from bayesbundle.bundle.network import Network, activate_with_slope, affine
from bayesbundle.expressions.arrays import namespace


def layer_gradient(layer: Tensor, hidden: Tensor | None, z: Tensor, bar: Tensor) -> Tensor:
    """The gradient of sum(bar * affine(layer, hidden, z)) in `layer`."""
    parts = [] if hidden is None else [hidden.T @ bar]
    parts.append(bar.sum(0)[None])
    if sum(map(len, parts)) < len(layer):
        parts.append(z.T @ bar)
    return namespace(bar).concatenate(parts, 0)


def squared_error(
    network: Network, z: Tensor, targets: Tensor, weights: Tensor
) -> tuple[float, list[Tensor]]:
    """The mean over rows of sum(weights * error^2), and its gradient in each layer."""
    hidden: list[Tensor] = [None]
    slopes = []
    for layer in network.layers[:-1]:
        value, slope = activate_with_slope(network.activation, affine(layer, hidden[-1], z))
        hidden.append(value)
        slopes.append(slope)
    error = affine(network.layers[-1], hidden[-1], z) - targets
    bar = error * weights * (2 / len(z))
    loss, gradients = float((bar * error).sum()) / 2, []
    for layer, below in zip(reversed(network.layers), reversed(hidden), strict=True):
        gradients.append(layer_gradient(layer, below, z, bar))
        if below is not None:
            bar = (bar @ layer[: below.shape[1]].T) * slopes.pop()
    return loss, gradients[::-1]


def ridge(features: Array, targets: Array, weights: Array, penalty: float) -> Array:
    """Weighted least squares, with `penalty` relative to each feature's own size."""
    features = features.astype(float)
    weighted = features * weights
    gram = weighted.T @ features
    gram += np.diag(penalty * np.diag(gram) + 1e-300)
    return np.linalg.solve(gram, weighted.T @ targets)


def with_best_last_layer(network: Network, z: Array, targets: Array, weights: Array) -> Network:
    """The last layer is linear, so its optimum is known. It gets the inputs as features too.
    The penalty keeps its weights small enough for float32."""
    features = np.column_stack([network.hidden(z), np.ones(len(z)), z])
    last = ridge(features, targets, weights, 1e-10).astype(np.float32)
    return Network([*(layer.copy() for layer in network.layers[:-1]), last], network.activation)
