"""Least squares for a network, differentiated by hand so that it needs no torch."""

import numpy as np

from bayesbundle._types import Array, Tensor
from bayesbundle.bundle.network import Network, activate_with_slope, affine
from bayesbundle.expressions.arrays import namespace


class Pass:
    """A forward pass over inputs z (rows, inputs) that keeps what the backward one needs."""

    def __init__(self, network: Network, z: Tensor) -> None:
        self._layers, self._z = network.layers, z
        self._hidden: list[Tensor] = [None]
        self._slopes: list[Tensor] = [None]
        for layer in network.layers[:-1]:
            value, slope = activate_with_slope(
                network.activation, affine(layer, self._hidden[-1], z)
            )
            self._hidden.append(value)
            self._slopes.append(slope)
        self.outputs = affine(network.layers[-1], self._hidden[-1], z)

    def gradients(self, bar: Tensor) -> list[Tensor]:
        """Of sum(bar * outputs), in each layer."""
        gradients = []
        for layer, below, slope in reversed(
            list(zip(self._layers, self._hidden, self._slopes, strict=True))
        ):
            parts = [] if below is None else [below.T @ bar]
            parts.append(bar.sum(0)[None])
            if sum(map(len, parts)) < len(layer):
                parts.append(self._z.T @ bar)
            gradients.append(namespace(bar).concatenate(parts, 0))
            if below is not None:
                bar = bar @ layer[: below.shape[1]].T
                bar *= slope
        return gradients[::-1]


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
