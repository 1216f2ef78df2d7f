"""Fitting a network to a fixed table of examples, as `fit` does."""

import numpy as np

from bayesbundle.bundle.network import Network
from bayesbundle.runtime.types import Array, Progress, Tensor, silent
from bayesbundle.training.backpropagation import Pass
from bayesbundle.training.loop import Loop
from bayesbundle.training.objective import Objective
from bayesbundle.training.recipe import Recipe

# It keeps a last layer's weights small enough for float32.
_LAST_LAYER_PENALTY = 1e-10


class Regression(Objective):
    """Weighted least squares in float32. With `small`, errors larger than that count by their
    size and not its square."""

    def __init__(
        self,
        network: Network,
        z: Array,
        targets: Array,
        weights: Array,
        batch: int,
        rate: float,
        small: float | None = None,
    ) -> None:
        self.network, self.rate, self.state, self._batch = network, rate, {}, batch
        self._z, self._targets = (np.ascontiguousarray(a, np.float32) for a in (z, targets))
        self._shares = weights.reshape(-1, 1).astype(np.float32) / batch
        self._small_square = None if small is None else np.float32(small**2)

    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        rows = rng.integers(len(self._z), size=self._batch)
        # `take` is several times quicker than indexing.
        forward, shares = Pass(self.network, self._z.take(rows, 0)), self._shares.take(rows, 0)
        errors = forward.outputs - self._targets.take(rows, 0)
        if self._small_square is not None:
            shares /= np.sqrt(np.einsum("ij,ij->i", errors, errors) + self._small_square)[:, None]
        bar = errors * shares
        return float(np.vdot(bar, errors)), forward.gradients(bar)

    def train(self, steps: int, rng: np.random.Generator, progress: Progress = silent) -> None:
        """On this thread alone: such small networks gain nothing from more."""
        if steps:
            Loop(self, Recipe(steps=steps), rng).run(progress)


def ridge(features: Array, targets: Array, weights: Array, penalty: float) -> Array:
    """Weighted least squares, with `penalty` relative to each feature's own size."""
    features = features.astype(float)
    weighted = features * weights
    gram = weighted.T @ features
    gram += np.diag(penalty * np.diag(gram) + 1e-300)
    return np.linalg.solve(gram, weighted.T @ targets)


def with_best_last_layer(network: Network, z: Array, targets: Array, weights: Array) -> Network:
    """The last layer is linear, so its optimum is known. It gets the inputs as features too."""
    features = np.column_stack([network.hidden(z), np.ones(len(z)), z])
    last = ridge(features, targets, weights, _LAST_LAYER_PENALTY).astype(np.float32)
    return Network([*(layer.copy() for layer in network.layers[:-1]), last], network.activation)
