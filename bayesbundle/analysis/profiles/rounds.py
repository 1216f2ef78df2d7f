"""Following all sides of all profiles, until they agree with each other.

Every point within the confidence region counts for every profile. One that is higher than the
optimum makes all begin again from it, and one beyond another profile's end reopens that.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bayesbundle.analysis.profiles.held import Profiled, covariance_at
from bayesbundle.analysis.profiles.side import Side, State
from bayesbundle.analysis.profiles.surface import Point, Surface
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.threads import in_threads

# So many sides are followed before their points are shared, whatever the number of cores.
_BATCH = 12
# A point replaces the optimum if it gains this many nats.
_BETTER = 0.005
# A side is followed again if the optimum has risen by this many since. Less than that only moves
# its end between the same two points.
_STALE = 0.05
# A point reopens a side if it lies beyond its end, and this many nats within the interval.
_WELL_INSIDE = 0.02
# A side is followed at most this many times.
_MOST_TIMES = 8


class Profiles:
    """`optima` are the distinct ones, the highest first, and `gained` is how many nats higher the
    profiles have found it to be than the search did."""

    def __init__(
        self,
        surface: Surface,
        optima: list[Point],
        profiled: Sequence[Profiled],
        fall: float,
        seed: int,
    ) -> None:
        self._surface, self.optima, self.fall, self.gained = surface, optima, fall, 0.0
        pairs = ((x, sign) for x in profiled for sign in (-1, 1))
        self.sides = [Side(x, sign, fall, [seed, i]) for i, (x, sign) in enumerate(pairs)]
        self._times = dict.fromkeys(self.sides, 0)

    @property
    def highest(self) -> float:
        return self.optima[0].log_likelihood

    def _points(self) -> list[Point]:
        steps = (x for side in self.sides for x in side.steps)
        return [*self.optima, *(Point(x.coordinates, x.log_likelihood) for x in steps)]

    def _is_due(self, side: Side) -> bool:
        if side.state == State.UNFINISHED or self.highest > side.followed_from + _STALE:
            return True
        is_last_inside = side.outermost(self.highest) == len(side.steps) - 1
        return side.state == State.OPEN and not is_last_inside

    def _seed(self, side: Side, inside: list[Point]) -> Point | None:
        """Return the point within the region that lies furthest beyond a side's end, if any
        does."""
        if side.state == State.OPEN and not self._is_due(side):
            return None
        distances = side.sign * side.profiled.positions(np.array([x.coordinates for x in inside]))
        distances = np.nan_to_num(distances, nan=-np.inf, posinf=-np.inf)
        reached = side.as_step(self.optima[0]).distance
        if side.steps:
            reached = max(reached, side.steps[max(side.outermost(self.highest), 0)].distance)
        return inside[int(distances.argmax())] if distances.max() > reached else None

    def waiting(self) -> list[tuple[Side, Point | None]]:
        """Return the sides that need following, each with any point to go on from."""
        floor = self.highest - self.fall + min(_WELL_INSIDE, self.fall / 2)
        inside = [x for x in self._points() if x.log_likelihood > floor]
        seeds = ((side, self._seed(side, inside)) for side in self.sides)
        # A side that is followed for the first time starts at the optimum, so that its curve is
        # whole.
        return [(x, seed if x.steps else None) for x, seed in seeds if seed or self._is_due(x)]

    def follow(self, jobs: Jobs, tell: Callable[[float], None]) -> None:
        while waiting := [x for x in self.waiting() if self._times[x[0]] < _MOST_TIMES]:
            # Sides that are done wait for the others, which may yet find a higher optimum.
            batch = sorted(waiting, key=lambda x: self._times[x[0]])[:_BATCH]
            tell(1 - len(waiting) / (len(self.sides) + 1))
            covariance = covariance_at(self._surface, self.optima[0].coordinates)
            in_threads(lambda x, own=covariance: x[0].follow(self.optima, own, x[1]), batch)  # type: ignore[misc]
            for side, _ in batch:
                self._times[side] += 1
            best = max(self._points(), key=lambda x: x.log_likelihood)
            if best.log_likelihood > self.highest + _BETTER:
                polished = self._surface.optimised(jobs, best.coordinates[None], SECOND)
                best = max([best, *polished], key=lambda x: x.log_likelihood)
                self.gained += best.log_likelihood - self.highest
                self.optima = [best, *self.optima]
