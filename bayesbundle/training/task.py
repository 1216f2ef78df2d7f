"""What a bundle is asked to learn, and how far a trained one is from the solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.flow import Flow
from bayesbundle.bundle.forms import Basis, Pointwise
from bayesbundle.bundle.network import Network
from bayesbundle.bundle.region import Region
from bayesbundle.expressions.arrays import by_name, evaluate_stacked
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import TIGHT, solve
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array
from bayesbundle.training.residual import jacobians

# A bundle holds no more scheduled changes, since each costs a panel of the time basis.
_MOST_CHANGES = 200
# If the solver succeeds in a smaller share of a region, too much of the bundle would mean nothing.
_LEAST_SOLVED = 0.75
# Larger systems get no error bound, since its constants need dense Jacobians.
_MOST_STATES_BOUNDED = 200


def common_schedule(uses: Sequence[tuple[Schedule, float]]) -> Schedule | None:
    """Return the one schedule that serves each use (schedule, end time), or None if there is none
    that a bundle can hold."""
    longest, end = max(uses, key=lambda use: use[1])
    shared = all(longest.agrees_with(schedule, until) for schedule, until in uses)
    return longest if shared and np.sum(longest.times < end) <= _MOST_CHANGES else None


def _states_by(bundle: BundleCore, times: Array, inputs: Array) -> Array:
    """Return a bundle's states (points, times, states), a few points at a time to bound memory."""
    flow = Flow(bundle.system, bundle.schedule, times, bundle, fast=True)
    parts = np.array_split(inputs, len(inputs) // 50 + 1)
    return np.concatenate([flow.states(part)[0] for part in parts])


class Unsolvable(InputError):
    """The solver fails in too much of the region."""


@dataclass(frozen=True, eq=False)
class Task:
    """The solutions to learn: those of `system` under `schedule`, over `region` and up to `end`.
    With a `teacher`, its states stand in for the solver's. Gathering examples should stop at the
    `deadline`, a reading of `time.perf_counter`."""

    system: System
    schedule: Schedule
    region: Region
    end: float
    teacher: BundleCore | None = None
    deadline: float = np.inf

    def solve(
        self, z: Array, times: Array, rtol: float = TIGHT, least_solved: float = _LEAST_SOLVED
    ) -> tuple[Array, Array]:
        """Return those of the points z that could be solved, and their states (points, times,
        states). If their share is under `least_solved`, raise Unsolvable."""
        inputs = self.region.decode(z)
        if self.teacher:
            return z, _states_by(self.teacher, times, inputs)
        solution = solve(self.system, times, inputs, self.schedule, rtol)
        solved = solution.status == 0
        if solved.mean() < least_solved:
            first = np.argmin(solved)
            pairs = zip(self.system.inputs, inputs[first], strict=True)
            raise Unsolvable(
                f"the solver fails in {1 - solved.mean():.0%} of the region, as at "
                f"{', '.join(f'{key} = {value:.4g}' for key, value in pairs)}: "
                f"{solution.failure()[0]}. Narrow [ranges] or shorten the time span."
            )
        return (z, solution.states) if solved.all() else (z[solved], solution.states[solved])

    def bundle(
        self, network: Network, form: Basis | Pointwise, logarithmic: Array | None = None
    ) -> BundleCore:
        logs = np.zeros(len(self.system.states), bool) if logarithmic is None else logarithmic
        return BundleCore(self.system, self.schedule, self.region, self.end, network, form, logs)


class ValidationSet:
    """Solved points, uniform over the region and the time span, that training never sees."""

    def __init__(self, task: Task, rng: np.random.Generator, count: int) -> None:
        start, self.states = task.system.start, task.system.states
        self.times = start + (task.end - start) * (np.arange(100) + rng.random(100)) / 100
        z, self.truth = task.solve(task.region.draw(rng, count), self.times)
        self.inputs, self.unsolved = task.region.decode(z), 1 - len(z) / count

    def errors(self, bundle: BundleCore) -> Array:
        """Return the bundle's absolute errors (points, times, states)."""
        with np.errstate(all="ignore"):
            return np.abs(_states_by(bundle, self.times, self.inputs) - self.truth)

    def _bound_constants(self, bundle: BundleCore) -> dict[str, float]:
        """Return the constants of the paper's error bound: the largest residual and Lipschitz
        constant that a sample shows. The true ones may be larger."""
        system, inputs = bundle.system, self.inputs[: max(400 // len(self.states), 4)]
        step = 1e-7 * (bundle.end - system.start)
        x, later = (bundle.at(self.times + shift)(inputs) for shift in (0, step))
        known = by_name(system.inputs, inputs[:, None]) | by_name(system.states, (x + later) / 2)
        rates = evaluate_stacked(system.rates, known | {system.time: self.times + step / 2})
        slopes = jacobians(system, self.times[::4], inputs[:, None], x[:, ::4])
        largest = float(np.linalg.norm((later - x) / step - rates, axis=-1).max())
        # The rates of a system with a switch may jump, and then no constant exists.
        may_jump = system.has_switches([system.time, *system.states])
        if may_jump or not np.isfinite(largest + slopes.sum()):
            return {}
        return {"residual": largest, "lipschitz": float(np.linalg.norm(slopes, 2, (-2, -1)).max())}

    def stamp(self, bundle: BundleCore, training: dict[str, Any]) -> BundleCore:
        """Return the bundle with its measured error and its record of training filled in."""
        error = {}
        for state, own in zip(self.states, self.errors(bundle).T, strict=True):
            mean, p99, largest = map(float, (own.mean(), np.quantile(own, 0.99), own.max()))
            error[state] = {"mean": mean, "p99": p99, "max": largest}
        training = {**training, "unsolved_share": self.unsolved}
        if bundle.system.is_smooth and len(self.states) <= _MOST_STATES_BOUNDED:
            with np.errstate(all="ignore"):
                training |= self._bound_constants(bundle)
        return replace(bundle, error=error, training=training)
