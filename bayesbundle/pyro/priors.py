"""The priors of a program's sites at its draws."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.prior_sensitivity import PriorAtDraws, with_prior_sensitivity
from bayesbundle.pyro.program import REFUSALS, Program
from bayesbundle.pyro.randomness import seeded
from bayesbundle.runtime.types import Array


def _unwrapped(distribution: Any) -> Any:
    while type(distribution).__name__ in ("Independent", "ExpandedDistribution"):
        distribution = distribution.base_dist
    return distribution


def _log_density(site: Any, draws: Array) -> Array:
    """Return a site's log density entry by entry, or for each event if those cannot be parted."""
    values = torch.as_tensor(draws, dtype=site["value"].dtype)
    return _unwrapped(site["fn"]).log_prob(values).detach().double().numpy()


def _is_deviation(distribution: Any, draws: Array) -> bool:
    """Return whether a site is a set of standard normal deviations, as random effects are."""
    is_normal = type(distribution).__name__ == "Normal" and draws.ndim > 2
    return is_normal and bool((distribution.loc == 0).all() and (distribution.scale == 1).all())


def with_site_priors(result: PosteriorCore, program: Program) -> PosteriorCore:
    """Return the result with the log priors of those sites that depend on no other, and with its
    sensitivity to them."""
    with seeded(0), torch.no_grad():
        other = program.prior_trace().nodes
    logs, priors = {}, {}
    for key, site in program.latent.items():
        if key not in result.draws or key not in other:
            continue
        draws, distribution = result.draws[key], _unwrapped(site["fn"])
        try:
            own = _log_density(site, draws)
            if not np.array_equal(own[:1, :1], _log_density(other[key], draws[:1, :1])):
                continue
        except (*REFUSALS, RuntimeError):
            # The draws lie outside the support that another site gave this one, or were summed
            # over.
            continue
        logs[key], kind = own, type(distribution).__name__
        ends = (distribution.low, distribution.high) if kind == "Uniform" else ()
        if not _is_deviation(distribution, draws):
            priors[key] = PriorAtDraws(
                kind, own, [x for end in ends for x in end.unique().tolist()]
            )
    computed = [key for key in result.draws if key not in program.latent]
    return with_prior_sensitivity(replace(result, log_priors=logs), priors, computed)
