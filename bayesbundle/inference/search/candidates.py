"""Choosing starts by plain solves, which cost far less than the runs that they save."""

import numpy as np

from bayesbundle.inference.search.routes import Routes
from bayesbundle.inference.search.scan import along_lines, peaks_of_cloud
from bayesbundle.inference.search.starts import LINE_POINTS, Starts
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import densities_by_jobs, outputs_by_jobs
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array

# This many draws are solved for each start that is wanted, since some are impossible.
_DRAWS_A_START = 4
# If all are, this many are tried without the limit on a solve's steps.
_DRAWS_OF_LAST_RESORT = 4000
# To see whether that limit loses good starts, this many that it rejected are solved again.
_RETRIED = 4
# With up to this many coordinates, the highest of many prior draws lie in the best basins.
_MOST_SCANNED_DIMENSIONS = 6
# The first round's scan may cost this much, and each later one's as much more.
_SCAN_COST = 0.1 * SECOND
# At full patience no scan has more points than this, nor have all its lines together.
_MOST_SCANNED = 10_000
# Refining the rugged lines through an optimum may cost this much.
_REFINING_COST = 5 * SECOND


class Candidates:
    """Draws from `starts`, and solves them to pick those that are worth a run. `solve_cost` is the
    mean cost of one log density, once some have been computed."""

    def __init__(self, starts: Starts, routes: Routes, jobs: Jobs, patience: float) -> None:
        self._starts, self._routes, self._jobs, self._patience = starts, routes, jobs, patience
        self.solve_cost: float | None = None

    def for_round(self, number: int, count: int) -> tuple[Array, Array]:
        """Return up to `count` starts for the round of this `number`, with their log densities. Any
        nominal start comes first, then the peaks of a scan, and then any draws that are possible.
        There are none if no draw is."""
        starts, routes = self._starts, self._routes
        nominal = None if number else starts.nominal()
        points, lp = self._solved(routes.quick, _DRAWS_A_START * count, count, nominal)
        if not np.isfinite(lp).any():
            routes.lift_step_limit()
            points, lp = self._solved(routes.density, _DRAWS_OF_LAST_RESORT, count, nominal)
        elif not number and self._lost_good_starts(points, lp, count):
            routes.lift_step_limit()
        first = [] if nominal is None else [len(points) - 1]
        if points.shape[1] <= _MOST_SCANNED_DIMENSIONS and np.isfinite(lp).any():
            points, lp = self._with_scan(points, lp, number)
            standard = (points - starts.middle) / starts.spread
            first += peaks_of_cloud(standard, lp)[: count // 2].tolist()
        rows = [row for row in dict.fromkeys([*first, *range(len(lp))]) if np.isfinite(lp[row])]
        return points[rows[:count]], lp[rows[:count]]

    def _solved(
        self, density: LogDensity, size: int, count: int, nominal: Array | None
    ) -> tuple[Array, Array]:
        """Return `size` draws and their log densities. Those that are hinted at come first, and
        make up a quarter of `count` starts. Any nominal start is the last."""
        points, hinted = self._starts.draw(size), self._starts.hinted(count // 4)
        points[: len(hinted)] = hinted
        if nominal is not None:
            points[-1] = nominal
        out = outputs_by_jobs(self._jobs, density, points, self.solve_cost)
        if not self.solve_cost and (possible := np.isfinite(out[:, LOG_DENSITY])).any():
            self.solve_cost = float(out[possible, COST].mean())
        return points, out[:, LOG_DENSITY]

    def _with_scan(self, points: Array, lp: Array, number: int) -> tuple[Array, Array]:
        """Return the draws with as many more as are worth a solve."""
        budget = _SCAN_COST * np.sqrt(self._patience) * (1 + number)
        count = int(min(budget / (self.solve_cost or 1), _MOST_SCANNED * self._patience))
        if count < len(points):
            return points, lp
        more = self._starts.draw(count)
        more_lp = densities_by_jobs(self._jobs, self._routes.quick, more, self.solve_cost)
        return np.vstack([points, more]), np.append(lp, more_lp)

    def _lost_good_starts(self, points: Array, lp: Array, count: int) -> bool:
        """Return whether the limit on a solve's steps rejected a start that beats the median one.
        If some starts were hinted at, only those are looked at."""
        looked_at = count // 4 if self._starts.has_hint else len(points)
        rejected = points[:looked_at][np.isinf(lp[:looked_at])][:_RETRIED]
        unlimited = densities_by_jobs(self._jobs, self._routes.density, rejected, self.solve_cost)
        return bool(np.any(unlimited > np.median(lp[np.isfinite(lp)])))

    def can_scan_lines(self, n_axes: int) -> bool:
        """Return whether lines along so many axes are cheap."""
        return self._solves_for_lines > n_axes * LINE_POINTS

    @property
    def _solves_for_lines(self) -> float:
        return _SCAN_COST * self._patience / (self.solve_cost or 1)

    def on_lines(self, optimum: Array, axes: Array, count: int) -> Array:
        """Scan each of the axes through its whole prior and down through the decades, with the
        others at the optimum. Return the other peaks on those lines, as starts for a round of about
        `count` runs."""
        solves = min(self._solves_for_lines, _MOST_SCANNED * self._patience)
        grid = self._starts.grid(max(int(solves / len(axes)), LINE_POINTS))
        grids = {axis: grid[np.isfinite(grid[:, axis]), axis] for axis in axes.tolist()}
        quick, cost = self._routes.quick, self.solve_cost or 0
        peaks, anomalies = along_lines(
            self._jobs, quick, optimum, grids, count, cost, _REFINING_COST
        )
        return np.vstack([peaks[: max(count // 4, 1)], anomalies])
