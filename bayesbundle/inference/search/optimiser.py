"""Climbing from many starts at once."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.inference.search import climb_kernel
from bayesbundle.inference.search.climb_kernel import (
    DAMPING,
    HEAD,
    HEIGHT,
    MEMORY,
    STEPS_LEFT,
    Climber,
)
from bayesbundle.inference.shape import MOST_DENSE
from bayesbundle.likelihood import information_kernel
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.information import make_information
from bayesbundle.likelihood.target import Target, context_for
from bayesbundle.likelihood.target_kernel import N_OUT
from bayesbundle.native.kernels import scratch
from bayesbundle.runtime.jobs import JOB_COST, Jobs, joined
from bayesbundle.runtime.threads import stop_flag
from bayesbundle.runtime.types import Array, Arrays

_MOST_AT_ONCE = 64


def has_residuals(target: Target) -> bool:
    """Whether Gauss-Newton steps can be taken on it."""
    return isinstance(target, Density) and target.dimension <= MOST_DENSE


def _climber(target: Target, newton: bool, tolerance: float) -> Climber:
    d, own = target.dimension, {}
    if newton:
        assert isinstance(target, Density)
        # Only the solver gives every cell's slopes.
        target = replace(target, bundle=None) if target.bundle else target
        information = make_information(target)
        own = {
            "context": information.context,
            "with_matrix": information_kernel.evaluate,
            "information": information,
            "matrix": information.matrix,
            "cholesky": scratch(d * d),
        }
    return Climber(
        function=target.function,
        d=d,
        tolerance=tolerance,
        stop=stop_flag(),
        **{key: scratch(d) for key in ("gradient", "direction", "trial", "trial_gradient")},
        shares=scratch(MEMORY),
        out=scratch(N_OUT),
        **own or {"context": context_for(target)},
    )


def _advance(
    target: Target, states: Array, scales: Array, newton: bool, tolerance: float, most_cost: float
) -> Arrays:
    climber, states, costs = _climber(target, newton, tolerance), states.copy(), []
    for state, scale in zip(states, scales, strict=True):
        climber.state, climber.scale, climber.cost = state, scale, 0.0
        (climb_kernel.gauss_newton if newton else climb_kernel.lbfgs)(climber, most_cost)
        costs.append(climber.cost)
    # A finished climb's memory would only fill the checkpoint.
    going = states[:, STEPS_LEFT] > 0
    head, memory = np.split(states, [HEAD + target.dimension], axis=1)
    return {"head": head, "memory": memory[going], "cost": np.array(costs)}


class LocalRuns:
    """`points` and `log_densities` are where the runs have got to. A log density is
    -inf for a rejected start. `scales` are typical distances, for all climbs or for each."""

    def __init__(
        self, starts: Array, scales: Array, log_densities: Array | float = -np.inf
    ) -> None:
        self.points, self.log_densities = (
            np.array(starts, float),
            np.full(len(starts), log_densities),
        )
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
        """Take the climbs `rows` uphill until steps gain less than `tolerance`."""
        going, d = np.arange(len(self.points))[rows], target.dimension
        newton = newton and has_residuals(target)
        states = np.zeros((len(going), HEAD + d + (0 if newton else 2 * MEMORY * d)))
        states[:, STEPS_LEFT], states[:, DAMPING] = steps, 1.0
        states[:, HEAD : HEAD + d] = self.points[going]
        # A few at a time show a result sooner than all of them a little.
        while len(going):
            parts = jobs.shares(len(going), min(cost_each, JOB_COST))[:_MOST_AT_ONCE]
            count, scales = parts[-1].stop, self.scales[going]
            most_cost = JOB_COST * len(parts) / count
            options = (newton, tolerance, most_cost)
            found = joined(
                jobs.run([partial(_advance, target, states[p], scales[p], *options) for p in parts])
            )
            head, unfinished = found["head"], found["head"][:, STEPS_LEFT] > 0
            self.points[going[:count]], self.log_densities[going[:count]] = (
                head[:, HEAD:],
                head[:, HEIGHT],
            )
            states = np.vstack([np.hstack([head[unfinished], found["memory"]]), states[count:]])
            going = np.concatenate([going[:count][unfinished], going[count:]])
        return self
