"""A mixture of linear regressions, for the distribution of a few coordinates given the others."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbundle.runtime.types import Array

# A proposal need only be roughly right, so EM stops after this many iterations.
_ITERATIONS = 10
# Each component adds to the cost of every proposal.
_MOST_COMPONENTS = 12
# Each needs this many points for every member,
_POINTS_EACH = 30
# and is dropped if it is left with under this many.
_FEWEST_EACH = 3
# Each component's regression is shrunk as by this many points that show no dependence.
_SHRINKAGE = 2.0
# Added to each variance as a share of it, this keeps a covariance positive definite.
_RIDGE = 1e-8
# Neighbouring points of a chain are alike, so a component is narrower than the part that it stands
# for. Its sds are widened by this factor.
_WIDER = 1.2
# Components are drawn by this power of their shares of the points. A part that the chains have
# seldom visited may be heavier than it seems, and is the one that they most need help to leave.
_EVENING = 0.5


@dataclass(frozen=True, eq=False)
class BlockMixture:
    """The coordinates `members` have, with probability weights[k], a normal distribution with the
    Cholesky factor factors[k] and the mean coefficients[k] @ [*(features @ point), 1]. There are as
    many `features` as members, and their columns for the members are zero. `widths` are the
    members' sds over all points."""

    members: Array
    features: Array
    weights: Array
    coefficients: Array
    factors: Array
    widths: Array

    @classmethod
    def fit(
        cls, points: Array, members: Array, features: Array, rng: np.random.Generator
    ) -> "BlockMixture":
        """Fit the mixture to points (count, dimension) by expectation-maximisation."""
        own, given, size = points[:, members], points @ features.T, len(members)
        centre, whitening = given.mean(0), _whitening(given)
        design = np.column_stack([(given - centre) @ whitening.T, np.ones(len(points))])
        count = int(np.clip(len(points) / (_POINTS_EACH * size), 1, _MOST_COMPONENTS))
        shares = _clusters(own / own.std(0), count, rng)
        for _ in range(_ITERATIONS):
            shares = shares[shares.sum(1) > _FEWEST_EACH * size]
            coefficients, residuals, factors = _regressions(design, own, shares)
            z = residuals @ np.linalg.inv(factors).swapaxes(1, 2)
            log_peaks = np.log(shares.sum(1)) - np.linalg.slogdet(factors)[1]
            terms = log_peaks[:, None] - 0.5 * np.einsum("kni,kni->kn", z, z)
            shares = special.softmax(terms, axis=0)
        coefficients[..., -1] -= coefficients[..., :-1] @ (whitening @ centre)
        weights = shares.sum(1) ** _EVENING + 1e-12
        weights, factors = weights / weights.sum(), _WIDER * factors
        return cls(members, whitening @ features, weights, coefficients, factors, own.std(0))


def _whitening(given: Array) -> Array:
    """Return a matrix that makes the features uncorrelated, and drops those that never vary."""
    sizes = given.std(0) + 1e-300
    z = (given - given.mean(0)) / sizes
    values, vectors = np.linalg.eigh(z.T @ z / len(z))
    return (vectors * np.where(values > _RIDGE, np.maximum(values, _RIDGE) ** -0.5, 0)).T / sizes


def _clusters(z: Array, count: int, rng: np.random.Generator) -> Array:
    """Return which of `count` seeds is nearest to each point, as shares (seeds, points). The seeds
    are those of k-means++, which favours the outlying parts."""
    squares = [((z - z[rng.integers(len(z))]) ** 2).sum(1)]
    for _ in range(count - 1):
        chances = np.min(squares, axis=0) + 1e-300
        squares.append(((z - z[rng.choice(len(z), p=chances / chances.sum())]) ** 2).sum(1))
    return np.eye(count)[:, np.argmin(squares, axis=0)]


def _regressions(design: Array, own: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Return each component's coefficients, its residuals at all points, and the Cholesky factor
    of their covariance."""
    weighted = design.T * shares[:, None]
    penalty = np.diag([*[_SHRINKAGE] * own.shape[1], 0.0])
    coefficients = np.linalg.solve(weighted @ design + penalty, weighted @ own)
    residuals = own - design @ coefficients
    covariances = (
        residuals.swapaxes(1, 2) * (shares / shares.sum(1)[:, None])[:, None]
    ) @ residuals
    factors = np.linalg.cholesky(covariances + _RIDGE * np.diag(own.var(0)))
    return np.ascontiguousarray(coefficients.swapaxes(1, 2)), residuals, factors
