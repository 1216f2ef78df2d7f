"""Multistart optimisation over the priors: which local optimisations to run, and when to stop."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from bayesbundle.inference.search.modes import Mode, distinct_modes
from bayesbundle.inference.search.optimiser import LocalRuns, has_gauss_newton
from bayesbundle.inference.search.starts import Starts
from bayesbundle.likelihood.interface import LogDensity, Parameterisation
from bayesbundle.likelihood.target import densities_by_jobs, outputs_by_jobs
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.optimum import AGREEMENT, ENOUGH_RUNS

# The search ends at once if this share of its runs reached a best optimum that is nowhere flat.
_CLEAR_SHARE = 0.25
# Otherwise, once the best optimum is confirmed, it goes on for at most this many rounds.
_USUAL_ROUNDS = 6
# It also ends then if it has cost this much, so that a large problem is not held up.
_USUAL_COST = 16 * SECOND
# While the best optimum is unconfirmed a better one is likely, so it may take this many rounds.
_MOST_ROUNDS = 40
# For the same reason it may then cost this much.
_MOST_COST = 240 * SECOND
# An optimum is flat along a coordinate if its sd there is this share of the prior's width.
_FLAT = 0.4
# Prior draws are full of solutions that take very many steps and fit nothing. So the search
# abandons a solve after this many steps, until it sees that good points are lost that way.
_FEW_STEPS = 2500
# To see that, it solves this many of the abandoned starts again, without the limit.
_RETRIED = 4
# However many groups make a round dear, it has this many runs, so that some can agree.
_FEWEST_STARTS = 8

# A run can open with its main optimisation, on data compared on a log scale, on ever longer
# beginnings of the data, or with L-BFGS steps.
_DIRECT, LOG_SCALE, EARLY_DATA, _LBFGS = range(4)
# The runs of a round take these strategies in turn, since none does best on every problem.
_STRATEGIES = np.array([LOG_SCALE, _DIRECT, EARLY_DATA, LOG_SCALE, _DIRECT, _LBFGS, EARLY_DATA])
# An opening takes at most this many steps on each of its data sets. It need only choose a basin.
_OPENING_STEPS = {LOG_SCALE: 60, EARLY_DATA: 15, _LBFGS: 40}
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
# About how many gradients a run costs. It sizes the jobs, and the estimate of the time left.
_GRADIENTS_A_RUN = 60


class Search(ABC):
    """Runs local optimisations in rounds of about `count`. `patience` scales the limits on the
    rounds and their cost. A subclass explains failures, and may offer `easier` problems.

    Attributes:
        rounds: The runs so far.
        solve_cost: The mean cost of one log density, once some have been computed.
        is_flat: Whether the best optimum so far is flat along any shared parameter.
        easier: For a strategy, the coordinates of the easier data sets that it opens on, in order.
    """

    def __init__(
        self, density: LogDensity, starts: Starts, jobs: Jobs, count: int, patience: float
    ) -> None:
        self.density, self.starts, self.jobs, self.patience = density, starts, jobs, patience
        # With many groups each run costs more, and each group's own data pin its parameters down.
        groups = max(density.n_groups, 1)
        self.count = max(count // int(np.sqrt(groups)), min(count, _FEWEST_STARTS))
        self.rounds: list[LocalRuns] = []
        self.solve_cost: float | None = None
        self.is_flat = False
        self.easier: dict[int, list[Parameterisation]] = {}
        # This density limits a solve's steps, for as long as that limit is kept.
        self._quick = replace(density, most_steps=_FEW_STEPS)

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
        """The log density at the end of each run, or -inf for a run that does not count."""
        return np.concatenate([runs.log_densities for runs in self.rounds])

    @property
    def n_at_best(self) -> int:
        """How many runs reached the best optimum, going by their log densities."""
        return int(np.sum(self.log_densities > self.log_densities.max() - AGREEMENT))

    @property
    def gradient_cost(self) -> float:
        return (self.solve_cost or 0) * self.density.gradient_ratio

    @property
    def run_cost(self) -> float:
        return _GRADIENTS_A_RUN * self.gradient_cost

    def best(self) -> Array:
        """Return the highest point so far, or the priors' median before there is one."""
        return self.points[np.argmax(self.log_densities)] if self.rounds else self.starts.middle

    def best_mode(self) -> Mode:
        """Return the highest point so far, with its rough shape."""
        point, lp = self.best()[None], self.log_densities.max(keepdims=True)
        return distinct_modes(self.jobs, self.density, point, lp, self.starts.scale, 1.0)[0]

    def run(self) -> None:
        """Run rounds until the best optimum is clear, or the limits are reached."""
        began = self.jobs.cost
        # These are the best log density when it was last scanned from, and when it last rose
        # markedly.
        scanned = record = -np.inf
        record_round = 0
        for number in range(1, max(int(_MOST_ROUNDS * self.patience), 2) + 1):
            self._optimise(self._choose_starts(), _STRATEGIES)
            if not np.isfinite(self.log_densities.max()):
                if number < _USUAL_ROUNDS:
                    continue
                break
            wide = self.best_mode().shape.widths > _FLAT * self.starts.scale
            flat = np.flatnonzero(wide & self.density.coordinates.shared)
            self.is_flat = len(flat) > 0
            if self.is_flat and self.log_densities.max() > scanned + AGREEMENT:
                scanned = self.log_densities.max()
                self._scan(flat)
            if self.log_densities.max() > record + AGREEMENT:
                record, record_round = self.log_densities.max(), number
            clear = self.n_at_best >= _CLEAR_SHARE * len(self.log_densities) and not self.is_flat
            # An optimum that came late suggests that others may, so it must stand as long again.
            confirmed = self.n_at_best >= ENOUGH_RUNS and number >= 2 * record_round - 1
            rounds, cost = (_USUAL_ROUNDS, _USUAL_COST) if confirmed else (_MOST_ROUNDS, _MOST_COST)
            is_spent = self.jobs.cost - began > self.patience * cost
            if is_spent or number >= self.patience * rounds or (clear and confirmed):
                break
        if not np.isfinite(self.log_densities.max()):
            raise InputError(self._why_no_gradient(self.points[0]))

    def run_one_round(self) -> Array:
        """Run one more round, and return its end points, for a sampler that searches on from them.
        A round in which every run fails is repeated."""
        for _ in range(_USUAL_ROUNDS):
            self._optimise(runs := self._choose_starts(), _STRATEGIES)
            if np.isfinite(runs.log_densities).any():
                return runs.points[np.isfinite(runs.log_densities)]
        raise InputError(self._why_no_gradient(self.points[0]))

    def _choose_starts(self) -> LocalRuns:
        """Return a round's runs, not yet begun. A third start at the best of many candidates, and
        the rest at any that have a finite density. If none has, far more candidates are tried,
        without the limit on a solve's steps."""
        count = self.count
        for density, size in ((self._quick, 4 * count), (self.density, 100 * count)):
            self.jobs.tell(self._status(), count * self.run_cost or np.inf)
            points = self.starts.draw(size)
            hinted = self.starts.hinted(count // 4)
            points[: len(hinted)] = hinted
            nominal = None if self.rounds else self.starts.nominal()
            nominal_rows = [] if nominal is None else [size - 1]
            points[nominal_rows] = nominal
            out = outputs_by_jobs(self.jobs, density, points, self.solve_cost)
            lp = out[:, LOG_DENSITY]
            possible = np.flatnonzero(np.isfinite(lp))
            if len(possible):
                self.solve_cost = self.solve_cost or float(out[possible, COST].mean())
                if density is self.density or (
                    not self.rounds and self._lost_good_starts(points[: len(hinted) or size], lp)
                ):
                    self._quick = self.density
                best = possible[np.argsort(-lp[possible], kind="stable")[: count // 3]]
                rows = [row for row in dict.fromkeys([*best, *possible]) if row not in nominal_rows]
                # The nominal start goes second, where the strategy is the direct one.
                rows[1:1] = [row for row in nominal_rows if row in possible]
                return self._runs_from(points[rows[:count]], lp[rows[:count]])
        raise InputError(self._why_impossible())

    def _runs_from(self, points: Array, lp: Array) -> LocalRuns:
        return LocalRuns(points, self.starts.scales_at(points), lp)

    def _lost_good_starts(self, points: Array, lp: Array) -> bool:
        """Return whether the limit on a solve's steps rejected a start that beats the median one.
        `lp` is of all candidates, and `points` are the first of them."""
        rejected = points[np.isinf(lp[: len(points)])][:_RETRIED]
        unlimited = densities_by_jobs(self.jobs, self.density, rejected, self.solve_cost)
        return bool(np.any(unlimited > np.median(lp[np.isfinite(lp)])))

    def _status(self) -> str:
        if not self.rounds:
            return "first local optimisations"
        return f"{self.n_at_best} of {len(self.log_densities)} runs reached the best optimum"

    def _optimise(self, runs: LocalRuns, strategies: Array) -> None:
        """Add the runs as a round, and take each through its opening, main and closing steps."""
        self.jobs.tell(self._status(), len(runs.points) * self.run_cost)
        self.rounds.append(runs)
        strategy = np.resize(strategies, len(runs.points))
        newton = has_gauss_newton(self.density)

        def advance(
            on: LocalRuns, target: LogDensity, rows: Array, steps: int, newton: bool, gain: float
        ) -> None:
            cost = self.run_cost * min(steps / _NEWTON_STEPS, 1)
            on.run(self.jobs, target, newton, gain, steps, cost, rows)

        # Log densities on an easier data set are not the posterior's, so those runs are kept apart.
        opening = LocalRuns(runs.points, runs.scales)
        for key, stages in self.easier.items():
            for target in map(self._quick.on, stages):
                advance(opening, target, strategy == key, _OPENING_STEPS[key], newton, _ROUGH)
        runs.points = opening.points
        advance(runs, self._quick, strategy == _LBFGS, _OPENING_STEPS[_LBFGS], False, _ROUGH)
        every, steps = np.arange(len(strategy)), _NEWTON_STEPS if newton else _LBFGS_STEPS
        advance(runs, self._quick, every, steps, newton, _FINE)
        leading = runs.log_densities >= self.log_densities.max() - _LEADING
        closing = leading | np.isinf(runs.log_densities)
        advance(runs, self.density, closing, _CLOSING_STEPS, False, _FINE)
        # If the best point needs more than the limit on a solve's steps, the limit held runs back.
        if np.isinf(densities_by_jobs(self.jobs, self._quick, self.best()[None], self.solve_cost)):
            self._quick = self.density
            advance(runs, self.density, every, steps, newton, _FINE)

    def _scan(self, flat: Array) -> None:
        """Look for a peak beside a plateau. Scan each of the coordinates `flat` through its whole
        prior and down through the decades, and optimise from the local maxima of those lines."""
        plateau = self.log_densities.max()
        lines = self.starts.lines_through(self.best(), flat)
        points = lines.reshape(-1, self.density.dimension)
        lp = densities_by_jobs(self.jobs, self._quick, points, self.solve_cost)
        padded = np.pad(lp.reshape(lines.shape[:2]), [(0, 0), (1, 1)], constant_values=-np.inf)
        is_maximum = (padded[:, 1:-1] >= padded[:, :-2]) & (padded[:, 1:-1] > padded[:, 2:])
        rows = np.flatnonzero(is_maximum.ravel() & (np.abs(lp - plateau) > AGREEMENT))
        rows = rows[np.argsort(-lp[rows], kind="stable")][: self.count // 4]
        if len(rows):
            self._optimise(runs := self._runs_from(points[rows], lp[rows]), np.array([_DIRECT]))
            # A run that went back to the plateau is no independent evidence for it.
            runs.log_densities[np.abs(runs.log_densities - plateau) < AGREEMENT] = -np.inf
