"""Pyro's NUTS on the compiled log density."""

from typing import Any

import numpy as np
import torch
from pyro.infer import NUTS

from bayesbundle._types import Array, Progress
from bayesbundle.inference.samplers.interface import Chains, Request, run_until_enough
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.target import Evaluator, Target


class _Potential(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, z: torch.Tensor, evaluator: Evaluator, shape: Shape) -> Any:
        value, gradient = evaluator.with_gradients(shape.place(z.detach().numpy()))
        context.slope = torch.tensor(
            gradient @ shape.factor if shape.dense else gradient * shape.factor
        )
        return torch.tensor(-value)

    @staticmethod
    def backward(context: Any, weight: torch.Tensor) -> Any:
        return -weight * context.slope, None, None


class _Runner:
    """One chain, in coordinates whitened by its mode, so that Pyro's first metric is a good one.
    A Pyro kernel cannot be reused, so each chain has its own."""

    def __init__(self, evaluator: Evaluator, request: Request, start: Array, home: int) -> None:
        self.shape, self.done, self.warmup = request.modes[home], 0, request.warmup // 2
        self.kernel = NUTS(
            potential_fn=lambda point: _Potential.apply(point["z"], evaluator, self.shape),
            full_mass=self.shape.dense,
            target_accept_prob=request.acceptance,
        )
        self.point = self.kernel.initial_params = {"z": torch.tensor(self.shape.standardise(start))}
        self.kernel.setup(self.warmup)

    def step(self) -> Array:
        self.point, self.done = self.kernel.sample(self.point), self.done + 1
        return self.shape.place(self.point["z"].detach().numpy())


def sample(
    target: Target, request: Request, rng: np.random.Generator, progress: Progress
) -> Chains:
    evaluator, homes, planned = Evaluator(target), request.homes, 0

    def advance(count: int) -> tuple[Array, Array]:
        nonlocal planned
        planned += count
        points = np.empty((len(runners), count, target.dimension))
        for runner, row in zip(runners, points, strict=True):
            while runner.done < runner.warmup + planned:
                index = max(runner.done - runner.warmup - planned + count, 0)
                row[index] = runner.step()
                progress("sample", np.mean([r.done for r in runners]) / (runner.warmup + planned))
        return points, evaluator.values(points)

    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(int(rng.integers(2**62)))
        starts = zip(request.starts(target, rng, homes), homes, strict=True)
        runners = [_Runner(evaluator, request, *start) for start in starts]
        points, levels = run_until_enough(
            advance, request, max(3 * request.ess // 2 // len(homes), 100)
        )
    diverging = np.zeros(levels.shape, bool)
    for runner, row in zip(runners, diverging, strict=True):
        row[runner.kernel.diagnostics()["divergences"]] = True
    steps = np.array([[float(runner.kernel.step_size)] for runner in runners]) + 0 * levels
    return Chains(
        points, {"lp": levels, "diverging": diverging, "step_size": steps}, [evaluator.context]
    )
