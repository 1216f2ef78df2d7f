"""A change of coordinates for sampling: one increasing spline for each coordinate.

A rate's posterior on a log scale is often a narrow peak beside a plateau that runs to the prior's
bound, and two rates whose sum is known lie on an L. No one step size suits both parts. A warp
stretches the peak and shrinks the plateau, which also straightens the L. The Jacobian is part of
the warped density, so any warp leaves the posterior as it is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesbundle.inference.draw import warp_kernel
from bayesbundle.inference.draw.warp_kernel import CELLS, Warping
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.target import Target, context_for
from bayesbundle.native.kernels import buffers
from bayesbundle.runtime.types import Array


class _Local(NamedTuple):
    """The splines' values at some warped points, their slopes, and the slopes of the slopes."""

    points: Array
    slopes: Array
    bends: Array


@dataclass(frozen=True, eq=False)
class Warp:
    """Quadratic splines x(u) from warped coordinates u to a target's own x.

    A coordinate's knots lie at u = 0, `spacing`, 2 `spacing` and so on. `knots` and `slopes`
    (dimension, CELLS + 1) hold x and dx/du there. Beyond the ends the splines are straight.
    """

    spacing: Array
    knots: Array
    slopes: Array

    @classmethod
    def between(cls, low: Array, high: Array, slopes: Array) -> "Warp":
        """Return the warp whose knots run from `low` to `high` with these slopes."""
        rises = np.cumsum((slopes[:, 1:] + slopes[:, :-1]) / 2, axis=1)
        spacing = (high - low) / rises[:, -1]
        knots = low[:, None] + spacing[:, None] * np.pad(rises, ((0, 0), (1, 0)))
        return cls(spacing, knots, np.ascontiguousarray(slopes))

    def _at(self, u: Array) -> _Local:
        position, axes = u / self.spacing, np.arange(len(self.spacing))
        cell = np.clip(position, 0, CELLS - 1).astype(int)
        share = np.clip(position - cell, 0, 1)
        first, beyond = self.slopes[axes, cell], position - cell - share
        change = self.slopes[axes, cell + 1] - first
        slopes = first + change * share
        rise = self.spacing * ((first + slopes) / 2 * share + slopes * beyond)
        return _Local(self.knots[axes, cell] + rise, slopes, (beyond == 0) * change / self.spacing)

    def unwarped(self, u: Array) -> Array:
        return self._at(u).points

    def warped(self, points: Array) -> Array:
        axes = np.arange(len(self.spacing))
        above = [np.searchsorted(self.knots[i], points[..., i]) for i in axes.tolist()]
        cell = np.clip(np.stack(above, -1) - 1, 0, CELLS - 1)
        start, first = self.knots[axes, cell], self.slopes[axes, cell]
        inside = np.clip(points, start, self.knots[axes, cell + 1])
        rise, change = (inside - start) / self.spacing, self.slopes[axes, cell + 1] - first
        slopes = np.sqrt(np.maximum(first**2 + 2 * change * rise, 0))
        return self.spacing * (cell + 2 * rise / (first + slopes)) + (points - inside) / slopes

    def slopes_at(self, u: Array) -> Array:
        """Return dx/du in each coordinate."""
        return self._at(u).slopes

    def log_jacobian(self, u: Array) -> Array:
        """Return what the warp adds to a log density."""
        return np.log(self.slopes_at(u)).sum(-1)

    def gradients(self, u: Array, unwarped: Array) -> Array:
        """Return the warped log density's gradients, given the target's own at the same points."""
        local = self._at(u)
        return unwarped * local.slopes + local.bends / local.slopes

    def shape(self, shape: Shape) -> Shape:
        """Return a Gaussian in warped coordinates that matches this one near its centre."""
        centre = self.warped(shape.centre)
        return shape.stretched(centre, 1 / self.slopes_at(centre))


@dataclass(frozen=True, eq=False)
class Warped:
    """A `Target` in warped coordinates."""

    target: Target
    warp: Warp

    function = warp_kernel.log_density

    @property
    def dimension(self) -> int:
        return self.target.dimension

    @property
    def bounds(self) -> Array:
        return self.warp.warped(self.target.bounds)

    def context(self) -> Warping:
        d = self.dimension
        return Warping(
            function=self.target.function,
            context=context_for(self.target),
            d=d,
            **vars(self.warp),
            bounds=np.ascontiguousarray(self.target.bounds, float),
            warped_bounds=np.ascontiguousarray(self.bounds),
            **buffers(point=d, slope=d, log_slope_gradient=d),
        )
