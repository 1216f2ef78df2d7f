"""The groups' random effects: how far each lies from what the shared parameters expect of it."""

import numpy as np

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.runtime.types import Array

# The means are taken over so many draws, which is plenty and bounds memory with many groups.
_DRAWS = 1000


def standard_effects(result: PosteriorCore) -> dict[str, Array]:
    """Return the posterior mean of each group's random effect, in units of the mean scale of its
    prior. Only parameters whose prior has a location and a scale have one."""
    if result.dataset is None:
        return {}
    known, effects = result.values(_DRAWS) | result.dataset.covariates, {}
    for key, prior in result.dataset.spec.marginal.items():
        if prior.is_location_scale:
            x = np.log(known[key]) if prior.family.exponentiated else known[key]
            location, scale = evaluate(prior.args[-2:], known)
            effects[key] = (x - location).mean(0) / np.broadcast_to(scale, x.shape).mean(0)
    return effects


def shrinkage(result: PosteriorCore) -> dict[str, float]:
    """Return each random effect's eta-shrinkage (Savic and Karlsson 2009): one minus the sd of the
    groups' standardised effects."""
    effects = standard_effects(result).items()
    return {key: float(1 - x.std(ddof=1)) for key, x in effects if len(x) > 1}
