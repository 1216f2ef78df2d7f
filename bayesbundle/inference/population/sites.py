"""A Gaussian stand-in for each group's likelihood, from its mean curvature over some draws."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesbundle.likelihood.conditionals import PRIORS, conditionals
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.runtime.types import Array, Arrays

# Differences span this share of a coordinate's width, so that they see across a kink.
_SPAN = 0.1
# A conditional's variance is kept within these multiples of the draws'. Gradients miss a jump, and
# one sharp corner would make a whole site narrow.
_VARIANCE_LIMITS = (0.5, 2.0)
# Past this multiple of the prior's curvature, rounding would leave a matrix with no root.
_STEEPEST = 1e12


@dataclass(frozen=True, eq=False)
class Sites:
    """As the kernel has them."""

    centre: Array
    slopes: Array
    precisions: Array
    couplings: Array


class Normals(NamedTuple):
    """Each group's prior near a point: minus its log's slopes, and its precision."""

    pulls: Array
    precisions: Array


def prior_normals(density: Density, point: Array) -> Normals:
    dataset = density.dataset
    code, groups, m = conditionals(dataset.spec), len(dataset.groups), len(dataset.spec.local)
    shared, own = np.split(point, [len(dataset.spec.shared)])
    fixed, out = np.zeros(1 + code.n_fixed), np.zeros((groups, 1 + m, m))
    covariates = np.array([*dataset.covariates.values()], float).T.copy()
    code.shared.run(0, shared, fixed)
    code.normal.run(groups, fixed[1:], own, covariates, out)
    jacobians = out[:, 1:]
    return Normals(np.einsum("gki,gk->gi", jacobians, out[:, 0]), jacobians.mT @ jacobians)


def curvatures(density: Density, widths: Array, points: Array) -> Arrays:
    """Minus the slopes of each group's score in the shared coordinates and its own, summed over
    the points (groups, own, shared + own). Groups do not interact, so they are moved together."""
    evaluator, colours, spec = Evaluator(density), density.coordinates.colours, density.dataset.spec
    p, m = len(spec.shared), len(spec.local)
    used = np.flatnonzero(np.append(conditionals(spec).reach != PRIORS, [True] * m))
    moves = _SPAN / 2 * widths * (colours == used[:, None])
    spans = np.hstack([np.tile(widths[:p], (len(widths[p:]) // m, 1)), widths[p:].reshape(-1, m)])
    total = np.zeros((len(spans), m, p + m))
    for point in points:
        both = point + np.stack([-moves, moves])
        (levels, whole), (_, prior) = (evaluator.with_gradients(both, beta) for beta in (1.0, 0.0))
        change = -np.diff(whole - prior, axis=0)[0]
        change[~np.isfinite(levels.sum(0))] = 0
        total[..., used] += change[:, p:].reshape(len(used), -1, m).transpose(1, 2, 0)
    return {"sum": total[None] / (_SPAN * spans[:, None]), "cost": np.array(evaluator.cost)}


def _in_basis(root: Array, matrices: Array) -> tuple[Array, Array]:
    """Values and vectors such that matrices = vectors diag(values) vectors', and root root' has
    the same vectors with values of one."""
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ matrices @ inverse.mT)
    return values, root @ vectors


def _compose(values: Array, vectors: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.mT


def sites_of(density: Density, centre: Array, curvature: Array, spread: Array | None) -> Sites:
    """`spread` has the covariance of each group's draws given the shared parameters, if known."""
    p, prior = len(density.dataset.spec.shared), prior_normals(density, centre)
    root, own = np.linalg.cholesky(prior.precisions), curvature[..., p:]
    values, vectors = _in_basis(root, (own + own.mT) / 2)
    whole = measured = _compose(1 + np.abs(values).clip(max=_STEEPEST), vectors)
    if spread is not None:
        values, vectors = _in_basis(np.linalg.cholesky(np.linalg.inv(spread)), whole)
        values, vectors = _in_basis(
            root, _compose(1 / (1 / values).clip(*_VARIANCE_LIMITS), vectors)
        )
        whole = _compose(np.maximum(values, 1), vectors)
    couplings = whole @ np.linalg.solve(measured, curvature[..., :p])
    return Sites(centre, prior.pulls, whole - prior.precisions, couplings)
