"""A bundle's states and their gradient for one set of inputs, in float32 vector instructions."""

import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from bayesbundle.native.kernels import Struct, add, at, clear, dot, entry, kernel, operation
from bayesbundle.native.llvm import multiply_add
from bayesbundle.native.signatures import Doubles, Floats, Function, Ints

# A vector holds so many float32 numbers, which fill a cache line.
LANES = 16
# These codes name a layer's activation.
LINEAR, SILU, TANH = range(3)
_FLOATS = types.CPointer(types.float32)


class Layer(Struct):
    """One layer's weights, and their transpose. Rows are padded with zeros to a multiple of
    LANES."""

    fan_in: int
    width: int
    activation: int
    weights: Floats
    transposed: Floats


class View(Struct):
    """A bundle prepared for certain (time, state) entries. The network makes one pass for each
    `clock`. An entry's change since the start is `offset` plus `gain` times its pass's output
    `source`."""

    n_layers: int
    layers: list[Layer]
    n_passes: int
    clock: Doubles
    first_entry: Ints
    source: Ints
    state: Ints
    offset: Doubles
    gain: Doubles


class NetworkContext(Struct):
    """One thread's work space for a network. An emulator's uses only the layers' buffers."""

    forward: Function[["NetworkContext", View, Doubles, Doubles], None]
    backward: Function[["NetworkContext", View, Doubles, Doubles, Doubles, Doubles], None]
    # These routines go from the inputs to z and the initial states, and back for the gradient.
    encode: Function[[int, Doubles, Doubles], None]
    encode_back: Function[[int, Doubles, Doubles, Doubles], None]
    d: int
    n: int
    n_inputs: int
    is_box: int
    limit: float
    logarithmic: Ints
    inside: int
    encoded: Doubles
    encoded_bar: Doubles
    inputs_bar: Doubles
    # Each layer's input is a row of `stride` numbers: [the layer before, 1, z, clock].
    stride: int
    values: Floats
    slopes: Floats
    bar: Floats
    bar_below: Floats


def _block(lanes: int) -> Any:
    """Return an intrinsic for out[:lanes] = x[:count] @ matrix[:, :lanes], with the sums held in
    registers. LLVM's own vectoriser keeps them in memory when it does not know the sizes."""

    @operation(types.void, _FLOATS, _FLOATS, types.int64, types.int64, _FLOATS)
    def block(builder: Any, x: Any, matrix: Any, count: Any, stride: Any, out: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), lanes)
        # Several sums run at once, or each multiply-add would wait for the one before.
        ways = 4 * LANES // lanes
        totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(ways)]

        def add_row(total: Any, index: Any) -> None:
            factor = builder.load(builder.gep(x, [index]))
            start = builder.gep(matrix, [builder.mul(index, stride)])
            row = builder.load(builder.bitcast(start, vector.as_pointer()), align=4)
            builder.store(multiply_add(builder, builder.load(total), factor, row), total)

        word, whole = count.type, builder.and_(count, count.type(-ways))
        with cgutils.for_range_slice(builder, word(0), whole, word(ways)) as (first, _):
            for k, total in enumerate(totals):
                add_row(total, builder.add(first, word(k)))
        with cgutils.for_range_slice(builder, whole, count, word(1)) as (index, _):
            add_row(totals[0], index)
        result = functools.reduce(builder.fadd, map(builder.load, totals))
        builder.store(result, builder.bitcast(out, vector.as_pointer()), align=4)

    return block


_wide_block, _middle_block, _narrow_block = (_block(k * LANES) for k in (4, 2, 1))


@operation(types.float32, types.float32)
def _exponent_from_low_bits(builder: Any, x: Any) -> Any:
    word = ir.IntType(32)
    return builder.bitcast(builder.shl(builder.bitcast(x, word), word(23)), ir.FloatType())


# Plain literals would widen the arithmetic to float64.
_ONE = np.float32(1)
_TWO = np.float32(2)
_FOUR = np.float32(4)
# Powers of two are clipped to this, within float32's range of exponents.
_FAR = np.float32(100)
_LOG2_E = np.float32(1 / math.log(2))
# Adding this leaves the nearest whole number, plus the exponent's bias, in the low bits.
_ROUNDER = np.float32(1.5 * 2**23 + 127)
# These are the Taylor coefficients of 2^r.
_C = tuple(np.float32(math.log(2) ** k / math.factorial(k)) for k in range(7))


@kernel
def _sigmoid(x: Any) -> Any:
    """Return the logistic function, to within 1e-7. Unlike the C library's exp, it vectorises."""
    power = min(max(-x * _LOG2_E, -_FAR), _FAR)
    rounded = power + _ROUNDER
    r = power - (rounded - _ROUNDER)
    series = _C[0] + r * (_C[1] + r * (_C[2] + r * (_C[3] + r * (_C[4] + r * (_C[5] + r * _C[6])))))
    return _ONE / (_ONE + series * _exponent_from_low_bits(rounded))


@kernel
def _activate(activation: int, x: Floats, slopes: Floats, count: int) -> None:
    if activation == SILU:
        for j in range(count):
            gate = _sigmoid(x[j])
            value = x[j] * gate
            x[j], slopes[j] = value, gate + value * (_ONE - gate)
    elif activation == TANH:
        for j in range(count):
            gate = _sigmoid(_TWO * x[j])
            x[j], slopes[j] = _TWO * gate - _ONE, _FOUR * gate * (_ONE - gate)


@entry
def activate_all(activation: int, x: Floats, slopes: Floats, count: int) -> None:
    _activate(activation, x, slopes, count)


@kernel
def _multiply(x: Floats, matrix: Floats, count: int, width: int, out: Floats) -> None:
    stride, j = (width + LANES - 1) & -LANES, 0
    while j + 4 * LANES <= stride:
        _wide_block(x, at(matrix, j), count, stride, at(out, j))
        j += 4 * LANES
    if j + 2 * LANES <= stride:
        _middle_block(x, at(matrix, j), count, stride, at(out, j))
        j += 2 * LANES
    if j < stride:
        _narrow_block(x, at(matrix, j), count, stride, at(out, j))


@kernel
def pass_forward(e: NetworkContext, view: View, clock: float) -> None:
    width, d, z = 0, e.d, e.encoded
    for k in range(view.n_layers):
        layer, x = view.layers[k], at(e.values, k * e.stride)
        out, slopes = at(x, e.stride), at(e.slopes, k * e.stride)
        x[width], x[width + 1 + d] = 1, clock
        for i in range(d):
            x[width + 1 + i] = z[i]
        width = layer.width
        _multiply(x, layer.weights, layer.fan_in, width, out)
        # Whole vectors are quicker than a remainder.
        _activate(layer.activation, out, slopes, (width + LANES - 1) & -LANES)


@kernel
def pass_backward(e: NetworkContext, view: View) -> None:
    """Carry the outputs' gradient in `bar` back through the layers, and add it to that of z."""
    bar, below = e.bar, e.bar_below
    for k in range(view.n_layers - 1, -1, -1):
        layer, slopes = view.layers[k], at(e.slopes, k * e.stride)
        if layer.activation != LINEAR:
            for j in range(layer.width):
                bar[j] *= slopes[j]
        _multiply(bar, layer.transposed, layer.width, layer.fan_in, below)
        width = view.layers[k - 1].width if k else 0
        if layer.fan_in > width + 1:
            for i in range(e.d):
                e.encoded_bar[i] += below[width + 1 + i]
        bar, below = below, bar


@entry
def forward(e: NetworkContext, view: View, inputs: Doubles, x: Doubles) -> None:
    """Set `inside`, and if so fill x with the view's entries."""
    z, x0 = e.encoded, at(e.encoded, e.d)
    e.encode(0, inputs, z)
    e.inside = e.is_box or dot(z, z, e.d) <= e.limit**2
    for i in range(e.d):
        if not abs(z[i]) <= e.limit:
            e.inside = 0
    if not e.inside:
        return
    outputs = at(e.values, view.n_layers * e.stride)
    for p in range(view.n_passes):
        pass_forward(e, view, view.clock[p])
        for i in range(view.first_entry[p], view.first_entry[p + 1]):
            change, s = view.offset[i] + view.gain[i] * outputs[view.source[i]], view.state[i]
            x[i] = x0[s] * math.exp(change) if e.logarithmic[s] else x0[s] + change


@entry
def backward(
    e: NetworkContext, view: View, inputs: Doubles, x: Doubles, x_bar: Doubles, inputs_bar: Doubles
) -> None:
    """After `forward`, add the gradient of sum(x_bar * x) to `inputs_bar`."""
    x0, x0_bar = at(e.encoded, e.d), at(e.encoded_bar, e.d)
    clear(e.encoded_bar, e.d + e.n)
    for p in range(view.n_passes):
        if view.n_passes > 1:
            pass_forward(e, view, view.clock[p])
        clear(e.bar, view.layers[view.n_layers - 1].width)
        for i in range(view.first_entry[p], view.first_entry[p + 1]):
            change_bar = x_bar[i] * x[i] if e.logarithmic[view.state[i]] else x_bar[i]
            x0_bar[view.state[i]] += change_bar
            e.bar[view.source[i]] = change_bar * view.gain[i]
        pass_backward(e, view)
    for s in range(e.n):
        if e.logarithmic[s]:
            x0_bar[s] /= x0[s]
    e.encode_back(0, inputs, e.encoded_bar, e.inputs_bar)
    add(inputs_bar, 1.0, e.inputs_bar, e.n_inputs)
