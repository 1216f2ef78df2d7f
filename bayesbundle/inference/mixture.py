"""Gaussian mixtures: as independence proposals, and for estimating the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbundle.inference.shape import MOST_DENSE, Shape
from bayesbundle.runtime.types import Array

# A proposal need only be roughly right, so EM stops after this many iterations.
_ITERATIONS = 12
# Each component adds to the cost of every proposal.
_MOST_COMPONENTS = 12
# A component's covariance needs this many points for each dimension.
_POINTS_EACH = 10


@dataclass(frozen=True, eq=False)
class Mixture:
    """Gaussian components, with weights that sum to one."""

    shapes: Sequence[Shape]
    weights: Array

    def _terms(self, points: Array) -> Array:
        """Return the log of each weighted component's density (points, components)."""
        squares = [(shape.standardise(points) ** 2).sum(-1) for shape in self.shapes]
        volumes = np.array([shape.log_volume for shape in self.shapes])
        constant = np.log(self.weights) - volumes - points.shape[-1] / 2 * np.log(2 * np.pi)
        return constant - 0.5 * np.stack(squares, -1)

    def log_density(self, points: Array) -> Array:
        return special.logsumexp(self._terms(points), axis=-1)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        homes = rng.choice(len(self.shapes), count, p=self.weights)
        points = rng.standard_normal((count, len(self.shapes[0].centre)))
        for k, shape in enumerate(self.shapes):
            points[homes == k] = shape.place(points[homes == k])
        return points

    def mixed_with(self, other: "Mixture", share: float) -> "Mixture":
        """Return the mixture of the two in which `other` has the weight `share`."""
        weights = np.concatenate([(1 - share) * self.weights, share * other.weights])
        return Mixture([*self.shapes, *other.shapes], weights)

    @classmethod
    def of(cls, shapes: Sequence[Shape]) -> "Mixture":
        """Return the mixture of these shapes with equal weights."""
        return cls(shapes, np.full(len(shapes), 1 / len(shapes)))

    @classmethod
    def fit(cls, points: Array, rng: np.random.Generator) -> "Mixture":
        """Fit a mixture by expectation-maximisation, with as many components as the points support.
        Libraries that do this take longer to import than a whole fit."""
        d = points.shape[1]
        most = _MOST_COMPONENTS if d <= MOST_DENSE else 1
        count = int(np.clip(len(points) / (_POINTS_EACH * d), 1, most))
        whole = Shape.of_points(points)
        z = whole.standardise(points)
        seeds = z[rng.choice(len(z), count, replace=False)]
        # Each point begins in the component of the nearest seed.
        shares = np.eye(count)[np.argmax(z @ seeds.T - 0.5 * (seeds**2).sum(1), axis=1)]
        mixture = cls.of([whole])
        for _ in range(_ITERATIONS if count > 1 else 0):
            # A component with too few points would collapse onto them.
            shares = shares[:, shares.sum(0) > 2 * d]
            shapes = [Shape.of_points(points, column) for column in shares.T]
            mixture = cls(shapes, shares.sum(0) / shares.sum())
            shares = special.softmax(mixture._terms(points), axis=1)
        return mixture
