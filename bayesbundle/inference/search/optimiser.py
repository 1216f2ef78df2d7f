"""Local optimisation from many starts at once, as jobs that can pause and go on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeGuard

import numpy as np

from bayesbundle.inference.search import gauss_newton_kernel
from bayesbundle.inference.search.lbfgs_kernel import MEMORY, lbfgs
from bayesbundle.inference.search.optimiser_kernel import (
    DAMPING,
    HEAD,
    LEG,
    LP,
    STEPS_LEFT,
    Optimiser,
)
from bayesbundle.inference.shape import MOST_DENSE
from bayesbundle.likelihood import information_kernel
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.information import make_information, with_fixed_states
from bayesbundle.likelihood.information_kernel import Information
from bayesbundle.likelihood.target import Target, context_for
from bayesbundle.likelihood.target_kernel import N_OUT
from bayesbundle.native.kernels import buffers
from bayesbundle.runtime.jobs import JOB_COST, Jobs
from bayesbundle.runtime.threads import check_stop, stop_flag
from bayesbundle.runtime.types import Array, Arrays

# Finishing a few jobs' runs at a time shows a result sooner than advancing all of them a little.
_MOST_AT_ONCE = 64
# Steps stay this share of the box's width inside it, so that rounding never takes them out.
_INSIDE = 1e-10
# A typical distance this short holds a coordinate in place.
HELD = 1e-30
# Projection ends once a step gains fewer nats than this. The next trial's goes on from there.
_PROJECTION_TOLERANCE = 0.1


def has_gauss_newton(target: Target) -> TypeGuard[Density]:
    """Return whether the target has a Gauss-Newton matrix that is small enough to factorise."""
    return isinstance(target, Density) and target.dimension <= MOST_DENSE


@dataclass(frozen=True, eq=False)
class Leg:
    """One part of a run, on one target.

    Attributes:
        tolerance: The leg ends once its steps gain fewer nats than this,
        steps: or after this many.
        newton: Whether to take Gauss-Newton steps if the target allows them, and not L-BFGS steps.
        projects: Whether such steps optimise scales, offsets and noise anew after each solve.
        most_cost: The whole run ends once it has cost this much.
    """

    target: Target
    tolerance: float = 1e-5
    steps: int = 400
    newton: bool = False
    projects: bool = False
    most_cost: float = np.inf

    @property
    def uses_newton(self) -> bool:
        return self.newton and has_gauss_newton(self.target)


# A route is the legs that a run takes in turn. Their targets share one set of coordinates.
Route = tuple[Leg, ...]


def _work_space(target: Target, tolerance: float, **own: Any) -> Optimiser:
    d = target.dimension
    arrays = buffers(gradient=d, direction=d, trial=d, trial_gradient=d, shares=MEMORY, out=N_OUT)
    fields = {"function": target.function, "d": d, "tolerance": tolerance}
    return Optimiser(stop=stop_flag(), **fields, **arrays, **own)


def _for_newton(target: Density, information: Information) -> dict[str, Any]:
    """Return the fields of an `Optimiser` that only Gauss-Newton steps use."""
    d, (low, high) = target.dimension, target.bounds
    margin = _INSIDE * np.nan_to_num(high - low, posinf=0)
    return {
        "context": information.context,
        "with_matrix": information_kernel.evaluate,
        "information": information,
        "matrix": information.matrix,
        "low": low + margin,
        "high": high - margin,
        **buffers(cholesky=d * d, diagonal=d),
    }


class _LegRunner:
    """The kernels' work space for one leg, which a job uses for each of its runs in turn."""

    def __init__(self, leg: Leg) -> None:
        target, self._inner = leg.target, None
        if not (leg.newton and has_gauss_newton(target)):
            self._kernel = lbfgs
            self._outer = _work_space(target, leg.tolerance, context=context_for(target))
            return
        # Only the solver gives the gradient of each observation, which the matrix is made of.
        target = target.through([]) if target.bundle else target
        self._kernel, information = gauss_newton_kernel.gauss_newton, make_information(target)
        self._outer = _work_space(target, leg.tolerance, **_for_newton(target, information))
        if leg.projects and (projected := target.observation_coordinates).any():
            own = _for_newton(target, with_fixed_states(target, information))
            own |= buffers(state=HEAD + target.dimension)
            self._inner = _work_space(target, _PROJECTION_TOLERANCE, **own)
            self._outer.inner, self._outer.project = self._inner, gauss_newton_kernel.project
            self._projected = projected

    def advance(self, state: Array, scale: Array, most_cost: float) -> float:
        """Advance a run's `state` in place, and return the cost."""
        self._outer.state, self._outer.scale, self._outer.cost = state, scale, 0.0
        if self._inner:
            self._inner.scale = np.where(self._projected, scale, HELD)
        self._kernel(self._outer, most_cost)
        return self._outer.cost


class LocalOptimiser:
    """Takes one start at a time through a leg of Gauss-Newton steps, in the thread that made it.
    `cost` adds up all its runs."""

    def __init__(self, leg: Leg) -> None:
        self._runner, self._leg, self.cost = _LegRunner(leg), leg, 0.0

    def run(self, start: Array, scale: Array, damping: float) -> tuple[Array, float]:
        """Return the end point and its log density. A start near its optimum needs little
        `damping`, and any other about one."""
        state = np.append(np.zeros(HEAD), start)
        _begin(state, (self._leg,), 0)
        state[DAMPING] = damping
        self.cost += self._runner.advance(state, np.ascontiguousarray(scale), self._leg.most_cost)
        check_stop()
        return state[HEAD:], float(state[LP])


def _begin(state: Array, route: Route, number: int) -> None:
    """Set a run's state for the start of a leg, at the point that it has reached."""
    state[:HEAD] = 0
    state[[LP, LEG, STEPS_LEFT, DAMPING]] = -np.inf, number, route[number].steps, 1.0


def _follow_route(route: Route, states: Array, scales: Array, most_cost: float) -> Arrays:
    """Advance each run until it ends or has cost about `most_cost`. Return each state's `head`, up
    to the end of its point, and the L-BFGS `memory` of the unfinished ones."""
    states, costs = states.copy(), np.zeros(len(states))
    for number, leg in enumerate(route):
        rows = np.flatnonzero((states[:, LEG] == number) & (costs < most_cost))
        if not len(rows):
            continue
        runner = _LegRunner(leg)
        for i in rows.tolist():
            costs[i] += runner.advance(states[i], scales[i], most_cost - costs[i])
            if not states[i, STEPS_LEFT] and number + 1 < len(route):
                _begin(states[i], route, number + 1)
        check_stop()
    # A finished run's memory would only fill the checkpoint.
    going = states[:, STEPS_LEFT] > 0
    head, memory = np.split(states, [HEAD + route[0].target.dimension], axis=1)
    return {"head": head, "memory": memory[going], "cost": costs}


class LocalRuns:
    """Local optimisations ("runs") from several starts.

    Attributes:
        points: Where each run has got to on its last leg, or else its start.
        log_densities: The log density there, or -inf if the point was rejected.
        scales: Each run's typical distance along each coordinate. One row may be given for all.
    """

    def __init__(self, starts: Array, scales: Array, lp: Array | float = -np.inf) -> None:
        self.points = np.array(starts, float)
        self.log_densities = np.full(len(starts), lp)
        self.scales = np.array(np.broadcast_to(scales, self.points.shape), float)

    def run(
        self, jobs: Jobs, leg: Leg, cost_each: float = JOB_COST, rows: Array | slice = slice(None)
    ) -> Self:
        """Take the runs `rows` through one leg. `cost_each` is the expected cost of a run, which
        sizes the jobs."""
        choices = np.full(len(self.points), -1)
        choices[rows] = 0
        return self.follow(jobs, [(leg,)], choices, cost_each)

    def follow(self, jobs: Jobs, routes: Sequence[Route], choices: Array, cost_each: float) -> Self:
        """Take each run along the route of its choice, or leave it as it is if that is -1. All
        routes are followed at once, so that a few dear runs can keep every core busy."""
        d, going = self.points.shape[1], np.flatnonzero(choices >= 0)
        needs_memory = not all(leg.uses_newton for route in routes for leg in route)
        states = np.zeros((len(choices), HEAD + d + 2 * MEMORY * d * needs_memory))
        states[:, HEAD : HEAD + d] = self.points
        for i in going.tolist():
            _begin(states[i], routes[choices[i]], 0)
        spent, limit = np.zeros(len(choices)), min(x.most_cost for route in routes for x in route)
        while len(going):
            going = going[np.argsort(choices[going], kind="stable")]
            shares = jobs.shares(len(going), min(cost_each, JOB_COST))[:_MOST_AT_ONCE]
            most_cost = min(JOB_COST * len(shares) / shares[-1].stop, limit - spent[going].min())
            # A job follows one route.
            parts = [
                (routes[choice], rows[choices[rows] == choice])
                for rows in (going[share] for share in shares)
                for choice in np.unique(choices[rows])
            ]
            work = [
                partial(_follow_route, route, states[rows], self.scales[rows], most_cost)
                for route, rows in parts
            ]
            for (route, rows), found in zip(parts, jobs.run(work), strict=True):
                head = states[rows, : HEAD + d] = found["head"]
                spent[rows] += found["cost"]
                is_going = head[:, STEPS_LEFT] > 0
                states[rows[is_going], HEAD + d :] = found["memory"]
                # The log density on an earlier leg is not the one that is being maximised.
                shown = (head[:, LEG] == len(route) - 1) & (np.isfinite(head[:, LP]) | ~is_going)
                self.points[rows[shown]] = head[shown, HEAD:]
                self.log_densities[rows[shown]] = head[shown, LP]
            going = going[(states[going, STEPS_LEFT] > 0) & (spent[going] < limit)]
        return self
