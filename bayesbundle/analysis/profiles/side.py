"""One side of a profile: stepping out from the optimum until the likelihood has fallen far enough.

An optimiser that is stuck makes the likelihood seem to fall too soon, and so the interval too
narrow. So an end stands only after other starts have failed to beat it.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from bayesbundle.analysis.profiles.held import CLOSE, ROUGH, Curvature, Effort, Profiled
from bayesbundle.analysis.profiles.surface import Point
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.runtime.jobs import SECOND
from bayesbundle.runtime.types import Array

# A point's *depth* is the root of twice its fall from the optimum, which is its distance in
# standard errors if the profile is a parabola. A step aims to go this much deeper,
_STEP_DEPTH = 0.6
# and is at most this many times as long as the last.
_GROWTH = 3.0
# An end has been found when its log likelihood is within this many nats of the threshold.
_CLOSE_ENOUGH = 0.01
# Failing that, the search for it stops after so many points,
_MOST_REFINEMENTS = 14
# or when it is bracketed to this share of its distance from the optimum.
_NARROW = 1e-3
# A point is a better optimum if it gains this many nats, and then the profile begins again.
MUCH_BETTER = 0.5
# A side takes at most so many steps,
_MOST_STEPS = 150
# and counts as open if so many in a row get less than this share of the way that they should.
_MOST_STALLS, _STALLED = 3, 0.05
# A formula may be flat where it stalls. So this many points are tried, up to so many sds around,
_PROBES, _PROBE_REACH = 200, 4.0
# and the side goes on from one that lies further out by this share of their spread.
_FURTHER = 0.01
# A formula's values that differ by less than this share differ only by the solver's error.
_SAME_VALUE = 1e-6
# Another start beats an end if it gains this many nats.
_BEATEN = 0.03
# Such starts may cost this share of what the side has, and this much in any case,
_RESTARTS_SHARE = 0.3
_RESTARTS_COST = 0.02 * SECOND
# but there are at most so many.
_MOST_RESTARTS = 24
# A coordinate lies on a plateau if a step of its typical distance changes the log likelihood by
# less than about this. A line of so many points then leads back through its prior.
_PLATEAU = 0.05
_LINE_POINTS = 16


class State(Enum):
    UNFINISHED = auto()
    CLOSED = auto()
    # The likelihood stays high as far as the support reaches,
    OPEN = auto()
    # or as far as the equations can be solved.
    CUT_OFF = auto()


class ProfilePoint(NamedTuple):
    """A point of the profile. Its `distance` is its position, negated on the lower side."""

    distance: float
    log_likelihood: float
    coordinates: Array


class Side:
    """The lower or upper side of one quantity's profile.

    Attributes:
        steps: Its points, from the optimum outward.
        followed_from: The optimum's log likelihood when the side was last followed.
    """

    def __init__(self, profiled: Profiled, sign: int, fall: float, seed: Sequence[int]) -> None:
        self.profiled, self.sign, self._fall = profiled, sign, fall
        self.steps: list[ProfilePoint] = []
        self.state, self.followed_from = State.UNFINISHED, -np.inf
        self._rng = np.random.default_rng(seed)

    def as_step(self, point: Point) -> ProfilePoint:
        position = float(self.profiled.positions(point.coordinates))
        return ProfilePoint(self.sign * position, point.log_likelihood, point.coordinates)

    def outermost(self, highest: float) -> int:
        """Return the index of the last point that lies within the interval."""
        inside = [i for i, x in enumerate(self.steps) if x.log_likelihood >= highest - self._fall]
        return inside[-1] if inside else -1

    def bracket(self, highest: float) -> tuple[ProfilePoint, ProfilePoint, float]:
        """Return the two points around a closed end, and how far between them it lies."""
        inner, outer = self.steps[self.outermost(highest) :][:2]
        return inner, outer, self._share(inner, outer, highest)

    def _share(self, inner: ProfilePoint, outer: ProfilePoint, highest: float) -> float:
        near, far = (_depth(x.log_likelihood, highest) for x in (inner, outer))
        return float(np.clip((np.sqrt(2 * self._fall) - near) / (far - near), 0, 1))

    def follow(self, optima: Sequence[Point], covariance: Array, seed: Point | None) -> None:
        """Follow the profile from the best of the `optima`, or from a `seed` within the interval
        that lies further out than it was thought to reach. Points that still hold are kept."""
        profiled, self._optima, best = self.profiled, optima, self.as_step(optima[0])
        self._highest, self._centre = best.log_likelihood, best.distance
        widths = np.diag(np.linalg.inv(covariance)) ** -0.5
        slopes = profiled.slopes(best.coordinates, widths)
        self._error, self._covariance = float(np.sqrt(slopes @ covariance @ slopes)), covariance
        if not self._error:
            self._error = float(np.nan_to_num(np.nanstd(self._probes(best)[1]))) or 1.0
        self._trend = self.sign * covariance @ slopes / self._error**2
        self._holder = profiled.holder(self._error)
        self._evaluator = Evaluator(profiled.surface.density)
        kept = (
            x for x in self.steps[: self.outermost(self._highest) + 1] if x.distance > best.distance
        )
        beyond = [
            x for x in self.steps[self.outermost(self._highest) + 1 :] if x.distance > best.distance
        ]
        self.steps, self.state = [best, *kept], State.UNFINISHED
        if seed:
            step = self.as_step(seed)
            # The seed is on another quantity's profile, and so below this one's.
            higher = self._at(step.distance, [step.coordinates], CLOSE)
            is_on = abs(higher.distance - step.distance) < _FURTHER * self._error
            if is_on and higher.log_likelihood > step.log_likelihood:
                step = higher._replace(distance=max(higher.distance, step.distance))
            self.steps += [x for x in beyond if x.distance < step.distance]
            self._take_in(step)
        self.state, self.followed_from = self._walk(), self._highest

    def _is_inside(self, step: ProfilePoint) -> bool:
        return step.log_likelihood >= self._highest - self._fall

    def _at(
        self, distance: float, starts: Sequence[Array], effort: Effort, is_warm: bool = True
    ) -> ProfilePoint:
        """Optimise from the first of the starts that has a likelihood at all."""
        for start in starts:
            point = self._holder.maximise(self.sign * distance, start, effort, is_warm)
            if np.isfinite(point.log_likelihood):
                return self.as_step(point)
        return ProfilePoint(distance, -np.inf, starts[-1])

    def _next(self, distance: float, effort: Effort) -> ProfilePoint:
        """Go on from the last point, along the line from the one before if that is any better."""
        starts = np.array([self._extrapolated(distance), self.steps[-1].coordinates])
        return self._from_either(self.profiled.surface.inside(starts), distance, effort)

    def _extrapolated(self, distance: float) -> Array:
        """Return the point at this distance on the line through the last two."""
        last, before, trend = self.steps[-1], self.steps[-2:][0], self._trend
        if last.distance > before.distance:
            trend = (last.coordinates - before.coordinates) / (last.distance - before.distance)
        return last.coordinates + (distance - last.distance) * trend

    def _from_either(self, pair: Array, distance: float, effort: Effort) -> ProfilePoint:
        """Optimise from the better of two starts. They compare only if both lie at the distance,
        which a quantity other than a parameter does not ensure."""
        starts = self.profiled.placed(pair, self.sign * distance)
        if self.profiled.is_parameter and self._evaluator.values(starts).argmax() == 1:
            starts = starts[::-1]
        return self._at(distance, list(starts), effort)

    def _probes(self, centre: ProfilePoint) -> tuple[Array, Array]:
        """Return points around one, and their distances."""
        factor, size = np.linalg.cholesky(self._covariance), len(self._covariance)
        offsets = self._rng.standard_normal((_PROBES, size)) @ factor.T
        offsets *= self._rng.uniform(0, _PROBE_REACH, (_PROBES, 1))
        points = self.profiled.surface.inside(centre.coordinates + offsets)
        return points, self.sign * self.profiled.positions(points)

    def _past_the_flat(self, last: ProfilePoint) -> ProfilePoint | None:
        """Return the likeliest point near the last at which the quantity goes on, if any does."""
        points, distances = self._probes(last)
        distances = np.where(np.isfinite(distances), distances, last.distance)
        margin = _FURTHER * max(np.ptp(distances), last.distance - self._centre)
        margin = max(margin, _SAME_VALUE * abs(last.distance))
        if not (further := np.flatnonzero(distances > last.distance + margin)).size:
            return None
        i = further[(found := self._evaluator.values(points[further])).argmax()]
        step = self._at(distances[i], [points[i]], CLOSE)
        if step.distance > last.distance + margin:
            return step
        return (
            ProfilePoint(distances[i], found.max(), points[i]) if np.isfinite(found.max()) else None
        )

    def _walk(self) -> State:
        limit = max(self.sign * x for x in self.profiled.limits)
        length, stalls = _STEP_DEPTH * self._error, 0
        for _ in range(_MOST_STEPS):
            last = self.steps[-1]
            if last.log_likelihood > self._highest + MUCH_BETTER:
                return State.UNFINISHED
            if last.distance >= limit:
                return State.OPEN
            length = min(length, self.profiled.longest_step)
            distance = min(last.distance + length, limit)
            if stalls < _MOST_STALLS:
                step = self._next(distance, ROUGH)
            elif not self.profiled.is_parameter and (further := self._past_the_flat(last)):
                step, distance, length = further, further.distance, further.distance - last.distance
            else:
                return State.OPEN
            if not self._is_inside(step):
                step = self._at(distance, [step.coordinates], CLOSE)
            if not self._is_inside(step) and step.distance > last.distance:
                if state := self._close(step):
                    return state
                length = _STEP_DEPTH * self._error
                continue
            has_moved = step.distance - last.distance > _STALLED * (distance - last.distance)
            stalls = 0 if has_moved else stalls + 1
            if step.distance > last.distance:
                self.steps.append(step)
            near, far = (_depth(x.log_likelihood, self._highest) for x in (last, step))
            wanted = min(_STEP_DEPTH, np.sqrt(2 * self._fall) + _STEP_DEPTH / 4 - far)
            length *= min(wanted / max(far - near, 1e-9), _GROWTH) if has_moved else 1 / _GROWTH
        return State.UNFINISHED

    def _close(self, outer: ProfilePoint) -> State | None:
        """Find the end between the last point and one outside the interval. Return None if the
        profile turns out to go on."""
        beyond, floor = [outer], self._highest - self._fall
        for count in range(_MOST_REFINEMENTS):
            inner, outer = self.steps[-1], beyond[0]
            miss = min(abs(x.log_likelihood - floor) for x in (inner, outer))
            gap = outer.distance - inner.distance
            if miss < _CLOSE_ENOUGH or gap < _NARROW * max(
                outer.distance - self._centre, self._error
            ):
                break
            # Interpolation is quick on a smooth profile, and halving is sure on any other.
            share = 0.5
            if np.isfinite(outer.log_likelihood) and count % 3 < 2:
                share = float(np.clip(self._share(inner, outer, self._highest), 0.02, 0.98))
            distance = inner.distance + share * gap
            between = inner.coordinates + share * (outer.coordinates - inner.coordinates)
            step = self._from_either(np.array([between, inner.coordinates]), distance, CLOSE)
            if not inner.distance < step.distance < outer.distance:
                break
            if self._is_inside(step):
                self.steps.append(step)
            else:
                beyond.insert(0, step)
        inner, outer = self.steps[-1], beyond[0]
        nearest = min(inner, outer, key=lambda x: abs(x.log_likelihood - floor))
        is_sudden = abs(nearest.log_likelihood - floor) >= _CLOSE_ENOUGH
        if better := self._beaten(outer if is_sudden else nearest, inner):
            self._take_in(better)
            return None
        if self._is_against_a_wall(inner) or self._is_against_a_wall(outer):
            return State.OPEN
        self.steps += beyond
        if np.isinf(outer.log_likelihood):
            self._evaluator.context.failures = 0
            self._evaluator.values(
                self.profiled.placed(inner.coordinates[None], self.sign * outer.distance)
            )
            if self._evaluator.context.failures or not self.profiled.is_parameter:
                return State.CUT_OFF
        return State.CLOSED

    def _is_against_a_wall(self, step: ProfilePoint) -> bool:
        """Return whether another parameter still matters though it has gone as far as it may. The
        likelihood then falls because of that limit, and not because of the data."""
        surface, point = self.profiled.surface, step.coordinates
        scale = surface.scale_at(point)
        is_near = (np.abs(surface.walls - point) < scale).any(0) | (surface.inside(point) != point)
        is_far = is_near & ~np.isfinite(surface.coordinates.bounds[0]) & ~self.profiled.held
        return is_far.any() and bool(
            np.any((np.diag(Curvature(surface)(point)[1]) * scale**2 >= _PLATEAU)[is_far])
        )

    def _take_in(self, step: ProfilePoint) -> None:
        """Make a point from another branch the last, and follow that branch back while it is
        higher."""
        self.steps = [x for x in self.steps if x.distance < step.distance] + [step]
        for i in range(len(self.steps) - 2, 0, -1):
            again = self._at(self.steps[i].distance, [self.steps[i + 1].coordinates], ROUGH)
            is_between = self.steps[i - 1].distance < again.distance < self.steps[i + 1].distance
            if not (is_between and again.log_likelihood > self.steps[i].log_likelihood + _BEATEN):
                return
            self.steps[i] = again

    def _beaten(self, end: ProfilePoint, inner: ProfilePoint) -> ProfilePoint | None:
        """Return a point at the end's position that lies well within the interval, if one is
        found."""
        needed = max(end.log_likelihood, self._highest - self._fall) + _BEATEN
        budget = self._holder.cost * (1 + _RESTARTS_SHARE) + _RESTARTS_COST
        for count, (start, is_warm) in enumerate(self._other_starts(end, inner)):
            step = self._at(end.distance, [start], ROUGH, is_warm)
            if step.log_likelihood > needed - self._fall:
                step = self._at(end.distance, [step.coordinates], CLOSE)
            if (
                step.log_likelihood > needed
                and step.distance > inner.distance - _NARROW * self._error
            ):
                return step
            if count >= _MOST_RESTARTS or (not is_warm and self._holder.cost > budget):
                break
        return None

    def _other_starts(self, end: ProfilePoint, inner: ProfilePoint) -> Iterator[tuple[Array, bool]]:
        """Yield starts, each with whether it is near its optimum. Those that are come first."""
        surface = self.profiled.surface
        if end is not inner and end.log_likelihood < self._highest - self._fall - _CLOSE_ENOUGH:
            yield inner.coordinates, True
            # A ridge may be so narrow that only a start on its own line is within reach of it.
            yield self._extrapolated(end.distance), True
        if np.isfinite(end.log_likelihood) and (start := self._off_plateaus(end)) is not None:
            yield start, True
        distances = self.sign * self.profiled.positions(
            np.array([x.coordinates for x in self._optima])
        )
        nearest = np.argsort(np.abs(np.nan_to_num(distances, nan=np.inf) - end.distance))
        for i in nearest[: _MOST_RESTARTS // 3].tolist():
            yield self._optima[i].coordinates, False
        while True:
            reach = 0.5 ** self._rng.integers(4) * surface.scale_at(inner.coordinates)
            yield inner.coordinates + reach * self._rng.standard_normal(len(reach)), False

    def _off_plateaus(self, end: ProfilePoint) -> Array | None:
        """Return the end with those parameters moved back that have run so far out that no gradient
        could bring them, if that gains anything."""
        surface, point, highest = self.profiled.surface, end.coordinates, end.log_likelihood
        scale = surface.scale_at(point)
        is_flat = np.diag(Curvature(surface)(point)[1]) * scale**2 < _PLATEAU
        for i in np.flatnonzero(is_flat & ~self.profiled.held).tolist():
            beyond = surface.middle[i] + 2 * scale[i] * np.sign(surface.middle[i] - point[i])
            line = np.tile(point, (_LINE_POINTS, 1))
            far = np.clip(point[i], *surface.limits[:, i])
            line[:, i] = np.linspace(far, beyond, _LINE_POINTS + 1)[1:]
            found = self._evaluator.values(line := surface.inside(line))
            # Where the plateau ends, other parameters may make up for a small loss.
            edge = np.flatnonzero(found > highest - _PLATEAU)
            if len(edge):
                best = found.argmax() if found.max() > highest + _BEATEN else edge[-1]
                point, highest = line[best], found[best]
        return None if point is end.coordinates else point


def _depth(log_likelihood: float, highest: float) -> float:
    return float(np.sqrt(2 * max(highest - log_likelihood, 0)))
