"""An emulator's quantities and their gradient, for one set of inputs."""

import math

from bayesbundle.bundle.network_kernel import NetworkContext, View, pass_backward, pass_forward
from bayesbundle.native.kernels import Struct, add, at, clear, dot, entry
from bayesbundle.native.signatures import Doubles, Function


class CompiledEmulator(Struct):
    """One thread's work space for an `Emulator`, which explains the arrays."""

    forward: Function[["CompiledEmulator", Doubles, Doubles], None]
    backward: Function[["CompiledEmulator", Doubles, Doubles], None]
    evaluator: NetworkContext
    network: View
    n_outputs: int
    centre: Doubles
    whitening: Doubles
    offset: Doubles
    unit: Doubles
    floor: Doubles
    slopes: Doubles
    spare: Doubles


@entry
def forward(m: CompiledEmulator, x: Doubles, quantities: Doubles) -> None:
    e, d = m.evaluator, m.evaluator.d
    for i in range(d):
        m.spare[i] = x[i] - m.centre[i]
    for i in range(d):
        e.encoded[i] = dot(at(m.whitening, i * d), m.spare, d)
    pass_forward(e, m.network, 0.0)
    outputs = at(e.values, m.network.n_layers * e.stride)
    for i in range(m.n_outputs):
        rising = math.exp(m.offset[i] + outputs[i])
        falling = 1 / rising
        value = 0.5 * m.unit[i] * (rising - falling)
        quantities[i] = max(value, m.floor[i])
        m.slopes[i] = 0.5 * m.unit[i] * (rising + falling) if value > m.floor[i] else 0.0


@entry
def backward(m: CompiledEmulator, bar: Doubles, x_bar: Doubles) -> None:
    """After `forward`, set x_bar to the gradient of sum(bar * quantities)."""
    e, d = m.evaluator, m.evaluator.d
    for i in range(m.n_outputs):
        e.bar[i] = bar[i] * m.slopes[i]
    clear(e.encoded_bar, d)
    pass_backward(e, m.network)
    clear(x_bar, d)
    for i in range(d):
        add(x_bar, e.encoded_bar[i], at(m.whitening, i * d), d)
