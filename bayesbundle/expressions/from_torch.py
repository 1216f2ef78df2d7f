"""A torch function as expression graphs: its ATen operations are replayed on arrays of them."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from bayesbundle.expressions.graph import Expr, apply, as_expr, maximum, minimum, name, where
from bayesbundle.expressions.parse import FUNCTIONS, is_true
from bayesbundle.expressions.torch_formulas import FORMULAS, OF_TRUTHS, truncated
from bayesbundle.expressions.untraced import FROM_LISTS, LEAVING_TORCH
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

_ROUNDED: dict[str | None, Any] = {
    None: as_expr,
    "floor": FUNCTIONS["floor"][1],
    "trunc": truncated,
}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **OF_TRUTHS,
    **FORMULAS,
    "add": lambda a, b, alpha=1: a + alpha * b,
    "mul": operator.mul,
    "pow": operator.pow,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "heaviside": lambda x, at_zero: where(x > 0, 1, where(x < 0, 0, at_zero)),
    # A program's formulas for these use operations that a model's text lacks.
    "remainder": FUNCTIONS["mod"][1],
    "floor_divide": lambda a, b: apply("floor", a / b),
    "div": lambda a, b, rounding_mode=None: _ROUNDED[rounding_mode](a / b),
    "fmod": lambda a, b: a - b * truncated(a / b),
    "round": lambda x: apply("floor", x + 0.5),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "atan2": lambda y, x: apply("atan", y / x) + where(x < 0, where(y < 0, -math.pi, math.pi), 0),
    "erfc": lambda x: 1 - apply("erf", x),
    "gelu": lambda x, approximate="none": (
        x * (1 + apply("erf", x / math.sqrt(2))) / 2
        if approximate == "none"
        else FORMULAS["gelu"](x, approximate)
    ),
    "copy": lambda old, new, *_: new,
    "fill": lambda old, new: new,
}
_REDUCTIONS: dict[str, Callable[[Sequence[Expr]], Any]] = {
    "sum": sum,
    "prod": math.prod,
    "mean": lambda x: sum(x) / len(x),
    **dict.fromkeys(("amax", "max"), functools.partial(functools.reduce, maximum)),
    **dict.fromkeys(("amin", "min"), functools.partial(functools.reduce, minimum)),
}
_PRODUCTS = ("mm", "mv", "dot", "bmm")
# These only move numbers, as does every view and its copy. Torch runs them on the numbers' places.
_MOVES = {
    *("cat", "stack", "clone", "flip", "roll", "repeat", "index", "index_select", "gather"),
    *("select_scatter", "slice_scatter", "diagonal_scatter", "diag_embed", "tril", "triu"),
    *("_unsafe_view", "index_put", "as_strided_scatter"),
}


def _graphs(x: Any) -> Array:
    """Return a tensor, a number or any graphs as an array of graphs."""
    x = np.asarray(x.detach().double().numpy() if torch.is_tensor(x) else x, object)
    return np.fromiter(map(as_expr, x.flat), object).reshape(x.shape)


def _moved(function: Any, args: Any, options: Any) -> Any:
    pool = [as_expr(0)]

    def places(x: Any) -> Any:
        if not isinstance(x, np.ndarray) and not (torch.is_tensor(x) and x.is_floating_point()):
            return x
        pool.extend((x := _graphs(x)).flat)
        return torch.arange(len(pool) - x.size, len(pool), dtype=torch.float64).reshape(x.shape)

    moved = function(*map_aggregate(args, places), **options)
    table = np.fromiter(pool, object)
    return map_aggregate(moved, lambda x: np.asarray(table[x.long().numpy()], object))


def _reduced(combine: Callable[..., Any], x: Array, axes: Any = None, *_: Any) -> Array:
    axes = np.atleast_1d(range(x.ndim) if axes in (None, []) else axes) if x.ndim else ()
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    rows = moved.reshape(-1, math.prod(x.shape[i] for i in axes))
    return np.fromiter((combine(list(row)) for row in rows), object)


def _replayed(function: Any, args: Any, options: Any, like: Any) -> Any:
    """Return an operation's result, of which `like` is an example, or None if there is no rule."""
    word = function.overloadpacket.__name__
    if word in ("squeeze_", "unsqueeze_"):
        return args[0].reshape(like.shape)
    if word.endswith("_like") or word.startswith("new_"):
        return like
    if word == "_to_copy":
        if like.is_floating_point():
            return args[0]
        rule = is_true if like.dtype == torch.bool else truncated
        return _graphs(np.frompyfunc(rule, 1, 1)(args[0]))
    if word in ("index", "index_put") and any(isinstance(x, np.ndarray) for x in args[1]):
        is_masked = word == "index_put" and len(args[1]) == 1 and not any(args[3:])
        if not (is_masked and args[1][0].shape == like.shape and _graphs(args[2]).size == 1):
            return None
        return _graphs(np.frompyfunc(where, 3, 1)(args[1][0], _graphs(args[2]), _graphs(args[0])))
    if word in ("gather", "index_select") and isinstance(args[2], np.ndarray):
        return None
    if (word in _MOVES or function.is_view or word.endswith("_copy")) and not (
        word == "index_put" and any(args[3:])
    ):
        return _moved(function, args, options)
    if not torch.is_tensor(like):
        return None
    if word in _ELEMENTWISE:
        rule = (_ELEMENTWISE | OF_TRUTHS if like.dtype == torch.bool else _ELEMENTWISE)[word]

        def formula(*given: Expr) -> Any:
            parts = iter(given)
            return rule(*(None if x is None else next(parts) for x in args), **options)

        arrays = [_graphs(x) for x in args if x is not None]
        found = np.frompyfunc(formula, len(arrays), 1)(*arrays)
        return np.broadcast_to(_graphs(found), like.shape)
    if word in _PRODUCTS:
        found = _graphs(args[0]) @ _graphs(args[1])
    elif word in ("addmm", "addmv") and not options:
        found = _graphs(args[0]) + _graphs(args[1]) @ _graphs(args[2])
    elif word in _REDUCTIONS:
        found = _reduced(_REDUCTIONS[word], *args)
    elif word == "linalg_vector_norm" and 0 < (order := (*args, 2)[1]) < math.inf:
        power = FORMULAS["abs"] if order % 2 else as_expr
        found = _reduced(
            lambda x: sum(power(a) ** order for a in x) ** (1 / order), args[0], *args[2:]
        )
    elif word == "cumsum":
        found = np.apply_along_axis(
            lambda x: _graphs(list(itertools.accumulate(x))), args[1], args[0]
        )
    else:
        return None
    return _graphs(found).reshape(like.shape)


class _GraphInterpreter(torch.fx.Interpreter):
    """Runs a trace on examples, and keeps the graphs of whatever depends on the input."""

    def __init__(self, module: Any, names: Sequence[str]) -> None:
        super().__init__(module)
        self._input, self._graphs = np.fromiter(map(name, names), object), dict[Any, Any]()

    def run_node(self, n: Any) -> Any:
        example = super().run_node(n)
        args = torch.fx.map_arg(n.args, lambda x: self._graphs.get(x, self.env[x]))
        if n.op == "placeholder":
            self._graphs[n] = self._input
        elif n.op == "output":
            return _graphs(args[0])
        elif any(x in self._graphs for x in n.all_input_nodes):
            is_item = n.target is operator.getitem
            found = args[0][args[1]] if is_item else _replayed(n.target, args, n.kwargs, example)
            if found is None:
                word = n.target.overloadpacket.__name__
                raise InputError(f"torch's {word} has no formula here. Use other functions.")
            if not torch.is_tensor(found):
                self._graphs[n] = found
        return example


class _WithinTorch(TorchFunctionMode):
    """A trace takes a value that leaves torch for a constant. So that is refused, but for a tensor
    that is made from a list of others, which are stacked instead."""

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in LEAVING_TORCH and torch._C._functorch.is_functorch_wrapped_tensor(args[0]):
            raise RuntimeError("a value leaves torch")
        data = args[-1] if func in FROM_LISTS and args else None
        if isinstance(data, list | tuple) and (
            tensors := [*filter(torch.is_tensor, tree_leaves(data))]
        ):
            return _stacked(data, tensors[0].dtype)
        return func(*args, **(kwargs or {}))


def _stacked(data: Any, dtype: torch.dtype) -> torch.Tensor:
    if isinstance(data, list | tuple):
        return torch.stack([_stacked(part, dtype) for part in data])
    return torch.as_tensor(data, dtype=dtype).reshape(())


def graphs_of(
    function: Callable[[torch.Tensor], torch.Tensor], names: Sequence[str], example: torch.Tensor
) -> list[Expr]:
    """Return the flat results of a function of a flat tensor, whose entries have these names."""

    def watched(x: torch.Tensor) -> torch.Tensor:
        with _WithinTorch():
            return function(x)

    pure = torch.func.functionalize(watched, remove="mutations_and_views")
    with torch.no_grad():
        replay = _GraphInterpreter(make_fx(lambda x: pure(x))(example), names)
        replay.extra_traceback = False
        return list(replay.run(example).flat)
