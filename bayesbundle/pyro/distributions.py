"""The model file's distributions as Pyro's. Where Pyro has one, it is Pyro's own."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch.distributions import constraints

from bayesbundle.expressions.arrays import evaluate, to_numpy
from bayesbundle.expressions.graph import ZERO, Expr, name
from bayesbundle.model.distribution import VALUE, Distribution

_SAME = ("Normal", "LogNormal", "StudentT", "Cauchy", "Laplace", "HalfNormal", "HalfCauchy")
_OWN = {kind: getattr(dist, kind) for kind in (*_SAME, "Uniform", "Exponential", "Gamma", "Beta")}


class FromGraph(dist.TorchDistribution):
    """A distribution computed from its expression graph, for what Pyro lacks: truncation,
    censoring, LogUniform, and counts whose mean may be zero."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        distribution: Distribution,
        known: Mapping[str, torch.Tensor],
        shape: torch.Size,
        log_density: Expr | None = None,
        moving: Collection[str] = (),
    ) -> None:
        self._moving = moving
        self._distribution, self._known, self._log_density = distribution, dict(known), log_density
        super().__init__(shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "FromGraph":
        shape = torch.Size(batch_shape)
        return FromGraph(self._distribution, self._known, shape, self._log_density, self._moving)

    @constraints.dependent_property
    def support(self) -> Any:
        """The support without any bound that moves with another parameter, since Pyro's samplers
        fix a site's transform at their first trace. The density is zero beyond such a bound."""
        own = self._distribution
        pairs = zip(own.support, own.family.support(*own.args), strict=True)
        fixed = ([x for x in pair if x and x.names.isdisjoint(self._moving)] for pair in pairs)
        return self._between(*(next(iter(own), None) for own in fixed))

    @property
    def moving_support(self) -> Any:
        return self._between(*self._distribution.support)

    def _between(self, *bounds: Expr | None) -> Any:
        if self._distribution.discrete:
            return constraints.nonnegative_integer
        low, high = (None if x is None else _tensors([x], self._known)[0] for x in bounds)
        if high is None:
            return constraints.real if low is None else constraints.greater_than(low)
        return constraints.less_than(high) if low is None else constraints.interval(low, high)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        known = {key: to_numpy(value) for key, value in self._known.items()}
        shape = (*sample_shape, *self.batch_shape)
        return torch.as_tensor(self._distribution.draw(rng, known, shape))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        distribution = self._distribution
        shape = torch.broadcast_shapes(self.batch_shape, value.shape)
        if self._log_density is None and distribution.kind in _OWN and not distribution.names:
            # A fixed truncation only shifts Pyro's own density, which is quicker to differentiate.
            whole, log_mass, low, high = _fixed(distribution)
            inside = (value >= low) & (value <= high)
            return torch.where(inside, whole.log_prob(value) - log_mass, -math.inf).expand(shape)
        expr = self._log_density or _log_density(distribution)
        return evaluate([expr], {**self._known, VALUE: value})[0].expand(shape)


@functools.lru_cache(maxsize=256)
def _log_density(distribution: Distribution) -> Expr:
    return distribution.log_density(name(VALUE))


@functools.lru_cache(maxsize=256)
def _fixed(distribution: Distribution) -> tuple[Any, float, float, float]:
    whole = _OWN[distribution.kind](*_tensors(distribution.args, {}), validate_args=False)
    low, high = distribution.support
    log_mass = distribution.log_mass(distribution.low, distribution.high)
    return whole, log_mass.value, low.value if low else -math.inf, high.value if high else math.inf


def _tensors(exprs: Any, known: Mapping[str, torch.Tensor]) -> list[torch.Tensor]:
    """Evaluate the expressions in float64. Python's floats would make float32 sites."""
    if all(expr.op == "number" for expr in exprs):
        return [torch.tensor(expr.value, dtype=torch.float64) for expr in exprs]
    return evaluate(exprs, known)


def as_pyro(
    distribution: Distribution,
    known: Mapping[str, torch.Tensor],
    shape: tuple[int, ...] = (),
    censored: Expr | None = None,
    parameters: Collection[str] = (),
) -> Any:
    """Return the Pyro distribution, whose batch shape is that of its arguments broadcast with
    `shape`. For a prior, pass the model's `parameters`, with which its bounds may move."""
    used = distribution.names | (censored or ZERO).names
    known = {key: known[key] for key in used - {VALUE}}
    shape = torch.Size(np.broadcast_shapes(shape, *(value.shape for value in known.values())))
    moves = any(x and not x.names.isdisjoint(parameters) for x in distribution.support)
    if censored or moves or distribution.truncated or distribution.kind not in _OWN:
        return FromGraph(distribution, known, shape, censored, parameters)
    own = _OWN[distribution.kind](*_tensors(distribution.args, known), validate_args=False)
    return own if own.batch_shape == shape else own.expand(shape)
