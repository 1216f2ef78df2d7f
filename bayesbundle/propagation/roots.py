"""Roots of a flow's mismatch from many starts at once, by Levenberg and Marquardt's method.

SciPy's `least_squares` takes one start at a time, and a density needs a root for every point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesbundle.runtime.types import Array

# From points (starts, unknowns) and their rows among all starts, to residuals (starts, equations)
# and their Jacobians (starts, equations, unknowns). NaN rejects a point.
Mismatch = Callable[[Array, Array], tuple[Array, Array]]

# A start that has not converged after this many steps is given up.
_MOST_STEPS = 60
# No step is longer than this share of the region's width, so that it seldom leaves the region.
_LONGEST = 0.25
# A search has converged when Newton's step is shorter than this share.
_SETTLED = 1e-9
# The damping after a first rejected step, as a share of the largest curvature.
_FIRST_DAMPING = 1e-3
# A rejected step multiplies the damping by this, and an accepted one divides it by its square.
_DAMPING_FACTOR = 10.0


class Descents(NamedTuple):
    """Where each search ended. `misses` has its largest residual there, and `settled` says whether
    Newton's step has vanished."""

    points: Array
    misses: Array
    settled: Array


def _steps(residuals: Array, jacobians: Array, damping: Array) -> tuple[Array, Array]:
    """Return the damped steps and Newton's. An underdetermined system gets the shortest."""
    left, values, right = np.linalg.svd(jacobians, full_matrices=False)
    along = np.einsum("seu,se->su", left, residuals) * values
    curvatures = values**2 + np.stack([damping, 0 * damping])[..., None] * values[:, :1] ** 2
    damped, plain = -np.einsum("ksv,svu->ksu", along / (curvatures + 1e-300), right)
    return damped, plain


def find_roots(
    mismatch: Mismatch,
    starts: Array,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    most_failures: int = _MOST_STEPS,
) -> Descents:
    """Search for a root from each start. The unknowns must be scaled so that their region is about
    one wide. A start is given up after `most_failures` steps that bring it no nearer."""
    points, count = np.array(starts, float), len(starts)
    residuals, jacobians = mismatch(points, np.arange(count))
    damping, failures, settled = np.zeros(count), np.zeros(count, int), np.zeros(count, bool)
    rows = np.flatnonzero(np.isfinite(jacobians).all((1, 2)) & np.isfinite(residuals).all(1))
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        here, downhill = points[rows], -np.einsum("seu,se->su", jacobians[rows], residuals[rows])
        pinned = ((here <= bounds[0]) & (downhill < 0)) | ((here >= bounds[1]) & (downhill > 0))
        steps, newton = _steps(residuals[rows], jacobians[rows] * ~pinned[:, None], damping[rows])
        lengths = np.abs(steps).max(1, keepdims=True)
        trials = np.clip(here + steps * _LONGEST / np.maximum(lengths, _LONGEST), *bounds)
        settled[rows] = np.abs(newton).max(1) < _SETTLED
        found, slopes = mismatch(trials, rows)
        better = np.linalg.norm(found, axis=1) < np.linalg.norm(residuals[rows], axis=1)
        better &= np.isfinite(slopes).all((1, 2))
        moved, stuck = rows[better], rows[~better]
        points[moved], residuals[moved] = trials[better], found[better]
        jacobians[moved] = slopes[better]
        damping[moved] /= _DAMPING_FACTOR**2
        damping[stuck] = np.maximum(damping[stuck] * _DAMPING_FACTOR, _FIRST_DAMPING)
        failures[stuck] += 1
        going = (better | (lengths[:, 0] >= _SETTLED)) & (failures[rows] < most_failures)
        rows = rows[going & ~settled[rows]]
    return Descents(points, np.abs(residuals).max(1), settled)
