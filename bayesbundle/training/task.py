"""What a bundle is asked to learn, and how far a trained one is from the solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle._errors import InputError
from bayesbundle._types import Array
from bayesbundle.bundle.forms import Basis, Pointwise
from bayesbundle.bundle.network import Network
from bayesbundle.bundle.region import Region
from bayesbundle.bundle.surrogate import Surrogate
from bayesbundle.ode.solver import FAILURES, TIGHT, solve
from bayesbundle.ode.system import Schedule, System


class Unsolvable(InputError):
    """The solver fails in too much of the region."""


@dataclass(frozen=True, eq=False)
class Task:
    system: System
    schedule: Schedule
    region: Region
    end: float

    def solve(self, z: Array, times: Array, rtol: float = TIGHT) -> tuple[Array, Array]:
        """The points that could be solved, and their states (points, times, states)."""
        inputs = self.region.decode(z)
        solution = solve(self.system, times, inputs, self.schedule, rtol)
        solved = solution.status == 0
        if solved.mean() < 0.75:
            first = np.argmin(solved)
            pairs = zip(self.system.inputs, inputs[first], strict=True)
            raise Unsolvable(
                f"the solver fails in {1 - solved.mean():.0%} of the region, as at "
                f"{', '.join(f'{key} = {value:.4g}' for key, value in pairs)}: "
                f"{FAILURES[solution.status[first]]}. Narrow [ranges] or shorten the time span."
            )
        return (z, solution.states) if solved.all() else (z[solved], solution.states[solved])

    def surrogate(
        self, network: Network, form: Basis | Pointwise, logarithmic: Array | None = None
    ) -> Surrogate:
        logs = np.zeros(len(self.system.states), bool) if logarithmic is None else logarithmic
        return Surrogate(self.system, self.schedule, self.region, self.end, network, form, logs)


class Yardstick:
    """Solved points, uniform over the region and the time span, that training never sees."""

    def __init__(self, task: Task, rng: np.random.Generator, count: int) -> None:
        start, self.states = task.system.start, task.system.states
        self.times = start + (task.end - start) * (np.arange(100) + rng.random(100)) / 100
        z, self.truth = task.solve(task.region.draw(rng, count), self.times)
        self.inputs, self.unsolved = task.region.decode(z), 1 - len(z) / count

    def errors(self, surrogate: Surrogate) -> Array:
        """Absolute errors (points, times, states)."""
        with np.errstate(all="ignore"):
            return np.abs(surrogate.at(self.times)(self.inputs) - self.truth)

    def stamp(self, surrogate: Surrogate, training: dict[str, Any]) -> Surrogate:
        """The bundle with its measured error and its record of training."""
        error = {
            state: {
                "mean": float(errors.mean()),
                "p99": float(np.quantile(errors, 0.99)),
                "max": float(errors.max()),
            }
            for state, errors in zip(self.states, self.errors(surrogate).T, strict=True)
        }
        training = {**training, "unsolved_share": self.unsolved}
        return replace(surrogate, error=error, training=training)
