"""Drawing from a model's priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.types import Array


def draw_priors(
    spec: ModelSpec, u: Mapping[str, Array], known: Mapping[str, Any]
) -> dict[str, Array]:
    """Return the parameters at the quantiles `u` of their priors, each given those before it. One
    whose prior needs a column that is not `known` is left out."""
    values = dict(known)
    for key in spec.prior_order:
        if spec.priors[key].names <= values.keys():
            values[key] = spec.priors[key].quantile(u[key], values)
    return {key: values[key] for key in spec.priors if key in values}


def draw_own(
    spec: ModelSpec,
    known: Mapping[str, Array],
    shape: tuple[int, int],
    rng: np.random.Generator | None,
) -> dict[str, Array]:
    """Return the shared parameters as `known`, and draws (draws, groups) of new groups' own.
    Without a generator, these are a typical group's: each prior's median."""
    values = dict(known)
    for key in filter(spec.local.__contains__, spec.prior_order):
        u = rng.random(shape) if rng else np.full(shape, 0.5)
        values[key] = spec.priors[key].quantile(u, values)
    return {key: values[key] for key in spec.priors}


def central_ranges(spec: ModelSpec, outside: float = 0.01) -> dict[str, tuple[float, float]]:
    """Return the range of each prior's central mass, or all of a flat one."""
    rng, count = np.random.default_rng(0), 20_000
    u = {key: (rng.permutation(count) + 0.5) / count for key in spec.priors}
    columns = {key: rng.uniform(*ends, count) for key, ends in spec.ranges.items()}
    ranges = {}
    for key, draws in draw_priors(spec, u, columns).items():
        prior = spec.priors[key]
        low, high = np.nanquantile(draws, [outside / 2, 1 - outside / 2])
        if "Uniform" in prior.kind and not prior.names:
            low, high = (bound.value for bound in prior.args)
        if low < high:
            ranges[key] = (float(low), float(high))
    return ranges
