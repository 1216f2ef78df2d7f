"""Scans, which find narrow basins with plain solves. Those cost far less than optimisations."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesbundle.likelihood.target import Target, densities_by_jobs
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.optimum import AGREEMENT

# Only this share of a scan's points, the highest, are compared with their neighbours.
_COMPARED = 0.06
# A point is a peak if it is higher than this many neighbours for each coordinate.
_NEIGHBOURS = 3
# A change of fewer nats than this along a line may be the solver's own error.
_RIPPLE = 1e-3
# A line is rugged if it has this many peaks and troughs. With half as many it is refined, to see.
_RUGGED = 12
# A peak is resolved if the next trough is this many points away.
_RESOLVED = 3
# A line is refined at most this many times, since a discontinuity is never resolved.
_MOST_REFINEMENTS = 12


def peaks_of_cloud(points: Array, lp: Array) -> Array:
    """Return the rows of the points that are higher than their nearest neighbours, highest first.
    One broad basin then gives one start, and does not crowd out narrow ones (Törn and Viitanen
    1992). The points' coordinates must be of about the same scale."""
    order = np.argsort(-lp, kind="stable")[
        : min(np.isfinite(lp).sum(), int(_COMPARED * len(lp)) + 1)
    ]
    count = min(_NEIGHBOURS * points.shape[1], len(points) - 1)
    # These differ from the squared distances by a constant in each row.
    distances = (points**2).sum(1) - 2 * points[order] @ points.T
    to_higher = np.where(np.tri(len(order), k=-1, dtype=bool), distances[:, order], np.inf).min(1)
    return order[(distances < to_higher[:, None]).sum(1) > count]


@dataclass(frozen=True, eq=False)
class Line:
    """The log density at ascending `places` along one coordinate."""

    places: Array
    lp: Array

    @functools.cached_property
    def turns(self) -> Array:
        """The indices of the peaks and troughs, which alternate. Mere ripples are left out."""
        with np.errstate(invalid="ignore"):
            changes = np.diff(self.lp)
        moving = np.flatnonzero(np.abs(changes) > _RIPPLE * (1 + _RIPPLE * np.abs(self.lp[1:])))
        return moving[1:][np.diff(np.sign(changes[moving])) != 0]

    @property
    def is_rugged(self) -> bool:
        return len(self.turns) >= _RUGGED

    def gaps(self) -> Array:
        """Return the middles of the intervals around turns that are too close to be resolved."""
        close = self.turns[1:][np.diff(self.turns) < _RESOLVED]
        around = close[:, None] + np.arange(-_RESOLVED - 1, _RESOLVED - 1)
        intervals = np.unique(np.clip(around, 0, len(self.places) - 2))
        return (self.places[intervals] + self.places[intervals + 1]) / 2

    def with_more(self, places: Array, lp: Array) -> "Line":
        merged, rows = np.unique(np.append(self.places, places), return_index=True)
        return Line(merged, np.append(self.lp, lp)[rows])

    def peaks(self) -> Array:
        """Return the indices of the local maxima, highest first."""
        rows = self.turns[self.lp[self.turns] > self.lp[self.turns + 1]]
        return rows[np.argsort(-self.lp[rows], kind="stable")]

    def anomalies(self) -> Array:
        """Return the turns, first those that stand out most from the turns beside them. A deep
        trough counts too, since it becomes a peak if an amplitude changes sign."""
        beside = np.pad(self.lp[self.turns], 1, mode="reflect")
        sizes = np.minimum(*(np.abs(beside[1:-1] - x) for x in (beside[:-2], beside[2:])))
        return self.turns[np.argsort(-sizes, kind="stable")]


def _moved(point: Array, axis: int, places: Array) -> Array:
    points = np.tile(point, (len(places), 1))
    points[:, axis] = places
    return points


def along_lines(
    jobs: Jobs,
    target: Target,
    point: Array,
    grids: Mapping[int, Array],
    count: int,
    cost_each: float,
    most_cost: float,
) -> tuple[Array, Array]:
    """Scan lines through the point, beginning at the `grids` of places on each axis. Return the
    peaks that differ from the point, highest first, and up to `count` anomalies of rugged lines.

    A rugged line, as of a frequency, is refined until its peaks are resolved or that has cost
    `most_cost`.
    """
    lines = dict.fromkeys(grids, Line(np.zeros(0), np.zeros(0)))
    wanted, began = {axis: np.append(x, point[axis]) for axis, x in grids.items()}, jobs.cost
    for _ in range(_MOST_REFINEMENTS):
        points = np.vstack([_moved(point, *pair) for pair in wanted.items()])
        lp = densities_by_jobs(jobs, target, points, cost_each)
        parts = np.split(lp, np.cumsum([len(places) for places in wanted.values()]))
        for (axis, places), part in zip(wanted.items(), parts, strict=False):
            lines[axis] = lines[axis].with_more(places, part)
        wanted = {axis: x.gaps() for axis, x in lines.items() if len(x.turns) >= _RUGGED // 2}
        size = sum(map(len, wanted.values()))
        if not size or jobs.cost - began + size * cost_each > most_cost:
            break
    peaks, heights, anomalies = [], [], [np.zeros((0, len(point)))]
    rugged = sum(line.is_rugged for line in lines.values())
    for axis, line in lines.items():
        here, rows = line.lp[np.searchsorted(line.places, point[axis])], line.peaks()
        rows = rows[np.abs(line.lp[rows] - here) > AGREEMENT]
        peaks.append(_moved(point, axis, line.places[rows]))
        heights.append(line.lp[rows])
        if line.is_rugged:
            anomalies.append(
                _moved(point, axis, line.places[line.anomalies()[: count // rugged + 1]])
            )
    order = np.argsort(-np.concatenate(heights), kind="stable")
    return np.vstack(peaks)[order], np.vstack(anomalies)
