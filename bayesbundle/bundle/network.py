"""A dense network as plain matrices, so that NumPy, torch and the kernel share one layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesbundle.expressions.arrays import like, namespace
from bayesbundle.runtime.types import Array, Arrays, Tensor

ACTIVATIONS = ("silu", "tanh")


def _is_kernel_array(x: Tensor) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == np.float32 and x.flags.c_contiguous


def _sigmoid(x: Tensor) -> Tensor:
    return special.expit(x) if namespace(x) is np else x.sigmoid()


def activate(activation: str, x: Tensor) -> Tensor:
    if _is_kernel_array(x):
        return activate_with_slope(activation, x)[0]
    return namespace(x).tanh(x) if activation == "tanh" else x * _sigmoid(x)


def activate_with_slope(activation: str, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the activation of x and its derivative. It may overwrite x."""
    if _is_kernel_array(x):
        # NumPy's exp would take as long as the matrix products. The import is late, since a bundle
        # that only torch calls needs no numba.
        from bayesbundle.bundle.network_kernel import activate_all

        slope = np.empty_like(x)
        activate_all(1 + ACTIVATIONS.index(activation), x, slope, x.size)
        return x, slope
    if activation == "tanh":
        value = namespace(x).tanh(x)
        return value, 1 - value * value
    gate = _sigmoid(x)
    value = x * gate
    return value, gate + value * (1 - gate)


def affine(layer: Tensor, hidden: Tensor | None, z: Tensor) -> Tensor:
    """Return a layer's output before its activation. Its rows multiply the layer before (`hidden`),
    then a one for the bias, and then the network's inputs z if it sees them."""
    if hidden is None:
        return z @ layer[1:] + layer[0]
    width = hidden.shape[-1]
    out = hidden @ layer[:width]
    out += layer[width]
    if len(layer) > width + 1:
        out += z @ layer[width + 1 :]
    return out


@dataclass(frozen=True, eq=False)
class Network:
    """A dense network. Each of `layers` is a matrix laid out as `affine` describes, and the last
    has no activation."""

    layers: Sequence[Any]
    activation: str = "silu"

    @classmethod
    def random(
        cls,
        rng: np.random.Generator,
        inputs: int,
        widths: Sequence[int],
        outputs: int,
        activation: str = "silu",
        skip: bool = False,
    ) -> "Network":
        """Return a network whose activations keep their variance from layer to layer, and whose
        output is zero. With `skip`, every layer sees the inputs."""
        layers: list[Array] = []
        for before, width in zip((0, *widths), (*widths, outputs), strict=True):
            fan_in = before + (inputs if skip or not before else 0)
            gain = 1.4 if activation == "silu" and before else 1.0
            layer = rng.standard_normal((fan_in + 1, width)) * gain / np.sqrt(max(fan_in, 1))
            layer[before] = rng.uniform(-1, 1, width) * (0.1 if before else 1.0)
            layers.append(layer.astype(np.float32))
        layers[-1] *= 0
        return cls(layers, activation)

    def to_arrays(self) -> Arrays:
        """Return the layers, not copied, under the names that they have in files."""
        return {f"layer.{i}": layer for i, layer in enumerate(self.layers)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, activation: str = "silu") -> "Network":
        count = sum(key.startswith("layer.") for key in arrays)
        return cls([arrays[f"layer.{i}"] for i in range(count)], activation)

    @property
    def size(self) -> int:
        return sum(layer.shape[0] * layer.shape[1] for layer in self.layers)

    def cast(self, model: Tensor) -> "Network":
        """Return the network with the library, type and device of the array `model`."""
        return Network([like(layer, model) for layer in self.layers], self.activation)

    def hidden(self, z: Tensor) -> Tensor:
        """Return the values of the last hidden layer."""
        values = None
        for layer in self.layers[:-1]:
            values = activate(self.activation, affine(layer, values, z))
        return values

    def with_tangents(self, z: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the outputs, and their derivatives as z moves along `directions`, which has as
        many leading axes as z or more."""
        hidden = moved = None
        for k, layer in enumerate(self.layers):
            width = 0 if hidden is None else hidden.shape[-1]
            tangents = 0 if moved is None else moved @ layer[:width]
            if len(layer) > width + 1:
                tangents = tangents + directions @ layer[width + 1 :]
            outputs = affine(layer, hidden, z)
            if k + 1 < len(self.layers):
                hidden, slopes = activate_with_slope(self.activation, outputs)
                moved = tangents * slopes
        return outputs, tangents

    def __call__(self, z: Tensor) -> Tensor:
        return affine(self.layers[-1], self.hidden(z), z)
