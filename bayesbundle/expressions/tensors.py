"""Evaluating expression graphs in torch, with gradients."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch

from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import Expr, name, names_in, walk
from bayesbundle.expressions.operations import SPECIAL, numpy_operation

_TORCH: dict[str, Callable[..., Any]] = {
    "min": torch.minimum,
    "max": torch.maximum,
    "gt": lambda a, b: (a > b).to(a.dtype),
    "ge": lambda a, b: (a >= b).to(a.dtype),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
    "chain": lambda a, b: torch.where((a == 0) | (b == 0), 0.0, a * b),
}


def _operation(op: str) -> Callable[..., Any]:
    def through_scipy(*args: torch.Tensor) -> torch.Tensor:
        result = numpy_operation(op)(*(arg.cpu().numpy() for arg in args))
        return torch.as_tensor(result).to(args[0])

    return through_scipy if op in SPECIAL else _TORCH.get(op) or getattr(torch, op)


class _Program:
    def __init__(self, exprs: tuple[Expr, ...]) -> None:
        self.exprs = exprs
        self.names = sorted(names_in(exprs))
        nodes = walk(exprs)
        self.numbers = [node for node in nodes if node.op == "number"]
        self.steps = [(node, _operation(node.op)) for node in nodes if node.args]
        # Torch lacks gradients for the special functions, and gives NaN for a branch not taken,
        # a root at zero and a finite function of infinity. The graph's own derivatives do not.
        self.own_gradient = any(
            node.op in (*SPECIAL, "where", "chain", "sqrt")
            or (node.op in ("div", "exp") and not node.args[-1].polynomial)
            or (node.op == "pow" and not (node.args[1].op == "number" and node.args[1].value >= 1))
            for node in nodes
        )

    def run(self, model: torch.Tensor, inputs: Any) -> list[torch.Tensor]:
        known = dict(zip(map(name, self.names), inputs, strict=True))
        numbers = model.new_tensor([node.value for node in self.numbers])
        known.update(zip(self.numbers, numbers.unbind(), strict=True))
        for node, operation in self.steps:
            known[node] = operation(*(known[arg] for arg in node.args))
        return [known[expr] for expr in self.exprs]

    @functools.cached_property
    def backward(self) -> tuple[list[str], tuple[Expr, ...]]:
        seeds = [f"seed {len(self.names)} {i}" for i in range(len(self.exprs))]
        return seeds, tuple(gradient(self.exprs, self.names, [name(seed) for seed in seeds]))


class _OwnGradient(torch.autograd.Function):
    """Its inputs all have one shape, and so have its outputs."""

    @staticmethod
    def forward(context: Any, program: _Program, *inputs: torch.Tensor) -> Any:
        context.program = program
        context.save_for_backward(*inputs)
        return tuple(out.expand_as(inputs[0]).clone() for out in program.run(inputs[0], inputs))

    @staticmethod
    def backward(context: Any, *weights: torch.Tensor) -> Any:
        seeds, slopes = context.program.backward
        keys, tensors = (*context.program.names, *seeds), (*context.saved_tensors, *weights)
        results = evaluate_tensors(slopes, dict(zip(keys, tensors, strict=True)))
        return None, *(result.expand_as(weights[0]) for result in results)


_program = functools.lru_cache(maxsize=256)(_Program)


def evaluate_tensors(exprs: tuple[Expr, ...], values: Mapping[str, Any]) -> list[torch.Tensor]:
    program = _program(exprs)
    tensors = [value for value in values.values() if isinstance(value, torch.Tensor)]
    model = max(tensors, key=lambda tensor: (tensor.is_floating_point(), tensor.element_size()))
    model = model if model.is_floating_point() else model.double()
    inputs = [
        torch.as_tensor(values[key], dtype=model.dtype, device=model.device)
        for key in program.names
    ]
    if program.own_gradient and any(tensor.requires_grad for tensor in inputs):
        return list(_OwnGradient.apply(program, *torch.broadcast_tensors(*inputs)))
    return program.run(model, inputs)
