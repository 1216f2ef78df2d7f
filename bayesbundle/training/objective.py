"""What the training loop needs of a loss."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bayesbundle.bundle.network import Network
from bayesbundle.expressions.arrays import to_numpy
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array, Tensor
from bayesbundle.training.optimisers import BRISK
from bayesbundle.training.recipe import Recipe

# From this budget on, a larger network pays.
_ROOMY_MINUTES, _ROOMY_STEPS = 2.5, 10_000


class Objective(ABC):
    """The optimiser changes `network` in place. A checkpoint keeps it and the arrays in `state`."""

    network: Network
    state: dict[str, Array]
    # For SOAP: a good peak learning rate, the shape of its fall, and how long to average.
    rate: float
    cooling = 1.0
    averaging = BRISK

    @abstractmethod
    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        """The loss on a fresh batch, and its gradient in each layer."""

    def settled_state(self) -> dict[str, Array]:
        """`state`, once no other thread is writing to it."""
        return self.state


def _needs_torch(recipe: Recipe) -> bool:
    """On a CPU, NumPy's small matrices are the quicker, and only the plain loss needs autograd."""
    return recipe.device != "cpu" or (recipe.method == "residual" and recipe.loss == "plain")


def array_model(recipe: Recipe) -> Any:
    """A float32 array of the kind to train with."""
    if not _needs_torch(recipe):
        return np.zeros(0, np.float32)
    import torch

    try:
        model = torch.zeros(1, device=recipe.device)
        model.cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise InputError(f'torch cannot use the device {recipe.device!r}. Try "cpu".') from None
    return model


@contextmanager
def one_torch_thread(recipe: Recipe) -> Iterator[None]:
    """Torch's own threads would round sums differently on another number of cores."""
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
    """A NumPy copy, which training will not change."""
    return Network([to_numpy(layer).copy() for layer in network.layers], network.activation)


def roomy(recipe: Recipe) -> bool:
    return (recipe.minutes or 0) >= _ROOMY_MINUTES or (recipe.steps or 0) >= _ROOMY_STEPS
