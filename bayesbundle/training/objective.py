"""What the training loop needs of a loss."""

from typing import Any, Protocol

import numpy as np

from bayesbundle._errors import InputError
from bayesbundle._types import Array, Tensor
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.network import Network
from bayesbundle.expressions.arrays import to_numpy
from bayesbundle.training.recipe import Recipe


class Objective(Protocol):
    """The optimiser changes `network` in place. A checkpoint keeps it and the arrays in `state`."""

    network: Network
    state: dict[str, Array]
    # A good peak learning rate for SOAP, and the shape of its fall.
    rate: float
    cooling: float

    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        """The loss on a fresh batch, and its gradient in each layer."""

    def bundle(self) -> BundleCore: ...


def array_model(recipe: Recipe) -> Any:
    """An empty float32 array of the kind to train with. On a CPU, NumPy's small matrices are
    the quicker, and only the plain residual loss needs autograd."""
    if recipe.device == "cpu" and not (recipe.method == "residual" and recipe.loss == "plain"):
        return np.zeros(0, np.float32)
    import torch

    try:
        model = torch.zeros(1, device=recipe.device)
        model.cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise InputError(f'torch cannot use the device {recipe.device!r}. Try "cpu".') from None
    return model


def frozen(network: Network) -> Network:
    """A NumPy copy, which training will not change."""
    return Network([to_numpy(layer).copy() for layer in network.layers], network.activation)


def roomy(recipe: Recipe) -> bool:
    """Whether the budget is long enough for a larger network to pay."""
    return (recipe.minutes or 0) >= 2.5 or (recipe.steps or 0) >= 10_000
