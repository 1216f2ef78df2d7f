"""Evaluating expression graphs in torch, with gradients."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.overrides import handle_torch_function, has_torch_function

from bayesbundle.expressions.derivatives import gradient, tangents
from bayesbundle.expressions.graph import Expr, name, names_in, walk
from bayesbundle.expressions.operations import SPECIAL, numpy_operation
from bayesbundle.runtime.types import Array

_TORCH: dict[str, Callable[..., Any]] = {
    "erf": torch.erf,
    "min": torch.minimum,
    "max": torch.maximum,
    "gt": lambda a, b: (a > b).to(a.dtype),
    "ge": lambda a, b: (a >= b).to(a.dtype),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
    "chain": lambda a, b: torch.where((a == 0) | (b == 0), 0.0, a * b),
}


class _Look(torch.autograd.Function):
    @staticmethod
    def forward(x: torch.Tensor, check: Callable[[Array], None]) -> None:
        check(x.cpu().numpy())

    @staticmethod
    def setup_context(context: Any, given: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, x: torch.Tensor, check: Callable[[Array], None]) -> Any:
        return _Look.apply(x.movedim(dims[0], 0), check), None


def look_at(x: torch.Tensor, check: Callable[[Array], None]) -> None:
    """Show `check` the values. Under `torch.vmap` it sees all of them, along leading axes."""
    _Look.apply(x.detach(), check)


def through_scipy(op: str, *args: torch.Tensor) -> torch.Tensor:
    """Apply a special function by SciPy, in a way that a tracer sees as one operation."""
    if has_torch_function(args):
        return handle_torch_function(through_scipy, args, op, *args)
    result = numpy_operation(op)(*(arg.cpu().numpy() for arg in args))
    return torch.as_tensor(result).to(args[0])


def _operation(op: str) -> Callable[..., Any]:
    if op in SPECIAL and op not in _TORCH:
        return functools.partial(through_scipy, op)
    return _TORCH.get(op) or getattr(torch, op)


class _TorchGraph:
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

    @functools.cached_property
    def forward(self) -> tuple[list[str], tuple[Expr, ...]]:
        rates = {key: f"rate {len(self.names)} {key}" for key in self.names}
        moved = tangents(self.exprs, {key: name(rate) for key, rate in rates.items()})
        return list(rates.values()), tuple(moved)


class _OwnGradient(torch.autograd.Function):
    """A graph that torch differentiates by the graph's own derivatives. Its inputs all have one
    shape, and so have its outputs."""

    @staticmethod
    def forward(program: _TorchGraph, *inputs: torch.Tensor) -> Any:
        return tuple(out.expand_as(inputs[0]).clone() for out in program.run(inputs[0], inputs))

    @staticmethod
    def setup_context(context: Any, given: Any, output: Any) -> None:
        context.program, *inputs = given
        context.save_for_backward(*inputs)
        context.save_for_forward(*inputs)

    @staticmethod
    def _along(context: Any, rule: tuple[list[str], tuple[Expr, ...]], seeds: Any) -> Any:
        keys, exprs = rule
        names, tensors = (*context.program.names, *keys), (*context.saved_tensors, *seeds)
        results = evaluate_tensors(exprs, dict(zip(names, tensors, strict=True)))
        return tuple(result.expand_as(tensors[0]) for result in results)

    @staticmethod
    def backward(context: Any, *weights: torch.Tensor) -> Any:
        return None, *_OwnGradient._along(context, context.program.backward, weights)

    @staticmethod
    def jvp(context: Any, _: None, *rates: torch.Tensor) -> Any:
        return _OwnGradient._along(context, context.program.forward, rates)

    @staticmethod
    def vmap(info: Any, dims: Any, program: _TorchGraph, *inputs: torch.Tensor) -> Any:
        pairs = zip(inputs, dims[1:], strict=True)
        moved = torch.broadcast_tensors(*(x if d is None else x.movedim(d, 0) for x, d in pairs))
        return _OwnGradient.apply(program, *moved), 0


_program = functools.lru_cache(maxsize=256)(_TorchGraph)


def evaluate_tensors(exprs: tuple[Expr, ...], values: Mapping[str, Any]) -> list[torch.Tensor]:
    program = _program(exprs)
    tensors = [value for value in values.values() if isinstance(value, torch.Tensor)]
    model = max(tensors, key=lambda tensor: (tensor.is_floating_point(), tensor.element_size()))
    model = model if model.is_floating_point() else model.double()
    kind = {"dtype": model.dtype, "device": model.device}
    inputs = [torch.as_tensor(values[key], **kind) for key in program.names]
    # A tensor under `torch.vmap` does not say whether it requires a gradient.
    transformed = torch._C._are_functorch_transforms_active()
    if program.own_gradient and (transformed or any(x.requires_grad for x in inputs)):
        return list(_OwnGradient.apply(program, *torch.broadcast_tensors(*inputs)))
    return program.run(model, inputs)
