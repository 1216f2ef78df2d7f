"""Local optimisation from many starts at once, as jobs that can pause and go on."""

from functools import partial
from typing import TypeGuard

import numpy as np

from bayesbundle.inference.search import optimiser_kernel
from bayesbundle.inference.search.optimiser_kernel import DAMPING, HEAD, LP, MEMORY, STEPS_LEFT
from bayesbundle.inference.shape import MOST_DENSE
from bayesbundle.likelihood import information_kernel
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.information import make_information
from bayesbundle.likelihood.target import Target, context_for
from bayesbundle.likelihood.target_kernel import N_OUT
from bayesbundle.native.kernels import buffers
from bayesbundle.runtime.jobs import JOB_COST, Jobs, joined
from bayesbundle.runtime.threads import stop_flag
from bayesbundle.runtime.types import Array, Arrays

# Finishing a few jobs' runs at a time shows a result sooner than advancing all of them a little.
_MOST_AT_ONCE = 64
# Steps stay this share of the box's width inside it, so that rounding never takes them out.
_INSIDE = 1e-10
# A typical distance this short holds a coordinate in place.
HELD = 1e-30


def has_gauss_newton(target: Target) -> TypeGuard[Density]:
    """Return whether the target has a Gauss-Newton matrix that is small enough to factorise."""
    return isinstance(target, Density) and target.dimension <= MOST_DENSE


def _optimiser(target: Target, newton: bool, tolerance: float) -> optimiser_kernel.Optimiser:
    """Return the kernel's work space, which one job uses for each of its runs in turn."""
    d, own = target.dimension, {}
    if newton and has_gauss_newton(target):
        # Only the solver gives the gradient of each observation, which the matrix is made of.
        target = target.through([]) if target.bundle else target
        information, (low, high) = make_information(target), target.bounds
        margin = _INSIDE * np.nan_to_num(high - low, posinf=0)
        own = {
            "context": information.context,
            "with_matrix": information_kernel.evaluate,
            "information": information,
            "matrix": information.matrix,
            "low": low + margin,
            "high": high - margin,
            **buffers(cholesky=d * d, diagonal=d),
        }
    return optimiser_kernel.Optimiser(
        function=target.function,
        d=d,
        tolerance=tolerance,
        stop=stop_flag(),
        **buffers(gradient=d, direction=d, trial=d, trial_gradient=d, shares=MEMORY, out=N_OUT),
        **own or {"context": context_for(target)},
    )


def _advance(
    target: Target, states: Array, scales: Array, newton: bool, tolerance: float, most_cost: float
) -> Arrays:
    """Advance each run until it ends or has cost about `most_cost`. Return each state's `head`, up
    to the end of its point, and the L-BFGS `memory` of the unfinished ones."""
    optimiser, states, costs = _optimiser(target, newton, tolerance), states.copy(), []
    for state, scale in zip(states, scales, strict=True):
        optimiser.state, optimiser.scale, optimiser.cost = state, scale, 0.0
        (optimiser_kernel.gauss_newton if newton else optimiser_kernel.lbfgs)(optimiser, most_cost)
        costs.append(optimiser.cost)
    # A finished run's memory would only fill the checkpoint.
    going = states[:, STEPS_LEFT] > 0
    head, memory = np.split(states, [HEAD + target.dimension], axis=1)
    return {"head": head, "memory": memory[going], "cost": np.array(costs)}


class LocalRuns:
    """Local optimisations ("runs") from several starts.

    Attributes:
        points: Where each run has got to.
        log_densities: The log density there, or -inf if the start was rejected.
        scales: Each run's typical distance along each coordinate. One row may be given for all.
    """

    def __init__(self, starts: Array, scales: Array, lp: Array | float = -np.inf) -> None:
        self.points = np.array(starts, float)
        self.log_densities = np.full(len(starts), lp)
        self.scales = np.array(np.broadcast_to(scales, self.points.shape), float)

    def run(
        self,
        jobs: Jobs,
        target: Target,
        newton: bool = False,
        tolerance: float = 1e-5,
        steps: int = 400,
        cost_each: float = JOB_COST,
        rows: Array | slice = slice(None),
    ) -> "LocalRuns":
        """Advance the runs `rows` until their steps gain less than `tolerance` nats, or for `steps`
        steps. They use Gauss-Newton if `newton` is set and the target allows it, and else L-BFGS.
        `cost_each` is the expected cost of a run, which sizes the jobs."""
        going, d = np.arange(len(self.points))[rows], target.dimension
        newton = newton and has_gauss_newton(target)
        states = np.zeros((len(going), HEAD + d + (0 if newton else 2 * MEMORY * d)))
        states[:, STEPS_LEFT], states[:, DAMPING] = steps, 1.0
        states[:, HEAD : HEAD + d] = self.points[going]
        while len(going):
            parts = jobs.shares(len(going), min(cost_each, JOB_COST))[:_MOST_AT_ONCE]
            count, scales = parts[-1].stop, self.scales[going]
            most_cost = JOB_COST * len(parts) / count
            work = [
                partial(_advance, target, states[part], scales[part], newton, tolerance, most_cost)
                for part in parts
            ]
            found = joined(jobs.run(work))
            head, unfinished = found["head"], found["head"][:, STEPS_LEFT] > 0
            self.points[going[:count]] = head[:, HEAD:]
            self.log_densities[going[:count]] = head[:, LP]
            states = np.vstack([np.hstack([head[unfinished], found["memory"]]), states[count:]])
            going = np.concatenate([going[:count][unfinished], going[count:]])
        return self
