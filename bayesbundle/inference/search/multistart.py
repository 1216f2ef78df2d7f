"""Multistart optimisation over the priors: which local optimisations to run, and when to stop."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from bayesbundle.inference.search.modes import Mode, distinct_modes
from bayesbundle.inference.search.optimiser import LocalRuns, has_gauss_newton
from bayesbundle.inference.search.scan import along_lines, peaks_of_cloud
from bayesbundle.inference.search.starts import LINE_POINTS, Starts
from bayesbundle.likelihood.interface import LogDensity, Parameterisation
from bayesbundle.likelihood.target import densities_by_jobs, outputs_by_jobs
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.optimum import AGREEMENT, ENOUGH_RUNS

# A round has fewer runs if they would cost more than this, so that the next can learn from them.
_ROUND_COST = 8 * SECOND
# It always has this many, to keep the cores busy.
_FEWEST_IN_ROUND = 4
# However many groups make a run dear, the search makes this many, so that some can agree.
_FEWEST_RUNS = 8
# Otherwise it makes this share of its `count`, since fewer often agree on a wrong optimum.
_LEAST_SHARE_OF_COUNT = 0.5
# Half as many will do once they have cost this much.
_DEAR_COST = 20 * SECOND
# Optima within this many nats of the best are its rivals. The share of runs that ended at a rival
# which no other run reached is the chance that the next finds a new one (Good 1953).
_RIVALS = 10.0
# The search ends at once if no rival is such, and this share of the runs reached the best optimum.
_CLEAR_SHARE = 0.25
# Otherwise, once the best optimum is confirmed, it goes on to at most this many runs.
_USUAL_RUNS = 300
# It also ends then if it has cost this much, so that a large problem is not held up.
_USUAL_COST = 12 * SECOND
# While the best optimum is unconfirmed a better one is likely, so it may make this many runs.
_MOST_RUNS = 2000
# For the same reason it may then cost this much.
MOST_COST = 240 * SECOND
# After so many rounds in which every run failed, the model is at fault.
_MOST_FAILED_ROUNDS = 6
# An optimum is flat along a coordinate if its sd there is this share of the prior's width.
_FLAT = 0.4
# A positive parameter has sunk if its log is this many prior sds under its median.
_SUNKEN = 2.5
# A program with more coordinates than this may well have latent values.
_MANY_COORDINATES = 20

# With up to this many coordinates, the highest of many prior draws lie in the best basins.
_MOST_SCANNED_DIMENSIONS = 6
# The first round's scan may cost this much, and each later one's as much more.
_SCAN_COST = 0.1 * SECOND
# At full patience no scan has more points than this, nor have all its lines together.
_MOST_SCANNED = 10_000
# Refining the rugged lines through an optimum may cost this much.
_REFINING_COST = 5 * SECOND
# Prior draws are full of solutions that take very many steps and fit nothing. So the search
# abandons a solve after this many steps, until it sees that good points are lost that way.
_FEW_STEPS = 2500
# To see that, it solves this many of the abandoned starts again, without the limit.
_RETRIED = 4
# A start that varies an optimum mostly takes it from this many of the best.
_ELITE = 3
# It does so with this chance, and else takes any, which can confirm the best independently.
_ELITE_SHARE = 0.7

# A run opens with its main optimisation, on data compared on a log scale, or on ever longer
# beginnings of the data. Runs take these in turn, since none does best on every problem.
DIRECT, LOG_SCALE, EARLY_DATA = _OPENINGS = range(3)
# An opening takes at most so many steps on each of its data sets. It need only choose a basin.
_OPENING_STEPS = {DIRECT: 60, LOG_SCALE: 60, EARLY_DATA: 15}
# For that, it can end once steps gain fewer nats than this.
_ROUGH = 1e-2
# The main optimisation takes at most this many Gauss-Newton steps.
_NEWTON_STEPS = 150
# With L-BFGS it takes at most this many, since they are cheaper and gain less.
_LBFGS_STEPS = 400
# The main optimisation ends once steps gain fewer nats than this, far less than `AGREEMENT`.
_FINE = 1e-3
# Runs that end within this many nats of the best may only have stalled short of it.
_LEADING = 3 * AGREEMENT
# They get this many L-BFGS steps, which pass a kink or a poor Gauss-Newton matrix.
_CLOSING_STEPS = 20
# Until a round has been counted, a run is guessed to cost this many gradients for each parameter.
_GRADIENTS_A_PARAMETER = 15


class Search(ABC):
    """Runs local optimisations in rounds of up to `count`. `patience` scales the limits on their
    cost. A subclass explains failures, and may offer `easier` problems.

    Attributes:
        rounds: The runs so far.
        quick: The density with a limit on a solve's steps, for as long as that limit is kept.
        solve_cost: The mean cost of one log density, once some have been computed.
        rivals: The best optimum and its rivals, best first, as of the last round.
        mass_left_out: The share of the mass in modes that are known of, but too many to list.
        easier: For an opening, the coordinates of the easier data sets that it runs on, in order.
    """

    def __init__(
        self, density: LogDensity, starts: Starts, jobs: Jobs, count: int, patience: float
    ) -> None:
        self.density, self.starts, self.jobs, self.patience = density, starts, jobs, patience
        # With many groups each run costs more, and each group's own data pin its parameters down.
        groups = max(density.n_groups, 1)
        self.count = max(count // int(np.sqrt(groups)), min(count, _FEWEST_RUNS))
        self.rounds: list[LocalRuns] = []
        self.quick = replace(density, most_steps=_FEW_STEPS)
        self.solve_cost: float | None = None
        self.rivals: list[Mode] = []
        self.mass_left_out = 0.0
        self.easier: dict[int, list[Parameterisation]] = {}
        # For each run, the log density of the optimum that its start was made from, or else NaN.
        self._parents = np.zeros(0)
        self._runs_cost = 0.0
        # The best log density when it last rose markedly, and the number of runs before that.
        self._record, self._runs_before_record = -np.inf, 0

    @abstractmethod
    def _why_impossible(self) -> str:
        """Return the message for a model that has no finite log density at any start."""

    @abstractmethod
    def _why_no_gradient(self, point: Array) -> str:
        """Return the message for a model that has a log density at `point`, but no gradient."""

    @property
    def points(self) -> Array:
        """Where each run ended."""
        return np.concatenate([runs.points for runs in self.rounds])

    @property
    def log_densities(self) -> Array:
        """The log density at the end of each run, or -inf if it failed."""
        return np.concatenate([runs.log_densities for runs in self.rounds])

    @property
    def is_independent(self) -> Array:
        """Whether each run says something new. One that went back to the log density of the optimum
        that its start was made from is no evidence for that optimum."""
        return ~(np.abs(self.log_densities - self._parents) < AGREEMENT)

    @property
    def n_at_best(self) -> int:
        """How many independent runs reached the best optimum, going by their log densities."""
        lp = self.log_densities
        return int(np.sum(lp[self.is_independent] > lp.max() - AGREEMENT))

    @property
    def n_seen_once(self) -> int:
        """How many of the `rivals` only one run reached."""
        return sum(mode.runs == 1 for mode in self.rivals)

    @property
    def flat_axes(self) -> Array:
        """The shared coordinates along which the best optimum is flat."""
        is_wide = self.rivals[0].shape.widths > _FLAT * self.starts.scale
        return np.flatnonzero(is_wide & self.density.coordinates.shared)

    @property
    def gradient_cost(self) -> float:
        return (self.solve_cost or 0) * self.density.gradient_ratio

    @property
    def run_cost(self) -> float:
        if self._runs_cost:
            return self._runs_cost / len(self._parents)
        # Groups add to the cost of a gradient, and little to the number of steps.
        size = len(np.unique(self.density.coordinates.colours))
        return _GRADIENTS_A_PARAMETER * size * self.gradient_cost

    def best(self) -> Array:
        """Return the highest point so far, or the priors' median before there is one."""
        return self.points[np.argmax(self.log_densities)] if self.rounds else self.starts.middle

    def is_sunken(self, points: Array) -> Array:
        """Return which coordinates may be scales of latent values that have gone down a funnel."""
        coordinates, starts = self.density.coordinates, self.starts
        # A program need not declare its latent values, but it has many coordinates if it has any.
        is_large = coordinates.dimension > _MANY_COORDINATES and not has_gauss_newton(self.density)
        may_be_scale = (
            coordinates.shared & ~coordinates.linear & (is_large or not coordinates.shared.all())
        )
        return may_be_scale & (points < starts.middle - _SUNKEN * starts.spread)

    def run(self, most_cost: float = MOST_COST) -> None:
        """Run rounds until the best optimum and its rivals are known, or the limits are reached."""
        began, first = self.jobs.cost, len(self._parents)
        before = first if self.rivals else 0
        if not self.rounds:
            self.run_one_round()
        while True:
            self._count_rivals()
            if self.log_densities.max() > self._record + AGREEMENT:
                self._scan_lines()
                self._record, self._runs_before_record = self.log_densities.max(), before
            if self._is_done(first, self.jobs.cost - began, most_cost):
                return
            before = len(self._parents)
            self.run_one_round()

    def _is_done(self, first: int, cost: float, most_cost: float) -> bool:
        """Return whether to stop, having made all runs from the `first` on at this cost."""
        total, at_best = len(self._parents), self.n_at_best
        runs, cost = total - first, cost / self.patience
        if runs >= _MOST_RUNS * np.sqrt(self.patience) or cost > most_cost:
            return True
        # A hierarchy's joint optimum lies in the neck of a funnel, so runs need not agree on it.
        has_neck = self.density.coordinates.hierarchical.any() or self.is_sunken(self.best()).any()
        least = _LEAST_SHARE_OF_COUNT * self.count / (1 + (cost > _DEAR_COST))
        # An optimum that came late suggests that others may, so it must stand as long again.
        is_confirmed = at_best >= ENOUGH_RUNS and total >= 2 * self._runs_before_record
        if not (is_confirmed or has_neck) or total < least:
            return False
        if self.n_seen_once:
            return runs >= _USUAL_RUNS or cost > _USUAL_COST
        is_clear = at_best >= _CLEAR_SHARE * self.is_independent.sum() and not len(self.flat_axes)
        return is_clear or runs >= _USUAL_RUNS * self.patience or cost > _USUAL_COST

    def run_one_round(self) -> Array:
        """Run one more round, and return its end points. Repeat it if no run has yet succeeded."""
        for _ in range(_MOST_FAILED_ROUNDS):
            runs = self._optimise(*self._choose_starts())
            if np.isfinite(runs.log_densities).any() or self.rivals:
                return runs.points[np.isfinite(runs.log_densities)]
        raise InputError(self._why_no_gradient(self.points[0]))

    def run_from(self, points: Array) -> None:
        """Optimise from points that were found with the help of the best optimum."""
        self._optimise(points, np.full(len(points), self.log_densities.max()), -np.inf)
        self._count_rivals()

    def _count_rivals(self) -> None:
        lp = self.log_densities
        counted = self.is_independent | (np.arange(len(lp)) == lp.argmax())
        points, scale = self.points[counted], self.starts.scale
        self.rivals = distinct_modes(self.jobs, self.density, points, lp[counted], scale, _RIVALS)

    @property
    def _round_size(self) -> int:
        affordable = _ROUND_COST / (self.run_cost + 1) // 2 * 2
        return int(min(max(affordable, _FEWEST_IN_ROUND), self.count))

    def _choose_starts(self) -> tuple[Array, Array, Array]:
        """Return a round's starts, their parents' log densities, and their own. Some are the peaks
        of a scan and some vary an optimum. The rest are any draws that have a finite density."""
        points, lp = self._candidates()
        count, d = self._round_size, self.density.dimension
        first = [] if self.rounds or self.starts.nominal() is None else [len(points) - 1]
        if d <= _MOST_SCANNED_DIMENSIONS:
            standard = (points - self.starts.middle) / self.starts.spread
            first += peaks_of_cloud(standard, lp)[: count // 2].tolist()
        rows = [row for row in dict.fromkeys([*first, *range(len(lp))]) if np.isfinite(lp[row])]
        rows = rows[:count]
        points, parents, lp = points[rows], np.full(len(rows), np.nan), lp[rows]
        # While few runs reach the best optimum, every other start varies an optimum instead.
        if self.rivals and self.n_at_best < _CLEAR_SHARE * len(self._parents):
            varied = np.arange(len(rows))[1::2]
            chosen = self._optima_to_vary(len(varied))
            points[varied], lp[varied] = self.starts.varied(self.points[chosen]), -np.inf
            parents[varied] = self.log_densities[chosen]
        return points, parents, lp

    def _optima_to_vary(self, count: int) -> Array:
        """Return runs that ended at different log densities: mostly the best, and some others."""
        lp, rng = self.log_densities, self.starts.rng
        order = np.argsort(-lp, kind="stable")[: np.isfinite(lp).sum()]
        distinct = order[
            np.unique(np.floor((lp.max() - lp[order]) / AGREEMENT), return_index=True)[1]
        ]
        limits = np.where(
            rng.random(count) < _ELITE_SHARE, min(_ELITE, len(distinct)), len(distinct)
        )
        return distinct[rng.integers(limits)]

    def _candidates(self) -> tuple[Array, Array]:
        """Return draws for starts and their log densities, with any nominal start last. If none is
        possible, far more are tried, without the limit on a solve's steps."""
        for density, size in ((self.quick, 4 * self.count), (self.density, 100 * self.count)):
            self.jobs.tell(self._status(), self._round_size * self.run_cost or np.inf)
            points, hinted = self.starts.draw(size), self.starts.hinted(self.count // 4)
            points[: len(hinted)] = hinted
            if not self.rounds and (nominal := self.starts.nominal()) is not None:
                points[-1] = nominal
            out = outputs_by_jobs(self.jobs, density, points, self.solve_cost)
            if (possible := np.isfinite(lp := out[:, LOG_DENSITY])).any():
                self.solve_cost = self.solve_cost or float(out[possible, COST].mean())
                if density is self.density or (
                    not self.rounds and self._lost_good_starts(points[: len(hinted) or size], lp)
                ):
                    self.quick = self.density
                return self._with_scan(points, lp)
        raise InputError(self._why_impossible())

    def _with_scan(self, points: Array, lp: Array) -> tuple[Array, Array]:
        """Return the candidates with as many more as are worth a solve, before the last."""
        budget = _SCAN_COST * np.sqrt(self.patience) * (1 + len(self.rounds))
        count = int(min(budget / (self.solve_cost or 1), _MOST_SCANNED * self.patience))
        if self.density.dimension > _MOST_SCANNED_DIMENSIONS or count < len(points):
            return points, lp
        more = self.starts.draw(count)
        more_lp = densities_by_jobs(self.jobs, self.quick, more, self.solve_cost)
        return np.insert(points, -1, more, axis=0), np.insert(lp, -1, more_lp)

    def _lost_good_starts(self, points: Array, lp: Array) -> bool:
        """Return whether the limit on a solve's steps rejected a start that beats the median one.
        `lp` is of all candidates, and `points` are the first of them."""
        rejected = points[np.isinf(lp[: len(points)])][:_RETRIED]
        unlimited = densities_by_jobs(self.jobs, self.density, rejected, self.solve_cost)
        return bool(np.any(unlimited > np.median(lp[np.isfinite(lp)])))

    def _status(self) -> str:
        if not self.rounds:
            return "first local optimisations"
        return f"{self.n_at_best} of {len(self._parents)} runs reached the best optimum"

    def _optimise(self, starts: Array, parents: Array, lp: Array | float) -> LocalRuns:
        """Add runs from the starts as a round, and take each through its opening, main and closing
        steps. A start that was made from an optimum opens directly, so as to keep its basin."""
        self.jobs.tell(self._status(), len(starts) * self.run_cost)
        runs, began = LocalRuns(starts, self.starts.scales_at(starts), lp), self.jobs.cost
        turns = np.isnan(self._parents).sum() + np.cumsum(np.isnan(parents)) - 1
        openings = np.where(np.isnan(parents), turns % len(_OPENINGS), DIRECT)
        newton, run_cost = has_gauss_newton(self.density), self.run_cost
        self.rounds.append(runs)
        self._parents = np.append(self._parents, parents)

        def advance(
            on: LocalRuns, target: LogDensity, rows: Array, steps: int, newton: bool, gain: float
        ) -> None:
            on.run(
                self.jobs,
                target,
                newton,
                gain,
                steps,
                run_cost * min(steps / _NEWTON_STEPS, 1),
                rows,
            )

        # Log densities on an easier data set are not the posterior's, so those runs are kept apart.
        opened = LocalRuns(runs.points, runs.scales)
        for key, stages in self.easier.items():
            for target in map(self.quick.on, stages):
                advance(opened, target, openings == key, _OPENING_STEPS[key], newton, _ROUGH)
        runs.points = opened.points
        every, steps = np.arange(len(starts)), _NEWTON_STEPS if newton else _LBFGS_STEPS
        advance(runs, self.quick, every, steps, newton, _FINE)
        leading = runs.log_densities >= self.log_densities.max() - _LEADING
        # Runs that stall do so at different log densities, so a run that repeats another has not.
        earlier = self.log_densities
        with np.errstate(invalid="ignore"):
            alike = np.abs(runs.log_densities[:, None] - earlier) < _FINE
        leading &= ~np.tril(alike, len(earlier) - len(starts) - 1).any(1)
        # A varied start may be impossible, and is then not worth a solve without the limit.
        closing = leading | (np.isinf(runs.log_densities) & np.isnan(parents))
        advance(runs, self.density, closing, _CLOSING_STEPS, False, _FINE)
        # If the best point needs more than the limit on a solve's steps, the limit held runs back.
        if np.isinf(densities_by_jobs(self.jobs, self.quick, self.best()[None], self.solve_cost)):
            self.quick = self.density
            advance(runs, self.density, every, steps, newton, _FINE)
        self._runs_cost += self.jobs.cost - began
        return runs

    def _scan_lines(self) -> None:
        """Scan each shared coordinate through its whole prior and down through the decades, with
        the others at the best optimum, and optimise from the other peaks on those lines. Where
        solves are dear, only flat coordinates are scanned, for a peak beside their plateau."""
        axes = np.flatnonzero(self.density.coordinates.shared)
        affordable = _SCAN_COST * self.patience / (self.solve_cost or 1) / max(len(axes), 1)
        if not len(axes := axes if affordable > LINE_POINTS else self.flat_axes):
            return
        count = max(min(affordable, _MOST_SCANNED * self.patience / len(axes)), LINE_POINTS)
        grid, size, cost = self.starts.grid(int(count)), self._round_size, self.solve_cost or 0
        grids = {axis: grid[np.isfinite(grid[:, axis]), axis] for axis in axes.tolist()}
        peaks, anomalies = along_lines(
            self.jobs, self.quick, self.best(), grids, size, cost, _REFINING_COST
        )
        if len(starts := np.vstack([peaks[: max(size // 4, 1)], anomalies])):
            self.run_from(starts)
