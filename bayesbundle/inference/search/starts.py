"""Where climbs start: at prior draws, and at points spread over orders of magnitude."""

from abc import ABC, abstractmethod

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.interface import Parameterisation
from bayesbundle.runtime.types import Array

# A flat prior hides small values: it draws 1e-7 of its width once in ten million times. Starts
# reach down by so many decades.
DECADES = 12
# Beyond this, a logit or log is at its bound for all purposes.
FAR = 30.0
_SCAN = 3 * DECADES
# An optimiser leaves values on their bounds, or a rounding error away, and a climb stalls there.
# So one that is past a bound, or within this share of it, moves to where this mass lies outside.
_INSIDE = 1e-4
# On a log scale, so many e-folds are far, however wide the prior.
_LARGEST_LOG_SCALE = 3.0
# A value under this share of its prior's width has a scale of its own: so many times itself.
_SMALL, _OWN_SCALE = 1e-2, 10.0
# The share of their distance from the middle that some starts keep: in all coordinates, and in
# the groups' own.
_PULL, _GROUPS_PULL = 0.4, 0.3
# A value can be shrunk toward a bound that is under this share of it.
_NEAR_ZERO = 0.1


def _finite(points: Array) -> Array:
    """A vague Gamma or Beta prior's draws can round to its bound."""
    return np.where(np.isinf(points), FAR * np.sign(points), points)


class Starts(ABC):
    """`scale` is a typical distance along each coordinate."""

    def __init__(self, coordinates: Parameterisation, rng: np.random.Generator) -> None:
        self.coordinates, self.rng, self._linear = coordinates, rng, coordinates.linear
        points = self.from_prior(200)
        usable = points[~np.isnan(points).any(1)]
        low, self.middle, high = np.quantile(
            usable if len(usable) else np.zeros_like(points), [0.16, 0.5, 0.84], axis=0
        )
        largest = np.where(self._linear, np.inf, _LARGEST_LOG_SCALE)
        self.scale = np.clip((high - low) / 2, 1e-300, largest)

    def from_prior(self, count: int) -> Array:
        return _finite(self.coordinates.draw_points(self.rng, count))

    @abstractmethod
    def shrunk(self, points: Array, decades: Array) -> Array:
        """Each value that may hide a magnitude moved toward zero, or its bound, by so many decades.
        These are laid out as points are."""

    def scales_at(self, points: Array) -> Array:
        """On a linear coordinate, a value far smaller than its prior sets its own scale."""
        plain, sizes = self._linear & ~self.coordinates.hierarchical, np.abs(points)
        small = plain & (sizes > 0) & (sizes < _SMALL * self.scale)
        return np.where(small, _OWN_SCALE * sizes, self.scale)

    def draw(self, count: int) -> Array:
        """The kinds of start take turns."""
        coordinates, rng, points = self.coordinates, self.rng, self.from_prior(count)
        kind = np.arange(count) % 10
        # A vague prior hardly ever draws a sensible value: pull some to the middle, some to one.
        pulled, near_one, spread = (kind == 1) | (kind == 5), kind == 9, np.isin(kind, (2, 4, 7))
        points[pulled] = self.middle + _PULL * (points[pulled] - self.middle)
        points[near_one] = rng.uniform(-2, 2, points[near_one].shape)
        # Some starts shrink one or two parameters and some nearly all, alike in every group.
        shape = (spread.sum(), coordinates.colours.max() + 1)
        chance = shape[1] ** -rng.random((shape[0], 1))
        decades = rng.uniform(0, DECADES, shape) * (rng.random(shape) < chance)
        points[spread] = self.shrunk(points[spread], decades[:, coordinates.colours])
        # Groups that start alike pick the same roles for parameters that could swap them.
        pooled = coordinates.hierarchical & ~coordinates.shared
        points[:, pooled] *= np.where(kind == 0, _GROUPS_PULL, 0)[:, None]
        return points

    def lines_through(self, point: Array, axes: Array) -> Array:
        """(axes, points, dimension): the point, with one coordinate running through its prior and
        down through the decades."""
        draws = self.from_prior(2 * _SCAN)
        decades = np.repeat(np.linspace(0, DECADES, _SCAN), 2)[:, None]
        grid = np.vstack([draws[: _SCAN // 2], self.shrunk(draws, decades + 0 * draws)])
        lines = np.tile(point, (len(axes), len(grid), 1))
        for line, axis in zip(lines, axes, strict=True):
            line[:, axis] = np.sort(grid[:, axis])
        return lines


class ModelStarts(Starts):
    coordinates: Coordinates

    def __init__(self, coordinates: Coordinates, rng: np.random.Generator) -> None:
        super().__init__(coordinates, rng)
        spec = coordinates.spec
        hierarchical = coordinates.split(coordinates.hierarchical)
        scales = {
            n for k, p in spec.priors.items() if hierarchical[k].any() for n in p.args[-1].names
        }
        # The value nearest zero that each prior allows, for those that may hide magnitudes. A
        # hierarchy's scale is left out: started near zero, it stays there.
        self._anchors = {}
        for key, prior in spec.priors.items():
            ends = [x.value if x and x.op == "number" else None for x in prior.support]
            on_log_scale = prior.family.exponentiated or prior.kind == "LogUniform"
            if not (on_log_scale or hierarchical[key].any() or key in scales):
                self._anchors[key] = float(np.clip(0.0, *ends)) if any(ends) else 0.0

    def nominal(self) -> Array:
        """The model's nominal values as a point, held a little inside their priors."""
        spec, values = self.coordinates.spec, self.coordinates.values(self.middle)
        known = self.coordinates.dataset.covariates | values
        for key in (key for key in spec.prior_order if key in spec.nominal):
            prior, value = spec.priors[key], np.array([spec.nominal[key]])
            ends = (prior.quantile(np.array([u]), known) for u in (_INSIDE, 1 - _INSIDE))
            for bound, end, inward in zip(prior.support, ends, (1, -1), strict=True):
                if bound is not None:
                    edge = evaluate([bound], known)[0]
                    near = inward * (value - edge) <= _INSIDE * np.abs(edge)
                    value = np.where(near & (inward * (end - value) > 0), end, value)
            known[key] = value
        return _finite(self.coordinates.points(known))

    def shrunk(self, points: Array, decades: Array) -> Array:
        values, factors = self.coordinates.values(points), self.coordinates.split(10.0**-decades)
        for key, anchor in self._anchors.items():
            factor = np.where(np.abs(anchor) < _NEAR_ZERO * np.abs(values[key]), factors[key], 1)
            values[key] = anchor + (values[key] - anchor) * factor
        moved = _finite(self.coordinates.points(values))
        return np.where((decades > 0) & ~self.coordinates.hierarchical, moved, points)

    def within(self, bundle: BundleCore, count: int) -> Array:
        """Prior draws whose inputs are moved well inside a bundle's region."""
        values, region = self.coordinates.draw_values(self.rng, count), bundle.region
        inputs = region.decode(region.draw(self.rng, count) * (1 if region.is_box else 0.3))
        moved = {key: inputs[:, [i]] for i, key in enumerate(region.names) if key in values}
        return self.coordinates.points(values | moved)
