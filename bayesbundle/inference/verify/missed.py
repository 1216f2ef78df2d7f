"""Looking for posterior mass where no draw went.

The draws' *reach* in a coordinate is their range, less any wide gaps in it. Two independent
estimates are made of the mass beyond that reach:

- *Lines* run through the draws, along one coordinate each, at distances that are evenly spaced in
  their logs. On a line, the mass beyond the reach is compared with the mass within it. The mean of
  that ratio over the draws is the ratio of the two masses in the whole posterior. Lines work in any
  dimension. They find shelves, tails and aliases, and since the search's coordinates are
  non-centred, the neck of a funnel.
- The particles of `from_prior` also find what lies in no coordinate's direction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
from scipy import special

from bayesbundle.inference.search.multistart import Search
from bayesbundle.inference.shape import robust_sds
from bayesbundle.inference.verify.from_prior import Particles, from_prior
from bayesbundle.likelihood.target import Evaluator, Target
from bayesbundle.runtime.jobs import SECOND
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.facts import Coverage
from bayesbundle.verdict.importance import resample

# The reach extends past the last draw before a gap, by a share of the span of this share of draws.
_EDGE_DRAWS = 0.02
# With this share of the span, a light tail beyond holds about a twentieth of one effective draw.
_EDGE_MARGIN = 0.75
# Each particle weighs as much as several draws, so they count only beyond this wider margin,
_PARTICLES_MARGIN = 2.0
# and only if there are this many there.
_FEWEST_PARTICLES = 3
# A line has this many nodes on each side of its draw.
_NODES = 12
# The nearest are at this many times the shortest span that holds 1% of the draws, which is about a
# twentieth of the sd of the narrowest mode.
_NEAREST = 4.0
# The farthest are at this many times the prior's width.
_FARTHEST = 15.0
# Solves that far out make a line's about this many times as dear as usual.
_DEARER = 2
# The lines may cost this much in a fit of full effort,
_LINES_COST = 0.3 * SECOND
# and this share of what the fit has cost so far.
_LINES_SHARE = 0.03
# There are at least this many,
_FEWEST_LINES = 32
# and at full effort at most this many.
_MOST_LINES = 1200
# Each coordinate of a group gets this many more.
_LINES_A_GROUP_AXIS = 12
# The nodes of a batch of lines hold about this many numbers, to bound the memory.
_BATCH = 1_000_000
# The particles may cost this much in a fit of full effort,
_PARTICLES_COST = 2 * SECOND
# and this share of what the fit has cost so far.
_PARTICLES_SHARE = 0.25
# An estimate of this share is not chance, and is remembered for the next draws.
_BEYOND_CHANCE = 0.05
# This many points stand for the missed mass.
_POINTS = 200


@dataclass(frozen=True, eq=False)
class Missed:
    """The facts for the verdict, and equally weighted points of any missed mass."""

    coverage: Coverage
    points: Array


def beyond_reach(draws: Array, values: Array, margin: float = _EDGE_MARGIN) -> Array:
    """Return which of the values lie beyond the reach of these draws of one coordinate."""
    ordered = np.sort(draws)
    last, count = len(ordered) - 1, max(int(_EDGE_DRAWS * len(ordered)), 1)
    above = np.searchsorted(ordered, values)

    def is_clear_of(nearest: Array, inward: int) -> Array:
        edge, inner = (ordered[np.clip(rows, 0, last)] for rows in (nearest, nearest + inward))
        is_open = (nearest < 0) | (nearest > last)
        return is_open | (np.abs(values - edge) > margin * np.abs(edge - inner))

    return is_clear_of(above - 1, -count) & is_clear_of(above, count)


def axes_beyond(draws: Array, points: Array) -> Array:
    """Return a mask of the coordinates in which the points most often lie beyond the draws."""
    shares = np.mean([beyond_reach(*pair) for pair in zip(draws.T, points.T, strict=True)], 1)
    return shares >= shares.max() / 2


def _finest_span(draws: Array) -> float:
    """Return the shortest span that holds 1% of the distinct draws of one coordinate."""
    ordered = np.unique(draws)
    count = len(ordered) // 100 + 1
    return float(np.min(ordered[count:] - ordered[:-count], initial=np.inf))


def _along_lines(target: Target, lines: Array) -> Arrays:
    """Return the log density at each line's nodes. A line is a row that holds its axis, its nodes'
    places on that, and its draw."""
    evaluator, d, found = Evaluator(target), target.dimension, []
    for batch in np.array_split(lines, len(lines) * 2 * _NODES * d // _BATCH + 1):
        is_moved = batch[:, :1, None] == np.arange(d)
        found.append(
            evaluator.values(np.where(is_moved, batch[:, 1:-d, None], batch[:, None, -d:]))
        )
    return evaluator.with_cost(lp=np.vstack(found))


def _nodes_beyond(
    search: Search, draws: Array, along: Array, rng: np.random.Generator
) -> dict[int, Particles]:
    """Run a line along each of the axes `along`. Return by axis the nodes beyond the draws' reach,
    each weighted by its mass over the mass within the reach on its line."""
    count, axes = len(along), np.unique(along).tolist()
    bases = draws[rng.integers(len(draws), size=count)]
    farthest = _FARTHEST * search.starts.spread[along, None]
    spans = {axis: _finest_span(draws[:, axis]) for axis in axes}
    nearest = np.minimum([[_NEAREST * spans[axis]] for axis in along.tolist()], farthest / 100)
    spacing = np.log(farthest / nearest) / _NODES
    # The lines of one axis are staggered, so that together they leave no gap.
    ranks = np.argsort(np.argsort(along, kind="stable")) - np.searchsorted(np.sort(along), along)
    shifts = (ranks + rng.random()) / np.bincount(along)[along]
    distances = nearest * np.exp(spacing * (np.arange(_NODES) + shifts[:, None]))
    places = bases[np.arange(count), along, None] + np.hstack([0 * nearest, -distances, distances])
    job_for = partial(partial, _along_lines, search.routes.quick)
    lp = search.jobs.each(job_for, np.column_stack([along, places, bases]), _line_cost(search))[
        "lp"
    ]
    log_masses = lp + np.log(np.hstack([2 * nearest, *[spacing * distances] * 2]))
    found = {}
    for axis in axes:
        own = (along == axis) & np.isfinite(lp[:, 0])
        is_beyond = beyond_reach(draws[:, axis], places[own])
        rows, nodes = np.nonzero(is_beyond & np.isfinite(lp[own]))
        if len(rows):
            within = special.logsumexp(np.where(is_beyond, -np.inf, log_masses[own]), axis=1)
            points = bases[own][rows]
            points[:, axis] = places[own][rows, nodes]
            found[axis] = Particles(points, log_masses[own][rows, nodes] - within[rows])
    return found


def _line_cost(search: Search) -> float:
    return (2 * _NODES + 1) * _DEARER * (search.solve_cost or 1)


def _by_lines(
    search: Search, draws: Array, budget: float, notable: float, rng: np.random.Generator
) -> Particles | None:
    """Return the nodes beyond the draws' reach along the axis on which they weigh most. Their
    weights are relative to the mass within the reach."""
    count = int(max(min(budget / _line_cost(search), _MOST_LINES * search.patience), _FEWEST_LINES))
    shared = search.density.coordinates.shared
    along = np.resize(rng.permutation(np.flatnonzero(shared | (not shared.any()))), count)
    # Groups have a search of their own, so their coordinates get lines only if they are few.
    if shared.any() and np.sum(~shared) * _LINES_A_GROUP_AXIS <= count:
        along = np.append(along, np.repeat(np.flatnonzero(~shared), _LINES_A_GROUP_AXIS))
    if not (found := _nodes_beyond(search, draws, along, rng)):
        return None
    axis = max(found, key=lambda axis: found[axis].log_evidence)
    parts, lines = [found[axis]], np.sum(along == axis)
    # One line from a draw in a tail can weigh much by chance, which more lines will dilute.
    if parts[0].log_evidence > np.log(notable * lines):
        parts += _nodes_beyond(search, draws, np.full(2 * count, axis), rng).values()
        lines += 2 * count
    log_weights = np.concatenate([part.log_weights for part in parts]) - np.log(lines)
    return Particles(np.vstack([part.points for part in parts]), log_weights)


def _out_of_reach(draws: Array, points: Array, rng: np.random.Generator) -> Array:
    """Return which points lie beyond the draws' reach in any coordinate, or in any of as many
    random directions. Those show a missing mode whose every coordinate some other mode shares."""
    d = draws.shape[1]
    directions = np.hstack([np.eye(d), rng.standard_normal((d, d))]) / robust_sds(draws)[:, None]
    pairs = zip((draws @ directions).T, (points @ directions).T, strict=True)
    return np.any([beyond_reach(*pair, _PARTICLES_MARGIN) for pair in pairs], axis=0)


class MissedMass:
    """Checks each attempt's draws. The particles are made once, and serve all attempts."""

    def __init__(self, search: Search, rng: np.random.Generator) -> None:
        self._search, self._rng = search, rng
        self._particles: Particles | None = None
        self._has_tried = False
        # A narrow mode may be hit only once, so what was found stands until draws reach it.
        self._standing: Particles | None = None

    def beyond(self, draws: Array, notable: float, log_evidence: Callable[[], float]) -> Missed:
        """Return what draws in the search's coordinates have missed. A share under `notable` is
        left rough. `log_evidence()` is that of the region which they cover, or NaN if it cannot be
        told. It is called only if needed."""
        search, rng = self._search, self._rng
        spent, effort = search.jobs.cost, search.patience
        if not self._has_tried:
            budget = effort * _PARTICLES_COST + _PARTICLES_SHARE * spent
            self._particles, self._has_tried = (
                from_prior(search, robust_sds(draws), budget, rng),
                True,
            )
        by_lines = _by_lines(
            search, draws, effort * _LINES_COST + _LINES_SHARE * spent, notable, rng
        )
        estimates, particles = [by_lines] if by_lines else [], self._particles
        second_evidence = particles.log_evidence if particles else np.nan
        far = _out_of_reach(draws, particles.points, rng) if particles else np.zeros(0, bool)
        if particles and far.sum() >= _FEWEST_PARTICLES:
            if np.isfinite(covered := log_evidence()):
                log_weights = particles.log_weights[far] - covered
                estimates.append(Particles(particles.points[far], log_weights))
            else:
                # The particles cannot be compared with the draws, and so vouch for nothing.
                second_evidence = np.nan
        if (last := self._standing) and (
            far := _out_of_reach(draws, last.points, rng)
        ).mean() > 0.5:
            estimates.append(Particles(last.points[far], last.log_weights[far]))
        if not estimates:
            return Missed(Coverage(0.0, [], second_evidence), draws[:0])
        largest = max(estimates, key=lambda estimate: estimate.log_evidence)
        points = largest.points[resample(special.softmax(largest.log_weights), rng, _POINTS)]
        names = list(compress(search.density.coordinates.names, axes_beyond(draws, points)))
        share = float(special.expit(largest.log_evidence))
        if share > _BEYOND_CHANCE:
            self._standing = Particles(
                points, np.full(_POINTS, largest.log_evidence - np.log(_POINTS))
            )
        return Missed(Coverage(share, names, second_evidence), points)
