"""Laying a bundle out for the network kernel."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesbundle.bundle import network_kernel
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.forms import Basis
from bayesbundle.bundle.network import Network
from bayesbundle.bundle.network_kernel import LANES, LINEAR, SILU, TANH, Layer, NetworkContext, View
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import name
from bayesbundle.expressions.machine_code import Routine
from bayesbundle.native.kernels import buffers
from bayesbundle.runtime.types import Array


def _padded(matrix: Array) -> Array:
    """Return the matrix in float32, aligned to 64 bytes, with each row padded to whole vectors."""
    rows, width = len(matrix), -(-matrix.shape[1] // LANES) * LANES
    memory = np.zeros(rows * width + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    out = memory[skip : skip + rows * width].reshape(rows, width)
    out[:, : matrix.shape[1]] = matrix
    return out


def compile_layer(matrix: Array, activation: int = LINEAR) -> Layer:
    fan_in, width = matrix.shape
    weights, transposed = _padded(matrix), _padded(matrix.T)
    return Layer(
        fan_in=fan_in, width=width, activation=activation, weights=weights, transposed=transposed
    )


def pass_space(rows: int, widest: int, d: int) -> dict[str, Any]:
    """Return the buffers of a NetworkContext, for up to `rows` - 1 layers of at most `widest` units
    and d inputs."""
    stride = (widest + d + 2 + 2 * LANES) // LANES * LANES
    own = buffers(np.float32, values=rows * stride, slopes=rows * stride)
    return own | buffers(np.float32, bar=stride, bar_below=stride) | {"stride": stride}


def is_cheaper_folded(last: Array, basis: Array) -> bool:
    """Return whether multiplying the basis into the last layer saves work over keeping it as one
    more layer."""
    return bool(len(last) * basis.shape[1] <= last.size + basis.size)


def network_cost(network: Network) -> float:
    """Return the cost of one pass forward and back, in the unit of `cost_of`."""
    return 200 + network.size / 8


class CompiledBundle:
    """A bundle laid out for the kernel, for callers whose inputs come in the order `inputs`."""

    def __init__(self, bundle: BundleCore, inputs: tuple[str, ...]) -> None:
        self.bundle, self.inputs = bundle, inputs
        encoded = [*bundle.region.coordinates, *bundle.system.initial_values]
        bars = [f"bar {i}" for i in range(len(encoded))]
        back = gradient(encoded, inputs, [name(bar) for bar in bars])
        self._encode = Routine([inputs], once=encoded)
        self._encode_back = Routine([inputs, bars], once=back)
        activation = SILU if bundle.network.activation == "silu" else TANH
        self._hidden = [compile_layer(matrix, activation) for matrix in bundle.network.layers[:-1]]
        self._last = compile_layer(bundle.network.layers[-1])

    def view(self, times: Array, states: Sequence[str], time: Array, state: Array) -> View:
        """Return the View that gives the entries (times[time], states[state]), which must ascend in
        time."""
        form, last = self.bundle.form, self.bundle.network.layers[-1]
        state = np.array([self.bundle.system.states.index(key) for key in states])[state]
        count = len(state)
        if isinstance(form, Basis):
            mean, functions = form.at(times)
            matrix = functions[time, :, state].T
            # Each output is scaled to about one, and gets its size back in float64.
            if is_cheaper_folded(last, matrix):
                folded = last @ matrix
                gain = np.abs(folded).max(0, initial=0) + 1e-300
                layers = [compile_layer(folded / gain)]
            else:
                gain = np.abs(matrix).max(0, initial=0) + 1e-300
                layers = [self._last, compile_layer(matrix / gain)]
            clock, first, source = np.zeros(1), np.array([0, count]), np.arange(count)
            offset = mean[time, state]
        else:
            layers, clock, source = [self._last], form.clock(times), state
            first = np.searchsorted(time, np.arange(len(times) + 1))
            offset, gain = np.zeros(count), form.ramp(times)[time] * form.scale[state]
        layers = self._hidden + layers
        return View(
            n_layers=len(layers),
            layers=layers,
            n_passes=len(clock),
            clock=clock,
            first_entry=first,
            source=source,
            state=state,
            offset=offset,
            gain=gain,
        )

    def evaluator(self, most_entries: int) -> NetworkContext:
        """Return one thread's work space, for views of up to so many entries."""
        bundle = self.bundle
        d, n = len(bundle.region.names), len(bundle.system.states)
        widest = max(most_entries, *(layer.shape[1] for layer in bundle.network.layers))
        return NetworkContext(
            forward=network_kernel.forward,
            backward=network_kernel.backward,
            encode=self._encode,
            encode_back=self._encode_back,
            d=d,
            n=n,
            n_inputs=len(self.inputs),
            is_box=bundle.region.is_box,
            limit=bundle.region.limit,
            logarithmic=bundle.logarithmic.astype(np.int64),
            **buffers(encoded=d + n, encoded_bar=d + n, inputs_bar=len(self.inputs)),
            **pass_space(len(bundle.network.layers) + 2, widest, d),
        )


compile_bundle = functools.lru_cache(maxsize=8)(CompiledBundle)
