"""The chance that a function of standard normal inputs is positive, however small.

Subset simulation (Au and Beck 2001) walks to the event through ever rarer ones, and wide draws
look for other ways into it. Importance sampling around all that they find then gives the estimate.
It is unbiased, and its own draws give its standard error.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bayesbundle.runtime.types import Array

# A function from points (draws, dimension) to their margins, which are NaN if they have none.
Margins = Callable[[Array], Array]

# Draws are added in rounds of this many, until the relative standard error is this small,
_ROUND, _AIM = 4096, 0.025
# or there have been so many rounds.
_MOST_ROUNDS = 16
# An event with this chance needs only plain draws.
_COMMON = 0.1
# Each rarer event holds this share of the one before, and gets so many chains of so many steps.
_KEPT_SHARE, _CHAINS, _STEPS = 0.15, 512, 3
# So many points show a share well enough.
_ENOUGH = 10
# The walk ends at this chance, near which a quantile function has no digits left.
LEAST_CHANCE = 1e-13
# A chain's steps are tuned to be accepted this often (Papaioannou et al. 2015).
_ACCEPTANCE = 0.44
# They are at most this many times as long as the chains' spread.
_LONGEST = 2.0
# So many wide draws are made at each of these sds. Up to so many of the hits then take so many
# steps within the event, which bring them to where their part of it is likeliest.
_WIDE_DRAWS, _WIDE_SDS, _SCOUTS, _SCOUT_STEPS = 512, (1.7, 2.5, 3.5), 96, 16
# The points in the event are put into so many clusters, at each of these resolutions.
_CLUSTERS = (1, 4, 16)
# A cluster's own axes are used if it has so many points for each dimension.
_POINTS_A_DIMENSION = 10
# Along one with an sd under the first of these, draws spread the second times as far as its points.
# Along any other, they spread at least as far as the inputs do.
_THIN, _WIDER = 0.35, 1.3
# This share of the draws is spread evenly over all components, whatever the first draws say.
_DEFENSIVE = 0.25


class Estimate(NamedTuple):
    """Weighted `points` with their `margins`. The chance is the weight of those that are positive.
    `walked` is the chance of the rarest event that subset simulation reached, and `is_reached`
    says whether that is the event itself."""

    points: Array
    margins: Array
    weights: Array
    walked: float = np.nan
    is_reached: bool = False

    @property
    def terms(self) -> Array:
        return self.weights * (self.margins > 0)

    @property
    def error(self) -> float:
        return float(self.terms.std() * np.sqrt(len(self.terms)))


def _principal_axes(points: Array) -> tuple[Array, Array]:
    """Return the points' sds along their principal axes, and those axes as columns."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    return np.sqrt(np.maximum(variances, 1e-14)), axes


@dataclass(eq=False)
class _Walker:
    """Chains that keep the standard normal above a level, by Crank-Nicolson steps of `size`."""

    margins: Margins
    rng: np.random.Generator
    size: float = 0.6

    def step(self, points: Array, found: Array, level: float) -> tuple[Array, Array]:
        # Steps are as long as the points' spread along each of their axes, so that a thin event
        # does not slow the chains in its other directions. Few points do not show those axes.
        sds, axes = np.ones(points.shape[1]), np.eye(points.shape[1])
        if len(points) >= _POINTS_A_DIMENSION * points.shape[1]:
            sds, axes = _principal_axes(points)
        sizes = np.minimum(self.size * np.minimum(sds, 1), 1)
        noise = sizes * self.rng.standard_normal(points.shape)
        tried = (np.sqrt(1 - sizes**2) * (points @ axes) + noise) @ axes.T
        theirs = self.margins(tried)
        accepted = theirs > level
        self.size = min(self.size * np.exp(accepted.mean() - _ACCEPTANCE), _LONGEST)
        return np.where(accepted[:, None], tried, points), np.where(accepted, theirs, found)


def _walk(walker: _Walker, points: Array, found: Array) -> tuple[Array, float]:
    """Return points in the event, and the chance of the last level. There are no points if the
    margin stopped rising first."""
    chance, level = 1.0, -np.inf
    while level < 0 and chance > LEAST_CHANCE:
        level = min(
            np.quantile(np.nan_to_num(found, nan=-np.inf), 1 - _KEPT_SHARE, method="lower"), 0
        )
        if not len(above := np.flatnonzero(found > level)):
            break
        # A flat margin may leave only a few lucky points, which overstate their share.
        chance *= len(above) / len(found) * min(len(above) / _ENOUGH, 1)
        starts = np.resize(walker.rng.permutation(above), _CHAINS)
        steps = [(points[starts], found[starts])]
        for _ in range(_STEPS):
            steps.append(walker.step(*steps[-1], level))
        points, found = (np.concatenate(x) for x in zip(*steps[1:], strict=True))
    return points[found > 0], chance


def _scouted(walker: _Walker, dimension: int) -> Array:
    """Return points in the event that owe nothing to the walk."""
    sds = np.repeat(_WIDE_SDS, _WIDE_DRAWS)[:, None]
    points = sds * walker.rng.standard_normal((len(sds), dimension))
    hits = np.flatnonzero((found := walker.margins(points)) > 0)
    if not len(hits):
        return points[hits]
    # Half are those nearest to the centre, and the others may be anywhere.
    hits = hits[np.argsort(np.linalg.norm(points[hits], axis=1))]
    hits = np.append(hits[: _SCOUTS // 2], walker.rng.permutation(hits[_SCOUTS // 2 :]))[:_SCOUTS]
    points, found = points[hits], found[hits]
    for _ in range(_SCOUT_STEPS):
        points, found = walker.step(points, found, 0)
    return points


def _components(points: Array, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """Yield means and Cholesky factors of normals around some points. Those of unit covariance keep
    the weights' variance finite."""
    from scipy.cluster.vq import kmeans2

    if not len(points):
        return
    unit = np.eye(dimension := points.shape[1])
    yield 0 * points[0], unit * max(np.sqrt(np.mean(points**2)), 1)
    for count in (x for x in _CLUSTERS if x <= len(np.unique(points, axis=0))):
        with warnings.catch_warnings(action="ignore"):
            labels = kmeans2(points, count, minit="++", rng=rng)[1]
        for own in (points[labels == k] for k in np.unique(labels)):
            yield own.mean(0), unit
            if len(np.unique(own, axis=0)) >= _POINTS_A_DIMENSION * dimension:
                sds, axes = _principal_axes(own)
                sds = np.where(sds < _THIN, _WIDER * sds, np.maximum(sds, 1))
                yield own.mean(0), linalg.qr((axes * sds).T)[1].T


class _Mixture:
    def __init__(self, components: list[tuple[Array, Array]]) -> None:
        self._components, self._shares = components, np.full(len(components), 1 / len(components))

    def _log_ratios(self, points: Array) -> Array:
        """Return each component's log density over the standard normal's: (draws, components)."""
        logs = []
        for mean, factor in self._components:
            z = linalg.solve_triangular(factor, (points - mean).T, lower=True)
            logs.append(-(z**2).sum(0) / 2 - np.log(np.abs(np.diag(factor))).sum())
        return np.array(logs).T + (points**2).sum(1, keepdims=True) / 2

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points, and their importance weights."""
        pairs = zip(self._components, rng.multinomial(count, self._shares), strict=True)
        points = np.vstack([m + rng.standard_normal((n, len(m))) @ f.T for (m, f), n in pairs])
        return points, np.exp(-special.logsumexp(self._log_ratios(points), 1, self._shares))

    def adapt(self, points: Array, weights: Array) -> None:
        """Move the shares toward the components that explain some weighted points, by EM."""
        ratios, shares = special.softmax(self._log_ratios(points), 1), self._shares
        for _ in range(20):
            shares = shares * ((weights / (ratios @ shares + 1e-300)) @ ratios) / weights.sum()
        self._shares = (1 - _DEFENSIVE) * shares / shares.sum() + _DEFENSIVE / len(shares)


def estimate(
    margins: Margins, branches: Sequence[Margins], dimension: int, rng: np.random.Generator
) -> Estimate:
    """Each of any `branches` is a part of the event, which gets a walk of its own. One walk would
    follow only the part that seems nearest."""
    points = rng.standard_normal((first := _ROUND // 2, dimension))
    found, walked, is_reached = margins(points), np.nan, False
    mixture = _Mixture(components := [(np.zeros(dimension), np.eye(dimension))])
    if np.mean(found > 0) < _COMMON:
        starts = [(own, own(points)) for own in branches] or [(margins, found)]
        walks = [_walk(_Walker(own, rng), points, theirs) for own, theirs in starts]
        is_reached, walked = max((len(inside) > 0, chance) for inside, chance in walks)
        clouds = [*(inside for inside, _ in walks), _scouted(_Walker(margins, rng, 0.3), dimension)]
        if not sum(map(len, clouds)):
            return Estimate(points, found, np.full(first, 1 / first), walked)
        mixture = _Mixture([*components, *(x for own in clouds for x in _components(own, rng))])
        points, weights = mixture.draw(_ROUND // 2, rng)
        if (hits := margins(points) > 0).any():
            mixture.adapt(points[hits], weights[hits] + 1e-300)
    rounds: list[tuple[Array, Array, Array]] = []
    while True:
        points, weights = mixture.draw(_ROUND, rng)
        rounds.append((points, margins(points), weights))
        points, found, weights = (np.concatenate(x) for x in zip(*rounds, strict=True))
        result = Estimate(points, found, weights / len(weights), walked, is_reached)
        chance = result.terms.sum()
        # A likely event is known well only if its complement is.
        is_precise = result.error < _AIM * min(chance, max(1 - chance, _COMMON))
        if (is_precise and len(rounds) > 1) or len(rounds) == _MOST_ROUNDS:
            return result
