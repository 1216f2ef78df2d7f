"""A Flow as a differentiable torch function, also under the transforms of `torch.func`.

One NumPy pass gives the states and their Jacobian, which is many times faster than letting
autograd record the network's small operations.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch.overrides import handle_torch_function, has_torch_function

from bayesbundle.bundle import audit
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.flow import Flow
from bayesbundle.expressions.arrays import like, to_numpy
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import WORKING
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import InputError

# The Hessian is a difference of Jacobians, which must be solved far more tightly than its step.
_DIFFERENCE_RTOL = 1e-11
# The step of that difference is this share of an input, which balances truncation and noise.
_RELATIVE_STEP = 1e-4
# An input that is zero has no scale, and takes this step.
_STEP_AT_ZERO = 1e-6


def _batch_first(count: int, dims: Any, args: Any) -> list[Any]:
    """Return the arguments with the axis that `vmap` maps over as each tensor's first batch
    axis."""

    def moved(x: torch.Tensor, dim: int | None) -> torch.Tensor:
        return x.expand(count, *x.shape) if dim is None else x.movedim(dim, 0)

    return [moved(x, dim) if torch.is_tensor(x) else x for x, dim in zip(args, dims, strict=True)]


class _Hessian(torch.autograd.Function):
    """The states' second derivatives (..., inputs, times, inputs, states), by central differences.
    A Laplace approximation needs them."""

    @staticmethod
    def forward(tensor: torch.Tensor, flow: Flow) -> torch.Tensor:
        inputs = to_numpy(tensor)
        exact = Flow(flow.system, flow.schedule, flow.times, rtol=_DIFFERENCE_RTOL)
        steps = np.where(inputs == 0, _STEP_AT_ZERO, _RELATIVE_STEP * np.abs(inputs))
        moves = steps[..., None] * np.eye(inputs.shape[-1])
        up, down = (exact.with_jacobian(inputs[..., None, :] + x)[1] for x in (moves, -moves))
        return like((up - down) / (2 * steps[..., None, None, None]), tensor)

    @staticmethod
    def setup_context(context: Any, given: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *_: Any) -> Any:
        raise InputError("a solution has first and second derivatives here, and no third ones.")

    jvp = backward

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        return _Hessian.apply(*_batch_first(info.batch_size, dims, args)), 0


class _Jacobian(torch.autograd.Function):
    """The states' Jacobian (..., times, inputs, states), which may be `known` already."""

    @staticmethod
    def forward(inputs: torch.Tensor, flow: Flow, known: torch.Tensor | None) -> torch.Tensor:
        if known is not None:
            return known.clone()
        _, jacobian, inside = flow.with_jacobian(to_numpy(inputs))
        audit.count(inside)
        return like(jacobian, inputs)

    @staticmethod
    def setup_context(context: Any, given: Any, output: Any) -> None:
        inputs, context.flow, _ = given
        context.save_for_backward(inputs)
        context.save_for_forward(inputs)

    @staticmethod
    def backward(context: Any, weights: torch.Tensor) -> Any:
        hessian = _Hessian.apply(context.saved_tensors[0], context.flow)
        return (hessian * weights.unsqueeze(-4)).sum((-1, -2, -3)), None, None

    @staticmethod
    def jvp(context: Any, direction: torch.Tensor, *_: Any) -> torch.Tensor:
        hessian = _Hessian.apply(context.saved_tensors[0], context.flow)
        return (hessian * direction[..., None, None, None]).sum(-4)

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        return _Jacobian.apply(*_batch_first(info.batch_size, dims, args)), 0


class _States(torch.autograd.Function):
    """The states and, if a gradient is expected, their Jacobian."""

    @staticmethod
    def forward(inputs: torch.Tensor, flow: Flow, with_gradient: bool) -> Any:
        values, known = to_numpy(inputs), None
        if with_gradient:
            states, jacobian, inside = flow.with_jacobian(values)
            known = like(jacobian, inputs)
        else:
            states, inside = flow.states(values)
        audit.count(inside)
        if (record := audit.current.get()) and np.isnan(states).any():
            record.failure = flow, values[np.isnan(states).any((-1, -2))][0], with_gradient
        return like(np.ascontiguousarray(states), inputs), known

    @staticmethod
    def setup_context(context: Any, given: Any, output: Any) -> None:
        context.flow, saved = given[1], (given[0], output[1])
        context.mark_non_differentiable(*(x for x in output[1:] if x is not None))
        context.save_for_backward(*saved)
        context.save_for_forward(*saved)

    @staticmethod
    def _slopes(context: Any) -> torch.Tensor:
        inputs, known = context.saved_tensors
        # A failed solve that the caller masks must not spoil the gradient.
        return _Jacobian.apply(inputs, context.flow, known).nan_to_num()

    @staticmethod
    def backward(context: Any, weights: torch.Tensor, _: Any) -> Any:
        return (_States._slopes(context) * weights.unsqueeze(-2)).sum((-1, -3)), None, None

    @staticmethod
    def jvp(context: Any, direction: torch.Tensor, *_: Any) -> Any:
        return (_States._slopes(context) * direction[..., None, :, None]).sum(-2), None

    @staticmethod
    def vmap(info: Any, dims: Any, *args: Any) -> Any:
        inputs, flow, with_gradient = _batch_first(info.batch_size, dims, args)
        states, known = _States.apply(inputs, flow, with_gradient or _wants_gradient(inputs))
        return (states, known), (0, None if known is None else 0)


def _wants_gradient(inputs: torch.Tensor) -> bool:
    return bool(inputs.requires_grad and torch.is_grad_enabled())


@functools.lru_cache(maxsize=2048)
def _flow(
    system: System, schedule: Schedule, times: bytes, bundle: BundleCore | None, rtol: float
) -> Flow:
    return Flow(system, schedule, np.frombuffer(times), bundle, rtol)


def run_flow(flow: Flow, inputs: torch.Tensor) -> torch.Tensor:
    """Return the states (..., times, states) for float64 inputs (..., inputs). A tracer sees the
    call as one operation."""
    if has_torch_function((inputs,)):
        return handle_torch_function(run_flow, (inputs,), flow, inputs)
    return _States.apply(inputs, flow, _wants_gradient(inputs))[0]


def flow_jacobian(flow: Flow, inputs: torch.Tensor) -> torch.Tensor:
    """Return the states' Jacobian (..., times, inputs, states), which is itself differentiable."""
    return _Jacobian.apply(inputs, flow, None)


def system_states(
    system: System,
    schedule: Schedule,
    times: torch.Tensor,
    bundle: BundleCore | None,
    inputs: torch.Tensor,
    rtol: float | None = None,
) -> torch.Tensor:
    """Return the states as `run_flow` does. A running audit records the call, and may have the
    solver answer in the bundle's place."""
    if getattr(times, "requires_grad", False):
        raise InputError(
            "t depends on a parameter here, and likelihoods need fixed times. Put the shift or "
            "scale of time into the equations."
        )
    if record := audit.current.get():
        record.note(bundle)
        if record.exact:
            bundle, rtol = None, min(record.rtol, rtol or 1)
    rtol = rtol or WORKING / 10
    return run_flow(_flow(system, schedule, to_numpy(times).tobytes(), bundle, rtol), inputs)
