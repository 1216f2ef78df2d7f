"""Fitting a warp to points of the posterior and the gradients there.

Let A be the points' covariance and B the gradients' second moment. For a Gaussian, AB is the
identity. Otherwise the root of each eigenvalue of AB is the ratio of a direction's length to the
size of its narrowest features, which is about the leapfrog steps that crossing it takes under the
best constant metric. The warp minimises the sum of those roots. That is the Fisher divergence from
the nearest Gaussian (Seyboldt, Carlson and Carpenter), but for a floor under each root: a flat
direction between two bounds has no gradient, and still has to be crossed.
"""

import numpy as np
from scipy import special

from bayesbundle.inference.draw.warp import Warp
from bayesbundle.inference.draw.warp_kernel import CELLS
from bayesbundle.runtime.types import Array

# The log of each coordinate's stretch du/dx is a sum of this many smooth steps.
_STEPS = 10
# Their heights are penalised by this, over the root of the number of points.
_PENALTY = 0.3
# No step is higher than this, so that a few odd points cannot fold a coordinate flat.
_HIGHEST = 4.0
# A warp need not be the best to help, so the optimiser stops after this many iterations.
_ITERATIONS = 30
# A warp must cut the leapfrog steps to this share, or it is not worth its cost.
_WORTHWHILE = 0.85
# The splines run on for this many of the end steps' widths, by when those have levelled off.
_RUN_OUT = 3
# The stretch is integrated on this many nodes for each step.
_NODES_A_STEP = 40
# Added to the diagonal of a correlation matrix, this keeps it positive definite.
_RIDGE = 1e-10


def _within_modes(points: Array, homes: Array) -> Array:
    """Return each point's offset from the mean of those that have the same home."""
    offsets = points.copy()
    for home in np.unique(homes):
        offsets[homes == home] -= points[homes == home].mean(0)
    return offsets


def _spectrum(offsets: Array, gradients: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of AB, and a square root of A whose columns are their directions."""
    covariance = offsets.T @ offsets / len(offsets)
    root = np.linalg.cholesky(covariance + _RIDGE * np.diag(np.diag(covariance)))
    whitened = gradients @ root
    values, vectors = np.linalg.eigh(whitened.T @ whitened / len(offsets))
    return np.maximum(values, 0), root @ vectors


def _leapfrog_steps(offsets: Array, gradients: Array) -> float:
    """Return a figure that grows as the steps of a trajectory do. Leapfrog's error is a sum of the
    frequencies' fourth powers (Beskos et al. 2013)."""
    return float(((_spectrum(offsets, gradients)[0] + 1) ** 2).sum() ** 0.25)


class _Stretch:
    """The smooth steps of every coordinate. They lie partly where the points are dense, and partly
    evenly over their range."""

    def __init__(self, ordered: Array) -> None:
        span = ordered[-1] - ordered[0]
        places = (np.linspace(0, 1, len(ordered))[:, None] + (ordered - ordered[0]) / span) / 2
        even = np.linspace(0, 1, _STEPS + 1)
        self._edges = np.array([np.interp(even, *x) for x in zip(places.T, ordered.T, strict=True)])
        self._centres = (self._edges[:, 1:] + self._edges[:, :-1]) / 2
        self._widths = np.maximum(np.diff(self._edges), 1e-6 * span[:, None]) / 2

    def steps_at(self, x: Array) -> tuple[Array, Array]:
        """Return the steps' values (dimension, points, steps) at x (dimension, points), and their
        slopes."""
        widths = self._widths[:, None]
        rise = special.expit((x[:, :, None] - self._centres[:, None]) / widths)
        return rise - 0.5, rise * (1 - rise) / widths

    def warp(self, heights: Array) -> Warp:
        """Return the splines that follow the stretch with these heights (dimension, steps, 1)."""
        low = self._edges[:, 0] - _RUN_OUT * self._widths[:, 0]
        high = self._edges[:, -1] + _RUN_OUT * self._widths[:, -1]
        edges, numbers = np.column_stack([low, self._edges, high]), np.arange(_STEPS + 3)
        fine = np.linspace(0, numbers[-1], _NODES_A_STEP * numbers[-1] + 1)
        nodes = np.array([np.interp(fine, numbers, own) for own in edges])
        warped = _integral(np.exp(self.steps_at(nodes)[0] @ heights)[..., 0], np.diff(nodes))
        pairs = zip(warped, nodes, strict=True)
        knots = np.array([np.interp(np.linspace(0, u[-1], CELLS + 1), u, x) for u, x in pairs])
        return Warp.between(low, high, np.exp(-self.steps_at(knots)[0] @ heights)[..., 0])


def _integral(values: Array, gaps: Array) -> Array:
    """Return the running integral along each row, by the trapezoid rule."""
    return np.pad(np.cumsum(gaps * (values[:, 1:] + values[:, :-1]) / 2, axis=1), ((0, 0), (1, 0)))


class Roughness:
    """The objective as a function of the steps' heights. Its arrays have a row for each coordinate,
    in which the points are sorted, so that their warped values are a running integral."""

    def __init__(self, points: Array, gradients: Array, homes: Array) -> None:
        self._order, self._homes = np.argsort(points.T, axis=1), homes
        self._ranks = np.argsort(self._order, axis=1)
        ordered, self._gradients = self._sorted(points), self._sorted(gradients)
        self.stretch, self._gaps = _Stretch(ordered.T), np.diff(ordered)
        self._steps, self._step_slopes = self.stretch.steps_at(ordered)

    def _sorted(self, by_point: Array) -> Array:
        return np.take_along_axis(by_point.T, self._order, 1)

    def _by_point(self, ordered: Array) -> Array:
        return np.take_along_axis(ordered, self._ranks, 1).T

    def __call__(self, flat_heights: Array) -> tuple[float, Array]:
        """Return the objective and its gradient. A name that ends in `_bar` is the objective's
        gradient in that quantity."""
        (d, count), heights = self._order.shape, flat_heights.reshape(-1, _STEPS, 1)
        stretch = np.exp(self._steps @ heights)[..., 0]
        slopes = (self._gradients - (self._step_slopes @ heights)[..., 0]) / stretch
        offsets = _within_modes(self._by_point(_integral(stretch, self._gaps)), self._homes)
        gradients = self._by_point(slopes)
        values, axes = _spectrum(offsets, gradients)
        roots, duals = np.sqrt(values + 1), np.linalg.inv(axes)
        values_bar = d / (roots * roots.sum())

        slopes_bar = self._sorted(gradients @ ((axes * values_bar) @ axes.T)) * (2 / count)
        warped_bar = self._sorted(offsets @ ((duals.T * values_bar * values) @ duals)) * (2 / count)
        gap_bar = np.cumsum(warped_bar[:, :0:-1], axis=1)[:, ::-1] * self._gaps / 2
        stretch_bar = np.pad(gap_bar, ((0, 0), (1, 0))) + np.pad(gap_bar, ((0, 0), (0, 1)))
        log_stretch_bar = stretch_bar * stretch - slopes_bar * slopes
        heights_bar = log_stretch_bar[:, None] @ self._steps
        heights_bar -= (slopes_bar / stretch)[:, None] @ self._step_slopes

        penalty = _PENALTY / np.sqrt(count)
        objective = 2 * d * np.log(roots.sum()) + penalty * flat_heights @ flat_heights
        return objective, heights_bar.ravel() + 2 * penalty * flat_heights


def fit_warp(points: Array, gradients: Array, homes: Array) -> Warp | None:
    """Return a warp for a posterior that has these points and gradients, or None if none helps.
    `homes` numbers each point's mode, since no trajectory need cross the gap between two."""
    from scipy import optimize

    offsets, size = _within_modes(points, homes), points.shape[1] * _STEPS
    if not np.ptp(points, axis=0).all():
        return None
    roughness = Roughness(points, gradients, homes)
    options, limits = {"maxiter": _ITERATIONS}, optimize.Bounds(-_HIGHEST, _HIGHEST)
    try:
        with np.errstate(all="ignore"):
            best = optimize.minimize(
                roughness, np.zeros(size), jac=True, bounds=limits, options=options
            )
            warp = roughness.stretch.warp(best.x.reshape(-1, _STEPS, 1))
            if not np.isfinite(warp.knots).all():
                return None
            u = warp.warped(points)
            steps = _leapfrog_steps(_within_modes(u, homes), warp.gradients(u, gradients))
            return warp if steps < _WORTHWHILE * _leapfrog_steps(offsets, gradients) else None
    except np.linalg.LinAlgError:
        return None
