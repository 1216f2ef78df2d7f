"""The coordinates in which a model file's parameters are sampled and optimised.

A point holds the shared parameters, then each group's own.

Coordinates are unconstrained unless they are `boxed`. Then a parameter between two numbers keeps
its prior's own scale and bounds, since a logit would bend straight ridges and make long tails of
flat directions.

`effects` coordinates serve Gibbs sweeps. In them every hierarchy is centred, and a group's
parameter that the equations multiply by a shared scale, as in omega*eta, has that product as its
coordinate.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.expressions import graph
from bayesbundle.expressions.arrays import by_name, evaluate, evaluate_stacked
from bayesbundle.expressions.graph import ONE, ZERO, Expr, exp, log, name, substitute
from bayesbundle.likelihood.interface import Parameterisation
from bayesbundle.model.distribution import Distribution
from bayesbundle.model.priors import draw_priors
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.types import Array

# A positive range whose ends differ by at least this factor spans decades. It keeps its logit,
# which acts as a log near the lower bound.
_DECADES = 100


def free(key: str) -> str:
    """Return the name that a parameter's coordinate has in expressions."""
    return f"{key} free"


def centring(key: str) -> str:
    """Return the name that a parameter's centring has in expressions."""
    return f"{key} centring"


@dataclass(frozen=True)
class Mapped:
    """One parameter's transform. `value` and `log_jacobian` are in terms of its coordinate, and
    `inverse` is the coordinate in terms of the value."""

    value: Expr
    log_jacobian: Expr
    inverse: Expr


def _is_hierarchical(prior: Distribution, spec: ModelSpec) -> bool:
    """Return whether the prior has a location or scale that depends on another parameter."""
    return prior.is_location_scale and any(x.names & spec.priors.keys() for x in prior.args[-2:])


def _is_logged(prior: Distribution) -> bool:
    """Return whether the prior is stated for the parameter's log, between two fixed bounds."""
    low, high = prior.fixed_support
    fixed = low is not None and high is not None and low > 0
    return fixed and (prior.kind == "LogUniform" or prior.family.exponentiated)


def _box(prior: Distribution) -> tuple[float, float] | None:
    """Return the bounds of a boxed coordinate, or None if a logit serves better. That is so if the
    density may be infinite at a bound, or if the range spans decades, since a logit is a log near
    the lower bound."""
    low, high = prior.fixed_support
    if low is None or high is None or prior.kind in ("Beta", "LKJ"):
        return None
    if _is_logged(prior):
        return math.log(low), math.log(high)
    return None if 0 <= _DECADES * low <= high else (low, high)


def _logit(q: Expr, x: Expr, low: Expr, high: Expr) -> Mapped:
    size = graph.apply("abs", q)
    log_slope = log(high - low) - size - 2 * graph.log1p(exp(-size))
    value = graph.minimum(low + (high - low) / (1 + exp(-q)), high)
    return Mapped(value, log_slope, log((x - low) / (high - x)))


def _multiplier(key: str, spec: ModelSpec) -> Expr | None:
    """Return the positive shared parameter by which the equations multiply this one, if any."""
    for node in graph.walk(spec.system.parts.values()):
        if node.op == "mul" and name(key) in node.args:
            for other in (x.value for x in node.args if x.op == "name" and x.value in spec.shared):
                if (low := spec.shared[other].support[0]) and (low >= 0) is ONE:
                    return name(other)
    return None


def _map(key: str, spec: ModelSpec, boxed: bool, effects: bool) -> Mapped:
    """Return a parameter's transform, in terms of its coordinate and the other parameters'
    values."""
    prior, q, x = spec.priors[key], name(free(key)), name(key)
    low, high = prior.support
    standard = effects and key in spec.local and not (low or high or prior.names)
    if standard and (scale := _multiplier(key, spec)):
        return Mapped(q / scale, -log(scale), x * scale)
    if _is_hierarchical(prior, spec) and not effects:
        (location, scale), c = prior.args[-2:], name(centring(key))
        log_stretch = (1 - c) * log(scale)
        u = location + exp(log_stretch) * (q - c * location)
        inverse = ((log(x) if low else x) - location) * exp(-log_stretch) + c * location
        return Mapped(exp(u), log_stretch + u, inverse) if low else Mapped(u, log_stretch, inverse)
    if boxed and _box(prior):
        return Mapped(exp(q), q, log(x)) if _is_logged(prior) else Mapped(q, ZERO, x)
    if low and high and _is_logged(prior):
        of = _logit(q, log(x), log(low), log(high))
        # Rounding must not carry the value past its bounds.
        value = graph.minimum(graph.maximum(exp(of.value), low), high)
        return Mapped(value, of.log_jacobian + of.value, of.inverse)
    if low and high:
        return _logit(q, x, low, high)
    if low:
        return Mapped(low + exp(q), q, log(x - low))
    return Mapped(high - exp(q), q, log(high - x)) if high else Mapped(q, ZERO, x)


@functools.lru_cache(maxsize=32)
def mappings(spec: ModelSpec, boxed: bool, effects: bool) -> dict[str, Mapped]:
    """Return each parameter's transform, with its value and Jacobian in terms of coordinates
    alone."""
    done: dict[str, Mapped] = {}
    for key in sorted(spec.prior_order, key=lambda key: effects and key in spec.local):
        mapped = _map(key, spec, boxed, effects)
        values = {other: done[other].value for other in done}
        value, log_jacobian = substitute([mapped.value, mapped.log_jacobian], values)
        done[key] = Mapped(value, log_jacobian, mapped.inverse)
    return done


@functools.lru_cache(maxsize=32)
def coupled_parameters(spec: ModelSpec, boxed: bool, effects: bool) -> set[str]:
    """Return the parameters whose prior or transform involves another, and those others."""
    coupled = set[str]()
    for key, mapped in mappings(spec, boxed, effects).items():
        used = spec.priors[key].names | mapped.value.names
        if others := {x for x in spec.priors if x != key and (x in used or free(x) in used)}:
            coupled |= others | {key}
    return coupled


def in_coordinates(
    spec: ModelSpec, exprs: Sequence[Expr], boxed: bool, effects: bool
) -> list[Expr]:
    """Rewrite expressions of the parameters as expressions of their coordinates."""
    return substitute(exprs, {key: x.value for key, x in mappings(spec, boxed, effects).items()})


@dataclass(frozen=True, eq=False)
class Coordinates(Parameterisation):
    """The coordinates for one data set. Values are arrays (..., 1) for shared parameters and (...,
    groups) for the others, so that they broadcast."""

    dataset: Dataset
    boxed: bool = False
    effects: bool = False

    @classmethod
    def of(cls, dataset: Dataset, centred: float = 0.0) -> "Coordinates":
        spec = dataset.spec
        size = len(spec.shared) + len(spec.local) * len(dataset.groups)
        return cls(np.full(size, centred), dataset)

    @property
    def spec(self) -> ModelSpec:
        return self.dataset.spec

    def _by_prior(self, fact: Callable[[Distribution], Any]) -> Array:
        """Return a fact about each coordinate's prior, as an array (..., dimension)."""
        return self.join({key: np.array(fact(p))[..., None] for key, p in self.spec.priors.items()})

    @functools.cached_property
    def names(self) -> list[str]:
        own = (f"{key}[{group.label}]" for group in self.dataset.groups for key in self.spec.local)
        return [*self.spec.shared, *own]

    @functools.cached_property
    def hierarchical(self) -> Array:
        return self._by_prior(lambda prior: _is_hierarchical(prior, self.spec)).astype(bool)

    @property
    def shared(self) -> Array:
        return np.arange(self.dimension) < len(self.spec.shared)

    @functools.cached_property
    def linear(self) -> Array:
        return self._by_prior(lambda prior: prior.support == (None, None)).astype(bool)

    @functools.cached_property
    def bounds(self) -> Array:
        return self._by_prior(lambda prior: (self.boxed and _box(prior)) or (-np.inf, np.inf))

    @functools.cached_property
    def colours(self) -> Array:
        """The coordinates of one parameter share a colour, since groups do not interact."""
        keys = [*self.spec.shared, *self.spec.local]
        return self.join({key: np.array([i]) for i, key in enumerate(keys)})

    def in_box(self) -> "Coordinates":
        return replace(self, boxed=any(map(_box, self.spec.priors.values())))

    def split(self, points: Array) -> dict[str, Array]:
        """Split an array (..., dimension) by parameter."""
        shared, local = tuple(self.spec.shared), tuple(self.spec.local)
        shape = (*points.shape[:-1], len(self.dataset.groups), len(local))
        own = points[..., len(shared) :].reshape(shape)
        return by_name(shared, points[..., None, : len(shared)]) | by_name(local, own)

    def join(self, values: Mapping[str, Array]) -> Array:
        """Lay out arrays by parameter as points (..., dimension). It is the inverse of `split`."""
        batch = np.broadcast_shapes(*(np.shape(values[key])[:-1] for key in self.spec.priors))
        shape = (*batch, len(self.dataset.groups))
        parts = [np.broadcast_to(values[key], (*batch, 1)) for key in self.spec.shared]
        if self.spec.local:
            own = np.stack([np.broadcast_to(values[key], shape) for key in self.spec.local], -1)
            parts.append(own.reshape(*batch, -1))
        return np.concatenate(parts, -1)

    def _evaluate(self, part: str, known: Mapping[str, Array]) -> dict[str, Array]:
        """Evaluate one attribute of every parameter's `Mapped`."""
        mapped = mappings(self.spec, self.boxed, self.effects)
        centrings = {centring(key): c for key, c in self.split(self.centrings).items()}
        exprs = [getattr(mapped[key], part) for key in self.spec.priors]
        results = evaluate(exprs, {**centrings, **self.dataset.covariates, **known})
        return {k: np.atleast_1d(v) for k, v in zip(self.spec.priors, results, strict=True)}

    def _free(self, points: Array) -> dict[str, Array]:
        return {free(key): q for key, q in self.split(points).items()}

    def values(self, points: Array) -> dict[str, Array]:
        return self._evaluate("value", self._free(points))

    def points(self, values: Mapping[str, Array]) -> Array:
        return self.join(self._evaluate("inverse", values))

    def log_jacobians(self, points: Array) -> Array:
        return self.join(self._evaluate("log_jacobian", self._free(points))) + 0 * points

    def inputs(self, values: Mapping[str, Array]) -> Array:
        """Return the system's inputs (..., groups, inputs) at these values of the parameters."""
        known = {"each group": np.zeros(len(self.dataset.groups)), **self.dataset.covariates}
        return evaluate_stacked([name(key) for key in self.spec.system.inputs], {**known, **values})

    def draw_values(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        """Draw values of the parameters from their priors."""
        u = self.split(rng.random((count, self.dimension)))
        return draw_priors(self.spec, u, self.dataset.covariates)

    def draw_points(self, rng: np.random.Generator, count: int) -> Array:
        return self.points(self.draw_values(rng, count))
