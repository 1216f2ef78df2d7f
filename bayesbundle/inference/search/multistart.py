"""The search over the priors: which climbs to make, and when to stop."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from bayesbundle.inference.search.modes import Mode, distinct_modes
from bayesbundle.inference.search.optimiser import LocalRuns, has_residuals
from bayesbundle.inference.search.starts import Starts
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import densities_by_jobs, outputs_by_jobs
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array

# Climbs that end within so many nats of the highest agree with it, and so many are enough.
_AGREEMENT, ENOUGH_RUNS = 1.0, 4
# One round is enough if this share of its climbs agree on a top that is nowhere flat.
_CLEAR_SHARE = 0.25
# Otherwise the search goes on, for so many rounds or such a cost, and for the larger ones while
# too few climbs agree.
_PATIENT, _STUBBORN = (6, 16 * SECOND), (40, 240 * SECOND)
# A top is flat along a coordinate if its width there is this share of the prior's.
_FLAT = 0.4
# Prior draws are full of solutions that take very many steps and fit nothing. The search gives
# those up early, until a few that it tries again, or a climb, show that good ones are among them.
_FEW_STEPS, _RETRIED = 2500, 4
_FEWEST_STARTS = 8
# Each start takes one of these routes in turn. No one of them does best on every problem.
_DIRECT, _LOGS, _EARLY, _LBFGS = range(4)
_ROUTES = np.array([_LOGS, _DIRECT, _EARLY, _LOGS, _DIRECT, _LBFGS, _EARLY])
# The most steps: that open a route, of the climb proper by either method, and that close it.
_OPENING_STEPS = {_LOGS: 60, _EARLY: 15, _LBFGS: 40}
_NEWTON_STEPS, _LBFGS_STEPS, _CLOSING_STEPS = 150, 400, 20
# The gain of a step, in nats, at which an opening ends, and a climb.
_ROUGH, _FINE = 1e-2, 1e-3
_GRADIENTS_A_CLIMB = 60
# Climbs within so many nats of the highest are closed by the other method.
_LEADING = 3 * _AGREEMENT


class Search(ABC):
    """Climbs in rounds of `count`."""

    def __init__(
        self, density: LogDensity, starts: Starts, jobs: Jobs, count: int, patience: float
    ) -> None:
        self.density, self.starts, self.jobs, self.patience = density, starts, jobs, patience
        # Each group's own data pin its parameters down, and each climb costs more.
        groups = max(density.n_groups, 1)
        self.count = max(count // int(np.sqrt(groups)), min(count, _FEWEST_STARTS))
        self.rounds: list[LocalRuns] = []
        self.solve_cost: float | None = None
        self.flat = np.zeros(density.dimension, bool)
        self._quick = replace(density, most_steps=_FEW_STEPS)

    @abstractmethod
    def _why_impossible(self) -> str: ...

    @abstractmethod
    def _why_no_gradient(self, point: Array) -> str: ...

    def _on_log_scale(self, density: LogDensity) -> list[LogDensity]:
        """An easier density for a climb to begin on, if there is one."""
        return []

    def _early_parts(self, density: LogDensity) -> list[LogDensity]:
        """The same, with ever longer beginnings of the data."""
        return []

    def _hinted(self, count: int) -> Array:
        """Up to so many starts where the posterior is expected."""
        return np.zeros((0, self.density.dimension))

    def _nominal(self) -> Array | None:
        return None

    @property
    def points(self) -> Array:
        return np.concatenate([climbs.points for climbs in self.rounds])

    @property
    def log_densities(self) -> Array:
        return np.concatenate([climbs.log_densities for climbs in self.rounds])

    @property
    def n_at_best(self) -> int:
        return int(np.sum(self.log_densities > self.log_densities.max() - _AGREEMENT))

    @property
    def gradient_cost(self) -> float:
        return (self.solve_cost or 0) * self.density.gradient_ratio

    @property
    def climb_cost(self) -> float:
        return _GRADIENTS_A_CLIMB * self.gradient_cost

    def best(self) -> Array:
        """The highest point so far, or any start before there is one."""
        return self.points[np.argmax(self.log_densities)] if self.rounds else self.starts.middle

    def run(self) -> None:
        began, scanned, found_in, top = self.jobs.cost, -np.inf, 0, -np.inf
        most_rounds = max(int(_STUBBORN[0] * self.patience), 2)
        for number in range(1, most_rounds + 1):
            self._climb(self._candidates(), _ROUTES)
            if not np.isfinite(self.log_densities.max()):
                if number < _PATIENT[0]:
                    continue
                break
            flat = self.flat = self._flat_coordinates()
            if flat.any() and self.log_densities.max() > scanned + _AGREEMENT:
                scanned = self.log_densities.max()
                self._scan(flat)
            if self.log_densities.max() > top + _AGREEMENT:
                top, found_in = self.log_densities.max(), number
            clear = self.n_at_best >= _CLEAR_SHARE * len(self.log_densities) and not flat.any()
            # A top that came late suggests that others may.
            settled = self.n_at_best >= ENOUGH_RUNS and number >= 2 * found_in - 1
            rounds, cost = self.patience * np.array(_PATIENT if settled else _STUBBORN)
            if (clear and settled) or number >= rounds or self.jobs.cost - began > cost:
                break
        if not np.isfinite(self.log_densities.max()):
            raise InputError(self._why_no_gradient(self.points[0]))

    def run_one_round(self) -> Array:
        """Where the climbs of one more round end, for a sampler that searches on from there."""
        for _ in range(_PATIENT[0]):
            self._climb(self._candidates(), _ROUTES)
            if np.isfinite((climbs := self.rounds[-1]).log_densities).any():
                return climbs.points[np.isfinite(climbs.log_densities)]
        raise InputError(self._why_no_gradient(self.points[0]))

    def _candidates(self) -> LocalRuns:
        """The best of many starts, and as many that are merely possible."""
        count = self.count
        for density, size in ((self._quick, 4 * count), (self.density, 100 * count)):
            self.jobs.tell(self._status(), count * self.climb_cost or np.inf)
            points = self.starts.draw(size)
            hinted = self._hinted(count // 4)
            points[: len(hinted)] = hinted
            nominal = None if self.rounds else self._nominal()
            given = [] if nominal is None else [size - 1]
            points[given] = nominal
            out = outputs_by_jobs(self.jobs, density, points, self.solve_cost)
            log_densities = out[:, LOG_DENSITY]
            possible = np.flatnonzero(np.isfinite(log_densities))
            if len(possible):
                self.solve_cost = self.solve_cost or float(out[possible, COST].mean())
                if density is self.density or (
                    not self.rounds and self._gave_up(points[: len(hinted) or size], log_densities)
                ):
                    self._quick = self.density
                best = possible[np.argsort(-log_densities[possible], kind="stable")[: count // 3]]
                rows = [row for row in dict.fromkeys([*best, *possible]) if row not in given]
                # Its route is the direct one.
                rows[1:1] = [row for row in given if row in possible]
                rows = rows[:count]
                return LocalRuns(
                    points[rows], self.starts.scales_at(points[rows]), log_densities[rows]
                )
        raise InputError(self._why_impossible())

    def _gave_up(self, points: Array, log_densities: Array) -> bool:
        """Whether giving up early lost any of these first starts that are as good as the others."""
        tried = np.isinf(log_densities[: len(points)])
        lost = points[np.flatnonzero(tried)[:_RETRIED]]
        found = densities_by_jobs(self.jobs, self.density, lost, self.solve_cost)
        return bool(np.any(found > np.median(log_densities[np.isfinite(log_densities)])))

    def _status(self) -> str:
        if not self.rounds:
            return "first climbs"
        return f"{self.n_at_best} of {len(self.log_densities)} climbs reached the best top"

    def _climb(self, climbs: LocalRuns, routes: Array) -> None:
        self.jobs.tell(self._status(), len(climbs.points) * self.climb_cost)
        self.rounds.append(climbs)
        route, newton = np.resize(routes, len(climbs.points)), has_residuals(self.density)

        def run(
            on: LocalRuns,
            target: LogDensity,
            rows: Array,
            steps: int,
            newton: bool,
            tolerance: float,
        ) -> None:
            cost = self.climb_cost * min(steps / _NEWTON_STEPS, 1)
            on.run(self.jobs, target, newton, tolerance, steps, cost, rows)

        # Heights on an easier data set are not the posterior's, so these are kept apart.
        easier = LocalRuns(climbs.points, climbs.scales)
        for key, relaxed in ((_LOGS, self._on_log_scale), (_EARLY, self._early_parts)):
            for target in relaxed(self._quick):
                run(easier, target, route == key, _OPENING_STEPS[key], newton, _ROUGH)
        climbs.points, steps = easier.points, _NEWTON_STEPS if newton else _LBFGS_STEPS
        run(climbs, self._quick, route == _LBFGS, _OPENING_STEPS[_LBFGS], False, _ROUGH)
        run(climbs, self._quick, route >= 0, steps, newton, _FINE)
        # The other method gets past what stalls the first: a kink, or a poor Gauss-Newton matrix.
        leading = climbs.log_densities >= self.log_densities.max() - _LEADING
        run(
            climbs,
            self.density,
            leading | np.isinf(climbs.log_densities),
            _CLOSING_STEPS,
            False,
            _FINE,
        )
        best = self.best()[None]
        if np.isinf(densities_by_jobs(self.jobs, self._quick, best, self.solve_cost)[0]):
            self._quick = self.density
            run(climbs, self.density, route >= 0, steps, newton, _FINE)

    def best_mode(self) -> Mode:
        """The highest so far, with its shape."""
        given = (
            self.log_densities.max(keepdims=True),
            self.starts.scale,
            self.density.coordinates.colours,
        )
        return distinct_modes(self.jobs, self.density, self.best()[None], *given, 1.0)[0]

    def _flat_coordinates(self) -> Array:
        """Those of the shared parameters along which the data do not hold the highest top."""
        return self.density.coordinates.shared & (
            self.best_mode().shape.widths > _FLAT * self.starts.scale
        )

    def _scan(self, flat: Array) -> None:
        """A plateau is not a mode. Look along each flat coordinate through the whole prior and
        down through the decades, and climb from any other rise."""
        lines = self.starts.lines_through(self.best(), np.flatnonzero(flat))
        points = lines.reshape(-1, len(flat))
        log_densities = densities_by_jobs(self.jobs, self._quick, points, self.solve_cost)
        levels = log_densities.reshape(lines.shape[:2])
        sides = np.pad(levels, [(0, 0), (1, 1)], constant_values=-np.inf)
        rises = (levels >= sides[:, :-2]) & (levels > sides[:, 2:])
        # Only what stands out from where the plateau itself lies.
        rises &= np.abs(levels - self.log_densities.max()) > _AGREEMENT
        rows = np.flatnonzero(rises)
        rows = rows[np.argsort(-log_densities[rows], kind="stable")][: self.count // 4]
        if len(rows):
            climbs = LocalRuns(
                points[rows], self.starts.scales_at(points[rows]), log_densities[rows]
            )
            before = self.log_densities.max()
            self._climb(climbs, np.array([_DIRECT]))
            # Those that went back to the plateau are no new witnesses for it.
            climbs.log_densities[np.abs(climbs.log_densities - before) < _AGREEMENT] = -np.inf
