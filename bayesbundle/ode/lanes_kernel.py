"""Four doubles at a time. Sensitivities to several inputs lie side by side and take the same
steps, but LLVM does not find that out for itself in loops over sparse rows."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES, _POINTER = _LanesType("lanes"), types.CPointer(types.float64)


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _typed(signature: Any, emit: Callable[..., Any]) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return emit(builder, *args) or context.get_dummy_value()

    return signature, build


def _place(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


def _spread(builder: Any, x: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), x, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _times(builder: Any, factor: Any, lanes: Any) -> Any:
    return builder.fmul(_spread(builder, factor), lanes, flags=["contract"])


def _load(typing: Any, pointer: Any, index: Any) -> Any:
    return _typed(_LANES(_POINTER, types.int64), lambda b, p, i: b.load(_place(b, p, i), align=8))


def _store(typing: Any, pointer: Any, index: Any, lanes: Any) -> Any:
    def emit(builder: Any, pointer: Any, index: Any, lanes: Any) -> None:
        builder.store(lanes, _place(builder, pointer, index), align=8)

    return _typed(types.void(_POINTER, types.int64, _LANES), emit)


def _zeros(typing: Any) -> Any:
    return _typed(_LANES(), lambda builder: _VECTOR(None))


def _scaled(typing: Any, factor: Any, lanes: Any) -> Any:
    return _typed(_LANES(types.float64, _LANES), _times)


def _plus(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    return _typed(
        _LANES(_LANES, types.float64, _LANES),
        lambda b, total, factor, lanes: b.fadd(total, _times(b, factor, lanes), flags=["contract"]),
    )


def _larger(typing: Any, best: Any, factor: Any, lanes: Any) -> Any:
    def emit(builder: Any, best: Any, factor: Any, lanes: Any) -> Any:
        product = _times(builder, factor, lanes)
        for other in (builder.fneg(product), best):
            product = builder.select(builder.fcmp_ordered(">", product, other), product, other)
        return product

    return _typed(_LANES(_LANES, types.float64, _LANES), emit)


# load(pointer, index) and store(pointer, index, lanes).
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
zeros: Any = intrinsic(_zeros)
# scaled(factor, lanes), and plus(total, factor, lanes), which adds that to the total.
scaled: Any = intrinsic(_scaled)
plus: Any = intrinsic(_plus)
# larger(best, factor, lanes) is the larger of best and |factor * lanes|. It skips NaN.
larger: Any = intrinsic(_larger)
