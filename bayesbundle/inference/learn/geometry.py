"""Fitting the chains' coordinates and metrics to the posterior's points and gradients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbundle.inference.draw.adaptation import ChainTuning
from bayesbundle.inference.draw.warp import Warp
from bayesbundle.inference.learn.warp_fit import fit_warp
from bayesbundle.inference.shape import Shape, matrix_power, nearest
from bayesbundle.runtime.types import Array

# A warp is fitted to at most this many points, and this many more for each dimension.
_MOST_FITTED = 800
_MORE_A_DIMENSION = 16
# It needs this many for each dimension.
_FEWEST_FITTED = 5
# The search's modes are separate if this share of the points lie near one of them. Otherwise they
# are only high points of one sheet.
_NEAR_SHARE = 0.8
# A point is near a mode within this many times the usual distance of the mode's own draws.
_NEAR = 3.0
# A gradient is an outlier at this many times this quantile of their sizes.
_OUTLIER = 5.0
_USUAL_QUANTILE = 0.9
# The old metric counts as this many gradients for each dimension, and one more.
_OLD_METRIC_WEIGHT = 0.2


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Points that are spread as a replica's draws are, with its log density's gradients there."""

    points: Array
    gradients: Array

    @classmethod
    def joined(cls, parts: Sequence["Landmarks"]) -> "Landmarks":
        return cls(np.vstack([x.points for x in parts]), np.vstack([x.gradients for x in parts]))

    def thinned(self, count: int, rng: np.random.Generator) -> "Landmarks":
        rows = rng.permutation(len(self.points))[:count]
        return Landmarks(self.points[rows], self.gradients[rows])

    def warped(self, warp: Warp | None) -> "Landmarks":
        if not warp:
            return self
        u = warp.warped(self.points)
        return Landmarks(u, warp.gradients(u, self.gradients))


def tamed(landmarks: Landmarks, tuning: ChainTuning) -> Landmarks:
    """Return the landmarks with the steepest gradients cut down. Both fits are to mean squares,
    which one point on a wall would decide for the whole posterior."""
    gradients, factor = landmarks.warped(tuning.warp).gradients, tuning.factors[0]
    sizes = np.linalg.norm(gradients @ factor if factor.ndim == 2 else gradients * factor, axis=1)
    limit = _OUTLIER * np.quantile(sizes, _USUAL_QUANTILE) + 1e-300
    return Landmarks(landmarks.points, landmarks.gradients / np.maximum(sizes / limit, 1)[:, None])


def _homes(modes: Sequence[Shape], points: Array) -> Array:
    """Return the number of each point's mode, or zeros if the modes are not separate."""
    distances = np.min([np.linalg.norm(x.standardise(points), axis=1) for x in modes], axis=0)
    are_separate = np.mean(distances < _NEAR * np.sqrt(points.shape[1] + 1)) > _NEAR_SHARE
    return nearest(modes, points) * are_separate


def _stretches(warp: Warp | None, points: Array) -> Array:
    """Return each coordinate's typical du/dx at these points."""
    if not warp:
        return np.ones(points.shape[1])
    return np.exp(-np.log(warp.slopes_at(warp.warped(points))).mean(0))


def with_warp(
    tuning: ChainTuning, landmarks: Landmarks, modes: Sequence[Shape], rng: np.random.Generator
) -> ChainTuning:
    """Return the tuning with a new warp. Its metrics are only roughly carried over and its
    proposals not at all, so both must be fitted again."""
    d = landmarks.points.shape[1]
    if tuning.factors.ndim < 3 or len(landmarks.points) < _FEWEST_FITTED * d:
        return tuning
    some = landmarks.thinned(_MOST_FITTED + _MORE_A_DIMENSION * d, rng)
    warp = fit_warp(some.points, some.gradients, _homes(modes, some.points))
    change = _stretches(warp, some.points) / _stretches(tuning.warp, some.points)
    factors = tuning.factors * change[:, None]
    unfitted = replace(tuning, mixture=None, blocks=(), block_weights=(), batches=None)
    return replace(unfitted, warp=warp, factors=factors)


def _factor_for(gradients: Array, old: Array, bounds: Array) -> Array:
    """Return a square root of the inverse of the gradients' second moment.

    That moment is the mean curvature. As a metric it lets every direction move as fast as its
    narrowest features allow, and unlike the draws' covariance it is right before the chains have
    crossed the posterior. Bounds add the curvature of a Gaussian as wide as the range between them.
    """
    count, d = gradients.shape
    walls, weight = np.sqrt(12) / (bounds[1] - bounds[0]), _OLD_METRIC_WEIGHT * d + 1
    if old.ndim == 1:
        squares = (((gradients * old) ** 2).sum(0) + weight) / (count + weight)
        return old / np.sqrt(squares + (walls * old) ** 2)
    slopes, pushes = gradients @ old, walls[:, None] * old
    moments = (slopes.T @ slopes + weight * np.eye(d)) / (count + weight) + pushes.T @ pushes
    return old @ matrix_power(moments, -0.5)


def with_metrics(
    tuning: ChainTuning, by_replica: Sequence[Landmarks], bounds: Array
) -> ChainTuning:
    """Return the tuning with each replica's metric fitted to its landmarks."""
    bounds = tuning.warp.warped(bounds) if tuning.warp else bounds
    pairs = zip(by_replica, tuning.factors, strict=True)
    factors = [_factor_for(own.warped(tuning.warp).gradients, old, bounds) for own, old in pairs]
    return replace(tuning, factors=np.array(factors))
