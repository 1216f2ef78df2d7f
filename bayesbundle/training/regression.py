"""Fitting a network to a fixed table of examples: the parts that the trainers share.

The last layer is linear and sees the inputs too, so least squares gives its optimum. The trainers
of a fit therefore remove the targets' linear part, train the network on the rest by `Regression`,
and then solve for the last layer on the whole targets.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bayesbundle.bundle.network import Network
from bayesbundle.runtime.types import Array, Progress, Tensor, silent
from bayesbundle.training.backpropagation import Pass
from bayesbundle.training.loop import Loop
from bayesbundle.training.objective import Objective
from bayesbundle.training.recipe import Recipe

# This ridge penalty keeps a last layer's weights small enough for float32.
_LAST_LAYER_PENALTY = 1e-10


class Regression(Objective):
    """The weighted squared error of a network on the examples (z, targets), in float32. With
    `small`, errors larger than that count by their size and not by its square."""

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
        """Train the network in place, on this thread: such small ones gain nothing from more."""
        if steps:
            Loop(self, Recipe(steps=steps), rng).run(progress)


def starting_network(
    rng: np.random.Generator, inputs: int, widths: Sequence[int], outputs: int
) -> Network:
    """Return a network in which every layer sees the inputs. The first layer's weights are halved,
    so that it starts as a smooth function of whitened inputs."""
    network = Network.random(rng, inputs, widths, outputs, skip=True)
    network.layers[0][1:] *= 0.5
    return network


def features_of(z: Array, network: Network | None = None) -> Array:
    """Return what a last layer sees: the network's last hidden layer if any, a one, and z."""
    hidden = [network.hidden(z)] if network else []
    return np.column_stack([*hidden, np.ones(len(z), z.dtype), z])


def least_squares(features: Array, targets: Array, weights: Array, penalty: float) -> Array:
    """Return the coefficients of a ridge regression with `weights` (examples, 1). The penalty is
    relative to each feature's own size."""
    features = features.astype(float)
    weighted = features * weights
    gram = weighted.T @ features
    gram += np.diag(penalty * np.diag(gram) + 1e-300)
    return np.linalg.solve(gram, weighted.T @ targets)


def nonlinear_part(z: Array, targets: Array, fit: Callable[[Array, Array], Array]) -> Array:
    """Return what is left of the targets after a linear regression on z. `fit` gives its
    coefficients from the features and the targets."""
    linear = features_of(z)
    return targets - linear @ fit(linear, targets).astype(z.dtype)


def with_best_last_layer(network: Network, z: Array, targets: Array, weights: Array) -> Network:
    """Return a copy of the network whose last layer is the least-squares fit to the targets."""
    last = least_squares(features_of(z, network), targets, weights, _LAST_LAYER_PENALTY)
    hidden = [layer.copy() for layer in network.layers[:-1]]
    return Network([*hidden, last.astype(np.float32)], network.activation)
