"""The emulator: a network for one data set alone, which predicts only what its observations read
from the solution."""

import functools
from dataclasses import dataclass

import numpy as np

from bayesbundle.bundle.compiled import compile_layer, is_cheaper_folded, network_cost, pass_space
from bayesbundle.bundle.emulator_kernel import CompiledEmulator, backward, forward
from bayesbundle.bundle.network import Network
from bayesbundle.bundle.network_kernel import SILU, NetworkContext, View
from bayesbundle.native.kernels import buffers
from bayesbundle.runtime.types import Array, Arrays

_VECTORS = ("centre", "whitening", "basis", "offset", "unit", "floor")


@dataclass(frozen=True, eq=False)
class Emulator:
    """A trained emulator. From inputs x, it predicts the quantities

        max(unit * sinh(offset + network(whitening @ (x - centre)) @ basis), floor)

    so the network works on a log scale above each quantity's `unit`, and a linear one below. It
    has no region of validity, since nothing that it predicts is trusted without a solve.
    """

    centre: Array
    whitening: Array
    network: Network
    basis: Array
    offset: Array
    unit: Array
    floor: Array

    def to_arrays(self) -> Arrays:
        return self.network.to_arrays() | {key: getattr(self, key) for key in _VECTORS}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Emulator":
        return cls(network=Network.from_arrays(arrays), **{key: arrays[key] for key in _VECTORS})

    @property
    def cost(self) -> float:
        """The cost of one evaluation with its gradient, in the unit of `cost_of`."""
        return network_cost(self.network) + self.basis.size / 8 + 12 * len(self.offset)

    def compiled(self) -> CompiledEmulator:
        """Return one thread's work space for the kernel."""
        d, count, view = len(self.centre), len(self.offset), _view(self)
        widest = max(count, *(layer.shape[1] for layer in self.network.layers))
        space = pass_space(view.n_layers + 1, widest, d)
        return CompiledEmulator(
            forward=forward,
            backward=backward,
            evaluator=NetworkContext(d=d, **buffers(encoded=d, encoded_bar=d), **space),
            network=view,
            n_outputs=count,
            **{k: np.ascontiguousarray(getattr(self, k)) for k in _VECTORS if k != "basis"},
            **buffers(slopes=count, spare=d),
        )


@functools.lru_cache(maxsize=8)
def _view(emulator: Emulator) -> View:
    *hidden, last = emulator.network.layers
    basis = emulator.basis
    ends = [last @ basis] if is_cheaper_folded(last, basis) else [last, basis]
    layers = [*(compile_layer(x, SILU) for x in hidden), *map(compile_layer, ends)]
    return View(n_layers=len(layers), layers=layers)
