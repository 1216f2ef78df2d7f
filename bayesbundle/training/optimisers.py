"""Optimisers and learning rates, for NumPy arrays and torch tensors alike.

They are written here because the libraries' versions need torch, whose import takes longer than
a fit's whole training. case_studies/benchmarks/library_training.py measures both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbundle.expressions.arrays import like, namespace
from bayesbundle.runtime.types import Tensor
from bayesbundle.training.recipe import Phase
from bayesbundle.training.workers import TrainingThreads

# SOAP's momentum, its memory of second moments, and the steps between rotations of its basis.
BRISK = (0.95, 0.99, 20)
# Long runs of regression are limited by noise, and gain from averaging over more steps.
PATIENT = (0.98, 0.995, 60)
# The first covariances change quickly, so the basis is also renewed at these steps.
_EARLY_ROTATIONS = (1, 2, 4, 8)
# With fewer weights, handing layers to other threads takes longer than updating them.
_LEAST_SHARED_WEIGHTS = 10_000
# The learning rate rises over this share of a run, while the second moments are still noisy.
_WARM_UP = 0.02


def _eigenvectors(matrix: Tensor) -> Tensor:
    xp = namespace(matrix)
    wide = matrix.astype(float) if xp is np else matrix.double()
    return like(xp.linalg.eigh(wide / (wide.diagonal().max() + 1e-300))[1], matrix)


class Soap:
    """SOAP (Vyas et al. 2024): Adam in the eigenbasis of each layer's gradient covariance.

    It updates `layers` in place. `state` and `steps` are what a checkpoint must keep.
    """

    def __init__(
        self,
        layers: Sequence[Tensor],
        averaging: tuple[float, float, int] = BRISK,
        workers: TrainingThreads | None = None,
    ) -> None:
        self.layers, self.steps, self._averaging = layers, 0, averaging
        weights = sum(math.prod(layer.shape) for layer in layers)
        self._map = workers.map if workers and weights >= _LEAST_SHARED_WEIGHTS else map
        self._xp = namespace(*layers)
        self.state = [{"mean": 0 * layer, "square": 0 * layer} for layer in layers]
        for layer, s in zip(layers, self.state, strict=True):
            for side, size in zip(("left", "right"), layer.shape, strict=True):
                s[side] = like(np.zeros((size, size)), layer)
                s[f"{side}_basis"] = like(np.eye(size), layer)

    def step(self, gradients: Sequence[Tensor], rate: float) -> None:
        self.steps += 1
        momentum, memory, refresh = self._averaging
        correction = (1 - memory**self.steps) ** 0.5 / (1 - momentum**self.steps)

        def update(k: int) -> None:
            layer, gradient, s = self.layers[k], gradients[k], self.state[k]
            s["left"] *= memory
            s["left"] += gradient @ gradient.T
            s["right"] *= memory
            s["right"] += gradient.T @ gradient
            if self.steps % refresh == 0 or self.steps in _EARLY_ROTATIONS:
                self._rotate(s)
            left, right = s["left_basis"], s["right_basis"]
            rotated = left.T @ gradient @ right
            # In place where it can be: a fit's layers are so small that allocating shows.
            change = rotated - s["mean"]
            change *= 1 - momentum
            s["mean"] += change
            rotated *= rotated
            rotated -= s["square"]
            rotated *= 1 - memory
            s["square"] += rotated
            size = self._xp.sqrt(s["square"])
            size += 1e-15
            self._xp.multiply(s["mean"], correction, out=change)
            change /= size
            # Just after a rotation the second moments are stale, and a change can be huge.
            change = left @ change.clip(-1, 1) @ right.T
            change *= rate
            layer -= change

        list(self._map(update, range(len(self.layers))))

    @staticmethod
    def _rotate(s: dict[str, Tensor]) -> None:
        """Move to the current eigenbases, and carry the moments over to them."""
        left, right = _eigenvectors(s["left"]), _eigenvectors(s["right"])
        turn_left, turn_right = left.T @ s["left_basis"], s["right_basis"].T @ right
        s["mean"] = turn_left @ s["mean"] @ turn_right
        s["square"] = (turn_left * turn_left) @ s["square"] @ (turn_right * turn_right)
        s["left_basis"], s["right_basis"] = left, right


class Adam:
    """Adam with torch's default settings, and with the interface of `Soap`."""

    def __init__(self, layers: Sequence[Tensor]) -> None:
        self.layers, self.steps = layers, 0
        self.state = [{"mean": 0 * layer, "square": 0 * layer} for layer in layers]

    def step(self, gradients: Sequence[Tensor], rate: float) -> None:
        self.steps += 1
        for layer, gradient, s in zip(self.layers, gradients, self.state, strict=True):
            s["mean"] += 0.1 * (gradient - s["mean"])
            s["square"] += 0.001 * (gradient * gradient - s["square"])
            size = namespace(layer).sqrt(s["square"] / (1 - 0.999**self.steps)) + 1e-8
            layer -= rate / (1 - 0.9**self.steps) * s["mean"] / size


@dataclass
class Plateau:
    """Reduce-on-plateau, with patience as a share of the run so that any budget can use it."""

    phase: int = -1
    current: float = 0.0
    best: float = math.inf
    since: float = 0.0

    def rate(self, phases: Sequence[Phase], done: float, loss: float) -> float:
        """Return the learning rate for this step, given the running loss."""
        index = min(sum(done >= phase.until for phase in phases), len(phases) - 1)
        if index != self.phase:
            self.phase, self.current, self.best = index, phases[index].rate, math.inf
        if loss < 0.5 * self.best:
            self.best, self.since = loss, done
        elif done - self.since > phases[index].patience:
            self.current, self.since = max(self.current / 2, phases[index].least), done
        return self.current


def learning_rate(peak: float, done: float, cooling: float = 1.0) -> float:
    """Return the rate at the share `done` of a run. It rises briefly and then falls to nothing: in
    a straight line, or with more `cooling` most steeply at first."""
    return peak * min(done / _WARM_UP + 0.01, 1.0) * max(1.0 - done, 1e-4) ** cooling
