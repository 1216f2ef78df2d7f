"""How a run gets from its start to its optimum.

It opens in one of several ways, which choose its basin, and then takes its main leg. Both are on a
rough density, whose solves have a loose tolerance and a limit on their steps. The exact density
then has the last word on where the run ended.

No run is dropped for being slow or far behind. The best often begin by creeping across a plateau.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbundle.inference.search.optimiser import Leg, LocalRuns, Route, has_gauss_newton
from bayesbundle.inference.search.run_log import RunLog
from bayesbundle.likelihood.interface import LogDensity, Parameterisation, converted
from bayesbundle.likelihood.target import densities_by_jobs
from bayesbundle.runtime.jobs import JOB_COST, Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.optimum import AGREEMENT

# Prior draws are full of solutions that take very many steps and fit nothing. So the search
# abandons a solve after this many steps, until it sees that good points are lost that way.
_FEW_STEPS = 2500
# The rough density's relative tolerance about halves the cost of a stiff solve.
_ROUGH_RTOL = 1e-4
# An opening need only choose a basin, so it ends once steps gain fewer nats than this.
_OPENING_TOLERANCE = 1e-2
# The main leg ends once steps gain fewer nats than this, far less than `AGREEMENT`.
_FINE = 1e-3
# It takes at most this many Gauss-Newton steps.
_NEWTON_STEPS = 150
# With L-BFGS it takes at most this many, since they are cheaper and gain less.
_LBFGS_STEPS = 400
# An end point stands if the rough density is right there to within this many nats,
_HARMLESS_ERROR = 0.05
# or if it is further below the best than its error and this many nats.
_OUT_OF_REACH = 50.0
# Runs that end within this many nats of the best may only have stalled short of it.
_LEADING = 3 * AGREEMENT
# They get this many L-BFGS steps, which pass a kink or a poor Gauss-Newton matrix.
_CLOSING_STEPS = 20
# A logit of this size is at its bound to nine digits, and its value does not yet round to it.
_NEAR_BOUND = 20.0
# A typical distance along a coordinate with two bounds is this share of the range between them.
_SHARE_OF_RANGE = 0.25


@dataclass(frozen=True)
class Opening:
    """The `easier` problems that a run first optimises in turn, for up to `steps` steps on each."""

    easier: Sequence[Parameterisation] = ()
    steps: int = 60
    projects: bool = True


def run_in_box(
    jobs: Jobs,
    runs: LocalRuns,
    leg: Leg,
    cost_each: float = JOB_COST,
    rows: Array | slice = slice(None),
) -> None:
    """Take the runs `rows` through a leg in the priors' box. Without the Jacobian term many optima
    lie on bounds, which a logit only creeps toward."""
    density = leg.target
    assert has_gauss_newton(density)
    unbounded, box = density.coordinates, density.coordinates.in_box()
    widths = np.diff(box.bounds, axis=0)[0]
    scales = np.where(np.isinf(widths), runs.scales[rows], _SHARE_OF_RANGE * widths)
    starts = converted(runs.points[rows], unbounded, box)
    boxed = LocalRuns(starts, scales, runs.log_densities[rows])
    try:
        boxed.run(jobs, replace(leg, target=density.on(box)), cost_each)
    finally:
        # If time has run out, the runs keep what they have gained.
        points = converted(boxed.points, box, unbounded)
        runs.points[rows] = np.where(
            np.isinf(widths), points, points.clip(-_NEAR_BOUND, _NEAR_BOUND)
        )
        runs.log_densities[rows] = boxed.log_densities


class Routes:
    """Takes runs to optima of the `density`.

    Attributes:
        openings: Runs take these in turn, since none does best on every problem. A start that was
            made from an optimum takes the first, which keeps its basin.
        quick: The density with a limit on a solve's steps, for as long as that limit is kept.
    """

    def __init__(self, density: LogDensity, openings: Sequence[Opening], jobs: Jobs) -> None:
        self.density, self.openings, self._jobs = density, openings, jobs
        self.quick = replace(density, most_steps=_FEW_STEPS)
        self._steps = _NEWTON_STEPS if has_gauss_newton(density) else _LBFGS_STEPS

    def lift_step_limit(self) -> None:
        self.quick = self.density

    def _main_leg(self, target: LogDensity) -> Leg:
        return Leg(target, _FINE, self._steps, newton=True, projects=True)

    def _route(self, opening: Opening, rough: LogDensity) -> Route:
        """Return a route on which the Jacobian term holds the steps off the bounds."""
        held = replace(rough, jacobian=True)
        first = Leg(held, _OPENING_TOLERANCE, opening.steps, newton=True, projects=opening.projects)
        legs = [replace(first, target=held.on(coordinates)) for coordinates in opening.easier]
        main = self._main_leg(held)
        return *legs, main if rough.jacobian else replace(main, tolerance=_OPENING_TOLERANCE)

    def follow(self, log: RunLog, run_cost: float, solve_cost: float | None) -> None:
        """Take the log's last round of runs to their ends."""
        jobs, runs = self._jobs, log.rounds[-1]
        is_fresh = np.isnan(log.parents)
        turns = (np.cumsum(is_fresh) - 1) % len(self.openings) * is_fresh
        rough = replace(self.quick, rtol=_ROUGH_RTOL)
        routes = [self._route(opening, rough) for opening in self.openings]
        runs.follow(jobs, routes, turns[-len(runs.points) :], run_cost)
        if not rough.jacobian:
            runs.log_densities = densities_by_jobs(jobs, rough, runs.points, solve_cost)
            self._go_on(runs, rough, run_cost, np.isfinite(runs.log_densities))
        self._correct(log, run_cost, solve_cost)
        self._close(log, run_cost, solve_cost)

    def _go_on(self, runs: LocalRuns, target: LogDensity, run_cost: float, rows: Array) -> None:
        if target.jacobian:
            runs.run(self._jobs, self._main_leg(target), run_cost, rows)
        elif rows.any():
            run_in_box(self._jobs, runs, self._main_leg(target), run_cost, rows)

    def _correct(self, log: RunLog, run_cost: float, solve_cost: float | None) -> None:
        """Solve the last round's end points at the usual tolerance, and go on from those at which
        the loose one misled."""
        runs = log.rounds[-1]
        rough, runs.log_densities = (
            runs.log_densities,
            densities_by_jobs(self._jobs, self.quick, runs.points, solve_cost),
        )
        with np.errstate(invalid="ignore"):
            errors = np.abs(rough - runs.log_densities)
            may_matter = ~(runs.log_densities + errors < log.highest - _OUT_OF_REACH)
        misled = (errors > _HARMLESS_ERROR) & may_matter
        self._go_on(runs, self.quick, run_cost, misled)

    def _close(self, log: RunLog, run_cost: float, solve_cost: float | None) -> None:
        """Give the last round's leading runs some L-BFGS steps, without the limit on a solve's
        steps. If the best point then needs more than that limit, the limit held runs back."""
        runs, lp = log.rounds[-1], log.log_densities
        count = len(runs.points)
        # Runs that stall do so at different log densities, so a run that repeats another has not.
        with np.errstate(invalid="ignore"):
            alike = np.abs(runs.log_densities[:, None] - lp) < _FINE
        repeats = np.tril(alike, len(lp) - count - 1).any(1)
        leading = (runs.log_densities >= log.highest - _LEADING) & ~repeats
        # A varied start may be impossible, and is then not worth a solve without the limit.
        failed = np.isinf(runs.log_densities) & np.isnan(log.parents[-count:])
        closing = Leg(self.density, _FINE, _CLOSING_STEPS)
        runs.run(self._jobs, closing, run_cost * _CLOSING_STEPS / _NEWTON_STEPS, leading | failed)
        best = log.points[[np.argmax(log.log_densities)]]
        if np.isinf(densities_by_jobs(self._jobs, self.quick, best, solve_cost)):
            self.lift_step_limit()
            self._go_on(runs, self.density, run_cost, np.ones(count, bool))
