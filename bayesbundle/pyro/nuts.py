"""A chain of Pyro's NUTS on a log density that NumPy gives."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pyro.infer import NUTS

from bayesbundle.runtime.types import Array

# A function from a point to the log density and its gradient.
WithGradient = Callable[[Array], tuple[Array, Array]]
# Pyro's handlers and torch's generator are global.
_one_at_a_time = threading.Lock()


class _Potential(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, z: torch.Tensor, log_density: WithGradient) -> Any:
        value, gradient = log_density(z.detach().numpy())
        context.slope = torch.tensor(gradient)
        return torch.tensor(-value)

    @staticmethod
    def backward(context: Any, weight: torch.Tensor) -> Any:
        return -weight * context.slope, None


def run_chain(
    log_density: WithGradient, d: int, step: float, acceptance: float | None, count: int, seed: int
) -> tuple[Array, Array, float]:
    """Run a chain from the origin with the unit metric. Return its draws, which of them diverged,
    and the step size. With `acceptance`, all draws are warm-up that tunes the step to that rate."""
    with _one_at_a_time, torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(seed)
        kernel = NUTS(
            potential_fn=lambda point: _Potential.apply(point["z"], log_density),
            step_size=step,
            adapt_step_size=acceptance is not None,
            adapt_mass_matrix=False,
            target_accept_prob=acceptance or 0.8,
        )
        point = kernel.initial_params = {"z": torch.zeros(d, dtype=torch.float64)}
        kernel.setup(count if acceptance else 0)
        draws, diverging = np.empty((count, d)), np.zeros(count, bool)
        for row in draws:
            point = kernel.sample(point)
            row[:] = point["z"].detach().numpy()
        if acceptance is None:
            diverging[kernel.diagnostics()["divergences"]] = True
        return draws, diverging, float(kernel.step_size)
