"""Evaluating expression graphs on NumPy arrays or torch tensors."""

import functools
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesbundle.expressions.graph import Expr, fold
from bayesbundle.expressions.operations import numpy_operation
from bayesbundle.runtime.types import Tensor


def namespace(*arrays: Any) -> Any:
    """Return torch if any of these is a tensor, and else NumPy. This never imports torch."""
    torch = sys.modules.get("torch")
    tensor = getattr(torch, "Tensor", ())
    return torch if any(isinstance(array, tensor) for array in arrays) else np


def like(array: Any, model: Tensor) -> Tensor:
    """Convert `array` to the library, type and device of `model`."""
    if namespace(model) is np:
        return np.asarray(array, model.dtype)
    return namespace(model).as_tensor(array, dtype=model.dtype, device=model.device)


def to_numpy(array: Tensor) -> Any:
    if namespace(array) is np:
        return np.asarray(array)
    try:
        return array.detach().cpu().numpy()
    except RuntimeError:
        # Under `torch.func.grad` even a constant has no storage.
        return np.array(array.tolist()).reshape(array.shape)


def evaluate(exprs: Sequence[Expr], values: Mapping[str, Any]) -> list[Tensor]:
    """Return each expression's value. If any input is a tensor, torch can differentiate them."""
    if namespace(*values.values()) is not np:
        from bayesbundle.expressions.tensors import evaluate_tensors

        return evaluate_tensors(tuple(exprs), values)

    def visit(node: Expr, args: list[Any]) -> Any:
        if node.op == "name":
            return np.asarray(values[node.value], float)
        return numpy_operation(node.op)(*args) if args else np.float64(node.value)

    with np.errstate(all="ignore"):
        return fold(exprs, visit)


def evaluate_stacked(exprs: Sequence[Expr], values: Mapping[str, Any]) -> Tensor:
    """Return the values as one array (..., len(exprs)), where ... is the shape that all `values`
    broadcast to."""
    xp = namespace(*values.values())
    shapes = {tuple(np.shape(value)) for value in values.values()}
    shape = functools.reduce(np.broadcast_shapes, shapes, ())
    columns = [xp.broadcast_to(column, shape) for column in evaluate(exprs, values)]
    return xp.stack(columns, -1) if columns else xp.zeros((*shape, 0), dtype=xp.float64)


def by_name(names: Sequence[str], array: Tensor) -> dict[str, Tensor]:
    """Split the last axis into an entry for each name."""
    return {key: array[..., i] for i, key in enumerate(names)}
