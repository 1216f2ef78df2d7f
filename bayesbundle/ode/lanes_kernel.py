"""SIMD operations on four doubles at a time.

The sensitivities to several inputs lie side by side and undergo the same operations, but LLVM does
not vectorise loops over sparse rows by itself.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

# Four doubles fill an AVX register.
WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType("lanes")
_POINTER = types.CPointer(types.float64)


def padded(count: int) -> int:
    """Round up to a whole number of vectors."""
    return -(-count // WIDTH) * WIDTH


def _operation(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Declare an intrinsic with these types. The decorated function writes its code with an LLVM
    builder, and kernels call it without that first argument."""

    def declare(emit: Callable[..., Any]) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return emit(builder, *args) or context.get_dummy_value()

        return intrinsic(functools.wraps(emit)(lambda *_: (result(*parameters), build)))

    return declare


def _place(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


def _times(builder: Any, factor: Any, lanes: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), factor, ir.IntType(32)(0))
    spread = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
    return builder.fmul(spread, lanes, flags=["contract"])


@_operation(_LANES, _POINTER, types.int64)
def load(builder: Any, pointer: Any, index: Any) -> Any:
    """Return the vector that begins at pointer[index], which need not be aligned."""
    return builder.load(_place(builder, pointer, index), align=8)


@_operation(types.void, _POINTER, types.int64, _LANES)
def store(builder: Any, pointer: Any, index: Any, lanes: Any) -> None:
    builder.store(lanes, _place(builder, pointer, index), align=8)


@_operation(_LANES)
def zeros(builder: Any) -> Any:
    return _VECTOR(None)


# scaled(factor, lanes) returns factor * lanes.
scaled = _operation(_LANES, types.float64, _LANES)(_times)


@_operation(_LANES, _LANES, types.float64, _LANES)
def plus(builder: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """Return total + factor * lanes."""
    return builder.fadd(total, _times(builder, factor, lanes), flags=["contract"])


@_operation(_LANES, _LANES, types.float64, _LANES)
def larger(builder: Any, best: Any, factor: Any, lanes: Any) -> Any:
    """Return the larger of `best` and |factor * lanes| in each lane. A NaN product is skipped."""
    product = _times(builder, factor, lanes)
    for other in (builder.fneg(product), best):
        product = builder.select(builder.fcmp_ordered(">", product, other), product, other)
    return product
