"""The interface between the training loop and a loss, and the choice of NumPy or torch."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bayesbundle.bundle.network import Network
from bayesbundle.expressions.arrays import to_numpy
from bayesbundle.runtime.errors import refusing
from bayesbundle.runtime.types import Array, Tensor
from bayesbundle.training.optimisers import BRISK
from bayesbundle.training.recipe import Recipe

# From a budget of so many minutes on, there is time to train a larger network.
_ROOMY_MINUTES = 2.5
# The same for a budget in steps.
_ROOMY_STEPS = 10_000


class Objective(ABC):
    """A loss with the `network` that it is of, which the optimiser changes in place. A checkpoint
    keeps the network and the arrays in `state`."""

    network: Network
    state: dict[str, Array]
    # For SOAP: a good peak learning rate, the shape of its fall, and how long to average.
    rate: float
    cooling = 1.0
    averaging = BRISK

    @abstractmethod
    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        """Return the loss on a fresh batch, and its gradient in each layer. `done` is the share of
        the budget that is spent."""

    def settled_state(self) -> dict[str, Array]:
        """Return `state`, once no other thread is writing to it."""
        return self.state


def _needs_torch(recipe: Recipe) -> bool:
    """On a CPU, NumPy's small matrices are the quicker, and only the plain loss needs autograd."""
    return recipe.device != "cpu" or (recipe.method == "residual" and recipe.loss == "plain")


def array_model(recipe: Recipe) -> Any:
    """Return a float32 array with the library and device to train with, for use with `like`."""
    if not _needs_torch(recipe):
        return np.zeros(0, np.float32)
    import torch

    cause = f'torch cannot use the device {recipe.device!r}. Try "cpu".'
    with refusing(cause, RuntimeError, AssertionError, TypeError, ImportError):
        model = torch.zeros(1, device=recipe.device)
        model.cpu()
    return model


@contextmanager
def one_torch_thread(recipe: Recipe) -> Iterator[None]:
    """Keep torch to one thread. Its own threads would round sums differently on another number of
    cores."""
    if not _needs_torch(recipe):
        yield
        return
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def frozen(network: Network) -> Network:
    """Return a NumPy copy of the network, which training will not change."""
    return Network([to_numpy(layer).copy() for layer in network.layers], network.activation)


def roomy(recipe: Recipe) -> bool:
    """Return whether the budget is large enough for the larger default network."""
    return (recipe.minutes or 0) >= _ROOMY_MINUTES or (recipe.steps or 0) >= _ROOMY_STEPS
