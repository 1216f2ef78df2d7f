"""A torch distribution as a function of points in the unit cube."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
import torch.distributions as td
from scipy import special, stats

from bayesbundle.expressions.arrays import to_numpy
from bayesbundle.runtime.types import Array

# Torch has no quantile function for these, or none that reaches far into a tail.
_IN_SCIPY: dict[type, tuple[tuple[str, ...], Callable[..., Any]]] = {
    td.Gamma: (("concentration", "rate"), lambda a, rate: stats.gamma(a, scale=1 / rate)),
    td.Chi2: (("df",), stats.chi2),
    td.InverseGamma: (("concentration", "rate"), lambda a, rate: stats.invgamma(a, scale=rate)),
    td.Beta: (("concentration1", "concentration0"), stats.beta),
    td.StudentT: (("df", "loc", "scale"), stats.t),
    td.Gumbel: (("loc", "scale"), stats.gumbel_r),
    td.Poisson: (("rate",), stats.poisson),
    td.Bernoulli: (("probs",), stats.bernoulli),
}


def quantile_function(distribution: Any) -> Callable[[Array], Array] | None:
    """Return a function from points (draws, entries) to values, or None if there is none."""
    shape = distribution.batch_shape + distribution.event_shape
    while isinstance(distribution, td.Independent):
        distribution = distribution.base_dist
    if isinstance(distribution, td.MultivariateNormal):
        mean, factor = to_numpy(distribution.loc), to_numpy(distribution.scale_tril)
        return lambda u: mean + special.ndtri(u) @ factor.T
    # Pyro's distributions are subclasses of torch's.
    for keys, make in (_IN_SCIPY[x] for x in type(distribution).__mro__ if x in _IN_SCIPY):
        frozen = make(*(to_numpy(getattr(distribution, key).double()).ravel() for key in keys))
        return frozen.ppf
    with contextlib.suppress(NotImplementedError):
        distribution.icdf(torch.full(shape, 0.5, dtype=torch.float64))
        return lambda u: to_numpy(distribution.icdf(torch.tensor(u).reshape(-1, *shape)))
    return None


def sampled(distribution: Any, u: Array) -> Array:
    """Return a random draw for each of the points, which only seed them."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(u.sum() * 2**32) % 2**62)
        return to_numpy(distribution.sample((len(u),)))
