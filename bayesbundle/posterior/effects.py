"""The groups' random effects: how far each lies from what the shared parameters expect of it."""

import numpy as np

from bayesbundle.data.candidates import typical
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.parse import label_test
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


def covariates_of(dataset: Dataset) -> dict[str, Array]:
    """Return each group's typical value of every column that might explain its effects: the model's
    own covariates, and then the columns that it does not use. A value may be empty."""
    spec, found = dataset.spec, {}
    labels = dataset.columns.get(spec.group_column or "", np.zeros(0))
    rows = [np.flatnonzero(labels == label) for label in dataset.labels]
    for key in spec.as_written.foreign:
        if key in dataset.columns and spec.group_column:
            values = np.array([typical(dataset.columns[key][own]) for own in rows])
            if not (test := label_test(key)):
                found[key] = values
            else:
                # Of a column of text, only the labels that the model tests for are known.
                others = found.get(test[0], np.full(len(values), "other"))
                found[test[0]] = np.where(values > 0.5, test[1], others)
    return found | dataset.candidates
