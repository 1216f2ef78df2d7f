"""The region of inputs in which a bundle is valid: a box, or an ellipsoid in unconstrained
coordinates."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbundle.expressions.arrays import by_name, evaluate_stacked
from bayesbundle.expressions.graph import Expr, log, name, total
from bayesbundle.runtime.types import Array, Tensor

# The radius is widened by this factor, so that a value on the edge is inside even in float32.
_EDGE = 1 + 1e-5


def _unconstrained(x: Expr, low: float, high: float) -> Expr:
    if math.isinf(low):
        return x if math.isinf(high) else log(high - x)
    return log(x - low) if math.isinf(high) else log((x - low) / (high - x))


def unconstrain(names: Sequence[str], support: Array, inputs: Array) -> Array:
    """Map inputs (..., names) from their `support` onto the real line, by a log or a logit."""
    exprs = [_unconstrained(name(key), *ends) for key, ends in zip(names, support, strict=True)]
    return evaluate_stacked(exprs, by_name(names, inputs)) if exprs else inputs


@dataclass(frozen=True, eq=False)
class Region:
    """A region of inputs. They are mapped from their `support` (inputs, 2) to the real line by a
    log or logit, which gives u. The network sees z, where u = centre + axes @ z. A point is inside
    if the norm of z is at most `radius`: the max norm for a box, else the Euclidean."""

    names: tuple[str, ...]
    support: Array
    centre: Array
    axes: Array
    radius: float
    is_box: bool

    @classmethod
    def box(cls, ranges: Mapping[str, tuple[float, float]]) -> "Region":
        """Return the box of these ranges. One over two or more decades is taken on a log scale."""
        ends = np.array(list(ranges.values()), float).reshape(-1, 2)
        wide = (ends[:, 0] > 0) & (ends[:, 1] >= 100 * ends[:, 0])
        support = np.stack([np.where(wide, 0, -np.inf), np.full(len(ends), np.inf)], axis=1)
        low, high = unconstrain(tuple(ranges), support, ends.T)
        radius = math.sqrt(3)
        axes = np.diag((high - low) / 2 / radius)
        return cls(tuple(ranges), support, (low + high) / 2, axes, radius, True)

    @property
    def limit(self) -> float:
        return self.radius * _EDGE

    @functools.cached_property
    def coordinates(self) -> list[Expr]:
        """Expressions for z in terms of the inputs."""
        parts = zip(self.names, self.support, self.centre, strict=True)
        offsets = [_unconstrained(name(key), *ends) - centre for key, ends, centre in parts]
        rows = np.linalg.inv(self.axes)
        return [total(u * w for u, w in zip(offsets, row, strict=True)) for row in rows]

    def encode(self, inputs: Tensor) -> Tensor:
        """Return z for inputs (..., names)."""
        if not self.names:
            return inputs
        return evaluate_stacked(self.coordinates, by_name(self.names, inputs))

    def decode(self, z: Array) -> Array:
        """Return the inputs (..., names) for z."""
        return self._constrain(self.centre + z @ self.axes.T)

    def _constrain(self, u: Array) -> Array:
        low, high = self.support.T
        with np.errstate(all="ignore"):
            one_sided = np.where(np.isinf(low), high - np.exp(u), low + np.exp(u))
            two_sided = low + (high - low) * special.expit(u)
            bounded = np.where(np.isinf(high - low), one_sided, two_sided)
        return np.where(np.isinf(low) & np.isinf(high), u, bounded)

    def contains(self, inputs: Array) -> Array:
        """Return whether the inputs lie in the region."""
        return self.holds(self.encode(inputs))

    def holds(self, z: Array) -> Array:
        """Return whether the points z lie in the region."""
        with np.errstate(all="ignore"):
            size = np.abs(z).max(-1, initial=0) if self.is_box else np.sqrt((z * z).sum(-1))
        return size <= self.limit

    @functools.cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The smallest box around the region."""
        reach = self.radius * np.linalg.norm(self.axes, axis=1)
        ends = np.sort(self._constrain(np.stack([self.centre - reach, self.centre + reach])), 0)
        # Twelve digits undo the rounding of the round trip through centre and axes.
        ends = np.where(np.abs(ends) < 1e-13 * np.abs(ends).max(0, initial=0), 0, ends)
        pairs = zip(self.names, ends.T, strict=True)
        return {key: (float(f"{low:.12g}"), float(f"{high:.12g}")) for key, (low, high) in pairs}

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw points z uniformly from the region."""
        d = len(self.names)
        if self.is_box:
            return rng.uniform(-self.radius, self.radius, (count, d))
        z = rng.standard_normal((count, d))
        lengths = self.radius * rng.random((count, 1)) ** (1 / d)
        return z * lengths / np.linalg.norm(z, axis=1, keepdims=True)
