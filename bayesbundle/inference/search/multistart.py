"""Multistart optimisation over the priors: which local optimisations to run, round by round."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bayesbundle.inference.search.candidates import Candidates
from bayesbundle.inference.search.modes import Mode, distinct_modes
from bayesbundle.inference.search.optimiser import LocalRuns, has_gauss_newton
from bayesbundle.inference.search.routes import Opening, Routes
from bayesbundle.inference.search.run_log import RunLog
from bayesbundle.inference.search.starts import LINE_POINTS, Starts
from bayesbundle.inference.search.stopping import Limits, Standing, is_common, is_done
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import densities_by_jobs
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.optimum import AGREEMENT

# A round has fewer runs if they would cost more than this, so that the next can learn from them.
_ROUND_COST = 8 * SECOND
# It always has this many, to keep the cores busy.
_FEWEST_IN_ROUND = 4
# However many groups make a run dear, the search makes this many, so that some can agree.
_FEWEST_RUNS = 8
# Otherwise it makes this share of its `count`, since fewer often agree on a wrong optimum.
_LEAST_SHARE_OF_COUNT = 0.5
# Optima within this many nats of the best are its rivals.
_RIVALS = 10.0
# Optima within this many nats of the best are as good as it.
_EQUAL = 1e-6
# After so many rounds in which every run failed, the model is at fault.
_MOST_FAILED_ROUNDS = 6
# An optimum is flat along a coordinate if its sd there is this share of the prior's width.
_FLAT = 0.4
# Where solves are dear, lines along such coordinates may cost this share of the runs so far,
_LINES_SHARE = 0.1
# but this many are always scanned.
_FEWEST_LINES = 8
# A positive parameter has sunk if its log is this many prior sds under its median.
_SUNKEN = 2.5
# A program with more coordinates than this may well have latent values.
_MANY_COORDINATES = 20
# Until a round has been counted, a run is guessed to cost this many gradients for each parameter.
_GRADIENTS_A_PARAMETER = 15


class Search(ABC):
    """Runs local optimisations in rounds of up to `count`. `patience` scales the limits on their
    cost. A subclass explains failures, and may offer `openings` on easier problems.

    Attributes:
        runs: The runs so far.
        routes: How each run goes.
        mass_left_out: The share of the mass in modes that are known of, but too many to list.
    """

    def __init__(
        self,
        density: LogDensity,
        starts: Starts,
        jobs: Jobs,
        count: int,
        patience: float,
        openings: Sequence[Opening] = (Opening(),),
    ) -> None:
        self.density, self.starts, self.jobs, self.patience = density, starts, jobs, patience
        # With many groups each run costs more, and each group's own data pin its parameters down.
        groups = max(density.n_groups, 1)
        self.count = max(count // int(np.sqrt(groups)), min(count, _FEWEST_RUNS))
        self.runs = RunLog()
        self.routes = Routes(density, openings, jobs)
        self._candidates = Candidates(starts, self.routes, jobs, patience)
        self.mass_left_out = 0.0
        self._runs_cost = 0.0
        # The modes within each depth of the best, as far as they were asked for since the last run.
        self._modes: dict[float, list[Mode]] = {}
        # The best log density when it last rose markedly, and the number of runs before that.
        self._record, self._runs_before_record = -np.inf, 0

    @abstractmethod
    def _why_impossible(self) -> str:
        """Return the message for a model that has no finite log density at any start."""

    @abstractmethod
    def _why_no_gradient(self, point: Array) -> str:
        """Return the message for a model that has a log density at `point`, but no gradient."""

    def _modes_within(self, depth: float) -> list[Mode]:
        """Return the modes within `depth` nats of the best, best first."""
        if depth not in self._modes:
            lp = self.runs.log_densities
            counted = self.runs.is_independent | (np.arange(len(lp)) == lp.argmax())
            points, scale = self.runs.points[counted], self.starts.scale
            found = distinct_modes(self.jobs, self.density, points, lp[counted], scale, depth)
            self._modes[depth] = found
        return self._modes[depth]

    @property
    def rivals(self) -> list[Mode]:
        """The best optimum and its rivals, best first."""
        return self._modes_within(_RIVALS)

    @property
    def n_seen_once(self) -> int:
        """How many of the `rivals` only one run reached."""
        return sum(mode.runs == 1 for mode in self.rivals)

    @property
    def flat_axes(self) -> Array:
        """The shared coordinates along which the best optimum is flat."""
        # Any modes that are at hand begin with the best.
        best = self._modes_within(next(iter(self._modes), _EQUAL))[0]
        is_wide = best.shape.widths > _FLAT * self.starts.scale
        return np.flatnonzero(is_wide & self.density.coordinates.shared)

    @property
    def solve_cost(self) -> float | None:
        """The mean cost of one log density, once some have been computed."""
        return self._candidates.solve_cost

    @property
    def gradient_cost(self) -> float:
        return (self.solve_cost or 0) * self.density.gradient_ratio

    @property
    def run_cost(self) -> float:
        if self._runs_cost:
            return self._runs_cost / len(self.runs)
        # Groups add to the cost of a gradient, and little to the number of steps.
        size = len(np.unique(self.density.coordinates.colours))
        return _GRADIENTS_A_PARAMETER * size * self.gradient_cost

    def scout(self) -> LogDensity:
        """Return the density for long walks through the priors, once the search has run."""
        return self.routes.quick

    def best(self) -> Array:
        """Return the highest point so far, or the priors' median before there is one."""
        runs = self.runs
        return runs.points[np.argmax(runs.log_densities)] if runs else self.starts.middle

    def is_sunken(self, points: Array) -> Array:
        """Return which coordinates may be scales of latent values that have gone down a funnel."""
        coordinates, starts = self.density.coordinates, self.starts
        # A program need not declare its latent values, but it has many coordinates if it has any.
        is_large = coordinates.dimension > _MANY_COORDINATES and not has_gauss_newton(self.density)
        may_be_scale = (
            coordinates.shared & ~coordinates.linear & (is_large or not coordinates.shared.all())
        )
        return may_be_scale & (points < starts.middle - _SUNKEN * starts.spread)

    def run(self, limits: Limits | None = None) -> None:
        """Run rounds until the best optimum and its rivals are known, or the limits are reached."""
        began, first = self.jobs.cost, len(self.runs)
        before = first if self._record > -np.inf else 0
        if not self.runs:
            self.run_one_round()
        while True:
            if self.runs.highest > self._record + AGREEMENT:
                self._scan_lines()
                self._record, self._runs_before_record = self.runs.highest, before
            if is_done(self._standing(first, began), limits or Limits(), self.patience):
                return
            before = len(self.runs)
            self.run_one_round()

    def _standing(self, first: int, began: float) -> Standing:
        """Return how far the search has got since run `first`, before which it had cost `began`."""
        is_hierarchy = self.density.coordinates.hierarchical.any()
        return Standing(
            self.runs,
            new_runs=len(self.runs) - first,
            cost=self.jobs.cost - began,
            before_record=self._runs_before_record,
            fewest=_LEAST_SHARE_OF_COUNT * self.count,
            has_neck=bool(is_hierarchy or self.is_sunken(self.best()).any()),
            n_seen_once=lambda: self.n_seen_once,
            is_flat=lambda: len(self.flat_axes) > 0,
        )

    def run_one_round(self) -> Array:
        """Run one more round, and return its end points. Repeat it if no run has yet succeeded."""
        for _ in range(_MOST_FAILED_ROUNDS):
            runs = self._optimise(*self._choose_starts())
            if np.isfinite(self.runs.highest):
                return runs.points[np.isfinite(runs.log_densities)]
        raise InputError(self._why_no_gradient(self.runs.points[0]))

    def run_from(self, points: Array) -> LocalRuns:
        """Optimise from points that were found with the help of the best optimum."""
        return self._optimise(points, np.full(len(points), self.runs.highest), -np.inf)

    def end_stopped_round(self) -> None:
        """Make the runs of a round that was stopped comparable with the others. They may have been
        on a rough density, or on one with the Jacobian term."""
        runs = self.runs.rounds[-1]
        runs.log_densities = densities_by_jobs(
            self.jobs, self.routes.quick, runs.points, self.solve_cost
        )

    @property
    def _round_size(self) -> int:
        affordable = _ROUND_COST / (self.run_cost + 1) // 2 * 2
        return int(min(max(affordable, _FEWEST_IN_ROUND), self.count))

    def _choose_starts(self) -> tuple[Array, Array, Array]:
        """Return a round's starts, their parents' log densities, and their own."""
        runs = self.runs
        self.jobs.tell(self._status(), self._round_size * self.run_cost or np.inf)
        points, lp = self._candidates.for_round(len(runs.rounds), self._round_size)
        if not len(points):
            raise InputError(self._why_impossible())
        # The first round's size is known only now that some solves have been counted.
        points, lp = points[: self._round_size], lp[: self._round_size]
        parents = np.full(len(points), np.nan)
        # While few runs reach the best optimum, every other start varies an optimum instead.
        if self._record > -np.inf and not is_common(runs):
            varied = np.arange(len(points))[1::2]
            chosen = runs.to_vary(len(varied), self.starts.rng)
            points[varied], lp[varied] = self.starts.varied(runs.points[chosen]), -np.inf
            parents[varied] = runs.log_densities[chosen]
        return points, parents, lp

    def _status(self) -> str:
        if not self.runs:
            return "first local optimisations"
        return f"{self.runs.n_at_best} of {len(self.runs)} runs reached the best optimum"

    def _optimise(self, starts: Array, parents: Array, lp: Array | float) -> LocalRuns:
        """Add runs from the starts as a round, and take each to its end."""
        self.jobs.tell(self._status(), len(starts) * self.run_cost)
        runs = LocalRuns(starts, self.starts.scales_at(starts), lp)
        began, run_cost, self._modes = self.jobs.cost, self.run_cost, {}
        self.runs.add(runs, parents)
        self.routes.follow(self.runs, run_cost, self.solve_cost)
        self._runs_cost += self.jobs.cost - began
        return runs

    def _scan_lines(self) -> None:
        """Optimise from the other peaks on lines through the best optimum. Where solves are dear,
        only flat coordinates are scanned, for a peak beside their plateau."""
        axes = np.flatnonzero(self.density.coordinates.shared)
        if not self._candidates.can_scan_lines(len(axes)):
            affordable = _LINES_SHARE * self._runs_cost / (LINE_POINTS * (self.solve_cost or 1))
            axes = self.starts.rng.permutation(self.flat_axes)[
                : max(int(affordable), _FEWEST_LINES)
            ]
        if not len(axes):
            return
        if len(starts := self._candidates.on_lines(self.best(), axes, self._round_size)):
            self.run_from(starts)
