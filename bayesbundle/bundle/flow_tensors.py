"""A Flow as a differentiable torch function.

One NumPy pass gives the states and their Jacobian, which is many times faster than letting
autograd record the network's small operations.
"""

import functools
from typing import Any

import numpy as np
import torch

from bayesbundle._errors import InputError
from bayesbundle.bundle import audit
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.flow import Flow
from bayesbundle.expressions.arrays import like, to_numpy
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import TIGHT, WORKING
from bayesbundle.ode.system import System


class _Jacobian(torch.autograd.Function):
    """Second derivatives, which Laplace approximations need, by central differences."""

    @staticmethod
    def forward(context: Any, inputs: torch.Tensor, flow: Flow, jacobian: torch.Tensor) -> Any:
        context.flow, context.inputs = flow, to_numpy(inputs).copy()
        return jacobian.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weights: torch.Tensor) -> Any:
        inputs, flow = context.inputs, context.flow
        exact = Flow(flow.system, flow.schedule, flow.times, rtol=1e-11)
        steps, slopes = np.where(inputs == 0, 1e-6, 1e-4 * np.abs(inputs)), np.zeros_like(inputs)
        for i, unit in enumerate(np.eye(inputs.shape[-1])):
            up, down = (exact.with_jacobian(inputs + sign * steps * unit)[1] for sign in (1, -1))
            slopes[..., i] = ((up - down) * to_numpy(weights)).sum((-1, -2, -3)) / (
                2 * steps[..., i]
            )
        return like(slopes, weights), None, None


class _States(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: torch.Tensor, flow: Flow, with_gradient: bool) -> Any:
        if with_gradient:
            states, jacobian, inside = flow.with_jacobian(to_numpy(inputs))
            context.flow, context.jacobian = flow, like(np.nan_to_num(jacobian), inputs)
            context.save_for_backward(inputs)
        else:
            states, inside = flow.states(to_numpy(inputs))
        audit.count(inside)
        return like(np.ascontiguousarray(states), inputs)

    @staticmethod
    def backward(context: Any, weights: torch.Tensor) -> Any:
        jacobian = context.jacobian
        if torch.is_grad_enabled():
            jacobian = _Jacobian.apply(context.saved_tensors[0], context.flow, jacobian)
        return (jacobian * weights.unsqueeze(-2)).sum((-1, -3)), None, None


@functools.lru_cache(maxsize=2048)
def _flow(
    system: System, schedule: Schedule, times: bytes, bundle: BundleCore | None, rtol: float
) -> Flow:
    return Flow(system, schedule, np.frombuffer(times), bundle, rtol)


def run_flow(flow: Flow, inputs: torch.Tensor) -> torch.Tensor:
    """States (..., times, states) for float64 inputs (..., inputs)."""
    return _States.apply(inputs, flow, inputs.requires_grad and torch.is_grad_enabled())


def flow_jacobian(flow: Flow, inputs: torch.Tensor) -> torch.Tensor:
    """The states' slopes (..., times, inputs, states), themselves differentiable."""
    _, jacobian, inside = flow.with_jacobian(to_numpy(inputs))
    audit.count(inside)
    return _Jacobian.apply(inputs, flow, like(jacobian, inputs))


def system_states(
    system: System,
    schedule: Schedule,
    times: Any,
    bundle: BundleCore | None,
    inputs: torch.Tensor,
) -> torch.Tensor:
    """As `run_flow`, but an audit sees it, and may have the solver answer."""
    rtol = WORKING / 10
    if record := audit.current.get():
        record.bundle = bundle or record.bundle
        if record.exact:
            bundle, rtol = None, TIGHT
    return run_flow(_flow(system, schedule, to_numpy(times).tobytes(), bundle, rtol), inputs)


def flow_states(bundle: BundleCore, times: torch.Tensor, inputs: torch.Tensor) -> torch.Tensor:
    if times.requires_grad:
        raise InputError(
            "t depends on a parameter here, and likelihoods need fixed times. Put the shift or "
            "scale of time into the equations."
        )
    return system_states(bundle.system, bundle.schedule, times, bundle, inputs)
