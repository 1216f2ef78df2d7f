"""A network's gradient, written out so that `fit` needs no torch."""

from bayesbundle.bundle.network import Network, activate_with_slope, affine
from bayesbundle.expressions.arrays import namespace
from bayesbundle.runtime.types import Tensor
from bayesbundle.training.workers import TrainingThreads, shards, summed


class Pass:
    """A forward pass over inputs z (rows, inputs) that keeps what the backward one needs."""

    def __init__(self, network: Network, z: Tensor) -> None:
        self._layers, self._z = network.layers, z
        self._hidden: list[Tensor] = [None]
        self._slopes: list[Tensor] = [None]
        for layer in network.layers[:-1]:
            inputs = affine(layer, self._hidden[-1], z)
            value, slope = activate_with_slope(network.activation, inputs)
            self._hidden.append(value)
            self._slopes.append(slope)
        self.outputs = affine(network.layers[-1], self._hidden[-1], z)

    def gradients(self, bar: Tensor) -> list[Tensor]:
        """Return the gradient of sum(bar * outputs) in each layer."""
        gradients, concatenate = [], namespace(bar).concatenate
        for k in reversed(range(len(self._layers))):
            layer, below, slope = self._layers[k], self._hidden[k], self._slopes[k]
            parts = [] if below is None else [below.T @ bar]
            parts.append(bar.sum(0)[None])
            if sum(map(len, parts)) < len(layer):
                parts.append(self._z.T @ bar)
            gradients.append(concatenate(parts, 0))
            if below is not None:
                bar = bar @ layer[: below.shape[1]].T
                bar *= slope
        return gradients[::-1]


class ShardedPass:
    """A `Pass` whose rows are shared among the workers."""

    def __init__(self, network: Network, z: Tensor, workers: TrainingThreads) -> None:
        self._workers = workers
        parts = shards(len(z), network.size)
        self._parts = workers.map(lambda rows: (Pass(network, z[rows]), rows), parts)
        self.outputs = namespace(z).concatenate([part.outputs for part, _ in self._parts])

    def gradients(self, bar: Tensor) -> list[Tensor]:
        return summed(self._workers.map(lambda part: part[0].gradients(bar[part[1]]), self._parts))
