"""The log likelihood within the priors' supports, and its highest points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.inference.search.model_search import ModelSearch
from bayesbundle.inference.search.modes import highest_rows
from bayesbundle.inference.search.optimiser import Leg, LocalRuns
from bayesbundle.inference.search.starts import ModelStarts
from bayesbundle.inference.settings import FULL
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density, FlatDensity
from bayesbundle.likelihood.interface import converted
from bayesbundle.likelihood.noise.filtered import filtered
from bayesbundle.likelihood.target import outputs
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array, Arrays

# A typical distance along a coordinate with two bounds is this share of the range between them.
_SHARE_OF_RANGE = 0.25
# Points stay this share of that range inside it, so that rounding never takes them out.
_INSIDE = 1e-9
# A log or a logit this far from its prior's middle is at the end of its support for all purposes.
FAR = 25.0
# So is an unbounded parameter at this many times its prior's width.
FAR_WIDTHS = 1e6
# While one quantity is taken that far, the others may have to go further to follow it along a
# ridge. If they were stopped at the same place, an open interval would seem to end there.
_ROOM, _ROOM_WIDTHS = 8.0, 1e6
# The search's end points within this many nats of the best are optimised again without the priors,
_DEPTH = 30.0
# for as long as that costs no more than this,
_STARTS_COST = 30 * SECOND
# and their number is within these limits.
_START_LIMITS = (4, 16)
# Further starts come from the priors, as many as this cost allows and up to this number. They find
# an optimum that the priors hid from the search.
_FRESH_COST, _MOST_FRESH = 0.5 * SECOND, 60
# The priors must not decide what is found, so their draws are widened by these factors in turn.
_WIDENINGS = (1.0, 3.0, 2.0, 5.0)
# A long, curved valley takes many steps.
_STEPS = 2000
# An optimum is polished until steps gain fewer nats than this.
FINE = 1e-5
# Two optima whose log likelihoods differ by less than this, at about one place, are the same.
_SAME_LOG_LIKELIHOOD = 0.01
_SAME_PLACE = 0.1


class Point(NamedTuple):
    coordinates: Array
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class Surface:
    """A log likelihood. `scale` is a typical distance along each coordinate, `middle` is the
    priors' median, and `limits` (2, dimension) are the ends of their supports, as far as a profile
    is followed. An optimisation stays within the `walls`, which lie further out where a support has
    no end."""

    density: FlatDensity
    starts: ModelStarts
    scale: Array
    middle: Array
    limits: Array
    walls: Array

    @classmethod
    def of(cls, dataset: Dataset, rng: np.random.Generator) -> "Surface":
        coordinates = Coordinates.of(filtered(dataset), 1.0).in_box()
        starts, (low, high) = ModelStarts(coordinates, rng), coordinates.bounds
        is_boxed, widths = np.isfinite(low), np.nan_to_num(high - low, posinf=0)
        scale = np.where(is_boxed, _SHARE_OF_RANGE * widths, starts.scale)
        reach = np.where(coordinates.linear, FAR_WIDTHS * scale, FAR + 3 * starts.spread)
        ends = [low + _INSIDE * widths, high - _INSIDE * widths]
        room = reach * np.where(coordinates.linear, _ROOM_WIDTHS, _ROOM)
        limits, walls = (
            np.where(is_boxed, ends, [starts.middle - x, starts.middle + x]) for x in (reach, room)
        )
        density = FlatDensity(coordinates, jacobian=False)
        return cls(density, starts, scale, starts.middle, limits, walls)

    @property
    def coordinates(self) -> Coordinates:
        return self.density.coordinates

    def inside(self, points: Array) -> Array:
        return np.clip(points, *self.walls)

    def scale_at(self, point: Array) -> Array:
        return np.where(self.coordinates.linear, self.starts.scales_at(point), self.scale)

    def optimised(self, jobs: Jobs, starts: Array, run_cost: float) -> list[Point]:
        """Return the distinct optima that runs from the starts reach, the highest first."""
        starts = np.clip(starts, *self.limits)
        runs = LocalRuns(starts, np.array([self.scale_at(x) for x in starts]))
        leg = Leg(
            self.density, FINE, _STEPS, newton=True, projects=True, most_cost=_STARTS_COST / 4
        )
        runs.run(jobs, leg, run_cost)
        found: list[Point] = []
        for i in np.argsort(-runs.log_densities, kind="stable").tolist():
            point = Point(self.inside(runs.points[i]), float(runs.log_densities[i]))
            if np.isfinite(point.log_likelihood) and not any(
                self._is_same(point, x) for x in found
            ):
                found.append(point)
        return found

    def _is_same(self, a: Point, b: Point) -> bool:
        is_near = np.all(np.abs(a.coordinates - b.coordinates) < _SAME_PLACE * self.scale)
        return bool(is_near and abs(a.log_likelihood - b.log_likelihood) < _SAME_LOG_LIKELIHOOD)

    def widely_drawn(self, count: int, factor: float = 1.0) -> Array:
        """Return points from the priors and far beyond them, within their supports."""
        draws = np.nan_to_num(self.starts.from_prior(count))
        widths = factor * np.resize(_WIDENINGS, count)[:, None]
        is_boxed = np.isfinite(self.coordinates.bounds[0])
        widened = self.middle + widths * (draws - self.middle)
        return np.clip(np.where(is_boxed & (factor == 1), draws, widened), *self.limits)

    def _with_fresh(self, starts: Array, run_cost: float) -> Array:
        count = min(int(_FRESH_COST / run_cost), _MOST_FRESH)
        return np.vstack([starts, self.widely_drawn(count)])

    def optima_by_search(self, jobs: Jobs) -> tuple[list[Point], ModelSearch]:
        """Search for the posterior's modes, and go on from the best of them without the priors."""
        density = Density(Coordinates.of(self.density.dataset), jacobian=not self.coordinates.boxed)
        search = ModelSearch(density, jobs, self.starts.rng, FULL.starts)
        search.run()
        cost = search.run_cost + 1
        rows = highest_rows(search.runs.log_densities, _DEPTH)
        rows = rows[_spread_out(search.runs.log_densities[rows])]
        rows = rows[: int(np.clip(_STARTS_COST / cost, *_START_LIMITS))]
        ends = converted(search.runs.points[rows], density.coordinates, self.coordinates)
        return self.optimised(jobs, self._with_fresh(ends, cost), cost), search

    def optima_from(self, jobs: Jobs, draws: Arrays) -> list[Point]:
        """Optimise from a posterior's likeliest draw, and from others spread over its chains."""
        points = self.inside(np.nan_to_num(self.coordinates.points(draws)))
        out = outputs(self.density, points)
        cost = 30 * self.density.dimension * out[:, COST].mean()
        count = int(np.clip(_STARTS_COST / cost, *_START_LIMITS))
        rows = [
            out[:, LOG_DENSITY].argmax(),
            *np.linspace(0, len(points) - 1, count - 1).astype(int),
        ]
        return self.optimised(jobs, self._with_fresh(points[rows], cost), cost)


def _spread_out(descending: Array) -> Array:
    """Order the runs so that those that reached a new log density come before those that repeat
    one."""
    repeats = np.diff(descending, prepend=np.inf) > -_SAME_LOG_LIKELIHOOD
    return np.argsort(repeats, kind="stable")
