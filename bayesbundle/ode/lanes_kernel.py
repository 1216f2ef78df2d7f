"""SIMD operations on four doubles at a time.

The sensitivities to several inputs lie side by side and undergo the same operations, but LLVM does
not vectorise loops over sparse rows by itself.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from bayesbundle.native.kernels import operation
from bayesbundle.native.llvm import multiply_add, times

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


def _place(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


@operation(_LANES, _POINTER, types.int64)
def load(builder: Any, pointer: Any, index: Any) -> Any:
    """Return the vector that begins at pointer[index], which need not be aligned."""
    return builder.load(_place(builder, pointer, index), align=8)


@operation(types.void, _POINTER, types.int64, _LANES)
def store(builder: Any, pointer: Any, index: Any, lanes: Any) -> None:
    builder.store(lanes, _place(builder, pointer, index), align=8)


@operation(_LANES)
def zeros(builder: Any) -> Any:
    return _VECTOR(None)


# scaled(factor, lanes) returns factor * lanes.
scaled = operation(_LANES, types.float64, _LANES)(times)


# plus(total, factor, lanes) returns total + factor * lanes.
plus = operation(_LANES, _LANES, types.float64, _LANES)(multiply_add)


@operation(_LANES, _LANES, types.float64, _LANES)
def larger(builder: Any, best: Any, factor: Any, lanes: Any) -> Any:
    """Return the larger of `best` and |factor * lanes| in each lane. A NaN product is skipped."""
    product = times(builder, factor, lanes)
    for other in (builder.fneg(product), best):
        product = builder.select(builder.fcmp_ordered(">", product, other), product, other)
    return product
